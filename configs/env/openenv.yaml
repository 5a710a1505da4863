# @package _global_
# docs/how-to/collections.md explains these keys.
env:
  _target_: craft.envs.openenv.OpenEnv
  url: ???
  options: {}
  show: null # the observation's fields that the model sees; null is all but metadata
  sessions: 16 # episodes under way at once on each rank
  timeout: 120
  train_tasks: 10000
  test_tasks: 200
  success_reward: 1.0

rollout:
  max_turns: 20

prompt:
  mode: chat
  template: |
    {% for past in history %}
    {{ past.observation }}

    Your reply: {{ past.action }}

    {% endfor %}
    {{ observation }}
  history: ${rollout.max_turns}
  max_tokens: 4096

evaluation:
  headline: reward
