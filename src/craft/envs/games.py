"""One interface to a game, and what GEM's and TextArena's games do in their own way."""

import inspect
import pickle
from collections.abc import Iterable
from copy import copy
from numbers import Integral
from typing import Any

from craft.envs.inert_answers import guarded_scorer

Step = tuple[object, float, bool, bool, dict[str, Any]]
"""As in Gymnasium: the observation, the reward, terminated, truncated and info."""


class Game:
    """With Gymnasium's `reset` and `step`."""

    def __init__(self, game: Any) -> None:
        self._game, self._bare = game, getattr(game, "unwrapped", game)

    def reset(self, seed: int) -> tuple[object, dict[str, Any]]:
        return self._game.reset(seed=seed)

    def step(self, action: str) -> Step:
        return self._game.step(action)

    def close(self) -> None:
        getattr(self._game, "close", lambda: None)()

    def credit_so_far(self) -> float:
        """What an unfinished game owes for the progress made. Asking may end the game."""
        return 0.0

    def turn_limit(self) -> int | None:
        """After `reset`, as some games draw it with the task."""
        holders = getattr(self._bare, "state", None), self._bare, getattr(self._game, "spec", None)
        names = "max_turns", "max_steps", "max_episode_steps"
        limits = (getattr(holder, name, None) for holder in holders for name in names)
        return min((int(limit) for limit in limits if isinstance(limit, Integral) and limit), default=None)

    def replies_in(self, turns: int) -> int:
        """The most that a game of so many turns can take."""
        return turns

    def runs_replies(self) -> bool:
        """Whether it is known to run them as programs, outside any sandbox."""
        return False

    def questions(self, seeds: Iterable[int]) -> list[str]:
        """The one that each seed draws, if the game only asks questions from a list. It uses the game up."""
        return []

    def snapshot(self) -> object:
        """Equal for two games only if they are in the same state."""
        try:
            return pickle.dumps(vars(self._bare))
        except Exception:  # A game may hold anything.
            return object()

    def arguments(self) -> list[str] | None:
        """Those of a constructor that drops all others with `**_`, as GEM's do. None for any other."""
        parameters = inspect.signature(type(self._bare).__init__).parameters
        _, *names = parameters
        drops = any(p.kind is p.VAR_KEYWORD and p.name.startswith("_") for p in parameters.values())
        return names[:-1] if drops else None


class _RefusalReward(float):
    """Keeps its mark when a game adds to it."""

    def __add__(self, other: float) -> "_RefusalReward":
        return _RefusalReward(float(self) + other)


class GemGame(Game):
    def __init__(self, game: Any) -> None:
        super().__init__(game)
        self._modules = {cls.__module__ for cls in type(self._bare).__mro__}
        if "gem.envs.reasoning_gym" in self._modules:
            self._bare.reward_fn = guarded_scorer(self._bare.ds)

    def runs_replies(self) -> bool:
        if "gem.envs.code_env" in self._modules:
            return self._bare.sandbox_type == "none"
        return "gem.envs.math_env" in self._modules  # Its grader gives answers to sympy's parser.

    def questions(self, seeds: Iterable[int]) -> list[str]:
        if "gem.envs.reasoning_gym" in self._modules:
            self._bare.ds = list(self._bare.ds)  # Or it generates a question anew for each seed.
        elif not self._modules & {"gem.envs.code_env", "gem.envs.math_env", "gem.envs.qa_env"}:
            return []
        return [copy(self._bare).reset(seed=seed)[0] for seed in seeds]

    def step(self, action: str) -> Step:
        """GEM tells a refusal only by which constant it pays, and one of them equals a plain move's."""
        from gem.utils.constants import LanguageGameReward as rewards

        usual = {name: getattr(rewards, name) for name in ("format_error_reward", "invalid_action_reward")}
        try:
            for name, value in usual.items():
                setattr(rewards, name, _RefusalReward(value))
            text, reward, terminated, truncated, info = self._game.step(action)
        finally:
            for name, value in usual.items():
                setattr(rewards, name, value)
        refusal = {"invalid_action": isinstance(reward, _RefusalReward)}
        return text, reward, terminated, truncated, refusal | info


class ArenaGame(Game):
    """A TextArena game for one player. Its own wrappers would repeat the whole game in every message."""

    def __init__(self, game: Any) -> None:
        from textarena import Wrapper

        self._game = self._bare = game
        while isinstance(self._bare, Wrapper):
            self._bare = self._bare.env

    def reset(self, seed: int) -> tuple[object, dict[str, Any]]:
        self._game.reset(num_players=1, seed=seed)
        return self._news(), {}

    def step(self, action: str) -> Step:
        done, _ = self._game.step(action)
        state = self._bare.state
        # The count is of the invalid moves in a row that were forgiven.
        refused = getattr(state, "error_count", 0) > 0 or state.game_info[0]["invalid_move"]
        reward = self._game.close()[0][0] if done else 0.0
        return self._news(), reward, done, False, {"invalid_action": refused}

    def close(self) -> None:
        """TextArena's `close` frees nothing. It gives the rewards, and fails before a `reset`."""

    def credit_so_far(self) -> float:
        """These games pay only at their end, so it is what giving up would earn, without any penalty."""
        self._bare.state.error_allowance = 0
        _, reward, _, _, info = self.step("")
        return max(float(reward), 0.0) if info["invalid_action"] else 0.0

    def replies_in(self, turns: int) -> int:
        """A forgiven invalid move is no turn, and many of these games end a move after their limit."""
        return (turns + 1) * (1 + self._bare.state.error_allowance)

    def _news(self) -> str:
        _, messages = self._bare.get_observation()
        return "\n".join(text for _, text, kind in messages if kind.name != "PLAYER_ACTION")


def adapted(game: object) -> Game:
    modules = {cls.__module__ for cls in type(game).__mro__}
    if "textarena.core" in modules:
        return ArenaGame(game)
    return GemGame(game) if "gem.core" in modules else Game(game)
