"""A real OpenEnv server on loopback: `python counting_server.py SESSIONS text|typed`. Prints its port."""

import random
import socket
import sys

import uvicorn
from openenv.core.env_server import Action, Environment, Observation, State, create_fastapi_app


class Say(Action):
    message: str


class Add(Action):
    amount: int


class Heard(Observation):
    prompt: str
    secret: int = 0


class Counting(Environment):
    """Any model earns varied rewards, over episodes of varied length."""

    SUPPORTS_CONCURRENT_SESSIONS = True
    state = State()

    def reset(self, seed=None, episode_id=None, careless=False):
        self.total = random.Random(None if careless else seed).randrange(10**6)
        return Heard(prompt=f"Go on from {self.total}.", secret=7)

    def step(self, action, timeout_s=None):
        if action == Say(message="crash"):
            raise RuntimeError("the game crashed")
        self.total += action.amount if isinstance(action, Add) else sum(action.message.encode())
        done = self.total % 3 == 0
        return Heard(prompt=f"Now {self.total}.", done=done, reward=self.total % 2 if done else None)


if __name__ == "__main__":
    action = {"text": Say, "typed": Add}[sys.argv[2]]
    app = create_fastapi_app(Counting, action, Heard, max_concurrent_envs=int(sys.argv[1]))
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(app, log_level="critical")).run([listener])
