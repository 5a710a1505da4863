"""GiGPO against SDAR's recorded advantages; DAPO, GSPO, RLOO and Dr. GRPO against TRL."""

import json
from collections import defaultdict
from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
import torch
from support import Spy, metrics, run, spy

from craft.config import build, compose, read_settings
from craft.config.settings import AdvantageSettings
from craft.episode import Episode, Group, Task, Turn
from craft.learning.mini_batches import mini_batches
from craft.methods import Coefficients, Method, Tokens
from craft.methods.base_loss import BaseLoss
from craft.objectives.aggregation import token_weights

NO_IDS = np.zeros(0, np.int32)


def group_of(episodes):
    """From each episode's turns, as mappings with `observation`, `reward` and `valid`."""

    def turn(row):
        seen = {"observation": row["observation"], "reward": row["reward"]}
        return Turn("", "", "", row["valid"], NO_IDS, NO_IDS, NO_IDS, **seen)

    task = Task("t", "")
    return Group(
        0, task, [Episode(task, [*map(turn, rows)], sum(r["reward"] for r in rows)) for rows in episodes]
    )


def chosen(name, *overrides):
    settings = read_settings(compose([f"method={name}", *overrides]))
    return build("method", settings.method, Method), settings


def test_gigpo_equals_the_recorded_original(real_data):
    lines = (real_data / "reference/gigpo_advantages.jsonl").read_text().splitlines()
    assert len(lines) > 4
    for row in map(json.loads, lines):
        base = BaseLoss(
            advantage="gigpo",
            divide_by_std=row["mode"] == "mean_std_norm",
            discount=row["gamma"],
            step_weight=row["step_weight"],
            similarity=row["similarity"],
        )
        settings = AdvantageSettings(over="turns", malformed_penalty=row["malformed_penalty"])
        for episodes in row["groups"]:
            expected = [turn["advantage"] for turns in episodes for turn in turns]
            assert base.advantages(group_of(episodes), settings).tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["dapo", "gspo", "rloo", "dr_grpo"])
def test_advantages_equal_a_plain_loop(name):
    rewards, (method, settings) = [3.0, 0.0, 1.0, 1.0, -2.0], chosen(name)
    episodes = [
        [{"observation": "", "valid": True, "reward": reward / n}] * n for n, reward in enumerate(rewards, 1)
    ]
    expected = []
    for index, reward in enumerate(rewards):
        others = rewards[:index] + rewards[index + 1 :] if name == "rloo" else rewards
        scale = np.std(rewards, ddof=1) if name in ("dapo", "gspo") else 1
        expected += [(reward - np.mean(others)) / scale] * (index + 1)
    assert method.advantages(group_of(episodes), settings.advantage).tolist() == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.extras
@pytest.mark.parametrize(
    ("name", "loss_type", "level", "low", "high", "spread"),
    [
        ("dapo", "dapo", "token", 0.2, 0.28, 0.4),
        ("gspo", "grpo", "sequence", 3e-4, 4e-4, 1e-3),
        ("dr_grpo", "dr_grpo", "token", 0.2, 0.2, 0.4),
        ("rloo", None, None, 0.2, 0.2, 0.15),
    ],
)
def test_losses_and_gradients_equal_trls(name, loss_type, level, low, high, spread):
    trl = pytest.importorskip("trl")
    method, settings = chosen(name, "kl_weight=0", "rollout.max_response_tokens=9")
    torch.manual_seed(0)
    lengths, advantage = torch.randint(1, 8, (40,)), torch.randn(40).double()
    mask, old = torch.arange(7) < lengths[:, None], -torch.rand(40, 7).double()
    logp = (old + spread * torch.randn(40, 7)).requires_grad_()
    turn = torch.arange(40).repeat_interleave(lengths)
    tokens = Tokens(logp[mask], torch.ones(len(turn)), old[mask], advantage[turn], turn=turn)
    terms = method.terms(tokens, Coefficients(1, 0, 0))
    weights = token_weights(lengths, settings.update.aggregation, settings.rollout.max_response_tokens)[turn]
    ours = sum(term.weight * (weights * term.values).sum() for term in terms.values())
    assert 0 < terms["policy/clip_fraction"].values.mean() < 0.6

    off = dict.fromkeys(("use_vllm", "aux_loss_enabled", "_entropy_bonus_enabled"), False)
    trainer = mock.MagicMock(**off, top_entropy_quantile=1.0, off_policy_mask_threshold=None, beta=0.0)
    trainer.configure_mock(loss_type=loss_type, importance_sampling_level=level, max_completion_length=9)
    trainer.configure_mock(epsilon_low=low, epsilon_high=high, current_gradient_accumulation_steps=1)
    trainer.configure_mock(
        **{"args.delta": None, "args.steps_per_generation": 1, "accelerator.num_processes": 1}
    )
    trainer.accelerator.gather = trainer.accelerator.gather_for_metrics = lambda tensor: tensor
    trainer.accelerator.reduce = lambda tensor, **_: tensor
    trainer._metrics = {"train": defaultdict(list)}
    trainer._get_per_token_logps_and_entropies.return_value = logp, torch.ones(40, 7), None
    inputs = dict.fromkeys(("prompt_ids", "prompt_mask", "completion_ids", "completion_mask"), mask.long())
    inputs |= {"advantages": advantage, "num_items_in_batch": mask.sum().double()}
    inputs |= {"old_per_token_logps": old, "old_logps": (old * mask).sum(1)}
    compute = trl.GRPOTrainer._compute_loss if loss_type else trl.RLOOTrainer._compute_loss
    theirs = compute(trainer, None, inputs)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(loss, logp) for loss in (ours, theirs)))


def test_dapo_replaces_groups_whose_scores_are_equal(quick, tmp_path):
    small = ["rollout.group_size=2", "advantage.malformed_penalty=0", "evaluation.max_tasks=1", "steps=1"]
    run(tmp_path, *quick, *small, "method=dapo", spy())
    batch, row = Spy.batches[0], metrics(tmp_path)[1]
    assert [len({episode.reward for episode in group.episodes}) for group in batch.groups] == [2, 2, 2]
    played = batch.episodes + batch.set_aside
    assert row["rollout/episodes"] == len(played) > 6
    assert row["train/success"] == pytest.approx(np.mean([episode.success for episode in played]))


def test_a_base_combines_with_a_teachers_term():
    method, settings = chosen("distill", "base=dr_grpo")
    assert method.needs.top_k and not method.base.divide_by_std
    assert settings.update.aggregation == "fixed_length"


@pytest.mark.parametrize("seed", range(20))
def test_mini_batches_are_even_and_keep_runs_whole(seed):
    random = np.random.default_rng(seed)
    count, size = int(random.integers(1, 600)), int(random.integers(1, 300))
    sizes = [len(batch) for batch in mini_batches([1] * count, size, True, seed)]
    assert (sum(sizes), len(sizes)) == (count, -(-count // size)) and max(sizes) <= min(size, min(sizes) + 1)
    runs = random.integers(1, 17, 30).tolist()
    batches = mini_batches(runs, size, True, seed)
    assert sorted(index for batch in batches for index in batch) == list(range(sum(runs)))
    for start, end in pairwise(np.cumsum([0, *runs])):
        assert any(set(range(start, end)) <= set(batch) for batch in batches)
