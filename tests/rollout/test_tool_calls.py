"""A reply as a message, in each format of tool calls."""

import json
import random

import pytest
from scripted import ids_of, play, prompter_for, tokenizer_with
from support import CHATML

from craft.envs import Prompts

TAGS = ["<tool_call>", "</tool_call>", "<think>", "</think>"]
ROWS = [{"prompt": [{"role": "user", "content": "Think inside <think>."}]}]
END = "<|im_end|>"


def tagged_json(room, only):
    call = {"name": "clear", "arguments": {"room": room, "only": only}}
    return f"<tool_call>\n{json.dumps(call)}\n</tool_call>"


def tagged_xml(room, only):
    given = f"<parameter=room>\n{room}\n</parameter>\n<parameter=only>\n{only}\n</parameter>"
    return f"<tool_call>\n<function=clear>\n{given}\n</function>\n</tool_call>"


def bare_json(room, only):
    return json.dumps({"name": "clear", "parameters": {"room": room, "only": only}})


FORMS = [tagged_json, tagged_xml, bare_json]
RESPONSE_TEMPLATE = {
    "start_anchor": "<|im_start|>assistant\n",
    "fields": {
        "reasoning_content": {"open": "<think>", "close": "</think>"},
        "tool_calls": {
            "open_pattern": r"<tool_call>\s*<function=(?P<name>\w+)>",
            "close_pattern": r"</tool_call>\s*",
            "repeats": True,
            "content": "xml-inline",
            "content_args": {"tag_pattern": r"<parameter=(?P<key>\w+)>\n(?P<value>.*?)\n</parameter>"},
            "transform": {"function": {"name": "{name}", "arguments": "{content}"}},
        },
        "content": {"close": END},
    },
}


class Setup:
    """Its template writes calls in `form`, and opens reasoning after the roles in `thinks_after`."""

    def __init__(self, folder, form, thinks_after=(), response_template=None):
        written = form("hall", "{{ call.function.arguments.text }}")
        calls = "{% for call in message.tool_calls %}" + written + "{% endfor %}"
        opens = f"{{% if add_generation_prompt and messages[-1].role in {list(thinks_after)} %}}"
        template = "{{ tools | tojson }}" + CHATML.replace(END, calls + END) + opens + "<think>\n{% endif %}"
        self.tokenizer = tokenizer_with(folder, template, plain=TAGS)
        self.tokenizer.response_template = response_template
        self.prompter, self.made = prompter_for(self.tokenizer), []
        self.env = Prompts(ROWS, ROWS, reward=lambda prompts: [0], tools=self.clear, tool_threads=0)

    def clear(self, room: str, only: str = "everything") -> str:
        """Clears a room.

        Args:
            room: The room.
            only: What to take.
        """
        self.made.append((room, only))
        return "cleared"

    def play(self, *replies):
        self.made.clear()
        return play(self.env, self.prompter, *replies, f"Done.{END}").turns


@pytest.mark.parametrize(
    ("form", "own"), [*((form, None) for form in FORMS), (tagged_xml, RESPONSE_TEMPLATE)]
)
def test_a_call_that_is_cut_anywhere_is_not_made(tiny_model, form, own):
    setup = Setup(tiny_model(), form, response_template=own)
    ids = ids_of(setup.tokenizer, form("hall", "a {mug}"))
    for length in range(1, len(ids)):
        first, *rest = setup.play(ids[:length])
        assert setup.made == [], first.response
        if "room" in first.response:
            assert not first.valid and "malformed" in rest[0].prompt
    assert setup.play(ids)[0].valid and setup.made == [("hall", "a {mug}")]


@pytest.mark.parametrize("form", FORMS)
def test_a_whole_call_before_a_cut_one_is_not_made_either(tiny_model, form):
    setup = Setup(tiny_model(), form)
    assert not setup.play(f"{form('a', 'b')}\n{form('c', 'd')[:-22]}{END}")[0].valid and setup.made == []


@pytest.mark.parametrize("form", FORMS)
def test_arguments_that_look_like_markup_arrive_as_written(tiny_model, form):
    pieces = [
        *TAGS,
        "[THINK]",
        "[/THINK]",
        "</function>",
        "</parameter>.",
        "<parameter=room>",
        "\n",
        "  ",
        '"',
    ]
    pieces += ["}", "{", "};", "\\", "7", "é", "<|python_tag|>", bare_json("a", "b"), tagged_json("a", "b")]
    setup, draw = Setup(tiny_model(), form, thinks_after=["user"]), random.Random(0)
    for _ in range(60):
        calls = [tuple("".join(draw.choices(pieces, k=4)) for _ in "ab") for _ in range(2)]
        first = setup.play("hm</think>\n\n" + "\n".join(form(*call) for call in calls) + END)[0]
        assert setup.made == calls
        assert (first.answer["reasoning_content"], first.answer["content"]) == ("hm", "")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "answer",
    [
        "Put it in <think> and </think> tags.",
        "An open <think> tag, and more.",
        "[THINK] is my guess.",
        "A call goes in <tool_call></tool_call> tags, and begins with `<tool_call>`.",
        '{"name": "Ada", "parameters": 7}',
        '{"model": {"name": "Ada", "parameters": {}}}',
        'Write {"name": "clear", "parameters": {}} to call it.',
    ],
)
def test_an_answer_that_looks_like_markup_is_the_answer(tiny_model, form, answer):
    (turn,) = Setup(tiny_model(), form).play(answer + END)
    assert turn.valid and turn.answer == {"role": "assistant", "content": answer}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("reply", ["<think>{}</think>No.", "So. <think>{}</think>", "So.\n<think>{}"])
def test_a_call_in_reasoning_is_not_made(tiny_model, form, reply):
    setup = Setup(tiny_model(), form)
    assert len(setup.play(reply.format(form("hall", "mug")) + END)) == 1 and setup.made == []


@pytest.mark.parametrize("own", [None, RESPONSE_TEMPLATE])
@pytest.mark.parametrize("thinks_after", [[], ["user"], ["tool"], ["user", "tool"]])
def test_reasoning_is_open_only_after_the_messages_that_open_it(tiny_model, thinks_after, own):
    replies, thoughts = [], []
    for role, answer in (("user", tagged_xml("hall", "mug")), ("tool", "All clear.")):
        thoughts.append(f"not {tagged_xml('attic', 'all')}" if role in thinks_after else None)
        replies.append(f"{thoughts[-1]}</think>{answer}{END}" if thoughts[-1] else answer + END)
    setup = Setup(tiny_model(), tagged_xml, thinks_after, own)
    messages = [turn.answer for turn in setup.play(*replies)]
    assert setup.made == [("hall", "mug")]
    assert [message["content"] for message in messages] == ["", "All clear."]
    assert [message.get("reasoning_content") for message in messages] == thoughts


def test_a_response_template_whose_anchor_is_not_written_after_a_result_repeats_no_call(tiny_model):
    own = RESPONSE_TEMPLATE | {"start_anchor": f"<think>.{END}\n<|im_start|>assistant\n"}
    setup = Setup(tiny_model(), tagged_xml, response_template=own)
    turns = setup.play(tagged_xml("hall", "mug") + END)
    assert setup.made == [("hall", "mug")] and turns[1].answer == {"role": "assistant", "content": "Done."}
