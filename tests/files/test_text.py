import errno

import pytest

from craft.errors import CraftError
from craft.files.text import locked, read_text

TEXT = "a +AGE- \x1b[31mRöntgen\n粮"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_unicode_reads_alike_with_and_without_its_mark(tmp_path, encoding, mark):
    (tmp_path / "a.txt").write_bytes((mark + TEXT).encode(encoding))
    assert read_text(tmp_path / "a.txt") == TEXT


def test_a_limit_counts_characters(tmp_path):
    (tmp_path / "a.txt").write_bytes("äöü".encode())
    assert read_text(tmp_path / "a.txt", 3) == "äöü"
    with pytest.raises(CraftError, match="longer than the limit of 2 characters"):
        read_text(tmp_path / "a.txt", 2)


def test_a_cache_that_fills_up_is_named_and_let_go(tmp_path):
    for _ in range(2):
        with (
            pytest.raises(CraftError, match=r"No space\. Set CRAFT_CACHE"),
            locked(tmp_path / "new" / "lock"),
        ):
            raise OSError(errno.ENOSPC, "No space")
