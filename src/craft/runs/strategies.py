"""Lightning's strategies for several ranks, made to fail together and to share one checkpoint format."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy, SingleDeviceStrategy, Strategy
from torch.optim import Optimizer

from craft.cluster.hardware import Hardware
from craft.cluster.ranks import TIMEOUT
from craft.cluster.watchdog import RankWatchdog


class _FailingTogether(Strategy):
    _watchdog: RankWatchdog | None = None

    def setup_environment(self) -> None:
        super().setup_environment()
        assert self.lightning_module is not None
        if (trainer := self.lightning_module.trainer).world_size > 1:
            self._watchdog = RankWatchdog()
            trainer.callbacks.insert(0, self._watchdog)  # type: ignore[attr-defined]

    def teardown(self) -> None:
        if self._watchdog:
            if self._watchdog.failed:  # Copying weights and moments to the host would only delay the end.
                return
            self._watchdog.release()
        super().teardown()


class _Replicated(_FailingTogether, DDPStrategy):
    pass


class Sharded(_FailingTogether, ModelParallelStrategy):
    """It leaves gathering and splitting a checkpoint's tensors to the module."""

    lightning_restore_optimizer = True
    restore_checkpoint_after_setup = False

    def model_to_device(self) -> None:
        """FSDP has placed the shards and buffers already, and offloaded shards must stay on the CPU."""

    def lightning_module_state_dict(self) -> dict[str, torch.Tensor]:
        return {}

    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        return optimizer.state_dict()

    def load_checkpoint(
        self, checkpoint_path: str | Path, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return self.checkpoint_io.load_checkpoint(checkpoint_path)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        """Each moment stays with its weight. Lightning would move it to the GPU, even under offload."""
        for optimizer, state in zip(self.optimizers, checkpoint["optimizer_states"], strict=True):
            optimizer.load_state_dict(state)

    def setup(self, trainer: Trainer) -> None:
        """Lightning would do the same to the moments of a second fit, so it is not shown the optimiser."""
        self._unmoved = self.optimizers
        super().setup(trainer)
        self.optimizers = self._unmoved

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        self._unmoved, self.optimizers = self.optimizers, []


def make_strategy(hardware: Hardware, unused_weights: bool = False) -> Strategy:
    if hardware.strategy == "fsdp":
        return Sharded(hardware.ranks, 1, save_distributed_checkpoint=False, timeout=TIMEOUT)
    if hardware.strategy == "ddp":
        return _Replicated(
            timeout=TIMEOUT,
            broadcast_buffers=False,
            gradient_as_bucket_view=True,
            find_unused_parameters=unused_weights,
        )
    return SingleDeviceStrategy(hardware.devices[0])
