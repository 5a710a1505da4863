"""What an agent returned, as the end of its episode."""

import math
from collections.abc import Mapping
from typing import Any

from craft.envs.base import Observation

_KEYS = ("reward", "success", "feedback")


class AgentFailed(Exception):
    """Its episode has no reward of its own, and counts as failed."""


def as_answer(returned: Any) -> Observation:
    if not isinstance(returned, str | int | float):
        raise AgentFailed(
            f"it returned {returned!r:.60}. With env.reward it must return its answer, as text."
        )
    return Observation("", done=True, answer=str(returned))


def as_reward(returned: Any, success_at: float) -> Observation:
    parts = returned if isinstance(returned, Mapping) else {"reward": returned}
    if not _is_number(parts.get("reward")) or any(key not in _KEYS for key in parts):
        raise AgentFailed(
            f"it returned {returned!r:.60}, which is no reward. Return a finite number, or a dict of reward "
            "and perhaps success and feedback. To have an answer scored, set env.reward."
        )
    reward, success = float(parts["reward"]), parts.get("success")
    if success is not None and not (_is_number(success) and success in (0, 1)):
        raise AgentFailed(f"it returned {success!r:.60} as its success, which must be True or False.")
    return Observation(
        "",
        reward=reward,
        done=True,
        success=reward >= success_at if success is None else bool(success),
        feedback=str(parts.get("feedback") or ""),
    )


def _is_number(value: Any) -> bool:
    """Also one that is not finite, which is an error and not a failure."""
    try:
        math.isfinite(value)
    except (TypeError, ValueError, OverflowError):
        return False
    return True
