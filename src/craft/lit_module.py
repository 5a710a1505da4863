"""The LightningModule: a step's four calls, and the composed loss.

    rollouts      = collect(player, step, memory)     datamodules/collecting.py, run by the DataModule
    batch         = score(rollouts, engine, needs)    learning/scoring.py
    batch, memory = method.weigh(batch, memory, ...)  methods/base.py
    batch, logged = update(batch, engine, module)     learning/update.py

None changes the episodes, the batch or the memory that it is given. `collect` drives the environment and the
sampler, `score` only reads the models, and `update` alone changes weights.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypedDict

import lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from craft.datamodules.player import Rollouts
from craft.experiment import Experiment
from craft.learning.engine import Engine
from craft.learning.figures import cost_figures, episode_figures, evaluation_figures
from craft.learning.resuming import Resumer
from craft.learning.scoring import score
from craft.learning.trainer_settings import trainer_arguments
from craft.learning.update import update
from craft.methods import Coefficients, Term, Tokens
from craft.methods.batch import Batch
from craft.runs.folder import RunFolder
from craft.runs.lightning_private import set_global_step


class StepOutput(TypedDict):
    """What a callback's `on_train_batch_end` gets as `outputs`."""

    batch: Batch
    """The episodes with their scores, advantages and credit."""
    figures: dict[str, float]
    """All that the step has logged."""


class CraftModule(lightning.LightningModule):
    """The LightningModule that `craft.build` returns. It holds the model, the optimiser and the loss.

    One of Lightning's epochs is one batch of episodes, which is one of the run's steps.
    """

    def __init__(self, engine: Engine, run: RunFolder, meet: Callable[["CraftModule"], None]) -> None:
        """`meet` fits the Trainer and the run to each other, and adds the run's callbacks."""
        super().__init__()
        self.automatic_optimization = False
        self.strict_loading = False  # A checkpoint holds the trained parameters alone.
        self.engine, self.run, self._meet = engine, run, meet
        self.state, self.status, self.resumer = engine.state, engine.status, Resumer(engine, run)
        self.lam, self.mu = self.experiment.method.fixed_coefficients()
        """The next step's lambda and mu. Under a control law, the PhaseController sets them."""

    @property
    def experiment(self) -> Experiment:
        return self.engine.experiment

    @property
    def step(self) -> int:
        """How many steps are complete."""
        return self.state.step

    def training_step(self, rollouts: Rollouts) -> StepOutput:
        """`rollouts` are what `collect` has returned."""
        engine, method, settings = self.engine, self.experiment.method, self.experiment.settings
        with engine.learning():
            batch = score(rollouts, engine, method.needs)
            with self.status.timed("credit"):
                batch, memory = method.weigh(batch, self.state.method_memory, settings.advantage)
            batch, figures = update(batch, engine, self)
            figures |= episode_figures(rollouts, self.experiment)
        engine.finish_step(memory)
        set_global_step(self.trainer, self.step)

        figures |= cost_figures(rollouts, engine.scorer) | dict(batch.figures)
        figures |= {"controller/lambda": self.lam, "controller/mu": self.mu, "step": self.step}
        self.log_dict({name: float(value) for name, value in figures.items()}, batch_size=1)
        return {"batch": batch, "figures": figures}

    def loss(self, tokens: Tokens, weights: Tensor) -> dict[str, Tensor]:
        """These tokens' part of each term's Agg, and the terms' weighted sum as `loss/total`."""
        method = self.experiment.method
        terms = method.terms(tokens, Coefficients(self.step + 1, self.lam, self.mu))
        if (collection := method.collection).imitates:
            assert tokens.sampled is not None and tokens.imitation is not None
            # The method's own terms are for what the student sampled. All else is imitated.
            terms |= {
                name: Term(t.weight, t.values * tokens.sampled) for name, t in terms.items() if t.weight
            }
            terms["loss/imitation"] = Term(collection.imitation_weight, -tokens.imitation * tokens.logp)
        values = {name: (weights * term.values).sum() for name, term in terms.items()}
        weighted = (term.weight * values[name] for name, term in terms.items() if term.weight)
        return values | {"loss/total": sum(weighted, weights.new_zeros(()))}

    def without_sync(self) -> AbstractContextManager[None]:
        """For every micro-batch but the last of an update."""
        strategy = self.trainer.strategy
        return strategy.block_backward_sync() if isinstance(strategy, DDPStrategy) else nullcontext()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.engine.optimiser.half_applied = True
        if self.engine.ahead:
            self.engine.ahead.keep_older()

    def validation_step(self, rollouts: Rollouts) -> None:
        self.state.evaluations.setdefault(self.step, {}).update(evaluation_figures(rollouts, self.experiment))

    def on_validation_epoch_end(self) -> None:
        figures = self.state.evaluations[self.step]
        if self.trainer.state.fn == "fit":  # Only then does it reach the run's folder.
            self.state.evaluated_step = self.step
        self.log_dict(figures | {"step": float(self.step)})
        if self.trainer.sanity_checking:  # The evaluation before training, which Lightning would not log.
            rounded = {name: torch.tensor(value).item() for name, value in figures.items()}  # As `log` does.
            for logger in self.trainer.loggers:
                logger.log_metrics(rounded, self.step)

    def trainer_arguments(self) -> dict[str, Any]:
        """The devices, the strategy and `max_epochs` that the config asks for, as arguments of a `Trainer`.

        Use them as `Trainer(**module.trainer_arguments(), callbacks=[...])`.
        """
        return trainer_arguments(self.experiment)

    def configure_callbacks(self) -> list[lightning.Callback]:
        """The first call that a Trainer makes. It would put returned callbacks last."""
        self._meet(self)
        return []

    def setup(self, stage: str) -> None:
        self.engine.start(self.trainer.strategy.root_device, self.run.path)

    def configure_model(self) -> None:
        mesh = None if self.device_mesh is None else self.device_mesh["data_parallel"]
        self.policy = self.engine.load(self.trainer.strategy.root_device, mesh)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.engine.optimiser.for_fit()

    def teardown(self, stage: str) -> None:
        self.engine.player.rest()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.resumer.save(checkpoint, self.trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.resumer.load(checkpoint, self.trainer)
