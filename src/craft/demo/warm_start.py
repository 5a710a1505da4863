"""Trains a model like the demo's from random weights: `python -m craft.demo.warm_start OUT`."""

import argparse
import math
import random
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import lightning
import torch
from transformers import PreTrainedTokenizerBase, Qwen2Config, Qwen2ForCausalLM

import craft
from craft.commands.console import quiet_libraries
from craft.config import compose, read_settings
from craft.demo.lessons import Lesson, lessons
from craft.demo.muon import Muon
from craft.demo.tokenizer import train_tokenizer
from craft.envs import Environment, Observation, Play, Task
from craft.files.text import read_text
from craft.rollout.prompts import Prompter

_GAMES = 2_000
_UPDATES = 800
_BATCH = 32


def _texts(course: Sequence[Lesson], template: str) -> Iterator[str]:
    """Each word as prompts and replies spell it, with and without a space in front."""
    for lesson in course:
        yield from (f" {lesson.task.text}\n", f" {lesson.observation.text}", f"{lesson.skills or ''}\n")
        yield from (f"{command} {command};" for command in lesson.commands)
    yield from (piece.rpartition("}")[2] for piece in template.split("{"))


def _new_model(tokenizer: PreTrainedTokenizerBase) -> Qwen2ForCausalLM:
    config = Qwen2Config(
        vocab_size=len(tokenizer),
        hidden_size=128,
        num_attention_heads=2,  # vLLM on a CPU needs heads of size 64.
        num_key_value_heads=2,
        num_hidden_layers=3,
        intermediate_size=192,
        max_position_embeddings=8192,
        initializer_range=0.05,
        tie_word_embeddings=True,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
    )
    return Qwen2ForCausalLM(config)


class _Course(Environment):
    """Each lesson is a task of one turn, with the prompt that the demo would show."""

    def __init__(self, course: Sequence[Lesson], prompter: Prompter, rng: random.Random) -> None:
        self._tasks, self._rng = [], rng
        for number, lesson in enumerate(course):
            prompt = prompter.student(lesson.task, lesson.observation, lesson.past)
            if lesson.skills:
                prompt = prompter.with_hint(prompt, lesson.skills)
            self._tasks.append(Task(str(number), "", data=lesson.commands, messages=prompt.messages))

    def tasks(self, split: str) -> Sequence[Task]:
        held_out = len(self._tasks) // 100
        return self._tasks[held_out:] if split == "train" else self._tasks[:held_out]

    def play(self, task: Task) -> Play:
        good = (yield Observation("")) in task.data
        yield Observation("", reward=float(good), done=True, success=good)

    def expert(self, task: Task, history: Sequence[tuple[str, str]], observation: Observation) -> str:
        return f"<action>{self._rng.choice(task.data)}</action>"


def warm_start(out: Path, seed: int = 0, games: int = _GAMES, updates: int = _UPDATES) -> None:
    config = read_settings(compose(["experiment=demo"]))
    rng = random.Random(seed)
    torch.manual_seed(seed)
    general_skill = read_text(Path(str(config.skills.path)) / "general_skills.md").strip()
    course = list(lessons(games, config.rollout.max_turns, general_skill, rng))
    tokenizer = train_tokenizer(_texts(course, config.prompt.template))
    updates_per_step = math.gcd(updates, 40)
    with TemporaryDirectory() as scratch:
        _new_model(tokenizer).save_pretrained(scratch)
        tokenizer.save_pretrained(scratch)
        module, data = craft.build(
            "method=sft",
            "experiment=demo",
            f"seed={seed}",
            f"model.path='{scratch}'",
            f"run_dir='{scratch}/run'",
            f"rollout.tasks_per_step={_BATCH * updates_per_step}",
            f"update.mini_batch_turns={_BATCH}",
            f"rollout.max_response_tokens={config.rollout.max_response_tokens}",
            "evaluation.before_training=false",
            "evaluation.every=0",
            "callbacks.records=null",
            "callbacks.report=null",
            env=_Course(course, Prompter(tokenizer, config), rng),
        )
        lightning.Trainer(
            max_epochs=updates // updates_per_step,
            accelerator="cpu",
            callbacks=[Muon(updates)],
            enable_checkpointing=False,
            enable_model_summary=False,
            logger=False,
        ).fit(module, data)
    module.policy.model.save_pretrained(out)
    tokenizer.save_pretrained(out)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a model like the demo's, with method=sft.")
    parser.add_argument("out", type=Path, help="the folder to write")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot create {arguments.out}: {error.strerror}")
    quiet_libraries()
    torch.set_num_threads(1)  # Sums depend on the thread count, and the weights should not.
    warm_start(arguments.out, arguments.seed)


if __name__ == "__main__":
    main()
