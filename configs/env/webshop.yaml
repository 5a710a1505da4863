# @package _global_
defaults:
  - _self_
  - optional /ablation/protocol/webshop: ${oc.select:ablation/protocol,ours} # for ablation=sdar_protocol

env:
  _target_: craft.envs.webshop.WebShop
  data_dir: null # the folder of the original's files; null downloads them to the cache
  products: small # 1,000 products, or full for 1.18 million
  goals: synthetic # or human
  test_goals: 500
  max_train_goals: 100000 # a fixed sample where there are more: the full set has millions
  train_on_test: false # true: test goals are trained on too, as in SDAR
  nouns: auto # or spacy, approximate
  penalise_chinese: true # a reply with a Chinese character is malformed
  mirror: https://huggingface.co/datasets/YWZBrandon/webshop-data/resolve/main

rollout:
  train_split: train
  tasks_per_step: 16
  max_turns: 15

prompt:
  template: |
    You are buying one product for a customer in an online shop, whose pages you read as text with [SEP] between their parts. The product, the options that you choose and the price must all fit the request. Buying ends the visit.

    Each turn, take one of the actions that the page offers: search[words] looks for products, and click[name] presses a button, opens a product or chooses an option.
    First reason inside <think> and </think>. Then give exactly one action inside <action> and </action>.

    Request: {{ task }}
    {% for past in history %}

    Page at turn {{ past.number }}: {{ past.observation }}
    Your action: {{ past.action }}
    {% endfor %}

    Page now, at turn {{ turn }}: {{ observation }}
    Actions:
    {{ actions | join("\n") }}
  history: 2
  max_tokens: 4096
  require_think: true

skills:
  path: ${packaged:skills/webshop}

advantage:
  malformed_penalty: 0.1

update:
  mini_batch_turns: 64
  warmup_fraction: 0.0

kl_weight: 0.01

evaluation:
  headline: score
  split: test
  every: 5
  temperature: 0.4
