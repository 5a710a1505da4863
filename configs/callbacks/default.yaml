# Checkpoints, rollout records, a progress bar and a report. `callbacks.NAME=null` switches one of them off.
checkpoints:
  # This callback writes `checkpoints/last.ckpt`.
  _target_: craft.callbacks.Checkpoints
  # How many steps pass between checkpoints. One is also written when the run ends or is stopped.
  every: 5
  # With a number N above 0, the checkpoint of every Nth step is kept under a name such as `step_000050.ckpt`.
  # 0 keeps only the newest.
  keep_every: 0
  # With `true`, the weights of the best evaluation by `evaluation.headline` are kept as `best.ckpt`, without
  # the optimiser.
  keep_best: true
records:
  # This callback writes episodes to `rollouts/`, with figures for each token. The report shows them.
  _target_: craft.callbacks.RolloutRecords
  # How many groups of episodes to record in each step. `null` records all of them.
  groups: 2
progress:
  # This callback shows a progress bar, or one line for each step if the output is not a terminal.
  _target_: craft.callbacks.Progress
report:
  # This callback writes `report.html` when training ends.
  _target_: craft.callbacks.Report
