# @package _global_
env:
  nouns: spacy
  train_on_test: true

# SDAR's order in our own words: each part of a page in quotes, and the instructions last.
prompt:
  template: |
    You are buying one product for a customer in an online shop.
    Request: {{ task }}
    {% if turn > 1 %}
    Turns so far: {{ turn - 1 }}. The latest of them:
    {% for past in history %}
    Page at turn {{ past.number }}: '{{ past.observation | replace(" [SEP] ", "' [SEP] '") }}' Your action: '{{ past.action }}'
    {% endfor %}
    Turn {{ turn }}.
    {% endif %}
    Page now: '{{ observation | replace(" [SEP] ", "' [SEP] '") }}'
    Actions:
    {% for action in actions %}
    '{{ action }}',
    {% endfor %}

    First reason inside <think> and </think> about which of these brings the purchase nearer. Then give exactly one action inside <action> and </action>.
