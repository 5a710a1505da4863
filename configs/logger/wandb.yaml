wandb:
  _target_: lightning.pytorch.loggers.WandbLogger
  save_dir: ${run_dir}
  project: craft
  name: null
  offline: false
