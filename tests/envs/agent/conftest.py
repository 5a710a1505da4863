import json
import socket

import pytest
from envs.agent.common import TEMPLATE
from scripted import prompter_for, tokenizer_with
from support import make_model


@pytest.fixture(autouse=True)
def stays_on_this_machine(monkeypatch):
    """Any other address is refused before it is looked up or reached, and fails the test."""
    others = []

    def guarded(original, host_in):
        def call(*arguments, **options):
            host = host_in(arguments)
            if host not in ("127.0.0.1", b"127.0.0.1", None):
                others.append(host)
                raise OSError(f"{host} is not this machine")
            return original(*arguments, **options)

        return call

    def address(arguments):
        return arguments[1][0] if isinstance(arguments[1], tuple) else None

    monkeypatch.setattr(socket.socket, "connect", guarded(socket.socket.connect, address))
    monkeypatch.setattr(socket, "getaddrinfo", guarded(socket.getaddrinfo, lambda arguments: arguments[0]))
    monkeypatch.setenv("LANGSMITH_TRACING", "false")
    monkeypatch.setenv("LANGCHAIN_TRACING_V2", "false")
    yield
    assert not others


@pytest.fixture(scope="session")
def prompter(tiny_model):
    return prompter_for(tokenizer_with(tiny_model(), TEMPLATE), max_tokens=600)


@pytest.fixture(scope="session")
def caller(tmp_path_factory):
    """A random model, many of whose tokens are a whole tool call, spelt as no client would send it back."""
    folder = make_model(tmp_path_factory.mktemp("caller"), vocab_size=512)
    calls = [{"arguments": {"b": n % 10, "a": n // 10}, "name": "add"} for n in range(240)]
    spelt = [f"<tool_call>{json.dumps(call, separators=(',', ':'))}</tool_call>" for call in calls]
    tokenizer_with(folder, TEMPLATE, plain=spelt).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def training(caller):
    """Overrides that lack only env.agent."""
    return [
        "experiment=smoke",
        "env=agent",
        "env.train=envs.agent.common.rows",
        "env.test_share=0.2",
        f"model.path={caller}",
        "teacher.hint=column",
        "steps=2",
        "rollout.tasks_per_step=2",
        "rollout.max_response_tokens=2",
        "rollout.temperature=0.8",
        "rollout.max_failure_rate=0",
        "update.lr=1e-3",
        "evaluation.before_training=false",
        "evaluation.max_tasks=1",
        "callbacks.report=null",
    ]
