"""How many turns and tokens an episode gets, where the config leaves that to the game and the model."""

from omegaconf import DictConfig
from transformers import PreTrainedConfig

from craft.config import read_settings
from craft.config.settings import Settings
from craft.envs import Environment
from craft.envs.seeded import Seeded
from craft.policy.families import usable_context

_OBSERVATION_TOKENS = 512
_MOST_ROOM = 32_768
_HINT_FRAME_TOKENS = 256
_SPARE_SEQUENCES = 2
"""The memory plan gives vLLM a cache for four sequences, so one of thrice the length fits."""


def limits_for(
    config: DictConfig, env: Environment, model: PreTrainedConfig, hinted: bool
) -> dict[str, dict[str, int]]:
    """`rollout.max_turns` and `prompt.max_tokens` as numbers. `env` has been prepared."""
    settings = read_settings(config)
    turns, room = settings.rollout.max_turns, settings.prompt.max_tokens
    if config.rollout.max_turns == "auto" and env.turn_limit:
        turns = (isinstance(env, Seeded) and env.most_replies) or int(env.turn_limit)
    shows_all_turns = settings.prompt.mode == "chat" or settings.prompt.history >= turns > 2
    if config.prompt.max_tokens == "auto" and shows_all_turns:
        wanted = room + turns * (settings.rollout.max_response_tokens + _OBSERVATION_TOKENS)
        room = min(wanted, _MOST_ROOM, _room_in(model, settings, hinted) or room)
    return {"rollout": {"max_turns": turns}, "prompt": {"max_tokens": room}}


def _room_in(model: PreTrainedConfig, settings: Settings, hinted: bool) -> int:
    """A hint may be as long as the prompt, and as an earlier turn it makes the prompt stand twice."""
    if (context := usable_context(model)) is None:
        return _MOST_ROOM
    free = context - settings.rollout.max_response_tokens
    if hinted:
        free = (free - _HINT_FRAME_TOKENS) // (3 if settings.prompt.hint_place == "earlier_turn" else 2)
    return max(free, 0)


def spare_tokens(settings: Settings, model: PreTrainedConfig, max_tokens: int) -> int:
    """How far an evaluation's prompt may pass its limit. `max_tokens` is the longest trained sequence."""
    if settings.prompt.mode == "chat":
        return 0
    wanted, context = _SPARE_SEQUENCES * max_tokens, usable_context(model)
    return wanted if context is None else min(wanted, context - max_tokens)
