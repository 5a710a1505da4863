# Also logs to Weights & Biases. It needs the `wandb` extra.
wandb:
  # Lightning's logger for Weights & Biases. Add any other argument of it with `+`.
  _target_: lightning.pytorch.loggers.WandbLogger
  # The folder under which wandb keeps its local files.
  save_dir: ${run_dir}
  # The wandb project that the run belongs to.
  project: craft
  # The run's name in wandb. With `null`, wandb chooses one.
  name: null
  # With `true`, nothing is uploaded until you run `wandb sync`.
  offline: false
