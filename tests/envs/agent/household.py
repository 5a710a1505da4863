"""The demo's games, as an agent on the openai client plays them."""

from functools import cache

from openai import DefaultHttpxClient, OpenAI

from craft.envs.alfworld.household import Household

GAMES = Household(train_games=32, test_games=4)
HTTP = DefaultHttpxClient()


@cache
def _tasks():
    return {task.id: task for split in ("train", "test") for task in GAMES.tasks(split)}


def _rows(split):
    return [{"prompt": task.text, "kind": task.kind, "game": task.id} for task in GAMES.tasks(split)]


def train():
    return _rows("train")


def test():
    return _rows("test")


def agent(row, base_url, api_key):
    client, game, done = (
        OpenAI(base_url=base_url, api_key=api_key, http_client=HTTP),
        GAMES.play(_tasks()[row["game"]]),
        "",
    )
    seen = next(game)
    for _ in range(7):
        message = {"role": "user", "content": f"Task: {row['prompt']}\nDone:{done} {seen.text}".strip()}
        (choice,) = client.chat.completions.create(model="demo", messages=[message], stop="</action>").choices
        action = GAMES.parse(choice.message.content + (choice.stop_reason or "")).text
        seen, done = game.send(action), f"{done} {action};"
        if seen.done:
            break
    return seen.reward
