"""env.environment_factory, with classes as TRL's GRPOTrainer takes them."""

import json
import pickle
import threading

import pytest
from scripted import ids_of, loop_for, prompter_for, tokenizer_with
from support import CHATML, metrics, records

from craft.envs import Prompts
from craft.errors import CraftError
from craft.rollout.loop import Job

HERE = __name__
CALLS = "{% for call in message.tool_calls %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
TEMPLATE = "{{ tools | tojson }}" + CHATML.replace("<|im_end|>", CALLS + "<|im_end|>")
ROWS = [{"prompt": [{"role": "user", "content": "Fill the jar."}], "goal": goal} for goal in (5, 7)]


class Jar:
    def __init__(self, start=0):
        self._start, self._lock = start, threading.Lock()

    def reset(self, goal, **others):
        self.beans, self.goal = self._start, goal
        return f" It holds {goal}."

    def add(self, beans: int) -> int:
        """Adds beans to the jar.

        Args:
            beans: How many.
        """
        self.beans += beans
        return self.beans

    @property
    def room(self):
        return self.goal - self.beans


class PaidJar(Jar):
    async def get_reward(self):
        return float(self.room == 0)


class Riddle:
    def reset(self, **row):
        self.row = row
        return "What has keys?"

    def get_reward(self):
        return 0.25


def room_left(environments, **others):
    return [-getattr(environment, "room", 0) for environment in environments]


def adding(*counts):
    calls = [json.dumps({"name": "add", "arguments": {"beans": count}}) for count in counts]
    return [*(f"<tool_call>{call}</tool_call>" for call in calls), "Done."]


@pytest.fixture(scope="module")
def play(tiny_model):
    prompter = prompter_for(tokenizer_with(tiny_model(), TEMPLATE))

    def play(env, *episodes, **rollout):
        """Each episode is a task's number and its replies."""
        env.prepare()
        jobs = [
            Job(
                env.tasks("train")[n],
                0,
                script=[ids_of(prompter.tokenizer, f"{r}<|im_end|>") for r in replies],
            )
            for n, replies in episodes
        ]
        played = loop_for(env, prompter, **rollout).run(jobs)
        assert not played.errors
        return played.episodes

    play.decode = prompter.tokenizer.decode
    return play


@pytest.mark.parametrize("threads", [0, 4])
def test_each_episode_has_an_object_of_its_own_until_it_is_judged(play, threads):
    made, prompts = [], []

    def make():
        made.append(Jar())
        return made[-1]

    def reward(environments, **given):
        prompts.extend(prompt[0]["content"] for prompt in given["prompts"])
        return room_left(environments)

    env = Prompts(ROWS, ROWS, reward=reward, environment_factory=make, tool_threads=threads)
    for _ in range(2):
        episodes = play(env, (0, adding(2, 3)), (0, adding()), (1, adding(1, 1, 1, 1)), max_turns=3)
        assert [episode.reward for episode in episodes] == [0, -5, -4]
    assert len(made) == 3
    assert prompts[:3] == [f"Fill the jar. It holds {goal}." for goal in (5, 5, 7)]
    first = episodes[0]
    assert "user\nFill the jar. It holds 5.<|im_end|>" in play.decode(first.turns[0].prompt_ids)
    assert [turn.messages[0]["content"] for turn in first.turns[1:]] == ["2", "5"]
    assert [tool["function"]["name"] for tool in first.task.tools] == ["add"]
    assert pickle.loads(pickle.dumps(episodes))[2].reward == -4


def test_a_column_chooses_among_factories_that_bring_their_own_rewards(play):
    rows = [ROWS[0] | {"environment": "jar"}, {"environment": "riddle"}]
    factories = {"jar": {"_target_": f"{HERE}.PaidJar", "start": 1}, "riddle": Riddle}
    env = Prompts(
        rows, rows, reward=room_left, reward_weights=[2], success="PaidJar", environment_factory=factories
    )
    full, short, riddle = play(env, (0, adding(4)), (0, adding(1)), (1, ["A piano."]))
    assert [(e.reward, e.success) for e in (full, short, riddle)] == [(1, True), (-6, False), (0.25, False)]
    assert "reward/Riddle" not in full.figures and riddle.figures["reward/Riddle"] == 0.25
    assert not riddle.task.tools and riddle.turns[0].prompt == "What has keys?"


def test_rows_with_one_prompt_are_held_out_by_their_columns():
    rows = [ROWS[0] | {"goal": number % 10} for number in range(30)]
    env = Prompts(rows, environment_factory=PaidJar, test_share=0.3)
    train, test = ({task.data.columns["goal"] for task in env.tasks(split)} for split in ("train", "test"))
    assert train and test and sorted([*train, *test]) == list(range(10))


def test_an_object_whose_tool_is_still_running_is_not_used_again(play):
    release, used = threading.Event(), []

    class Slow(PaidJar):
        def reset(self, goal):
            used.append(self)
            return super().reset(goal)

        def add(self, beans: int) -> int:
            release.wait(10)

    env = Prompts(ROWS, ROWS, environment_factory=Slow, tool_timeout=0.02)
    play(env, (0, adding(1)))
    play(env, (0, adding()))
    release.set()
    assert used[0] is not used[1]


@pytest.mark.slow
def test_a_run_needs_no_rows_and_its_checkpoint_imports_no_factory(tiny_model, craft, refusal, tmp_path):
    sizes = ["steps=1", "rollout.tasks_per_step=1", "rollout.group_size=2", "rollout.max_response_tokens=2"]
    task = ["env=prompts", f"env.environment_factory={HERE}.Riddle", "method=grpo", "evaluation.max_tasks=1"]
    machine = [f"model.path={tiny_model()}", "trainer=cpu", "callbacks.report=null"]
    craft("train", *task, *sizes, *machine, f"run_dir={tmp_path}")
    assert metrics(tmp_path)[1]["train/reward/Riddle"] == 0.25
    assert records(tmp_path, 1)[0]["turns"][0]["prompt"] == "What has keys?"
    assert "env.environment_factory=" in refusal("eval", f"ckpt_path={tmp_path}/checkpoints/last.ckpt")


class Untidy(Riddle):
    def close(self, how):
        pass


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"environment_factory": object}, "has no method reset"),
        ({"environment_factory": lambda: 1 / 0}, "raised ZeroDivisionError"),
        ({"environment_factory": Untidy}, "close needs type hints.*begins with an underscore"),
        ({"environment_factory": Jar}, "needs env.reward"),
        ({"environment_factory": {"jar": PaidJar}}, "row 1: the column environment is None"),
        ({"environment_factory": PaidJar, "train": [{"prompt": "Go."}]}, "PaidJar.reset cannot.*'goal'"),
        ({"reward": room_left}, "takes 'environments'"),
    ],
)
def test_what_would_fail_in_the_run_is_refused_before_it(keys, message):
    with pytest.raises(CraftError, match=message):
        Prompts(**{"train": ROWS, "test": ROWS} | keys).prepare()
