# @package _global_
# WebShop with thirty generated products. It needs no download.
env:
  _target_: craft.envs.webshop.ToyShop
  # Which of the two formats of request to use, `synthetic` or `human`. In this shop both are generated.
  goals: synthetic
  # How many requests the test split has. The rest are for training.
  test_goals: 8
  # How the reward finds the nouns in a product's title, as under `env=webshop`.
  nouns: approximate
  # With `true`, a reply that holds a Chinese character counts as malformed.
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
