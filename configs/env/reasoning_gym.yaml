# @package _global_
# docs/how-to/collections.md explains these keys.
env:
  _target_: craft.envs.reasoning_gym.ReasoningGym
  id: ???
  options: {}
  train_tasks: 4000
  test_tasks: 200
  answer_tag: answer # null takes the whole reply as the answer

rollout:
  max_turns: 1

prompt:
  template: |
    {{ task }}
    {% set tag = "${env.answer_tag}" %}
    {% if tag != "None" %}

    End your reply with the answer alone between <{{ tag }}> and </{{ tag }}>.
    {% endif %}
