"""A real OpenEnv server on loopback: `python counting_server.py SESSIONS text|typed|mcp`. Prints its port."""

import random
import socket
import sys

import uvicorn
from fastmcp import FastMCP
from openenv.core.env_server import Action, Environment, Observation, State, create_fastapi_app
from openenv.core.env_server.mcp_environment import MCPEnvironment
from openenv.core.env_server.mcp_types import CallToolAction, CallToolObservation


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

    def reset(self, seed=None, episode_id=None, careless=False, digits=6):
        self.total = random.Random(None if careless else seed).randrange(10**digits)
        return Heard(prompt=f"Go on from {self.total}.", secret=7)

    def step(self, action, timeout_s=None):
        if action == Say(message="crash"):
            raise RuntimeError("the game crashed")
        self.total += action.amount if isinstance(action, Add) else sum(action.message.encode())
        done = self.total % 3 == 0
        return Heard(prompt=f"Now {self.total}.", done=done, reward=self.total % 2 if done else None)


def double(number: int) -> int:
    """Twice a number."""
    if number < 0:
        raise RuntimeError("too low")
    return 2 * number


class Doubling(MCPEnvironment):
    SUPPORTS_CONCURRENT_SESSIONS = True
    state = State()

    def __init__(self):
        super().__init__(FastMCP("doubling", tools=[double]))

    def reset(self, seed=None, episode_id=None):
        return Observation()

    def _step_impl(self, action, timeout_s=None):
        raise TypeError("it takes only calls of tools")


if __name__ == "__main__":
    kinds = {
        "text": (Counting, Say, Heard),
        "typed": (Counting, Add, Heard),
        "mcp": (Doubling, CallToolAction, CallToolObservation),
    }
    app = create_fastapi_app(*kinds[sys.argv[2]], max_concurrent_envs=int(sys.argv[1]))
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(app, log_level="critical")).run([listener])
