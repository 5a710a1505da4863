# @package _global_
# docs/how-to/collections.md explains these keys.
env:
  _target_: craft.envs.gym.Gym
  id: ??? # gem:ID, textarena:ID, gymnasium:ID or module.Class
  options: {}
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
