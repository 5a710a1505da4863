"""The DataModule: its batches are episodes that the current weights have just played."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import lightning
import torch

from craft.envs import Task
from craft.envs.base import Progress
from craft.envs.tasks import tasks_for_step
from craft.episode import Episode, Group, Turn
from craft.errors import CraftError, RunStopped
from craft.methods.base_loss import turn_scores
from craft.rollout.loop import EpisodeLoop, Job, Played
from craft.seeding import derive_seed
from craft.state import RunState

log = logging.getLogger(__name__)


@dataclass
class Rollouts:
    """All ranks' episodes. Every rank holds the same."""

    groups: list[Group]
    metrics: dict[str, float] = field(default_factory=dict)
    with_skills: bool = False
    set_aside: list[Episode] = field(default_factory=list)
    """Played, and not learned from."""

    @property
    def episodes(self) -> list[Episode]:
        return [episode for group in self.groups for episode in group.episodes]

    @property
    def turns(self) -> list[Turn]:
        return [turn for group in self.groups for turn in group.turns]


@dataclass
class _Loader:
    """Has a length: Lightning reads a loader without one a batch ahead, that is, with stale weights."""

    makers: list[Callable[[], Rollouts]]

    def __len__(self) -> int:
        return len(self.makers)

    def __iter__(self) -> Iterator[Rollouts]:
        return (make() for make in self.makers)


def _grouped(groups: Sequence[Sequence[Job]], shares: Sequence[Played]) -> list[Group]:
    """The ranks have taken the groups in turn."""
    episodes = [iter(share.episodes) for share in shares]
    played = ([next(episodes[index % len(shares)]) for _ in group] for index, group in enumerate(groups))
    return [Group(index, groups[index][0].task, list(filter(None, own))) for index, own in enumerate(played)]


class RolloutDataModule(lightning.LightningDataModule):
    """One Lightning epoch is one batch, which is one step."""

    def __init__(self, state: RunState) -> None:
        super().__init__()
        self.state, self.experiment, self.status = state, state.experiment, state.status

    def train_dataloader(self) -> _Loader:
        return _Loader([self._training_rollouts])

    def val_dataloader(self) -> _Loader:
        makers = [lambda: self._evaluation_rollouts(with_skills=False)]
        if self.experiment.settings.evaluation.with_skills or self.experiment.method.skills_in_prompt:
            makers.append(lambda: self._evaluation_rollouts(with_skills=True))
        return _Loader(makers)

    def transfer_batch_to_device(
        self, batch: Rollouts, device: torch.device, dataloader_idx: int
    ) -> Rollouts:
        return batch

    def skills_for(self, task: Task, wanted: bool) -> str | None:
        skills = self.experiment.skills
        return skills.for_task(task).text if wanted and skills else None

    def _training_rollouts(self) -> Rollouts:
        settings, method = self.experiment.settings, self.experiment.method
        rollouts = self._resampled() if method.resamplings else self.draw(settings.seed)
        rollouts.metrics["rollout/episodes"] = len(rollouts.episodes) + len(rollouts.set_aside)
        hinted = method.needs_teacher and settings.teacher.hint == "skills"
        if (skills := self.experiment.skills) and (hinted or method.skills_in_prompt) and rollouts.groups:
            found = [skills.for_task(group.task) for group in rollouts.groups]
            rollouts.metrics["skills/match_rate"] = sum(skill.matched for skill in found) / len(found)
            for group, skill in zip(rollouts.groups, found, strict=True):
                group.skill = skill.name
        return rollouts

    def _resampled(self) -> Rollouts:
        """DAPO: a group whose scores are all equal teaches nothing, so new tasks take its place."""
        settings, kept = self.experiment.settings, Rollouts([])
        for number in range(1 + self.experiment.method.resamplings):
            drawn = self.draw(derive_seed(settings.seed, "resampling", number) if number else settings.seed)
            kept.metrics = {name: kept.metrics.get(name, 0) + value for name, value in drawn.metrics.items()}
            for group in drawn.groups:
                varied = len(turn_scores(group, settings.advantage.malformed_penalty).unique()) > 1
                if varied and len(kept.groups) < settings.rollout.tasks_per_step:
                    kept.groups.append(replace(group, index=len(kept.groups)))
                else:
                    kept.set_aside += group.episodes
            if len(kept.groups) == settings.rollout.tasks_per_step:
                break
        return kept

    def draw(self, seed: int) -> Rollouts:
        settings, method, step = self.experiment.settings, self.experiment.method, self.state.step + 1
        tasks = tasks_for_step(self.experiment.train_tasks, step, settings.rollout.tasks_per_step, seed)
        groups = [
            [
                Job(
                    task,
                    derive_seed(seed, "rollout", step, index, sibling),
                    student_skills=self.skills_for(task, method.skills_in_prompt),
                )
                for sibling in range(settings.rollout.group_size)
            ]
            for index, task in enumerate(tasks)
        ]
        return self.play(groups, settings.rollout.temperature, "rollout")

    def _evaluation_rollouts(self, with_skills: bool) -> Rollouts:
        settings = self.experiment.settings
        # The same draws at every step, so that two evaluations differ by the weights alone.
        groups = [
            [Job(task, derive_seed(settings.seed, "evaluation", task.id), self.skills_for(task, with_skills))]
            for task in self.experiment.val_tasks
        ]
        rollouts = self.play(groups, settings.evaluation.temperature, "evaluation")
        rollouts.with_skills = with_skills
        return rollouts

    def play(self, groups: Sequence[Sequence[Job]], temperature: float, phase: str) -> Rollouts:
        """Each rank plays whole groups. A fault on one rank stops them all, at the same point."""
        experiment, ranks = self.experiment, self.state.ranks
        jobs = [job for group in groups[ranks.rank :: ranks.size] for job in group]

        def on_progress(finished: int) -> None:
            self.status.report(phase, finished, len(jobs))
            if self.status.stop_reason:
                raise CraftError(self.status.stop_reason)

        loop = EpisodeLoop(
            experiment.env,
            experiment.sampler,
            experiment.prompter,
            experiment.source.decode,
            experiment.settings.rollout,
            temperature,
            end_ids=experiment.source.end_ids,
            keep_turns=phase != "evaluation",
            on_progress=on_progress,
            progress=Progress(self.state.step, experiment.settings.steps),
        )
        self.state.ready_sampler()
        started = time.perf_counter()
        outcome: Played | str
        try:
            outcome = loop.run(jobs)
            if phase == "rollout" and experiment.method.needs_teacher:
                for group in _grouped(groups[ranks.rank :: ranks.size], [outcome]):
                    experiment.hints.give(group)
        except CraftError as error:
            outcome = str(error)
        shares = ranks.gather(self.status.stop_reason or outcome)
        if reasons := [share for share in shares if isinstance(share, str)]:
            raise RunStopped(reasons[0])

        finished = [share for share in shares if isinstance(share, Played)]
        rollouts = Rollouts(_grouped(groups, finished))
        errors = [error for share in finished for error in share.errors]
        rollouts.metrics = self._count_failures(rollouts, sum(map(len, groups)), errors)
        rollouts.metrics["time/rollout"] = time.perf_counter() - started
        return rollouts

    def _count_failures(self, rollouts: Rollouts, wanted: int, errors: list[str]) -> dict[str, float]:
        lost = wanted - len(rollouts.episodes)
        if errors:
            summary = (
                f"The environment raised {len(errors)} times, and {lost} of {wanted} episodes were left out"
            )
            if lost == wanted or lost > self.experiment.settings.rollout.max_failure_rate * wanted:
                raise RunStopped(f"{summary}, over rollout.max_failure_rate. The last time, on {errors[-1]}")
            log.warning("%s. The last time, on %s", summary, errors[-1])
        return {"env/errors": len(errors), "env/lost_episodes": lost}
