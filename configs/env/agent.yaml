# @package _global_
# Your own agent, which calls an OpenAI-style API. docs/how-to/agents.md explains the keys.
env:
  _target_: craft.envs.agent.Agent
  agent: null # module.function, called as function(row, base_url, api_key)
  train: null # the rows, as for env=prompts
  test: null
  test_share: 0.1
  prompt_column: prompt
  typed_columns: false
  reward: null # null: the agent returns the reward. Otherwise it returns an answer, and these score it
  reward_weights: null
  success: null
  success_at: 1.0
  unfinished_reward: null # for an agent that fails at a limit of turns or tokens; null leaves its episode out
  concurrency: 256 # episodes under way at once on each rank
  timeout: 300 # seconds from a reply to the agent's next call, or its return
  patience: 30 # seconds that a round of calls waits for a slow agent; 0 samples each call as it comes

rollout:
  max_turns: 16 # calls
  max_response_tokens: 1024
  retries: 0 # the model's reply may be why an agent raised, and another try would hide that
  max_failure_rate: 0.5

prompt:
  max_tokens: 3072

advantage:
  over: episodes
  malformed_penalty: 0.0 # the reward alone decides

evaluation:
  headline: reward
