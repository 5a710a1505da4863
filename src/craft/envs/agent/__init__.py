"""Your own agent, trained through an OpenAI-style endpoint."""

from craft.envs.agent.environment import Agent

__all__ = ["Agent"]
