# Every key, with its default. docs/how-to/configuration.md explains them.
defaults:
  - _self_
  - env: household
  - model: demo
  - teacher: self
  - method: craft
  - base: null
  - sampler: transformers
  - trainer: cpu
  - logger: csv
  - callbacks: default
  - experiment: demo
  - ablation: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

steps: 150
seed: 0
run_dir: null # runs/<experiment>/<time>, or on a resume the checkpoint's own run
ckpt_path: null

model:
  path: ???
  revision: null # a hub model's branch, tag or commit; a run stores the commit that it got
  adapter: null # a peft LoRA adapter to start from; it sets `lora`
  adapter_revision: null # as revision
  chat_options: {}
  activation_checkpointing: false
  share_prefixes: true
  lora:
    rank: 0 # 0 trains all the weights
    alpha: 32
    targets: all-linear
    options: {} # the rest of an adapter's shape, under peft's names

rollout:
  train_split: train
  tasks_per_step: 16
  group_size: 8
  max_turns: 10
  max_response_tokens: 512
  stop_at_action: true # false: a reply runs on past its action, until the model ends it
  temperature: 1.0
  retries: 1
  max_failure_rate: 0.1
  env_timeout: 900 # seconds, for environments that run on threads
  holdout: 0.0 # the share of task templates kept out of training

prompt:
  mode: single # or chat
  system: null
  template: |
    Give your next action inside <action> and </action>.

    Task: {{ task }}
    {% for past in history %}

    You saw: {{ past.observation }}
    You did: {{ past.action }}
    {% endfor %}

    You see: {{ observation }}
    {% if actions %}
    You can: {{ actions | join("; ") }}
    {% endif %}
  next_template: | # in chat mode, each message after the first
    {{ observation }}
    {% if actions %}
    You can: {{ actions | join("; ") }}
    {% endif %}
  teacher_template: |
    Advice for this task:

    {{ skills }}

    {{ prompt }}
  hint_place: message # or before_template, earlier_turn
  history: 2
  max_tokens: 2048
  require_think: false

teacher:
  weights: self # teacher=self|frozen|ema|model sets it
  hint: skills # or column, feedback, sibling, none
  hint_column: privileged_context # for hint=column
  path: null # for teacher=model
  revision: null # as model.revision
  ema_rate: 0.05 # for teacher=ema: how far it moves to the student in a step

skills:
  path: null
  retrieval: matched # or random

advantage:
  over: turns # or episodes
  malformed_penalty: 0.1

update:
  lr: 1.0e-6
  weight_decay: 0.01
  warmup_fraction: 0.0
  max_grad_norm: 1.0
  mini_batch_turns: 256
  even_mini_batches: true # false leaves the remainder, however small, to the last
  micro_batch_tokens: auto # by the memory plan; 8192 on a CPU
  aggregation: token_mean # or turn_mean, fixed_length
  old_logp: trainer # or sampler
  importance_cap: null
  max_skipped_updates: 3
  offload: auto # or none, idle, moments, all
  keep_gathered: auto # or true, false: FSDP keeps whole weights between micro-batches

# What the environment's baseline sets for every method.
kl_weight: 0.01

evaluation:
  headline: success # or success_macro, score, reward: what summaries lead with
  split: test
  every: 5 # steps; 0 evaluates only before training and at the end
  before_training: true
  temperature: 0.4
  max_tasks: null
  with_skills: false # also evaluate with the skills in the prompt
  samples: 1 # episodes for each task; more add pass@k

metrics: {} # your own torchmetrics, as +metrics.NAME._target_=module.Class

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/sweep/${now:%Y-%m-%d_%H-%M-%S}
  job:
    name: craft
    chdir: false
