import pytest

from craft.cluster.faults import explain

GLOO = "[../third_party/gloo/gloo/transport/tcp/{}"


@pytest.mark.parametrize(
    "text", ["Timed out waiting for the judge", "Connection reset by peer", "Broken pipe"]
)
def test_a_users_own_error_keeps_its_traceback(text):
    assert explain(RuntimeError(text)) is None


@pytest.mark.parametrize(
    "text",
    [
        GLOO.format("unbound_buffer.cc:78] Timed out waiting 1000ms for recv operation to complete"),
        GLOO.format("pair.cc:534] Connection closed by peer [127.0.0.1]:4242"),
        "NCCL error in: NCCLUtils.hpp\nncclRemoteError: A call failed",
    ],
)
def test_a_lost_rank_is_named(text):
    assert "Another rank has died" in explain(RuntimeError(text))
