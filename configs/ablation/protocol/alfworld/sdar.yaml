# @package _global_
# SDAR's order in our own words: one list of commands after the observation, and the instructions last.
prompt:
  template: |
    You control a household robot in a text game.
    {% if turn > 1 %}
    Task: {{ task }}
    Turns so far: {{ turn - 1 }}. The latest of them:
    {% for past in history %}
    Turn {{ past.number }}. You saw: '{{ past.observation }}' You did: '{{ past.action }}'
    {% endfor %}
    Turn {{ turn }}.
    {% endif %}
    You see: {{ observation }}
    Available commands:
    {% for action in actions %}
    '{{ action }}'
    {% endfor %}

    First work out what to do next, inside <think> and </think>. Then copy exactly one of the available commands between <action> and </action>.
