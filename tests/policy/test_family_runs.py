"""Each family through training, the transformers sampler and export: whole and LoRA, one rank and two."""

import json
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from family_table import FAMILIES, UNLISTED, Scored, as_script, eager, gap, make_family, settings
from support import metrics, parity, relative_error, run

from craft.cli import main
from craft.errors import CraftError
from craft.policy.head import ScoreRequest
from craft.policy.loading import load_policy
from craft.policy.model import Pair
from craft.policy.source import ModelSource

pytestmark = pytest.mark.slow

SMALL = [
    *("steps=2", "method=grpo", "update.lr=3e-3", "rollout.tasks_per_step=2", "rollout.max_turns=1"),
    *("prompt.template='{{ task }}'", "evaluation.before_training=false", "evaluation.max_tasks=1"),
    *("callbacks.checkpoints.keep_every=1", "model.activation_checkpointing=true"),
    "+callbacks.scored={_target_:family_table.Scored}",
]
ROWS = [*FAMILIES, *UNLISTED]


def strategies(family, lora):
    """Both for models with experts or towers. The others take turns, to save time."""
    both = ["ddp", "fsdp"]
    if family in ("qwen3_moe", "gpt_oss", "gemma3", "gemma4"):
        return both
    return [both[(ROWS.index(family) + bool(lora)) % 2]]


def measure(model, folder, lora, *overrides):
    module = run(folder, *parity(model), *SMALL, f"model.lora.rank={lora}", *overrides)
    if not module.trainer.is_global_zero:
        return None
    main(["export", f"ckpt_path={folder}/checkpoints/step_000001.ckpt", f"out={folder}/exported"])
    base, rows = eager(model), metrics(folder)
    return {
        "eager": gap(base, Scored.steps[0]),
        "sampler": max(rows[step]["sampler/logp_gap_max"] for step in (1, 2)),
        "exported": gap(eager(folder / "exported"), Scored.steps[1]),
        "moved": gap(base, Scored.steps[1]),
        "gradient": rows[1]["update/grad_norm"],
    }


def assert_sound(found):
    assert max(found["eager"], found["sampler"], found["exported"]) < 5e-4 < 0.02 < found["moved"], found


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("families")
    for family in ROWS:
        make_family(folder / family, family)
    return folder


@pytest.fixture(scope="module")
def two_ranks(models):
    as_script(__file__, models, *ROWS, ranks=2)
    return json.loads((models / "found.json").read_text())


@pytest.mark.parametrize("lora", [0, 2], ids=["whole", "lora"])
@pytest.mark.parametrize("family", ROWS)
def test_a_family_trains_samples_and_exports(family, lora, models, two_ranks, tmp_path):
    alone = measure(models / family, tmp_path, lora)
    assert_sound(alone)
    for strategy in strategies(family, lora):
        together = two_ranks[f"{family}-{lora}-{strategy}"]
        assert_sound(together)
        assert together["gradient"] == pytest.approx(alone["gradient"], rel=1e-3)
    if lora:
        from peft import AutoPeftModelForCausalLM

        step = f"ckpt_path={tmp_path}/checkpoints/step_000001.ckpt"
        main(["export", step, f"out={tmp_path}/adapter", "adapter=true"])
        adapted = AutoPeftModelForCausalLM.from_pretrained(tmp_path / "adapter", attn_implementation="eager")
        assert gap(adapted, Scored.steps[1]) < 5e-4


@pytest.mark.parametrize("lora", [0, 2], ids=["whole", "lora"])
@pytest.mark.parametrize("family", ROWS)
def test_a_family_trains_in_the_precision_of_gpus(family, lora, models):
    source, ids = ModelSource.open(str(models / family)), np.arange(40, dtype=np.int32)
    logp, gradients = [], []
    for dtype in (torch.bfloat16, torch.float32):
        policy = load_policy(source, settings(lora), dtype)
        logp.append(policy([Pair(ids[:9], ids[9:]), Pair(ids[20:30], ids[:9])], ScoreRequest(1.0))[0])
        logp[-1].sum().backward()
        gradients.append([p.grad for p in policy.parameters() if p.grad is not None])
    assert 0 < relative_error(logp[:1], logp[1:]) < 0.03 and relative_error(*gradients) < 0.4


@pytest.mark.parametrize("sampler", ["vllm", "vllm_server"])
def test_gpt_oss_is_refused_for_vllm_before_anything_loads(sampler, models, tmp_path):
    with socket.socket() as unserved, pytest.raises(CraftError, match=r"gpt-oss.*sampler=transformers"):
        unserved.bind(("127.0.0.1", 0))
        urls = [f"sampler.urls=['http://127.0.0.1:{unserved.getsockname()[1]}']"] * (sampler == "vllm_server")
        run(tmp_path / "run", *parity(models / "gpt_oss"), f"sampler={sampler}", *urls)
    assert not (tmp_path / "run").exists()


if __name__ == "__main__":
    root, found = Path(sys.argv[1]), {}
    for family in sys.argv[2:]:
        for lora in (0, 2):
            for strategy in strategies(family, lora):
                name, ranks = (
                    f"{family}-{lora}-{strategy}",
                    [f"trainer.strategy={strategy}", "trainer.devices=2"],
                )
                found[name] = measure(root / family, root / name, lora, *ranks)
    if torch.distributed.get_rank() == 0:
        (root / "found.json").write_text(json.dumps(found))
