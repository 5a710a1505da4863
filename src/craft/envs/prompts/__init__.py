"""A user's own prompts, reward functions and tools."""

from craft.envs.prompts.environment import Prompts

__all__ = ["Prompts"]
