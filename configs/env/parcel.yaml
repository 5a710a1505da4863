# @package _global_
# A short game in which the model follows a parcel from person to person. A pretrained model can learn it on a
# CPU. See docs/explanation/results.md.
env:
  _target_: craft.envs.parcel.Parcel
  # How many times the parcel changes hands, from 1 to 10. Each handover is one turn.
  handovers: 3
  # How many tasks are generated for training, up to 10,000.
  train_tasks: 1200
  # How many tasks are generated for evaluation, up to 10,000. They use other names than the training tasks.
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
