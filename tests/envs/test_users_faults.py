"""What a user's tool or agent gives back is not taken for more than it is."""

import asyncio

import numpy as np
import pytest

from craft.envs.agent.results import AgentFailed, as_reward
from craft.envs.prompts.tools import ToolRules, Tools
from craft.files import secrets


def answer_of_a_tool_that_raises(error):
    def look_up() -> str:
        """Looks it up."""
        raise error

    return Tools([look_up], ToolRules(timeout=5, max_characters=200))._result("look_up", {}, None, 0)


def test_a_cancelled_tool_is_an_error_for_the_model():
    assert answer_of_a_tool_that_raises(asyncio.CancelledError("gone")) == str({"error": "gone"})


def test_a_tools_error_shows_the_model_no_secret(monkeypatch):
    monkeypatch.setattr(secrets, "_stand_ins", {})
    secrets.remember("k3y-0f-the-s3arch", "SEARCH_KEY")
    answer = answer_of_a_tool_that_raises(ValueError("401 for k3y-0f-the-s3arch"))
    assert answer == str({"error": "401 for ${oc.env:SEARCH_KEY}"})


def test_an_agents_success_is_a_truth_value():
    given = (True, False, 1, np.bool_(False))
    assert [as_reward({"reward": 0, "success": s}, 1).success for s in given] == [True, False, True, False]
    for unclear in ("False", 0.2, [False]):
        with pytest.raises(AgentFailed, match="True or False"):
            as_reward({"reward": 0, "success": unclear}, 1)
