"""The optimiser of the warm start. With AdamW alone, so small a model is slow to learn to copy."""

import lightning
import torch
from torch import Tensor

_MUON_LR = 4e-3
_ADAM_LR = 3e-3


def _orthogonalised(update: Tensor) -> Tensor:
    wide = (update if len(update) <= update.shape[1] else update.T) / (update.norm() + 1e-7)
    for _ in range(5):  # Each round moves the singular values towards 1.
        gram = wide @ wide.T
        wide = 3.4445 * wide + (2.0315 * gram @ gram - 4.775 * gram) @ wide
    return wide if len(update) <= update.shape[1] else wide.T


class Muon(lightning.Callback):
    """Steps the layers' matrices along their orthogonalised momentum, and leaves the rest to AdamW.

    PyTorch's Muon works in bfloat16, which takes many CPUs a second an update.
    """

    def __init__(self, updates: int) -> None:
        self._updates, self._done = updates, 0
        self._momenta: dict[str, Tensor] = {}

    @torch.no_grad()
    def on_before_optimizer_step(
        self,
        trainer: lightning.Trainer,
        pl_module: lightning.LightningModule,
        optimizer: torch.optim.Optimizer,
    ) -> None:
        share = min((self._done + 1) / 50, 1, 2.5 * (1 - self._done / self._updates))
        self._done += 1
        optimizer.param_groups[0].update(lr=share * _ADAM_LR, betas=(0.9, 0.98))
        lr = share * _MUON_LR
        for name, matrix in pl_module.named_parameters():
            if ".layers." in name and matrix.ndim == 2 and matrix.grad is not None:
                momentum = self._momenta.setdefault(name, torch.zeros_like(matrix)).lerp_(matrix.grad, 0.05)
                update = _orthogonalised(matrix.grad.lerp(momentum, 0.95))
                matrix.mul_(1 - 0.1 * lr).sub_(update, alpha=0.2 * lr * max(matrix.shape) ** 0.5)
                matrix.grad = None  # AdamW then skips it.
