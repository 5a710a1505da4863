"""Where a reply ends, and what of it is played."""

import pytest
from scripted import Speaker, ids_of, loop_for, prompter_for, tokenizer_with
from support import CHATML

from craft.config import build, compose, read_settings
from craft.envs import Environment, Observation, Task, without_reasoning
from craft.envs.reply import Reply
from craft.rollout.loop import Job

QUOTE = "not <action>wait</action> or <action>run</action>"
TAGS = ["<think>", "</think>", "<action>", "</action>"]


class Once(Environment):
    def tasks(self, split):
        return [Task("t", "Think inside <think>, then act.")]

    def play(self, task):
        yield Observation("here")
        yield Observation("end", done=True)


def turn_of(tokenizer, text, script=(), **rollout):
    env, prompter = Once(), prompter_for(tokenizer, mode="single", require_think=True)
    speaker = Speaker(tokenizer, text, env.stop)
    job = Job(env.tasks("train")[0], 0, script=[ids_of(tokenizer, begun) for begun in script])
    (turn,) = loop_for(env, prompter, speaker, **rollout).run([job]).episodes[0].turns
    assert len(turn.sampler_logp) == len(turn.token_ids)
    return turn


@pytest.mark.parametrize("special", [[], TAGS])
@pytest.mark.parametrize("prefill", ["", "<think>\n"])
def test_an_action_quoted_in_reasoning_neither_ends_the_reply_nor_is_played(tiny_model, special, prefill):
    template = CHATML.replace("assistant\n", "assistant\n" + prefill)
    reply = f"{'' if prefill else '<think>'}{QUOTE}</think><action>look</action>"
    turn = turn_of(tokenizer_with(tiny_model(), template, special), reply + " and on<|im_end|>")
    assert (turn.response, turn.action, turn.valid) == (reply, "look", True)


@pytest.mark.parametrize(
    "reasoning", ["So. <THINK>{}</THINK>", "[THINK]{}[/THINK]", "<|channel>thought\n{}<channel|>"]
)
def test_other_marks_of_reasoning_count_too(tiny_model, reasoning):
    reply = reasoning.format(QUOTE) + "<action>look</action>"
    turn = turn_of(tokenizer_with(tiny_model()), reply + " and on")
    assert (turn.response, turn.action) == (reply, "look")


@pytest.mark.parametrize(("ending", "limit"), [("<|im_end|>", 999), (" and on" * 20, 40)])
def test_reasoning_that_never_closes_plays_nothing_and_keeps_the_limit(tiny_model, ending, limit):
    turn = turn_of(tokenizer_with(tiny_model()), f"<think>{QUOTE}{ending}", max_response_tokens=limit)
    assert (turn.action, turn.valid) == ("", False)
    # A token is a character, but for the "th" of "think".
    assert turn.response == f"<think>{QUOTE}"[: limit + 1]


def test_stop_text_that_a_script_began_ends_the_reply(tiny_model):
    turn = turn_of(tokenizer_with(tiny_model()), "ion> and <action>run</action>", ["<action>look</act"])
    assert turn.response == "<action>look</action>"


@pytest.mark.parametrize(("stops", "rest"), [(True, ""), (False, " and <action>run</action>")])
@pytest.mark.parametrize("begun", ["", "<think>"])
def test_a_reply_is_cut_where_a_sampler_ran_past_its_stop_text(tiny_model, stops, rest, begun):
    tokenizer, env, reply = tokenizer_with(tiny_model()), Once(), f"{QUOTE}</think><action>look</action>"
    speaker = Speaker(tokenizer, f"<think>{reply} and <action>run</action><|im_end|>".removeprefix(begun))
    loop = loop_for(env, prompter_for(tokenizer, mode="single"), speaker, stop_at_action=stops)
    job = Job(env.tasks("train")[0], 0, script=[ids_of(tokenizer, begun)])
    (turn,) = loop.run([job]).episodes[0].turns
    assert turn.response == f"<think>{reply}{rest}" and len(turn.sampler_logp) == len(turn.token_ids)


def test_a_users_parse_gets_the_whole_response(tiny_model, monkeypatch):
    seen, reply = [], "<think>hm</think><action>look</action>"
    monkeypatch.setattr(Once, "parse", lambda self, text: seen.append(text) or Environment.parse(self, text))
    assert turn_of(tokenizer_with(tiny_model()), reply).action == "look" and seen == [reply]


@pytest.mark.parametrize(
    ("overrides", "form"),
    [
        ("env=household", "<action>{}</action>"),
        ("env=alfworld", "<Action>{}</Action>"),
        ("env=webshop_toy", "<Action>{}</Action>"),
        ("env=search_toy", "<search>{}</search>"),
        ("experiment=small", "{}"),
        ("env=gym env.id=any.Game", "[{}]"),
        ("env=reasoning_gym env.id=any", "<answer>{}</answer>"),
        ("env=reasoning_gym env.id=any env.answer_tag=null", "{}"),
        ("env=prompts env.train=any.csv env.reward=any.one", "{}"),
    ],
)
def test_no_shipped_environment_plays_what_the_reasoning_quotes(overrides, form):
    env = build("env", read_settings(compose(overrides.split())).env, Environment)
    thought, act = form.format("wrong"), form.format("right")
    prefilled = Reply(f"{thought}</think>{act}")
    prefilled.prefill = "<think>\n"
    for response in (f"<think>{thought}</think>{act}", prefilled):
        assert env.parse(response).text == env.parse(act).text and "right" in env.parse(act).text


@pytest.mark.parametrize(
    ("response", "rest"),
    [
        ("[think]", "[think]"),
        ("[THINK]", "[THINK]"),
        ("<think>five letters</think>I guess [THINK].", "I guess [THINK]."),
        ("<action>search[think] again</action>", "<action>search[think] again</action>"),
        ("<think>a</think><answer>a <think> tag</answer>", "<answer>a <think> tag</answer>"),
        ("In <action> tags. <think>not <action>a</action></think>", "In <action> tags. "),
        ("[THINK]not [crane], but", ""),
    ],
)
def test_an_action_that_looks_like_a_mark_of_reasoning_stays(response, rest):
    assert without_reasoning(response) == rest


def test_reasoning_that_only_a_later_prompt_opens_hides_stop_text_there(tiny_model):
    class Twice(Once):
        def play(self, task):
            yield Observation("first")
            yield from super().play(task)

    opens = "{% if add_generation_prompt and messages | length > 1 %}<think>\n{% endif %}"
    tokenizer, env = tokenizer_with(tiny_model(), CHATML + opens), Twice()
    second = f"{QUOTE}</think><action>look</action>"
    job = Job(env.tasks("train")[0], 0, script=[ids_of(tokenizer, "<action>go</action>")])
    loop = loop_for(env, prompter_for(tokenizer, require_think=True), Speaker(tokenizer, second, env.stop))
    turns = loop.run([job]).episodes[0].turns
    assert [(turn.action, turn.valid) for turn in turns] == [("go", False), ("look", True)]
