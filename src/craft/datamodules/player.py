"""Groups of episodes, played on all ranks together by the current weights."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import lightning
import torch

from craft.cluster.faults import needs_main_thread
from craft.cluster.ranks import Ranks
from craft.envs.base import StepCount
from craft.episode import Author, Episode, Group, Turn
from craft.errors import CraftError, RunStopped
from craft.experiment import Experiment
from craft.methods import Method
from craft.policy.model import Policy
from craft.rollout.loop import EpisodeLoop, Job, Played
from craft.samplers import SamplerContext
from craft.seeding import derive_seed
from craft.status import Status

log = logging.getLogger(__name__)

NOT_ON_MAIN_THREAD = (
    "That code needs the main thread, and rollout.ahead=1 plays on another. Set rollout.ahead=0."
)


@dataclass
class Rollouts:
    """All ranks' episodes. Every rank holds the same."""

    groups: list[Group]
    metrics: dict[str, float] = field(default_factory=dict)
    with_skills: bool = False
    unused_groups: list[Group] = field(default_factory=list)
    """Played, and not learned from."""

    @property
    def set_aside(self) -> list[Episode]:
        return [episode for group in self.unused_groups for episode in group.episodes]

    @property
    def episodes(self) -> list[Episode]:
        return [episode for group in self.groups for episode in group.episodes]

    def written_by(self, author: Author) -> list[Episode]:
        """Also those that were set aside."""
        return [episode for episode in self.episodes + self.set_aside if episode.author == author]

    def measured(self, author: Author, method: Method) -> list[Episode]:
        """The episodes over which the author's figures are taken."""
        if author == "student" and method.other_author == "hinted":
            return [episode for group in self.groups + self.unused_groups for episode in group.first_half]
        return self.written_by(author)

    def add_costs(self, other: "Rollouts") -> None:
        self.metrics |= {name: self.metrics.get(name, 0) + value for name, value in other.metrics.items()}

    @property
    def turns(self) -> list[Turn]:
        return [turn for group in self.groups for turn in group.turns]


def _grouped(groups: Sequence[Sequence[Job]], shares: Sequence[Played]) -> list[Group]:
    """The ranks have taken the groups in turn."""
    episodes = [iter(share.episodes) for share in shares]
    played = ([next(episodes[index % len(shares)]) for _ in group] for index, group in enumerate(groups))
    return [Group(index, groups[index][0].task, list(filter(None, own))) for index, own in enumerate(played)]


class Player:
    """Owns the sampler, and knows whether that has the current weights."""

    def __init__(self, experiment: Experiment, status: Status, weights: Callable[[], Policy]) -> None:
        self.experiment, self.status, self._weights = experiment, status, weights
        self.ranks = Ranks()
        self.started = self._is_current = False
        self.quiet = False
        """Set while it plays beside an update, whose phases are the ones to show."""

    def start(self, ranks: Ranks, device: torch.device, scratch: Path, memory_fraction: float) -> None:
        experiment, rollout = self.experiment, self.experiment.settings.rollout
        context = SamplerContext(
            source=experiment.source,
            model=experiment.settings.model,
            stop=experiment.env.stop if rollout.stop_at_action else (),
            max_response_tokens=rollout.max_response_tokens,
            max_prompt_tokens=experiment.max_prompt_tokens,
            dtype=experiment.hardware.dtype,
            device=device,
            ranks=ranks,
            sharded=experiment.hardware.strategy == "fsdp",
            scratch=scratch,
            memory_fraction=memory_fraction,
            ahead=experiment.plays_ahead,
        )
        experiment.sampler.start(context)
        self.ranks, self.started = ranks, True

    def wake(self) -> None:
        """An evaluation and the rollout after it share one sync."""
        if not self._is_current:
            with self.status.timed("sync"):
                self.experiment.sampler.sync(self._weights())
            self._is_current = True

    def rest(self) -> None:
        """Called before the weights change, or the trainer needs the device's memory."""
        if self._is_current:
            self._is_current = False
            self.experiment.sampler.sleep()

    def seed_globals(self, purpose: str, step: int) -> None:
        """For users' environments and callbacks: whatever they draw is the same after a resume."""
        seed = derive_seed(self.experiment.settings.seed, purpose, step, self.ranks.rank)
        lightning.seed_everything(seed % 2**32, verbose=False)

    def report(self, phase: str, done: int, total: int) -> None:
        if not self.quiet:
            self.status.report(phase, done, total)

    def play(
        self, groups: Sequence[Sequence[Job]], temperature: float, phase: str, steps_done: int
    ) -> Rollouts:
        """Each rank plays whole groups. A fault on one rank stops them all, at the same point."""
        experiment, ranks = self.experiment, self.ranks
        jobs = [job for group in groups[ranks.rank :: ranks.size] for job in group]

        def on_progress(finished: int) -> None:
            self.report(phase, finished, len(jobs))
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
            keep_turns=phase != "evaluation" or bool(experiment.metrics),
            on_progress=on_progress,
            progress=StepCount(steps_done, experiment.settings.steps),
        )
        if any(job.writer is None for group in groups for job in group):
            self.wake()
        started = time.perf_counter()
        played, fault = Played([]), None
        try:
            played = loop.run(jobs)
            if phase == "rollout" and experiment.teacher and experiment.method.needs_teacher:
                for group in _grouped(groups[ranks.rank :: ranks.size], [played]):
                    experiment.teacher.hints.give(group)
        except CraftError as error:
            fault = str(error)
        ranks.stop_together(self.status.stop_reason or fault)

        finished = ranks.gather(played)
        rollouts = Rollouts(_grouped(groups, finished))
        errors = [error for share in finished for error in share.errors]
        rollouts.metrics = self._count_failures(rollouts, sum(map(len, groups)), errors)
        rollouts.metrics["time/rollout"] = time.perf_counter() - started
        return rollouts

    def _count_failures(self, rollouts: Rollouts, wanted: int, errors: list[str]) -> dict[str, float]:
        lost = wanted - len(rollouts.episodes)
        bound = next(filter(needs_main_thread, errors), None)
        if bound and self.experiment.plays_ahead and not self.experiment.env.threads:
            # However few they are: without the episodes that reach that code, the batch would be biased.
            raise RunStopped(f"The environment raised on {bound}\n{NOT_ON_MAIN_THREAD}")
        if errors:
            summary = (
                f"The environment raised {len(errors)} times, and {lost} of {wanted} episodes were left out"
            )
            if lost == wanted or lost > self.experiment.settings.rollout.max_failure_rate * wanted:
                raise RunStopped(f"{summary}, over rollout.max_failure_rate. The last time, on {errors[-1]}")
            log.warning("%s. The last time, on %s", summary, errors[-1])
        return {"env/errors": len(errors), "env/lost_episodes": lost}
