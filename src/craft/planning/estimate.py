"""The bytes that each phase holds, from the model's config. docs/how-to/gpus.md#memory explains each part."""

import math
from dataclasses import dataclass, replace

from craft.cluster.hardware import Hardware
from craft.config.settings import Settings
from craft.experiment import Experiment
from craft.methods import Method
from craft.planning.activations import Activations
from craft.planning.lengths import ends_after_one_turn, longest_known_prompt
from craft.planning.shape import Shape
from craft.policy.batching import MAX_SHARING
from craft.samplers import Sampler
from craft.samplers.transformers import PREFILL_TOKENS, TransformersSampler
from craft.samplers.vllm import BATCH_LIMITS, VllmSampler

GIB = 2**30
MICRO_BATCH_TOKENS = 8192
Parts = dict[str, float]

_CPU_PROCESS = 0.5 * GIB
# Allowances, not measurements.
_GPU_PROCESS = 4 * GIB
_CUDA_CONTEXT = 1 * GIB
_VLLM_ASLEEP = 1 * GIB
# vLLM needs a cache for one sequence of full length to start, and for several to be of use.
_CACHED_SEQUENCES = 4


@dataclass(frozen=True)
class MemoryEstimate:
    offload: str
    device: dict[str, Parts]
    """By phase, for one GPU or one CPU process."""
    host: dict[str, float]
    """By phase, the RAM of the first node, which also gathers checkpoints."""

    @property
    def peak(self) -> float:
        return max(sum(parts.values()) for parts in self.device.values())


@dataclass(frozen=True)
class Workload:
    """A run whose prompts and responses are all as long as its settings and its tasks allow."""

    shape: Shape
    settings: Settings
    hardware: Hardware
    sampler: Sampler
    method: Method
    max_prompt_tokens: int
    training: bool = True
    teacher: Shape | None = None
    """For teacher=model."""
    sized: int = MICRO_BATCH_TOKENS
    """What `update.micro_batch_tokens=auto` stands for."""
    recomputes: bool = True
    """What `model.activation_checkpointing=auto` stands for."""
    gathered: tuple[str, ...] = ()
    sampler_rows: int | None = None
    """Fewer than `sampler.max_batch`."""
    one_turn: bool = False
    known_prompt_tokens: int | None = None
    """The longest prompt with its hint, where the tasks tell."""

    @classmethod
    def of(cls, experiment: Experiment, with_tasks: bool = True) -> "Workload":
        other = experiment.teacher_source
        return cls(
            Shape.of(experiment.source.config, experiment.settings.model),
            experiment.settings,
            experiment.hardware,
            experiment.sampler,
            experiment.method,
            experiment.max_prompt_tokens,
            training=experiment.trains,
            teacher=Shape.of_frozen(other.config, experiment.settings.model) if other else None,
            one_turn=with_tasks and ends_after_one_turn(experiment),
            known_prompt_tokens=longest_known_prompt(experiment) if with_tasks else None,
        )

    def estimate(self, offload: str) -> MemoryEstimate:
        working = {"rollout": self._rollout()}
        if self.training:
            working |= {"scoring": self._scoring(), "update": self._update(offload), "checkpoint": {}}
        if self.training and self._sharded:
            working["checkpoint"] = {"gathered weights": 4 * self.shape.largest}
        on_gpu, ranks_here = self.hardware.on_gpu, len(self.hardware.devices)
        device, host = {}, {}
        for phase, passing in working.items():
            here, away = self._state(phase, offload)
            process = {"process": _GPU_PROCESS if on_gpu else _CPU_PROCESS, "episodes": self._episodes}
            if on_gpu:
                asleep = _VLLM_ASLEEP if isinstance(self.sampler, VllmSampler) and phase != "rollout" else 0
                parts = {"context": _CUDA_CONTEXT + asleep} | here | passing
                # What a pass offloads is pinned, and pinned blocks are rounded up to powers of two.
                pinned = self._sharded * sum(
                    away.get(name, 0) for name in ("weights", "gradients", "reference", "teacher")
                )
                pinned += (offload == "moments") * away.get("moments", 0)
                host[phase] = ranks_here * (sum((process | away).values()) + pinned)
            else:
                parts = process | here | away | passing
                if isinstance(self.sampler, VllmSampler):  # It sleeps only on a GPU.
                    parts |= working["rollout"]
                if self._ahead and phase in ("scoring", "update"):
                    parts["playing ahead"] = sum(working["rollout"].values())
                host[phase] = ranks_here * sum(parts.values())
            if phase == "checkpoint" and (on_gpu or self._sharded):
                saved = self.shape.checkpoint_bytes + 4 * self.shape.trained * (
                    self._teaches("ema") + self._ahead
                )
                host[phase] += saved
                parts |= {} if on_gpu else {"checkpoint": saved}
            device[phase] = {name: size for name, size in parts.items() if size}
        if on_gpu and not self._sharded:  # Each rank builds its whole models on the host first.
            built = self._weights + self._reference + self._teacher
            host["loading"] = ranks_here * (_GPU_PROCESS + built)
        return MemoryEstimate(offload, device, host)

    @property
    def micro_batch_tokens(self) -> int:
        given = self.settings.update.micro_batch_tokens
        return given if isinstance(given, int) else self.sized

    @property
    def activation_checkpointing(self) -> bool:
        given = self.settings.model.activation_checkpointing
        return self.training and (self.recomputes if given == "auto" else given)

    @property
    def prompt_tokens(self) -> int:
        return self.known_prompt_tokens or self.max_prompt_tokens

    @property
    def max_turns(self) -> int:
        return 1 if self.one_turn else self.settings.rollout.max_turns

    @property
    def _bytes(self) -> int:
        """Of one number in a forward pass, or in a frozen weight."""
        return self.hardware.dtype.itemsize

    @property
    def _sharded(self) -> bool:
        return self.hardware.strategy == "fsdp"

    @property
    def _ahead(self) -> bool:
        return self.training and bool(self.settings.rollout.ahead)

    @property
    def _shards(self) -> int:
        return self.hardware.ranks if self._sharded else 1

    @property
    def _residual_bytes(self) -> int:
        """Without FSDP the trained embedding is float32, and so is the stream between the layers."""
        return self._bytes if self._sharded or self.settings.model.lora.rank else 4

    @property
    def _weights(self) -> float:
        shape = self.shape
        return (4 * shape.trained + self._bytes * (shape.parameters - shape.trained)) / self._shards

    @property
    def _reference(self) -> float:
        read = self._teaches("frozen") or (self.training and self.method.needs.reference)
        return (
            (read and not self.settings.model.lora.rank) * self._bytes * self.shape.parameters / self._shards
        )

    def _teaches(self, weights: str) -> bool:
        return self.training and self.method.needs.teacher and self.settings.teacher.weights == weights

    @property
    def _teacher(self) -> float:
        """What the teacher holds of its own: another model, or an average of the trained weights."""
        other = self._bytes * self.teacher.parameters if self.teacher else 0
        return (other + 4 * self.shape.trained * self._teaches("ema")) / self._shards

    @property
    def _longest(self) -> int:
        return self.prompt_tokens + self.settings.rollout.max_response_tokens

    @property
    def _turns(self) -> int:
        rollout = self.settings.rollout
        return (
            rollout.tasks_per_step * (rollout.group_size + self.method.collection.most_added) * self.max_turns
        )

    @property
    def _episodes(self) -> float:
        """Every rank holds all of a step's turns: two prompts' ids, the text and the teacher's top k."""
        k = min(self.method.needs.top_k, self.shape.vocabulary)
        top = 12 * k * self.settings.rollout.max_response_tokens
        return (self.training + self._ahead) * self._turns * (12 * self._longest + top)

    def _state(self, phase: str, offload: str) -> tuple[Parts, Parts]:
        """What lasts between passes: on the device, and on the host."""
        updated = self.training * 4 * self.shape.updated / self._shards
        state = {
            "weights": self._weights,
            "gradients": updated * (phase == "update"),
            "moments": 2 * updated,
            "reference": self._reference,
            "teacher": self._teacher,
            "DDP buckets": self.training * 4 * self.shape.trained * (self.hardware.strategy == "ddp"),
        }
        away = set(state) if offload == "all" else set()
        if offload in ("idle", "moments"):
            # A checkpoint may follow the update before the moments have left. A resume loads them here too.
            needed = ("update", "checkpoint") if offload == "idle" else ("checkpoint",)
            away |= {"moments"} if phase not in needed else set()
            away |= {"reference"} if phase != "scoring" or self._sharded else set()
            away |= {"teacher"} if "reference" in away or self._teaches("ema") else set()
        if self._ahead:
            state["older weights"] = 4 * self.shape.trained / self._shards
            away.add("older weights")
        if (self._sharded or self._ahead) and isinstance(self.sampler, TransformersSampler):
            state["sampler's copy"] = self._bytes * self.shape.parameters
            away |= {"sampler's copy"} if phase != "rollout" else set()
        return (
            {name: size for name, size in state.items() if name not in away},
            {name: size for name, size in state.items() if name in away},
        )

    def _pass(self, computed: float, copied: float, read: float = 0) -> Activations:
        sizes = self._bytes, self._residual_bytes
        return Activations(self.shape, *sizes, self.hardware.on_gpu, self._longest, computed, copied, read)

    def _micro_batch(self, turns: int) -> Activations:
        """Each count is at its own worst: short prompts and conversations put the most replies into it."""
        budget, here = self.micro_batch_tokens, math.ceil(turns / self.hardware.ranks)
        sharing = MAX_SHARING if self.shape.shares_prefixes else 1
        computed, copied = (
            max(self._longest, min(most, here * self._longest)) for most in (budget, sharing * budget)
        )
        reply = self.settings.rollout.max_response_tokens
        return self._pass(computed, copied, min(max(budget, reply), here * reply))

    def _working_weights(self, phase: str) -> Parts:
        shape = self.shape
        # This follows when FSDP drops gathered weights (PyTorch 2.13, _fsdp_param_group.py:499, 637).
        if phase in self.gathered:
            return {"gathered weights": self._bytes * (shape.parameters + 2 * shape.layer)}
        if self._sharded:  # The root, one layer, and the next with the buffer that it arrives in.
            return {"gathered weights": self._bytes * (shape.root + 3 * shape.layer)}
        return {"autocast's copy": self._bytes * shape.updated if self._bytes < 4 else 0}

    def _rollout(self) -> Parts:
        shape, size, sampler = self.shape, self._bytes, self.sampler
        cached = 2 * shape.layers * shape.keys  # Numbers, for one token.
        sync = (4 + size) * shape.largest
        if isinstance(sampler, VllmSampler):
            tokens, sequences = BATCH_LIMITS["max_num_batched_tokens"], BATCH_LIMITS["max_num_seqs"]
            passes = (
                self._pass(tokens, tokens).layer_pass / sampler.tensor_parallel
                + 12 * sequences * shape.vocabulary
            )
            # vLLM is started for the longest sequence that the settings allow, whatever the tasks are.
            cache = cached * (self.max_prompt_tokens + self.settings.rollout.max_response_tokens)
            awake = _CACHED_SEQUENCES * size * cache / sampler.tensor_parallel + passes + _VLLM_ASLEEP
            # The cache wakes only after the new weights are in, so the two take turns.
            return {"vLLM": size * shape.parameters / sampler.tensor_parallel + max(awake, sync)}
        if not isinstance(sampler, TransformersSampler):
            return {"gathered weights": sync}
        rollout, evaluated = self.settings.rollout, self.settings.evaluation.max_tasks or math.inf
        sampled = math.ceil(rollout.tasks_per_step / self.hardware.ranks) * rollout.group_size
        evaluated *= self.settings.evaluation.samples / self.hardware.ranks
        rows = min(self.sampler_rows or sampler.max_batch, max(self.training * sampled, evaluated))
        prompts = rows * self.prompt_tokens
        held = rows * self._residual_bytes * cached * self._longest
        if shape.shares_prefixes:
            prompts = min(prompts, max(self.prompt_tokens, PREFILL_TOKENS[self.hardware.devices[0].type]))
        return ({} if self._sharded or self._ahead else self._working_weights("rollout")) | {
            "KV cache": held,
            "copies of one layer's cache": 2 * held / max(1, shape.layers),  # As rows join or leave.
            "activations": max(self._prefill(prompts), 24 * rows * shape.vocabulary),
        }

    def _prefill(self, tokens: float) -> float:
        """An adapter copies its layer's input into float32, and its output stands beside the layer's."""
        adapters = bool(self.settings.model.lora.rank) * (4 + self._bytes) * self.shape.mlp * tokens
        return self._pass(tokens, tokens).layer_pass + adapters

    def _scoring(self) -> Parts:
        own = self._working_weights("scoring") | {"activations": self._micro_batch(self._turns).forward}
        other = replace(self, shape=self.teacher, teacher=None)._scoring() if self.teacher else {}
        return max(own, other, key=lambda parts: sum(parts.values()))

    def _update(self, offload: str) -> Parts:
        """The larger of two moments: in the backward pass, and at its end."""
        shape, size, settings = self.shape, self._bytes, self.settings
        # A conversation stays whole, so its mini-batch may be that much larger.
        turns = settings.update.mini_batch_turns + (self.max_turns - 1) * (settings.prompt.mode == "chat")
        # With LoRA the root is frozen, and a layer's gradients are negligible.
        root, layer, largest = (
            (0, 0, 0) if settings.model.lora.rank else (shape.root, shape.layer, shape.largest)
        )
        micro_batch = self._micro_batch(min(self._turns, turns))
        held = micro_batch.backward(
            self.activation_checkpointing, size * largest, (size + 4 * self._sharded) * layer
        )
        backward = self._working_weights("update") | {"activations": held, "gradient buffers": size * largest}
        if not (self.hardware.on_gpu or self._sharded):
            backward["allocator's gaps"] = micro_batch.logit_gaps
        # FSDP copies the root's whole gradient into float32 before it is reduced to a shard.
        end: Parts = {
            "gradient buffers": (4 + max(size, 4 / self._shards)) * root if self._sharded else 8 * largest,
            "gathered weights": size * shape.parameters * ("update" in self.gathered),
        }
        if offload == "moments":
            end["one weight's moments"] = 8 * largest / self._shards
        return max(backward, end, key=lambda parts: sum(parts.values()))
