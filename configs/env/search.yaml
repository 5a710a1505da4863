# @package _global_
# Search-QA, the paper's benchmark in which the model searches passages to answer a question. See
# docs/how-to/search.md.
defaults:
  - _self_
  - optional /ablation/protocol/search: ${oc.select:ablation/protocol,ours} # for ablation=sdar_protocol

env:
  _target_: craft.envs.search.SearchQA
  # The folder in which the files below are looked for. Nothing is downloaded into it. With `null`, your own
  # paths start from the working folder, and Search-R1's files are downloaded to the cache.
  data_dir: null
  # A file, a folder, a pattern or a list of them, from data_dir. null is Search-R1's file.
  questions:
    # The questions to train on, as a file, a folder, a pattern or a list of them. `null` takes Search-R1's
    # file.
    train: null
    # The questions to evaluate on, in the same forms. `null` takes Search-R1's file.
    # `+env.questions.NAME=FILE` adds another split.
    test: null
  # The passages to search, in the same forms. `null` takes Search-R1's Wikipedia passages. The `server`
  # retriever does not read it.
  corpus: null
  # What finds the passages. `bm25` searches by keyword in a local index. `dense` runs E5 and FAISS on the
  # CPU, and needs the `dense` extra. `server` asks a retrieval server. The published scores use E5.
  retriever: bm25
  # How many passages a search returns, from 1 to 100.
  top_k: 3
  # How the passages are shown to the model: as plain `text`, or wrapped in `json` as SDAR shows them.
  passages: text
  # How many searches may be under way at once on each rank.
  threads: 32
  server:
    # The address of the retrieval server, such as `http://127.0.0.1:8000`. An address without a path gets
    # `/retrieve`.
    url: null
    # How many seconds the server may take for one whole reply.
    timeout: 60
    # How many times a failed request is tried again. After that the run saves a checkpoint and stops.
    retries: 5
  dense:
    # The FAISS index for the `dense` retriever, in which vector n stands for passage n. `null` takes
    # Search-R1's index.
    index: null
    # The hub name or folder of the E5 model that made the index.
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
