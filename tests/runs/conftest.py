import json
from pathlib import Path

import pytest


@pytest.fixture
def own_task(tmp_path, monkeypatch):
    """`own_task(worth)` writes rows into the working folder, and returns the overrides of a quick run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parent)

    def write(worth=(0.0,) * 9, test="open box"):
        for name, text in (("train", "go to shelf"), ("test", test)):
            rows = (json.dumps({"prompt": f"{text} {n}", "worth": worth}) + "\n" for n in range(3))
            Path(f"{name}.jsonl").write_text("".join(rows))
        data = ["env=prompts", "env.train=train.jsonl", "env.test=test.jsonl", "env.reward=own_code.by_step"]
        sizes = ["rollout.tasks_per_step=1", "rollout.group_size=2", "rollout.max_response_tokens=2"]
        return [
            *data,
            *sizes,
            "method=grpo",
            "trainer=cpu",
            "steps=1",
            "callbacks.report=null",
            "run_dir=run",
        ]

    return write
