"""Groups of episodes, played on all ranks together by the current weights."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path

import lightning
import torch

from craft.cluster.ranks import Ranks
from craft.cluster.status import Status
from craft.envs.base import StepCount
from craft.envs.outages import WRONG_THREAD
from craft.episode import Author, Episode, Group, Turn
from craft.errors import CraftError, RunStopped, printable
from craft.experiment import Experiment
from craft.methods import Collection
from craft.policy.model import Policy
from craft.rollout.judging import Rounds, settle_failures
from craft.rollout.loop import EpisodeLoop, Job
from craft.rollout.stopping import Abandoned, stoppable
from craft.samplers import SamplerContext
from craft.samplers.transformers import TransformersSampler
from craft.seeding import derive_seed

log = logging.getLogger(__name__)

NOT_ON_MAIN_THREAD = (
    "That code needs the main thread, and rollout.ahead=1 plays on another. Set rollout.ahead=0."
)
_EXCUSED_BATCHES = 3
"""So many may fail whole, by chance, after a batch in which some replies failed and others did not."""
_ON_THREADS = "That code is bound to one thread, and episodes run on several."


@dataclass
class Rollouts:
    """All ranks' episodes. Every rank holds the same."""

    groups: list[Group]
    metrics: dict[str, float] = field(default_factory=dict)
    with_skills: bool = False
    unused_groups: list[Group] = field(default_factory=list)
    """Played, and not learned from."""
    replayed: list[Episode] = field(default_factory=list)
    """Of earlier steps: learned from, and not played."""

    @property
    def set_aside(self) -> list[Episode]:
        return [episode for group in self.unused_groups for episode in group.episodes]

    @property
    def episodes(self) -> list[Episode]:
        return [episode for group in self.groups for episode in group.episodes]

    def written_by(self, author: Author) -> list[Episode]:
        """Also those that were set aside."""
        return [episode for episode in self.episodes + self.set_aside if episode.author == author]

    def measured(self, author: Author, collection: Collection) -> list[Episode]:
        """The episodes over which the author's figures are taken."""
        if author == "student" and collection.hinting:
            return [episode for group in self.groups + self.unused_groups for episode in group.first_half]
        return self.written_by(author)

    def add_costs(self, other: "Rollouts") -> None:
        self.metrics |= {name: self.metrics.get(name, 0) + value for name, value in other.metrics.items()}

    @property
    def turns(self) -> list[Turn]:
        return [turn for group in self.groups for turn in group.turns]


class Player:
    """Owns the sampler, and knows whether that has the current weights."""

    def __init__(self, experiment: Experiment, status: Status, weights: Callable[[], Policy]) -> None:
        self.experiment, self.status, self._weights = experiment, status, weights
        self.ranks = Ranks()
        self.started = self._is_current = self._repeatable = False
        self._excused = 0
        self.quiet = False
        """Set while it plays beside an update, whose phases are the ones to show."""

    def start(self, ranks: Ranks, device: torch.device, scratch: Path, memory_fraction: float) -> None:
        experiment, rollout = self.experiment, self.experiment.settings.rollout
        context = SamplerContext(
            source=experiment.source,
            model=experiment.settings.model,
            stop=experiment.env.stop if rollout.stop_at_action else (),
            max_response_tokens=rollout.max_response_tokens,
            max_prompt_tokens=experiment.max_prompt_tokens + experiment.spare_tokens,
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
        self._repeatable = device.type == "cpu" and isinstance(experiment.sampler, TransformersSampler)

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
        self,
        groups: Sequence[Sequence[Job]],
        temperature: float,
        phase: str,
        steps_done: int,
        rounds: Rounds | None = None,
    ) -> Rollouts:
        """Each rank plays whole groups. A fault on one rank stops them all, at the same point.

        With `rounds`, the result also holds the earlier rounds' episodes, and the caller must `account`.
        """
        ranks = self.ranks
        if any(job.writer is None for group in groups for job in group):
            self.wake()
        started = time.perf_counter()
        own = {index: groups[index] for index in range(ranks.rank, len(groups), ranks.size)}
        share: tuple[list[Group], list[str]] = [], []
        fault = None
        try:
            share = self._play_share(own, temperature, phase, steps_done, rounds or Rounds())
        except CraftError as error:
            fault = str(error)
        except Abandoned:
            pass
        except SystemExit as error:
            fault = f"The environment called sys.exit({error})."
        self._stop_together(self.status.stop_reason or fault)

        shares = ranks.gather(share)
        played = sorted((group for groups, _ in shares for group in groups), key=lambda group: group.index)
        errors = sum(len(errors) for _, errors in shares)
        rollouts = Rollouts(played, {"env/errors": errors, "time/rollout": time.perf_counter() - started})
        settle_failures(rollouts.episodes)
        if rounds is None:
            self.account(rollouts)
        return rollouts

    def _stop_together(self, reason: str | None) -> None:
        """Another rank may hang. Python would notice no signal while this thread is in a collective call."""
        if self.ranks.size == 1:
            self.ranks.stop_together(reason)
            return
        with ThreadPool(1) as pool:
            pool.apply(self.ranks.stop_together, (reason,))

    def _play_share(
        self, own: dict[int, Sequence[Job]], temperature: float, phase: str, steps_done: int, rounds: Rounds
    ) -> tuple[list[Group], list[str]]:
        """This rank's groups, and the errors that its environment raised."""
        experiment, jobs = self.experiment, [job for group in own.values() for job in group]
        progress = StepCount(steps_done, experiment.settings.steps)
        keep_turns = phase != "evaluation" or bool(experiment.metrics)
        prompter = experiment.prompter
        if phase == "evaluation":
            prompter = prompter.for_evaluation(experiment.spare_tokens)

        def on_progress(finished: int) -> None:
            self.report(phase, finished, len(jobs))
            if self.status.stop_reason:
                raise Abandoned

        with stoppable(self.status) as run_users_code:
            loop = EpisodeLoop(
                experiment.env,
                experiment.sampler,
                prompter,
                experiment.source.decode,
                experiment.settings.rollout,
                temperature,
                end_ids=experiment.source.end_ids,
                keep_turns=keep_turns,
                on_progress=on_progress,
                run_users_code=run_users_code,
                repeatable=self._repeatable,
            )
            played = loop.run(jobs, judged=False)
            episodes = iter(played.episodes)
            new = [[next(episodes) for _ in group] for group in own.values()]
            judged = run_users_code(partial(rounds.add, experiment.env, new, progress))
        groups = [Group(n, group[0].task, group) for n, group in zip(own, judged, strict=True) if group]
        taught = phase == "rollout" and experiment.has_teacher and experiment.method.needs.teacher
        for group in groups:
            for episode in group.episodes:
                if taught:
                    episode.turns = experiment.hints.taught_turns(group, episode)
                elif not keep_turns:
                    episode.turns = []
        return groups, played.errors

    def account(self, rollouts: Rollouts) -> None:
        """Counts a batch's failed episodes, and stops the run where no reply can be their cause."""
        asked = len(rollouts.episodes)
        failures = [f"task {e.task.id}: {e.failure}" for e in rollouts.episodes if e.failure]
        rollouts.metrics |= {"env/failed_episodes": len(failures), "env/lost_episodes": 0}
        if not failures:
            return
        if bound := next(filter(WRONG_THREAD.search, failures), None):
            ahead = self.experiment.plays_ahead and not self.experiment.env.threads
            raise RunStopped(f"An episode failed on {bound}\n{NOT_ON_MAIN_THREAD if ahead else _ON_THREADS}")
        last = f"The last was on {printable(failures[-1])}"
        self._excused = self._excused - 1 if len(failures) == asked else _EXCUSED_BATCHES
        if self._excused < 0:
            raise RunStopped(f"All {asked} episodes failed, so there is nothing to measure. {last}")
        summary = f"{len(failures)} of {asked} episodes failed"
        if len(failures) > self.experiment.settings.rollout.max_failure_rate * asked:
            raise RunStopped(f"{summary}, over rollout.max_failure_rate. {last}")
        log.warning("%s, and count as unsolved. %s", summary, last)
