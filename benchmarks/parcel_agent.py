"""The parcel game with a call for every handover: as an agent on the openai client, and as an environment.

A wrong name does not end an episode here, so each has as many calls as there are handovers.
"""

from openai import AsyncOpenAI, DefaultAsyncHttpxClient, DefaultHttpxClient, OpenAI

from craft.envs import Observation, Play, Task
from craft.envs.parcel import Parcel

HANDOVERS = 2
GAME = Parcel(HANDOVERS)
# A client with a connection pool of its own would read all the CA certificates in every episode.
HTTP, ASYNC_HTTP = DefaultHttpxClient(), DefaultAsyncHttpxClient()


class Native(Parcel):
    def play(self, task: Task) -> Play:
        right = 0
        for handover in task.data:
            right += (yield Observation(handover.report)) == handover.receiver
        yield Observation("", reward=right / len(task.data), done=True, success=right == len(task.data))


def _rows(split: str) -> list[dict]:
    return [
        {
            "prompt": "\n".join(handover.report for handover in task.data),
            "receivers": [handover.receiver for handover in task.data],
            "kind": task.kind,
        }
        for task in GAME.tasks(split)
    ]


def train() -> list[dict]:
    return _rows("train")


def test() -> list[dict]:
    """Its names are in no training row."""
    return _rows("test")


def _questions(row: dict) -> list[list[dict]]:
    return [
        [{"role": "user", "content": f"Follow the parcel. Answer with one name.\n{report} Who got it?"}]
        for report in row["prompt"].splitlines()
    ]


def _reward(row: dict, answers: list) -> float:
    names = [GAME.parse(answer.choices[0].message.content).text for answer in answers]
    return sum(name == receiver for name, receiver in zip(names, row["receivers"], strict=True)) / len(names)


def agent(row: dict, base_url: str, api_key: str) -> float:
    create = OpenAI(base_url=base_url, api_key=api_key, http_client=HTTP).chat.completions.create
    return _reward(row, [create(model="craft", messages=messages) for messages in _questions(row)])


async def async_agent(row: dict, base_url: str, api_key: str) -> float:
    create = AsyncOpenAI(base_url=base_url, api_key=api_key, http_client=ASYNC_HTTP).chat.completions.create
    return _reward(row, [await create(model="craft", messages=messages) for messages in _questions(row)])
