"""Lightning's strategies, made to share one checkpoint format.

A checkpoint is one file of whole tensors, for the trained parameters only. So it is written atomically,
resumes under any strategy and number of ranks, and is small with LoRA.
"""

from collections.abc import Generator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy, SingleDeviceStrategy, Strategy
from torch.optim import Optimizer

from craft.cluster.hardware import Hardware
from craft.cluster.lifeline import Lifeline
from craft.cluster.ranks import TIMEOUT
from craft.policy.weights import laid_out_like, trained_parameters, whole
from craft.runs.checkpoint import read_checkpoint, restore_weights, write_checkpoint


class _CheckpointFile(CheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: object = None
    ) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(
        self, path: str | Path, map_location: object = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


class _WholeTensors(Strategy):
    @property
    def checkpoint_io(self) -> CheckpointIO:
        return _CheckpointFile()

    @checkpoint_io.setter
    def checkpoint_io(self, io: CheckpointIO) -> None:
        raise NotImplementedError("Checkpoints have one format.")

    @property
    def lightning_restore_optimizer(self) -> bool:
        return True

    @contextmanager
    def tensor_init_context(self, empty_init: bool | None = None) -> Generator[None, None, None]:
        """Lightning would build every model on the GPU, also those that are to rest on the host."""
        yield

    def _saved(self, tensor: torch.Tensor) -> torch.Tensor | None:
        gathered = whole(tensor)
        return gathered.cpu() if self.is_global_zero else None

    def lightning_module_state_dict(self) -> dict[str, torch.Tensor | None]:
        assert self.lightning_module is not None
        return {name: self._saved(value) for name, value in trained_parameters(self.lightning_module).items()}

    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        saved = optimizer.state_dict()
        state = {
            index: {name: self._saved(value) for name, value in moments.items()}
            for index, moments in saved["state"].items()
        }
        return saved | {"state": state}

    def load_checkpoint(
        self, checkpoint_path: str | Path, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return self.checkpoint_io.load_checkpoint(checkpoint_path)

    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        restore_weights(self.lightning_module.policy, checkpoint)  # type: ignore[union-attr, arg-type]

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        """The moments come from the checkpoint; the learning rate and decay follow the config."""
        (optimizer,) = self.optimizers
        parameters = optimizer.param_groups[0]["params"]
        state = {
            index: {
                name: value.clone() if name == "step" else laid_out_like(parameters[index], value)
                for name, value in moments.items()
            }
            for index, moments in checkpoint["optimizer_states"][0]["state"].items()
        }
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})


class _FailingTogether(Strategy):
    _lifeline: Lifeline | None = None

    def setup_environment(self) -> None:
        super().setup_environment()
        assert self.lightning_module is not None
        if (trainer := self.lightning_module.trainer).world_size > 1:
            self._lifeline = Lifeline()
            trainer.callbacks.insert(0, self._lifeline)  # type: ignore[attr-defined]

    def teardown(self) -> None:
        if self._lifeline:
            if self._lifeline.failed:  # Copying weights and moments to the host would only delay the end.
                return
            self._lifeline.release()
        super().teardown()


class _Single(_WholeTensors, SingleDeviceStrategy):
    pass


class _Replicated(_WholeTensors, _FailingTogether, DDPStrategy):
    pass


class _Sharded(_WholeTensors, _FailingTogether, ModelParallelStrategy):
    def model_to_device(self) -> None:
        """FSDP has placed the shards and buffers already, and offloaded shards must stay on the CPU."""


def make_strategy(hardware: Hardware, unused_weights: bool = False) -> Strategy:
    if hardware.strategy == "fsdp":
        return _Sharded(hardware.ranks, 1, save_distributed_checkpoint=False, timeout=TIMEOUT)
    if hardware.strategy == "ddp":
        return _Replicated(
            timeout=TIMEOUT,
            broadcast_buffers=False,
            gradient_as_bucket_view=True,
            find_unused_parameters=unused_weights,
        )
    return _Single(hardware.devices[0])
