"""What the generated pages of docs/reference share."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "docs" / "reference"
_WIDTH = 120
_PAGE = re.compile(r"\bdocs/([\w/-]+\.md)")
_CODE = re.compile(r"`[^`]*`")


def paragraph(text: str, first: str = "", rest: str = "") -> str:
    """Wrapped, but never inside code. A page that the text names becomes a link."""
    linked = _PAGE.sub(r"[\1](../\1)", text)
    unbroken = _CODE.sub(lambda code: code[0].replace(" ", "\0"), linked)
    wrapped = textwrap.fill(
        unbroken,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return wrapped.replace("\0", " ")


def item(text: str) -> str:
    return paragraph(text, "- ", "  ")


def joined(blocks: list[str], source: str) -> str:
    notice = f"<!-- `make docs` writes this page from {source}. Edit those, not this page. -->"
    return "\n\n".join([notice, *filter(None, blocks)]) + "\n"
