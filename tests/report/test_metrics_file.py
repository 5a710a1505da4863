import math

import pytest

from craft.errors import CraftError
from craft.report import metrics
from craft.report.metrics import read_metrics

CLEAN = "step,val/success,policy/kl\n0,0.25,\n1,,1.5e-05\n2,0.75,-0.5\n"
EXPECTED = {"val/success": {0: 0.25, 2: 0.75}, "policy/kl": {1: 1.5e-05, 2: -0.5}}

RESAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "upper case": CLEAN.upper().encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "title and empty rows": ("My run,,\n\n" + CLEAN.replace("\n", "\n,,\n")).encode(),
    "empty last column": CLEAN.replace("\n", ",\n").encode(),
    "a column of remarks": CLEAN.replace("\n", ",checked\n").encode(),
    "percent": CLEAN.replace("0.25", "25%").encode(),
    "sorted otherwise": b"policy/kl,step,val/success\n-0.5,2.0,0.75\n,0,0.25\n1.5e-05,1,\n",
}


@pytest.mark.parametrize("form", RESAVED)
def test_a_resaved_file_reads_like_the_clean_one(tmp_path, form):
    (tmp_path / "metrics.csv").write_bytes(RESAVED[form])
    read = read_metrics(tmp_path / "metrics.csv")
    assert read == EXPECTED
    assert list(read["val/success"]) == [0, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected a header"),
        ("epoch,loss\n1,2\n", "expected a header"),
        ("step,a,a\n1,2,3\n", "line 1: two columns are named a"),
        ("step,a\n1,2\n1,3\n", "line 3: step 1 has a row already"),
        ("step,a\n1.5,2\n", "line 2: step must be"),
        ("step,a\nnan,2\n", "line 2: step must be"),
        ("step,a\n,2\n", "line 2: step must be"),
        ("step,a\n1,0,5\n", "line 2: a value has no column name"),
        ("step,a,b\n1,2,3\n2,0.1", "line 3: .* cut off"),
        ("step,a\n0,1\n1,high\n", "line 3, column a: cannot read 'high'"),
        ('step,a\n1,"1,234"\n', "cannot read '1,234'"),
        ("step;a;b\n1;1.234;0,5\n", "cannot read '0,5'"),
    ],
)
def test_an_ambiguous_or_damaged_file_is_refused_by_line(tmp_path, text, message):
    (tmp_path / "metrics.csv").write_text(text)
    with pytest.raises(CraftError, match=f"metrics.csv.*{message}"):
        read_metrics(tmp_path / "metrics.csv")


def test_nan_is_a_value_and_an_empty_cell_is_not(tmp_path):
    (tmp_path / "metrics.csv").write_text("step,a\n1,nan\n2,\n3,-inf\n")
    series = read_metrics(tmp_path / "metrics.csv")["a"]
    assert list(series) == [1, 3]
    assert math.isnan(series[1]) and series[3] == -math.inf


def test_names_that_differ_only_in_case_stay_apart(tmp_path):
    (tmp_path / "metrics.csv").write_text("step,val/success/NQ,val/success/nq\n1,2,3\n")
    assert read_metrics(tmp_path / "metrics.csv") == {"val/success/NQ": {1: 2}, "val/success/nq": {1: 3}}


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(metrics, "MAX_CHARACTERS", len(CLEAN) - 1)
    (tmp_path / "metrics.csv").write_text(CLEAN)
    with pytest.raises(CraftError, match="longer than the limit"):
        read_metrics(tmp_path / "metrics.csv")
