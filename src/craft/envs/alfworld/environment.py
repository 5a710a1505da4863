"""ALFWorld's tasks and rewards."""

import os
import re
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Literal

from craft.envs.alfworld.catalogue import GAME_FILE, TRIAL_FILE, list_tasks
from craft.envs.alfworld.game import Game, load_game
from craft.envs.alfworld.official import OfficialGame, require_textworld
from craft.envs.alfworld.release import FOLDER, SPLITS, fetch_games
from craft.envs.base import Action, Environment, Observation, Play, tagged
from craft.envs.reply import without_reasoning
from craft.episode import Task
from craft.errors import CraftError

_WINNING_REWARD = 10.0
_IDEOGRAPH = re.compile("[\u4e00-\u9fff]")


class AlfWorld(Environment):
    """The ALFWorld benchmark of household tasks in text. A won game pays 10, and any other pays 0.

    The arguments are the keys of `env=alfworld`, which docs/reference/keys.md explains.
    """

    def __init__(self, data_dir: Path | None = None, engine: Literal["craft", "textworld"] = "craft") -> None:
        self._fetches = data_dir is None
        root = data_dir or os.environ.get("ALFWORLD_DATA") or "~/.cache/alfworld"
        self._root = Path(root).expanduser().absolute()
        self._engine = engine
        self._tasks: dict[str, list[Task]] = {}

    def prepare(self) -> None:
        if self._engine == "textworld":
            require_textworld()
        folder = self._splits_folder()
        for split in SPLITS:
            if (folder / split).is_dir():
                self.tasks(split)

    def tasks(self, split: str) -> Sequence[Task]:
        if split not in SPLITS:
            raise CraftError(f"ALFWorld has no split '{split}'. It has {', '.join(SPLITS)}.")
        if split not in self._tasks:
            folder = self._splits_folder() / split
            if not folder.is_dir():
                raise CraftError(f"The ALFWorld split {split} is missing: there is no folder {folder}")
            tasks = list_tasks(folder, self._engine)
            if not tasks:
                raise CraftError(
                    f"{folder} holds no playable game. Each trial's folder needs a {TRIAL_FILE} "
                    f"of one of the six task types, and a {GAME_FILE} that is marked solvable."
                )
            self._tasks[split] = tasks
        return self._tasks[split]

    def play(self, task: Task) -> Play:
        if self._engine == "craft":
            yield from _episode(load_game(task.data))
        else:
            with closing(OfficialGame(task.data)) as game:
                yield from _episode(game)

    def parse(self, response: str) -> Action:
        """SDAR's rules, so that scores compare: any letter case, and a reply with Chinese is malformed."""
        command = tagged(without_reasoning(response).lower(), "action")
        if command is None:
            return Action(response.lower()[-30:], valid=False)
        return Action(command, valid=not _IDEOGRAPH.search(response))

    def _splits_folder(self) -> Path:
        if self._has_splits(self._root):
            return self._root
        if self._fetches:
            fetch_games(self._root)
        elif not self._root.is_dir():
            raise CraftError(
                f"env.data_dir: there is no folder {self._root}. "
                "Correct it, or set env.data_dir=null to download the official games."
            )
        if not self._has_splits(self._root / FOLDER):
            raise CraftError(
                f"{self._root} holds no ALFWorld games: expected {self._root / FOLDER / 'train'}"
            )
        return self._root / FOLDER

    @staticmethod
    def _has_splits(folder: Path) -> bool:
        return any((folder / split).is_dir() for split in SPLITS)


def _episode(game: Game | OfficialGame) -> Play:
    state = game.reset()
    while True:
        command = yield Observation(
            state.text,
            actions=[command for command in state.admissible if command != "help"],  # As SDAR offers them.
            reward=_WINNING_REWARD * state.won,
            done=state.won,
            success=state.won,
        )
        if state.won:
            return
        state = game.step(command)
