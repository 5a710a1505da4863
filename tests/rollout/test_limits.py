"""By default a game gets the turns and the room that it allows, and an evaluation sees whole observations."""

import pytest
import torchmetrics
from omegaconf import OmegaConf
from support import metrics

import craft
from craft.commands.checking.checks import Checks
from craft.config import compose
from craft.envs import Environment, Observation, Task
from craft.experiment import resolve

BRIEF = [
    "method=grpo",
    "steps=1",
    "rollout.tasks_per_step=1",
    "rollout.group_size=2",
    "callbacks.report=null",
]
BRIEF += ["rollout.max_response_tokens=1", "evaluation.before_training=false"]


class Corridor:
    """Any moves reach its end, in the last turn that it allows."""

    max_turns = 60

    def reset(self, *, seed):
        self.moves = 0
        return f"Walk, {seed}.", {}

    def step(self, action):
        self.moves += 1
        return "On." * 6, float(self.moves == 60), self.moves == 60, False, {}


CORRIDOR = ["env=gym", f"env.id={__name__}.Corridor", "env.test_tasks=1"]


@pytest.mark.slow
def test_a_long_game_is_played_to_its_end(tiny_model, tmp_path):
    craft.train(*CORRIDOR, *BRIEF, f"model.path={tiny_model()}", f"run_dir={tmp_path}")
    row = metrics(tmp_path)[1]
    assert (row["train/turns"], row["train/success"], row["val/success"]) == (60, 1, 1)
    assert OmegaConf.load(tmp_path / "config.yaml").rollout.max_turns == 60
    assert "games_cut_short" not in (tmp_path / "warnings.json").read_text()


@pytest.mark.parametrize(
    ("overrides", "limits"),
    [
        ([], (60, 16384 - 512)),
        (["method=guided", "teacher.hint=feedback"], (60, (16384 - 512 - 256) // 2)),
        (["rollout.max_turns=2"], (2, 2048 + 2 * 1024)),
        (["prompt.max_tokens=900"], (60, 900)),
    ],
)
def test_the_limits_fit_the_game_and_the_model_unless_they_are_given(tiny_model, overrides, limits):
    config = compose([*CORRIDOR, "method=grpo", f"model.path={tiny_model()}", *overrides])
    experiment = resolve(config)
    assert (experiment.settings.rollout.max_turns, experiment.prompter.max_tokens) == limits


def test_check_sees_the_limits_that_the_run_will_have(tiny_model):
    config = compose([*CORRIDOR, "method=grpo", f"model.path={tiny_model()}"])
    found = {topic: text for topic, _, text in Checks(config, None, None, True, False).run()}
    assert f"prompt.max_tokens={16384 - 512}" in found["prompts"]
    assert "cuts it short" not in found.get("findings", "")


class LongPage(Environment):
    def tasks(self, split):
        return [Task(split, "Read.")]

    def play(self, task):
        yield Observation("word " * 60 + "The key is 7.")
        yield Observation("", done=True)


def test_a_runs_evaluation_shows_the_whole_observation(tiny_model, tmp_path):
    class SawKey(torchmetrics.MeanMetric):
        def update(self, episodes):
            super().update([float("The key is 7." in episode.turns[0].prompt) for episode in episodes])

    settings = [*BRIEF, "prompt.max_tokens=256", f"model.path={tiny_model()}", f"run_dir={tmp_path}"]
    craft.train(*settings, env=LongPage(), metrics={"saw_key": SawKey()})
    assert metrics(tmp_path)[1]["val/saw_key"] == 1
