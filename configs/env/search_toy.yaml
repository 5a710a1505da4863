# @package _global_
# Search-QA on generated questions about made-up people and towns. It needs no download.
env:
  _target_: craft.envs.search.ToySearchQA
  # The folder under which the generated files are written. `null` uses the cache.
  data_dir: null
  # How many questions are generated for training, up to 500.
  train: 32
  # How many questions are generated for evaluation, up to 500.
  test: 8

rollout:
  train_split: train
  tasks_per_step: 4
  max_turns: 3
  max_response_tokens: 32

prompt:
  template: |
    Reply with <search>words</search> or <answer>word</answer>.
    Question: {{ task }}
    {% for past in history %}
    {% if past.observation %}
    {{ past.observation }}
    {% endif %}
    {{ past.action }}
    {% endfor %}
    {{ observation }}
  history: 2
  max_tokens: 512
  require_think: false

skills:
  path: ${packaged:skills/search}

advantage:
  malformed_penalty: 0.01

update:
  mini_batch_turns: 16

kl_weight: 0.001

evaluation:
  headline: success_macro
  split: test
  every: 0
  temperature: 0.0
