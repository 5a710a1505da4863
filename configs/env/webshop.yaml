# @package _global_
# WebShop, the paper's benchmark in which the model buys a product that fits a request. See
# docs/how-to/webshop.md.
defaults:
  - _self_
  - optional /ablation/protocol/webshop: ${oc.select:ablation/protocol,ours} # for ablation=sdar_protocol

env:
  _target_: craft.envs.webshop.WebShop
  # The folder that holds the original WebShop's data files. Nothing is downloaded into it. With `null`, the
  # files are downloaded to the cache.
  data_dir: null
  # `small` is the set of 1,000 products, and `full` is the set of 1.18 million.
  products: small
  # A goal is one customer's request. `synthetic` goals are generated from the products, and `human` goals
  # were written by people. The small set has only 13 human goals.
  goals: synthetic
  # How many goals the test split has. They are the first ones after the original's own shuffle.
  test_goals: 500
  # The most goals in the training split. If there are more, training uses a fixed sample of them.
  max_train_goals: 100000
  # With `true`, the test goals are also trained on, as in SDAR. Scores are then too high, and the run warns
  # of it.
  train_on_test: false
  # How the reward finds the nouns in a product's title. `spacy` does it as the original does. `approximate`
  # needs no spaCy, and changes about 3.5% of scores. `auto` takes spaCy if its English model is installed.
  nouns: spacy
  # With `true`, a reply that holds a Chinese character counts as malformed, as in SDAR.
  penalise_chinese: true
  # The address of the folder that the data files are downloaded from.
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
