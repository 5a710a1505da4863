"""Environments. They speak text, and know nothing of models or of training."""

from craft.envs.agent import Agent
from craft.envs.base import Action, Environment, Observation, Play
from craft.envs.prompts import Prompts
from craft.envs.reply import without_reasoning
from craft.episode import Task

__all__ = ["Action", "Agent", "Environment", "Observation", "Play", "Prompts", "Task", "without_reasoning"]
