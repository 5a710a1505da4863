"""The LightningModule: Lightning's hooks, and the composed loss."""

import time
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from craft.cluster.ranks import Ranks
from craft.datamodules.rollouts import Rollouts
from craft.episode import Episode
from craft.learning.credit import credit_turns
from craft.learning.gradients import move_moments
from craft.learning.metrics import evaluation_metrics, step_costs, training_metrics
from craft.learning.models import Models
from craft.learning.scoring import score_turns
from craft.learning.update import Update
from craft.methods import Coefficients, Tokens
from craft.planning.memory import plan_memory
from craft.planning.remedies import AdviseOnMemory
from craft.policy.model import Policy
from craft.policy.weights import trained_parameters
from craft.runs.checkpoint import loadable_states
from craft.runs.lightning_private import resume_loops, set_global_step
from craft.seeding import derive_seed
from craft.state import RunState

_RESUMED = ("evaluated_step", "evaluations", "skipped_in_a_row", "method_memory")


class CraftModule(lightning.LightningModule):
    """One batch is one step."""

    def __init__(self, state: RunState) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.state, self.experiment, self.run = state, state.experiment, state.folder
        self.settings, self.method = state.experiment.settings, state.experiment.method
        state.weights_for_sampler = self._make_room_for_sampler

    def training_step(self, batch: Rollouts) -> None:
        started = time.perf_counter()
        self.state.rest_sampler()
        if turns := batch.turns:
            score_turns(self.state, self.models, turns)
            batch.metrics |= credit_turns(self.state, batch.groups)
            batch.metrics |= self._update(batch.episodes)
        self._log_step(batch, started)

    def loss(self, tokens: Tokens, weights: Tensor) -> dict[str, Tensor]:
        """These tokens' part of each term's Agg, and the terms' weighted sum as `loss/total`."""
        terms = self.method.terms(tokens, self._coefficients)
        values = {name: (weights * term.values).sum() for name, term in terms.items()}
        weighted = (term.weight * values[name] for name, term in terms.items() if term.weight)
        return values | {"loss/total": sum(weighted, weights.new_zeros(()))}

    @property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self.state.step + 1, *(self.state.lam_and_mu or self.method.fixed_coefficients()))

    def _update(self, episodes: Sequence[Episode]) -> dict[str, float]:
        optimizer, strategy = self.optimizers(), self.trainer.strategy
        assert isinstance(optimizer, torch.optim.Optimizer)
        without_sync = strategy.block_backward_sync if isinstance(strategy, DDPStrategy) else nullcontext
        update = Update(self.state, self.policy, optimizer, self.loss, self.manual_backward, without_sync)
        with self.state.status.timed("update"):
            if self.state.memory.offload == "idle":
                move_moments(optimizer, self.device)
            metrics = update.run(episodes)
            if self.models.average:
                self.models.average.follow()
        return metrics

    def _log_step(self, batch: Rollouts, started: float) -> None:
        used = self._coefficients
        batch.metrics |= training_metrics(batch.episodes + batch.set_aside)
        batch.metrics |= {"controller/lambda": used.lam, "controller/mu": used.mu}
        batch.metrics |= step_costs(self.state, batch.turns, batch.metrics["time/rollout"], started)
        self.state.step = used.step
        set_global_step(self.trainer, used.step)
        self.log_dict({k: float(v) for k, v in (batch.metrics | {"step": used.step}).items()}, batch_size=1)

    def validation_step(self, batch: Rollouts) -> None:
        figures = evaluation_metrics(batch.episodes, self.settings.rollout.holdout)
        figures |= {
            "lost_episodes": batch.metrics["env/lost_episodes"],
            "seconds": batch.metrics["time/rollout"],
        }
        prefix = "val_with_skills" if batch.with_skills else "val"
        batch.metrics = {f"{prefix}/{name}": float(value) for name, value in figures.items()}
        self.state.evaluations.setdefault(self.state.step, {}).update(batch.metrics)

    def on_validation_epoch_end(self) -> None:
        step = self.state.evaluated_step = self.state.step
        self.log_dict(self.state.evaluations[step] | {"step": float(step)})
        if self.trainer.sanity_checking:  # The evaluation before training, which Lightning would not log.
            for logger in self.trainer.loggers:
                logger.log_metrics(self.state.evaluations[step], step)

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.trainer.is_global_zero:
            self.run.open()
            for logger in self.trainer.loggers:
                logger.log_hyperparams(self.run.config)
        ranks = self.state.ranks = Ranks.connect()
        self.state.memory = plan_memory(self.experiment, ranks)
        self.state.status.report("loading", 0, 1)
        # Before the trainer's weights arrive: vLLM sizes its cache by the memory that is free.
        device = self.trainer.strategy.root_device
        self.experiment.start_sampler(device, ranks, self.run.path, self.state.memory.sampler_fraction)

    def configure_callbacks(self) -> lightning.Callback:
        return AdviseOnMemory(self.state)

    def configure_model(self) -> None:
        mesh = None if self.device_mesh is None else self.device_mesh["data_parallel"]
        self.models = Models(
            self.experiment, self.trainer.strategy.root_device, mesh, self.state.memory.offload
        )
        self.policy = self.models.policy

    def configure_optimizers(self) -> torch.optim.Optimizer:
        update, parameters = self.settings.update, trained_parameters(self.policy).values()
        # The default kernels on a GPU would hold a second copy of the moments.
        return torch.optim.AdamW(parameters, update.lr, weight_decay=update.weight_decay, fused=True)

    def _make_room_for_sampler(self) -> Policy:
        if self.state.memory.offload == "idle" and self.trainer.optimizers:
            move_moments(self.trainer.optimizers[0], torch.device("cpu"))
        return self.policy

    def on_train_epoch_start(self) -> None:
        step = self.state.step + 1
        self.trainer.check_val_every_n_epoch = 1 if self.settings.evaluates_after(step) else step + 1
        # For users' environments and callbacks: whatever they draw is the same after a resume.
        seed = derive_seed(self.settings.seed, "global", step, self.state.ranks.rank)
        lightning.seed_everything(seed % 2**32, verbose=False)

    def on_train_epoch_end(self) -> None:
        self.log("step", float(self.state.step))  # The x-axis for what callbacks log here.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        del checkpoint["loops"]
        checkpoint["epoch"] = checkpoint["global_step"] = self.state.step
        checkpoint["callbacks"] = loadable_states(checkpoint.get("callbacks", {}))
        checkpoint["craft"] = self.run.checkpoint_entry() | {
            key: getattr(self.state, key) for key in _RESUMED
        }
        if self.models.average and "optimizer_states" in checkpoint:
            checkpoint["teacher_average"] = self.models.average.state_dict(keep=self.trainer.is_global_zero)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.state.step = checkpoint["global_step"]
        resume_loops(self.trainer, self.state.step)
        for key in _RESUMED:
            setattr(self.state, key, checkpoint["craft"].get(key, getattr(self.state, key)))
        if self.models.average:
            self.models.average.load_state_dict(checkpoint["teacher_average"])
