"""The official TextWorld engine, with the methods of `Game`."""

import importlib.util
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from craft.envs.alfworld.game import GameState, read_object
from craft.errors import CraftError

_LOCK = threading.RLock()
# Each engine loads its own copy of the planner's library. The copies share one registry of pointers into
# them all, so to unload one can crash the next load. Engines are therefore kept, and given the next game.
_IDLE: list[Any] = []


def require_textworld() -> None:
    for name in ("alfworld", "textworld", "fast_downward"):
        if importlib.util.find_spec(name) is None:
            raise CraftError(
                f"env.engine=textworld needs {name}. Install this package's 'textworld' extra, "
                "or use env.engine=craft."
            )


@contextmanager
def _alone() -> Iterator[None]:
    """All TextWorld games share one parser, and its planner overwrites `sys.argv`."""
    with _LOCK:
        arguments = sys.argv
        try:
            yield
        finally:
            sys.argv = arguments


def _state(state: Any) -> GameState:
    return GameState(state["feedback"], state["admissible_commands"], bool(state["won"]))


class OfficialGame:
    def __init__(self, path: str | Path) -> None:
        require_textworld()
        from alfworld.agents.environment.alfred_tw_env import AlfredDemangler
        from textworld import EnvInfos
        from textworld.envs.pddl import PddlEnv

        with _alone():
            wanted = EnvInfos(won=True, admissible_commands=True)
            self._env = _IDLE.pop() if _IDLE else AlfredDemangler(PddlEnv(wanted), shuffle=False)
            self._env.load(read_object(Path(path)))

    def reset(self) -> GameState:
        with _alone():
            return _state(self._env.reset())

    def step(self, command: str) -> GameState:
        with _alone():
            return _state(self._env.step(command)[0])

    def close(self) -> None:
        with _alone():
            _IDLE.append(self._env)
            del self._env
