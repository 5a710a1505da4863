"""The checks of a run's tasks, retriever, skills and prompts."""

import statistics
from collections import Counter
from contextlib import closing
from dataclasses import fields, replace
from typing import Any, Literal

from omegaconf import DictConfig

from craft.config import read_settings
from craft.config.settings import Settings
from craft.envs import Observation, Task
from craft.envs.search import SearchQA
from craft.envs.tasks import fixed_sample
from craft.errors import CraftError, EnvironmentUnavailable
from craft.experiment import Experiment
from craft.experiment.parts import build_env, longest_prompt, read_skills
from craft.experiment.resolving import with_limits
from craft.experiment.tasks import read_tasks
from craft.rollout.calls import first_prompt
from craft.rollout.prompts import Prompter

Verdict = Literal["ok", "warn", "FAIL", "skip"]
Result = tuple[Verdict, str]

_OPENED_TASKS = 64


class DataChecks:
    """Each topic adds its parts to the run. A part is None until then, and stays so if its topic fails."""

    def __init__(self, config: DictConfig, with_data: bool) -> None:
        unknown: dict[str, Any] = dict.fromkeys(field.name for field in fields(Experiment))
        unknown["trains"] = True
        self._experiment, self._with_data = Experiment(**unknown), with_data
        self._take_config(config)
        self._outage: EnvironmentUnavailable | None = None
        self._tasks: list[Task] = []

    @property
    def _settings(self) -> Settings:
        return self._experiment.settings

    def _add(self, **parts: Any) -> None:
        self._experiment = replace(self._experiment, **parts)

    def _take_config(self, config: DictConfig) -> None:
        self._add(config=config, settings=read_settings(config))

    def _data(self) -> Result:
        settings = self._settings
        self._add(env=(env := build_env(settings)))
        if not self._with_data:
            return "skip", "--no-data"
        try:
            env.prepare()
        except EnvironmentUnavailable as error:
            if not isinstance(env, SearchQA):
                raise
            self._outage = error  # The questions can still be checked.
        self._add(tasks=(tasks := read_tasks(settings, env)))
        self._tasks, train, val = tasks.trained, tasks.trained, tasks.evaluated
        text = (
            f"{len(train):,} tasks to train on ({settings.rollout.train_split}), "
            f"{len(val):,} to evaluate ({settings.evaluation.split})"
        )
        return "warn" if env.caveats() else "ok", "\n".join([text, *env.caveats()])

    def _examples(self) -> Result:
        """As they were read, so that a misread file shows before the run."""
        lines = []
        for task in fixed_sample(self._tasks, 2) + fixed_sample(self._experiment.val_tasks, 1):
            lines.append(f"{task.id}: {task.text!r:.200}")
            if isinstance(self._experiment.env, SearchQA):
                lines.append(f"  answers: {list(task.data)!r:.200}")
            # A row of the user's file, or a generator's entry.
            elif isinstance(row := getattr(task.data, "columns", task.data), dict):
                lines += [f"  {name}: {value!r:.100}" for name, value in list(row.items())[:6]]
        return "ok", "\n".join(lines)

    def _retriever(self) -> Result | None:
        if not isinstance(env := self._experiment.env, SearchQA):
            return None
        if self._outage:
            raise self._outage
        tasks, found = fixed_sample(self._tasks, 8), 0
        for task in tasks:
            with closing(env.play(task)) as play:
                next(play)
                found += "Doc 1:" in play.send(f"<search>{task.text}</search>").text
        facts = "; ".join(f"{name} {fact}" for name, fact in env.facts().items())
        return "ok" if found else "FAIL", f"{facts}\nIt finds passages for {found} of {len(tasks)} questions."

    def _skills(self) -> Result:
        skills, tasks = read_skills(self._settings, self._experiment.method), self._tasks
        self._add(skills=skills)
        if skills is None:
            return "ok", "this run uses none"
        if not tasks:
            return "ok", "they are read, and there are no tasks to match them with"
        missed = Counter(task.kind or "untyped" for task in tasks if not skills.for_task(task).matched)
        text = f"{1 - missed.total() / len(tasks):.1%} of the training tasks get a skill of their own"
        given = Counter(skill.name or "untyped" for skill in map(skills.for_task, tasks) if skill.matched)
        text += "".join(f"\n  {name}: {count:,}" for name, count in given.most_common(20))
        if not missed:
            return "ok", text
        kinds = ", ".join(f"{kind} ({count:,})" for kind, count in missed.most_common(8))
        return "warn", f"{text}\nNone matches: {kinds}. These types of task get only the general skill."

    def _prompts(self) -> Result:
        experiment = self._experiment = with_limits(self._experiment)
        prompter = Prompter(experiment.source.tokenizer, experiment.settings)
        longest = longest_prompt(experiment, prompter)
        self._add(prompter=prompter, max_prompt_tokens=longest)
        train, val, skills = self._tasks, experiment.val_tasks, experiment.skills
        tasks = fixed_sample(train, _OPENED_TASKS // 2) + fixed_sample(val, _OPENED_TASKS // 2)
        prompts = [first_prompt(prompter, task, self._first_observation(task)) for task in tasks]
        lengths = [len(prompt.ids) for prompt in prompts]
        text = (
            f"first turns of {len(tasks)} tasks: median {statistics.median_low(lengths):,} tokens, "
            f"longest {max(lengths):,}, of prompt.max_tokens={prompter.max_tokens}"
        )
        if skills is not None:
            text += f"\nSkills add up to {longest - prompter.max_tokens:,} more tokens."
        if shortened := sum(prompt.shortened for prompt in prompts):
            return "warn", (
                f"{text}\n{shortened} of them lose part of their observation to fit. Raise prompt.max_tokens."
            )
        return "ok", text

    def _first_observation(self, task: Task) -> Observation:
        try:
            with closing(self._experiment.env.play(task)) as play:
                return next(play)
        except Exception as error:  # Users' environments may raise anything.
            raise CraftError(f"Task {task.id} does not start: {type(error).__name__}: {error}") from error
