"""How the engine is started on a GPU. A recorder stands in for it, as a CPU build takes another path."""

from unittest import mock

import torch
from family_table import settings

from craft.cluster.ranks import Ranks
from craft.policy.source import ModelSource
from craft.samplers import SamplerContext, vllm


def test_it_schedules_synchronously_and_guards_its_blocks_from_the_start(tiny_model, tmp_path, monkeypatch):
    calls = mock.Mock()
    monkeypatch.setattr(vllm, "_import_engine", lambda: calls.engine)
    monkeypatch.setattr(vllm, "map_before_freeing", calls.guard)
    monkeypatch.setenv("VLLM_HOST_IP", "127.0.0.1")
    context = SamplerContext(
        source=ModelSource.open(str(tiny_model())),
        model=settings(),
        stop=(),
        max_response_tokens=8,
        max_prompt_tokens=64,
        dtype=torch.bfloat16,
        device=torch.device("cuda", 0),
        ranks=Ranks(),
        sharded=False,
        scratch=tmp_path,
        memory_fraction=0.5,
    )
    vllm.VllmSampler().start(context)
    assert [name for name, *_ in calls.mock_calls] == ["guard", "engine", "engine().sleep"]
    assert calls.engine.call_args.kwargs["async_scheduling"] is False
