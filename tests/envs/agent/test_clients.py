"""Agents on the openai client, the OpenAI Agents SDK and LangGraph."""

import json
import re
import socket
import threading

import pytest
from support import ROOT, Spy, launch, metrics, records, run, same_weights, spy

pytestmark = pytest.mark.extras
pytest.importorskip("openai")

CALL = r"<tool_call>(.*?)</tool_call>"


def choose(name):
    return [f"env.agent=envs.agent.clients.{name}"]


def assert_heard_is_trained(folder, within=1e-4):
    episodes, rows = [*records(folder, 1), *records(folder, 2)], metrics(folder)
    assert len(episodes) == 16
    for episode in episodes:
        sampled = [turn["response"] for turn in episode["turns"]]
        calls = [[json.loads(call)["arguments"] for call in re.findall(CALL, text)] for text in sampled]
        texts, heard_calls = zip(*json.loads(episode["feedback"]), strict=True)
        assert list(heard_calls) == calls
        assert [text.strip() for text in texts] == [re.sub(CALL, "", text).strip() for text in sampled]
        for asked, turn in zip(calls, episode["turns"][1:], strict=False):
            results = [message["content"] for message in turn["messages"] if message["role"] == "tool"]
            assert results == [str(call["a"] + call["b"]) for call in asked]
    assert any(turn["messages"][0]["role"] == "tool" for episode in episodes for turn in episode["turns"])
    for step in (1, 2):
        assert rows[step]["train/extended_calls"] == 1 and rows[step]["update/grad_norm"] > 0
        assert rows[step]["sampler/logp_gap_max"] < within


@pytest.fixture
def adder(monkeypatch):
    """An MCP server on the loopback interface."""
    uvicorn, mcp = pytest.importorskip("uvicorn"), pytest.importorskip("mcp.server.mcpserver")
    from envs.agent.clients import add

    tools = mcp.MCPServer("adder", log_level="ERROR")
    tools.tool(structured_output=False)(add)
    server = uvicorn.Server(uvicorn.Config(tools.streamable_http_app(), log_level="error", loop="asyncio"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        monkeypatch.setenv("ADDER_URL", f"http://127.0.0.1:{listener.getsockname()[1]}/mcp")
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        yield
        server.should_exit = True
        thread.join(20)


@pytest.mark.parametrize(
    ("name", "needs"),
    [
        ("plain", []),
        ("streaming", []),
        ("awaiting", []),
        ("sdk", ["agents"]),
        ("sdk_with_mcp", ["agents"]),
        ("graph", ["langgraph", "langchain_openai"]),
    ],
)
def test_what_the_agent_heard_is_what_was_trained(name, needs, training, tmp_path, request):
    for package in needs:
        pytest.importorskip(package)
    if "mcp" in name:
        request.getfixturevalue("adder")
    run(tmp_path, *training, *choose(name), spy())
    assert_heard_is_trained(tmp_path)
    for episode in Spy.batches[-1].episodes:
        for turn, later in zip(episode.turns, episode.turns[1:], strict=False):
            whole = [*turn.prompt_ids, *turn.token_ids]
            assert later.prompt_ids[: len(whole)].tolist() == whole


@pytest.mark.slow
def test_on_two_ranks(training, tmp_path):
    launch(tmp_path, *training, *choose("awaiting"), "trainer=ddp", "trainer.devices=2")
    assert_heard_is_trained(tmp_path)


@pytest.mark.vllm
def test_with_vllm(training, tmp_path):
    launch(tmp_path, *training, *choose("streaming"), "sampler=vllm", "+sampler.engine.enforce_eager=true")
    assert_heard_is_trained(tmp_path, within=1e-3)


def test_the_demos_games_give_the_native_weights_and_resume_exactly(tmp_path):
    both = ["experiment=smoke", "steps=2", "advantage.malformed_penalty=0", "callbacks.report=null"]
    both += ["evaluation.before_training=false", "evaluation.max_tasks=1"]
    played = [
        *both,
        "env=agent",
        *(f"env.{key}=envs.agent.household.{key}" for key in ("agent", "train", "test")),
        "advantage.over=turns",
        "rollout.max_response_tokens=8",
        "prompt.max_tokens=256",
        "prompt.teacher_template='{{ skills }}\n{{ prompt }}'",
        f"skills.path={ROOT}/src/craft/skills/household",
        "callbacks.checkpoints.keep_every=1",
    ]
    run(tmp_path / "native", *both, "env.train_games=32", "env.test_games=4")
    run(tmp_path / "agent", *played)
    (first,) = (tmp_path / "agent/checkpoints").glob("*1.ckpt")
    run(tmp_path / "resumed", *played, f"ckpt_path={first}")
    assert len({episode["reward"] for episode in records(tmp_path / "agent", 2)}) == 2
    assert same_weights(tmp_path / "native", tmp_path / "agent")
    assert same_weights(tmp_path / "agent", tmp_path / "resumed")
