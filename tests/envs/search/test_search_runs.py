"""Search-QA under the real training loop."""

import pytest

from craft.errors import RunStopped

pytestmark = pytest.mark.slow


def test_an_outage_stops_the_run_and_is_never_a_reward(folder, serve, tiny_model, tmp_path, monkeypatch):
    from support import checkpoint, metrics, run

    from craft.envs import Action
    from craft.envs.search import SearchQA

    def respond(_):
        if failing and (tmp_path / "run/rollouts/step_000001.jsonl").exists():
            return 500, b"out of memory"
        return 200, {"result": [[{"document": {"contents": "Paris"}}]]}

    # A random model never searches of its own accord.
    monkeypatch.setattr(SearchQA, "parse", lambda self, response: Action("<search>France</search>"))
    failing = True
    overrides = [
        *("experiment=search_qwen3b", f"model.path={tiny_model()}", "sampler=transformers", "trainer=cpu"),
        *(f"env.data_dir={folder}", "env.retriever=server", f"env.server.url={serve(respond).url}"),
        *("env.server.retries=0", "method=grpo", "steps=2", "callbacks.report=null"),
        *("rollout.tasks_per_step=1", "rollout.group_size=2", "rollout.max_turns=1"),
        "rollout.max_response_tokens=2",
    ]
    with pytest.raises(RunStopped, match="answered 500 'out of memory'"):
        run(tmp_path / "run", *overrides)
    assert checkpoint(tmp_path / "run")["global_step"] == 1
    assert list(metrics(tmp_path / "run")) == [1]
    failing = False
    run(tmp_path / "run", *overrides, "ckpt_path=last")
    assert "val/success/nq" in metrics(tmp_path / "run")[2]
