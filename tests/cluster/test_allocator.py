import platform
import subprocess
import sys

import pytest

_FAULTS = """
import resource, sys
from craft.cluster.allocator import keep_freed_memory
if sys.argv[1] == "keep":
    keep_freed_memory()
for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    block = b"x" * 40_000_000
    del block
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Other allocators are left alone")
def test_a_large_block_is_reused_without_page_faults():
    kept, returned = (
        int(subprocess.check_output([sys.executable, "-c", _FAULTS, how])) for how in ("keep", "")
    )
    assert kept < returned / 10
