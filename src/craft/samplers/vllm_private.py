"""Every use of what vLLM does not publish. tests/samplers/test_vllm_private.py guards each."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vllm import LLM


def abort_open_requests(llm: "LLM") -> None:
    """No public call lists the requests under the ids that the engine gave them."""
    engine = llm.llm_engine
    engine.abort_request(list(engine.output_processor.request_states), internal=True)
