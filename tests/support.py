"""Tiny models, a toy environment, and ways to run training in this process or in real ones."""

import csv
import json
import os
import socket
import subprocess
import sys
from collections import deque
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import lightning
import psutil
import torch
import torchmetrics
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from craft.config import compose
from craft.envs import Action, Environment, Observation, Task
from craft.policy.weights import trained_parameters, whole
from craft.training import train

ROOT = Path(__file__).parents[1]
IMPORT_PATH = os.pathsep.join(filter(None, [str(ROOT / "src"), str(ROOT / "tests"), os.getenv("PYTHONPATH")]))
CHATML = (
    "{% for message in messages %}"
    "<|im_start|>{{ message.role }}\n{{ message.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n"
    "{% if enable_thinking is defined and not enable_thinking %}<think>\n\n</think>\n\n{% endif %}{% endif %}"
)


def make_model(folder, architecture="qwen2", seed=0, **changes):
    """Random weights over bytes. As in Qwen, the model has more ids than the tokenizer."""
    vocabulary = {symbol: i for i, symbol in enumerate(sorted(pre_tokenizers.ByteLevel.alphabet()))}
    vocabulary["th"] = len(vocabulary)
    core = Tokenizer(models.BPE(vocabulary, [("t", "h")]))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    core.add_special_tokens(["<|endoftext|>", "<|im_start|>", "<|im_end|>"])
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<|im_end|>", chat_template=CHATML)
    tokenizer.save_pretrained(folder)
    shape = {
        "vocab_size": 320,
        "hidden_size": 128,
        "intermediate_size": 96,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
        "head_dim": 64,
        "max_position_embeddings": 16384,
        "initializer_range": 0.1,
        "tie_word_embeddings": True,
        "bos_token_id": None,
        "pad_token_id": None,
        "eos_token_id": tokenizer.eos_token_id,
    }
    torch.manual_seed(seed)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(architecture, **shape | changes))
    model.save_pretrained(folder)
    return folder


class Parity(Environment):
    """Any model earns varied rewards over episodes of varied length."""

    stop = ("a", "e", "i", "o", "u", "0", "1", "2", "3", "4", "5", "6", "7", "8", "9")

    def tasks(self, split):
        kinds = ("pick_and_place_simple", "look_at_obj_in_light")
        count = 10 if split == "train" else 5
        return [Task(f"{split}-{n}", f"count to {n}", kinds[n % 2], f"shape {n // 2}") for n in range(count)]

    def parse(self, response):
        return Action(response, valid=len(response) % 3 > 0)

    def play(self, task):
        action = yield Observation("begin")
        while (total := sum(action.encode(errors="replace"))) % 3:
            action = yield Observation(f"then {total % 5}")
        yield Observation("end", reward=total % 2, done=True, success=total % 2 == 1)


class Tutored(Parity):
    def expert(self, task, history, observation):
        return f"t{len(history)}{task.id[-1]}"


class Checksummed(Tutored):
    """The reward tells one reply from another."""

    def play(self, task):
        action = yield Observation("begin")
        yield Observation("end", reward=sum(action.encode(errors="replace")), done=True, success=True)


def parity(model):
    """Overrides for a quick run of `model` on `Parity`."""
    return [
        "experiment=smoke",
        f"model.path={model}",
        "~env",
        "+env={_target_:support.Parity}",
        "rollout.max_turns=3",
        "rollout.max_response_tokens=6",
        "rollout.tasks_per_step=3",
        "update.mini_batch_turns=12",
        "update.lr=1e-3",
        f"skills.path={ROOT / 'tests/parity_skills'}",
        "callbacks.report=null",
    ]


class Spy(lightning.Callback):
    """Keeps each step's starting weights, scored episodes and figures, and each clipped gradient."""

    def __init__(self, out=None):
        Spy.weights, Spy.batches, Spy.gradients = [], [], []
        self.out = out

    def on_train_batch_start(self, trainer, module, batch, index):
        Spy.weights.append({n: whole(p).clone() for n, p in trained_parameters(module.policy).items()})
        Spy.batches.append(batch)

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        Spy.batches[-1] = replace(batch, groups=outputs["batch"].groups, metrics=outputs["figures"])

    def on_before_optimizer_step(self, trainer, module, optimizer):
        Spy.gradients.append({n: whole(p.grad).cpu().clone() for n, p in trained_parameters(module).items()})

    def on_train_end(self, trainer, module):
        if self.out and trainer.is_global_zero:
            torch.save(Spy.gradients, module.run.path / self.out)


class PoisonSecondRank(lightning.Callback):
    """Makes the second rank's first loss NaN."""

    done = False

    def on_before_backward(self, trainer, module, loss):
        if trainer.global_rank == 1 and not self.done:
            self.done = True
            loss.register_hook(lambda gradient: gradient * torch.nan)


class ResidentMemory(lightning.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        # Without mapped files: the kernel drops their idle pages at any time, which would hide a leak.
        memory = psutil.Process().memory_info()
        module.log("resident_mb", (memory.rss - getattr(memory, "shared", 0)) / 1e6, batch_size=1)


class Counts(torchmetrics.Metric):
    """Its count would double if two ranks both added all their episodes."""

    def __init__(self):
        super().__init__()
        self.add_state("episodes", torch.tensor(0), "sum")
        self.turns = torchmetrics.SumMetric()

    def update(self, episodes):
        self.episodes += len(episodes)
        self.turns.update([len(episode.turns) for episode in episodes])

    def compute(self):
        return {"episodes": self.episodes, "turns": self.turns.compute()}


def spy(out="null"):
    return f"+callbacks.spy={{_target_:support.Spy,out:{out}}}"


def plain_logp(model, prompt, response, temperature=1.0):
    """One unpadded pass with logits everywhere: the response's log-probabilities and entropies."""
    ids = torch.tensor([[*prompt, *response]], device=model.device).long()
    logp = (model(ids).logits[0, len(prompt) - 1 : -1].float() / temperature).log_softmax(-1)
    return logp.gather(1, ids[0, len(prompt) :, None])[:, 0], -(logp.exp() * logp).sum(-1)


def relative_error(found, expected):
    found, expected = (torch.cat([part.detach().flatten() for part in parts]) for parts in (found, expected))
    return float((found - expected).norm() / expected.norm())


def run(folder, *overrides):
    """Trains in this process, and returns the LightningModule."""
    return train(compose([*overrides, f"run_dir={folder}"]), {})


def start(*arguments, launcher=(), env=(), **options):
    """`python train.py` as a real process, with its output in one pipe."""
    path = {"PYTHONPATH": IMPORT_PATH, "MASTER_ADDR": "127.0.0.1"}
    return subprocess.Popen(
        [sys.executable, *launcher, str(ROOT / "train.py"), *map(str, arguments)],
        env=os.environ | path | dict(env),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        **options,
    )


def finish(process, succeeds=True, timeout=600):
    try:
        output, _ = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, 9)
        raise
    assert (process.returncode == 0) == succeeds, output
    return output


def launch(folder, *overrides, **options):
    return finish(start(*overrides, f"run_dir={folder}", **options))


# Below the ports that the system hands out, and apart from the other worker's: a child binds its port late.
_PORTS = deque(20_000 + os.getpid() % 97 * 100 + n for n in range(100))


def free_port():
    for _ in range(len(_PORTS)):
        _PORTS.rotate()
        with suppress(OSError), socket.socket() as trial:
            trial.bind(("127.0.0.1", _PORTS[0]))
            return _PORTS[0]
    raise OSError(f"The ports from {min(_PORTS)} to {max(_PORTS)} are all in use.")


def metrics(folder):
    with (folder / "metrics.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    steps = [int(row["step"]) for row in rows]
    assert steps == sorted(set(steps))
    return {int(row["step"]): {name: float(cell) for name, cell in row.items() if cell} for row in rows}


def untimed(rows):
    return {
        step: {name: value for name, value in row.items() if "time/" not in name and "second" not in name}
        for step, row in rows.items()
    }


def records(folder, step):
    lines = (folder / f"rollouts/step_{step:06d}.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]


def checkpoint(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)


def same_weights(first, second):
    first, second = checkpoint(first)["state_dict"], checkpoint(second)["state_dict"]
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def run_on_two_ranks(runs):
    """`runs` are pairs of a folder and its overrides."""
    listed = json.dumps([(str(folder), [*overrides, "trainer.devices=2"]) for folder, overrides in runs])
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    script = [f"--master-port={free_port()}", str(ROOT / "tests/several_runs.py"), listed]
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
        "start_new_session": True,
    }
    return finish(subprocess.Popen([sys.executable, *launcher, *script], **options))
