# @package _global_
# Your own prompts, reward functions and tools. docs/how-to/own-task.md explains the keys.
env:
  _target_: craft.envs.prompts.Prompts
  train: null # files, hf://OWNER/NAME or module.function
  test: null # null holds out test_share of train
  test_share: 0.1
  prompt_column: prompt
  typed_columns: false # true reads a column of numbers as numbers, as `datasets` does
  reward: null # module.function, {_target_: module.factory, ARGUMENT: ...}, a reward model's name, or a list
  reward_weights: null
  success: null # the function that decides success; null takes the first in reward that applies
  success_at: 1.0 # the least that it must give
  tools: []
  environment_factory: null # module.Class: an object for each episode, whose methods are tools
  tool_timeout: 30 # seconds
  tool_output_characters: 4000
  tool_threads: 16 # 0 calls tools in the main thread
  check_tool_types: true # false passes arguments that do not fit their type hints
  answer_malformed_calls: true # false: a malformed call ends the episode

rollout:
  max_turns: 8 # without tools there is one
  max_response_tokens: 1024
  max_failure_rate: 1.0 # an episode that no function scores is left out

prompt:
  mode: chat
  max_tokens: 3072

advantage:
  over: episodes
  malformed_penalty: 0.0 # the reward functions alone decide

evaluation:
  headline: reward
