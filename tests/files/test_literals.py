import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from craft.errors import CraftError
from craft.files.literals import structure

SEEDED = settings(max_examples=60, derandomize=True, deadline=None)
TEXT = st.text("ab '\"\\\n,[]{}:é\0", max_size=6)
LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT
VALUES = st.recursive(LEAVES, lambda v: st.lists(v, max_size=3) | st.dictionaries(TEXT, v, max_size=3))


def as_arrays(value):
    """As pandas holds what it has read from parquet."""
    if isinstance(value, dict):
        return {key: as_arrays(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    array = np.empty(len(value), object)
    for place, item in enumerate(value):
        array[place] = as_arrays(item)
    return array


@SEEDED
@given(st.lists(VALUES, max_size=3) | st.dictionaries(TEXT, VALUES, max_size=3))
def test_what_json_python_and_numpy_print_is_read_back(value):
    for printed in (json.dumps(value), repr(value), str(as_arrays(value))):
        assert structure(printed, "here") == value


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (np.array([1.0, -2.5, 1e-9]), [1.0, -2.5, 1e-9]),
        (np.array([[1, 2], [3, 4]]), [[1, 2], [3, 4]]),
        ({"a": np.array(["x", "y"]), "b": np.array([1], np.int32)}, {"a": ["x", "y"], "b": [1]}),
        ([np.str_("x"), np.int64(3), np.float64(2.5)], ["x", 3, 2.5]),
        (np.array(["word " * 9] * 9), ["word " * 9] * 9),
        (("a",), ["a"]),
        ({"a"}, ["a"]),
    ],
)
def test_typed_arrays_tuples_and_sets(value, expected):
    assert structure(str(value), "here") == expected


@pytest.mark.parametrize(
    "cell",
    [
        "[REC]",
        "(1, 2)",
        "{1, 2}",
        "[0, 1)",
        "[1] Smith",
        "[1, 2, 3, ...]",
        "[1-2]",
        "[007]",
        "[exit()]",
        "['a'.upper()]",
    ],
)
def test_other_text_stays_text(cell):
    assert structure(cell, "here") == cell


def test_what_cannot_be_read_whole_is_refused():
    with pytest.raises(CraftError, match="here: NumPy left out"):
        structure(str({"ids": np.arange(2000)}), "here")
    for cell in ("[" * 100_000, "{'a':" * 100_000):
        with pytest.raises(CraftError, match="nested too deeply"):
            structure(cell, "here")


@SEEDED
@given(
    st.lists(st.sampled_from([*"[]{}(),:'\"\\ 1-.é\n", "'a'", "array(", "dtype=", "...", "'\\x'", "1e999"]))
)
def test_any_cell_gives_a_value_or_a_clear_error(pieces):
    cell = "[" + "".join(pieces)
    with suppress(CraftError):
        value = structure(cell, "here")
        assert isinstance(value, list) or value == cell
