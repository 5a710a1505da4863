# @package _global_
env:
  _target_: craft.envs.alfworld.AlfWorld
  data_dir: null # null: $ALFWORLD_DATA or ~/.cache/alfworld, where the official games are fetched on first use
  engine: craft # or textworld, the official one

rollout:
  train_split: train
  tasks_per_step: 16
  max_turns: 50

prompt:
  template: |
    You control a household robot in a text game. Carry out the task, one command a turn.
    First work out what to do next, inside <think> and </think>. Then copy exactly one of the available commands between <action> and </action>.

    Task: {{ task }}
    {% for past in history %}

    Turn {{ past.number }}. You saw: {{ past.observation }}
    You did: {{ past.action }}
    {% endfor %}

    Turn {{ turn }}. You see: {{ observation }}
    Available commands: {{ actions | join(", ") }}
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
