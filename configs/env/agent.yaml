# @package _global_
# Your own agent: a function that calls the model through an OpenAI-style API. See docs/how-to/agents.md.
env:
  _target_: craft.envs.agent.Agent
  # The agent, as `module.function`. craft calls it once for each episode, as
  # `function(row, base_url, api_key)`. It may be async.
  agent: null
  # The rows to train on, in any of the forms that `env=prompts` takes.
  train: null
  # The rows to evaluate on. With `null`, a part of `env.train` is held out.
  test: null
  # The share of `env.train` that is held out when there is no `env.test`, up to 1,000 prompts.
  test_share: 0.1
  # The column that holds each row's prompt. The agent also gets it as `row["prompt"]`.
  prompt_column: prompt
  # With `true`, a column of numbers in a CSV or Excel file is read as numbers. With `false`, its cells stay
  # text.
  typed_columns: false
  # With `null`, the agent returns its own reward. Otherwise the agent returns its answer, and these reward
  # functions score it as under `env=prompts`.
  reward: null
  # A list with one weight for each entry of `env.reward`. `null` gives each entry the weight 1.
  reward_weights: null
  # The function that decides whether an episode is a success. It needs `env.reward`. With `null`, the first
  # entry of `env.reward` decides.
  success: null
  # An episode is a success if the deciding function, or the agent's own reward, gives at least this value.
  success_at: 1.0
  # The reward of an agent that fails because it reached `rollout.max_turns` or `prompt.max_tokens`. `null`
  # counts that episode as failed. It cannot be combined with `env.reward`, which scores an empty answer instead.
  unfinished_reward: null
  # How many episodes may be under way at once on each rank.
  concurrency: 256
  # How many seconds the agent may take to make its next call or to return. After that it is stopped, and its
  # episode has failed. Time spent waiting for a reply does not count.
  timeout: 300
  # Calls are sampled in rounds of one call from each episode, so that a run can repeat exactly. If a round
  # waits this many seconds for a slow agent, the rest of the batch goes on without rounds. 0 never uses
  # rounds.
  patience: 30

rollout:
  max_turns: 16 # calls
  max_response_tokens: 1024

prompt:
  max_tokens: 3072

advantage:
  over: episodes
  malformed_penalty: 0.0 # the reward alone decides

evaluation:
  headline: reward
