"""Keeps a Trainer's run from leaving anything wrong behind in the user's process."""

import os

from lightning import Callback, Trainer

from craft.experiment import with_settings
from craft.files.secrets import conceal_error
from craft.lit_module import CraftModule
from craft.runs.composing import GLOBAL_SEED
from craft.runs.leaving import describe_exit, is_stray_exit


class Guard(Callback):
    """A run calls `seed_everything` itself, and the next run must not take that seed for the user's."""

    def __init__(self) -> None:
        self._users_seed = os.environ.get(GLOBAL_SEED)

    def setup(self, trainer: Trainer, pl_module: CraftModule, stage: str) -> None:
        self._users_seed = os.environ.get(GLOBAL_SEED)
        if pl_module.run.awaits_seed and self._users_seed:
            player = pl_module.engine.player
            player.experiment = with_settings(player.experiment, {"seed": int(self._users_seed)})
        pl_module.run.awaits_seed = False

    def teardown(self, trainer: Trainer, pl_module: CraftModule, stage: str) -> None:
        os.environ.pop(GLOBAL_SEED, None)
        if self._users_seed is not None:
            os.environ[GLOBAL_SEED] = self._users_seed

    def on_exception(self, trainer: Trainer, pl_module: CraftModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "")
        conceal_error(exception)
        if isinstance(exception, SystemExit) and is_stray_exit(exception):
            exception.code = f"craft: {describe_exit(exception)}"
