# @package _global_
env:
  _target_: craft.envs.alfworld.household.Household
  train_games: 1024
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
