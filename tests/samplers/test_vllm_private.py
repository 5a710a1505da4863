"""If this fails after an upgrade, vLLM has moved what samplers/vllm_private.py calls."""

import inspect

import pytest

pytestmark = pytest.mark.vllm


def test_open_requests_can_be_listed_and_aborted():
    from vllm.v1.engine.llm_engine import LLMEngine, OutputProcessor

    assert "internal" in inspect.signature(LLMEngine.abort_request).parameters
    assert "self.output_processor =" in inspect.getsource(LLMEngine.__init__)
    assert OutputProcessor(None, log_stats=False).request_states == {}
