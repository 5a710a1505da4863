# @package _global_
# Text games with Gymnasium's `reset` and `step`, such as those of GEM and TextArena. See
# docs/how-to/environments.md.
env:
  _target_: craft.envs.gym.Gym
  # The game, as `gem:ID`, `textarena:ID`, `gymnasium:ID` or your own `module.Class`.
  id: ???
  # Arguments for the game's constructor, each added as `+env.options.NAME=VALUE`.
  options: {}
  # How many tasks the training split has. Each task is one seed of the game.
  train_tasks: 10000
  # How many tasks the test split has. It shares no seed with the training split.
  test_tasks: 200
  # A finished game is a success if its last reward reaches this value, or if a positive last reward brings
  # the sum to it and the game was not truncated. A `success` or `is_success` entry in the game's `info`
  # overrules that.
  success_reward: 1.0
  # With `true`, a game may run the model's replies as Python outside a sandbox, as GEM's code and maths
  # environments do. With `false`, those are refused.
  run_replies: false

prompt:
  mode: chat
  template: |
    {% for past in history %}
    {{ past.observation }}

    Your reply: {{ past.action }}

    {% endfor %}
    {{ observation }}
  history: 1000 # all of it

evaluation:
  headline: reward
