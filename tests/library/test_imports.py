"""Libraries that serve one feature are imported only by that feature."""

import os
import subprocess
import sys

import pytest
from support import IMPORT_PATH

from craft.envs.search import ToySearchQA
from craft.errors import CraftError

ON_USE = ("plotly", "tantivy", "rapidfuzz", "Stemmer", "openpyxl", "pyarrow", "aiohttp", "peft")
PROGRAM = f"""
import sys
sys.modules.update(dict.fromkeys({ON_USE}))
from craft.cli import main
small = ["experiment=smoke", "steps=1", "rollout.tasks_per_step=1", "evaluation.max_tasks=1"]
main(["check", *small])
main(["train", *small, "run_dir=run"])
"""


@pytest.mark.slow
def test_checking_and_training_need_none_of_them(tmp_path):
    environment = os.environ | {"PYTHONPATH": IMPORT_PATH}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "No check failed" in done.stdout and "pip install plotly" in done.stderr
    page = (tmp_path / "run/report.html").read_text()
    assert "Success at step 1" in page and 'class="plot"' not in page


def test_search_names_its_library_before_a_model_loads(monkeypatch):
    monkeypatch.setitem(sys.modules, "tantivy", None)
    with pytest.raises(CraftError, match="pip install tantivy"):
        ToySearchQA().prepare()
