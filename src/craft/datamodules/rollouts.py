"""The DataModule: its batches are episodes that the policy plays as they are needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import lightning
import torch

from craft.datamodules.ahead import Ahead
from craft.datamodules.collecting import collect, collect_evaluation, evaluation_kinds, with_replayed
from craft.datamodules.player import Player, Rollouts
from craft.methods.memory import Memory
from craft.runs.state import RunState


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

    def __init__(self, player: Player, state: RunState, ahead: Ahead | None) -> None:
        super().__init__()
        self.player, self._state, self._ahead = player, state, ahead

    def train_dataloader(self) -> _Loader:
        return _Loader([self._next_batch])

    def val_dataloader(self) -> _Loader:
        kinds = evaluation_kinds(self.player.experiment)
        return _Loader([partial(self._evaluation_batch, with_skills) for with_skills in kinds])

    def transfer_batch_to_device(
        self, batch: Rollouts, device: torch.device, dataloader_idx: int
    ) -> Rollouts:
        return batch

    def collect(self, steps_done: int, memory: Memory) -> Rollouts:
        return collect(self.player, steps_done, memory)

    def _next_batch(self) -> Rollouts:
        step, memory = self._state.step, self._state.method_memory
        rollouts = self._ahead.take(self.collect, step, memory) if self._ahead else self.collect(step, memory)
        return with_replayed(rollouts, self.player.experiment, memory)

    def _evaluation_batch(self, with_skills: bool) -> Rollouts:
        return collect_evaluation(self.player, self._state.step, with_skills)
