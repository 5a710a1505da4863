import csv
import json

import pytest
import yaml

CHOICES = {"experiment": "demo", "method": "craft", "env": "household", "model": "demo", "ablation": None}


@pytest.fixture
def make_run(tmp_path):
    """Write a run folder. `settings` has dotted keys; by default success goes from 0.25 to `final`."""

    def make(name="run", seed=0, settings=None, final=0.75, rows=None, rollouts=None):
        folder = tmp_path / name
        (folder / "rollouts").mkdir(parents=True)
        config = {"steps": 2, "seed": seed, "run_dir": str(folder), "ckpt_path": None}
        config |= {"choices": dict(CHOICES), "update": {"lr": 1e-6}}
        for key, value in (settings or {}).items():
            *parents, leaf = key.split(".")
            node = config
            for parent in parents:
                node = node.setdefault(parent, {})
            node[leaf] = value
        (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        rows = rows or [
            {"step": 0, "val/success": 0.25},
            {"step": 1, "train/reward": 1.5},
            {"step": 2, "train/reward": 2.5, "val/success": final},
        ]
        with (folder / "metrics.csv").open("w", newline="", encoding="utf-8") as stream:
            writer = csv.DictWriter(stream, list(dict.fromkeys(name for row in rows for name in row)))
            writer.writeheader()
            writer.writerows(rows)
        for step, episodes in (rollouts or {}).items():
            lines = "".join(json.dumps(episode) + "\n" for episode in episodes)
            (folder / "rollouts" / f"step_{step:06d}.jsonl").write_text(lines)
        return folder

    return make


@pytest.fixture
def episode():
    """A rollout record. Keywords other than the episode's own replace the fields of its turns."""

    def make(group=0, reward=0.0, turns=1, task="put a mug on the desk", **fields):
        turn = {
            "prompt": "You see a desk.",
            "response": "go to desk",
            "action": "go to desk",
            "valid": True,
            "advantage": 0.5,
            "token_ids": [5, 6, 7],
            "tokens": ["go", " to", " desk"],
            "old_logp": [-0.5, -0.25, -2.0],
            "teacher_logp": [-1.5, -0.25, -0.5],
            "ref_logp": [-0.75, -0.125, -3.0],
            "credit": [0.5, 0.0, -1.0],
        } | fields
        return {
            "version": 1,
            "task_id": f"task-{group}",
            "task": task,
            "kind": "pick",
            "group": group,
            "reward": reward,
            "success": reward > 0,
            "score": None,
            "turns": [{name: value for name, value in turn.items() if value is not None}] * turns,
        }

    return make
