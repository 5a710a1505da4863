"""Lists and dicts that JSON, Python or NumPy printed into a cell. Nothing is evaluated."""

import ast
import json
import re
import warnings
from collections.abc import Callable
from typing import Any

from craft.errors import CraftError

# (1, 2) and {1, 2} are answers in mathematics, so round and curly brackets count only before a quote.
_OPENS = re.compile(r"""\[|\{\s*(['"}]|-?\d+\s*:)|\(\s*['"].*,|array\(\[""")
_TOKEN = re.compile(
    r"""\s*+(?:(?P<text>u?(?:'(?:[^'\\\n]++|\\.)*+'|"(?:[^"\\\n]++|\\.)*+"))
    |(?P<number>[-+]?(?:0|[1-9]\d*+)(?:\.\d*+)?(?:[eE][-+]?\d++)?(?![\w.+-]))
    |(?P<keyword>(?:dtype|shape)=(?:\([\d,\s]*\)|[^,()]+))
    |(?P<call>(?:array|list|np\.\w+)\()
    |(?P<mark>\.\.\.|<NA>|-?[A-Za-z]++|\S|$))""",
    re.VERBOSE | re.ASCII,
)
_WORDS = {"None": None, "<NA>": None, "True": True, "False": False}
_FLOATS = ("nan", "inf", "-inf")
_CLOSING = {"[": "]", "(": ")", "{": "}"}


class _Shortened(Exception):
    pass


def structure(cell: str, where: str, number: Callable[[str], Any] = float) -> Any:
    """The list or dict that the whole of `cell` spells. Otherwise `cell` itself."""
    text = cell.strip()
    if not _OPENS.match(text):
        return cell
    try:
        try:
            return json.loads(text, parse_float=number)
        except json.JSONDecodeError:
            return _Reader(text, number).whole()
    except (ValueError, SyntaxError, ArithmeticError):
        return cell
    except RecursionError:
        raise CraftError(f"{where}: a cell is nested too deeply.") from None
    except _Shortened:
        raise CraftError(
            f"{where}: NumPy left out the middle of a list, as `...`. Save the table as JSON Lines."
        ) from None


class _Reader:
    """Python's own parser will not do: NumPy prints no commas, and Python joins neighbouring strings."""

    def __init__(self, text: str, number: Callable[[str], Any]) -> None:
        self._text, self._number, self._end = text, number, 0
        self._advance()

    def _advance(self) -> None:
        match = _TOKEN.match(self._text, self._end)
        assert match and match.lastgroup
        self._kind, self._token, self._end = match.lastgroup, match[match.lastgroup], match.end()

    def _take(self, token: str) -> bool:
        if found := self._token == token:
            self._advance()
        return found

    def _expect(self, token: str) -> None:
        if not self._take(token):
            raise ValueError(self._token)

    def whole(self) -> Any:
        value = self._value()
        self._expect("")
        return value

    def _value(self) -> Any:
        kind, token = self._kind, self._token
        self._advance()
        if kind == "text":
            with warnings.catch_warnings(
                action="ignore"
            ):  # About escapes such as \d, which stay as they are.
                return ast.literal_eval(token)
        if kind == "number":
            return int(token) if token.lstrip("+-").isdigit() else self._number(token)
        if kind == "call":
            value = self._value()
            while self._take(",") and self._kind == "keyword":
                self._advance()
            self._expect(")")
            return value
        if token in _CLOSING:
            return self._items(_CLOSING[token])
        if token in _WORDS:
            return _WORDS[token]
        if token in _FLOATS:
            return float(token)
        raise ValueError(token)

    def _items(self, closing: str) -> Any:
        """Tuples and sets become lists."""
        items: list[Any] = []
        pairs: dict[Any, Any] = {}
        shortened = False
        while not self._take(closing):
            if len(items) == 3 and self._take("..."):  # NumPy keeps three items at each end.
                shortened = True
                self._take(",")
            value = self._value()
            if closing == "}" and isinstance(value, str | int) and self._take(":"):
                pairs[value] = self._value()
            else:
                items.append(value)
            self._take(",")
        if shortened and len(items) == 6:
            raise _Shortened
        if shortened or (items and pairs):
            raise ValueError(closing)
        return pairs if closing == "}" and not items else items
