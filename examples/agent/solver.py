import re

from openai import DefaultHttpxClient, OpenAI

http = DefaultHttpxClient()  # Optional. It spares each episode's client from loading the CA certificates.


def solve(row, base_url, api_key):
    """Plays one episode, and returns its reward. The model in training answers at `base_url`."""
    create = OpenAI(base_url=base_url, api_key=api_key, http_client=http).chat.completions.create
    messages = [{"role": "user", "content": row["prompt"]}]
    draft = create(model="craft", messages=messages).choices[0].message
    messages += [draft, {"role": "user", "content": "Check that, and give only the answer."}]
    answer = create(model="craft", messages=messages).choices[0].message.content or ""
    return float(re.findall(r"\d+", answer)[-1:] == [row["answer"]])
