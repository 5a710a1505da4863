import json
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf
from support import metrics, parity, run

import craft as package
from craft.commands.saved.run import SavedRun
from craft.config import read_settings
from craft.errors import CraftError
from craft.runs.stored_config import Inert

OWN_ENV = "env._target_=support.Parity"


def files(folder):
    return {
        path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()
    }


def assert_as_logged(result, logged):
    scores = result["results"]["without_skills"]
    for name in ("success", "success_low", "success_high", "reward", "tasks"):
        assert scores["overall"][name] == pytest.approx(logged[f"val/{name}"], abs=1e-6)
    for kind, row in scores["by_type"].items():
        assert row["success"] == pytest.approx(logged[f"val/success/{kind}"], abs=1e-6)


def composed(checkpoint, *overrides):
    overrides = [f"ckpt_path={checkpoint}", *overrides]
    return read_settings(SavedRun.named_in(overrides).compose(overrides, None))


def test_each_step_scores_as_the_run_logged_it_and_the_run_is_untouched(
    craft, full_run, tiny_model, tmp_path
):
    folder, out = full_run[0].run.path, tmp_path / "new" / "result.json"
    before, logged, outcomes = files(folder), metrics(folder), set()
    for step, arguments in {
        0: parity(tiny_model()),
        1: [f"ckpt_path={folder}/checkpoints/step_000001.ckpt", OWN_ENV],
        2: [f"run_dir={folder}", "ckpt_path=last", OWN_ENV],
    }.items():
        table = craft("eval", *arguments, f"out={out}")
        result = json.loads(out.read_text())
        assert (result["version"], result["step"] or 0) == (1, step)
        assert_as_logged(result, logged[step])
        assert f"{logged[step]['val/success']:.1%}" in next(r for r in table.splitlines() if r[:4] == "all ")
        outcomes.add(str(result["results"]["without_skills"]["episodes"]))
    assert len(outcomes) > 1, "the steps must differ, or this shows nothing"
    assert files(folder) == before


def test_another_split_has_every_task_once_with_an_interval_for_each_type(craft, lora_run, tmp_path):
    overrides = ["evaluation.split=train", "evaluation.max_tasks=null", "evaluation.with_skills=true"]
    craft("eval", f"ckpt_path={lora_run[1]}", OWN_ENV, *overrides, f"out={tmp_path}/a.json")
    results = json.loads((tmp_path / "a.json").read_text())["results"]
    assert list(results) == ["without_skills", "with_skills"]
    for scores in results.values():
        assert [episode["task_id"] for episode in scores["episodes"]] == [f"train-{n}" for n in range(10)]
        assert len(scores["by_type"]) == 2
        for kind, row in scores["by_type"].items():
            wins = [episode["success"] for episode in scores["episodes"] if episode["kind"] == kind]
            for end in (row["success_low"], row["success_high"]):  # Wilson's ends are 1.96 errors away.
                assert (sum(wins) / len(wins) - end) ** 2 == pytest.approx(
                    1.959964**2 * end * (1 - end) / len(wins)
                )
            assert row["success_low"] < row["success_high"]


def test_a_checkpoint_alone_is_enough_and_a_sample_is_named_as_one(craft, tiny_model, tmp_path):
    small = ["steps=1", "rollout.max_turns=1", "rollout.tasks_per_step=1", "callbacks.report=null"]
    module = run(tmp_path, "experiment=smoke", f"model.path={tiny_model()}", *small)
    assert "These are 8 of the split's" in craft("eval", f"ckpt_path={module.run.last_checkpoint}")


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "fsdp"])
def test_two_ranks_score_as_the_run_logged(craft_process, full_run, tmp_path, strategy):
    ranks = [f"trainer={strategy}", "trainer.accelerator=cpu", "trainer.devices=2"]
    done = craft_process("eval", f"ckpt_path={full_run[1]}", OWN_ENV, *ranks, f"out={tmp_path}/a.json")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Split test") == 1
    assert_as_logged(json.loads((tmp_path / "a.json").read_text()), metrics(full_run[0].run.path)[2])


def test_out_never_replaces_another_kind_of_file(refusal, full_run):
    module, checkpoint = full_run
    for out in (module.run.metrics, checkpoint, module.run.path, module.run.metrics / "a.json"):
        assert f"out={out}" in refusal("eval", f"ckpt_path={checkpoint}", OWN_ENV, f"out={out}")


def test_adapters_are_refused_on_other_weights_or_at_another_scale(refusal, lora_run, tiny_model):
    other = tiny_model("qwen3", tie_word_embeddings=False, seed=1)
    arguments = ["eval", f"ckpt_path={lora_run[1]}", OWN_ENV]
    assert "other base weights" in refusal(*arguments, f"model.path={other}")
    assert "model.lora.alpha was 12" in refusal(*arguments, "model.lora.alpha=32")


def test_stored_classes_are_not_imported(refusal, edited, tmp_path, monkeypatch):
    (tmp_path / "their_module.py").write_text("class Env: pass")
    monkeypatch.syspath_prepend(tmp_path)
    for section in ("env", "method", "sampler"):
        path = edited(
            {"env._target_": "craft.envs.search.ToySearchQA", f"{section}._target_": "their_module.Env"}
        )
        message = refusal("eval", f"ckpt_path={path}")
        assert f"{section}._target_=their_module.Env" in message and "command line" in message
    assert "their_module" not in sys.modules


def test_stored_callbacks_and_loggers_are_dropped(edited):
    theirs = {"x": {"_target_": "their_module.Thing"}}
    settings = composed(edited({"callbacks": theirs, "logger": theirs, "defaults": ["missing"]}), OWN_ENV)
    assert "x" not in settings.callbacks | settings.logger


@pytest.mark.parametrize(
    ("changes", "consent"),
    [
        ({"env.server": {"url": "http://127.0.0.1:1/retrieve"}}, "env.server.url=null"),
        ({"env.mirror": "http://127.0.0.1:1"}, "env.mirror='http://127.0.0.1:1'"),
        ({"sampler.urls": ["http://127.0.0.1:1"]}, "sampler=transformers"),
        ({"sampler.engine": {"trust_remote_code": True}}, "sampler.engine.trust_remote_code=true"),
    ],
)
def test_stored_servers_need_the_command_line(edited, changes, consent):
    path = edited(changes)
    with pytest.raises(CraftError, match=next(iter(changes))):
        composed(path, OWN_ENV)
    composed(path, OWN_ENV, consent)


def test_stored_interpolations_stay_text(edited, monkeypatch):
    monkeypatch.setenv("PRIVATE", "value")
    texts = {"evaluation.split": "${oc.env:PRIVATE}", "env.names": ["\\${oc.env:PRIVATE}", "${unclosed"]}
    settings = composed(edited(texts), OWN_ENV)
    assert [settings.evaluation.split, settings.env["names"]] == list(texts.values())


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    st.lists(st.sampled_from(["${", "\\", "}", "$", "{", "seed", "'", " ", "\n"]), max_size=8).map("".join)
)
def test_any_stored_text_comes_back_as_it_was(text):
    assert OmegaConf.create(Inert().copy({"seed": 1, "text": text})).text == text


def test_groups_replace_what_was_stored_and_the_rest_stays(edited):
    vllm = {"_target_": "craft.samplers.vllm.VllmSampler", "tensor_parallel": 4, "engine": {}}
    vllm["memory_fraction"] = 0.5
    trainer = {"accelerator": "gpu", "strategy": "fsdp", "devices": 8, "num_nodes": 8, "precision": "auto"}
    path = edited({"sampler": vllm, "trainer": trainer, "update.offload": "all", "seed": 7})
    stored = composed(path, OWN_ENV)
    assert (stored.sampler, stored.trainer.devices, stored.trainer.num_nodes) == (vllm, 8, 1)
    moved = composed(path, "sampler=transformers", "trainer=cpu", "env=webshop_toy", "rollout.max_turns=2")
    assert "tensor_parallel" not in moved.sampler and moved.env["_target_"].endswith("ToyShop")
    assert (moved.trainer.accelerator, moved.trainer.devices, moved.rollout.max_turns) == ("cpu", 1, 2)
    assert moved.seed == 7


def test_packaged_files_are_found_in_this_installation(edited, tmp_path):
    elsewhere = tmp_path / "site-packages" / "craft"
    path = edited({"model.path": f"{elsewhere}/demo/model", "skills.path": f"{elsewhere}/skills/household"})
    settings, here = composed(path, OWN_ENV), Path(package.__file__).parent
    assert (Path(settings.model.path), settings.skills.path) == (
        here / "demo/model",
        here / "skills/household",
    )


def test_bad_input_gets_one_message(refusal, edited, full_run, tmp_path):
    assert "not a file" in refusal("eval", f"ckpt_path={tmp_path}")
    assert "ckpt_path=last" in refusal("eval", f"run_dir={tmp_path}")
    assert "damaged" in refusal("eval", f"ckpt_path={edited({'model': 3})}")
    assert "evaluation.spilt" in refusal("eval", f"ckpt_path={full_run[1]}", "evaluation.spilt=train")
