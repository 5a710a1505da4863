# @package _global_
# The demo's generated games. The model finds a thing, may have to wash, heat or cool it, and carries it
# somewhere.
env:
  _target_: craft.envs.alfworld.household.Household
  # How many games are generated for training, up to 10,000.
  train_games: 1024
  # How many games are generated for evaluation, up to 10,000.
  test_games: 400

rollout:
  max_turns: 7
  max_response_tokens: 8

# The demo model knows these two templates and no others.
prompt:
  template: |
    Task: {{ task }}
    Done:{% for past in history %} {{ past.action }};{% endfor %} {{ observation }}
  teacher_template: |
    {{ skills }}
    {{ prompt }}
  history: 8
  max_tokens: 256

skills:
  path: ${packaged:skills/household}

evaluation:
  with_skills: true
