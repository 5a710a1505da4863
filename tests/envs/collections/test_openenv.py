"""Against OpenEnv's own server, which runs under the Python that CRAFT_TEST_OPENENV names."""

import os
import random
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from support import checkpoint, free_port, metrics, run

from craft.envs import Action
from craft.envs.openenv import OpenEnv
from craft.envs.openenv_actions import ActionFormat
from craft.errors import CraftError


@contextmanager
def serving(sessions, action):
    pytest.importorskip("websockets")
    if not (python := os.environ.get("CRAFT_TEST_OPENENV")):
        pytest.skip("CRAFT_TEST_OPENENV does not name a Python that has openenv")
    command = [python, Path(__file__).with_name("counting_server.py"), str(sessions), action]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            server.overrides = ["env=openenv", f"env.url=http://127.0.0.1:{int(server.stdout.readline())}"]
            yield server
        finally:
            server.kill()


@pytest.fixture(scope="module")
def server():
    """With fewer sessions than a step has episodes."""
    with serving(2, "text") as server:
        yield server


@pytest.mark.extras
def test_it_trains_and_resumes(server, resumes_exactly):
    rows = metrics(resumes_exactly(*server.overrides, "env.sessions=4"))
    assert rows[1]["rollout/episodes"] == 6


@pytest.mark.extras
def test_what_the_model_sees_and_earns(server, environment):
    env = environment(*server.overrides)
    task = env.tasks("test")[0]
    total = random.Random(task.data).randrange(10**6)
    with closing(env.play(task)) as game:
        assert next(game).text == f"prompt: Go on from {total}.\nsecret: 7"
        letter = next(letter for letter in "abcdef" if (total + ord(letter)) % 6 == 3)
        last = game.send(env.parse(f" {letter}\n").text)
        assert (last.done, last.reward, last.success) == (True, 1, True)
    with closing(environment(*server.overrides, "env.show=[prompt]").play(task)) as game:
        assert next(game).text == f"Go on from {total}."
        with pytest.raises(Exception, match="the game crashed"):
            game.send("crash")
    with pytest.raises(CraftError, match=r"env\.show names promt"):
        environment(*server.overrides, "env.show=[promt]")


@pytest.mark.extras
def test_a_server_that_ignores_the_seed_is_announced(server, environment):
    assert environment(*server.overrides).caveats() == []
    (caveat,) = environment(*server.overrides, "+env.options.careless=true").caveats()
    assert "one seed in two ways" in caveat


@pytest.mark.extras
def test_an_option_that_the_server_drops_is_refused(server, environment):
    for digits in (2, 6):  # The second is the server's own default.
        environment(*server.overrides, f"+env.options.digits={digits}")
    with pytest.raises(CraftError, match=r"seems to drop env\.options\.digts"):
        environment(*server.overrides, "+env.options={digits:3,digts:2}")
    assert (
        environment(*server.overrides, "+env.options.max_steps=70", "env.check_options=false").turn_limit
        == 70
    )


@pytest.mark.extras
def test_mcp_tools_are_listed_and_get_their_arguments(environment):
    calls = {
        '{"tool_name": "double", "arguments": {"number": 21}}': ("42", False),
        '<tool_call>{"name": "double", "arguments": {"number": 17}}</tool_call>': ("34", False),
        '{"tool_name": "double", "arguments": {"number": -1}}': ("too low", False),
        '{"tool_name": "double", "arguments": {"number": "x"}}': ("valid integer", True),
        '{"tool_name": "double"}': ("Missing", True),
        '{"tool_name": "halve"}': ("halve", True),
        '{"tool_name": "double", "arguments": {"number": 2}': ("tool_name: Field required", True),
        "double": ("no JSON", True),
    }
    with serving(2, "mcp") as server:
        env = environment(*server.overrides, "env.show=[result,error]")
        assert "9 seeds in the same way" in env.caveats()[0]
        with closing(env.play(env.tasks("test")[0])) as game:
            assert "Twice a number." in next(game).text
            for reply, (text, refused) in calls.items():
                seen = game.send(env.parse(reply).text)
                assert text in seen.text and seen.refused == refused, reply


@pytest.mark.extras
def test_typed_actions_and_a_killed_server(environment, brief, tmp_path, monkeypatch):
    monkeypatch.setattr("craft.envs.openenv._PAUSES", (0.01,))
    with serving(1, "typed") as server:
        env = environment(*server.overrides, "env.show=[prompt]")
        task = env.tasks("test")[0]
        with closing(env.play(task)) as game:
            assert '"amount"' in next(game).text
            assert not env.parse("five {").valid and "no JSON" in game.send("").text
            assert "amount: Input should be a valid integer" in game.send('{"amount": "x"}').text
            seen = game.send(env.parse('Not {"amount": 1} but {oh} {"amount": 5}.').text)
            assert seen.text == f"Now {random.Random(task.data).randrange(10**6) + 5}."

        def parse(self, response):
            if (tmp_path / "rollouts/step_000001.jsonl").exists():  # So an episode of step 2 is under way.
                server.kill()
                server.wait()
            return Action('{"amount": 1}')

        monkeypatch.setattr(OpenEnv, "parse", parse)
        later = "steps=9", "callbacks.checkpoints.every=9"
        with pytest.raises(CraftError, match=r"OpenEnv server at .* is down"):
            run(tmp_path, *server.overrides, *brief, *later, "env.sessions=2")
    assert checkpoint(tmp_path)["global_step"] == 1


@pytest.mark.parametrize(
    ("reply", "sent"),
    [
        ("ls", {"command": "ls"}),
        ('I will wait. {"command": "make", "seconds": 9}', {"command": "make", "seconds": 9}),
        ('```json\n{"command": "make"}\n```', {"command": "make"}),
        ('echo {"seconds": 9}', {"command": 'echo {"seconds": 9}'}),
        ('echo {"command": "x"} > file', {"command": 'echo {"command": "x"} > file'}),
    ],
)
def test_a_reply_may_set_the_optional_fields_beside_a_text(reply, sent):
    fields = {"command": {"type": "string"}, "seconds": {"type": "integer"}}
    actions = ActionFormat({"properties": fields, "required": ["command"]})
    assert actions.payload(actions.parse(reply).text) == sent and '"seconds"' in actions.instructions()
    alone = ActionFormat({"properties": {"command": {"type": "string"}, "metadata": {}}})
    assert (alone.payload(reply), alone.instructions()) == ({"command": reply}, "")


def test_a_seed_among_the_options_is_refused(environment):
    with pytest.raises(CraftError, match=r"Remove env\.options\.seed"):
        environment("env=openenv", f"env.url=http://127.0.0.1:{free_port()}", "+env.options.seed=3")


def test_no_server_is_refused_before_the_run(environment):
    with pytest.raises(CraftError, match="must begin with http"):
        environment("env=openenv", "env.url=localhost:8000")
    pytest.importorskip("websockets")
    with pytest.raises(CraftError, match="No OpenEnv server answers"):
        environment("env=openenv", f"env.url=ws://127.0.0.1:{free_port()}/ws")
