"""Rows, a client and agents that need no optional package."""

import json
import urllib.error
import urllib.request
import zlib
from concurrent.futures import ThreadPoolExecutor

from support import CHATML

_CALLS = "{% for call in message.tool_calls %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
TEMPLATE = "{% for tool in tools or [] %}[{{ tool.function.name }}]{% endfor %}" + CHATML.replace(
    "<|im_end|>", _CALLS + "<|im_end|>"
)
NUMBERS = {"type": "object", "properties": {"a": {"type": "integer"}, "b": {"type": "integer"}}}
ADD = {"type": "function", "function": {"name": "add", "description": "Adds.", "parameters": NUMBERS}}


def rows():
    return [{"prompt": f"Sum {n}.", "privileged_context": f"It is {n}!", "Number": n} for n in range(10)]


def user(text):
    return {"role": "user", "content": text}


def post(base_url, key, body, path="/chat/completions", timeout=20, headers=()):
    """The status, and the answer's JSON."""
    content = body if isinstance(body, bytes | None) else json.dumps(body).encode()
    request = urllib.request.Request(
        base_url + path, content, {"Authorization": f"Bearer {key}", **dict(headers)}
    )
    try:
        with urllib.request.urlopen(request, timeout=timeout) as response:
            return response.status, json.load(response)
    except urllib.error.HTTPError as error:
        with error:
            return error.status, json.load(error)


def ask(base_url, key, messages, **options):
    status, answer = post(base_url, key, {"messages": messages, **options})
    if status != 200:
        raise RuntimeError(answer["error"]["message"])
    return answer["choices"][0]["message"]


def scored(heard):
    """Any model earns varied rewards. The records keep what was heard, as the feedback."""
    text = json.dumps(heard)
    return {"reward": zlib.crc32(text.encode()) % 3 / 2, "feedback": text}


def delegating(row, base_url, api_key):
    """A conversation, with two helpers asked at once in the middle of it."""
    messages = [user(row["prompt"])]
    messages.append(ask(base_url, api_key, messages, tools=[ADD], temperature=0))
    with ThreadPoolExecutor(2) as pool:
        helpers = list(pool.map(lambda name: ask(base_url, api_key, [user(name)]), ("Left?", "Right?")))
    last = ask(base_url, api_key, [*messages, user("And?")], tools=[ADD])
    return scored([messages[1], *helpers, last])


def twice(row, base_url, api_key):
    first = ask(base_url, api_key, [user(row["prompt"])])
    return scored([first, ask(base_url, api_key, [user(row["prompt"]), first, user("Sure?")])])
