# @package _global_
# docs/how-to/search.md explains these keys.
defaults:
  - _self_
  - optional /ablation/protocol/search: ${oc.select:ablation/protocol,ours} # for ablation=sdar_protocol

env:
  _target_: craft.envs.search.SearchQA
  data_dir: null # null is the cache, into which missing files are downloaded
  # A file, a folder, a pattern or a list of them, from data_dir. null is Search-R1's file.
  questions:
    train: null
    test: null
  corpus: null
  retriever: bm25 # or server, dense
  top_k: 3
  passages: text # or json, as SDAR shows them
  threads: 32 # searches under way at once on each rank
  server:
    url: null
    timeout: 60
    retries: 5
  dense:
    index: null
    encoder: intfloat/e5-base-v2

rollout:
  train_split: train
  tasks_per_step: 128
  max_turns: 4
  max_response_tokens: 512

prompt:
  template: |
    Find the answer to a question, with a search engine to help you. You have ${rollout.max_turns} turns, and the last is your final chance to answer.

    On each turn, first reason between <think> and </think>. Then do exactly one of two things:
    - Look something up, by writing <search>a few words</search>. Passages come back between <information> and </information>.
    - Finish, by writing <answer>the answer</answer>. Give only the name, date, number or short phrase, with no sentence round it.

    Question: {{ task }}

    {% for past in history %}
    {% if past.observation %}
    {{ past.observation }}

    {% endif %}
    Turn {{ past.number }}: {{ past.action }}
    {% endfor %}
    {% if observation %}
    {{ observation }}

    {% endif %}
    Turn {{ turn }}:
  history: 4
  max_tokens: 4096
  require_think: false # SDAR does not penalise its absence here

skills:
  path: ${packaged:skills/search}

advantage:
  malformed_penalty: 0.01

update:
  mini_batch_turns: 256
  warmup_fraction: 0.1

kl_weight: 0.001

evaluation:
  headline: success_macro
  split: test
  every: 0
  before_training: false # the test split has 51,713 questions
  temperature: 0.0
