# @package _global_
# Generated questions from reasoning-gym, scored by that package. It needs the `gym` extra. See
# docs/how-to/environments.md.
env:
  _target_: craft.envs.reasoning_gym.ReasoningGym
  # The name of a generator, such as `chain_sum`. `composite` mixes the generators that `env.options.datasets`
  # lists.
  id: ???
  # Arguments for the generator, each added as `+env.options.NAME=VALUE`. `seed` and `size` are refused.
  options: {}
  # How many questions are drawn for training. Repeats and test questions are dropped, so fewer may remain.
  train_tasks: 4000
  # How many questions are drawn for evaluation. Repeats are dropped, so fewer may remain.
  test_tasks: 200
  # The tag that the model must put round its answer, as in `<answer>42</answer>`. `null` takes the whole
  # reply, without its reasoning, as the answer.
  answer_tag: answer

rollout:
  max_turns: 1

prompt:
  template: |
    {{ task }}
    {% set tag = "${env.answer_tag}" %}
    {% if tag != "None" %}

    End your reply with the answer alone between <{{ tag }}> and </{{ tag }}>.
    {% endif %}
