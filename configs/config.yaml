# The keys that every run has, with their defaults. An environment or an experiment may set other values. The
# comment on a key is its meaning in `craft train --help` and in docs/reference/keys.md.
defaults:
  - _self_
  # The environment, which supplies the tasks and the rewards. It also sets prompts and limits that suit it.
  # For a class of your own, `env._target_` names it, and the other `env` keys are its arguments.
  - env: household
  # The model to train. For any other model, set `model.path`.
  - model: demo
  # Whose weights the teacher has, for the methods that learn from one.
  - teacher: self
  # The training method, which defines the loss. For a class of your own, `method._target_` names it, and the
  # other `method` keys are its arguments.
  - method: craft
  # A variant of GRPO's policy loss to use under the chosen method, as in `method=vetted base=gigpo`.
  - base: null
  # What generates the model's replies.
  - sampler: transformers
  # The devices to train on, and how they share the work.
  - trainer: cpu
  # Where metrics are logged, beside the run's `metrics.csv`.
  - logger: csv
  # The run's Lightning callbacks. Add your own with `+callbacks.NAME._target_=module.Class`.
  - callbacks: default
  # A ready set of choices and values. It is applied after the groups above, and your own overrides are
  # applied last.
  - experiment: demo
  # One of the paper's ablations, applied on top of the experiment. `a1` to `a7` need `method=craft`.
  - ablation: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# How many steps to train for. One step plays a batch of episodes, and then makes all the optimiser updates on
# that batch.
steps: 150
# The seed of the task order, of sampling and of shuffling. It does not change which tasks are in a split.
# From Python, a new run that is given none takes that of `lightning.seed_everything`.
seed: 0
# The folder that the run writes to. With `null`, a new run gets `runs/EXPERIMENT/TIME_ID`, and a run that
# resumes from a `last.ckpt` stays in its own folder.
run_dir: null
# The checkpoint to resume from. `last` takes the newest checkpoint in `run_dir`, and starts a new run if
# there is none. A resume keeps every setting that it is not given again.
ckpt_path: null

# The model that is trained. It is also called the student, or the policy.
model:
  # A Hugging Face causal language model with a chat template, given as a folder or a hub name. It may also be
  # a LoRA adapter, which then names its own base model. craft never runs a model's own code.
  path: ???
  # The branch, tag or commit of a hub model. `null` takes the hub's default branch. A run stores the commit
  # that it got, and resumes on that commit.
  revision: null
  # A peft LoRA adapter to go on training, given as a folder or a hub name. The adapter's own shape then sets
  # the `model.lora` keys.
  adapter: null
  # The branch, tag or commit of an adapter on the hub.
  adapter_revision: null
  # The text of a chat template to use in place of the model's own, which `null` keeps. `auto` takes that of
  # the adapter, if it comes with one. A run stores the text.
  chat_template: auto
  # Arguments for the model's chat template. For example, `+model.chat_options.enable_thinking=false` switches
  # off Qwen3's reasoning.
  chat_options: {}
  # With `true`, the backward pass computes each layer's activations again. That saves memory and costs time.
  # `auto` does so only where memory would be tight without it.
  activation_checkpointing: auto
  # With `true`, prompts that begin with the same tokens share the computation of those tokens, if the model's
  # family allows it. `false` pads the sequences and computes each one whole.
  share_prefixes: true
  lora:
    # The rank of the LoRA adapters to train. 0 uses no adapters, and trains all the weights.
    rank: 0
    # LoRA's alpha. An adapter's output is multiplied by alpha divided by the rank.
    alpha: 32
    # The layers that get adapters, as a list of names such as `[q_proj,v_proj]`. `all-linear` takes every
    # linear layer except the output layer.
    targets: all-linear
    # Further arguments for peft's `LoraConfig`. These are allowed: `use_rslora`, `rank_pattern`,
    # `alpha_pattern`, `layers_to_transform`, `layers_pattern`, `exclude_modules` and `target_parameters`.
    options: {}

# How episodes are played. An episode is one attempt at a task, and a turn is one prompt with its reply.
rollout:
  # The environment's split to train on. Every task in it is played once before any task comes again.
  train_split: train
  # With `false`, a task of `evaluation.split` is taken out of training, unless that would leave none. With
  # `true`, the training split stays as it is.
  train_on_test: false
  # How many tasks one step plays, counted over all ranks.
  tasks_per_step: 16
  # How many episodes are played for each task. These episodes form a group, and advantages compare them with
  # each other.
  group_size: 8
  # The most replies that the model may give in one episode. The episode then ends with the reward that it has
  # earned so far. `auto` takes the game's own limit, or 50 if it tells none.
  max_turns: auto
  # The most tokens in one reply. A longer reply is cut off there.
  max_response_tokens: 512
  # With `true`, a reply ends as soon as it closes its action, for example with `</action>`. With `false`, it
  # runs on until the model ends it.
  stop_at_action: true
  # The temperature at which training episodes are sampled, and at which every log-probability is computed.
  # There is no top-p or top-k, because the trainer would then score another distribution than was sampled.
  temperature: 1.0
  # How many times to try again after an outage, with the same replies and after pauses of 1, 2, 4... seconds.
  # The run then saves a checkpoint and stops.
  retries: 3
  # The largest share of a batch's episodes that may fail. If more do, or all, the run saves a checkpoint and
  # stops. A failed episode counts as unsolved.
  max_failure_rate: 1.0
  # How many seconds to wait when none of the open episodes gets an answer from the environment. The run then
  # saves a checkpoint and stops. This applies only to environments that run on threads.
  env_timeout: 900
  # The share of task templates that is kept out of training, to measure generalisation. A template is the
  # environment's name for a family of like tasks. Evaluation then reports seen and held-out templates
  # separately.
  holdout: 0.0
  # With 1, the next step's episodes are played during this step's update, by weights that are one step older.
  # docs/how-to/gpus.md#playing-ahead says when that pays.
  ahead: 0

# What the model is shown in each turn.
prompt:
  # With `single`, every turn is a new prompt of one user message, made from `prompt.template`. With `chat`,
  # an episode is one conversation that grows with each turn.
  mode: single
  # A system message to put before the prompt, unless the task has its own. `null` adds none.
  system: null
  # The Jinja template of the user message. It can use `task`, `observation`, `actions`, `turn` and `history`,
  # whose items have `number`, `observation` and `action`. In chat mode it makes only the first message. Tasks
  # that bring their own messages, as under `env=prompts`, do not use it.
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
  # In chat mode, the Jinja template of each user message after the first. It can use the same names as
  # `prompt.template`.
  next_template: |
    {{ observation }}
    {% if actions %}
    You can: {{ actions | join("; ") }}
    {% endif %}
  # The Jinja template that adds a hint to a prompt. `skills` stands for the hint, whatever its source, and
  # `prompt` for the student's message. The template must show both.
  teacher_template: |
    Advice for this task:

    {{ skills }}

    {{ prompt }}
  # Where a hint stands. `message` puts it inside the user's message. `before_template` puts it before all
  # that the chat template writes. `earlier_turn` shows it as a reply that the model has already given to the
  # same question. `craft hints` measures which place works best.
  hint_place: message
  # How many of the latest turns a template gets in `history`.
  history: 2
  # The most tokens in a prompt, not counting a hint. A longer prompt loses its oldest history first. In
  # training it then loses the end of its observation or of its list of actions, which an evaluation shows
  # whole. In chat mode this limits the whole conversation, and an episode that outgrows it ends. `auto` is
  # 2,048, or for a conversation what all its turns can take, up to 32,768 or the model's context.
  max_tokens: auto
  # With `true`, a reply counts as malformed unless it has a closed `<think>` block. Tags that the chat
  # template wrote for the reply count.
  require_think: false

# The teacher is a model that sees a hint, which is extra text that the student does not get. Only methods
# that learn from a teacher use one. See docs/how-to/teachers.md.
teacher:
  # Whose weights the teacher has: `self`, `frozen`, `ema` or `model`. Choose them with the group, as in
  # `teacher=frozen`.
  weights: self
  # What the teacher is shown. `skills` is written advice from `skills.path`. `column` is a cell of the task's
  # row. `feedback` is what the environment or a reward function said about the attempt. `sibling` is the
  # actions of the best other successful episode in the group. `none` shows only the student's prompt.
  hint: skills
  # The column that holds each task's hint under `teacher.hint=column`. It might hold an answer, a worked
  # solution or a document.
  hint_column: privileged_context
  # The teacher under `teacher=model`, given as a folder or a hub name. It must have the same tokenizer as the
  # student.
  path: null
  # The branch, tag or commit of `teacher.path` on the hub.
  revision: null
  # Under `teacher=ema`, the share of the way that the teacher's weights move towards the student's after each
  # step.
  ema_rate: 0.05

# A skill is a Markdown file of advice for one type of task. See docs/how-to/teachers.md#skills.
skills:
  # The folder that holds the skills and their `skill_mapping.json`. The built-in games and benchmarks set it
  # to skills of their own.
  path: null
  # With `matched`, a task gets the general skill and the skill for its type. With `random`, the second one is
  # drawn at random, as a control.
  retrieval: matched

# How rewards become advantages. A turn's score is its episode's reward, less any penalty. Its advantage says
# how that score compares with the others in the group.
advantage:
  # What the group's mean and standard deviation are taken over. With `turns` every turn counts, so long
  # episodes weigh more. With `episodes` only each episode's first turn counts.
  over: turns
  # What is subtracted from a turn's score if its reply is malformed, or if the environment refuses its
  # action.
  malformed_penalty: 0.1

# How the weights are updated. A step passes once over its turns, with one AdamW update for each mini-batch.
update:
  # The learning rate of AdamW. `auto` takes 1e-6 for all the weights of a model, 1e-5 for LoRA, and 3e-4 for
  # the demo's tiny model.
  lr: auto
  # The weight decay of AdamW.
  weight_decay: 0.01
  # The share of `steps` over which the learning rate rises linearly to `update.lr`. It then stays there.
  warmup_fraction: 0.0
  # A gradient with a larger norm than this is scaled down to it.
  max_grad_norm: 1.0
  # How many turns go into one optimiser update, counted over all ranks. In chat mode an episode's turns stay
  # together, so the size is approximate.
  mini_batch_turns: 256
  # With `true`, a step's turns are shared evenly among its mini-batches. With `false`, the last mini-batch
  # gets the remainder, however small that is.
  even_mini_batches: true
  # How many tokens one forward pass takes on each rank. It affects memory and speed, and changes the gradient
  # only by rounding. `auto` chooses a size that fits the GPU, and 8,192 on a CPU.
  micro_batch_tokens: auto
  # How the tokens' losses are averaged in a mini-batch. `token_mean` weighs every token alike. `turn_mean`
  # weighs every turn alike. `fixed_length` divides as if every reply had `rollout.max_response_tokens`
  # tokens.
  aggregation: token_mean
  # Where the old log-probabilities in PPO's ratio come from. `trainer` computes them with the weights that
  # began the step. `sampler` takes those that the sampler reported, which can save a pass but lets the
  # sampler's rounding into the loss.
  old_logp: trainer
  # A number here corrects for differences between the sampler and the trainer. Each token's policy loss is
  # multiplied by the trainer's probability over the sampler's, up to this cap. 2 is usual, and `null` makes
  # no correction. It needs `update.old_logp=trainer`.
  importance_cap: null
  # An update is skipped if its gradient is not finite. The run stops when this many are skipped in a row.
  max_skipped_updates: 3
  # What is moved from the GPU to RAM. `none` moves nothing. `idle` moves the optimiser's state, the reference
  # model and the teacher while they are not in use. `moments` keeps the optimiser's state in RAM during
  # updates too. `all` also moves weights and gradients, and needs `trainer=fsdp`. `auto` moves as little as
  # it must. See docs/how-to/gpus.md#memory.
  offload: auto
  # With `true`, FSDP keeps the whole weights on each GPU between micro-batches, which saves traffic and takes
  # memory. With `false`, it gathers them for each micro-batch. `auto` keeps them if there is room.
  keep_gathered: auto
  # With `true`, the float32 copy of each published weight starts at a random place that still rounds to it in
  # bfloat16. Without that, early updates are too small to change the model that computes. It has no effect
  # on float32 passes or on LoRA. See docs/explanation/precision.md.
  dither: true

# The weight of the KL penalty, which holds the model near its initial weights. Those weights are called the
# reference model. `method.kl_weight` takes its value from here. While CRAFT's controller is on,
# `method.craft.mu_min` and `method.craft.mu_max` apply instead.
kl_weight: 0.01
# The weight of the entropy bonus, which `method.entropy_weight` takes from here. `auto` is 0.001 beside a KL
# penalty, and 0 without one: on its own, the bonus turns a model that earns no reward into noise.
entropy_weight: auto

# How the model is scored on tasks that it does not train on. The figures are logged under `val/`.
evaluation:
  # The figure that summaries, reports and `craft compare` lead with. `success` is the share of tasks solved,
  # and `success_macro` is its mean over task types. `score` is the mean partial credit, and `reward` is the
  # mean reward. It also chooses `best.ckpt`.
  headline: success
  # The environment's split to evaluate on.
  split: test
  # How many steps pass between evaluations. The last step is always evaluated, and 0 evaluates after no other
  # step.
  every: 5
  # With `true`, the model is also evaluated before the first step. That evaluation is logged as step 0.
  before_training: true
  # The temperature at which evaluation samples its replies. 0 is greedy.
  temperature: 0.4
  # The most tasks to evaluate on. The sample is the same for every seed and every step. `null` takes the
  # whole split.
  max_tasks: null
  # With `true`, each evaluation is played a second time with the skills in the model's prompt, and logged
  # under `val_with_skills/`.
  with_skills: false
  # How many episodes to play for each evaluation task. A number K above 1 adds `val/pass@K`, and needs a
  # temperature above 0.
  samples: 1

# Your own torchmetrics, each added as `+metrics.NAME._target_=module.Class`. Its `update` gets a list of
# episodes, and its value is logged as `train/NAME` and `val/NAME`.
metrics: {}

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/sweep/${now:%Y-%m-%d_%H-%M-%S}
  job:
    name: craft
    chdir: false
