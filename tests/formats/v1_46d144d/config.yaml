steps: 2
seed: 0
run_dir: runs/v1_46d144d
ckpt_path: null
model:
  path: site-packages/craft/demo/model
  revision: null
  adapter: null
  adapter_revision: null
  chat_options: {}
  activation_checkpointing: false
  share_prefixes: true
  lora:
    rank: 1
    alpha: 32
    targets:
    - q_proj
    options: {}
rollout:
  train_split: train
  tasks_per_step: 2
  group_size: 4
  max_turns: 7
  max_response_tokens: 8
  stop_at_action: true
  temperature: 1.0
  retries: 1
  max_failure_rate: 0.1
  env_timeout: 900
  holdout: 0.0
  ahead: 0
prompt:
  mode: single
  system: null
  template: 'Task: {{ task }}

    Done:{% for past in history %} {{ past.action }};{% endfor %} {{ observation }}

    '
  next_template: '{{ observation }}

    {% if actions %}

    You can: {{ actions | join("; ") }}

    {% endif %}

    '
  teacher_template: '{{ skills }}

    {{ prompt }}

    '
  hint_place: message
  history: 8
  max_tokens: 256
  require_think: false
teacher:
  weights: self
  hint: skills
  hint_column: privileged_context
  path: null
  revision: null
  ema_rate: 0.05
skills:
  path: site-packages/craft/skills/household
  retrieval: matched
advantage:
  over: turns
  malformed_penalty: 0.1
update:
  lr: 0.0001
  weight_decay: 0.01
  warmup_fraction: 0.0
  max_grad_norm: 1.0
  mini_batch_turns: 24
  even_mini_batches: true
  micro_batch_tokens: 1024
  aggregation: token_mean
  old_logp: trainer
  importance_cap: null
  max_skipped_updates: 3
  offload: auto
  keep_gathered: auto
kl_weight: 0.01
evaluation:
  headline: success
  split: test
  every: 2
  before_training: true
  temperature: 0.4
  max_tasks: 8
  with_skills: false
  samples: 1
metrics: {}
env:
  _target_: craft.envs.alfworld.household.Household
  train_games: 1024
  test_games: 400
method:
  _target_: craft.methods.craft.Craft
  policy_weight: 1.0
  clip: 0.2
  dual_clip: 3.0
  entropy_weight: 0.001
  kl_weight: 0.01
  kl_estimator: k3
  craft:
    enable: true
    phase_aware: true
    polarized_kl: true
    orientation: paper
    temperature: 1.0
    beta_pos: 5.0
    beta_neg: 5.0
    min_group_size: 2
    gate_threshold: 0.1
    alignment: episode
    fallback: advantage_gap
    static_lambda: 0.01
    rho_target: 0.5
    lambda_min: 0.005
    lambda_max: 0.02
    mu_min: 0.005
    mu_max: 0.02
    ema_decay: 0.95
    warmup_steps: 0
    kl_threshold: 0.0
    kl_swap: false
sampler:
  _target_: craft.samplers.transformers.TransformersSampler
  max_batch: 64
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: auto
logger: {}
callbacks:
  checkpoints:
    _target_: craft.callbacks.Checkpoints
    every: 5
    keep_every: 0
  records:
    _target_: craft.callbacks.RolloutRecords
    groups: 1
  progress:
    _target_: craft.callbacks.Progress
  report: null
facts: {}
caveats: []
choices:
  env: household
  model: demo
  teacher: self
  method: craft
  base: null
  sampler: transformers
  trainer: cpu
  experiment: smoke
  ablation: null
