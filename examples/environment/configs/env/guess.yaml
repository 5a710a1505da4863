# @package _global_
env:
  _target_: guess.Guess
  highest: 20 # The other keys of env go to the constructor.

rollout:
  max_turns: 5
  max_response_tokens: 16

prompt:
  mode: chat # An episode is one conversation, and each later observation is a user message.
  template: "{{ task }} {{ observation }}"
