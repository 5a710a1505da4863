"""The official engine and loader as oracles."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache, lru_cache

import pytest

from craft.envs.alfworld import AlfWorld, load_game
from craft.envs.alfworld.official import OfficialGame

pytestmark = pytest.mark.textworld


@pytest.fixture
def quick_oracle(monkeypatch):
    """Most of the official engine's time goes on parsing the same text again. Its logic is untouched."""
    import fast_downward
    from textworld.logic import Rule

    translate = lru_cache(maxsize=1)(fast_downward.pddl2sas)
    # The second, optimised translation serves only the expert's plans.
    monkeypatch.setattr(fast_downward, "pddl2sas", lambda domain, problem, **_: translate(domain, problem))
    monkeypatch.setattr(Rule, "parse_conjunctive_query", cache(Rule.parse_conjunctive_query))


def compare(path, steps, rng, walk):
    ours, commands, taken = load_game(path), [], set()
    with closing(OfficialGame(path)) as official:
        state = official.reset()
        assert ours.reset() == state, path
        for _ in range(steps):
            commands.append(walk(rng, state.admissible, commands))
            taken |= {commands[-1].split()[0]} if commands[-1] in state.admissible else {"refused"}
            state = official.step(commands[-1])
            assert ours.step(commands[-1]) == state, (path, commands)
    return taken


def test_random_walks_over_every_real_game(real_data, quick_oracle, walk):
    paths = sorted((real_data / "alfworld").rglob("game.tw-pddl"))
    assert len(paths) == 84
    rng = random.Random(0)
    verbs = set().union(*(compare(path, 25, rng, walk) for path in paths))
    assert {"go", "open", "close", "take", "move", "put", "examine", "look", "help", "refused"} <= verbs


def test_a_long_walk_in_another_domain(tmp_path, add_trial, quick_oracle, walk):
    verbs = compare(add_trial(tmp_path), 300, random.Random(0), walk)
    assert verbs == {"walk", "grab", "drop", "flip", "read", "refused"}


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
