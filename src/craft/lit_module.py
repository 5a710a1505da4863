"""The LightningModule: Lightning's hooks, and the composed loss."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from craft.callbacks.attachments import Attachments
from craft.callbacks.controller import PhaseController
from craft.cluster.ranks import Ranks
from craft.datamodules.ahead import Ahead
from craft.datamodules.player import Player, Rollouts
from craft.episode import Author, Episode
from craft.errors import CraftError
from craft.experiment import Experiment
from craft.learning.costs import step_costs
from craft.learning.credit import credit_turns
from craft.learning.gradients import HostAdamW, move_moments
from craft.learning.models import Models
from craft.learning.scoring import score_turns
from craft.learning.update import Update
from craft.methods import Coefficients, Tokens
from craft.methods.base import Memory
from craft.metrics import evaluation_metrics, training_metrics, with_users_metrics
from craft.planning.memory import plan_memory
from craft.policy.model import Policy
from craft.policy.scorer import Scorer
from craft.policy.weights import trained_parameters
from craft.resuming import accept_checkpoint, load_state, save_state
from craft.runs.checkpoint import lay_out_moments, restore_weights
from craft.runs.folder import RunFolder
from craft.runs.lightning_private import resume_loops, set_global_step
from craft.status import Status
from craft.trainer_settings import adopt, trainer_arguments

_LOGGED_AS: dict[Author, str] = {"student": "train", "hinted": "hinted", "script": "script"}


class CraftModule(lightning.LightningModule):
    """The LightningModule that `craft.build` returns. It holds the model, the optimiser and the loss.

    One of Lightning's epochs is one batch of episodes, which is one of the run's steps.
    """

    def __init__(self, experiment: Experiment, run: RunFolder, attachments: Attachments) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.strict_loading = False  # A checkpoint holds the trained parameters alone.
        self.experiment, self.run, self.attachments = experiment, run, attachments
        self.method, self.status = experiment.method, Status()
        self.player = Player(experiment, self.status, self._make_room_for_sampler)
        self.ahead = Ahead(self.player) if experiment.plays_ahead else None
        self.controller = PhaseController(law) if (law := self.method.control_law) else None
        self._optimizer: torch.optim.Optimizer | None = None

        self.step = 0
        """How many steps are complete."""
        self.evaluated_step: int | None = None
        self.evaluations: dict[int, dict[str, float]] = {}
        self.skipped_in_a_row = 0
        self.method_memory: Memory = {}
        self.callback_lr: float | None = None
        """The learning rate, once a callback has taken it over from the config."""
        self.half_updated = False
        """Whether the weights hold some of a step's updates."""
        self._weights_only: Path | None = None
        """The checkpoint whose weights `validate` has loaded without their optimiser."""

    def training_step(self, batch: Rollouts) -> None:
        if not self.ahead:
            self.player.rest()
        with self.ahead.beside_update(self.step + 1, self.method_memory) if self.ahead else nullcontext():
            started = time.perf_counter()
            with self._memory_kept_on_failure():
                self._learn(batch)
            seconds = time.perf_counter() - started
        batch.metrics |= step_costs(self.scorer, batch.turns, batch.metrics["time/rollout"], seconds)
        self.step, self.half_updated = self.step + 1, False
        set_global_step(self.trainer, self.step)
        self._schedule_learning_rate()
        self.log_dict({k: float(v) for k, v in (batch.metrics | {"step": self.step}).items()}, batch_size=1)

    @contextmanager
    def _memory_kept_on_failure(self) -> Iterator[None]:
        """A stop then saves the step before, which must not hold what this step has added."""
        before = deepcopy(self.method_memory)
        try:
            yield
        except BaseException:
            self.method_memory = before
            raise

    def _learn(self, batch: Rollouts) -> None:
        self._rest_moments()  # A step of scripted replies has woken no sampler.
        if batch.turns:
            replayed = self.method.replay(batch.groups, self.method_memory)
            batch.metrics |= self.score(batch, replayed) | self._update([*batch.episodes, *replayed])
            batch.metrics |= {"update/replayed_episodes": len(replayed)} if replayed else {}
        used = self._coefficients
        for author, prefix in _LOGGED_AS.items():
            if played := batch.measured(author, self.method):
                own = self.experiment.metrics if author == "student" else {}
                figures = with_users_metrics(training_metrics(played), own, played)
                batch.metrics |= {f"{prefix}/{name}": value for name, value in figures.items()}
        if self.method.other_author == "hinted":
            batch.metrics["hinted/episodes"] = len(batch.written_by("hinted"))
        batch.metrics |= {"controller/lambda": used.lam, "controller/mu": used.mu}

    def score(self, batch: Rollouts, replayed: Sequence[Episode] = ()) -> dict[str, float]:
        """Gives the turns all that is fixed before the updates: log-probabilities, advantages and credit."""
        turns = batch.turns + [turn for episode in replayed for turn in episode.turns]
        score_turns(turns, self.experiment, self.models, self.scorer)
        with self.status.timed("credit"):
            settings = self.experiment.settings.advantage
            return credit_turns(batch.groups, replayed, self.method, settings, self.method_memory)

    def loss(self, tokens: Tokens, weights: Tensor) -> dict[str, Tensor]:
        """These tokens' part of each term's Agg, and the terms' weighted sum as `loss/total`."""
        terms = self.method.terms(tokens, self._coefficients)
        values = {name: (weights * term.values).sum() for name, term in terms.items()}
        weighted = (term.weight * values[name] for name, term in terms.items() if term.weight)
        return values | {"loss/total": sum(weighted, weights.new_zeros(()))}

    @property
    def _coefficients(self) -> Coefficients:
        lam, mu = self.controller.coefficients() if self.controller else self.method.fixed_coefficients()
        return Coefficients(self.step + 1, lam, mu)

    def _update(self, episodes: Sequence[Episode]) -> dict[str, float]:
        optimizer, strategy, teacher = self.optimizers(), self.trainer.strategy, self.experiment.teacher
        assert isinstance(optimizer, torch.optim.Optimizer)
        update = Update(
            self.experiment.settings,
            self.method,
            self.scorer,
            self.policy,
            optimizer,
            self.loss,
            self.manual_backward,
            strategy.block_backward_sync if isinstance(strategy, DDPStrategy) else nullcontext,
            self.skipped_in_a_row,
            self.ahead.older_weights if self.ahead else None,
        )
        with self.status.timed("update"):
            if self.scorer.plan.offload == "idle":
                move_moments(optimizer, self.device)
            metrics = update.run(episodes, self.step + 1)
            if teacher and teacher.average:
                teacher.average.follow()
        self.skipped_in_a_row = update.skipped_in_a_row
        return metrics

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.half_updated = True
        if self.ahead:
            self.ahead.keep_older()

    @property
    def _next_lr(self) -> float:
        return (
            self.experiment.settings.learning_rate(self.step + 1)
            if self.callback_lr is None
            else self.callback_lr
        )

    def _notice_callback_lr(self) -> None:
        if self._optimizer and (lr := self._optimizer.param_groups[0]["lr"]) != self._scheduled_lr:
            self.callback_lr = float(lr)

    def _schedule_learning_rate(self) -> None:
        """Ahead of the step, as Lightning's schedulers do, so that a callback has the last word."""
        assert self._optimizer is not None
        self._notice_callback_lr()
        self._scheduled_lr = self._optimizer.param_groups[0]["lr"] = self._next_lr

    def validation_step(self, batch: Rollouts) -> None:
        settings = self.experiment.settings
        figures = evaluation_metrics(batch.episodes, settings.rollout.holdout, settings.evaluation.samples)
        figures |= {
            "lost_episodes": batch.metrics["env/lost_episodes"],
            "failed_episodes": sum(bool(episode.failure) for episode in batch.episodes),
            "seconds": batch.metrics["time/rollout"],
        }
        figures = with_users_metrics(figures, self.experiment.metrics, batch.episodes)
        prefix = "val_with_skills" if batch.with_skills else "val"
        batch.metrics = {f"{prefix}/{name}": float(value) for name, value in figures.items()}
        self.evaluations.setdefault(self.step, {}).update(batch.metrics)

    def on_validation_epoch_end(self) -> None:
        if self.trainer.state.fn == "fit":  # Only then does it reach the run's folder.
            self.evaluated_step = self.step
        self.log_dict(self.evaluations[self.step] | {"step": float(self.step)})
        if self.trainer.sanity_checking:  # The evaluation before training, which Lightning would not log.
            rounded = {
                name: torch.tensor(value).item() for name, value in self.evaluations[self.step].items()
            }
            for logger in self.trainer.loggers:
                logger.log_metrics(rounded, self.step)

    def trainer_arguments(self) -> dict[str, Any]:
        """The devices, the strategy and `max_epochs` that the config asks for, as arguments of a `Trainer`.

        Use them as `Trainer(**module.trainer_arguments(), callbacks=[...])`.
        """
        return trainer_arguments(self.experiment)

    def configure_callbacks(self) -> list[lightning.Callback]:
        """Meet the Trainer, in the first call that it makes. Returned callbacks would be put last."""
        is_new = self.run.logger not in self.trainer.loggers
        adopt(self.trainer, self.experiment, is_new)
        if is_new:
            self.attachments.attach(self.trainer, [self.controller] if self.controller else [])
        return []

    def setup(self, stage: str) -> None:
        run, experiment = self.run, self.experiment
        if getattr(self.trainer.datamodule, "player", self.player) is not self.player:  # type: ignore[attr-defined]
            raise CraftError(
                "This DataModule was built with another module. Use the two that one craft.build returned."
            )
        # Each rank has named the folder by its own clock.
        run.path, run.id = self.trainer.strategy.broadcast((run.path, run.id))
        if stage == "fit":
            experiment.override({"run_dir": str(run.path)})
            run.describe(experiment.description(), experiment.identity(run.resumed))
            if self.trainer.is_global_zero:
                run.lock()
        if self.ahead:
            self.ahead.settle()
        self.status.stop_reason = None
        self.player.rest()
        resume_loops(self.trainer, self.step)
        if not self.player.started:
            ranks = Ranks.connect()
            if len(commits := set(ranks.gather(experiment.source.commit))) > 1:
                raise CraftError(
                    f"The ranks got different commits of the model, {commits}. Set model.revision."
                )
            self.scorer = Scorer(ranks, plan_memory(experiment, ranks), self.status)
            self.status.report("loading", 0, 1)
            if self.ahead:  # Two threads must not call one process group.
                ranks = Ranks.connect()
            # Before the trainer's weights arrive: vLLM sizes its cache by the memory that is free.
            self.player.start(
                ranks, self.trainer.strategy.root_device, run.path, self.scorer.plan.sampler_fraction
            )
        elif self.trainer.world_size != self.scorer.ranks.size:
            raise CraftError(
                "This module has run on another number of ranks. Build a new one, and resume it."
            )

    def configure_model(self) -> None:
        if hasattr(self, "models"):  # Lightning calls this for every fit and validate.
            return
        mesh = None if self.device_mesh is None else self.device_mesh["data_parallel"]
        lightning.seed_everything(self.experiment.settings.seed % 2**32, verbose=False)
        with torch.device("cpu"):  # Lightning would build all on the GPU, also what is to rest on the host.
            self.models = Models(self.experiment, self.trainer.strategy.root_device, mesh, self.scorer.plan)
        self.policy = self.models.policy
        if self.ahead:
            self.ahead.follow(self.policy)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self._optimizer is None:  # A second fit goes on with the moments of the first.
            parameters, decay = (
                trained_parameters(self.policy).values(),
                self.experiment.settings.update.weight_decay,
            )
            self._scheduled_lr = self._next_lr
            adamw = HostAdamW if self.scorer.plan.offload == "moments" else torch.optim.AdamW
            # The default kernels on a GPU would hold a second copy of the moments.
            self._optimizer = adamw(parameters, self._next_lr, weight_decay=decay, fused=True)
        self._schedule_learning_rate()
        return self._optimizer

    def _make_room_for_sampler(self) -> Policy:
        self._rest_moments()
        return self.policy

    def _rest_moments(self) -> None:
        if self.scorer.plan.offload in ("idle", "moments") and self._optimizer:
            move_moments(self._optimizer, torch.device("cpu"))

    def _require_whole_step(self) -> None:
        if self.half_updated:
            raise CraftError(
                f"Step {self.step + 1} is only partly applied. Go on from a checkpoint, with ckpt_path."
            )

    def _require_named_checkpoint(self) -> None:
        if self.step == 0 < self.run.start_step and self.trainer.ckpt_path is None:
            stage = "fit" if self.trainer.state.fn == "fit" else "validate"
            raise CraftError(
                f"The overrides name a checkpoint. Also give {stage} ckpt_path='{self.run.resume_from}'."
            )

    def on_validation_start(self) -> None:
        self._require_named_checkpoint()

    def on_fit_start(self) -> None:
        self._require_named_checkpoint()
        self._require_whole_step()
        if path := self._weights_only:
            raise CraftError(
                f"validate has loaded weights without their optimiser. Give fit ckpt_path={str(path)!r}."
            )
        self.run.check_steps()
        self.run.begin(self.step, self.attachments.findings.found)
        for logger in self.trainer.loggers:
            logger.log_hyperparams(self.run.config)
        # Lightning's sanity check is the evaluation before training, or one that the last job left undone.
        due = self.trainer.should_stop or self.experiment.settings.evaluates_after(self.step)
        self.trainer.num_sanity_val_steps = math.inf if due and self.evaluated_step != self.step else 0

    def on_train_epoch_start(self) -> None:
        settings, step = self.experiment.settings, self.step + 1
        self.trainer.check_val_every_n_epoch = 1 if settings.evaluates_after(step) else step + 1
        self.player.seed_globals("global", step)

    def teardown(self, stage: str) -> None:
        self.player.rest()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._require_whole_step()
        self.player.rest()  # Gathering shards takes room.
        self._notice_callback_lr()
        if self._weights_only:
            checkpoint.pop("optimizer_states", None)
        save_state(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        fitting, path = self.trainer.state.fn == "fit", Path(str(self.trainer.ckpt_path)).resolve()
        accept_checkpoint(self, path, checkpoint, fitting)
        load_state(self, checkpoint, fitting)
        self._optimizer = None
        self.half_updated, self._weights_only = False, None if fitting else path
        resume_loops(self.trainer, self.step)
        if fitting:  # The moments come from the checkpoint, and the rate and decay from the config.
            lay_out_moments(checkpoint, self.policy)
            decay = self.experiment.settings.update.weight_decay
            checkpoint["optimizer_states"][0]["param_groups"][0].update(lr=self._next_lr, weight_decay=decay)

    def load_weights(self, checkpoint: dict[str, Any], with_teacher: bool = True) -> None:
        restore_weights(self.policy, checkpoint)
        if with_teacher and (teacher := self.experiment.teacher) and teacher.average:
            if "teacher_average" not in checkpoint:
                raise CraftError("teacher=ema needs the average, and the checkpoint holds none.")
            teacher.average.load_state_dict(checkpoint["teacher_average"])


class OnePass(CraftModule):
    """Does all its work in one validation step, which gets no batch and logs nothing."""

    def val_dataloader(self) -> list[int]:
        return [0]

    def on_validation_epoch_end(self) -> None:
        pass
