import logging
import random
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scripted import play, prompter_for, tokenizer_with
from support import metrics

from craft.envs.tasks import read_split, without_evaluated
from craft.errors import CraftError

GAMES = {"gem": "gem:game:GuessTheNumber-v0-hard", "textarena": "textarena:GuessTheNumber-v0"}


class Dice:
    """Seeds the global generators and draws from them, as the public packages do."""

    closed = 0

    def __init__(self, rewards=(0, 0, 1), truncated=False, text=True):
        self.rewards, self.truncated, self.text, self.luck = rewards, truncated, text, random.random()

    def roll(self):
        return f"{self.luck} {random.random()} {np.random.rand()}" if self.text else np.zeros(4)

    def reset(self, *, seed):
        random.seed(seed)
        np.random.seed(seed)
        self.rewards = list(self.rewards)
        return self.roll(), {"suffix": "Roll."}

    def step(self, action):
        return self.roll(), self.rewards.pop(0), not self.rewards, self.truncated and not self.rewards, {}

    def close(self):
        Dice.closed += 1


class Riddle:
    """Takes only digits, for 30 turns. Its secret comes from the seed, from nothing, or from chance."""

    max_turns = 30

    def __init__(self, source="seed", told=False, **_):
        self.source, self.told = source, told

    def reset(self, *, seed):
        self.secret = {"seed": seed, "nothing": 4, "chance": random.SystemRandom().random()}[self.source]
        return f"It is {self.secret}." if self.told else "Guess.", {}

    def step(self, action):
        return "Again.", 0, False, False, {"invalid_action": not action.isdigit()}


@pytest.fixture(autouse=True)
def games(monkeypatch):
    monkeypatch.setitem(sys.modules, "games", SimpleNamespace(Dice=Dice, Riddle=Riddle))


@pytest.fixture
def dice(environment):
    return lambda *overrides: environment("env=gym", "env.id=games.Dice", *overrides)


@pytest.fixture
def played(environment, tiny_model):
    """The first training task's episode, with the given replies."""

    def call(game, *replies, max_tokens=10**5):
        prompter = prompter_for(tokenizer_with(tiny_model()), max_tokens=max_tokens)
        ended = [f"{reply}<|im_end|>" for reply in replies]
        return play(environment("env=gym", f"env.id={game}"), prompter, *ended, max_turns=len(replies))

    return call


def together(env, tasks, actions):
    """Each task's observations, with all the episodes under way at once."""
    games = [env.play(task) for task in tasks]
    return list(zip(*([game.send(action) for game in games] for action in (None, *actions)), strict=True))


def test_concurrent_episodes_equal_serial_ones_and_leave_the_global_generators_alone(dice):
    env = dice()
    first, second = env.tasks("train")[:2]
    before, Dice.closed = (random.getstate(), np.random.get_state()[1].tolist()), 0
    played = together(env, [first, second, first], "abc")
    assert played == [together(env, [task], "abc")[0] for task in (first, second, first)]
    assert played[0] == played[2] != played[1] and played[0][0].text.endswith("\nRoll.")
    assert len({seen.text.split()[1] for seen in played[0][:3]}) == 3
    assert before == (random.getstate(), np.random.get_state()[1].tolist()) and Dice.closed == 6
    assert not {task.data for task in env.tasks("train")} & {task.data for task in env.tasks("test")}


@pytest.mark.parametrize(
    ("rewards", "truncated", "won"),
    [("-0.5,1", True, True), ("0.5,0.5", False, True), ("0.7,0.7", True, False), ("1,0", False, False)],
)
def test_success(dice, rewards, truncated, won):
    env = dice(f"+env.options={{rewards:[{rewards}],truncated:{truncated}}}")
    ((_, middle, last),) = together(env, env.tasks("test")[:1], "ab")
    assert (middle.success, last.done, last.success) == (False, True, won)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("env.id=no_such:Game-v0", "Cannot import env.id=no_such:Game-v0"),
        ("+env.options.sides=6", "does not start.*sides"),
        ("+env.options.text=false", "ndarray, and must be text"),
    ],
)
def test_a_game_that_cannot_be_played_is_refused(dice, override, message):
    with pytest.raises(CraftError, match=message):
        dice(override)


def test_an_option_that_the_game_would_drop_is_refused(environment):
    with pytest.raises(CraftError, match=r"would ignore env\.options\.tolled\. It takes source, told\."):
        environment("env=gym", "env.id=games.Riddle", "+env.options.tolled=true")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("source:seed,told:true", []),
        ("source:seed,told:false", []),
        ("source:nothing,told:true", ["9 seeds in the same way"]),
        ("source:chance,told:true", ["one seed in two ways"]),
    ],
)
def test_a_game_that_ignores_the_seed_is_announced(environment, options, said):
    caveats = environment("env=gym", "env.id=games.Riddle", f"+env.options={{{options}}}").caveats()
    assert [re.search("began (.*?)[.,]", caveat)[1] for caveat in caveats] == said


def test_a_refused_action_is_malformed(played):
    assert [turn.valid for turn in played("games.Riddle", "1", "one", "2", "two").turns] == [True, False] * 2


@pytest.mark.parametrize(("turns", "told"), [(29, True), (30, False)])
def test_a_lower_turn_limit_than_the_games_is_announced(craft, tiny_model, turns, told):
    riddle = "env=gym", "env.id=games.Riddle", "env.train_tasks=2", "env.test_tasks=2", "method=grpo"
    shown = craft("check", *riddle, f"model.path={tiny_model()}", f"rollout.max_turns={turns}")
    assert ("set rollout.max_turns=30" in " ".join(shown.split())) == told


def test_a_checkpoint_alone_starts_no_game(edited, refusal):
    env = {"_target_": "craft.envs.gym.Gym", "id": "games.Dice", "options": {"data": "some/set", "size": 3}}
    message = refusal("eval", f"ckpt_path={edited({'env': env})}")
    assert "env.id=games.Dice, env.options.data=some/set." in message


@pytest.mark.extras
@pytest.mark.parametrize("package", GAMES)
def test_real_games_are_won_by_halving_while_others_are_under_way(environment, package):
    pytest.importorskip("reasoning_gym")
    handlers = list(logging.root.handlers)
    env = environment("env=gym", f"env.id={GAMES[package]}")
    assert logging.root.handlers == handlers
    tasks = env.tasks("test")[:6] * 2
    games = [env.play(task) for task in tasks]
    ranges = [
        list(map(int, re.search(r"between (\d+) and (\d+)", next(game).text).groups())) for game in games
    ]
    numbers = []
    for game, (low, high) in zip(games, ranges, strict=True):
        while True:
            guess = (low + high) // 2
            seen = game.send(f"I try [{guess}], that is \\boxed{{{guess}}}")
            if seen.done:
                break
            assert "I try" not in seen.text and "You are" not in seen.text
            low, high = (guess + 1, high) if "higher" in seen.text else (low, guess - 1)
        assert (seen.reward, seen.success) == (1, True)
        numbers.append(guess)
    assert numbers[:6] == numbers[6:] and len(set(numbers)) > 2


@pytest.mark.extras
@pytest.mark.parametrize("package", GAMES)
def test_real_games_train_and_resume(resumes_exactly, package):
    pytest.importorskip("reasoning_gym")
    rows = metrics(resumes_exactly("env=gym", f"env.id={GAMES[package]}"))
    assert rows[1]["train/valid_actions"] == 0, "random weights write no move"


@pytest.mark.extras
@pytest.mark.parametrize(
    ("game", "replies", "valid"),
    [
        # Out of range, and repeated, are paid as a plain wrong guess is.
        ("gem:game:GuessTheNumber-v0-hard", r"\boxed{1} \boxed{99} \boxed{1} \boxed{2} no", [1, 0, 0, 1, 0]),
        # The second invalid move in a row ends the game.
        ("textarena:GuessTheNumber-v0", "[1] [99] [2] no no", [1, 0, 1, 0, 0]),
    ],
)
def test_real_games_refuse_actions(played, game, replies, valid):
    pytest.importorskip(game.partition(":")[0])
    assert [turn.valid for turn in played(game, *replies.split()).turns] == valid


@pytest.mark.extras
@pytest.mark.parametrize(
    ("game", "limit"),
    [("gem:game:Sudoku-v0-hard", 50), ("textarena:Sudoku-v0", 100), ("textarena:GuessTheNumber-v0", 10)],
)
def test_real_games_tell_their_turn_limits(environment, game, limit):
    pytest.importorskip(game.partition(":")[0])
    env = environment("env=gym", f"env.id={game}")
    assert (env.turn_limit, env.caveats()) == (limit, [])


@pytest.mark.extras
def test_a_game_that_is_cut_short_pays_for_the_cells_filled(played):
    sudoku = pytest.importorskip("textarena").make("Sudoku-v0")
    sudoku.reset(num_players=1, seed=1)
    empty = np.argwhere(np.array(sudoku.state.game_state["board"]) == 0)
    right = [f"[{row + 1} {column + 1} {sudoku.full_grid[row][column]}]" for row, column in empty]
    out_of_turns = played("textarena:Sudoku-v0", *right[:5])
    assert out_of_turns.reward == out_of_turns.turns[-1].reward == pytest.approx(5 / len(empty))
    out_of_tokens = played(
        "textarena:Sudoku-v0", *right[:5], max_tokens=len(out_of_turns.turns[2].prompt_ids)
    )
    assert (len(out_of_tokens.turns), out_of_tokens.reward) == (3, pytest.approx(3 / len(empty)))


@pytest.mark.extras
def test_a_game_that_runs_replies_as_programs_needs_consent(environment, monkeypatch):
    code_env, datasets = pytest.importorskip("gem.envs.code_env"), pytest.importorskip("datasets")
    rows = datasets.Dataset.from_list([{"problem": "Print 1.", "tests": {"inputs": [""], "outputs": ["1"]}}])
    monkeypatch.setattr(code_env, "load_dataset", lambda name: rows)
    game = "env=gym", "env.id=gem.envs.code_env.CodeEnv"
    with pytest.raises(CraftError, match=r"runs the model's replies as Python.*env\.run_replies=true"):
        environment(*game)
    environment(*game, "env.run_replies=true")
    environment(*game, "+env.options.sandbox_type=bwrap")


@pytest.mark.extras
def test_seeds_that_draw_a_test_question_are_not_trained_on(environment):
    pytest.importorskip("reasoning_gym")
    env = environment("env=gym", "env.id=gem:rg:leg_counting", "env.train_tasks=100", "env.test_tasks=100")
    train, test = (read_split(env, split) for split in ("train", "test"))
    asked = {next(env.play(task)).text for task in test}
    unseen = [task for task in train if next(env.play(task)).text not in asked]
    assert without_evaluated(train, test) == unseen != train
    assert len({task.identity for task in test}) == len(asked) < 100


@pytest.mark.extras
def test_a_game_for_two_is_refused(environment):
    pytest.importorskip("textarena")
    with pytest.raises(CraftError, match="players has to be 2"):
        environment("env=gym", "env.id=textarena:TicTacToe-v0")
