# @package _global_
# Your own prompts, reward functions and tools. See docs/how-to/own-task.md.
env:
  _target_: craft.envs.prompts.Prompts
  # The rows to train on. Give a file, a folder, a pattern, a list of files, a data set as `hf://OWNER/NAME`,
  # or a `module.function` that returns rows. docs/reference/files.md has the formats.
  train: null
  # The rows to evaluate on, in the same forms. With `null`, a part of `env.train` is held out.
  test: null
  # The share of `env.train` that is held out when there is no `env.test`, up to 1,000 prompts. A hash of each
  # prompt decides, so the seed and the order of the rows do not matter.
  test_share: 0.1
  # The column that holds each row's prompt, as text or as a list of chat messages.
  prompt_column: prompt
  # With `true`, a column of numbers in a CSV or Excel file is read as numbers, as the `datasets` library
  # would read it. With `false`, its cells stay text.
  typed_columns: false
  # What scores the replies. Give a `module.function`, a factory as
  # `{_target_: module.factory, ARGUMENT: ...}`, the hub name or folder of a reward model, or a list of these.
  reward: null
  # A list with one weight for each entry of `env.reward`. An episode's reward is the weighted sum. `null`
  # gives each entry the weight 1.
  reward_weights: null
  # The function that decides whether an episode is a success. It adds no reward unless it is also in
  # `env.reward`. With `null`, the first entry of `env.reward` decides. In a mix, each other task's own
  # function decides its rows.
  success: null
  # An episode is a success if the deciding function gives at least this value.
  success_at: 1.0
  # The functions that the model may call, each as `module.function`. Each needs type hints and a docstring.
  # They run in the training process, with no sandbox.
  tools: []
  # A `module.Class` for tools that keep state. Each episode gets an object to itself. Its `reset` is called
  # with the row, and its other public methods are tools. An optional `get_reward` adds to the reward.
  environment_factory: null
  # How many seconds a tool call may take. After that the model gets an error as the result.
  tool_timeout: 30
  # How many characters of a tool's result the model reads. Reward functions get all of it.
  tool_output_characters: 4000
  # How many episodes may call tools at once on each rank. 0 runs plain functions one at a time in the main
  # thread, which suits tools that are not thread-safe.
  tool_threads: 16
  # With `true`, an argument that does not fit the tool's type hint is converted, or else the model gets an
  # error. With `false`, the tool gets the argument as it is.
  check_tool_types: true
  # With `true`, the model is told that a tool call was malformed, and may try again. With `false`, such a
  # call ends the episode.
  answer_malformed_calls: true

rollout:
  max_turns: 8 # without tools there is one
  max_response_tokens: 1024

prompt:
  mode: chat
  max_tokens: 3072

advantage:
  over: episodes
  malformed_penalty: 0.0 # the reward functions alone decide

evaluation:
  headline: reward
