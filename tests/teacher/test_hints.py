"""Each kind of hint in each place, against the chat template, and `craft hints`."""

import json
import shutil

import pytest
from scripted import loop_for, prompter_for, tokenizer_with
from support import CHATML, Parity, Spy, spy
from transformers import AutoTokenizer

import craft
from craft.config import compose
from craft.envs import Observation, Prompts
from craft.experiment import resolve
from craft.learning.diagnosis import Signs, during_training
from craft.rollout.scripts import Scripts

BRIEF = ["steps=1", "evaluation.before_training=false", "callbacks.report=null", "callbacks.checkpoints=null"]
BRIEF += ["rollout.group_size=2", "rollout.max_response_tokens=2", "rollout.tasks_per_step=2", spy()]
SYSTEM, ASKED = {"role": "system", "content": "Be brief."}, {"role": "user", "content": "Which?"}
EXAMPLE = [{"role": "user", "content": "And this?"}, {"role": "assistant", "content": "That."}]


def said(text):
    return {"role": "assistant", "content": text}


@pytest.fixture
def taught(tiny_model, tmp_path):
    """For each turn of a step: its episode, and the teacher's prompt as text."""
    tokenizer = AutoTokenizer.from_pretrained(tiny_model())

    def call(env, *overrides):
        craft.train(*BRIEF, f"model.path={tiny_model()}", f"run_dir={tmp_path}", *overrides, env=env)
        turns = [(episode, turn) for episode in Spy.batches[0].episodes for turn in episode.turns]
        assert not any("secret" in tokenizer.decode(turn.prompt_ids) for _, turn in turns)
        shown = (turn.teacher_prompt_ids for _, turn in turns)
        return [
            (e, ids if ids is None else tokenizer.decode(ids))
            for (e, _), ids in zip(turns, shown, strict=True)
        ]

    call.rendered = lambda chat: tokenizer.apply_chat_template(
        chat, tokenize=False, add_generation_prompt=True
    )
    return call


@pytest.mark.parametrize("method", ["sdar", "guided"])
@pytest.mark.parametrize(
    ("cell", "place", "expected"),
    [
        ("secret", "earlier_turn", [SYSTEM, ASKED, said("secret"), ASKED]),
        (42, "message", [SYSTEM, {"role": "user", "content": "Advice for this task:\n\n42\n\nWhich?"}]),
        ([{"role": "system", "content": "Other."}, *EXAMPLE], "before_template", [SYSTEM, *EXAMPLE, ASKED]),
    ],
)
def test_a_columns_hint_stands_in_its_place_and_a_row_may_have_none(taught, method, cell, place, expected):
    rows = [{"prompt": [SYSTEM, ASKED], "Worked": cell}, {"prompt": "Bare."}]
    env = Prompts(rows, [{"prompt": "Test."}], reward=lambda completions: [0] * len(completions))
    settings = ["teacher.hint=column", "teacher.hint_column=worked", f"prompt.hint_place={place}"]
    found = {(e.task.text, text) for e, text in taught(env, f"method={method}", *settings)}
    unhinted = {("Which?", None)} if method == "guided" else set()
    assert found == {("Which?", taught.rendered(expected)), ("Bare.", None)} | unhinted


@pytest.mark.parametrize("method", ["sdar", "guided"])
def test_a_reward_functions_feedback_is_the_hint(taught, method):
    def judge(prompts, completion_ids):
        return [{"score": 0.5, "feedback": f"secret {ids}"} for ids in completion_ids]

    env = Prompts([{"prompt": "Which?"}], [{"prompt": "Test."}], reward=judge)
    found = taught(env, f"method={method}", "teacher.hint=feedback", "prompt.hint_place=earlier_turn")
    for number, (episode, text) in enumerate(found):
        attempt = found[number - 1][0] if episode.author == "hinted" else episode
        hint = said(f"secret {attempt.turns[0].token_ids.tolist()}")
        played_first = method == "guided" and number % 2 == 0
        assert episode.reward == 0.5 and text == (
            None if played_first else taught.rendered([ASKED, hint, ASKED])
        )


class Talks(Parity):
    def play(self, task):
        yield Observation("begin")
        yield Observation("go on", feedback="secret one")
        yield Observation("end", done=True, feedback="secret two")


@pytest.mark.parametrize("mode", ["single", "chat"])
def test_an_environments_feedback_reaches_every_turn(taught, mode):
    found = taught(Talks(), "method=guided", "teacher.hint=feedback", f"prompt.mode={mode}")
    hinted = [text for episode, text in found if episode.author == "hinted"]
    assert len(hinted) == 4 and all(text.count("secret one\nsecret two") == 1 for text in hinted)


def add(a: int, b: int) -> int:
    """Adds.

    Args:
        a: The first.
        b: The second.
    """
    return a + b


def test_a_worked_example_with_tools_is_shown_and_imitated_as_the_template_writes_it(tiny_model):
    calls = (
        "{% for call in message.tool_calls %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
    )
    template = "{{ tools | tojson }}" + CHATML.replace("<|im_end|>", calls + "<|im_end|>")
    tokenizer = tokenizer_with(tiny_model(), template)
    call = {"type": "function", "function": {"name": "add", "arguments": {"a": 1, "b": 2}}}
    result = {"role": "tool", "name": "add", "content": "3"}
    example = [EXAMPLE[0], said("") | {"tool_calls": [call]}, result, said("3")]
    env = Prompts(
        [{"prompt": "Which?", "hint": example}],
        [ASKED | {"prompt": "-"}],
        reward=lambda prompts: [1],
        tools=add,
    )
    prompter, (task,) = prompter_for(tokenizer), env.tasks("train")

    def ids(chat, asks):
        return tokenizer.apply_chat_template(chat, tools=task.tools, add_generation_prompt=asks)["input_ids"]

    hinted = prompter.with_hint(prompter.student(task, Observation(""), []), env.cell(task, "hint"))
    assert hinted.ids.tolist() == ids([*example, ASKED], True)
    job = Scripts("hint", env, prompter, [tokenizer.eos_token_id], 99).job(task, 0)
    last = loop_for(env, prompter).run([job]).episodes[0].turns[-1]
    assert [*last.prompt_ids, *last.token_ids] == ids(example, False)[:-1]


@pytest.fixture
def craft_command(request):
    return request.getfixturevalue("craft")


@pytest.fixture
def wrong_skills(tmp_path):
    folder = shutil.copytree(craft.__path__[0] + "/skills/household", tmp_path / "skills")
    mapping = json.loads((folder / "skill_mapping.json").read_text())
    mapping["task_to_skill"] |= {"fetch": "wash", "wash": "heat", "heat": "cool", "cool": "fetch"}
    (folder / "skill_mapping.json").write_text(json.dumps(mapping))
    return f"skills.path={folder}"


@pytest.mark.slow
def test_the_command_tells_right_skills_from_wrong_ones(craft_command, wrong_skills, tmp_path):
    shown = craft_command("hints", "tasks=16", f"out={tmp_path}/hints.json")
    result = json.loads((tmp_path / "hints.json").read_text())
    plain, best = (result["places"][place] for place in ("without a hint", result["best"]))
    assert (
        best["success"] > plain["success"] + 0.4
        and sum(own["tasks"] for own in best["by_type"].values()) == 16
    )
    assert shown.strip().endswith(f"method=guided teacher.hint=skills prompt.hint_place={result['best']}")
    assert "than chance would. Try a larger tasks=N" in craft_command("hints", "tasks=16", wrong_skills)
    assert "Every training task was tried" in craft_command("hints", "env.train_games=16", wrong_skills)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guided", "craft"])
def test_a_teacher_that_does_no_better_is_named(method, wrong_skills, tmp_path):
    settings = [f"method={method}", "steps=5", "evaluation.max_tasks=1", "callbacks.report=null"]
    for name, skills in (("right", []), ("wrong", [wrong_skills])):
        folder = craft.train(*settings, *skills, f"run_dir={tmp_path / name}").path
        assert ("teacher_no_better" in (folder / "warnings.json").read_text()) == (name == "wrong")


@pytest.mark.parametrize("hint", ["skills", "none"])
def test_a_teacher_without_a_hint_is_not_expected_to_know_more(hint):
    experiment = resolve(compose(["method=vetted", f"teacher.hint={hint}"]))
    unrelated = Signs(1, 0.5, 1, 0, 0, 0, None, 0, agreement=0, freedom=10_000)
    found = [finding.name for finding in during_training([unrelated], experiment)]
    assert found == ([] if hint == "none" else ["teacher_no_better"])
