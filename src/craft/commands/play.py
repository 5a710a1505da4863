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
from typing import TYPE_CHECKING

from craft.commands.arguments import override_parser
from craft.errors import CraftError, printable

if TYPE_CHECKING:
    from omegaconf import DictConfig

    from craft.envs import Environment, Task
    from craft.rollout.prompts import Prompt, Scene

_ENDINGS = {
    "done": "No success",
    "out_of_turns": "Out of turns",
    "out_of_tokens": "Out of tokens (prompt.max_tokens)",
}


def _turns(count: int) -> str:
    return "1 turn" if count == 1 else f"{count} turns"


def main(arguments: list[str]) -> None:
    parser = override_parser("play", __doc__)
    parser.add_argument("--split", help="the split to play from (default: evaluation.split)")
    parser.add_argument("--task", metavar="ID", help="a task's id, or its number in --list (default: 1)")
    parser.add_argument("--list", action="store_true", help="list the split's tasks, and play none")
    options = parser.parse_intermixed_args(arguments)

    from craft.config import build, compose, read_settings
    from craft.envs import Environment
    from craft.envs.tasks import read_split

    settings = read_settings(config := compose(options.overrides, options.config_dir))
    env = build("env", settings.env, Environment)  # type: ignore[type-abstract]
    env.prepare()
    tasks = read_split(env, options.split or settings.evaluation.split)
    if options.list:
        _list(tasks)
        return
    print(printable(_play(config, env, _find(tasks, options.task))))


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


class _Left(Exception):
    pass


def _play(config: "DictConfig", env: "Environment", task: "Task") -> str:
    """Through the loop that training uses, with the person in the model's place. Returns how it ended."""
    from omegaconf import OmegaConf

    from craft.config import read_settings
    from craft.experiment.parts import build_method, open_student, read_skills
    from craft.experiment.value import needs_teacher
    from craft.learning.diagnosis import cut_games
    from craft.rollout.limits import limits_for
    from craft.rollout.loop import EpisodeLoop, Job
    from craft.rollout.prompts import Prompter
    from craft.rollout.skills import Skills
    from craft.samplers.transformers import TransformersSampler

    config, source, _ = open_student(config)
    method = build_method(settings := read_settings(config))
    hinted = needs_teacher(method) or read_skills(settings, method) is not None
    settings = read_settings(OmegaConf.merge(config, limits_for(config, env, source.config, hinted)))  # type: ignore[arg-type]
    for finding in cut_games(env, settings.rollout.max_turns):
        print(finding)
    print(printable(f"Task {task.id}. Type an action, /teacher or /quit."))

    prompter, path = Prompter(source.tokenizer, settings), settings.skills.path
    # They are shown whether or not the method has a teacher.
    skills = Skills(path, settings.skills.retrieval, settings.seed).for_task(task).text if path else None
    hint = env.cell(task, settings.teacher.hint_column) if settings.teacher.hint == "column" else skills

    def ask(scene: "Scene", student: "Prompt") -> str:
        teacher = None if hint is None else prompter.with_hint(student, hint)
        if not scene.past and teacher:
            _show("Teacher's prompt", teacher)
        title = f"Student's prompt, turn {len(scene.past) + 1} of at most {settings.rollout.max_turns}"
        _show(title, (method.collection.skills_in_prompt and teacher) or student)
        if not all(action in student.message for action in scene.observation.actions):
            print(printable(f"\nNot in the prompt, but on offer: {'; '.join(scene.observation.actions)}"))
        if (typed := _read_reply(env.stop, teacher)) is None:
            raise _Left(f"\nLeft after {_turns(len(scene.past))}.")
        return typed

    once = settings.rollout.model_copy(update={"retries": 0})
    loop = EpisodeLoop(env, TransformersSampler(), prompter, source.decode, once, temperature=0)
    try:
        played = loop.run([Job(task, 0, writer=ask)])
    except _Left as left:
        return str(left)
    if (episode := played.episodes[0]).failure:
        raise CraftError(f"The episode failed, and counts as unsolved: {episode.failure}")
    outcome = "Success" if episode.success else _ENDINGS[episode.ending]
    score = "" if episode.score is None else f", score {100 * episode.score:.0f}"
    malformed = sum(not turn.valid for turn in episode.turns)
    summary = f"{outcome} after {_turns(len(episode.turns))}: reward {episode.reward:g}{score}."
    parts = [f"{name}: {value:g}" for name, value in episode.figures.items() if name != "out_of_tokens"]
    parts += [f"Malformed replies, for which a model would be penalised: {malformed}"] * bool(malformed)
    return "\n".join([f"\n{episode.last_observation}\n", *parts, summary])


def _show(title: str, prompt: "Prompt | None") -> None:
    if prompt is None:
        print("\nThere is no teacher's prompt, as this task has no skills and no hint column.")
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
