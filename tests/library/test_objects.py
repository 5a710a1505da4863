"""craft.train with environments, methods and rows as objects, and the examples of docs/how-to/python.md."""

import json
import re
import subprocess
import sys

import hydra
import pytest
import yaml
from support import ROOT, Parity, metrics, same_weights

import craft
from craft.errors import CraftError
from craft.methods import Grpo
from craft.methods.distill import Distill

EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/python.md").read_text(), re.DOTALL)
ROWS = [{"prompt": f"go to shelf {number}", "answer": str(number)} for number in range(12)]
SMALL = ["steps=2", "rollout.tasks_per_step=2", "rollout.max_response_tokens=4", "callbacks.report=null"]


def lengths(completions):
    return [len(text) / 10 for text in completions]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def config_of(run):
    return yaml.safe_load((run.path / "config.yaml").read_text())


def test_prompts_as_an_object_give_the_run_of_env_prompts(tmp_path, monkeypatch):
    monkeypatch.setattr("support.lengths", lengths, raising=False)
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    named = craft.train(
        *SMALL, "method=grpo", "env=prompts", "env.train=rows.jsonl", "env.reward=support.lengths"
    )
    given = craft.train(*SMALL, env=craft.envs.Prompts(ROWS, reward=lengths), method=Grpo())
    assert named.path != given.path and same_weights(named.path, given.path)
    assert metrics(given.path)[2]["update/grad_norm"] > 0
    first, second = config_of(named), config_of(given)
    assert {key for key in first if first[key] != second[key]} == {"env", "method", "run_dir", "facts"}


def test_a_users_environment_gets_none_of_the_demos_settings():
    module, _ = craft.build("teacher.hint=sibling", env=Parity(), method=Distill())
    settings, plain = module.experiment.settings, yaml.safe_load((ROOT / "configs/config.yaml").read_text())
    assert settings.prompt.template == plain["prompt"]["template"] and settings.skills.path is None
    assert (settings.evaluation.every, settings.steps, settings.teacher.weights) == (10, 150, "frozen")


def test_a_run_resumes_with_the_same_objects_only(refusal):
    def train(*overrides, clip=0.2):
        task = craft.envs.Prompts(ROWS, reward=lengths)
        return craft.train(*SMALL, *overrides, env=task, method=Grpo(clip=clip))

    whole, part = train("steps=3"), train()
    with pytest.raises(CraftError, match=r"method\.clip was 0\.2"):
        train("steps=3", f"ckpt_path={part.last_checkpoint}", clip=0.3)
    assert same_weights(train("steps=3", f"ckpt_path={part.last_checkpoint}").path, whole.path)
    assert "env=" in refusal("eval", f"ckpt_path={part.last_checkpoint}", "method=grpo")


@pytest.mark.parametrize(
    ("overrides", "objects", "message"),
    [
        (["env.test_share=0.5"], {"env": Parity()}, "env.test_share=0.5 has no effect"),
        (["kl_weight=0"], {"method": Grpo()}, "kl_weight=0 has no effect"),
        ([], {"env": Parity}, "not an instance of Environment"),
        ([], {"metrics": {"mine": len}}, "not an instance of Metric"),
        ([["steps=1"]], {}, "Each override is one string"),
    ],
)
def test_what_would_be_ignored_is_refused(overrides, objects, message):
    with pytest.raises(CraftError, match=message):
        craft.build(*overrides, **objects)


def test_it_works_inside_a_users_hydra_application(tmp_path):
    (tmp_path / "mine.yaml").write_text("own: 1")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert craft.build("steps=7")[0].experiment.settings.steps == 7
        assert hydra.compose("mine").own == 1


def test_importing_craft_imports_no_library():
    code = "import sys, craft; craft.envs.Prompts; print({'torch', 'hydra', 'transformers'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_first_example_trains_twice(tmp_path):
    assert len(EXAMPLES[0].splitlines()) <= 10
    exec(EXAMPLES[0], {})
    rows = [metrics(folder)[2] for folder in tmp_path.glob("runs/own_task/*")]
    assert len(rows) == 2 and all("train/reward/lambda" in row for row in rows)


@pytest.mark.slow
def test_the_examples_run_in_a_notebook(tmp_path):
    client, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in EXAMPLES])
    client.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    runs = [metrics(folder) for folder in tmp_path.glob("runs/*/*")]
    assert sorted(max(rows) for rows in runs) == [1, 2, 2, 2, 3]
    assert sum("val/most_turns" in rows.get(1, ()) for rows in runs) == 1


@pytest.mark.slow
def test_each_run_has_its_own_wandb_run_and_a_resume_keeps_it(quick, monkeypatch):
    wandb = pytest.importorskip("wandb")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    settings, ids = [*quick, "logger=wandb", "logger.wandb.offline=true", "ckpt_path=last"], []
    for name, steps in (("a", 1), ("b", 1), ("a", 2)):
        craft.train(*settings, f"run_dir={name}", f"steps={steps}")
        ids.append(wandb.run.id)
    wandb.finish()
    assert ids[0] == ids[2] != ids[1]
