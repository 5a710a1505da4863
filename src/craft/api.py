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
    """Returns the LightningModule and the DataModule of a run, for a Lightning `Trainer` of your own.

    The arguments mean the same as for `craft.train`. The config is checked here, and the weights load when
    the Trainer starts. One Lightning epoch is one step, so `max_epochs` sets the number of steps. The module
    brings the config's loggers and callbacks, but leaves checkpoints and the progress bar to your Trainer.

    Example:
        import lightning

        import craft

        module, data = craft.build("experiment=smoke", "method=grpo")
        lightning.Trainer(max_epochs=1).fit(module, data)
    """
    from craft import training
    from craft.runs.composing import compose_around, names_seed
    from craft.runs.leaving import guarded_exit

    with guarded_exit():
        config, choices = compose_around(overrides, env, method)
        module, data, _ = training.build(config, choices, env=env, method=method, metrics=metrics)
    module.run.overrides = overrides
    module.run.awaits_seed = not (module.run.resumed or names_seed(overrides))
    return module, data


def train(
    *overrides: str,
    env: Environment | None = None,
    method: Method | None = None,
    metrics: Mapping[str, Metric] | None = None,
    callbacks: Sequence[Callback] = (),
) -> RunFolder:
    """Trains a model as `craft train OVERRIDES` does, and returns the finished run.

    Each override is one string, such as `"steps=3"`. A bad config raises `craft.errors.CraftError` before the
    model loads. Without `seed=`, a new run takes the seed of an earlier `lightning.seed_everything`.

    `env` and `method` take objects in place of the config groups of those names. Overrides that would
    describe such an object, like `env.test_share=0.2`, are refused: pass those values to its constructor.
    With `env`, the run starts from `experiment=own_task` unless you name another experiment.

    `metrics` maps names to torchmetrics whose `update` takes a list of episodes. Each is logged as
    `train/NAME` and `val/NAME`. `callbacks` are Lightning callbacks, which run beside those of the config.

    Example:
        import craft

        run = craft.train("experiment=smoke", "method=grpo", "steps=1")
        print(run.metrics.read_text())
    """
    from craft import training
    from craft.runs.composing import compose_around
    from craft.runs.leaving import guarded_exit

    with guarded_exit():
        config, choices = compose_around(overrides, env, method)
        return training.train(config, choices, callbacks, env=env, method=method, metrics=metrics).run
