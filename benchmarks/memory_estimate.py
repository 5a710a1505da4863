"""The memory estimate against measured peaks on the CPU, and worked for the paper's models.

python benchmarks/memory_estimate.py measure [CASE ...]
python benchmarks/memory_estimate.py tables
"""

import argparse
import os
import random
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast
from transformers.utils.logging import disable_progress_bar

from craft.cluster.hardware import Hardware
from craft.commands.checking.checks import SKILL_TOKENS
from craft.config import build, compose, read_settings
from craft.envs import Environment, Observation, Task
from craft.experiment import resolve
from craft.methods import Method
from craft.planning.estimate import GIB, Workload
from craft.planning.fit import Capacity, Fit
from craft.planning.shape import Shape
from craft.samplers import Sampler

_KEYS = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads")
_KEYS += ("num_key_value_heads", "head_dim", "vocab_size", "tie_word_embeddings")
SHAPES = {
    "tiny": ("qwen2", 128, 96, 2, 2, 1, 64, 4096, True),
    "small": ("qwen2", 512, 1536, 8, 8, 2, 64, 16384, True),
    "large": ("qwen3", 1024, 3072, 8, 16, 4, 64, 16384, False),
    "qwen1.5b": ("qwen2", 1536, 8960, 28, 12, 2, 128, 151936, True),
    "qwen1.7b": ("qwen3", 2048, 6144, 28, 16, 8, 128, 151936, True),
    "qwen3b": ("qwen2", 2048, 11008, 36, 16, 2, 128, 151936, True),
    "qwen7b": ("qwen2", 3584, 18944, 28, 28, 4, 128, 152064, False),
    "qwen8b": ("qwen3", 4096, 12288, 36, 32, 8, 128, 151936, False),
}
_TWO = ["trainer.accelerator=cpu", "trainer.devices=2"]
_LONG = ["prompt.max_tokens=512", "+env.words=511", "update.micro_batch_tokens=1100"]
CASES = {
    "small": ("small", []),
    "large": ("large", []),
    "long": ("small", _LONG),
    "long-checkpointed": ("small", [*_LONG, "model.activation_checkpointing=true"]),
    "lora": ("large", ["model.lora.rank=16"]),
    "ddp": ("small", ["trainer=ddp", *_TWO]),
    "fsdp": ("large", ["trainer=fsdp", *_TWO]),
}
_SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
_REPLIES = [
    "rollout.max_response_tokens=256",
    "rollout.tasks_per_step=4",
    "steps=1",
    "evaluation.max_tasks=32",
]
# With env=prompts and its defaults, on rows of one line.
ROW_CASES = {
    "rows": (_SMOLLM2, ["method=craft", "teacher.hint=sibling", "rollout.max_response_tokens=8"]),
    "rows-long-replies": ("small", ["method=grpo", *_REPLIES]),
}
MACHINES = ((1, 1, 24), (1, 1, 48), (1, 1, 80), (1, 8, 24), (1, 4, 48), (8, 8, 24))


def model_config(name, **changes):
    architecture, *sizes = SHAPES[name]
    return AutoConfig.for_model(architecture, **dict(zip(_KEYS, sizes, strict=True)) | changes)


class Filler(Environment):
    """One turn whose prompt is as long as it may be, and shares no prefix with another."""

    def __init__(self, words: int = 15):
        self.words = words

    def tasks(self, split):
        return [Task(f"{split}{letter}", letter) for letter in "abcdefgh"]

    def play(self, task):
        yield Observation("x" * self.words)
        yield Observation("", reward=ord(task.text) % 2, done=True)


def one_line_rows():
    draw = random.Random(0)
    animals = ["cat", "dog", "horse", "sheep", "goat", "mouse", "whale", "eagle", "snake", "tiger"]
    lists = [draw.sample(animals, draw.randint(3, 10)) for _ in range(1000)]
    return [
        {"prompt": f"Which comes first in this list: {', '.join(row)}?", "first": row[0]} for row in lists
    ]


def names_the_first(completions, first, **_):
    return [float(name in completion) for completion, name in zip(completions, first, strict=True)]


def write_model(name, folder, dtype=torch.float32, **changes):
    letters = {symbol: i for i, symbol in enumerate(sorted(pre_tokenizers.ByteLevel.alphabet()))}
    core = Tokenizer(models.BPE(letters, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    template = "{% for message in messages %}{{ message.content }}{% endfor %}"
    tokenizer = PreTrainedTokenizerFast(
        tokenizer_object=core, chat_template=template, eos_token="<|endoftext|>"
    )
    tokenizer.save_pretrained(folder)
    torch.manual_seed(0)
    config = model_config(name, eos_token_id=tokenizer.eos_token_id, **changes)
    AutoModelForCausalLM.from_config(config, dtype=dtype).save_pretrained(folder)


def overrides_for(case, scratch):
    name, changes = (CASES | ROW_CASES)[case]
    model = scratch / name if name in SHAPES else name
    if name in SHAPES and not model.exists():
        write_model(name, model)
    if case in ROW_CASES:
        return [
            *("experiment=own_task", "env=prompts", f"model.path={model}", "steps=2", "trainer=cpu"),
            *("env.train=memory_estimate.one_line_rows", "env.reward=memory_estimate.names_the_first"),
            *("sampler=transformers", "evaluation.before_training=false", "callbacks.report=null", *changes),
        ]
    # Several updates of several micro-batches, so that moments, gradients and activations meet.
    return [
        *("experiment=smoke", "method=grpo", "steps=1", f"model.path={model}"),
        *("~env", "+env={_target_:memory_estimate.Filler}", "prompt.template='{{ task }}{{ observation }}'"),
        *("prompt.max_tokens=16", "rollout.max_response_tokens=4", "rollout.max_turns=1"),
        *("rollout.tasks_per_step=8", "rollout.group_size=1", "update.mini_batch_turns=4"),
        *("update.micro_batch_tokens=20", "evaluation.before_training=false", "evaluation.max_tasks=1"),
        *("callbacks.report=null", *changes),
    ]


def measure(case, scratch):
    """Parameters, then the estimated and the measured peak of the largest process, in bytes."""
    overrides = overrides_for(case, scratch)
    experiment = resolve(compose(overrides))
    workload = Workload.of(experiment)
    with TemporaryDirectory(dir=scratch) as folder:
        # Through a small parent: on Linux a process's peak starts from that of the one that spawned it.
        watcher = (
            "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        command = [sys.executable, "-c", watcher, sys.executable, "-m", "craft", "train"]
        output = subprocess.check_output(
            [*command, *overrides, f"run_dir={folder}"],
            env=os.environ | {"PYTHONPATH": str(Path(__file__).parent), "MASTER_ADDR": "127.0.0.1"},
        )
    peak = int(output.split()[-1]) * (1 if sys.platform == "darwin" else 1024)
    return workload.shape.parameters, workload.estimate("none").peak, peak


def planned(model, nodes, gpus, gib, *overrides, env="alfworld"):
    """What `craft check --no-data --gpu-memory` works out, with no need of the hub."""
    machine = [f"trainer.devices={gpus}", f"trainer.num_nodes={nodes}"]
    settings = read_settings(compose([f"experiment={env}_{model}", *machine, *overrides]))
    workload = Workload(
        Shape.of(model_config(model), settings.model),
        settings,
        Hardware.find(settings.trainer, gpus),
        build("sampler", settings.sampler, Sampler),
        build("method", settings.method, Method),
        max_prompt_tokens=settings.prompt.max_tokens + SKILL_TOKENS,
    )
    return Fit.choose(workload, Capacity(gib * GIB, None))


def print_tables(env, overrides):
    plan = "offload | micro-batch | gathered"
    print(f"| GPUs x GiB | model | {plan} | rollout | scoring | update | vLLM's share | node RAM | fits |")
    print("|---|---|---|--:|---|--:|--:|--:|--:|--:|---|")
    for nodes, gpus, gib in MACHINES:
        for model in ("qwen1.7b", "qwen3b", "qwen7b", "qwen8b"):
            fit = planned(model, nodes, gpus, gib, *overrides, env=env)
            phases = [f"{fit.phases[phase] / GIB:.1f}" for phase in ("rollout", "scoring", "update")]
            cells = [f"{nodes * gpus} x {gib}", model, fit.plan.offload, f"{fit.plan.micro_batch_tokens}"]
            cells += [", ".join(fit.plan.gathered), *phases]
            cells += [f"{fit.plan.sampler_fraction:.2f}", f"{max(fit.estimate.host.values()) / GIB:.0f}"]
            print(f"| {' | '.join(cells)} | {'**no**' if fit.problem() else 'yes'} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    cases = [*CASES, *ROW_CASES]
    commands.add_parser("measure").add_argument("cases", nargs="*", help=f"of {', '.join(cases)}")
    tables = commands.add_parser("tables")
    tables.add_argument("--env", default="alfworld", choices=["alfworld", "search", "webshop"])
    tables.add_argument("overrides", nargs="*")
    options = parser.parse_args()
    disable_progress_bar()
    if options.command == "tables":
        return print_tables(options.env, options.overrides)
    if unknown := [case for case in options.cases if case not in cases]:
        parser.error(f"{unknown[0]} is not one of {', '.join(cases)}")
    print("| case | parameters | estimated MiB | measured MiB | error |\n|---|--:|--:|--:|--:|")
    with TemporaryDirectory() as scratch:
        for case in options.cases or cases:
            parameters, estimated, peak = measure(case, Path(scratch))
            figures = f"{estimated / 2**20:,.0f} | {peak / 2**20:,.0f} | {estimated / peak - 1:+.0%}"
            print(f"| {case} | {parameters / 1e6:.0f}M | {figures} |", flush=True)


if __name__ == "__main__":
    main()
