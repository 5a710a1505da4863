"""Trust follows what rewards say of each skill."""

import json
import shutil

import numpy as np
import pytest
import torch
from support import ROOT, Spy, metrics, run, spy

from craft.episode import Episode, Group, Task
from craft.methods.batch import ScoredTurn
from craft.methods.vetted import Vetted
from craft.objectives.evidence import Evidence, agreement, preference


def test_lean_times_reward_is_the_slope_of_reward_towards_the_teacher():
    torch.manual_seed(0)
    student, teacher = torch.randn(2, 6, dtype=torch.float64).log_softmax(-1)
    rewards, tilt = (
        torch.rand(6, dtype=torch.float64),
        torch.zeros((), dtype=torch.float64, requires_grad=True),
    )
    (((1 - tilt) * student + tilt * teacher).softmax(-1) @ rewards).backward()
    preferences = preference(student.expand(6, 6), teacher.expand(6, 6), torch.arange(6))
    assert float(student.exp() @ preferences) == pytest.approx(0, abs=1e-12)
    assert float(student.exp() @ (preferences * rewards)) == pytest.approx(float(tilt.grad))


@pytest.mark.parametrize("size", [2, 8])
def test_a_teacher_that_knows_nothing_is_seldom_trusted(size):
    torch.manual_seed(0)
    found = torch.tensor([agreement(torch.randn(size), torch.arange(size) % 2.0) for _ in range(2000)])
    assert float(found.var()) == pytest.approx(1, abs=0.1)
    assert sum(Evidence().after(1, ten.tolist()).trust for ten in found.view(-1, 10)) / 200 < 0.1
    assert agreement(torch.randn(size), torch.ones(size)) is None


def coin_group(kind, wins, likes):
    """Eight episodes of two tosses, of which `wins` toss 0 both times and win.

    `likes` has, for each toss, the teacher's probability of 0. The student's is a half.
    """
    task, episodes = Task(kind, "toss", kind), []
    for number in range(8):
        won, turns = number < wins, []
        for like in likes:
            ids = np.array([0 if won else 1], np.int32)
            turn = ScoredTurn("", "", "", True, ids, ids, np.zeros(1), advantage=won - wins / 8)
            turn.teacher_top, turn.old_buckets = np.zeros((1, 1), np.int32), np.log([[0.5, 0.5]])
            turn.teacher_buckets = np.log([[like, 1 - like]])
            turns.append(turn)
        episodes.append(Episode(task, turns, float(won), won))
    return Group(0, task, episodes)


def test_topics_count_alike_and_only_the_better_episodes_are_imitated():
    kinds = ("common", "common", "common", "rare")
    groups = [coin_group(kind, 2, (0.5, 0.5)) for kind in kinds]
    Vetted().vet([*groups, Group(4, Task("lost", "toss", "lost"), [])], {})
    for own in (groups[:3], groups[3:]):  # Each has the weight of two groups, with four winning turns each.
        assert sum(turn.advantage for group in own for turn in group.turns) == pytest.approx(2 * 4 * 0.75)
    for episode in (episode for group in groups for episode in group.episodes):
        assert all((turn.advantage != 0) == episode.success and not turn.trust for turn in episode.turns)


def test_a_trusted_teacher_leaves_half_to_reward():
    groups = [coin_group("right", 4, (0.9, 0.9)) for _ in range(2)]
    Vetted().vet(groups, {})
    assert {(turn.trust, turn.advantage) for turn in groups[0].turns} == {(1, 0.25), (1, 0)}


def test_trust_is_kept_by_topic_and_by_turn_and_lapses_only_in_failure():
    likes, memory = {"right": (0.9, 0.9), "wrong": (0.1, 0.1), "at first": (0.9, 0.4)}, {}

    def step(wins):
        groups = [coin_group(kind, wins, liked) for kind, liked in likes.items()]
        logged = Vetted().vet(groups, memory)
        return logged, {g.task.kind: [turn.trust for turn in g.episodes[0].turns] for g in groups}

    step(4)
    logged, trusts = step(4)
    assert trusts == {"right": [1, 1], "wrong": [0, 0], "at first": [1, 0]}
    assert logged == {"teacher/trust/right": 1, "teacher/trust/wrong": 0, "teacher/trust/at first": 1}
    assert [step(8) for _ in range(10)][-1][1] == trusts
    assert [step(0) for _ in range(10)][-1][1]["right"] == [0, 0]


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
    kinds = [group.task.kind for group in Spy.batches[2].groups]
    for kind, group in zip(kinds, Spy.batches[2].groups, strict=True):
        share = 8 / len(set(kinds)) / kinds.count(kind)
        assert max(turn.trust for turn in group.turns) == pytest.approx(share * trusts[kind])
