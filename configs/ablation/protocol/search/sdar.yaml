# @package _global_
env:
  retriever: dense # or server, with env.server.url, for SDAR's own E5 server
  passages: json

# SDAR's order in our own words: the instructions last, no turn budget, and no remark on a malformed reply.
prompt:
  template: |
    Find the answer to a question, with a search engine to help you.
    Question: {{ task }}
    {% if turn > 1 %}

    Turns so far: {{ turn - 1 }}. Each shows what you looked up and the passages that came back:
    {% for past in history %}
    Turn {{ past.number }}: {{ past.action }} {{ (observation if loop.last else loop.nextitem.observation) if past.action else "" }}

    {% endfor %}
    {% endif %}

    First reason between <think> and </think>. Then do exactly one of two things:
    - Look something up, by writing <search>a few words</search>.
    - Finish, by writing only the name, date, number or short phrase, as in <answer>Lisbon</answer>.
