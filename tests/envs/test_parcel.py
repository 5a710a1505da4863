"""The game of experiment=small, and how far a player gets without reading it."""

import re
from fractions import Fraction
from pathlib import Path

import pytest
from support import metrics, run

from craft.config import compose
from craft.envs import Action
from craft.envs.parcel import NAMES, WORDINGS, Parcel
from craft.errors import CraftError
from craft.rollout.skills import Skills

EVERYONE = {*NAMES["train"], *NAMES["test"]}


def names_in(text):
    return [word for word in re.findall(r"\w+", text) if word in EVERYONE]


def reader(text, turn):
    _, first, second = names_in(text)
    return second if " it to " in text else first


def episode(env, task, player):
    play = env.play(task)
    seen = [next(play)]
    while not seen[-1].done:
        seen.append(play.send(player(seen[-1].text, len(seen) - 1)))
    return seen


def held_out_success(player):
    env = Parcel()
    tasks = env.tasks("test")
    return Fraction(sum(episode(env, task, player)[-1].success for task in tasks), len(tasks))


@pytest.mark.parametrize("handovers", [1, 3, 10])
def test_a_player_that_reads_wins_every_task(handovers):
    env = Parcel(handovers, train_tasks=30, test_tasks=30)
    for task in [*env.tasks("train"), *env.tasks("test")]:
        seen = episode(env, task, reader)
        assert len(seen) == handovers + 1 and seen[-1].success and seen[-1].score == 1
        assert sum(observation.reward for observation in seen) == pytest.approx(1)


@pytest.mark.parametrize("mistake", [0, 1, 2])
def test_a_wrong_name_loses_the_trail_and_keeps_the_reward_so_far(mistake):
    def player(text, turn):
        return names_in(text)[0] if turn == mistake else reader(text, turn)

    env = Parcel()
    seen = episode(env, env.tasks("train")[0], player)
    assert len(seen) == mistake + 2 and not seen[-1].success
    assert sum(observation.reward for observation in seen) == pytest.approx(mistake / 3)


def test_the_best_fixed_sequence_of_replies():
    # A task is won by one sequence only, so the best of all sequences is among those.
    winning = {tuple(handover.receiver for handover in task.data) for task in Parcel().tasks("test")}
    best = max(held_out_success(lambda text, turn, replies=replies: replies[turn]) for replies in winning)
    assert best == Fraction(2, 120)


def test_the_best_fixed_sequence_of_positions():
    orders = [(a, b, c) for a in range(3) for b in range(3) for c in range(3)]
    best = max(held_out_success(lambda text, turn, at=at: names_in(text)[at[turn]]) for at in orders)
    assert best == Fraction(23, 120)


def test_no_held_out_name_is_seen_in_training():
    env = Parcel()
    train, test = (
        {name for task in env.tasks(split) for handover in task.data for name in names_in(handover.report)}
        for split in ("train", "test")
    )
    assert (len(train), len(test)) == (28, 16) and not train & test
    with pytest.raises(CraftError, match="no split 'valid'"):
        env.tasks("valid")


@pytest.mark.parametrize(
    ("reply", "action"),
    [
        ("Tom", Action("Tom")),
        ("\n Tom got it.", Action("Tom")),
        ("The name is Tom", Action("The", valid=False)),
        ("", Action("", valid=False)),
    ],
)
def test_the_first_word_is_the_action(reply, action):
    assert Parcel().parse(reply) == action


def test_each_kind_has_a_skill_for_its_own_wordings():
    skills = Skills(Path(compose(["experiment=small"]).skills.path), "matched", 0)
    for task in Parcel().tasks("train")[: len(WORDINGS)]:
        for wording in WORDINGS[task.kind]:
            assert re.search(r"} (.*) {", wording)[1] in skills.for_task(task).text


@pytest.mark.slow
def test_smollm2_can_say_every_name_in_one_token_and_takes_a_step(smollm2, tmp_path):
    module = run(
        tmp_path,
        *("experiment=small", f"model.path={smollm2}", "method=grpo", "steps=1", "rollout.tasks_per_step=4"),
        *("evaluation.max_tasks=2", "callbacks.checkpoints=null", "callbacks.report=null"),
    )
    tokenizer = module.experiment.prompter.tokenizer
    assert {len(tokenizer.encode(form)) for name in EVERYONE for form in (name, f" {name}")} == {1}
    assert metrics(tmp_path)[1]["train/reward"] > 0
