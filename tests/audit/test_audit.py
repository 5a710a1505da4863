"""The audit, on a game whose values can be worked out exactly."""

import itertools
import json

import numpy as np
import pytest
import support
import torch
from scipy.stats import spearmanr
from support import run
from transformers import AutoModelForCausalLM, AutoTokenizer

from craft.envs import Action, Environment, Observation, Task


class TwoLetters(Environment):
    """Two replies of one token. The first earns 2 if it is a letter, and the second 1."""

    stop = ()

    def tasks(self, split):
        return [Task(f"{split}-{number}", "go", "pick_and_place_simple") for number in range(4)]

    def parse(self, response):
        return Action(response)

    def play(self, task):
        first = yield Observation("one")
        second = yield Observation("two")
        yield Observation("", reward=2 * first.isalpha() + second.isalpha() + self.noise(), done=True)

    def noise(self):
        return 0


class Drifting(TwoLetters):
    calls = itertools.count()

    def noise(self):
        return next(self.calls) / 1000


@pytest.fixture
def game(quick, monkeypatch):
    monkeypatch.setattr(support, "TwoLetters", TwoLetters, raising=False)
    monkeypatch.setattr(support, "Drifting", Drifting, raising=False)
    brief = ["prompt.template='{{ observation }}'", "prompt.teacher_template='{{ prompt }}{{ skills }}'"]
    return [*quick, "env._target_=support.TwoLetters", "rollout.max_response_tokens=1", *brief]


@pytest.mark.slow
def test_the_intervals_cover_the_exact_values(game, craft, tiny_model, tmp_path):
    shown = craft("audit", *game, "teacher=frozen", "tokens=40", "rerolls=16", f"out={tmp_path}/audit.json")
    result = json.loads((tmp_path / "audit.json").read_text())
    model, tokenizer = (kind.from_pretrained(tiny_model()) for kind in (AutoModelForCausalLM, AutoTokenizer))
    letter = torch.tensor(
        [i < len(tokenizer) and tokenizer.decode([i]).isalpha() for i in range(320)]
    ).float()
    skills = "\n\n".join(
        (support.ROOT / f"tests/parity_skills/{n}.md").read_text().strip() for n in ("general", "place")
    )

    @torch.no_grad()
    def chance(message, top=320):
        chat = tokenizer.apply_chat_template(
            [{"role": "user", "content": message}], add_generation_prompt=True
        )
        logits, ids = model(torch.tensor([chat["input_ids"]])).logits[0, -1].topk(top)
        return float(logits.softmax(-1) @ letter[ids])

    student, teacher = (
        [chance(text + hint, top) for text in ("one", "two")] for hint, top in (("", 320), (skills, 64))
    )
    rows, exact, covered = result["tokens"], {"measured_advantage": [], "target": []}, []
    for row in rows:
        turn, worth = row["turn"], 2 - row["turn"]
        rest = 2 * row["earlier_actions"][0].isalpha() if turn else student[1]
        exact["measured_advantage"].append(worth * (row["token"].isalpha() - student[turn]))
        exact["target"].append(rest + worth * teacher[turn] - row["reward"])
        covered += [row[f"{name}_low"] <= values[-1] <= row[f"{name}_high"] for name, values in exact.items()]
    assert (result["version"], len(rows)) == (1, 40) and np.mean(covered) >= 0.9
    assert max(row["measured_advantage_high"] - row["measured_advantage_low"] for row in rows) < 1.8
    for key, name in (("against_advantage", "measured_advantage"), ("against_target", "target")):
        for signal, found in result[key].items():
            values = [row[signal] for row in rows]
            assert found["spearman"] == pytest.approx(spearmanr(values, [row[name] for row in rows])[0])
            assert found["low"] <= spearmanr(values, exact[name])[0] <= found["high"]
            assert f"{found['spearman']:+.2f}" in shown
        assert np.corrcoef([row[name] for row in rows], exact[name])[0, 1] > 0.7
    assert "teacher gap" in (tmp_path / "audit.html").read_text()


def test_a_checkpoint_is_audited_with_its_weights_and_needs_no_skills(game, craft, tmp_path):
    module = run(tmp_path, *game, "method=grpo", "skills.path=null", "steps=1", "update.lr=1e-2")
    stored = [f"ckpt_path={module.run.last_checkpoint}", "env._target_=support.TwoLetters"]
    for _ in range(2):  # An earlier result is replaced.
        craft("audit", *stored, "tokens=4", "rerolls=2", f"out={tmp_path}/audit.json")
    result = json.loads((tmp_path / "audit.json").read_text())
    assert result["step"] == 1 and result["against_advantage"]["credit"]["spearman"] is None
    row, tokenizer = result["tokens"][0], module.experiment.source.tokenizer
    chat = [{"role": "user", "content": ("one", "two")[row["turn"]]}]
    prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"]
    trained = support.plain_logp(module.policy.model, prompt, [row["token_id"]])[0].exp()
    assert row["probability"] == pytest.approx(trained.item(), rel=1e-3)


def test_what_cannot_be_audited_is_refused(game, refusal, tmp_path):
    assert "does not replay the same" in refusal("audit", *game, "env._target_=support.Drifting", "tokens=4")
    assert "rerolls=1 must be" in refusal("audit", *game, "rerolls=1")
    (tmp_path / "notes.html").write_text("mine")
    assert "left alone" in refusal("audit", *game, f"out={tmp_path}/notes.json")
