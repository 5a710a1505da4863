# @package _global_
# docs/explanation/small.md describes the game.
env:
  _target_: craft.envs.parcel.Parcel
  handovers: 3
  train_tasks: 1200
  test_tasks: 120

rollout:
  max_turns: ${env.handovers}
  max_response_tokens: 4

prompt:
  # Without history, siblings that are still on the trail have one prompt, which is computed once.
  template: |
    {{ task }} Answer with one name.
    {{ observation }} Who got it?
  teacher_template: |
    {{ skills }}
    {{ prompt }}
  history: 0
  max_tokens: 256

skills:
  path: ${packaged:skills/parcel}

evaluation:
  temperature: 0.0
