from types import SimpleNamespace

import pytest
import torch

from craft.cluster.hardware import Hardware
from craft.cluster.ranks import Ranks
from craft.planning import host_memory
from craft.planning.fit import Capacity

GIB = 2**30
V1 = "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/\n"
V1_UNLIMITED = 9223372036854771712


@pytest.mark.parametrize(
    ("groups", "files", "gib"),
    [
        pytest.param("0::/\n", {"memory.max": 8 * GIB}, 8, id="v2 container"),
        pytest.param("0::/\n", {"memory.max": "max"}, 64, id="v2 without a limit"),
        pytest.param("0::/\n", {"memory.max": 99 * GIB}, 64, id="above the machine's"),
        pytest.param(
            "0::/jobs/job:7/step\n",
            {
                "jobs/job:7/step/memory.max": "max",
                "jobs/job:7/memory.max": 6 * GIB,
                "jobs/memory.max": 32 * GIB,
                "jobs/other/memory.max": GIB,
            },
            6,
            id="v2 job",
        ),
        pytest.param(V1, {"memory/memory.limit_in_bytes": 4 * GIB}, 4, id="v1 container"),
        pytest.param(V1, {"memory/memory.limit_in_bytes": V1_UNLIMITED}, 64, id="v1 without a limit"),
        pytest.param(
            V1,
            {
                "memory/memory.limit_in_bytes": V1_UNLIMITED,
                "memory/docker/abc/memory.limit_in_bytes": 2 * GIB,
                "memory/other/memory.limit_in_bytes": GIB,
            },
            2,
            id="v1 group",
        ),
        pytest.param(None, {}, 64, id="no cgroups"),
    ],
)
def test_the_lowest_limit_is_the_capacity(groups, files, gib, tmp_path, monkeypatch):
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    if groups:
        (tmp_path / "cgroup").write_text(groups)
    monkeypatch.setattr(host_memory, "OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(host_memory, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * GIB))
    cpu = Hardware([torch.device("cpu")], 1, "single", torch.float32)
    assert Capacity.find(cpu, Ranks()) == Capacity(gpu=None, host=gib * GIB)
