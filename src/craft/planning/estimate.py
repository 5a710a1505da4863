"""The bytes that each phase holds, from the model's config. docs/memory.md explains each part."""

import math
from copy import deepcopy
from dataclasses import dataclass, replace

import torch
from transformers import AutoModelForCausalLM, PreTrainedConfig

from craft.cluster.hardware import Hardware
from craft.config.settings import ModelSettings, Settings
from craft.experiment import Experiment
from craft.learning.batching import MAX_SHARING
from craft.methods import Method
from craft.policy.families import why_no_sharing, widest_layer
from craft.policy.head import LOGITS_PER_CHUNK
from craft.policy.loading import layers_of
from craft.policy.lora import add_adapters
from craft.samplers import Sampler
from craft.samplers.transformers import TransformersSampler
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
class Shape:
    """Counts of parameters, and widths for one token."""

    parameters: int
    trained: int
    root: int
    """Outside the layers: the embedding and the output layer."""
    layer: int
    largest: int
    layers: int
    hidden: int
    mlp: int
    queries: int
    keys: int
    vocabulary: int
    shares_prefixes: bool

    @classmethod
    def of(cls, config: PreTrainedConfig, settings: ModelSettings) -> "Shape":
        with torch.device("meta"):
            model = AutoModelForCausalLM.from_config(deepcopy(config), trust_remote_code=False)
            if settings.lora.rank:
                add_adapters(model, settings.lora)
        sizes = [parameter.numel() for parameter in model.parameters()]
        layers = [sum(parameter.numel() for parameter in layer.parameters()) for layer in layers_of(model)]
        text = widest_layer(config)
        vocabulary, hidden = model.get_input_embeddings().weight.shape
        heads = getattr(text, "num_attention_heads", None) or 1
        head = getattr(text, "head_dim", None) or hidden // heads
        mlp = getattr(text, "intermediate_size", None)
        return cls(
            parameters=sum(sizes),
            trained=sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad),
            root=sum(sizes) - sum(layers),
            layer=max(layers, default=0),
            largest=max(sizes),
            layers=len(layers),
            hidden=hidden,
            mlp=mlp if isinstance(mlp, int) else 4 * hidden,
            queries=heads * head,
            keys=(getattr(text, "num_key_value_heads", None) or heads) * head,
            vocabulary=vocabulary,
            shares_prefixes=settings.share_prefixes and why_no_sharing(config) is None,
        )

    @classmethod
    def of_frozen(cls, config: PreTrainedConfig, settings: ModelSettings) -> "Shape":
        plain = settings.model_copy(update={"lora": settings.lora.model_copy(update={"rank": 0})})
        return replace(cls.of(config, plain), trained=0)

    @property
    def checkpoint_bytes(self) -> int:
        """Float32 weights and two moments."""
        return 12 * self.trained


@dataclass(frozen=True)
class Estimate:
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
    """A run whose prompts and responses are all as long as its settings allow."""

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
    gathered: tuple[str, ...] = ()

    @classmethod
    def of(cls, experiment: Experiment) -> "Workload":
        other = experiment.teacher_source
        return cls(
            Shape.of(experiment.source.config, experiment.settings.model),
            experiment.settings,
            experiment.hardware,
            experiment.sampler,
            experiment.method,
            experiment.max_prompt_tokens,
            training=bool(experiment.train_tasks),
            teacher=Shape.of_frozen(other.config, experiment.settings.model) if other else None,
        )

    def estimate(self, offload: str) -> Estimate:
        working = {"rollout": self._rollout()}
        if self.training:
            working |= {"scoring": self._scoring(), "update": self._update(), "checkpoint": {}}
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
                # FSDP pins what it offloads, and pinned blocks are rounded up to powers of two.
                pinned = self._sharded * sum(
                    away.get(name, 0) for name in ("weights", "gradients", "reference", "teacher")
                )
                host[phase] = ranks_here * (sum((process | away).values()) + pinned)
            else:
                parts = process | here | away | passing
                if isinstance(self.sampler, VllmSampler):  # It sleeps only on a GPU.
                    parts |= working["rollout"]
                host[phase] = ranks_here * sum(parts.values())
            if phase == "checkpoint" and (on_gpu or self._sharded):
                saved = self.shape.checkpoint_bytes + 4 * self.shape.trained * self._teaches("ema")
                host[phase] += saved
                parts |= {} if on_gpu else {"checkpoint": saved}
            device[phase] = {name: size for name, size in parts.items() if size}
        if on_gpu and not self._sharded:  # Each rank builds its whole models on the host first.
            built = self._weights + self._reference + self._teacher
            host["loading"] = ranks_here * (_GPU_PROCESS + built)
        return Estimate(offload, device, host)

    @property
    def micro_batch_tokens(self) -> int:
        given = self.settings.update.micro_batch_tokens
        return given if isinstance(given, int) else self.sized

    @property
    def _bytes(self) -> int:
        """Of one number in a forward pass, or in a frozen weight."""
        return self.hardware.dtype.itemsize

    @property
    def _sharded(self) -> bool:
        return self.hardware.strategy == "fsdp"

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
        read = self._teaches("frozen") or (self.training and self.method.needs_reference)
        return (
            (read and not self.settings.model.lora.rank) * self._bytes * self.shape.parameters / self._shards
        )

    def _teaches(self, weights: str) -> bool:
        return self.training and self.method.needs_teacher and self.settings.teacher.weights == weights

    @property
    def _teacher(self) -> float:
        """What the teacher holds of its own: another model, or an average of the trained weights."""
        other = self._bytes * self.teacher.parameters if self.teacher else 0
        return (other + 4 * self.shape.trained * self._teaches("ema")) / self._shards

    @property
    def _longest(self) -> int:
        return self.max_prompt_tokens + self.settings.rollout.max_response_tokens

    @property
    def _turns(self) -> int:
        rollout = self.settings.rollout
        return rollout.tasks_per_step * rollout.group_size * rollout.max_turns

    @property
    def _episodes(self) -> float:
        """Every rank holds all of a step's turns: two prompts' ids, the text and the teacher's top k."""
        k = min(self.method.teacher_top_k, self.shape.vocabulary)
        top = 8 * k * self.settings.rollout.max_response_tokens
        return self.training * self._turns * (12 * self._longest + top)

    def _state(self, phase: str, offload: str) -> tuple[Parts, Parts]:
        """What lasts between passes: on the device, and on the host."""
        trained = self.training * 4 * self.shape.trained / self._shards
        state = {
            "weights": self._weights,
            "gradients": trained * (phase == "update"),
            "moments": 2 * trained,
            "reference": self._reference,
            "teacher": self._teacher,
            "DDP buckets": trained * (self.hardware.strategy == "ddp"),
        }
        away = set(state) if offload == "all" else set()
        if offload == "idle":
            # A checkpoint may follow the update at once, before the moments have left.
            away |= {"moments"} if phase in ("rollout", "scoring") else set()
            away |= {"reference"} if phase != "scoring" or self._sharded else set()
            away |= {"teacher"} if "reference" in away or self._teaches("ema") else set()
        if self._sharded and isinstance(self.sampler, TransformersSampler):
            state["sampler's copy"] = self._bytes * self.shape.parameters
            away |= {"sampler's copy"} if phase != "rollout" else set()
        return (
            {name: size for name, size in state.items() if name not in away},
            {name: size for name, size in state.items() if name in away},
        )

    def _micro_batch(self, turns: int) -> tuple[int, int]:
        """The positions that it computes, and those whose keys attention copies."""
        budget = self.micro_batch_tokens
        available = math.ceil(turns / self.hardware.ranks) * self._longest
        sharing = MAX_SHARING if self.shape.shares_prefixes else 1
        return (
            max(self._longest, min(budget, available)),
            max(self._longest, min(sharing * budget, available)),
        )

    def _layer_pass(self, computed: float, copied: float) -> float:
        """The tensors that one layer has alive at once, with nothing kept for a backward pass."""
        shape = self.shape
        widest = max(3 * shape.mlp * computed, 4 * shape.queries * computed + 2 * shape.keys * copied)
        return self._bytes * widest + 3 * self._residual_bytes * shape.hidden * computed

    def _logits(self, computed: int, backward: bool) -> float:
        shape, response = self.shape, self.settings.rollout.max_response_tokens
        logits = shape.vocabulary * max(response, computed * response / self._longest)
        unfused = 20 if backward else 8  # Float32 copies: log-softmax, the entropy's factors, gradients.
        if not shape.shares_prefixes:
            return unfused * logits + self._bytes * shape.vocabulary * computed
        if self.hardware.on_gpu:
            return (2 * self._bytes + 4) * LOGITS_PER_CHUNK["cuda"]
        return unfused * min(logits, LOGITS_PER_CHUNK["cpu"])

    def _working_weights(self, phase: str) -> Parts:
        shape = self.shape
        if phase in self.gathered:
            return {"gathered weights": self._bytes * (shape.parameters + 2 * shape.layer)}
        if self._sharded:  # The root, one layer, and the next with the buffer that it arrives in.
            return {"gathered weights": self._bytes * (shape.root + 3 * shape.layer)}
        return {"autocast's copy": self._bytes * shape.trained if self._bytes < 4 else 0}

    def _rollout(self) -> Parts:
        shape, size, sampler = self.shape, self._bytes, self.sampler
        cache = 2 * shape.layers * shape.keys * self._longest  # Numbers, for one sequence.
        sync = (4 + size) * shape.largest
        if isinstance(sampler, VllmSampler):
            tokens, sequences = BATCH_LIMITS["max_num_batched_tokens"], BATCH_LIMITS["max_num_seqs"]
            passes = (
                self._layer_pass(tokens, tokens) / sampler.tensor_parallel + 12 * sequences * shape.vocabulary
            )
            awake = _CACHED_SEQUENCES * size * cache / sampler.tensor_parallel + passes + _VLLM_ASLEEP
            # The cache wakes only after the new weights are in, so the two take turns.
            return {"vLLM": size * shape.parameters / sampler.tensor_parallel + max(awake, sync)}
        if not isinstance(sampler, TransformersSampler):
            return {"gathered weights": sync}
        rollout, evaluated = self.settings.rollout, self.settings.evaluation.max_tasks or math.inf
        sampled = math.ceil(rollout.tasks_per_step / self.hardware.ranks) * rollout.group_size
        rows = min(sampler.max_batch, max(self.training * sampled, evaluated / self.hardware.ranks))
        prompts = rows * self.max_prompt_tokens
        return ({} if self._sharded else self._working_weights("rollout")) | {
            "KV cache": rows * self._residual_bytes * cache,
            "activations": max(self._layer_pass(prompts, prompts), 24 * rows * shape.vocabulary),
        }

    def _scoring(self) -> Parts:
        computed, copied = self._micro_batch(self._turns)
        passing = max(self._layer_pass(computed, copied), self._logits(computed, backward=False))
        own = self._working_weights("scoring") | {"activations": passing}
        other = replace(self, shape=self.teacher, teacher=None)._scoring() if self.teacher else {}
        return max(own, other, key=lambda parts: sum(parts.values()))

    def _update(self) -> Parts:
        """The larger of two moments: in the backward pass, and at its end."""
        shape, size, model = self.shape, self._bytes, self.settings.model
        computed, copied = self._micro_batch(min(self._turns, self.settings.update.mini_batch_turns))
        norms = 2 * (4 + self._residual_bytes + size) * shape.hidden
        kept = computed * (norms + size * (3 * shape.queries + 4 * shape.mlp))
        kept += copied * 2 * size * shape.keys
        if model.activation_checkpointing:
            between, again = shape.layers * computed * self._residual_bytes * shape.hidden, kept
        else:
            between, again = shape.layers * kept, 0
        # With LoRA the root is frozen, and a layer's gradients are negligible.
        root, layer, largest = (0, 0, 0) if model.lora.rank else (shape.root, shape.layer, shape.largest)
        in_head = self._logits(computed, backward=True) + size * largest
        in_layer = again + self._layer_pass(computed, copied) + (size + 4 * self._sharded) * layer
        backward = self._working_weights("update") | {
            "activations": between + max(in_head, in_layer),
            "gradient buffers": size * largest,
        }
        # FSDP copies the root's whole gradient into float32 before it is reduced to a shard.
        ending = (4 + max(size, 4 / self._shards)) * root if self._sharded else 8 * largest
        end = {
            "gradient buffers": ending,
            "gathered weights": size * shape.parameters * ("update" in self.gathered),
        }
        return max(backward, end, key=lambda parts: sum(parts.values()))
