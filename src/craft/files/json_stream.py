"""The members of one huge JSON array or object, one at a time.

Values go through Python's own decoder, as in the original, because streaming libraries refuse or
alter the NaNs and broken surrogates that it lets through.
"""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

from craft.errors import CraftError
from craft.files.text import open_text

MAX_MEMBER = 8_000_000  # Characters.
_BLANK = re.compile(r"[ \t\n]*")
_DECODER = json.JSONDecoder()


class Member(NamedTuple):
    key: str
    value: Any
    place: str
    """File, line and entry, for messages. The original's files are one line each."""


def members(path: Path, brackets: Literal["[]", "{}"], advance: Callable[[int], None]) -> Iterator[Member]:
    """`advance` is told how many more characters were read."""
    with open_text(path) as stream:
        cursor = _Cursor(path, stream, advance)
        cursor.expect(brackets[0])
        number = 0
        while cursor.peek() != brackets[1]:
            if number:
                cursor.expect(",", brackets[1])
            number += 1
            key = ""
            if brackets == "{}":
                key = cursor.value() if cursor.peek() == '"' else cursor.expect('"')
                cursor.expect(":")
            cursor.peek()
            place = f"{cursor.place()}, entry {number}"
            yield Member(key, cursor.value(), place)
        cursor.expect(brackets[1])
        cursor.expect("")


class _Cursor:
    def __init__(self, path: Path, stream: IO[str], advance: Callable[[int], None]) -> None:
        self._path, self._stream, self._advance = path, stream, advance
        self._text, self._at, self._line, self._ended = "", 0, 1, False

    def place(self) -> str:
        return f"{self._path}, line {self._line}"

    def peek(self) -> str:
        """The next character that is not blank, with room for a whole member read in behind it."""
        while True:
            self._move(_BLANK.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._ended or len(self._text) - self._at >= MAX_MEMBER:
                return self._text[self._at : self._at + 1]
            more = self._stream.read(MAX_MEMBER)
            self._text, self._at, self._ended = self._text[self._at :] + more, 0, not more
            self._advance(len(more))

    def expect(self, *allowed: str) -> str:
        found = self.peek()
        if found not in allowed:
            names = [repr(mark) if mark else "the end of the file" for mark in (*allowed, found)]
            raise CraftError(f"{self.place()}: expected {' or '.join(names[:-1])}, found {names[-1]}.")
        self._at += len(found)
        return found

    def value(self) -> Any:
        try:
            value, end = _DECODER.raw_decode(self._text, self._at)
        except json.JSONDecodeError as error:
            self._move(error.pos)
            limit = "" if self._ended else f", or the entry is longer than {MAX_MEMBER:,} characters"
            raise CraftError(f"{self.place()}: the JSON is broken or cut ({error.msg}){limit}.") from error
        except (RecursionError, ValueError) as error:
            raise CraftError(f"{self.place()}: cannot read the JSON ({error}).") from error
        self._move(end)
        return value

    def _move(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to
