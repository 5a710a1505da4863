"""The checks of a run's tasks, retriever, skills and prompts."""

import statistics
from collections import Counter
from contextlib import closing

from craft.config import build
from craft.config.settings import Settings
from craft.envs import Environment, Observation, Task
from craft.envs.search import SearchQA
from craft.envs.tasks import fixed_sample, read_split
from craft.errors import CraftError, EnvironmentUnavailable
from craft.experiment import (
    check_context,
    longest_prompt,
    read_skills,
    training_tasks,
)
from craft.planning.findings import Found, Report
from craft.rollout.prompts import Prompter

_OPENED_TASKS = 64


class DataChecks:
    def __init__(self, settings: Settings, found: Found, with_data: bool) -> None:
        self._settings, self._found, self._with_data = settings, found, with_data

    def data(self) -> Report:
        settings = self._settings
        env = self._found["environment"] = build("env", settings.env, Environment)  # type: ignore[type-abstract]
        if not self._with_data:
            return "skip", "--no-data"
        try:
            env.prepare()
        except EnvironmentUnavailable as error:
            if not isinstance(env, SearchQA):
                raise
            self._found["outage"] = error  # The questions can still be checked.
        train = training_tasks(env, settings)
        val = fixed_sample(read_split(env, settings.evaluation.split), settings.evaluation.max_tasks)
        self._found["data"] = train, val
        text = (
            f"{len(train):,} tasks to train on ({settings.rollout.train_split}), "
            f"{len(val):,} to evaluate ({settings.evaluation.split})"
        )
        warnings = list(env.caveats())
        if shared := len({task.id for task in train} & {task.id for task in val}):
            warnings.append(f"{shared:,} of the evaluated tasks are also trained on.")
        return "warn" if warnings else "ok", "\n".join([text, *warnings])

    def examples(self) -> Report:
        """As they were read, so that a misread file shows before the run."""
        (train, val), lines = self._found["data"], []
        for task in fixed_sample(train, 2) + fixed_sample(val, 1):
            lines.append(f"{task.id}: {task.text!r:.200}")
            if isinstance(self._found["environment"], SearchQA):
                lines.append(f"  answers: {list(task.data)!r:.200}")
            # A row of the user's file, or a generator's entry.
            elif isinstance(row := getattr(task.data, "columns", task.data), dict):
                lines += [f"  {name}: {value!r:.100}" for name, value in list(row.items())[:6]]
        return "ok", "\n".join(lines)

    def retriever(self) -> Report | None:
        if not isinstance(env := self._found.get("environment"), SearchQA):
            return None
        if "outage" in self._found:
            raise self._found["outage"]
        tasks, found = fixed_sample(self._found["data"][0], 8), 0
        for task in tasks:
            with closing(env.play(task)) as play:
                next(play)
                found += "Doc 1:" in play.send(f"<search>{task.text}</search>").text
        facts = "; ".join(f"{name} {fact}" for name, fact in env.facts().items())
        return "ok" if found else "FAIL", f"{facts}\nIt finds passages for {found} of {len(tasks)} questions."

    def skills(self) -> Report:
        skills = self._found["skills"] = read_skills(self._settings, self._found["method"], train=True)
        if skills is None:
            return "ok", "this run uses none"
        tasks = self._found["data"][0]
        missed = Counter(task.kind or "untyped" for task in tasks if not skills.for_task(task).matched)
        text = f"{1 - missed.total() / len(tasks):.1%} of the training tasks get a skill of their own"
        given = Counter(skill.name or "untyped" for skill in map(skills.for_task, tasks) if skill.matched)
        text += "".join(f"\n  {name}: {count:,}" for name, count in given.most_common(20))
        if not missed:
            return "ok", text
        kinds = ", ".join(f"{kind} ({count:,})" for kind, count in missed.most_common(8))
        return "warn", f"{text}\nNone matches: {kinds}."

    def prompts(self) -> Report:
        settings, source = self._settings, self._found["model"]
        prompter = Prompter(source.tokenizer, settings)
        (train, val), skills = self._found["data"], self._found["skills"]
        longest = longest_prompt(prompter, skills, train + val, settings)
        self._found |= {"prompts": prompter, "longest prompt": longest}
        check_context(source, longest + settings.rollout.max_response_tokens)
        tasks = fixed_sample(train, _OPENED_TASKS // 2) + fixed_sample(val, _OPENED_TASKS // 2)
        prompts = [prompter.student(task, self._first_observation(task), []) for task in tasks]
        lengths = [len(prompt.ids) for prompt in prompts]
        text = (
            f"first turns of {len(tasks)} tasks: median {statistics.median_low(lengths):,} tokens, "
            f"longest {max(lengths):,}, of prompt.max_tokens={prompter.max_tokens}"
        )
        if skills is not None:
            text += f"\nSkills add up to {longest - prompter.max_tokens:,}."
        if shortened := sum(prompt.shortened for prompt in prompts):
            return "warn", f"{text}\n{shortened} of them lose part of their observation to fit."
        return "ok", text

    def _first_observation(self, task: Task) -> Observation:
        try:
            with closing(self._found["environment"].play(task)) as play:
                return next(play)
        except Exception as error:  # Users' environments may raise anything.
            raise CraftError(f"Task {task.id} does not start: {type(error).__name__}: {error}") from error
