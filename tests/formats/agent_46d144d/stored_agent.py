"""The agent of the stored run of `env=agent`: two calls in one conversation."""

import json
from urllib.request import Request, urlopen


def solve(row, base_url, api_key):
    headers = {"Authorization": f"Bearer {api_key}", "Content-Type": "application/json"}
    messages = []
    for text in (row["prompt"], "go to shelf 1"):
        messages.append({"role": "user", "content": text})
        body = json.dumps({"model": "policy", "messages": messages}).encode()
        with urlopen(Request(f"{base_url}/chat/completions", body, headers)) as response:
            reply = json.load(response)["choices"][0]["message"]["content"]
        messages.append({"role": "assistant", "content": reply})
    return sum(len(message["content"]) for message in messages[1::2]) / 100
