# @package _global_
# ALFWorld, the paper's benchmark of household tasks in text. Its splits are `train`, `valid_seen` and
# `valid_unseen`. See docs/how-to/alfworld.md.
defaults:
  - _self_
  - optional /ablation/protocol/alfworld: ${oc.select:ablation/protocol,ours} # for ablation=sdar_protocol

env:
  _target_: craft.envs.alfworld.AlfWorld
  # The folder that holds the games. With `null`, craft uses `$ALFWORLD_DATA` or `~/.cache/alfworld`, and
  # downloads the official games there on first use.
  data_dir: null
  # What plays the games. `craft` is our own engine in Python. `textworld` is the official one, and needs the
  # `textworld` extra.
  engine: craft

rollout:
  train_split: train
  tasks_per_step: 16
  max_turns: 50

prompt:
  # The moves are half of a prompt and hardly change in a game. Before the history, they are a shared prefix.
  template: |
    You control a household robot in a text game. Carry out the task, one command a turn.
    First work out what to do next, inside <think> and </think>. Then copy exactly one of the available commands between <action> and </action>.

    Task: {{ task }}
    Available commands to move: {% for action in actions if action.startswith("go to ") %}{{ action }}{{ "" if loop.last else ", " }}{% endfor +%}
    {% for past in history %}

    Turn {{ past.number }}. You saw: {{ past.observation }}
    You did: {{ past.action }}
    {% endfor %}

    Turn {{ turn }}. You see: {{ observation }}
    Other available commands: {% for action in actions if not action.startswith("go to ") %}{{ action }}{{ "" if loop.last else ", " }}{% endfor %}
  history: 2
  max_tokens: 2048
  require_think: true

skills:
  path: ${packaged:skills/alfworld}

advantage:
  malformed_penalty: 0.1

update:
  mini_batch_turns: 256
  warmup_fraction: 0.0

kl_weight: 0.01

evaluation:
  split: valid_seen # or valid_unseen
  every: 5
  temperature: 0.4
