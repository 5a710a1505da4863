"""Trust follows what rewards say of each skill."""

import json
import shutil

import pytest
import torch
from support import ROOT, Spy, metrics, run, spy

from craft.objectives.evidence import Evidence, agreement, lean


def test_lean_times_reward_is_the_slope_of_reward_towards_the_teacher():
    torch.manual_seed(0)
    student, teacher = torch.randn(2, 6, dtype=torch.float64).log_softmax(-1)
    rewards, tilt = (
        torch.rand(6, dtype=torch.float64),
        torch.zeros((), dtype=torch.float64, requires_grad=True),
    )
    (((1 - tilt) * student + tilt * teacher).softmax(-1) @ rewards).backward()
    leans = lean(student.expand(6, 6), teacher.expand(6, 6), torch.arange(6))
    assert float(student.exp() @ leans) == pytest.approx(0, abs=1e-12)
    assert float(student.exp() @ (leans * rewards)) == pytest.approx(float(tilt.grad))


@pytest.mark.parametrize("size", [2, 8])
def test_a_teacher_that_knows_nothing_is_seldom_trusted(size):
    torch.manual_seed(0)
    found = torch.tensor([agreement(torch.randn(size), torch.arange(size) % 2.0) for _ in range(2000)])
    assert float(found.var()) == pytest.approx(1, abs=0.1)
    assert sum(Evidence().after(1, ten.tolist()).trust for ten in found.view(-1, 10)) / 200 < 0.01
    assert agreement(torch.randn(size), torch.ones(size)) is None


@pytest.mark.slow
def test_only_the_right_skills_are_distilled(tmp_path):
    skills = shutil.copytree(ROOT / "src/craft/skills/household", tmp_path / "skills")
    mapping = json.loads((skills / "skill_mapping.json").read_text())
    mapping["task_to_skill"] |= {"wash": "cool", "cool": "wash"}
    (skills / "skill_mapping.json").write_text(json.dumps(mapping))
    brief = [
        "steps=3",
        "update.lr=0",
        "method.kl_weight=0",
        "evaluation.max_tasks=1",
        "callbacks.report=null",
    ]
    run(tmp_path / "run", "method=vetted", f"skills.path={skills}", *brief, spy())
    row = metrics(tmp_path / "run")[3]
    trusts = {kind: row[f"teacher/trust/{kind}"] for kind in ("fetch", "heat", "wash", "cool")}
    assert trusts["heat"] > 0.3 > 0.1 > max(trusts["wash"], trusts["cool"])
    assert row["rollout/episodes"] == 8 * 8
    for group in Spy.batches[2].groups:
        assert max(turn.trust for turn in group.turns) == pytest.approx(trusts[group.task.kind])
