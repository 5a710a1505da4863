# @package _global_
# Thirty generated products. Needs no download.
env:
  _target_: craft.envs.webshop.ToyShop
  goals: synthetic # or human
  test_goals: 8
  nouns: approximate
  penalise_chinese: true

rollout:
  train_split: train
  tasks_per_step: 2
  group_size: 4
  max_turns: 5
  max_response_tokens: 32

prompt:
  template: |
    Shop for the request. Give one action inside <action> and </action>.

    Request: {{ task }}
    {% for past in history %}
    You did: {{ past.action }}
    {% endfor %}
    Page: {{ observation }}
    Actions: {{ actions | join(" ") }}
  history: 1
  max_tokens: 1024

skills:
  path: ${packaged:skills/webshop}

update:
  mini_batch_turns: 16

evaluation:
  headline: score
  split: test
