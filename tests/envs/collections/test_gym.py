import logging
import random
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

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


@pytest.fixture
def dice(environment, monkeypatch):
    monkeypatch.setitem(sys.modules, "games", SimpleNamespace(Dice=Dice))
    return lambda *overrides: environment("env=gym", "env.id=games.Dice", *overrides)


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
    resumes_exactly("env=gym", f"env.id={GAMES[package]}")


@pytest.mark.extras
def test_a_game_for_two_is_refused(environment):
    pytest.importorskip("textarena")
    with pytest.raises(CraftError, match="players has to be 2"):
        environment("env=gym", "env.id=textarena:TicTacToe-v0")
