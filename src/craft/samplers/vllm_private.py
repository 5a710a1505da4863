"""Every use of what vLLM does not publish. tests/samplers/test_vllm_private.py guards each."""

from typing import TYPE_CHECKING

from craft.policy.weights import Weights

if TYPE_CHECKING:
    from vllm import LLM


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


def reload_weights(llm: "LLM", weights: Weights) -> set[str]:
    """Returns the parameters that got nothing, which vLLM only logs."""
    (model,) = llm.apply_model(lambda model: model)
    load, missed = model.load_weights, {name for name, _ in model.named_parameters()}

    def load_and_note(weights: Weights) -> set[str] | None:
        loaded = load(weights)
        # Some models do not say, and an engine that quantises makes parameters of its own.
        if loaded is None or llm.model_config.quantization:
            missed.clear()
        missed.difference_update(loaded or ())
        return loaded

    model.load_weights = load_and_note
    try:
        llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})
    finally:
        del model.load_weights
    return missed
