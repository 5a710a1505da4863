# Also logs to TensorBoard. It needs the `tensorboard` extra.
tensorboard:
  # Lightning's logger for TensorBoard. Add any other argument of it with `+`.
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  # The folder under which the logs are written.
  save_dir: ${run_dir}
  # The name of the logs' own folder inside `save_dir`.
  name: tensorboard
  # A further subfolder. It is empty so that a resumed run goes on in the same folder.
  version: ''
  # With `true`, Lightning logs a placeholder metric for TensorBoard's page of hyperparameters.
  default_hp_metric: false
