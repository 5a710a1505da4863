"""Each teacher and hint, and the divergences to it, against plain transformers."""

import copy
import json
import shutil

import pytest
import torch
from support import Spy, checkpoint, make_model, metrics, plain_logp, relative_error, run, same_weights, spy
from transformers import AutoModelForCausalLM, AutoTokenizer

from craft.config import compose
from craft.errors import CraftError
from craft.policy.head import LOGITS_PER_CHUNK

BRIEF = ["evaluation.before_training=false", "evaluation.every=0", "evaluation.max_tasks=1"]
BRIEF += ["prompt.template='{{ task }} {{ observation }}'", "rollout.tasks_per_step=2"]


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    """Another family, with a vocabulary that is padded further."""
    return make_model(tmp_path_factory.mktemp("teacher"), "llama", seed=1, vocab_size=328)


def distribution(model, prompt, response):
    ids = torch.tensor([[*prompt, *response]]).long()
    return (model(ids).logits[0, len(prompt) - 1 : -1].double() / 0.8).softmax(-1)


def kl(first, second):
    return (first * (first / second).log()).sum(-1)


PLAIN = {
    "forward": lambda p, q: kl(q, p),
    "reverse": kl,
    "jsd": lambda p, q: (kl(p, (p + q) / 2) + kl(q, (p + q) / 2)) / 2,
}


@pytest.mark.parametrize(("divergence", "k"), [("forward", 9999), ("reverse", 320), ("jsd", 320), ("jsd", 5)])
def test_divergences_and_gradients_equal_a_plain_loop(
    divergence, k, quick, tiny_model, tmp_path, monkeypatch
):
    monkeypatch.setitem(LOGITS_PER_CHUNK, "cpu", 320 * 16)
    alone = ["method.policy_weight=0", "method.entropy_weight=0", "kl_weight=0", "update.max_grad_norm=1e6"]
    chosen = ["method=distill", f"method.divergence={divergence}", f"method.top_k={k}", "method.weight=2"]
    sizes = ["update.mini_batch_turns=99", "update.micro_batch_tokens=200", "rollout.temperature=0.8"]
    run(tmp_path, *quick, *BRIEF, *alone, *chosen, *sizes, "steps=1", spy())
    model, values = AutoModelForCausalLM.from_pretrained(tiny_model()), []
    for turn in Spy.batches[0].turns:
        p = distribution(model, turn.prompt_ids, turn.token_ids)
        q = distribution(model, turn.teacher_prompt_ids, turn.token_ids).detach()
        if k < 320:
            top = q.topk(k).indices
            p, q = (torch.cat([d.gather(1, top), 1 - d.gather(1, top).sum(1, True)], 1) for d in (p, q))
        values.append(PLAIN[divergence](p, q))
    loss = torch.cat(values).mean()
    assert metrics(tmp_path)[1]["loss/distill"] == pytest.approx(loss.item(), rel=1e-4)
    assert relative_error(Spy.gradients[0].values(), torch.autograd.grad(2 * loss, model.parameters())) < 1e-4


@pytest.mark.parametrize("weights", ["self", "frozen", "ema", "model"])
def test_each_teacher_scores_with_its_own_weights(weights, quick, tiny_model, other, tmp_path):
    path = [f"teacher.path={other}"] if weights == "model" else []
    chosen = ["method=distill", f"teacher={weights}", "teacher.ema_rate=0.3", *path, "update.lr=1e-2"]
    run(tmp_path, *quick, *BRIEF, *chosen, "steps=3", spy())
    first, second, third = Spy.weights
    averaged = {n: 0.7 * (0.7 * first[n] + 0.3 * second[n]) + 0.3 * third[n] for n in first}
    teacher = AutoModelForCausalLM.from_pretrained(other if path else tiny_model())
    expected = {"self": third, "frozen": first, "ema": averaged, "model": {}}[weights]
    teacher.load_state_dict({name.removeprefix("model."): w for name, w in expected.items()}, strict=False)
    for turn in Spy.batches[2].turns:
        logp = plain_logp(teacher, turn.teacher_prompt_ids, turn.token_ids)[0]
        assert turn.teacher_logp == pytest.approx(logp.detach().numpy(), abs=1e-4)


def test_a_frozen_teacher_is_the_reference_and_with_adapters_the_base(quick, tiny_model, tmp_path):
    chosen = ["method=sdar", "teacher=frozen", "teacher.hint=none", "skills.path=null", "update.lr=1e-2"]
    for lora in (0, 2):
        module = run(
            tmp_path / str(lora), *quick, *BRIEF, *chosen, f"model.lora.rank={lora}", "steps=2", spy()
        )
        with module.engine.models.teacher() as teacher, module.engine.models.reference() as reference:
            assert teacher is reference and (teacher is module.policy) == bool(lora)
        turn = Spy.batches[1].turns[0]
        base = plain_logp(AutoModelForCausalLM.from_pretrained(tiny_model()), turn.prompt_ids, turn.token_ids)
        assert turn.teacher_logp == pytest.approx(base[0].detach().numpy(), abs=1e-4)
        assert abs(turn.teacher_logp - turn.old_logp).max() > 1e-2


@pytest.mark.parametrize("method", ["distill", "craft"])
def test_a_sibling_hint_is_another_episodes_success(method, quick, tiny_model, tmp_path):
    chosen = [f"method={method}", "teacher.hint=sibling", "skills.path=null", "update.mini_batch_turns=999"]
    run(
        tmp_path,
        *quick,
        *BRIEF,
        *chosen,
        "rollout.tasks_per_step=6",
        "rollout.group_size=3",
        "steps=1",
        spy(),
    )
    tokenizer, hinted = AutoTokenizer.from_pretrained(tiny_model()), set()
    for group in Spy.batches[0].groups:
        for episode in group.episodes:
            solved = [other for other in group.episodes if other.success and other is not episode]
            hinted.add(bool(solved))
            for turn in episode.turns:
                if solved:
                    shown = tokenizer.decode(turn.teacher_prompt_ids)
                    assert any("\n".join(t.action for t in other.turns) in shown for other in solved)
                else:
                    assert turn.trust == 0 and (turn.teacher_logp == turn.old_logp).all()
    assert hinted == {True, False}


def test_a_method_chooses_its_teacher_and_the_command_line_wins():
    chosen = [
        compose(given).teacher.weights for given in ([], ["method=vetted"], ["teacher=ema", "method=vetted"])
    ]
    assert chosen == ["self", "frozen", "ema"]


def test_a_wrong_teacher_is_refused_before_loading(quick, other, tmp_path, monkeypatch):
    monkeypatch.setattr(
        AutoModelForCausalLM, "from_pretrained", lambda *_, **__: pytest.fail("it was loaded")
    )
    foreign = shutil.copytree(other, tmp_path / "foreign")
    tokenizer = json.loads((foreign / "tokenizer.json").read_text())
    vocabulary = tokenizer["model"]["vocab"]
    vocabulary["a"], vocabulary["b"] = vocabulary["b"], vocabulary["a"]
    (foreign / "tokenizer.json").write_text(json.dumps(tokenizer))
    for given, message in (
        (["teacher=model", f"teacher.path={foreign}"], "another tokenizer"),
        (["teacher=model", f"teacher.path={tmp_path}/absent"], "teacher.path=.* is not a folder"),
        (["teacher=model"], "go together"),
        ([f"teacher.path={other}"], "go together"),
    ):
        with pytest.raises(CraftError, match=message):
            run(tmp_path / "run", *quick, *given)


def test_the_average_and_the_evidence_resume_exactly(quick, tmp_path):
    settings = [*quick, *BRIEF, "method=vetted", "teacher=ema", "teacher.ema_rate=0.5", "steps=3"]
    run(tmp_path / "straight", *settings)
    run(tmp_path / "resumed", *settings, "steps=2")
    before = copy.deepcopy(checkpoint(tmp_path / "resumed"))
    with pytest.raises(CraftError, match="weights was 'ema'"):
        run(tmp_path / "resumed", *settings, "teacher=frozen", "ckpt_path=last")
    run(tmp_path / "resumed", *settings, "ckpt_path=last")
    straight, resumed = (checkpoint(tmp_path / name) for name in ("straight", "resumed"))
    assert same_weights(tmp_path / "straight", tmp_path / "resumed")
    torch.testing.assert_close(resumed["teacher_average"], straight["teacher_average"], rtol=0, atol=0)
    assert resumed["craft"]["method_memory"] == straight["craft"]["method_memory"]
    assert resumed["craft"]["method_memory"] != before["craft"]["method_memory"]


def test_one_mini_batch_needs_no_pass_for_old(quick, tiny_model, tmp_path):
    run(tmp_path, *quick, *BRIEF, "method=grpo", "update.mini_batch_turns=99", "steps=1", spy())
    assert "time/old" not in metrics(tmp_path)[1] and metrics(tmp_path)[1]["sampler/logp_gap_max"] < 1e-4
    model = AutoModelForCausalLM.from_pretrained(tiny_model())
    for turn in Spy.batches[0].turns:
        expected = plain_logp(model, turn.prompt_ids, turn.token_ids)[0].detach().numpy()
        assert turn.old_logp == pytest.approx(expected, abs=1e-4)
