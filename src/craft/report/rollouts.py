"""A sample of a run's recorded groups, small enough for a page."""

import json
import math
import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from craft.errors import CraftError
from craft.files.secrets import record_line
from craft.files.text import open_text

VERSION = 1
MAX_STEPS = 6
MAX_GROUPS_PER_STEP = 4
MAX_BYTES = 12_000_000
_TOKEN_VALUES = ("old_logp", "teacher_logp", "ref_logp", "credit")
_Record = dict[str, Any]


@dataclass(frozen=True)
class Sample:
    groups: list[_Record]
    """Whole groups, in step order."""
    recorded_steps: int

    @property
    def description(self) -> str:
        steps = len({group["step"] for group in self.groups})
        return (
            f"A sample: {len(self.groups)} whole groups from {steps} of {self.recorded_steps} recorded "
            f"steps, at most {MAX_GROUPS_PER_STEP} a step and {MAX_BYTES / 1e6:g} MB in all. "
            "Groups whose rewards differ are preferred, so it does not show the success rate."
        )


def sample_groups(folder: Path) -> Sample:
    files = {
        int(match[1]): path
        for path in folder.glob("step_*.jsonl")
        if (match := re.fullmatch(r"step_(\d+)\.jsonl", path.name))
    }
    steps = sorted(files)
    spread = [steps[round(at)] for at in np.linspace(0, len(steps) - 1, min(MAX_STEPS, len(steps)))]
    # Where the budget runs out, the last and the first step have had their turn.
    candidates = [_best_groups(files[step], step) for step in spread[-1:] + spread[:-1]]
    groups, room = [], MAX_BYTES
    for one_of_each_step in zip_longest(*candidates):
        for group in filter(None, one_of_each_step):
            size = len(json.dumps(group, separators=(",", ":")))
            if size <= room:
                groups.append(group)
                room -= size
    return Sample(sorted(groups, key=lambda group: group["step"]), len(steps))


def _best_groups(path: Path, step: int) -> list[_Record]:
    """Two passes, so that memory holds the chosen groups and not the file."""
    rewards: dict[int, set[float]] = {}
    group_of_line: dict[int, int] = {}
    number = 0
    try:
        with open_text(path) as stream:
            for number, line in enumerate(stream, 1):
                if line.strip():
                    record = json.loads(line)
                    _check_version(record["version"], f"{path}, line {number}")
                    rewards.setdefault(record["group"], set()).add(record["reward"])
                    group_of_line[number] = record["group"]
        chosen = sorted(rewards, key=lambda index: len(rewards[index]) == 1)[:MAX_GROUPS_PER_STEP]
        groups: dict[int, _Record] = {index: {"step": step, "episodes": []} for index in chosen}
        with open_text(path) as stream:
            for number, line in enumerate(stream, 1):
                if group_of_line.get(number) in groups:
                    record = json.loads(record_line(json.loads(line)))
                    group = groups[record["group"]]
                    group |= {key: str(record[key]) for key in ("task_id", "task", "kind")}
                    group["episodes"].append(_episode(record))
    except RecursionError as error:
        raise CraftError(f"{path}, line {number} is not a rollout record: it is nested too deep.") from error
    except (KeyError, TypeError, ValueError, OverflowError, AttributeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else getattr(error, "msg", error)
        raise CraftError(f"{path}, line {number} is not a rollout record: {cause}.") from error
    return list(groups.values())


def _check_version(version: int, where: str) -> None:
    if version != VERSION:
        raise CraftError(
            f"{where} is a rollout record of version {version!r}, and this craft reads version {VERSION}. "
            "Use the craft that wrote it, or a newer one."
        )


def _episode(record: _Record) -> _Record:
    return {
        "reward": _rounded(record["reward"]),
        "success": bool(record["success"]),
        "author": str(record.get("author", "student")),
        "score": _rounded(record.get("score")),
        "turns": [_turn(turn, bool(record.get("conversation"))) for turn in record["turns"]],
    }


def _turn(turn: _Record, conversation: bool) -> _Record:
    tokens = [str(token) for token in turn["tokens"]]
    shown: _Record = {
        "response": str(turn["response"]),
        "action": str(turn["action"]),
        "valid": bool(turn["valid"]),
        "advantage": _rounded(turn["advantage"]),
        "tokens": tokens,
    }
    if conversation:
        shown["messages"] = [
            {key: str(message.get(key) or "") for key in ("role", "name", "content")}
            for message in turn["messages"]
        ]
    else:
        shown["prompt"] = str(turn["prompt"])
    for name in _TOKEN_VALUES:
        if (values := turn.get(name)) is not None:
            if len(values) != len(tokens):
                raise ValueError(f"a turn has {len(tokens)} tokens and {len(values)} values of {name}")
            shown[name] = [_rounded(value) for value in values]
    return shown


def _rounded(value: float | None) -> float | None:
    return None if value is None or not math.isfinite(value) else round(value, 4)
