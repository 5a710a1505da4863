"""ALFWorld: household tasks in text, played by a Python engine that reads the official game files."""

from craft.envs.alfworld.environment import AlfWorld
from craft.envs.alfworld.game import Game, GameState, build_game, load_game

__all__ = ["AlfWorld", "Game", "GameState", "build_game", "load_game"]
