checkpoints:
  _target_: craft.callbacks.Checkpoints
  every: 5
  keep_every: 0
records:
  _target_: craft.callbacks.RolloutRecords
  groups: 2 # a step; null for all
progress:
  _target_: craft.callbacks.Progress
report:
  _target_: craft.callbacks.Report
