"""If this fails after an upgrade, vLLM has moved what samplers/vllm_private.py calls."""

import inspect
from pathlib import Path

import pytest
import torch
from torch import nn

from craft.samplers.vllm_private import _unfilled, map_before_freeing

pytestmark = pytest.mark.vllm


def test_one_method_decides_whether_cpu_ranks_share_memory():
    from vllm.distributed.device_communicators.cpu_communicator import CpuCommunicator

    assert "and self._all_group_ranks_share_shm_group_name()" in inspect.getsource(CpuCommunicator.__init__)


def test_open_requests_can_be_listed_and_aborted():
    from vllm.v1.engine.llm_engine import LLMEngine, OutputProcessor

    assert "internal" in inspect.signature(LLMEngine.abort_request).parameters
    assert "self.output_processor =" in inspect.getsource(LLMEngine.__init__)
    assert OutputProcessor(None, log_stats=False).request_states == {}


def test_requests_that_stop_texts_end_reach_the_scheduler_through_one_method():
    from vllm.v1.engine.llm_engine import LLMEngine

    for method in (LLMEngine.step, LLMEngine.abort_request):
        assert "self.engine_core.abort_requests(" in inspect.getsource(method)


def test_a_reload_calls_the_model_while_unfilled_layers_are_stand_ins():
    from vllm.model_executor.model_loader.reload import inplace, layerwise

    source = inspect.getsource(inplace.reload_weights)
    steps = ["initialize_layerwise_reload(model)", "model.load_weights(", "finalize_layerwise_reload(model"]
    assert sorted(steps, key=source.index) == steps
    layer = nn.Linear(2, 2, bias=False)
    layerwise.record_metadata_for_reloading(layer)
    layerwise.initialize_layerwise_reload(layer)
    assert _unfilled(layer) == {".weight"}
    layer.weight.weight_loader(layer.weight, torch.ones(2, 2))
    assert not _unfilled(layer)


def test_experts_are_packed_on_the_first_load_only():
    from vllm.model_executor.layers.fused_moe.unquantized_fused_moe_method import UnquantizedFusedMoEMethod

    later = inspect.getsource(UnquantizedFusedMoEMethod._setup_kernel).partition("if not is_weight_update:")[
        2
    ]
    assert "self.moe_kernel.fused_experts.process_weights_after_loading(layer)" in later


def test_the_families_without_an_output_layer_have_none():
    import vllm.model_executor.models as models

    for file in ("gemma2", "gemma3n", "commandr", "cohere2_moe"):
        assert "self.lm_head" not in Path(models.__file__).with_name(f"{file}.py").read_text()


def test_the_gpus_runner_reloads_as_the_cpus_does():
    """A GPU gets the V2 model runner, and a CPU without Triton's backend gets V1."""
    from vllm.model_executor.model_loader.reload import inplace
    from vllm.v1.worker import gpu_model_runner as first
    from vllm.v1.worker.gpu import model_runner as second

    assert first.reload_weights is second.reload_weights is inplace.reload_weights
    v1, v2 = first.GPUModelRunner.reload_weights, second.GPUModelRunner.reload_weights
    assert list(inspect.signature(v1).parameters) == list(inspect.signature(v2).parameters)
    assert "self.reset_lora_state()" in inspect.getsource(v2)


@pytest.mark.parametrize("mended", [False, True])
def test_a_block_that_is_freed_asleep_is_released_once(mended, monkeypatch):
    """vLLM's own allocator, with a set in the place of the driver."""
    from vllm.device_allocator import cumem

    mapped, block = set(), (0, 1024, 4096, 0)
    monkeypatch.setattr(cumem, "cumem_available", True)
    monkeypatch.setattr(cumem, "create_and_map", mapped.add)
    monkeypatch.setattr(cumem, "unmap_and_release", mapped.remove)
    monkeypatch.setattr(cumem.CuMemAllocator, "instance", allocator := cumem.CuMemAllocator())
    monkeypatch.setattr(torch.cuda, "synchronize", lambda device: None)
    if mended:
        map_before_freeing()
    mapped.add(block)
    allocator.python_malloc_callback(block)
    allocator.sleep(offload_tags=())
    assert not mapped
    # The C extension releases whatever the callback returns.
    assert (allocator.python_free_callback(4096) in mapped) == mended
    assert "self.python_free_callback" in inspect.getsource(cumem.CuMemAllocator.use_memory_pool)
