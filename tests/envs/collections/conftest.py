import pytest
from support import metrics, records, run, same_weights

from craft.config import build, compose, read_settings
from craft.envs import Environment


@pytest.fixture
def environment():
    def make(*overrides):
        env = build("env", read_settings(compose(overrides)).env, Environment)
        env.prepare()
        return env

    return make


@pytest.fixture
def brief(tiny_model):
    """Overrides for two small steps. The entropy term moves the weights even where no episode earns more."""
    return [
        *(f"model.path={tiny_model()}", "method=grpo", "method.entropy_weight=0.01", "update.lr=1e-3"),
        *("steps=2", "rollout.tasks_per_step=2", "rollout.group_size=3", "rollout.max_response_tokens=6"),
        *("rollout.max_turns=3", "env.train_tasks=20", "env.test_tasks=2", "callbacks.report=null"),
    ]


@pytest.fixture
def resumes_exactly(brief, tmp_path):
    def check(*overrides):
        straight, resumed, options = tmp_path / "straight", tmp_path / "resumed", [*overrides, *brief]
        run(straight, *options)
        run(resumed, *options, "steps=1")
        assert not same_weights(straight, resumed)
        run(resumed, *options, "ckpt_path=last")
        assert same_weights(straight, resumed)
        assert records(straight, 2) == records(resumed, 2)
        assert [row["env/errors"] for step, row in metrics(straight).items() if step] == [0, 0]
        return straight

    return check
