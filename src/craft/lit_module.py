"""The LightningModule: score a step's episodes, compose the loss, update the weights."""

import logging
import math
import random
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.strategies import DDPStrategy

from craft.checkpoint import loadable_states
from craft.datamodules.batching import mini_batches, select
from craft.datamodules.rollouts import Rollouts
from craft.episode import Group, Turn
from craft.errors import CraftError, RunStopped
from craft.experiment import Experiment
from craft.gradients import clip_gradients, move_moments
from craft.memory import plan_memory
from craft.methods import Coefficients
from craft.objectives.aggregation import token_weights
from craft.policy.loading import load_policy
from craft.policy.lora import adapters_off
from craft.policy.model import Pair, Policy
from craft.policy.weights import trained_parameters
from craft.ranks import Ranks
from craft.run_folder import RunFolder
from craft.samplers import SamplerContext
from craft.scoring import Scorer, as_tokens, assign_advantages, assign_credit, per_token, spread
from craft.seeding import derive_seed
from craft.status import Status
from craft.step_metrics import evaluation_metrics, throughput_metrics, training_metrics

log = logging.getLogger(__name__)

# Rounding in bfloat16 leaves a mean gap near 0.01. Far past that, the sampler runs another model.
MAX_SAMPLER_GAP = 0.5


class CraftModule(lightning.LightningModule):
    """One batch is one step. `lam` and `mu` are the weights that the next step will use."""

    policy: Policy

    def __init__(self, experiment: Experiment, status: Status, run: RunFolder) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.experiment, self.status, self.run = experiment, status, run
        self.settings, self.method = experiment.settings, experiment.method
        self.lam, self.mu = self.method.fixed_coefficients()
        self.completed_steps = 0
        self.evaluated_step: int | None = None
        self.evaluations: dict[int, dict[str, float]] = {}
        self._skipped_in_a_row = 0
        self._sampler_is_current = False
        # In a list, to keep it out of the module tree: DDP must not wrap it, nor Lightning move it.
        self._reference: list[Policy] = []

    def setup(self, stage: str) -> None:
        experiment, rollout = self.experiment, self.settings.rollout
        self.ranks = Ranks.connect()
        self._memory = plan_memory(experiment, self.ranks)
        self.scorer = Scorer(
            self.ranks, self.status, rollout.temperature, self.settings.update.micro_batch_tokens
        )
        self.status.report("loading", 0, 1)
        # Before the trainer's weights arrive: vLLM sizes its cache by the memory that is free.
        experiment.sampler.start(
            SamplerContext(
                source=experiment.source,
                model=self.settings.model,
                stop=experiment.env.stop,
                max_response_tokens=rollout.max_response_tokens,
                max_prompt_tokens=experiment.max_prompt_tokens,
                dtype=experiment.hardware.dtype,
                device=self.trainer.strategy.root_device,
                ranks=self.ranks,
                sharded=experiment.hardware.strategy == "fsdp",
                scratch=self.run.path,
                memory_fraction=self._memory.sampler_fraction,
            )
        )

    def configure_model(self) -> None:
        model, offload = self.settings.model, self._memory.offload
        source, dtype = self.experiment.source, self.experiment.hardware.dtype
        mesh = None if self.device_mesh is None else self.device_mesh["data_parallel"]
        self.policy = load_policy(source, model, dtype, mesh=mesh, offload=offload == "all")
        if self.trainer.state.fn == "fit" and self.method.needs_reference and not model.lora.rank:
            self._reference = [load_policy(source, model, dtype, False, mesh, offload=offload != "none")]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        update = self.settings.update
        parameters = trained_parameters(self.policy).values()
        # The default kernels on a GPU would hold a second copy of the moments.
        return torch.optim.AdamW(parameters, update.lr, weight_decay=update.weight_decay, fused=True)

    def ready_sampler(self) -> None:
        """Called before every rollout. An evaluation and the rollout after it share one sync."""
        if not self._sampler_is_current:
            with self.status.timed("sync"):
                if self._memory.offload == "idle" and self.trainer.optimizers:
                    move_moments(self.trainer.optimizers[0], torch.device("cpu"))
                self.experiment.sampler.sync(self.policy)
            self._sampler_is_current = True

    def rest_sampler(self) -> None:
        """Called before the trainer needs the device's memory."""
        self.experiment.sampler.sleep()
        self._sampler_is_current = False

    def training_step(self, batch: Rollouts) -> None:
        started = time.perf_counter()
        step = self.completed_steps + 1
        self.rest_sampler()
        metrics = batch.metrics | training_metrics(batch.episodes)
        metrics |= {"controller/lambda": self.lam, "controller/mu": self.mu}
        if groups := [group for group in batch.groups if group.turns]:
            turns = [turn for group in groups for turn in group.turns]
            self._score(turns)
            metrics |= self._assign_credit(groups, turns)
            with self.status.timed("update"):
                metrics |= self._update(turns, Coefficients(step, self.lam, self.mu))
            counts = self.ranks.gather(self.status.tokens)
            metrics |= throughput_metrics(turns, counts, self.status.seconds, metrics["time/rollout"])
            self.status.tokens.clear()
        metrics |= {f"time/{phase}": seconds for phase, seconds in self.status.seconds.items()}
        metrics["time/step"] = metrics["time/rollout"] + metrics["time/sync"] + time.perf_counter() - started
        self.status.seconds.clear()
        self.set_completed_steps(step)
        batch.metrics = metrics
        self.log_dict(
            {name: float(value) for name, value in (metrics | {"step": step}).items()}, batch_size=1
        )

    def _score(self, turns: Sequence[Turn]) -> None:
        def score(phase: str, policy: Policy, pairs: list[Pair], field: str) -> None:
            with self.status.timed(phase):
                for turn, logp in zip(turns, self.scorer.log_probabilities(policy, pairs), strict=True):
                    setattr(turn, field, logp)
            # The weights are still those of the last whole step, so this is a place to stop.
            if reason := next(filter(None, self.ranks.gather(self.status.stop_reason)), None):
                raise RunStopped(reason)

        student = [Pair(turn.prompt_ids, turn.token_ids) for turn in turns]
        if self.settings.update.old_logp == "sampler":
            for turn in turns:
                turn.old_logp = turn.sampler_logp
        else:
            score("old", self.policy, student, "old_logp")
        if self.method.needs_teacher:
            teacher = [
                Pair(t.teacher_prompt_ids, t.token_ids) for t in turns if t.teacher_prompt_ids is not None
            ]
            score("teacher", self.policy, teacher, "teacher_logp")
        if self.method.needs_reference:
            with self._reference_policy() as reference:
                score("reference", reference, student, "ref_logp")

    @contextmanager
    def _reference_policy(self) -> Iterator[Policy]:
        if not self._reference:
            with adapters_off(self.policy.model):
                yield self.policy
        elif self.device_mesh is not None:
            yield self._reference[0]
        else:
            yield self._reference[0].to(self.device)
            if self._memory.offload != "none":
                self._reference[0].cpu()

    def _assign_credit(self, groups: Sequence[Group], turns: Sequence[Turn]) -> dict[str, float]:
        with self.status.timed("credit"):
            for group in groups:
                assign_advantages(group, self.settings.advantage)
                assign_credit(group, self.method)
            if (credit := per_token(turns, "credit")) is None:
                return {}
            return self.method.credit_metrics(credit, spread([turn.advantage for turn in turns], turns))

    def _update(self, turns: Sequence[Turn], coefficients: Coefficients) -> dict[str, float]:
        """One pass over the turns, with an optimiser update for each mini-batch."""
        update, optimizer = self.settings.update, self.optimizers()
        assert not isinstance(optimizer, list)
        lr = update.lr * min(1, coefficients.step / max(1, int(update.warmup_fraction * self.settings.steps)))
        optimizer.param_groups[0]["lr"] = lr
        if self._memory.offload == "idle":
            move_moments(self.trainer.optimizers[0], self.device)
        seed = derive_seed(self.settings.seed, "update", coefficients.step)
        batches = mini_batches(len(turns), update.mini_batch_turns, seed)
        metrics, applied = {"update/lr": lr}, []
        for number, batch in enumerate(batches):
            self.status.report("update", number, len(batches))
            pairs = [Pair(turns[i].prompt_ids, turns[i].token_ids, derive_seed(seed, i)) for i in batch]
            terms, gaps = self._backward([turns[i] for i in batch], pairs, coefficients)
            if number == 0:
                metrics |= self._sampler_gap(turns, gaps)
            norm = clip_gradients(optimizer.param_groups[0]["params"], update.max_grad_norm, self.ranks)
            if math.isfinite(norm):
                optimizer.step()
                applied.append(terms | {"update/grad_norm": norm})
            self._count_skips(math.isfinite(norm), coefficients.step)
            optimizer.zero_grad()
        metrics |= {name: float(np.mean([terms[name] for terms in applied])) for name in (applied or [{}])[0]}
        return metrics | {"update/count": len(applied), "update/skipped": len(batches) - len(applied)}

    def _backward(
        self, turns: Sequence[Turn], pairs: Sequence[Pair], coefficients: Coefficients
    ) -> tuple[dict[str, float], list[torch.Tensor]]:
        """Accumulates one mini-batch's gradient. Returns each term's Agg, and this rank's sampler gaps."""
        lengths = torch.tensor([len(turn.token_ids) for turn in turns])
        weights = token_weights(lengths, self.settings.update.aggregation)
        totals: dict[str, torch.Tensor] = {}
        gaps = []
        for batch, last in self.scorer.share(self.policy, pairs):
            strategy = self.trainer.strategy
            with (
                strategy.block_backward_sync()
                if isinstance(strategy, DDPStrategy) and not last
                else nullcontext()
            ):
                statistics = self.policy(
                    select(pairs, batch), self.scorer.temperature, True, self.method.rivals
                )
                loss = statistics.sum() * 0
                if own := [turns[index] for index in batch.indices]:
                    weight = spread(weights[batch.indices], own).to(statistics)
                    tokens = as_tokens(own, statistics, self.method, self.settings.update.importance_cap)
                    for name, term in self.method.terms(tokens, coefficients).items():
                        value = (weight * term.values).sum()
                        totals[name] = totals.get(name, 0) + value.detach()
                        if term.weight:
                            loss = loss + term.weight * value
                    gaps.append(statistics[0].detach().cpu() - per_token(own, "sampler_logp"))
                    totals["loss/total"] = totals.get("loss/total", 0) + loss.detach()
                # The weights already divide by all ranks' tokens, and DDP and FSDP average over ranks.
                self.manual_backward(loss * self.ranks.size)
        terms: dict[str, float] = defaultdict(float)
        for share in self.ranks.gather({name: float(total) for name, total in totals.items()}):
            for name, total in share.items():
                terms[name] += total
        return terms, gaps

    def _sampler_gap(self, turns: Sequence[Turn], first_batch: list[torch.Tensor]) -> dict[str, float]:
        """Over the step's tokens. With no pass for `old`, over the first mini-batch's."""
        if self.settings.update.old_logp == "trainer":
            gaps = [turn.old_logp - turn.sampler_logp for turn in turns if turn.old_logp is not None]
        else:
            gaps = [gap for share in self.ranks.gather([gap.numpy() for gap in first_batch]) for gap in share]
        gap = np.abs(np.concatenate(gaps))
        if gap.mean() > MAX_SAMPLER_GAP:
            raise RunStopped(
                f"The sampler's log-probabilities are {gap.mean():.2f} from the trainer's on average, "
                "so it does not run the trainer's weights."
            )
        return {"sampler/logp_gap": float(gap.mean()), "sampler/logp_gap_max": float(gap.max())}

    def _count_skips(self, applied: bool, step: int) -> None:
        self._skipped_in_a_row = 0 if applied else self._skipped_in_a_row + 1
        if self._skipped_in_a_row >= self.settings.update.max_skipped_updates:
            raise CraftError(
                f"The gradient was not finite in {self._skipped_in_a_row} updates in a row, the last in step "
                f"{step} (update.max_skipped_updates)."
            )
        if not applied:
            log.warning("Step %d: the gradient is not finite, so one update is skipped.", step)

    def validation_step(self, batch: Rollouts) -> None:
        figures = evaluation_metrics(batch.episodes, self.settings.rollout.holdout)
        figures |= {
            "lost_episodes": batch.metrics["env/lost_episodes"],
            "seconds": batch.metrics["time/rollout"],
        }
        prefix = "val_with_skills" if batch.with_skills else "val"
        batch.metrics = {f"{prefix}/{name}": float(value) for name, value in figures.items()}
        self.evaluations.setdefault(self.completed_steps, {}).update(batch.metrics)

    def on_validation_epoch_end(self) -> None:
        step = self.evaluated_step = self.completed_steps
        self.log_dict(self.evaluations[step] | {"step": float(step)})
        if self.trainer.sanity_checking:  # The evaluation before training, which Lightning would not log.
            for logger in self.trainer.loggers:
                logger.log_metrics(self.evaluations[step], step)

    def on_train_epoch_start(self) -> None:
        step = self.completed_steps + 1
        self.trainer.check_val_every_n_epoch = 1 if self.settings.evaluates_after(step) else step + 1
        # For users' environments and callbacks: whatever they draw is the same after a resume.
        seed = derive_seed(self.settings.seed, "global", step, self.ranks.rank) % 2**32
        random.seed(seed)
        np.random.seed(seed)
        torch.manual_seed(seed)

    def on_train_epoch_end(self) -> None:
        self.log("step", float(self.completed_steps))  # The x-axis for what callbacks log here.

    def set_completed_steps(self, step: int) -> None:
        """Lightning's `global_step` counts optimiser updates. Here it counts steps, as callbacks expect."""
        self.completed_steps = step
        self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = step

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A run resumes between steps, so Lightning's record of where its loops stood is not needed.
        del checkpoint["loops"]
        checkpoint["epoch"] = checkpoint["global_step"] = self.completed_steps
        checkpoint["callbacks"] = loadable_states(checkpoint.get("callbacks", {}))
        checkpoint["craft"] = self.run.checkpoint_entry() | {
            "evaluated_step": self.evaluated_step,
            "evaluations": self.evaluations,
            "skipped_in_a_row": self._skipped_in_a_row,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        step, ours, loop = checkpoint["global_step"], checkpoint["craft"], self.trainer.fit_loop
        self.set_completed_steps(step)
        loop.epoch_progress.increment_by(step)
        loop.epoch_loop.batch_progress.increment_by(step)
        loop.epoch_loop._batches_that_stepped = step
        self.evaluated_step, self.evaluations = ours["evaluated_step"], ours["evaluations"]
        self._skipped_in_a_row = ours["skipped_in_a_row"]
