"""Any method takes any part, and a step's calls change nothing that they are given."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import Spy, checkpoint, metrics, plain_logp, relative_error, spy
from transformers import AutoModelForCausalLM

import craft
from craft import lit_module
from craft.config.settings import AdvantageSettings
from craft.episode import Episode, Group, Task
from craft.errors import CraftError
from craft.methods import Collection, Grpo, Hinting, Method, Replay, Script
from craft.methods.batch import Batch, ScoredTurn
from craft.methods.craft import Craft
from craft.methods.vetted import Vetted

PARTS = {"hinting": Hinting(), "replay": Replay([1]), "script": Script()}
BRIEF = ["env._target_=support.Tutored", "evaluation.before_training=false", "evaluation.max_tasks=1"]


def with_parts(kind, names, **settings):
    class Taking(kind):
        @property
        def collection(self):
            return replace(super().collection, **{name: PARTS[name] for name in names})

    return Taking(**settings)


def test_grpo_with_a_script_equals_a_plain_loop(quick, tiny_model, tmp_path):
    whole = ["steps=1", "update.mini_batch_turns=999", "update.max_grad_norm=1e6", spy()]
    craft.train(
        *quick, *BRIEF, *whole, f"run_dir={tmp_path}", method=with_parts(Grpo, ["script"], kl_weight=0)
    )
    model, (batch,), loss = AutoModelForCausalLM.from_pretrained(tiny_model()), Spy.batches, 0
    for group in batch.groups:
        assert [episode.author for episode in group.episodes] == ["student"] * 4 + ["script"]
        own = [turn.advantage for episode in group.episodes[:4] for turn in episode.turns]
        assert sum(own) == pytest.approx(0, abs=1e-6), "the script is no sibling"
        for episode in group.episodes:
            for turn in episode.turns:
                weight = 1 if episode.author == "script" else turn.advantage
                loss = loss - weight * plain_logp(model, turn.prompt_ids, turn.token_ids)[0].sum()
    (loss / sum(len(turn.token_ids) for turn in batch.turns)).backward()
    assert relative_error(Spy.gradients[0].values(), [weight.grad for weight in model.parameters()]) < 1e-3


@pytest.mark.parametrize("kind", [Craft, Vetted])
def test_no_call_changes_what_it_is_given(kind, quick, tmp_path, monkeypatch):
    calls = []

    def unchanging(call, *places):
        def checked(*arguments):
            before = pickle.dumps([arguments[place] for place in places])
            result = call(*arguments)
            calls.append(before == pickle.dumps([arguments[place] for place in places]))
            return result

        return checked

    monkeypatch.setattr(lit_module, "score", unchanging(lit_module.score, 0))
    monkeypatch.setattr(Method, "weigh", unchanging(Method.weigh, 1, 2))
    monkeypatch.setattr(lit_module, "update", unchanging(lit_module.update, 0))
    craft.train(*quick, *BRIEF, "steps=2", f"run_dir={tmp_path}", method=with_parts(kind, PARTS))
    assert calls == [True] * 6
    row = metrics(tmp_path)[2]
    assert row["update/replayed_episodes"] and row["hinted/episodes"] and row["loss/imitation"] > 0
    assert {"rewards", "successes"} <= checkpoint(tmp_path)["craft"]["method_memory"].keys()


def remembering(key, value):
    class Remembering(Grpo):
        collection = Collection(replay=Replay())

        def vet(self, groups, memory):
            groups[0].turns[0].old_logp -= 1
            groups[0].episodes[0].figures["seen"] = 1.0
            memory[key] = {np.str_("mean"): [value]}
            return {}

    ids, task = np.ones(2, np.int32), Task("1", "")
    turn = ScoredTurn("", "", "", True, ids, ids, np.zeros(2, np.float32), old_logp=np.zeros(2, np.float32))
    batch = Batch([Group(0, task, [Episode(task, [turn])])])
    _, memory = Remembering().weigh(batch, {}, AdvantageSettings(over="turns", malformed_penalty=0))
    assert not turn.old_logp.any() and not batch.episodes[0].figures
    return memory


def test_a_methods_memory_always_fits_a_checkpoint(tmp_path):
    torch.save(remembering("own", np.float64(0.5)), tmp_path / "memory")
    assert torch.load(tmp_path / "memory", weights_only=True)["own"] == {"mean": [0.5]}
    with pytest.raises(CraftError, match=r"memory\['own'\].* holds a ndarray"):
        remembering("own", np.zeros(2))
    with pytest.raises(CraftError, match=r"'successes'\] belongs to"):
        remembering("successes", 1)


def test_a_member_that_has_moved_is_refused_and_not_ignored():
    with pytest.raises(CraftError, match=r"Shown\.skills_in_prompt is now a part of `collection`"):

        class Shown(Grpo):
            skills_in_prompt = True
