"""Each family in the real vLLM: alone, and split over two FSDP ranks by tensor parallelism."""

import gc
import json
import os
import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
import torch.distributed as dist
from family_table import FAMILIES, as_script, make_family, settings
from tokenizers import AddedToken
from torch.distributed.device_mesh import init_device_mesh
from transformers import AutoTokenizer

from craft.cluster.ranks import Ranks
from craft.errors import CraftError
from craft.policy.head import ScoreRequest
from craft.policy.loading import load_policy
from craft.policy.model import Pair
from craft.policy.source import ModelSource
from craft.policy.weights import local, trained_parameters, weights_for_vllm
from craft.samplers.base import Request, SamplerContext
from craft.samplers.vllm import VllmSampler
from craft.samplers.vllm_private import pack_experts_for_cpu
from craft.samplers.vllm_server import _write_weights

pytestmark = pytest.mark.vllm

# The CPU build comes without torchvision, which vLLM's other classes import.
ON_CPU = [f for f in FAMILIES if f not in ("qwen3_5_text", "qwen3_5", "gemma3", "gemma4", "gpt_oss")]
TAG_IDS = range(260, 320)
TAGS = [f"</act{number}>" for number in TAG_IDS]
PROMPTS = [np.random.default_rng(n).integers(0, 256, n, dtype=np.int32) for n in (150, 21)]


def started(source, stop=(), **engine):
    from vllm import ModelRegistry
    from vllm.distributed import destroy_model_parallel

    destroy_model_parallel()  # The last engine's groups, which have none for experts.
    (name,) = source.config.architectures  # Left alone, vLLM starts a process to look at each class.
    ModelRegistry.register_model(name, ModelRegistry.models[name].load_model_cls())
    ranks = Ranks.connect()
    sampler = VllmSampler(ranks.size, engine={"kv_cache_memory_bytes": 1 << 25, "max_num_seqs": 16} | engine)
    place = torch.float32, torch.device("cpu"), ranks, dist.is_initialized(), source.folder, 0.5
    sampler.start(SamplerContext(source, settings(), stop, 12, 244, *place))
    return sampler


def sample(sampler, prompts):
    sampler.submit([Request(n, prompt, 1.0, n) for n, prompt in enumerate(prompts)])
    done = []
    while len(done) < len(prompts):
        done += sampler.poll()
    sampler.finish()
    return sorted(done, key=lambda completion: completion.id)


@torch.no_grad()
def gap(policy, replies):
    pairs = [Pair(prompt, reply.token_ids) for prompt, reply in zip(PROMPTS, replies, strict=True)]
    return float(
        np.abs(policy(pairs, ScoreRequest(1.0))[0].numpy() - np.concatenate([r.logp for r in replies])).max()
    )


@torch.no_grad()
def shake(policy):
    for parameter in trained_parameters(policy).values():
        local(parameter).add_(torch.randn_like(local(parameter)), alpha=0.03)


def syncs(folder, mesh):
    """For each way of sending weights, the gap that stale ones leave and the gap after the sync."""
    source, found = ModelSource.open(str(folder)), {}
    sampler = started(source)
    replies = sample(sampler, PROMPTS)
    for lora in (0, 2):
        policy = load_policy(source, settings(lora), torch.float32, mesh=mesh)
        for route in ("vllm", "vllm_server"):
            shake(policy)
            stale = gap(policy, replies)
            if route == "vllm":
                sampler.sync(policy)
            else:  # The calls behind a server's routes. test_vllm.py starts a whole one.
                files = folder / f"sent-{os.getpid()}"
                _write_weights(weights_for_vllm(policy.model, source, torch.float32), files)
                sampler._llm.collective_rpc("reload_weights", kwargs={"weights_path": str(files)})
                pack_experts_for_cpu(sampler._llm)
                sampler._llm.reset_prefix_cache()
            replies = sample(sampler, PROMPTS)
            found[f"{route}, LoRA rank {lora}"] = stale, gap(policy, replies)
    return found


def crowded_rollout(folder):
    """Many replies end by a stop text at once, in a cache that holds a few of their prompts."""
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.add_tokens([AddedToken(tag, special=True) for tag in TAGS])
    tokenizer.save_pretrained(folder)
    sampler = started(ModelSource.open(str(folder)), stop=["</act"], num_gpu_blocks_override=24)
    scheduler, freed, scheduled = sampler._llm.llm_engine.engine_core.engine_core.scheduler, [], []
    free, schedule = scheduler._free_request, scheduler.schedule

    def watched_free(request, *arguments, **options):
        freed.append([len(scheduled), request.request_id.rpartition("-")[0]])
        return free(request, *arguments, **options)

    def watched_schedule(*arguments, **options):
        output = schedule(*arguments, **options)
        scheduled.append(output.total_num_scheduled_tokens)
        return output

    scheduler._free_request, scheduler.schedule = watched_free, watched_schedule
    prompts = np.random.default_rng(0).integers(0, 256, (20, 140), dtype=np.int32)
    replies = [reply.token_ids.tolist() for _ in range(3) for reply in sample(sampler, prompts)]
    return {"freed": freed, "scheduled": scheduled, "replies": replies}


def work(root, families):
    os.environ.pop("VLLM_CPU_KVCACHE_SPACE", None)
    mesh = init_device_mesh("cpu", (2,)) if "RANK" in os.environ else None
    torch.manual_seed(0)
    found = {}
    for family in families:
        try:
            found[family] = syncs(root / family, mesh)
        except CraftError as error:
            found[family] = str(error)
        gc.collect()
    name = f"rank-{dist.get_rank()}" if mesh else "alone"
    found |= crowded_rollout(shutil.copytree(root / "qwen3", root / name))
    found["mapped"] = [region.path for region in psutil.Process().memory_maps()]
    (root / f"{name}.json").write_text(json.dumps(found))


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    root = tmp_path_factory.mktemp("families")
    for family in [*ON_CPU, "gpt_oss"]:
        make_family(root / family, family)
    as_script(__file__, root, *ON_CPU, "gpt_oss")
    as_script(__file__, root, *ON_CPU, ranks=2)
    return {file.stem: json.loads(file.read_text()) for file in root.glob("*.json")}


@pytest.mark.parametrize("place", ["alone", "rank-0", "rank-1"])
@pytest.mark.parametrize("family", ON_CPU)
def test_vllm_follows_the_trainer(family, place, found):
    cells = found[place][family]
    assert len(cells) == 4, cells
    assert all(fresh < 5e-4 < 0.05 < stale for stale, fresh in cells.values()), cells


def test_tensors_that_vllm_drops_are_named(found):
    """Which is why this family is refused."""
    assert "got no new weights" in found["alone"]["gpt_oss"]


def test_stop_texts_match_special_tokens(found):
    replies = found["alone"]["replies"]
    assert not any(token in TAG_IDS for reply in replies for token in reply[:-1])
    assert sum(reply[-1] in TAG_IDS for reply in replies) > len(replies) / 2


def test_tensor_parallel_schedulers_stay_alike(found):
    first, second = found["rank-0"], found["rank-1"]
    assert max(Counter(step for step, _ in first["freed"]).values()) > 2
    assert (first["freed"], first["scheduled"]) == (second["freed"], second["scheduled"])


def test_tensor_parallel_ranks_hold_no_memory_that_another_job_would_name_alike(found):
    assert not [path for path in found["rank-0"]["mapped"] if "cpushm" in path]


if __name__ == "__main__":
    work(Path(sys.argv[1]), sys.argv[2:])
