"""What tools are given, and what comes back from them."""

import asyncio
import json
import pickle
import signal
import sqlite3
import sys
import threading
from dataclasses import replace
from functools import partial, update_wrapper

import pytest
from scripted import play, prompter_for, tokenizer_with
from support import CHATML

from craft.envs import Prompts
from craft.errors import CraftError, EnvironmentUnavailable

CALLS = "{% for call in message.tool_calls %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
TEMPLATE = "{{ tools | tojson }}" + CHATML.replace("<|im_end|>", CALLS + "<|im_end|>")
ROWS = [{"prompt": [{"role": "user", "content": "Go."}]}]
OFFER = {"type": "function", "function": {"name": "find", "description": "Finds.", "parameters": {}}}


def call(name, **arguments):
    return f"<tool_call>{json.dumps({'name': name, 'arguments': arguments})}</tool_call>"


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("craft.envs.outages.FIRST_PAUSE", 0)


@pytest.fixture(scope="module")
def played(tiny_model):
    """Plays the replies and then "Done.". Returns the episode, and its completion as a reward gets it."""
    prompter = prompter_for(tokenizer_with(tiny_model(), TEMPLATE), max_tokens=9999)

    def played(tools, *replies, offered=None, **keys):
        seen = []
        env = Prompts(
            ROWS, ROWS, reward=lambda completions: seen.extend(completions) or [0], tools=tools, **keys
        )
        if offered:
            tasks = [replace(task, tools=[*task.tools, offered]) for task in env.tasks("train")]
            env.tasks = lambda split: tasks
        return play(env, prompter, *(f"{reply}<|im_end|>" for reply in (*replies, "Done.")), retries=1), seen[
            0
        ]

    return played


@pytest.fixture
def results(played):
    def results(tools, *calls, **keys):
        _, completion = played(tools, "".join(calls), **keys)
        return [message["content"] for message in completion if message["role"] == "tool"]

    return results


def tool_of(function):
    def act():
        """Acts."""
        return function()

    return act


def scale(number: float, by: int = 2) -> float:
    """Scales a number.

    Args:
        number: The number.
        by: The factor.
    """
    return number * by


async def waiting(seconds: float) -> dict:
    """Waits.

    Args:
        seconds: How long.
    """
    await asyncio.sleep(seconds)
    return {"waited": seconds}


@pytest.mark.parametrize("threads", [0, 2])
@pytest.mark.parametrize(
    ("does", "result"),
    [
        (lambda: [("a", 1)], [("a", 1)]),
        (list, []),
        (lambda: (1, 2), "(1, 2)"),
        (lambda: None, "None"),
        (lambda: 1 / 0, "{'error': 'division by zero'}"),
        (sys.exit, "{'error': 'act tried to end the program.'}"),
    ],
)
def test_whatever_a_tool_does_becomes_a_message(results, does, result, threads):
    assert results(tool_of(does), call("act"), tool_threads=threads) == [result]


def test_the_model_reads_a_cut_text_and_a_reward_gets_the_whole_list(played):
    rows = ["x" * 30, threading.Lock()]
    episode, completion = played(tool_of(lambda: rows), call("act"), tool_output_characters=5)
    shown = f"['xxx\n[{len(str(rows)) - 5} more characters were cut]"
    assert completion[1] == {"role": "tool", "name": "act", "content": rows}
    assert pickle.loads(pickle.dumps(episode)).turns[1].messages[0]["content"] == shown


def test_a_result_is_what_the_tool_returned_then(results):
    basket = []
    assert results(tool_of(lambda: basket.append(1) or basket), call("act"), call("act")) == [[1], [1, 1]]


@pytest.mark.parametrize("threads", [0, 2])
def test_a_tool_that_hangs_times_out(results, threads):
    released = threading.Event()
    calls = call("act"), call("waiting", seconds=999)
    tools = [tool_of(lambda: released.wait(30)), waiting]
    late = results(tools, *calls, tool_timeout=0.02, tool_threads=threads)
    released.set()
    assert late == [f"{{'error': '{name} did not answer within 0.02 s.'}}" for name in ("act", "waiting")]


def test_a_time_limit_does_not_outlive_its_call(results):
    before = signal.getsignal(signal.SIGURG)
    assert results(scale, call("scale", number=1), tool_timeout=600, tool_threads=0) == ["2"]
    assert signal.getsignal(signal.SIGURG) == before
    timers = [thread for thread in threading.enumerate() if isinstance(thread, threading.Timer)]
    assert all(timer.finished.is_set() for timer in timers if timer.interval == 600)


def test_only_the_first_calls_are_made(results):
    found = results(waiting, *[call("waiting", seconds=0)] * 20)
    assert found == ["{'waited': 0}"] * 16 + ["{'error': 'Only the first 16 calls were made.'}"]


@pytest.mark.parametrize("bound", ["database", "signal"])
def test_a_tool_that_is_bound_to_its_thread_runs_in_it_or_is_named(results, bound):
    database = sqlite3.connect(":memory:")
    tools = {
        "database": lambda: database.execute("select 7").fetchone()[0],
        "signal": lambda: (signal.signal(signal.SIGUSR1, signal.getsignal(signal.SIGUSR1)), 7)[1],
    }
    assert results(tool_of(tools[bound]), call("act"), tool_threads=0) == ["7"]
    with pytest.raises(EnvironmentUnavailable, match=r"act is bound to its thread.*env\.tool_threads=0"):
        results(tool_of(tools[bound]), call("act"))


def test_arguments_arrive_as_written_if_they_fit(results):
    calls = call("scale", number=3), call("scale", number=1.5, by=3.0), call("scale", number="ab")
    *fit, unfit = results(scale, *calls)
    assert fit == ["6", "4.5"] and unfit.startswith("{'error': 'number: Input should be a valid number")
    assert results(scale, *calls, check_tool_types=False) == ["6", "4.5", "abab"]


def test_a_tool_cannot_change_the_call_that_a_reward_reads(played):
    def empty(items: list) -> None:
        """Empties.

        Args:
            items: What to empty.
        """
        items.clear()

    _, completion = played(empty, call("empty", items=[1]))
    assert completion[0]["tool_calls"][0]["function"]["arguments"] == {"items": [1]}


def test_a_malformed_call_is_answered_or_ends_the_episode(played):
    reply = '<tool_call>{"name": "scale"</tool_call>'
    _, answered = played(scale, reply)
    assert [message["role"] for message in answered] == ["assistant", "tool", "assistant"]
    assert played(scale, reply, answer_malformed_calls=False)[1] == [{"role": "assistant", "content": reply}]


def test_a_call_to_a_tool_that_only_the_row_offers(played):
    reply, made = call("find", thing="mug"), {"name": "find", "arguments": {"thing": "mug"}}
    calls = [{"type": "function", "function": made}]
    assert played([], reply, offered=OFFER)[1] == [
        {"role": "assistant", "content": reply, "tool_calls": calls}
    ]
    episode, cut = played([], reply[:-20], offered=OFFER)
    assert cut == [{"role": "assistant", "content": reply[:-20]}] and not episode.turns[0].valid
    _, (_, result, last) = played(scale, reply, offered=OFFER)
    assert result == {"role": "tool", "name": "find", "content": "{'error': 'Tool find not found.'}"}
    assert last["content"] == "Done."


def look(shelf: dict, thing: "str") -> int:
    """Counts a thing.

    Args:
        thing: Its name.
    """
    return shelf[thing]


class Shelf:
    def look(self, thing: str) -> int:
        """Counts a thing.

        Args:
            thing: Its name.
        """
        return {"mug": 3}[thing]

    __call__ = look


class SlowShelf:
    """Counts a thing.

    Args:
        thing: Its name.
    """

    async def __call__(self, thing: str) -> int:
        return {"mug": 3}[thing]


@pytest.mark.parametrize(
    ("tool", "name"),
    [
        (partial(look, {"mug": 3}), "look"),
        (partial(look, shelf={"mug": 3}), "look"),
        (update_wrapper(partial(look, {"mug": 3}), look), "look"),
        (Shelf().look, "look"),
        (Shelf(), "Shelf"),
        (SlowShelf(), "SlowShelf"),
    ],
)
def test_any_callable_is_a_tool_and_what_it_has_bound_stays_hidden(results, tool, name):
    (offered,) = Prompts(ROWS, ROWS, reward=len, tools=tool).tasks("train")[0].tools
    thing = {"type": "string", "description": "Its name."}
    assert offered["function"] == {
        "name": name,
        "description": "Counts a thing.",
        "parameters": {"type": "object", "properties": {"thing": thing}, "required": ["thing"]},
        "return": {"type": "integer"},
    }
    right, overridden = results(tool, call(name, thing="mug"), call(name, thing="mug", shelf={"mug": 9}))
    assert right == "3" and overridden.startswith("{'error'") and "'shelf'" in overridden


@pytest.mark.parametrize(
    ("tools", "message"),
    [(lambda: 1, "a lambda has no name"), ((Shelf().look, partial(look, {})), "two functions named look")],
)
def test_tools_that_cannot_be_offered_are_refused(tools, message):
    with pytest.raises(CraftError, match=message):
        Prompts(ROWS, ROWS, reward=len, tools=tools).prepare()


def test_only_the_call_that_met_an_outage_is_made_again(results):
    made = []

    def act():
        made.append(len(made))
        if len(made) == 2:
            raise ConnectionRefusedError
        return made[-1]

    assert results([tool_of(act)], call("act"), call("act")) == ["0", "2"]


def fetch(place: str) -> str:
    """Fetches.

    Args:
        place: From where.
    """
    raise ConnectionRefusedError("refused")


def test_a_tool_whose_service_stays_down_stops_the_run(results):
    with pytest.raises(EnvironmentUnavailable, match=r"tool fetch met an outage.*refused"):
        results([fetch], call("fetch", place="the shelf"))


def test_an_address_that_the_model_made_up_is_no_outage_unless_none_answers(results):
    made_up = call("fetch", place="https://nowhere.invalid")
    assert results([fetch], made_up) == ["{'error': 'refused'}"]
    with pytest.raises(EnvironmentUnavailable, match="All 8 calls of the tool fetch"):
        results([fetch], made_up * 8)


def test_verls_scorer_is_told_the_number_of_turns(tiny_model):
    env = Prompts(
        ROWS, ROWS, reward=lambda solution_str, extra_info: extra_info["num_turns"], tools=[tool_of(int)]
    )
    prompter = prompter_for(tokenizer_with(tiny_model(), TEMPLATE), max_tokens=9999)
    replies = [call("act") * 2, call("act"), "Done."]
    assert play(env, prompter, *(f"{reply}<|im_end|>" for reply in replies)).reward == 6
