"""Play a task yourself, and see the prompts that the student and the teacher get. Loads no weights.

  craft play
  craft play experiment=alfworld_qwen3b --split valid_unseen --task 7

Type an action, or a whole reply with its tags or tool calls.
/teacher shows the teacher's prompt; /quit ends the game.
"""

import json
import os
import re
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

from craft.commands.arguments import override_parser
from craft.errors import CraftError, printable

if TYPE_CHECKING:
    from craft.envs import Environment, Task
    from craft.rollout.prompts import Prompt, Prompter


def main(arguments: list[str]) -> None:
    parser = override_parser("play", __doc__)
    parser.add_argument("--split", help="the split to play from (default: evaluation.split)")
    parser.add_argument("--task", metavar="ID", help="a task's id, or its number in --list (default: 1)")
    parser.add_argument("--list", action="store_true", help="list the split's tasks, and play none")
    options = parser.parse_intermixed_args(arguments)

    from craft.config import build, compose, read_settings
    from craft.envs import Environment
    from craft.envs.tasks import read_split

    settings = read_settings(compose(options.overrides, options.config_dir))
    env = build("env", settings.env, Environment)  # type: ignore[type-abstract]
    env.prepare()
    tasks = read_split(env, options.split or settings.evaluation.split)
    if options.list:
        _list(tasks)
        return
    task = _find(tasks, options.task)

    from craft.methods import Method
    from craft.policy.source import ModelSource
    from craft.rollout.prompts import Prompter
    from craft.rollout.skills import Skills

    method, skills = build("method", settings.method, Method), None
    if settings.skills.path is not None:
        skills = Skills(settings.skills.path, settings.skills.retrieval, settings.seed).for_task(task).text
    tokenizer = ModelSource.open(settings.model.path, weights=False).tokenizer
    prompter = Prompter(tokenizer, settings)
    print(printable(f"Task {task.id}. Type an action, /teacher or /quit."))
    print(_play(env, task, prompter, skills, method.skills_in_prompt, settings.rollout.max_turns))


def _list(tasks: Sequence["Task"]) -> None:
    try:
        for number, task in enumerate(tasks, 1):
            print(printable(f"{number}\t{task.id}\t{task.kind}\t{' '.join(task.text.split())}"))
        sys.stdout.flush()
    except BrokenPipeError:  # Piped into `head`. Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _find(tasks: Sequence["Task"], name: str | None) -> "Task":
    if name is None:
        return tasks[0]
    by_name = {str(number): task for number, task in enumerate(tasks, 1)} | {task.id: task for task in tasks}
    if name not in by_name:
        raise CraftError(f"--task {name} is not an id, or a number from 1 to {len(tasks)}. See --list.")
    return by_name[name]


def _play(
    env: "Environment", task: "Task", prompter: "Prompter", skills: str | None, shown: bool, max_turns: int
) -> str:
    """Returns how the episode ended. `shown` is whether the student sees the skills too."""
    import numpy as np

    from craft.envs.base import Progress
    from craft.episode import Episode, Turn
    from craft.rollout.prompts import PastTurn

    past: list[PastTurn] = []
    episode, unfinished = Episode(task, conversation=prompter.converses(task)), "Out of turns"
    with closing(env.play(task)) as play:
        observation = next(play)
        episode.reward = observation.reward
        while not observation.done and len(past) < max_turns:
            student = prompter.student(task, observation, past)
            if not prompter.fits(student):
                unfinished = "Out of tokens (prompt.max_tokens)"
                break
            teacher = None if skills is None else prompter.with_skills(student, skills)
            if not past and teacher:
                _show("Teacher's prompt", teacher)
            _show(f"Student's prompt, turn {len(past) + 1} of {max_turns}", (shown and teacher) or student)
            if not all(action in student.message for action in observation.actions):
                print(printable(f"\nNot in the prompt, but on offer: {'; '.join(observation.actions)}"))
            if (typed := _read_reply(env.stop, teacher)) is None:
                return f"\nLeft after {len(past)} turns."
            text = typed.encode(errors="replace").decode()
            ids = np.array(prompter.tokenizer.encode(text, add_special_tokens=False), np.int32)
            reply = prompter.read(task, typed, ids, prefilled=False)
            action = env.parse(reply)
            if not action.valid:
                print("That reply is malformed. It is played, and a model would be penalised for it.")
            past.append(PastTurn(len(past) + 1, observation.text, action.text, student, ids))
            turn = Turn(
                student.message, typed, action.text, action.valid, student.ids, ids, np.zeros(0, "f4")
            )
            episode.turns.append(replace(turn, messages=student.messages, answer=reply.message))
            try:
                observation = play.send(action.text)
            except StopIteration:
                raise CraftError(f"{type(env).__name__}.play returned before it yielded done=True.") from None
            episode.reward += observation.reward
    episode.success, episode.score = observation.success, observation.score
    if (judged := env.judge([episode], Progress())[0]) is None:
        return f"\nNo reward applies after {len(past)} turns."
    outcome = "Success" if judged.success else "No success" if observation.done else unfinished
    score = "" if judged.score is None else f", score {100 * judged.score:.0f}"
    summary = f"{outcome} after {len(past)} turns: reward {judged.reward:g}{score}."
    parts = [f"{name}: {value:g}" for name, value in judged.figures.items()]
    return printable("\n".join([f"\n{observation.text}\n", *parts, summary]))


def _show(title: str, prompt: "Prompt | None") -> None:
    if prompt is None:
        print("\nThere is no teacher's prompt, as skills.path is not set.")
        return
    shortened = ", shortened to fit" if prompt.shortened else ""
    print(f"\n--- {title} ({len(prompt.ids)} tokens{shortened}) ---")
    if prompt.opening and prompt.hint_tokens:
        print(printable(f"{prompt.opening.front}{prompt.opening.message}\n[...]"))
    for tool in () if prompt.opening else prompt.tools:
        print(printable(f"[offered] {json.dumps(tool['function'], ensure_ascii=False)}"))
    if prompt.front:
        print(printable(prompt.front), end="")
    for message in prompt.messages:
        alone = len(prompt.messages) == 1 and message["role"] == "user"
        print(printable(message["content"] if alone else f"[{message['role']}] {message['content']}"))


def _read_reply(stops: Sequence[str], teacher: "Prompt | None") -> str | None:
    """What was typed, in the tags that a model would have to write. None to leave."""
    tags = [found[1] for stop in stops if (found := re.fullmatch(r"</(\w+)>", stop))]
    while True:
        try:
            line = input("\n> ").strip().lstrip("\ufeff")
        except EOFError:
            return None
        except UnicodeDecodeError as error:
            raise CraftError(f"The input is not {error.encoding} text.") from error
        word, _, rest = line.partition(" ")
        if line == "/quit":
            return None
        if line == "/teacher":
            _show("Teacher's prompt", teacher)
        elif not line or re.fullmatch(r"/\w+", line):
            print("Type an action, /teacher or /quit.")
        elif not tags or any(f"<{tag}>" in line.lower() for tag in tags):
            return line
        elif len(tags) == 1:
            return f"<{tags[0]}>{line}</{tags[0]}>"
        elif word.lower() in tags:
            return f"<{word.lower()}>{rest}</{word.lower()}>"
        else:
            print(f"Begin with {' or '.join(tags)}.")
