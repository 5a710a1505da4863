# @package _global_
# An OpenEnv server that you start. It needs the `openenv` extra. See docs/how-to/environments.md.
env:
  _target_: craft.envs.openenv.OpenEnv
  # The server's address, such as `http://127.0.0.1:8000`.
  url: ???
  # Arguments for the server's `reset`, each added as `+env.options.NAME=VALUE`. A `seed` is refused, because
  # each task has its own.
  options: {}
  # With `true`, an option is refused if no value of it changes how episodes begin, because OpenEnv drops
  # unknown ones in silence. Set `false` for an option that acts only later in an episode.
  check_options: true
  # A list of the observation's fields that the model sees. `null` shows all of them except `metadata`.
  show: null
  # How many episodes may be under way at once on each rank. Each takes one session on the server.
  sessions: 16
  # How many seconds the server may take for one answer.
  timeout: 120
  # How many tasks the training split has. Each task is one seed for the server's `reset`.
  train_tasks: 10000
  # How many tasks the test split has. It shares no seed with the training split.
  test_tasks: 200
  # A finished episode is a success if its last reward reaches this value, or if a positive last reward brings
  # the sum to it. A `success` or `is_success` entry in the observation's `metadata` overrules that.
  success_reward: 1.0

prompt:
  mode: chat
  template: |
    {% for past in history %}
    {{ past.observation }}

    Your reply: {{ past.action }}

    {% endfor %}
    {{ observation }}
  history: 1000 # all of it

evaluation:
  headline: reward
