"""Rebuilds the demo's tokenizer and model: `python -m craft.demo.warm_start OUT`."""

import argparse
import random
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from craft.config import compose, read_settings
from craft.demo.cloning import Example, clone, new_model
from craft.demo.lessons import Lesson, lessons
from craft.demo.tokenizer import train_tokenizer
from craft.files.text import read_text
from craft.rollout.prompts import Prompter

_GAMES = 2_000
_UPDATES = 800


def _texts(course: Sequence[Lesson], template: str) -> Iterator[str]:
    """Each word as prompts and replies spell it, with and without a space in front."""
    for lesson in course:
        yield from (f" {lesson.task.text}\n", f" {lesson.observation.text}", f"{lesson.skills or ''}\n")
        yield from (f"{command} {command};" for command in lesson.commands)
    yield from (piece.rpartition("}")[2] for piece in template.split("{"))


def _example(lesson: Lesson, prompter: Prompter) -> Example:
    prompt = prompter.student(lesson.task, lesson.observation, lesson.past)
    if lesson.skills:
        prompt = prompter.with_hint(prompt, lesson.skills)
    replies = [prompter.tokenizer.encode(f"<action>{command}</action>") for command in lesson.commands]
    return Example(prompt.ids.tolist(), replies)


def warm_start(out: Path, seed: int = 0, games: int = _GAMES, updates: int = _UPDATES) -> None:
    config = read_settings(compose(["experiment=demo"]))
    rng = random.Random(seed)
    torch.manual_seed(seed)
    general_skill = read_text(Path(str(config.skills.path)) / "general_skills.md").strip()
    course = list(lessons(games, config.rollout.max_turns, general_skill, rng))
    tokenizer = train_tokenizer(_texts(course, config.prompt.template))
    prompter = Prompter(tokenizer, config)
    model = new_model(tokenizer)
    clone(model, [_example(lesson, prompter) for lesson in course], updates, rng)
    model.save_pretrained(out)
    tokenizer.save_pretrained(out)


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the demo's model by behaviour cloning.")
    parser.add_argument("out", type=Path, help="the folder to write")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot create {arguments.out}: {error.strerror}")
    torch.set_num_threads(1)  # Sums depend on the thread count, and the weights should not.
    warm_start(arguments.out, arguments.seed)


if __name__ == "__main__":
    main()
