"""Each finding is raised by a run that has its fault, once, and by no healthy run."""

import json
import logging

import lightning
import pytest
from support import Parity, metrics, records

import craft
from craft.config import compose
from craft.envs import Action, Observation, Prompts, Task
from craft.errors import CraftError
from craft.experiment import read_parts
from craft.learning.diagnosis import before_training

ROWS = [{"prompt": f"go to shelf {number}", "answer": "1"} for number in range(8)]
SMALL = ["steps=5", "rollout.tasks_per_step=2", "rollout.group_size=2", "rollout.max_response_tokens=2"]
SMALL += [
    "evaluation.before_training=false",
    "evaluation.max_tasks=2",
    "model.activation_checkpointing=false",
]


def never(completions):
    return [0.0] * len(completions)


def alternating(completions):
    return [float(number % 2) for number in range(len(completions))]


@pytest.fixture
def train(tmp_path, tiny_model, caplog, monkeypatch):
    """Returns the step of each finding, by name."""
    monkeypatch.setattr(logging.getLogger("craft"), "propagate", True)

    def call(env, *overrides, report=False, **objects):
        quiet = [] if report else ["callbacks.report=null"]
        settings = [
            *SMALL,
            "method=grpo",
            f"model.path={tiny_model()}",
            f"run_dir={tmp_path}",
            *quiet,
            *overrides,
        ]
        craft.train(*settings, env=env, **objects)
        stored = json.loads((tmp_path / "warnings.json").read_text())
        assert stored["version"] == 1
        for found in stored["warnings"]:
            assert caplog.text.count(found["message"]) == 1 and found["key"] in found["message"]
        return {found["name"]: found["step"] for found in stored["warnings"]}

    return call


@pytest.mark.slow
def test_a_run_that_cannot_learn_says_why_once_also_across_a_resume(train, tmp_path):
    settings = ["method=craft", "teacher.hint=sibling", "ckpt_path=last"]
    expected = {"no_signal": 5, "teacher_unused": 5, "replies_cut_short": 5}
    assert train(Prompts(ROWS, reward=never), *settings, "steps=9", report=True, callbacks=[StopAt(3)]) == {}
    assert train(Prompts(ROWS, reward=never), *settings, "steps=6", report=True) == expected
    assert train(Prompts(ROWS, reward=never), *settings, "steps=7", report=True) == expected
    page = (tmp_path / "report.html").read_text()
    assert page.index("no_signal at step 5") < page.index('class="charts"')


class StopAt(lightning.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = trainer.global_step == self.step


def test_what_is_known_at_the_start_is_said_there(train):
    found = train(Prompts(ROWS, ROWS, reward=alternating), "steps=1", "rollout.group_size=1")
    assert found == {"test_overlaps_train": 0, "no_signal": 0}


def test_check_says_it_too(craft_command, quick):
    shown = craft_command("check", *quick, "teacher.hint=none", "evaluation.split=train")
    assert "teacher_unused" in shown and "8 of the 8 evaluated tasks are also trained on" in shown


@pytest.fixture
def craft_command(request):
    return request.getfixturevalue("craft")


def test_replies_that_succeed_at_the_limit_were_not_cut_short(train):
    assert train(Prompts(ROWS, reward=alternating)) == {}


class Coin(Parity):
    stop = ()

    def __init__(self, refuses=False, talks=False):
        self.refuses, self.talks, self.played = refuses, talks, 0

    def parse(self, response):
        return Action(response)

    def play(self, task):
        self.played += 1
        reward = self.played % 2
        yield Observation("A room.")
        yield Observation("word " * 999, reward=reward, done=not self.talks, refused=self.refuses)


class Stops(Coin):
    stop = tuple(map(chr, range(32, 127)))


def test_valid_replies_that_end_at_the_limit_were_not_cut_short(train):
    assert train(Coin()) == {}


def test_malformed_replies_and_long_conversations(train):
    settings = ["rollout.max_response_tokens=40", "prompt.mode=chat", "prompt.max_tokens=400", "steps=2"]
    assert train(Stops(refuses=True, talks=True), *settings) == {
        "replies_malformed": 2,
        "conversations_cut_short": 2,
    }


def test_the_entropy_bonus_alone_does_not_go_unnoticed(train, tmp_path):
    settings = ["model.path=${packaged:demo/model}", "kl_weight=0", "update.lr=3e-3", "steps=6"]
    found = train(Prompts(ROWS, reward=never), *settings, "entropy_weight=0.001")
    entropy = [row["policy/entropy"] for row in metrics(tmp_path).values()]
    assert entropy[found["entropy_explodes"] - 1] > entropy[0] + 1
    said = (tmp_path / "warnings.json").read_text()
    assert "entropy_weight alone" in said and "first check the reward" in said


class Sharpen(lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        if trainer.global_step == 1:
            module.policy.model.model.norm.weight.data *= 1000


def test_entropy_that_collapses_before_success(train):
    assert train(Prompts(ROWS, reward=never), callbacks=[Sharpen()])["entropy_collapses"] == 4


def test_advice_on_the_kl_names_the_keys_that_the_method_obeys(train, tmp_path):
    settings = ["method=craft", "teacher.hint=sibling", "steps=4"]
    assert "entropy_collapses" in train(Prompts(ROWS, reward=never), *settings, callbacks=[Sharpen()])
    said = (tmp_path / "warnings.json").read_text()
    assert "raise mu_min and mu_max" in said and "kl_weight" not in said


@pytest.mark.parametrize(
    ("width", "override", "warns"),
    [
        (512, "seed=0", True),
        (128, "seed=0", False),
        (512, "update.lr=1e-4", False),
        (512, "model.lora.rank=2", False),
    ],
)
def test_a_wide_model_that_is_given_a_high_rate(tiny_model, width, override, warns):
    model = f"model.path={tiny_model(hidden_size=width)}"
    config = compose(["method=grpo", "env.train_games=8", "update.lr=3e-4", model, override])
    assert [found.name for found in before_training(read_parts(config))] == ["learning_rate_high"] * warns


class Skew(lightning.Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        for turn in batch.turns:
            turn.sampler_logp = turn.sampler_logp - 0.2


def test_many_failed_episodes(train):
    def half(completions):
        return [None if sum(text.encode()) % 2 else 0.5 for text in completions]

    rows = [{"prompt": f"Row {number}."} for number in range(12)]
    assert train(Prompts(rows, reward=half), "steps=1", "evaluation.samples=8")["episodes_fail"] == 1


def test_a_sampler_that_disagrees(train):
    assert train(Coin(), "steps=1", callbacks=[Skew()]) == {"sampler_disagrees": 1}


def test_a_game_with_a_higher_turn_limit(train):
    (game := Coin()).turn_limit = 30
    assert train(game, "steps=1", "rollout.max_turns=10") == {"games_cut_short": 0}


@pytest.mark.parametrize("method", ["sdar", "opsd", "skill_sd", "rlsd", "craft", "token_cringe", "distill"])
def test_without_a_hint_or_a_reward_there_is_no_gradient(train, tmp_path, method):
    bare = ["teacher.hint=sibling", "kl_weight=0", "method.entropy_weight=0", "update.mini_batch_turns=2"]
    bare += ["update.lr=1e-15"]  # Or AdamW moves the weights off the reference, and craft's KL pulls back.
    train(Prompts(ROWS, reward=never), f"method={method}", *bare, "steps=1")
    assert metrics(tmp_path)[1]["update/grad_norm"] < 1e-7


def test_under_craft_the_only_success_has_no_credit_and_the_base_kl(train, tmp_path):
    train(Prompts(ROWS, reward=alternating), "method=craft", "teacher.hint=sibling", "steps=1")
    credited = {(e["success"], any(e["turns"][0]["credit"])) for e in records(tmp_path, 1)}
    assert credited == {(True, False), (False, True)}


@pytest.mark.parametrize("method", ["grpo", "gigpo", "dr_grpo", "rloo"])
def test_a_missing_score_is_no_disadvantage(train, tmp_path, method):
    def lonely(completions):
        return [None if number % 2 else 40.0 for number in range(len(completions))]

    train(Prompts(ROWS, reward=lonely), f"method={method}", "steps=1")
    assert [e["turns"][0]["advantage"] for e in records(tmp_path, 1)] == [0] * 4


def test_gigpo_sees_a_functions_reward(train, tmp_path):
    settings = ["method=gigpo", "method.base.step_weight=3", "method.base.divide_by_std=false", "steps=1"]
    train(Prompts(ROWS, reward=alternating), *settings)
    assert [e["turns"][0]["advantage"] for e in records(tmp_path, 1)] == [-2, 2, -2, 2]


class Reworded(Coin):
    def tasks(self, split):
        return (
            [Task(task.id, f"{task.text}, please") for task in super().tasks(split)]
            if self.talks
            else super().tasks(split)
        )


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        (
            Prompts(ROWS, reward=never),
            Prompts([row | {"answer": "5"} for row in ROWS], reward=never),
            "answer",
        ),
        (Reworded(), Reworded(talks=True), "text"),
    ],
)
def test_a_resume_names_what_changed_in_the_rows(train, first, second, named):
    train(first, "steps=1")
    with pytest.raises(CraftError, match=f"training tasks.*{named}.* was "):
        train(second, "steps=2", "ckpt_path=last")
