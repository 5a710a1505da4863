"""The way in from Python. Each function imports the libraries only when it is called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lightning import Callback
    from torchmetrics import Metric

    from craft.datamodules.rollouts import RolloutDataModule
    from craft.envs import Environment
    from craft.lit_module import CraftModule
    from craft.methods import Method
    from craft.runs.folder import RunFolder


def build(
    *overrides: str,
    env: Environment | None = None,
    method: Method | None = None,
    metrics: Mapping[str, Metric] | None = None,
) -> tuple[CraftModule, RolloutDataModule]:
    """The module and the DataModule, for a Trainer of your own. One epoch is one step.

    module, data = craft.build("experiment=smoke", "method=grpo")
    lightning.Trainer(max_epochs=3).fit(module, data)
    """
    from craft import training
    from craft.config.objects import compose_around

    config, choices = compose_around(overrides, env, method)
    return training.build(config, choices, env=env, method=method, metrics=metrics)


def train(
    *overrides: str,
    env: Environment | None = None,
    method: Method | None = None,
    metrics: Mapping[str, Metric] | None = None,
    callbacks: Sequence[Callback] = (),
) -> RunFolder:
    """Does what `craft train OVERRIDES` does. Returns the run, whose `path` is its folder.

    run = craft.train("steps=3", "method=grpo", env=craft.envs.Prompts(rows, reward=correct))
    """
    from craft import training
    from craft.config.objects import compose_around

    config, choices = compose_around(overrides, env, method)
    return training.train(config, choices, callbacks, env=env, method=method, metrics=metrics).run
