"""vLLM in the trainer's process, on every rank."""

import importlib.util
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import numpy as np
import torch
import torch.distributed as dist
from pydantic import Field, PositiveInt

from craft.cluster.hardware import Hardware, has_bfloat16
from craft.cluster.ranks import Ranks
from craft.errors import CraftError
from craft.policy.families import why_no_vllm
from craft.policy.model import Policy
from craft.policy.source import ModelSource
from craft.policy.weights import adapter_factors, weights_for_vllm
from craft.samplers.base import Completion, Request, Sampler, SamplerContext
from craft.samplers.vllm_adapter import adapter_slot, write_adapter
from craft.samplers.vllm_private import (
    abort_open_requests,
    free_requests_in_order,
    join_cpu_ranks_by_gloo,
    map_before_freeing,
    pack_experts_for_cpu,
    reload_weights,
)

INSTALL = "Run `pip install '.[vllm]'`, or use sampler=transformers"
BATCH_LIMITS = {"max_num_batched_tokens": 8192, "max_num_seqs": 256}
"""What the memory estimate assumes. vLLM's own defaults grow with the GPU."""


def is_installed() -> bool:
    return importlib.util.find_spec("vllm") is not None


def _import_engine() -> Any:
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"  # Weights are handed over as tensors.
    os.environ.setdefault("VLLM_NO_USAGE_STATS", "1")
    os.environ.setdefault("VLLM_LOGGING_LEVEL", "ERROR")
    if os.environ.get("TORCHDYNAMO_DISABLE") == "1":  # vLLM does not know it, and would crash compiling.
        os.environ["TORCH_COMPILE_DISABLE"] = "1"
    try:
        from vllm import LLM
    except (ImportError, OSError, RuntimeError) as error:
        raise CraftError(f"vLLM is installed, but cannot be imported: {error}. {INSTALL}.") from error
    return LLM


def refuse_for_vllm(source: ModelSource) -> None:
    if reason := why_no_vllm(source.config):
        raise CraftError(f"{reason}. Use sampler=transformers.")


def stop_rules(context: SamplerContext, request: Request) -> dict[str, Any]:
    """vLLM looks for stop texts in its own decoding, which must show the tags that ours does."""
    if not request.stops:
        return {"ignore_eos": True}
    return {
        "stop": [*context.stop, *request.stop[:4]],  # A server refuses more.
        "ignore_eos": True,  # Those of its own tokenizer and generation config. Ours follow.
        "stop_token_ids": sorted(context.source.end_ids),
        "skip_special_tokens": not context.source.keeps_special_tokens,
        "spaces_between_special_tokens": False,
    }


@contextmanager
def _local_rank(device_index: int) -> Iterator[None]:
    """vLLM reads LOCAL_RANK as a GPU, Lightning as a place in trainer.devices, and srun leaves it unset."""
    earlier = os.environ.get("LOCAL_RANK")
    os.environ["LOCAL_RANK"] = str(device_index)
    try:
        yield
    finally:
        del os.environ["LOCAL_RANK"]
        if earlier is not None:
            os.environ["LOCAL_RANK"] = earlier


@contextmanager
def _named_failure(doing: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, TypeError, KeyError, AssertionError) as error:
        raise CraftError(f"vLLM failed while {doing}: {type(error).__name__}: {error}") from error


class VllmSampler(Sampler):
    """Ranks that split one engine by tensor parallelism pool their requests and step it together."""

    def __init__(
        self,
        tensor_parallel: PositiveInt = 1,
        memory_fraction: Annotated[float, Field(gt=0, lt=1)] | None = None,
        engine: dict[str, Any] | None = None,
    ) -> None:
        self.tensor_parallel = tensor_parallel
        self.memory_fraction = memory_fraction
        self._options = engine or {}
        self._waiting: list[Request] = []
        self._asleep = False
        self._adapter: Any = None
        self._last_finished: list[tuple[str, int]] = []

    def check_machine(self, hardware: Hardware) -> None:
        if hardware.planned:
            return
        if not is_installed():
            raise CraftError(f"vLLM is not installed. {INSTALL}.")
        if not hardware.on_gpu:
            return
        if hardware.dtype == torch.bfloat16 and not all(map(has_bfloat16, hardware.devices)):
            raise CraftError("This GPU has no bfloat16, so vLLM refuses it. Use trainer.precision=auto.")
        _import_engine()  # Its kernels may be built for another PyTorch or CUDA.

    def check(self, ranks: int, max_tokens: int) -> None:
        if ranks % self.tensor_parallel:
            raise CraftError(f"sampler.tensor_parallel={self.tensor_parallel} does not divide {ranks} ranks.")

    def check_model(self, source: ModelSource) -> None:
        refuse_for_vllm(source)

    def start(self, context: SamplerContext) -> None:
        self._context = context
        self._on_gpu = context.device.type == "cuda"
        self._peers = Ranks.connect(self.tensor_parallel)
        if len(set(self._peers.gather(socket.gethostname()))) == 1:  # Across nodes it needs a real address.
            os.environ.setdefault("VLLM_HOST_IP", "127.0.0.1")
        if dist.is_initialized():
            os.environ.update(RANK=str(dist.get_rank()), WORLD_SIZE=str(dist.get_world_size()))
        engine_class = _import_engine()
        options = {
            "model": str(context.source.folder),
            "dtype": str(context.dtype).removeprefix("torch."),
            "max_model_len": context.max_prompt_tokens + context.max_response_tokens,
            "tensor_parallel_size": self.tensor_parallel,
            "distributed_executor_backend": "external_launcher" if dist.is_initialized() else "uni",
            "generation_config": "vllm",  # Not the model's own top-p, top-k and penalties.
            "logprobs_mode": "processed_logprobs",  # After the temperature, as the trainer takes them.
            "enable_prefix_caching": True,
            "enable_sleep_mode": self._on_gpu,
            "seed": 0,
        }
        if slot := adapter_slot(context):
            options |= {"enable_lora": True, "max_lora_rank": slot}
        if fixed := sorted(options.keys() & self._options.keys()):
            raise CraftError(f"sampler.engine.{fixed[0]} follows from other settings, and cannot be given.")
        options |= {"enforce_eager": not self._on_gpu, "use_tqdm_on_load": False}
        # It would leave a batch in flight when a rollout ends, which a sleep in this process does not await.
        options["async_scheduling"] = False
        # Not a second copy of the model in its maker's own layout.
        options |= {"config_format": "hf", "load_format": "hf", "tokenizer_mode": "hf"}
        options["language_model_only"] = True  # A vision tower would only take memory.
        index = context.device.index if self._on_gpu else int(os.environ.get("LOCAL_RANK", 0))
        if self._on_gpu:
            options["gpu_memory_utilization"] = self.memory_fraction or context.memory_fraction
            options |= BATCH_LIMITS
            if index and not dist.is_initialized():
                options["device_ids"] = [index]
            if index != context.ranks.rank:  # vLLM files compiled code by rank, and that code names its GPU.
                os.environ.setdefault("VLLM_DISABLE_COMPILE_CACHE", "1")
        elif self.tensor_parallel > 1:
            join_cpu_ranks_by_gloo()
        threads = torch.get_num_threads()
        with _named_failure("starting"), _local_rank(index):
            if self._on_gpu:
                map_before_freeing()
            self._llm = engine_class(**options | self._options)
        torch.set_num_threads(threads)
        free_requests_in_order(self._llm)
        self.sleep()

    def sleep(self) -> None:
        if self._on_gpu and not self._asleep:
            self._llm.sleep(level=2)  # Drops the weights too: the next sync brings new ones.
            self._asleep = True

    def sync(self, policy: Policy) -> None:
        with _named_failure("taking the new weights"):
            if self._asleep:
                torch.cuda.empty_cache()
                self._llm.wake_up(tags=["weights"])
            context, merge = self._context, adapter_slot(self._context) is None
            weights = weights_for_vllm(policy.model, context.source, context.dtype, merge)
            # Copies: vLLM may keep, and rework in place, the tensors that it is given.
            if missed := reload_weights(self._llm, ((name, tensor.clone()) for name, tensor in weights)):
                raise CraftError(
                    f"vLLM got no new weights for {len(missed)} of its tensors, such as {min(missed)}. "
                    "Use sampler=transformers with this model."
                )
            if not self._on_gpu:
                pack_experts_for_cpu(self._llm)
            if self._asleep:
                torch.cuda.empty_cache()
                self._llm.wake_up(tags=["kv_cache"])
                self._asleep = False
            if not merge:
                self._send_adapter(policy)
            if not self._llm.reset_prefix_cache():
                raise CraftError("vLLM did not reset its prefix cache, which the old weights filled.")

    def _send_adapter(self, policy: Policy) -> None:
        """After the base weights, whose reload drops the last adapter. vLLM reads one only from files."""
        from vllm.lora.request import LoRARequest

        # A new id makes vLLM write its tables of tokens' adapters again, which it lost in its sleep.
        number = self._adapter.lora_int_id + 1 if self._adapter else 1
        with TemporaryDirectory(prefix="craft-adapter-") as folder:
            write_adapter(adapter_factors(policy.model), Path(folder))
            self._adapter = LoRARequest(f"policy-{number}", number, folder)
            self._llm.llm_engine.add_lora(self._adapter)

    def submit(self, requests: Sequence[Request]) -> None:
        self._waiting += requests

    def poll(self) -> list[Completion]:
        return self._step(finished=False) or []

    def finish(self) -> None:
        self._waiting = []
        while self._step(finished=True) is not None:
            pass
        abort_open_requests(self._llm)

    def _step(self, finished: bool) -> list[Completion] | None:
        """One step of the engine, or None once every peer has finished."""
        peers = self._peers.gather((self._waiting, finished, self._last_finished))
        self._waiting = []
        if any(theirs != self._last_finished for _, _, theirs in peers):
            raise CraftError(
                "vLLM's tensor-parallel ranks drew different replies. Use sampler.tensor_parallel=1."
            )
        if all(done for _, done, _ in peers):
            return None
        engine = self._llm.llm_engine
        with _named_failure("generating"):
            for peer, (requests, _, _) in enumerate(peers):
                for request in requests:
                    prompt = {"type": "token", "prompt_token_ids": request.prompt.tolist()}
                    name, parameters = f"{peer}-{request.id}", self._parameters(request)
                    engine.add_request(name, prompt, parameters, lora_request=self._adapter)
            outputs = engine.step()
        self._last_finished = [(o.request_id, hash(tuple(o.outputs[0].token_ids))) for o in outputs]
        completions = []
        for output in outputs:
            peer, request_id = map(int, output.request_id.split("-"))
            if output.finished and peer == self._peers.rank:
                reply = output.outputs[0]
                if reply.finish_reason not in ("stop", "length"):
                    raise CraftError(f"vLLM ended a request with {reply.finish_reason!r}.")
                logp = [
                    place[token].logprob for token, place in zip(reply.token_ids, reply.logprobs, strict=True)
                ]
                ids = np.array(reply.token_ids, np.int32)
                completions.append(Completion(request_id, ids, np.array(logp, np.float32)))
        return completions

    def _parameters(self, request: Request) -> Any:
        from vllm.sampling_params import RequestOutputKind, SamplingParams

        # No penalties or logit bias: sleep discards their tables (vLLM 0.32, v1/worker/gpu_worker.py:294).
        # A GPU's V2 runner takes seeds of 63 bits, and tempers log-probabilities (gpu/sample/sampler.py:173).
        return SamplingParams(
            temperature=request.temperature,
            seed=request.seed,
            max_tokens=request.max_tokens or self._context.max_response_tokens,
            **stop_rules(self._context, request),
            logprobs=0,
            output_kind=RequestOutputKind.FINAL_ONLY,
        )
