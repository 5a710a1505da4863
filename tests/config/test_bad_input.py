"""Each mistake gets one message, before any weights load."""

import os
import pickle
import re

import pytest
import torch
from support import finish, run, start

from craft.errors import CraftError


@pytest.fixture(autouse=True)
def no_weights(monkeypatch):
    monkeypatch.setattr("craft.policy.loading.read_model", lambda *_: pytest.fail("the model was loaded"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("rollout.group_sise=4", "group_sise"),
        ("+rollout.group_sise=4", "rollout.group_sise is not a known key"),
        ("+rollout.top_p=0.9", "rollout.top_p is not a known key"),
        ("+sampler.top_k=5", "sampler.top_k is not a known key"),
        ("+trainer.gradient_clip_val=1", "trainer.gradient_clip_val is not a known key"),
        ("+method.craft.beta=1", "method.craft.beta is not a known key"),
        ("rollout.group_size=0", "rollout.group_size=0"),
        ("rollout.group_size=true", "rollout.group_size=True"),
        ("rollout.temperature=0", "rollout.temperature=0"),
        ("update.lr=nan", "update.lr=nan"),
        ("steps=-1", "steps=-1"),
        ("method.craft.rho_target=1.5", "method.craft.rho_target=1.5"),
        ("method.craft.orientation=up", "'paper' or 'advantage'"),
        ("method=crafty", "method/crafty"),
        ("method=[sdar,craft]", "at most one distillation term"),
        ("method=grpo ablation=a6", "need method=craft"),
        ("update.importance_cap=2 update.old_logp=sampler", "importance_cap needs old_logp=trainer"),
        ("model.path=/no/such/model", "model.path=/no/such/model is not a folder"),
        ("model.path=nobody/nothing", "the Hugging Face hub did not supply it"),
        ("skills.path=/no/such/skills", "/no/such/skills"),
        ("skills.path=null", "needs skills"),
        ("env=alfworld env.data_dir=/no/such/games", "there is no folder /no/such/games"),
        ("evaluation.split=valid", "no split 'valid'"),
        ("prompt.max_tokens=3", "Raise prompt.max_tokens"),
        ("prompt.max_tokens=99999", "the model's context is"),
        ("prompt.template='{{goal}}'", "prompt.template uses goal"),
        ("prompt.teacher_template='{{prompt}}'", "must show both"),
        ("env._target_=no.Such", "Cannot import env._target_=no.Such"),
        ("+callbacks.mine._target_=no.Such", "Cannot build callbacks.mine"),
        ("callbacks.checkpoints.every=0", "callbacks.checkpoints.every=0"),
        ("sampler=vllm_server", "sampler.urls"),
        ("ckpt_path=/no/such.ckpt", "is not a file"),
    ],
)
def test_bad_configuration(overrides, message, tmp_path):
    with pytest.raises(CraftError, match=re.escape(message)):
        run(tmp_path / "run", "experiment=smoke", *overrides.split())
    assert not (tmp_path / "run").exists()


class Payload:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (self.folder,)


@pytest.mark.parametrize("kind", ["empty", "text", "cut", "lightning", "tensor", "code", "pickle", "newer"])
def test_foreign_checkpoints(kind, tmp_path):
    path, trace = tmp_path / "x.ckpt", tmp_path / "code_ran"
    contents = {
        "tensor": torch.zeros(3),
        "code": {"craft": Payload(str(trace))},
        "newer": {"craft": {"version": 99}},
    }
    torch.save(contents.get(kind, {"state_dict": {"w": torch.zeros(999)}, "global_step": 3}), path)
    raw = {"empty": b"", "text": b"hello", "cut": path.read_bytes()[:2000]}
    path.write_bytes((raw | {"pickle": pickle.dumps(Payload(str(trace)))}).get(kind, path.read_bytes()))
    with pytest.raises(CraftError, match="Upgrade craft" if kind == "newer" else "not a CRAFT checkpoint"):
        run(tmp_path / "run", "experiment=smoke", f"ckpt_path={path}")
    assert not trace.exists()


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("rollout.group_sise=4", "group_sise"),
        ("steps=0", "steps=0"),
        ("method=crafty", "method/crafty"),
        ("steps=[", "["),
        pytest.param("env.train_games=-4", "env.train_games=-4", marks=pytest.mark.slow),  # It imports torch.
    ],
)
def test_the_command_exits_with_a_message_and_no_traceback(override, named, tmp_path):
    output = finish(start(override, cwd=tmp_path), succeeds=False)
    assert "Traceback" not in output and named in output
    assert not list(tmp_path.iterdir())
