"""The DataModule: its batches are episodes that the policy plays as they are needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from statistics import fmean

import lightning
import torch

from craft.datamodules.ahead import Ahead
from craft.datamodules.player import Player, Rollouts
from craft.envs.tasks import tasks_for_step
from craft.episode import Author, Group, Task
from craft.methods.base import Memory
from craft.methods.base_loss import turn_scores
from craft.rollout.judging import Rounds
from craft.rollout.loop import Job
from craft.seeding import derive_seed


@dataclass
class _Loader:
    """Has a length: Lightning reads a loader without one a batch ahead, that is, with stale weights."""

    makers: list[Callable[[], Rollouts]]

    def __len__(self) -> int:
        return len(self.makers)

    def __iter__(self) -> Iterator[Rollouts]:
        return (make() for make in self.makers)


class RolloutDataModule(lightning.LightningDataModule):
    """One Lightning epoch is one batch, which is one step."""

    def __init__(self, player: Player) -> None:
        super().__init__()
        self.player, self.experiment = player, player.experiment

    @property
    def steps_done(self) -> int:
        return self.trainer.global_step if self.trainer else 0

    def train_dataloader(self) -> _Loader:
        return _Loader([self._next_batch])

    def val_dataloader(self) -> _Loader:
        makers = [lambda: self._evaluation_rollouts(with_skills=False)]
        if self.experiment.settings.evaluation.with_skills or self.experiment.method.skills_in_prompt:
            makers.append(lambda: self._evaluation_rollouts(with_skills=True))
        return _Loader(makers)

    def transfer_batch_to_device(
        self, batch: Rollouts, device: torch.device, dataloader_idx: int
    ) -> Rollouts:
        return batch

    def _next_batch(self) -> Rollouts:
        module = self.trainer and self.trainer.lightning_module
        memory: Memory = getattr(module, "method_memory", {})
        ahead: Ahead | None = getattr(module, "ahead", None)
        if ahead:
            return ahead.take(self._training_rollouts, self.steps_done, memory)
        return self._training_rollouts(self.steps_done, memory)

    def _training_rollouts(self, steps_done: int, memory: Memory) -> Rollouts:
        settings, method = self.experiment.settings, self.experiment.method
        if method.resamplings:
            rollouts = self._resampled(steps_done, memory)
        else:
            rollouts = self.draw(settings.seed, steps_done, memory)
        rollouts.metrics["rollout/episodes"] = len(rollouts.episodes) + len(rollouts.set_aside)
        hinted = self.experiment.teacher and settings.teacher.hint == "skills"
        if (skills := self.experiment.skills) and (hinted or method.skills_in_prompt) and rollouts.groups:
            rollouts.metrics["skills/match_rate"] = fmean(
                skills.for_task(g.task).matched for g in rollouts.groups
            )
        return rollouts

    def _resampled(self, steps_done: int, memory: Memory) -> Rollouts:
        """DAPO: a group whose scores are all equal teaches nothing, so new tasks take its place."""
        settings, kept = self.experiment.settings, Rollouts([])
        for number in range(1 + self.experiment.method.resamplings):
            seed = derive_seed(settings.seed, "resampling", number) if number else settings.seed
            drawn = self.draw(seed, steps_done, memory)
            kept.add_costs(drawn)
            for group in drawn.groups:
                varied = len(turn_scores(group, settings.advantage.malformed_penalty).unique()) > 1
                if varied and len(kept.groups) < settings.rollout.tasks_per_step:
                    kept.groups.append(replace(group, index=len(kept.groups)))
                else:
                    kept.unused_groups.append(group)
            if len(kept.groups) == settings.rollout.tasks_per_step:
                break
        return kept

    def draw(self, seed: int, steps_done: int, memory: Memory) -> Rollouts:
        """A step's groups, played in as many rounds as the method asks for."""
        experiment, rollout, step = self.experiment, self.experiment.settings.rollout, steps_done + 1
        tasks = tasks_for_step(experiment.train_tasks, step, rollout.tasks_per_step, seed)
        groups = [Group(index, task, [], self._skill_name(task)) for index, task in enumerate(tasks)]
        rollouts, begun = Rollouts(groups, {"time/rollout": 0.0}), [0] * len(groups)
        rounds = Rounds()
        for round in count():
            jobs: list[list[Job]] = [[] for _ in groups]
            for group in groups:
                for author in experiment.method.authors(group, round, rollout.group_size, memory):
                    own = derive_seed(seed, "rollout", step, group.index, begun[group.index])
                    begun[group.index] += 1
                    jobs[group.index] += filter(None, [self._job(group, author, own)])
            if not (any(jobs) or rounds.fill_to):  # No verdict on a group that was filled up is the last.
                break
            unfinished = any(jobs) and min(begun) < rollout.group_size and not experiment.scripts
            rounds.fill_to = rollout.group_size if unfinished else 0
            played = self.player.play(jobs, rollout.temperature, "rollout", steps_done, rounds)
            rollouts.add_costs(played)
            for whole in played.groups:
                groups[whole.index].episodes = whole.episodes
        self.player.account(rollouts)
        return rollouts

    def _skill_name(self, task: Task) -> str:
        experiment = self.experiment
        hinted = experiment.teacher and experiment.settings.teacher.hint == "skills"
        used = hinted or experiment.method.skills_in_prompt
        return experiment.skills.for_task(task).name if used and experiment.skills else ""

    def _job(self, group: Group, author: Author, seed: int) -> Job | None:
        """Where there is no hint, the student plays without one."""
        experiment = self.experiment
        if author == "script" and experiment.scripts:
            return experiment.scripts.job(group.task, seed)
        skills = experiment.skills_for(group.task) if experiment.method.skills_in_prompt else None
        return Job(
            group.task,
            seed,
            skills,
            hint=experiment.hints.of_episode(group, None) if author == "hinted" else None,
        )

    def _evaluation_rollouts(self, with_skills: bool) -> Rollouts:
        settings = self.experiment.settings
        groups = []
        for task in self.experiment.val_tasks:
            # The same draws at every step, so that two evaluations differ by the weights alone.
            first = derive_seed(settings.seed, "evaluation", task.id)
            seeds = (derive_seed(first, n) if n else first for n in range(settings.evaluation.samples))
            skills = self.experiment.skills_for(task) if with_skills else None
            groups.append([Job(task, seed, skills) for seed in seeds])
        rollouts = self.player.play(groups, settings.evaluation.temperature, "evaluation", self.steps_done)
        rollouts.with_skills = with_skills
        return rollouts
