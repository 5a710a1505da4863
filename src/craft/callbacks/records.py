"""Writes each step's episodes, with their per-token figures, to `rollouts/`."""

import math
from collections.abc import Callable
from functools import cache

from lightning import Callback, Trainer
from pydantic import PositiveInt, validate_call

from craft.episode import Episode
from craft.files.secrets import record_line
from craft.files.text import write_atomically
from craft.lit_module import CraftModule, StepOutput
from craft.methods.batch import ScoredTurn, turns_of

VERSION = 1
_PER_TOKEN = ("old_logp", "teacher_logp", "ref_logp", "credit")


def _turn_record(turn: ScoredTurn, token_text: Callable[[int], str], conversation: bool) -> dict[str, object]:
    ids = turn.token_ids.tolist()
    record: dict[str, object] = {
        "prompt": turn.prompt,
        "response": turn.response,
        "action": turn.action,
        "valid": bool(turn.valid),
        "advantage": turn.advantage or turn.imitation,
        "token_ids": ids,
        "tokens": [token_text(token) for token in ids],
    }
    if conversation:
        shown = ("role", "name", "content")
        record["messages"] = [{key: str(m[key]) for key in shown if key in m} for m in turn.messages]
    if turn.opening:
        record["opening"] = turn.opening.turn
    for name in _PER_TOKEN:
        if (values := getattr(turn, name)) is not None:
            # Nine digits give a float32 back exactly.
            record[name] = [
                float(f"{value:.9g}") if math.isfinite(value) else None for value in values.tolist()
            ]
    return record


def _episode_record(episode: Episode, group: int, token_text: Callable[[int], str]) -> dict[str, object]:
    return {
        "version": VERSION,
        "task_id": episode.task.id,
        "task": episode.task.text,
        "kind": episode.task.kind,
        "group": group,
        "reward": episode.reward,
        "success": episode.success,
        "score": episode.score,
        **({"conversation": True} if episode.conversation else {}),
        **({"author": episode.author} if episode.author != "student" else {}),
        **({"failure": episode.failure} if episode.failure else {}),
        **({"feedback": episode.feedback} if episode.feedback else {}),
        **({"answer": episode.answer} if episode.answer is not None else {}),
        **({"figures": episode.figures} if episode.figures else {}),
        "turns": [_turn_record(turn, token_text, episode.conversation) for turn in turns_of(episode)],
    }


class RolloutRecords(Callback):
    """Writes episodes to the run's `rollouts/` folder, as one JSON Lines file for each step.

    `groups` is how many of a step's groups to record, and None records all. They are the step's first groups,
    which are a random sample because the tasks are shuffled.
    """

    @validate_call
    def __init__(self, groups: PositiveInt | None = 2) -> None:
        self.groups = groups

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: CraftModule, outputs: StepOutput, batch: object, batch_idx: int
    ) -> None:
        if not trainer.is_global_zero:
            return
        token_text = cache(lambda token: pl_module.experiment.source.decode([token], special=True))
        with write_atomically(pl_module.run.records(pl_module.step)) as stream:
            for group in outputs["batch"].groups[: self.groups]:
                for episode in group.episodes:
                    stream.write(record_line(_episode_record(episode, group.index, token_text)).encode())
