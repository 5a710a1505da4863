"""A step's numbers, against transformers' own forward pass and plain loops."""

import copy
import json
import math
import shutil
import statistics

import pytest
import torch
from support import Spy, checkpoint, metrics, plain_logp, records, relative_error, run, spy
from transformers import AutoModelForCausalLM, AutoTokenizer

ONE_STEP = ["steps=1", "evaluation.before_training=false", "evaluation.max_tasks=1"]


def turns_of(batch):
    return [turn for group in batch.groups for turn in group.turns]


def with_weights(model, weights):
    model = copy.deepcopy(model)
    model.load_state_dict(
        {name.removeprefix("model."): value for name, value in weights.items()}, strict=False
    )
    return model


def test_each_pass_reads_the_sampled_ids_with_its_own_weights(quick, tiny_model, tmp_path):
    """Also under dropout, a temperature, and a generation config that would truncate."""
    folder = shutil.copytree(tiny_model(attention_dropout=0.5), tmp_path / "model")
    (folder / "generation_config.json").write_text(
        json.dumps({"do_sample": True, "top_k": 1, "top_p": 0.1, "repetition_penalty": 3.0})
    )
    run(tmp_path / "run", *quick, f"model.path={folder}", "rollout.temperature=0.6", "steps=3", spy())
    initial, tokenizer = AutoModelForCausalLM.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)

    for weights, batch in zip(Spy.weights, Spy.batches, strict=True):
        current = with_weights(initial, weights)
        for turn in turns_of(batch)[::3]:
            for values, model, prompt in [
                (turn.sampler_logp, current, turn.prompt_ids),
                (turn.old_logp, current, turn.prompt_ids),
                (turn.teacher_logp, current, turn.teacher_prompt_ids),
                (turn.ref_logp, initial, turn.prompt_ids),
            ]:
                expected = plain_logp(model, prompt, turn.token_ids, 0.6)[0]
                assert values.tolist() == pytest.approx(expected.tolist(), abs=1e-4)

    turns = turns_of(Spy.batches[-1])
    assert max(abs(turn.old_logp - turn.ref_logp).max() for turn in turns) > 0.05
    assert len({tuple(turn.token_ids) for turn in turns}) > len(turns) / 2
    assert any(tokenizer.encode(turn.response) != turn.token_ids.tolist() for turn in turns)
    assert any(turn.token_ids.max() >= len(tokenizer) for turn in turns)


def test_the_teacher_alone_reads_each_task_types_skill(quick, tiny_model, tmp_path):
    module = run(tmp_path, *quick, *ONE_STEP, "rollout.tasks_per_step=10", "rollout.group_size=2", spy())
    tokenizer, skills = AutoTokenizer.from_pretrained(tiny_model()), module.experiment.settings.skills.path
    own = {"pick_and_place_simple": "place.md", "look_at_obj_in_light": "look.md"}
    for group in Spy.batches[0].groups:
        for turn in group.turns:
            teacher, student = tokenizer.decode(turn.teacher_prompt_ids), tokenizer.decode(turn.prompt_ids)
            for file in skills.glob("*.md"):
                text = file.read_text().strip()
                assert (text in teacher) == (file.name in ("general.md", own[group.task.kind]))
                assert text not in student
    assert metrics(tmp_path)[1]["skills/match_rate"] == 1


def plain_advantages(episodes):
    scores = [[e["reward"] - (0 if turn["valid"] else 0.1) for turn in e["turns"]] for e in episodes]
    flat = [score for episode in scores for score in episode]
    mean, deviation = statistics.mean(flat), statistics.stdev(flat)
    return [[(score - mean) / (deviation + 1e-6) for score in episode] for episode in scores]


def plain_credit(episodes, advantages):
    tokens = [
        [
            (teacher - old, advantage)
            for turn, advantage in zip(episode["turns"], row, strict=True)
            for teacher, old in zip(turn["teacher_logp"], turn["old_logp"], strict=True)
        ]
        for episode, row in zip(episodes, advantages, strict=True)
    ]
    for own in tokens:
        credit = []
        for place, (gap, advantage) in enumerate(own):
            pool = [other[place] for other in tokens if other is not own and place < len(other)]
            total = sum(math.exp(g) for g, _ in pool)
            cti = sum(math.exp(g) * a for g, a in pool) / total - advantage if pool else advantage * gap
            credit.append(math.tanh(2.5 * cti))
        yield credit


def test_recorded_advantages_and_credit_follow_from_the_records(quick, tmp_path):
    run(tmp_path, *quick, *ONE_STEP)
    everything = []
    for group in range(3):
        episodes = [episode for episode in records(tmp_path, 1) if episode["group"] == group]
        assert len(episodes) == 4 and len({episode["task_id"] for episode in episodes}) == 1
        advantages = plain_advantages(episodes)
        for episode, row, credit in zip(
            episodes, advantages, plain_credit(episodes, advantages), strict=True
        ):
            assert [turn["advantage"] for turn in episode["turns"]] == pytest.approx(row)
            assert [c for turn in episode["turns"] for c in turn["credit"]] == pytest.approx(credit, abs=1e-5)
            everything += credit
    assert metrics(tmp_path)[1]["credit/rho"] == pytest.approx(
        statistics.mean(abs(c) > 0.1 for c in everything)
    )


@pytest.mark.parametrize(
    "changes",
    [
        ["update.micro_batch_tokens=1"],
        ["update.micro_batch_tokens=100000"],
        ["model.share_prefixes=false", "update.micro_batch_tokens=600"],
        ["update.aggregation=turn_mean", "update.micro_batch_tokens=300"],
        ["update.old_logp=sampler"],
        ["update.importance_cap=2"],
    ],
    ids=str,
)
def test_the_clipped_gradient_is_that_of_the_papers_loss(changes, quick, tiny_model, tmp_path):
    run(
        tmp_path,
        *quick,
        *ONE_STEP,
        "update.mini_batch_turns=999",
        "update.max_grad_norm=0.1",
        *changes,
        spy(),
    )
    model, losses = AutoModelForCausalLM.from_pretrained(tiny_model()), []
    for turn in turns_of(Spy.batches[0]):
        logp, entropy = plain_logp(model, turn.prompt_ids, turn.token_ids)
        credit, ref = torch.tensor(turn.credit), logp.detach()
        policy = -turn.advantage * (logp - ref).exp()
        losses.append(
            policy - 0.001 * entropy + 0.0125 * credit.sign() * (logp - ref) - 0.0125 * credit * logp
        )
    by_turn = "update.aggregation=turn_mean" in changes
    (torch.stack([loss.mean() for loss in losses]) if by_turn else torch.cat(losses)).mean().backward()
    norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)

    assert norm > 0.1
    assert metrics(tmp_path)[1]["update/grad_norm"] == pytest.approx(float(norm), rel=1e-4)
    assert relative_error(Spy.gradients[0].values(), [p.grad for p in model.parameters()]) < 1e-4


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_small_updates_reach_a_model_saved_in_bfloat16(precision, quick, tiny_model, tmp_path):
    folder = shutil.copytree(tiny_model(), tmp_path / "model")
    model = AutoModelForCausalLM.from_pretrained(tiny_model(), dtype=torch.bfloat16)
    model.save_pretrained(folder)
    changes = [f"model.path={folder}", "update.lr=1e-6", f"trainer.precision={precision}"]
    run(tmp_path / "run", *quick, *ONE_STEP, *changes, "update.dither=false")

    saved = checkpoint(tmp_path / "run")
    moved = saved["state_dict"]["policy.model.model.layers.0.mlp.up_proj.weight"]
    change = (moved - model.model.layers[0].mlp.up_proj.weight.float()).abs()
    assert (change > 0).float().mean() > 0.95 and change.max() < 1e-5
    assert {m["exp_avg"].dtype for m in saved["optimizer_states"][0]["state"].values()} == {torch.float32}
    logp = torch.tensor([value for e in records(tmp_path / "run", 1) for value in e["turns"][0]["old_logp"]])
    assert (logp != logp.bfloat16().float()).float().mean() > 0.9


@pytest.mark.parametrize(
    ("changes", "passes"),
    [
        (["method=craft"], {"old", "teacher", "reference"}),
        (["method=grpo"], {"old", "reference"}),
        (["method=grpo", "kl_weight=0", "update.old_logp=sampler"], set()),
    ],
)
def test_only_the_needed_passes_run(changes, passes, quick, tmp_path):
    run(tmp_path, *quick, *ONE_STEP, *changes)
    row = metrics(tmp_path)[1]
    assert {name for name in ("old", "teacher", "reference") if f"time/{name}" in row} == passes
    assert row["sampler/logp_gap_max"] < 1e-4
    assert row["tokens/computed"] < row["tokens/batch"]


def test_with_adapters_the_reference_is_the_initial_model(quick, tiny_model, tmp_path):
    run(tmp_path, *quick, "model.lora.rank=4", "steps=2", spy())
    initial, turns = AutoModelForCausalLM.from_pretrained(tiny_model()), turns_of(Spy.batches[1])
    for turn in turns[::3]:
        expected = plain_logp(initial, turn.prompt_ids, turn.token_ids)[0]
        assert turn.ref_logp.tolist() == pytest.approx(expected.tolist(), abs=1e-4)
    assert max(abs(turn.old_logp - turn.ref_logp).max() for turn in turns) > 0.05
    assert metrics(tmp_path)[2]["sampler/logp_gap_max"] < 1e-4


@pytest.mark.parametrize("architecture", ["gpt2", "gemma2"])
def test_a_model_that_cannot_share_trains_and_says_so(architecture, quick, tiny_model, tmp_path, caplog):
    run(tmp_path, *quick, *ONE_STEP, f"model.path={tiny_model(architecture)}", "steps=2")
    assert f"it is a {architecture} model" in caplog.text
    assert metrics(tmp_path)[2]["sampler/logp_gap_max"] < 1e-4
