"""Methods and teachers give the same updates however the work is cut, and after a resume."""

import pytest
import torch
from support import (
    Spy,
    checkpoint,
    metrics,
    records,
    relative_error,
    run,
    run_on_two_ranks,
    same_weights,
    spy,
)

pytestmark = pytest.mark.slow

COMMON = ["steps=2", "update.lr=1e-4", "evaluation.before_training=false", "evaluation.max_tasks=2"]
COMMON += ["prompt.template='{{ task }} {{ observation }}'", spy("gradients.pt")]
CASES = {
    **{name: [f"method={name}"] for name in ("gigpo", "dapo", "gspo", "rloo", "dr_grpo")},
    "old from the update": ["method=distill", "teacher.hint=sibling", "update.mini_batch_turns=99"],
    "reverse": ["method=distill", "method.divergence=reverse", "base=gspo"],
    "jsd, adapters": ["method=distill", "method.divergence=jsd", "model.lora.rank=2"],
    "vetted, average": ["method=vetted", "teacher=ema", "teacher.ema_rate=0.5", "rollout.group_size=8"],
    "average of adapters": ["method=craft", "teacher=ema", "teacher.ema_rate=0.5", "model.lora.rank=2"],
    "average, offloaded": ["method=distill", "teacher=ema", "teacher.ema_rate=0.5", "update.offload=idle"],
    "guided": ["method=guided", "rollout.group_size=6"],
    "guided, adapters": ["method=guided", "teacher.hint=feedback", "prompt.mode=chat", "model.lora.rank=2"],
    "sft, adapters": ["method=sft", "env._target_=support.Tutored", "model.lora.rank=2"],
    "another model": ["method=distill", "teacher=model", "teacher.hint=none"],
}


@pytest.fixture(scope="module")
def settings(tiny_model):
    from support import parity

    def of(case):
        path = [f"teacher.path={tiny_model('llama', seed=1)}"] if "teacher=model" in CASES[case] else []
        return [*parity(tiny_model()), *COMMON, *CASES[case], *path]

    return of


@pytest.fixture(scope="module")
def two_ranks(settings, tmp_path_factory):
    """Each case under DDP, and under FSDP with a resume between its two steps."""
    root, runs = tmp_path_factory.mktemp("ranks"), []
    for number, case in enumerate(CASES):
        runs.append((root / f"ddp{number}", [*settings(case), "trainer=ddp"]))
        for more in ("steps=1", "ckpt_path=last"):
            runs.append((root / f"fsdp{number}", [*settings(case), "trainer=fsdp", more]))
    run_on_two_ranks((folder, [*overrides, "trainer.accelerator=cpu"]) for folder, overrides in runs)
    return root


def assert_close(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert relative_error(ours.values(), theirs.values()) < 1e-3


def test_any_cut_and_a_resume_give_the_same_updates(settings, two_ranks, tmp_path):
    """One test for all cases, so that the two ranks start once however the tests are shared out."""
    for number, case in enumerate(CASES):
        print(case)
        whole, cut, resumed = (tmp_path / f"{name}{number}" for name in ("whole", "cut", "resumed"))
        run(whole, *settings(case))
        expected = Spy.gradients
        run(cut, *settings(case), "update.micro_batch_tokens=1")
        assert_close(Spy.gradients, expected)
        run(resumed, *settings(case), "steps=1")
        run(resumed, *settings(case), "ckpt_path=last")
        assert same_weights(whole, resumed)

        assert_close(torch.load(two_ranks / f"ddp{number}/gradients.pt"), expected)
        second = expected[int(metrics(whole)[1]["update/count"]) :]
        assert_close(torch.load(two_ranks / f"fsdp{number}/gradients.pt"), second)
        for folder in (two_ranks / f"ddp{number}", two_ranks / f"fsdp{number}"):
            for ours, theirs in zip(records(folder, 2), records(whole, 2), strict=True):
                for name in {"old_logp", "teacher_logp"} & theirs["turns"][0].keys():
                    assert ours["turns"][0][name] == pytest.approx(theirs["turns"][0][name], abs=1e-4)
            memory = checkpoint(whole)["craft"]["method_memory"]
            for topic, evidence in checkpoint(folder)["craft"]["method_memory"].items():
                if evidence != memory[topic]:
                    torch.testing.assert_close(evidence, memory[topic], atol=1e-3, rtol=0)
