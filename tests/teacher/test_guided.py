"""method=guided and method=sft against a plain loop, and where hinted episodes are spent."""

import statistics

import pytest
from support import Spy, metrics, plain_logp, records, relative_error, run, spy
from transformers import AutoModelForCausalLM, AutoTokenizer

import craft
from craft.datamodules.player import Rollouts
from craft.envs import Prompts
from craft.episode import Episode, Group, Task
from craft.errors import CraftError, RunStopped
from craft.methods.guided import Guided

BRIEF = ["steps=1", "evaluation.before_training=false", "evaluation.max_tasks=1", "update.max_grad_norm=1e9"]
BRIEF += ["update.mini_batch_turns=999", "callbacks.report=null", "callbacks.checkpoints=null", spy()]
ROWS = [{"prompt": f"Say {word}.", "privileged_context": word, "right": word < "d"} for word in "abcd"]


def assert_gradient_of(loss, model):
    loss.backward()
    (found,) = Spy.gradients
    expected = [parameter.grad for _, parameter in model.named_parameters()]
    assert relative_error(found.values(), expected) < 1e-3


@pytest.mark.parametrize(
    ("failures", "changes"),
    [(0, []), (1, ["prompt.mode=chat", "update.old_logp=sampler"]), (0.5, ["update.importance_cap=2"])],
)
def test_guided_equals_a_plain_loop(quick, tiny_model, tmp_path, failures, changes):
    chosen = ["method=guided", "method.weight=2", "advantage.over=episodes", "advantage.malformed_penalty=0"]
    run(
        tmp_path,
        *quick,
        *BRIEF,
        *chosen,
        "rollout.group_size=6",
        f"method.failure_weight={failures}",
        *changes,
    )
    model, (batch,) = AutoModelForCausalLM.from_pretrained(tiny_model()), Spy.batches
    loss, imitated = 0, 0
    for group in batch.groups:
        rewards = [episode.reward for episode in group.episodes]
        own = [episode.reward for episode in group.episodes if episode.author == "student"]
        for episode in group.episodes:
            for turn in episode.turns:
                logp, entropy = plain_logp(model, turn.prompt_ids, turn.token_ids)
                if episode.author == "student":  # The ratio is 1, and the KL term has no slope there.
                    advantage = (episode.reward - statistics.mean(own)) / (statistics.stdev(own) + 1e-6)
                    advantage *= failures if advantage < 0 else 1
                    loss = loss - (advantage * logp + 0.001 * entropy).sum()
                else:
                    lead = episode.reward - max(statistics.mean(rewards), statistics.mean(own))
                    weight = turn.valid * max(lead, 0) / (statistics.stdev(rewards) + 1e-6)
                    loss, imitated = loss - 2 * weight * logp.sum(), imitated + (weight > 0)
    assert imitated and len(batch.episodes) == 18
    assert_gradient_of(loss / sum(len(turn.token_ids) for turn in batch.turns), model)

    row, students = metrics(tmp_path)[1], [e for e in records(tmp_path, 1) if "author" not in e]
    first_halves = [episode for group in batch.groups for episode in group.episodes[:3]]
    assert row["train/reward"] == pytest.approx(statistics.mean(e.reward for e in first_halves))
    assert row["hinted/episodes"] == 18 - len(students) and row["sampler/logp_gap_max"] < 1e-3


def test_a_hinted_episode_is_played_with_the_hint_and_trained_without(quick, tiny_model, tmp_path, capsys):
    run(tmp_path, *quick, *BRIEF, "method=guided", "prompt.mode=chat", "rollout.temperature=0.001")
    assert f"hinted success {metrics(tmp_path)[1]['hinted/success']:.0%}" in capsys.readouterr().out
    model, tokenizer = (cls.from_pretrained(tiny_model()) for cls in (AutoModelForCausalLM, AutoTokenizer))
    hinted = [turn for episode in Spy.batches[0].written_by("hinted") for turn in episode.turns]
    assert hinted
    for turn in hinted:
        shown, trained = (tokenizer.decode(ids) for ids in (turn.teacher_prompt_ids, turn.prompt_ids))
        assert "Advice" in shown and "Advice" not in trained + turn.prompt
        assert shown.endswith(trained.removeprefix("<|im_start|>user\n"))
        assert plain_logp(model, turn.teacher_prompt_ids, turn.token_ids, 0.001)[0].min() > -8


def group_with(*rewards, author="student"):
    task = Task("1", "", kind="k")
    return Group(0, task, [Episode(task, reward=r, success=r == 1, author=author) for r in rewards])


def test_hints_are_spent_where_they_pay():
    parts = Guided().collection

    def second_half(memory, *rewards):
        assert parts.authors(group_with(), 0, 4, memory) == ["student"] * 2
        assert not parts.authors(group_with(*rewards), 2, 4, memory)
        return parts.authors(group_with(*rewards), 1, 4, memory)

    def after(student, hinted):
        group = group_with(*student)
        group.episodes += group_with(*hinted, author="hinted").episodes
        return parts.remember([group], {})

    assert second_half({}, 0, 0) == second_half({}, 0, 1) == ["hinted"] * 2
    assert second_half({}, 1, 1) == ["student"] * 2, "the student has caught up"
    assert second_half(after([0] * 8, [0] * 8), 0, 0) == ["hinted"] * 2, "there is nothing to lose"
    half_right = after([0, 1] * 6, [0, 0, 1] * 4)
    assert (second_half(half_right, 0, 0)[0], second_half(half_right, 0, 1)[0]) == ("hinted", "student")
    useless = after([0, 1] * 4, [0] * 8)
    assert second_half(useless, 0, 0) == ["student"] * 2
    for _ in range(4):
        useless = parts.remember([group_with(0, 1, 0, 1)], useless)
    assert second_half(useless, 0, 0) == ["hinted"] * 2, "old evidence lapses"


def test_the_students_figures_leave_out_its_extra_episodes_on_tasks_that_it_solved():
    solved, unsolved = group_with(1, 1, 1, 1), group_with(0, 0)
    unsolved.episodes += group_with(1, 1, author="hinted").episodes
    batch = Rollouts([solved], unused_groups=[unsolved])
    assert [e.reward for e in batch.measured("student", Guided().collection)] == [1, 1, 0, 0]
    memory = Guided().collection.remember([solved, unsolved], {})
    assert memory["rewards"]["k"] == {"student": [2, 4], "hinted": [2, 2]}


def test_a_rare_success_is_learned_again_also_after_a_stop_in_mid_step(tiny_model, tmp_path, monkeypatch):
    def stop(*_):
        raise RunStopped("Told to stop.")

    def every_third(completions):
        return [float(sum(text.encode()) % 3 == 0) for text in completions]

    task = Prompts(ROWS, [{"prompt": "Other.", "right": False}], reward=every_third)
    settings = [arg for arg in BRIEF if "checkpoints" not in arg] + [f"model.path={tiny_model()}"]
    settings += ["method=guided", "teacher.hint=column", "method.replay_after=[2]", "kl_weight=0"]
    settings += ["rollout.tasks_per_step=4", "rollout.group_size=4", "rollout.max_response_tokens=4"]
    settings += ["method.policy_weight=0", "method.entropy_weight=0", f"run_dir={tmp_path}"]
    craft.train(*settings, "steps=2", env=task)
    mixed = [g for g in Spy.batches[0].groups if len({e.success for e in g.episodes}) == 2]
    again = [next(e for e in group.episodes if e.success).turns[0] for group in mixed]
    with monkeypatch.context() as patch, pytest.raises(CraftError, match="Told to stop"):
        patch.setattr("craft.lit_module.update", stop)
        craft.train(*settings, "steps=3", "ckpt_path=last", env=task)
    craft.train(*settings, "steps=3", "ckpt_path=last", env=task)

    model, (batch,) = AutoModelForCausalLM.from_pretrained(tiny_model()), Spy.batches
    for parameter, trained in zip(model.parameters(), Spy.weights[0].values(), strict=True):
        parameter.data = trained
    weighted = [(t.imitation, t) for e in batch.written_by("hinted") for t in e.turns] + [
        (1, t) for t in again
    ]
    loss = -sum(weight * plain_logp(model, t.prompt_ids, t.token_ids)[0].sum() for weight, t in weighted)
    assert_gradient_of(loss / sum(len(turn.token_ids) for turn in batch.turns + again), model)
    replayed = [metrics(tmp_path)[step].get("update/replayed_episodes", 0) for step in (1, 2, 3)]
    assert again and replayed == [0, 0, len(again)] and len(batch.episodes) == 16


def train(tiny_model, tmp_path, rows, *overrides, **options):
    task = Prompts(
        rows, [{"prompt": "Other.", "right": False}], reward=lambda right: list(map(float, right)), **options
    )
    settings = [f"model.path={tiny_model()}", f"run_dir={tmp_path}", "rollout.max_response_tokens=8"]
    craft.train(*BRIEF, *settings, f"rollout.tasks_per_step={len(rows)}", *overrides, env=task)


@pytest.mark.parametrize("only_successes", [False, True])
def test_sft_is_the_cross_entropy_of_the_templated_reply(tiny_model, tmp_path, only_successes):
    rows = [*ROWS, {"prompt": "No hint.", "right": True}]
    train(tiny_model, tmp_path, rows, "method=sft", f"method.only_successes={only_successes}")
    model, tokenizer = (cls.from_pretrained(tiny_model()) for cls in (AutoModelForCausalLM, AutoTokenizer))
    loss = 0
    for row in (row for row in ROWS if row["right"] or not only_successes):
        asked = [{"role": "user", "content": row["prompt"]}]
        prompt = tokenizer.apply_chat_template(asked, add_generation_prompt=True)["input_ids"]
        loss = (
            loss
            - plain_logp(model, prompt, tokenizer.encode(row["privileged_context"] + "<|im_end|>"))[0].sum()
        )
    assert_gradient_of(loss / 8, model)
    assert metrics(tmp_path)[1]["script/success"] == 0.75 and "train/success" not in metrics(tmp_path)[1]


def test_sft_imitates_an_expert_that_wins(tmp_path):
    run(tmp_path, "experiment=smoke", "method=sft", *BRIEF, "rollout.tasks_per_step=16")
    tokenizer = AutoTokenizer.from_pretrained(craft.__path__[0] + "/demo/model")
    assert metrics(tmp_path)[1]["script/success"] > 0.8
    assert all(tokenizer.decode(t.token_ids) == f"<action>{t.action}</action>" for t in Spy.batches[0].turns)


@pytest.mark.parametrize(
    ("overrides", "cell", "message"),
    [
        (["method=sft", "method.column=answer"], "a", "nothing to imitate.*'answer'"),
        (["method=sft"], "a long reply", "Raise rollout.max_response_tokens from 8"),
        (["method=sft"], [{"role": "user", "content": "No reply."}], "must hold replies"),
        (
            ["method=guided", "teacher.hint=column"],
            " ",
            "no training task has anything in 'privileged_context'",
        ),
        (["method=guided", "teacher.hint=column", "teacher=frozen"], "a", "needs teacher=self"),
    ],
)
def test_what_cannot_teach_is_refused_before_the_run(tiny_model, tmp_path, overrides, cell, message):
    with pytest.raises(CraftError, match=message):
        train(tiny_model, tmp_path, [ROWS[0] | {"privileged_context": cell}], *overrides)
    assert not any(tmp_path.iterdir())
