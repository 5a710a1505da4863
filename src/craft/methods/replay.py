"""Successes that are learned again in later steps, without being played again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from craft.episode import Episode, Group, Task, Turn

Kept = dict[str, Any]
"""One episode, as plain data for the checkpoint: its task's id, its age in steps, and its turns' ids."""
_IDS = "<i4"


def worth_keeping(groups: Sequence[Group]) -> list[Kept]:
    """The best success of each group that also had a failure. Of equals, that with the fewest turns."""
    kept = []
    for group in groups:
        solved = [episode for episode in group.episodes if episode.success]
        if not 0 < len(solved) < len(group.episodes):
            continue
        best = max(solved, key=lambda episode: (episode.reward, -len(episode.turns)))
        turns = [
            [ids.astype(_IDS).tobytes() for ids in (turn.prompt_ids, turn.token_ids)]
            for turn in best.turns
            if turn.valid
        ]
        if turns:
            kept.append({"task": str(group.task.id), "age": 0, "turns": turns})
    return kept


def as_episode(kept: Kept) -> Episode:
    """Its turns have an advantage of 1, and count as not sampled by the student."""
    turns = []
    for stored in kept["turns"]:
        prompt, reply = (np.frombuffer(ids, _IDS).astype(np.int32) for ids in stored)
        unsampled = np.full(len(reply), np.nan, np.float32)
        turns.append(Turn("", "", "", True, prompt, reply, unsampled, advantage=1.0))
    return Episode(Task(kept["task"], ""), turns, success=True, author="script")
