"""Every episode is scored or failed, and an outage is neither."""

import asyncio
import json
import math
import sys
import urllib.error
from dataclasses import replace
from types import SimpleNamespace

import pytest
import requests
from scripted import ids_of, loop_for, prompter_for, tokenizer_with

from craft.envs import Action, Environment, Observation, Prompts, Task, outages
from craft.envs.outages import FatalFault, is_outage
from craft.errors import CraftError, EnvironmentUnavailable
from craft.rollout.loop import Job


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(outages, "FIRST_PAUSE", 0)


@pytest.fixture(scope="module")
def play(tiny_model):
    """Each task's group is a list of episodes, and an episode is its replies with a space between them."""
    prompter = prompter_for(tokenizer_with(tiny_model()))

    def play(env, *groups, max_turns=4):
        def job(task, replies):
            unsaid = [ids_of(prompter.tokenizer, f"{reply}<|im_end|>") for reply in replies.split()]
            return Job(task, 0, writer=lambda *_: unsaid.pop(0))  # None can be asked for twice.

        env.prepare()
        tasks = env.tasks("test")
        jobs = [job(task, replies) for task, group in zip(tasks, groups, strict=False) for replies in group]
        return loop_for(env, prompter, retries=2, max_turns=max_turns).run(jobs).episodes

    return play


def outcomes(episodes):
    return [(episode.reward, episode.success, bool(episode.failure)) for episode in episodes]


def raising(error):
    def fault():
        raise error

    return fault


def at_first(times, error):
    left = [error] * times
    return lambda: raising(left.pop())() if left else 0


class Game(Environment):
    """Right pays 1, and wrong -2. `bad` calls `fault` in the part that is named."""

    stop = ()

    def __init__(self, part, fault, threads=0):
        self.part, self.fault, self.threads, self.steps = part, fault, threads, []

    def tasks(self, split):
        return [Task(str(n), "Say it.") for n in range(2)]

    def meets(self, part, reply):
        return self.fault() if (part, reply) == (self.part, "bad") else 0

    def parse(self, response):
        self.meets("parse", response)
        return Action(response)

    def play(self, task):
        reply = yield Observation("Go.")
        while reply == "on":
            self.steps.append(reply)
            reply = yield Observation("More.", credit_so_far=lambda: self.meets("credit", "bad"))
        reward = (1 if reply == "right" else -2) + self.meets("play", reply)
        yield Observation("", reward=reward, done=True, success=reward > 0, score=self.meets("score", reply))

    def judge(self, episodes, progress):
        for episode in episodes:
            episode.reward += self.meets("judge", episode.turns[-1].response) - 1
        return episodes


@pytest.mark.parametrize("threads", [0, 2])
@pytest.mark.parametrize("fault", [lambda: 1 / 0, sys.exit, raising(asyncio.CancelledError())])
@pytest.mark.parametrize("part", ["parse", "play", "judge"])
def test_what_a_reply_breaks_is_a_failure_and_no_better_than_a_wrong_answer(play, part, fault, threads):
    episodes = play(Game(part, fault, threads), ["right", "bad"], ["wrong", "on bad"])
    assert outcomes(episodes) == [(0, True, False), (-3, False, True), (-3, False, False), (-3, False, True)]
    assert [(turn.response, turn.valid) for turn in episodes[3].turns] == [("on", True), ("bad", False)]


def test_a_failure_earns_less_than_a_success_that_earns_nothing(play):
    assert outcomes(play(Game("play", sys.exit), ["right", "bad"])) == [(0, True, False), (-1, False, True)]


def test_an_episode_that_cannot_begin_is_tried_again_and_then_counted(play):
    class Shaky(Game):
        def play(self, task):
            self.fault()
            yield from super().play(task)

    assert outcomes(play(Shaky("", at_first(2, KeyError())), ["wrong"])) == [(-3, False, False)]
    (episode,) = play(Shaky("", at_first(3, KeyError("gone"))), ["right"])
    assert (episode.failure, episode.turns, episode.success) == ("KeyError: 'gone'", [], False)


@pytest.mark.parametrize("part", ["parse", "play", "judge"])
def test_an_outage_is_retried_with_the_same_replies_and_then_stops(play, part):
    (episode,) = play(Game(part, at_first(2, ConnectionResetError())), ["on bad"])
    assert outcomes([episode]) == [(-3, False, False)] and len(episode.turns) == 2
    with pytest.raises(FatalFault, match=r"outlasted 2 retries.*ConnectionResetError"):
        play(Game(part, at_first(3, ConnectionResetError())), ["on bad", "right"])


def test_a_retry_does_not_give_the_same_replies_to_another_game(play):
    class Dice(Game):
        def play(self, task):
            self.steps.append(task)
            yield Observation(f"Game {len(self.steps)}.")
            self.fault()
            yield Observation("", reward=1, done=True)

    with pytest.raises(FatalFault, match="showed something else"):
        play(Dice("", at_first(1, TimeoutError())), ["right"])


@pytest.mark.parametrize("value", [math.nan, -math.inf])
@pytest.mark.parametrize("part", ["play", "judge", "score", "credit"])
def test_a_reward_that_is_not_finite_is_an_error(play, part, value):
    with pytest.raises(FatalFault, match=f"of {value}"):
        play(Game(part, lambda: value), ["right", "on on" if part == "credit" else "bad"], max_turns=2)


def http_error(status):
    return requests.HTTPError(response=SimpleNamespace(status_code=status))


def wrapped(error):
    outer = RuntimeError("The judge failed.")
    outer.__cause__ = error
    return outer


def test_what_counts_as_an_outage():
    down = [ConnectionRefusedError(), TimeoutError(), requests.ReadTimeout(), requests.ConnectionError()]
    down += [http_error(429), http_error(503), urllib.error.URLError("refused"), EnvironmentUnavailable()]
    down += [wrapped(TimeoutError()), ExceptionGroup("", [KeyError(), ConnectionError()])]
    other = [ValueError("timeout"), FileNotFoundError(), http_error(400), wrapped(http_error(404))]
    other += [urllib.error.HTTPError("", 422, "", {}, None), SystemExit(500)]
    assert [error for error in down + other if is_outage(error)] == down


ROWS = [{"prompt": f"Number {n}?"} for n in range(2)]


def prompts(reward, rows=ROWS, **keys):
    return Prompts(rows, rows, reward=reward, **keys)


def tidy(completions):
    return [0.5] * len(completions)


def test_a_scorer_that_raises_on_one_reply_costs_no_other_its_score(play):
    sizes = []

    def number(completions):
        return [json.loads(text) for text in completions]

    def counted(completions):
        sizes.append(len(completions))
        return tidy(completions)

    episodes = play(prompts([number, counted]), ["1", "x", "-4"], ["1", "0"])
    assert [episode.reward for episode in episodes] == [1.5, -3.5, -3.5, 1.5, 0.5] and sizes == [5]
    assert "JSONDecodeError" in episodes[1].failure and episodes[1].figures["reward/number"] == -4


def test_a_scorer_that_returns_nothing_for_a_wrong_reply_fails_it(play):
    def right(solution_str):
        return 1.0 if solution_str == "yes" else None

    expected = [(1, True, False), (0, False, True), (0, False, True)]
    assert outcomes(play(prompts(right), ["yes", "no"], ["no"])) == expected
    with_bonus = play(prompts([right, tidy], success_at=0.5), ["yes", "no"], ["no"])
    assert outcomes(with_bonus) == [(1.5, True, False), (0, False, True), (0.5, False, False)]
    assert not play(prompts([right, tidy], success_at=0.5), ["no"])[0].success


def test_a_judges_missing_score_is_asked_for_again_and_is_no_zero_beside_its_siblings(play):
    def judge(completions):
        *first, _ = [None if text == "?" else float(text) for text in completions]
        return [*first, None]

    episodes = play(prompts([judge, tidy]), ["0.75", "?", "0.25"])
    assert outcomes(episodes) == [(1.25, False, False), (0.75, False, True), (0.75, False, False)]
    assert all(episode.turns[0].valid for episode in episodes)


def test_an_environments_judge_that_returns_none_fails_the_episode(play):
    class Judged(Game):
        def judge(self, episodes, progress):
            return [replace(e, reward=2) if e.turns[0].action == "right" else None for e in episodes]

    assert outcomes(play(Judged("", None), ["right", "wrong"])) == [(2, True, False), (-2, False, True)]


@pytest.mark.parametrize("success", [None, "sums", "words"])
@pytest.mark.parametrize(
    "rows", [[{"sum": 1}, {"word": "a"}], [{"sum": 1, "word": ""}, {"sum": 0, "word": "a"}]]
)
def test_in_a_mix_each_tasks_own_function_decides(play, rows, success):
    def sums(completions, sum):
        return [float(text == "yes") if cell else None for text, cell in zip(completions, sum, strict=True)]

    def words(completions, word):
        return sums(completions, word)

    def bonus(completions):
        return [1.0] * len(completions)

    rows = [row | own for row, own in zip(ROWS, rows, strict=True)]
    env = prompts([sums, bonus, words], rows, success=success)
    assert outcomes(play(env, ["yes", "no"], ["yes", "no"])) == [(2, True, False), (1, False, False)] * 2


def test_a_bonus_does_not_decide_where_another_tasks_function_gave_no_score(play):
    def sums(sum):
        return [cell and 0.0 for cell in sum]

    def words(completions, word):
        return [1.0 if cell and text == "yes" else None for text, cell in zip(completions, word, strict=True)]

    def bonus(completions):
        return [1.0] * len(completions)

    rows = [row | own for row, own in zip(ROWS, [{"sum": 1}, {"word": "a"}], strict=True)]
    for replies in (["no"], ["no", "yes"]):
        episodes = play(prompts([sums, words, bonus], rows), ["no"], replies)
        assert [episode.success for episode in episodes] == [False, *(reply == "yes" for reply in replies)]


def test_a_reward_functions_outage_is_retried_and_then_stops(play):
    def judged(fault):
        return prompts(lambda completions: [1 + fault()] * len(completions))

    assert outcomes(play(judged(at_first(2, http_error(429))), ["a"])) == [(1, True, False)]
    with pytest.raises(FatalFault, match="HTTPError"):
        play(judged(at_first(3, http_error(429))), ["a"])


def test_weights_that_overflow_are_an_error(play):
    with pytest.raises(CraftError, match="reward of inf"):
        play(prompts(lambda completions: [1e308], reward_weights=[10]), ["a"])


def test_a_judge_that_never_scores_does_not_leave_the_run_to_its_bonus(play, monkeypatch):
    monkeypatch.setattr("craft.envs.prompts.rewards._MAX_UNDECIDED", 3)
    env = prompts([lambda solution_str: None, tidy])
    play(env, ["a", "b"])
    with pytest.raises(CraftError, match="returned None for all 4 episodes"):
        play(env, ["a", "b"])


def test_an_object_is_asked_for_its_reward_once_though_a_sibling_raises(play):
    class Sandbox:
        def reset(self, prompt):
            self.left = [1.0] if "0" in prompt else []

        def get_reward(self):
            return self.left.pop()

    env = Prompts(ROWS, ROWS, environment_factory=Sandbox)
    assert outcomes(play(env, ["a"], ["a"])) == [(1, True, False), (0, False, True)]
