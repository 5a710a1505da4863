# @package _global_
# SmolLM2 learns the parcel game on a CPU. docs/explanation/results.md has the figures.
defaults:
  - override /env: parcel
  - override /model: smollm2

steps: 16

rollout:
  tasks_per_step: 8
  group_size: 16 # siblings share their prompts, so a large group costs little
  max_response_tokens: 1 # every name is one of SmolLM2's tokens

advantage:
  over: episodes
  # Standardised, any penalty is as strong as a reward, and teaches the model to repeat the first name.
  malformed_penalty: 0.0

method:
  entropy_weight: 0.03

update:
  lr: 1.0e-5
  mini_batch_turns: 512
  old_logp: sampler # a step is one update, so a pass for `old` would repeat the sampler's

evaluation:
  every: 0

callbacks:
  checkpoints:
    every: 100 # one takes 1.6 GB
