"""The official engine and loader as oracles."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache, lru_cache

import psutil
import pytest

from craft.envs.alfworld import AlfWorld, load_game
from craft.envs.alfworld.official import OfficialGame

pytestmark = pytest.mark.textworld

GAMES, STEPS = 84, 25


@pytest.fixture(scope="module")
def quick_oracle():
    """Most of the official engine's time goes on parsing the same text again. Its logic is untouched."""
    import fast_downward
    from textworld.logic import Rule

    translate = lru_cache(maxsize=1)(fast_downward.pddl2sas)
    with pytest.MonkeyPatch.context() as patch:
        # The second, optimised translation serves only the expert's plans.
        patch.setattr(fast_downward, "pddl2sas", lambda domain, problem, **_: translate(domain, problem))
        patch.setattr(Rule, "parse_conjunctive_query", cache(Rule.parse_conjunctive_query))
        yield


@pytest.fixture(scope="module")
def games(real_data):
    paths = sorted((real_data / "alfworld").rglob("game.tw-pddl"))
    assert len(paths) == GAMES
    return paths


def wander(game, walk, seed, steps):
    """The commands of a seeded walk, and the state before the first and after each."""
    rng, commands, states = random.Random(seed), [], [game.reset()]
    for _ in range(steps):
        commands.append(walk(rng, states[-1].admissible, commands))
        states.append(game.step(commands[-1]))
    return commands, states


def verbs(commands, states):
    pairs = zip(commands, states[:-1], strict=True)
    return {command.split()[0] if command in state.admissible else "refused" for command, state in pairs}


def compare(path, commands, states):
    with closing(OfficialGame(path)) as official:
        assert official.reset() == states[0], path
        for done, command in enumerate(commands, 1):
            assert official.step(command) == states[done], (path, commands[:done])


@pytest.mark.parametrize("number", range(GAMES))
def test_a_random_walk_in_a_real_game(games, quick_oracle, walk, number):
    compare(games[number], *wander(load_game(games[number]), walk, number, STEPS))


def test_those_walks_use_every_common_verb(games, walk):
    walks = [wander(load_game(path), walk, number, STEPS) for number, path in enumerate(games)]
    used = set().union(*(verbs(*each) for each in walks))
    assert {"go", "open", "close", "take", "move", "put", "examine", "look", "help", "refused"} <= used
    assert {"use", "clean", "slice"} <= used  # The recorded solutions heat and cool.


def test_a_long_walk_in_another_domain(tmp_path, add_trial, quick_oracle, walk):
    path = add_trial(tmp_path)
    commands, states = wander(load_game(path), walk, 0, 300)
    compare(path, commands, states)
    assert verbs(commands, states) == {"walk", "grab", "drop", "flip", "read", "refused"}


def test_the_planners_library_is_neither_unloaded_nor_loaded_again(tmp_path, add_trial):
    def copies():
        return {part.path for part in psutil.Process().memory_maps() if "libdownward" in part.path}

    path = add_trial(tmp_path)
    games = [OfficialGame(path) for _ in range(3)]
    loaded = copies()
    for game in games:
        game.close()
    with closing(OfficialGame(path)):
        assert copies() == loaded and len(loaded) >= 3


def test_the_official_loader_lists_the_same_games(mixed_folder):
    from alfworld.agents.environment.alfred_tw_env import AlfredTWEnv

    config = {
        "env": {"goal_desc_human_anns_prob": 0, "task_types": [1, 2, 3, 4, 5, 6]},
        "dataset": {"data_path": str(mixed_folder / "json_2.1.1/train"), "num_train_games": -1},
    }
    ours = [task.data for task in AlfWorld(mixed_folder).tasks("train")]
    assert ours == sorted(AlfredTWEnv(config, "train").game_files)


def test_the_environment_plays_alike_on_both_engines_under_threads(tmp_path, add_trial, solution):
    def episode(engine):
        env = AlfWorld(tmp_path, engine)
        env.prepare()
        with closing(env.play(env.tasks("train")[0])) as play:
            return [next(play), *map(play.send, ["", "{b}\0\ud800", "x" * 100_000, *solution])]

    add_trial(tmp_path)
    arguments, expected = list(sys.argv), episode("craft")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(episode, ["textworld"] * 4)) == [expected] * 4
    assert expected[-1].success and sys.argv == arguments
