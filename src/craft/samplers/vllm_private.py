"""Every use of what vLLM does not publish. tests/samplers/test_vllm_private.py guards each.

The tests get the V1 model runner, and a GPU gets V2 (vLLM 0.32, config/vllm.py:703). V2 gives out and reloads
its model as V1 does, then drops its adapters, and frees requests in the same order on all ranks
(v1/worker/gpu/model_runner.py:559, 568, 1163).
"""

from typing import TYPE_CHECKING

from torch import nn

from craft.policy.weights import Weights

if TYPE_CHECKING:
    from vllm import LLM


def join_cpu_ranks_by_gloo() -> None:
    """Or they share memory under a name that is the same in every job, and that outlives a killed one.

    A second job on the machine would then fail to start, and so would the resume of the first.
    """
    from vllm.distributed.device_communicators.cpu_communicator import CpuCommunicator

    CpuCommunicator._all_group_ranks_share_shm_group_name = lambda self: False


def map_before_freeing() -> None:
    """Sleep releases each block, and freeing it would release it again, as when a job ends asleep.

    Call it before the engine starts. Waking the whole engine instead could need more memory than is left.
    """
    from vllm.device_allocator import cumem

    allocator = cumem.CuMemAllocator.get_instance()

    def free(pointer: int) -> object:
        block = allocator.pointer_to_data[pointer]
        if block.is_asleep:
            cumem.create_and_map(block.handle)
            block.is_asleep = False
        return allocator._python_free_callback(pointer)

    allocator.python_free_callback = free


def abort_open_requests(llm: "LLM") -> None:
    """No public call lists the requests under the ids that the engine gave them."""
    engine = llm.llm_engine
    engine.abort_request(list(engine.output_processor.request_states), internal=True)


def free_requests_in_order(llm: "LLM") -> None:
    """The scheduler frees requests that end by a stop text in the order of a set of partly random ids.

    That order decides what the cache evicts, so tensor-parallel ranks would schedule different tokens.
    """
    core = llm.llm_engine.engine_core
    abort = core.abort_requests

    def one_at_a_time(request_ids: list[str]) -> None:
        for request_id in request_ids:
            abort([request_id])

    core.abort_requests = one_at_a_time


def _unfilled(model: nn.Module) -> set[str]:
    """In a reload, a layer waits with stand-ins on the meta device until its loaders have had all of it."""
    from vllm.model_executor.model_loader.reload.layerwise import get_layerwise_info

    return {
        f"{path}.{name}"
        for path, layer in model.named_modules()
        for name, parameter in layer.named_parameters(recurse=False)
        if parameter.is_meta and name not in dict(get_layerwise_info(layer).loaded_weights)
    }


def reload_weights(llm: "LLM", weights: Weights) -> set[str]:
    """Returns the parameters that got nothing. vLLM only logs them, and goes on with what they held."""
    (model,) = llm.apply_model(lambda model: model)
    load, missed = model.load_weights, set()

    def load_and_look(weights: Weights) -> set[str] | None:
        loaded = load(weights)
        if not llm.model_config.quantization:  # Then it makes parameters of its own.
            missed.update(_unfilled(model))
        return loaded

    model.load_weights = load_and_look
    try:
        llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})
    finally:
        del model.load_weights
    return missed


def pack_experts_for_cpu(llm: "LLM") -> None:
    """The CPU's kernel reads experts in a layout of its own, which vLLM makes on the first load only."""
    (model,) = llm.apply_model(lambda model: model)
    for layer in model.modules():
        kernel = getattr(getattr(layer, "quant_method", None), "moe_kernel", None)
        if kernel is not None and hasattr(layer, "w13_weight"):
            kernel.fused_experts.process_weights_after_loading(layer)
