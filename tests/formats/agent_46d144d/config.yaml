steps: 2
seed: 0
run_dir: runs/stored
ckpt_path: null
model:
  path: site-packages/craft/demo/model
  revision: null
  adapter: null
  adapter_revision: null
  chat_options: {}
  activation_checkpointing: true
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
  max_turns: 16
  max_response_tokens: 6
  stop_at_action: true
  temperature: 1.5
  retries: 0
  max_failure_rate: 0.5
  env_timeout: 900
  holdout: 0.0
  ahead: 0
prompt:
  mode: single
  system: null
  template: 'Give your next action inside <action> and </action>.


    Task: {{ task }}

    {% for past in history %}


    You saw: {{ past.observation }}

    You did: {{ past.action }}

    {% endfor %}


    You see: {{ observation }}

    {% if actions %}

    You can: {{ actions | join("; ") }}

    {% endif %}

    '
  next_template: '{{ observation }}

    {% if actions %}

    You can: {{ actions | join("; ") }}

    {% endif %}

    '
  teacher_template: 'Advice for this task:


    {{ skills }}


    {{ prompt }}

    '
  hint_place: message
  history: 2
  max_tokens: 128
  require_think: false
teacher:
  weights: self
  hint: skills
  hint_column: privileged_context
  path: null
  revision: null
  ema_rate: 0.05
skills:
  path: null
  retrieval: matched
advantage:
  over: episodes
  malformed_penalty: 0.0
update:
  lr: 0.001
  weight_decay: 0.01
  warmup_fraction: 0
  max_grad_norm: 1.0
  mini_batch_turns: 64
  even_mini_batches: true
  micro_batch_tokens: auto
  aggregation: token_mean
  old_logp: trainer
  importance_cap: null
  max_skipped_updates: 3
  offload: auto
  keep_gathered: auto
kl_weight: 0.01
evaluation:
  headline: reward
  split: test
  every: 10
  before_training: true
  temperature: 0.4
  max_tasks: null
  with_skills: false
  samples: 1
metrics: {}
env:
  _target_: craft.envs.agent.Agent
  agent: stored_agent.solve
  train: train.jsonl
  test: test.jsonl
  test_share: 0.1
  prompt_column: prompt
  typed_columns: false
  reward: null
  reward_weights: null
  success: null
  success_at: 1.0
  unfinished_reward: null
  concurrency: 256
  timeout: 300
  patience: 30
method:
  _target_: craft.methods.grpo.Grpo
  policy_weight: 1.0
  clip: 0.2
  dual_clip: 3.0
  entropy_weight: 0.001
  kl_weight: 0.01
  kl_estimator: k3
sampler:
  _target_: craft.samplers.transformers.TransformersSampler
  max_batch: 64
trainer:
  accelerator: auto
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
  report:
    _target_: craft.callbacks.Report
facts:
  agent: stored_agent.solve
caveats: []
choices:
  env: agent
  model: demo
  teacher: self
  method: grpo
  base: null
  sampler: auto
  trainer: auto
  experiment: own_task
  ablation: null
