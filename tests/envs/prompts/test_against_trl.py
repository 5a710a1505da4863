"""TRL's GRPOTrainer and ours each take one step on the same scripted replies."""

import json
import re
import shutil
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass
from importlib.metadata import distribution
from types import SimpleNamespace

import numpy as np
import pytest
from scripted import tokenizer_with
from support import ROOT, Spy, records, relative_error, run, spy
from transformers import AutoModelForSequenceClassification, AutoTokenizer, TrainerCallback

from craft.samplers import Completion, Sampler

pytestmark = [pytest.mark.extras, pytest.mark.slow]

HERE = __name__
QUESTIONS = ["First?", "Second?"]
SIBLINGS = 4
WEIGHTS = [1.0, 0.5, 2.0, 0.1]
CASE = SimpleNamespace(rows=None, script=None, given=None, factory=None, judges=())
"""What both trainers reach by this module's name."""


def rows():
    return CASE.rows


def shape(**given):
    """Every part of a completion moves it."""
    state = given.pop("trainer_state")
    hooks = {name: callable(given.pop(name)) for name in ("log_metric", "log_extra")}
    CASE.given = CASE.given or (deepcopy(given), hooks, (state.global_step, state.max_steps))
    texts = [json.dumps(completion, sort_keys=True) for completion in given["completions"]]
    return [len(text) % 7 for text in texts]


async def length(completions, completion_ids, **others):
    return [len(ids) % 5 for ids in completion_ids]


def rows_found(completions, **others):
    results = [
        [m["content"] for m in c if m["role"] == "tool"] if isinstance(c, list) else [] for c in completions
    ]
    return [sum(len(r) if isinstance(r, list) else -("error" in r) for r in own) for own in results]


def odd_level(completions, level, **others):
    """It does not apply to every row."""
    return [number if number % 2 else None for number in level]


def divide(a: float, b: float = 1) -> float:
    """Divides.

    Args:
        a: The dividend.
        b: The divisor.
    """
    return a // b


async def echo(text: str) -> dict:
    """Repeats a text.

    Args:
        text: The text.
    """
    return {"said": len(text)}


def find(count: int) -> list:
    """Finds rows.

    Args:
        count: How many.
    """
    return [("row", number) for number in range(count)]


@dataclass
class Tally:
    total: int = 0

    def reset(self, level, **others):
        self.total = level
        return f" The tally is {level}."

    def add(self, step: int) -> int:
        """Adds to the tally.

        Args:
            step: How much.
        """
        self.total += step
        return self.total

    def get_reward(self):
        return self.total / 4


REWARDS, TOOLS = [shape, length, rows_found, odd_level], [divide, echo, find]


class Script:
    """Each new conversation about a question gets the next of its episodes."""

    def __init__(self, tokenizer, episodes):
        self.tokenizer, self.episodes = tokenizer, episodes
        self.begun, self.rests = Counter(), {}

    def reply(self, prompt_ids):
        prompt = self.tokenizer.decode(prompt_ids)
        if earlier := [text for text in self.rests if prompt.startswith(text)]:
            reply, *rest = self.rests[max(earlier, key=len)]
        else:
            question = next(n for n, text in enumerate(QUESTIONS) if text in prompt)
            reply, *rest = self.episodes[question * SIBLINGS + self.begun[question] % SIBLINGS]
            self.begun[question] += 1
        reply += self.tokenizer.eos_token
        self.rests[prompt + reply] = rest
        return self.tokenizer.encode(reply, add_special_tokens=False)


class ScriptedSampler(Sampler):
    def start(self, context):
        self.waiting = []

    def sync(self, policy):
        pass

    def submit(self, requests):
        self.waiting += requests

    def poll(self):
        replies = {request.id: CASE.script.reply(request.prompt.tolist()) for request in self.waiting}
        self.waiting = []
        return [
            Completion(n, np.array(ids, np.int32), np.full(len(ids), np.nan, np.float32))
            for n, ids in replies.items()
        ]

    def finish(self):
        pass


def outcome(advantages, gradients):
    """Each episode's arguments and advantage, in an order that no shuffle changes."""
    given, hooks, steps = CASE.given
    episodes = [dict(zip(given, values, strict=True)) for values in zip(*given.values(), strict=True)]
    order = sorted(range(len(episodes)), key=lambda n: (episodes[n]["level"], episodes[n]["completion_ids"]))
    return SimpleNamespace(
        arguments=[episodes[n] for n in order],
        others=(hooks, steps),
        advantages=[advantages[n] for n in order],
        gradients=gradients,
    )


def by_trl(model, tools, out):
    trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
    advantages, gradients = [], {}

    class Scripted(trl.GRPOTrainer):
        def _generate_single_turn(self, prompt_ids, *given, **named):
            return [CASE.script.reply(ids) for ids in prompt_ids], None, None

        def _generate_and_score_completions(self, inputs):
            batch = super()._generate_and_score_completions(inputs)
            advantages.extend(batch["advantages"].tolist())
            return batch

    class Gradients(TrainerCallback):
        def on_pre_optimizer_step(self, *given, model, **named):
            gradients.update({name: weight.grad.clone() for name, weight in model.named_parameters()})

    sizes = {"per_device_train_batch_size": 8, "num_generations": SIBLINGS, "max_completion_length": 2000}
    quiet = {"report_to": "none", "save_strategy": "no", "disable_tqdm": True}
    plain = {"use_cpu": True, "bf16": False, "gradient_checkpointing": False}
    weights = WEIGHTS + [1.0] * len(CASE.judges)
    config = trl.GRPOConfig(str(out), max_steps=1, reward_weights=weights, **sizes, **quiet, **plain)
    data, tokenizer = datasets.Dataset.from_list(CASE.rows), AutoTokenizer.from_pretrained(model)
    Scripted(
        str(model),
        [*REWARDS, *CASE.judges],
        config,
        data,
        processing_class=tokenizer,
        tools=tools,
        environment_factory=CASE.factory,
        callbacks=[Gradients()],
    ).train()
    return outcome(advantages, gradients)


def by_craft(model, tools, out):
    """With the keys that the manual gives for TRL's defaults."""
    (keys,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/how-to/coming-from.md").read_text(), re.DOTALL)
    as_trl = [
        word
        for word in keys.split()
        if "=" in word and not word.startswith(("model.path", "env.train", "env.reward"))
    ]
    named = [",".join(f"{HERE}.{function.__name__}" for function in listed) for listed in (REWARDS, tools)]
    task = [
        f"env.train={HERE}.rows",
        f"env.test={HERE}.rows",
        f"env.reward=[{','.join([named[0], *CASE.judges])}]",
        f"env.environment_factory={f'{HERE}.{CASE.factory.__name__}' if CASE.factory else 'null'}",
        f"env.tools=[{named[1]}]",
    ]
    task += [
        f"env.reward_weights={WEIGHTS + [1.0] * len(CASE.judges)}",
        "env.success=shape",
        "prompt.max_tokens=6000",
    ]
    step = [
        "steps=1",
        "rollout.tasks_per_step=2",
        f"rollout.group_size={SIBLINGS}",
        "evaluation.before_training=false",
    ]
    step += ["evaluation.max_tasks=1", "callbacks.report=null", "callbacks.records.groups=null", spy()]
    machine = ["trainer=cpu", "~sampler", f"+sampler={{_target_:{HERE}.ScriptedSampler}}"]
    run(out, f"model.path={model}", *as_trl, *task, *step, *machine)
    advantages = []
    for episode in records(out, 1):
        (advantage,) = {turn["advantage"] for turn in episode["turns"]}
        advantages.append(advantage)
    return outcome(advantages, Spy.gradients[0])


@pytest.fixture
def both(tiny_model, tmp_path):
    def both(template, episodes, tools=(), as_text=False, factory=None, reward_model=False):
        model = shutil.copytree(tiny_model(), tmp_path / "model")
        source = distribution("trl").locate_file(f"trl/chat_templates/{template}.jinja").read_text()
        tags = ["<think>", "</think>", "<tool_call>", "</tool_call>", "<tool_response>", "</tool_response>"]
        llama = {
            "special": ["<|start_header_id|>", "<|end_header_id|>"],
            "eos_token": "<|eot_id|>",
            "bos_token": "<|begin_of_text|>",
        }
        tokens = llama if "llama" in template else {"plain": tags}
        tokenizer = tokenizer_with(model, source, pad_token="<|endoftext|>", **tokens)
        tokenizer.save_pretrained(model)
        CASE.factory, CASE.judges = factory, []
        if reward_model:
            judge = shutil.copytree(model, tmp_path / "judge")
            AutoModelForSequenceClassification.from_pretrained(judge, num_labels=1).save_pretrained(judge)
            CASE.judges = [str(judge)]
        prompts = [text if as_text else [{"role": "user", "content": text}] for text in QUESTIONS]
        CASE.rows = [{"prompt": p, "level": n, "tags": ["a"] * n} for n, p in enumerate(prompts, 1)]
        outcomes = []
        for trainer in (by_trl, by_craft):
            CASE.script, CASE.given = Script(tokenizer, episodes), None
            outcomes.append(trainer(model, list(tools), tmp_path / trainer.__name__))
        theirs, ours = outcomes
        assert len(theirs.arguments) == 8 and len(set(theirs.advantages)) > 4
        assert (ours.arguments, ours.others) == (theirs.arguments, theirs.others)
        assert ours.advantages == pytest.approx(
            theirs.advantages, rel=5e-4, abs=1e-6
        )  # TRL's epsilon is 1e-4.
        return theirs, ours

    pytest.importorskip("trl")
    return both


def gradient_gap(theirs, ours):
    found = [next(g for own, g in ours.gradients.items() if own.endswith(name)) for name in theirs.gradients]
    return relative_error(found, theirs.gradients.values())


ANSWERS = [
    "4",
    " 4 \n",
    "",
    "<think>hm</think>\n\n5",
    "hm\n</think>\n\nfour",
    "<tool_call>{}</tool_call>",
    "é",
    "[THINK]",
]


@pytest.mark.parametrize("template", ["qwen2_5", "qwen3_5_think"])
def test_without_tools(both, template):
    assert gradient_gap(*both(template, [[answer] for answer in ANSWERS])) < 1e-3


def test_text_prompts(both):
    both("qwen2_5", [[answer] for answer in ANSWERS], as_text=True)


def tagged_json(name, **arguments):
    return f"<tool_call>\n{json.dumps({'name': name, 'arguments': arguments})}\n</tool_call>"


def test_an_environment_factory_and_a_reward_model(both):
    steps = [[], [1], [2, 3], [7], [-1], [], [4, 4], [9]]
    episodes = [[*(tagged_json("add", step=step) for step in own), "Done."] for own in steps]
    theirs, ours = both("qwen2_5", episodes, [divide], factory=Tally, reward_model=True)
    assert sorted(own["environments"].total for own in ours.arguments) == [1, 1, 2, 2, 6, 8, 10, 11]
    assert gradient_gap(theirs, ours) < 1e-3


def tagged_xml(name, **arguments):
    given = "".join(f"<parameter={key}>\n{value}\n</parameter>\n" for key, value in arguments.items())
    return f"<tool_call>\n<function={name}>\n{given}</function>\n</tool_call>"


def bare_json(name, **arguments):
    return json.dumps({"name": name, "parameters": arguments})


@pytest.mark.parametrize(
    ("template", "call", "thought", "prints_lists"),
    [
        ("qwen2_5", tagged_json, "", True),
        ("qwen3", tagged_json, "<think>\nLet me see.\n</think>\n\n", False),
        ("qwen3_5_think", tagged_xml, "Let me see.\n</think>\n\n", False),
        ("qwen3_coder", tagged_xml, "", True),
        ("llama3_1", bare_json, "<think>hm</think>", False),
    ],
)
def test_with_tools(both, template, call, thought, prints_lists):
    several = [call("divide", a=9.5)] + [call("echo", text="b")] * (call is not bare_json)
    episodes = [
        [call("divide", a=6, b=3), "It is 2.\n"],
        [call("divide", a=1, b=0), call("divide", b=2), "I give up."],
        ["I will look.\n\n" + call("echo", text="a <think> tag </think>"), ""],
        [call("absent", a=1), call("divide", a=1, c=2), "No such tool."],
        ["\n".join(several), "Both are done."],
        [call("divide", a="x"), "  Not a number. "],
        [call("find", count=2), call("find", count=0), "Two."] if prints_lists else ["None."],
        ['<tool_call>\n{"name": "divide", "argu' if call is tagged_json else "Unsure."],
    ]
    theirs, ours = both(template, [[thought + reply for reply in replies] for replies in episodes], TOOLS)
    assert sum(message["role"] == "tool" for own in theirs.arguments for message in own["completions"]) >= 8
    assert gradient_gap(theirs, ours) < 1e-3
