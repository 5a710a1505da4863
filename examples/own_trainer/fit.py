"""Trains with a Lightning Trainer of your own. Any arguments are overrides, as for `craft train`."""

import sys

import lightning
from watching import LongestEpisode, TokensPerEpisode

import craft
from craft.callbacks import Checkpoints

module, data = craft.build(
    "experiment=smoke", "method=grpo", *sys.argv[1:], metrics={"tokens_per_episode": TokensPerEpisode()}
)
# One epoch is one step. Checkpoints saves as `craft train` does, and Lightning's default after every step.
trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", callbacks=[LongestEpisode(), Checkpoints()])
trainer.fit(module, data)
