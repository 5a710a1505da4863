"""A secret is a name, never a value. This module knows the values, and takes them out of text and data.

A value that a variable holds becomes `${oc.env:NAME}`, and any other becomes `<secret>`.
"""

import json
import logging
import os
import re
import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Any
from urllib.parse import quote, unquote

HIDDEN = "<secret>"
REFERENCE = re.compile(r"\$\{oc\.env:(\w+)\}")

_SURE_NAME = re.compile(
    r"(^|_)(api_?key|api_?token|pass_?word|passwd|passphrase|authorization|credentials?"
    r"|(access|auth|bearer|hf|hub|refresh)_token|(access|private|secret|subscription)_key|(api|client)_secret)$"
)
# These also name harmless things, such as `answer_key` and `eos_token`, so the value decides.
_LIKELY_NAME = re.compile(r"(key|token|secret|auth|bearer|cookie|signature|(^|_)(sig|pass|pwd|pat))s?$")
_LIKE_A_KEY = re.compile(r"(?=.*\d)[\w+/=.~:-]{12,}|(?=.*[A-Z-])[\w+/=.~:-]{16,}|(Bearer|Basic) \S+")
_ISSUED_KEY = re.compile(r"(sk-|hf_|gh[pous]_|github_pat_|xox[bp]-|AIza)[\w-]{16,}|Bearer \S{8,}")
_RANDOM = re.compile(r"(?=(\D*\d){3})(?=([^A-Z]*[A-Z]){3})(?=([^a-z]*[a-z]){3})([a-z]+[_-])*[A-Za-z0-9]{20,}")
_PLACEHOLDERS = ("", "empty", "none", "null", "true", "false", "???")
_IN_URL = re.compile(
    r"://[^\s/:@]*:(?P<password>[^\s/]+)@|://(?P<token>[^\s/:@]{12,})@"
    r"|[?&](?P<name>[\w-]+)=(?P<value>[^\s&#'\"]+)"
)
_IN_REPR = re.compile(r"([\w-]+)['\"]?\s*[=:,]\s*(['\"])(.+?)\2")
_IN_OVERRIDE = re.compile(r"([\w-]+)\s*[=:]\s*([^\s,={}\[\]'\"$]+)(?=[,}\]]|$)")
_SHORTEST = 6
"""Of a secret that is also looked for in other text, where a shorter one would match by chance."""

_stand_ins: dict[str, str] = {}


def _exists(path: str) -> bool:
    return "\0" not in path and os.access(path, os.F_OK)


def is_plain(value: str) -> bool:
    """Whether it is a number or a path that exists."""
    return bool(re.fullmatch(r"[+-]?\d{0,9}(\.\d*)?(e[+-]?\d+)?", value)) or _exists(value)


def _in_words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|\W", "_", name).lower()


def may_name_secret(name: str) -> bool:
    return bool(_LIKELY_NAME.search(_in_words(name)))


def is_secret(name: str, value: object) -> bool:
    """Whether `value` is a secret, by its look and by the name of its key or variable."""
    text = str(value)
    if not isinstance(value, str | int) or text.lower() in _PLACEHOLDERS or is_concealed(text):
        return False
    if _SURE_NAME.search(_in_words(name)):
        return not (re.search(r"[./]", text) and _exists(text))
    likely = may_name_secret(name) and _LIKE_A_KEY.fullmatch(text) and not is_plain(text)
    return bool(likely or _ISSUED_KEY.fullmatch(text) or _RANDOM.fullmatch(text))


def is_concealed(text: str) -> bool:
    return HIDDEN in text or "${" in text


def reference(variable: str) -> str:
    return f"${{oc.env:{variable}}}"


def remember(value: str, variable: str | None = None) -> None:
    _conceal_logs()
    for spelling in (
        value,
        unquote(value),
        quote(value, safe=""),
        repr(value)[1:-1],
        json.dumps(value)[1:-1],
    ):
        if variable:
            _stand_ins[spelling] = reference(variable)
        else:
            _stand_ins.setdefault(spelling, HIDDEN)


def _secret_in_url(match: re.Match[str]) -> str | None:
    found = match["password"] or match["token"]
    if found is None and is_secret(match["name"], unquote(match["value"])):
        found = match["value"]
    return None if found is None or is_concealed(found) else found


def learn(data: object, name: str = "", depth: int = 8) -> None:
    """Remembers the secrets in a config, in a text, or among the attributes of an object."""
    if isinstance(data, str | int) and is_secret(name, data):
        remember(re.sub("^(Bearer|Basic) ", "", str(data)))
    elif isinstance(data, str):
        for found in filter(None, map(_secret_in_url, _IN_URL.finditer(data))):
            remember(found)
        for key, _, value in _IN_REPR.findall(data[:10_000]):
            learn(value, key, 0)
    elif depth:
        for key, part in _parts(data, name):
            learn(part, key, depth - 1)


def _parts(data: object, name: str) -> list[tuple[str, object]]:
    """A long list or mapping holds data, and no settings."""
    if isinstance(data, list | tuple):
        return [(name, item) for item in data] if len(data) <= 16 else []
    if isinstance(data, partial):
        return [("", data.func), ("", data.args), *data.keywords.items()]
    if isinstance(data, type | ModuleType | logging.Logger):
        return []
    members = data if isinstance(data, dict) else getattr(getattr(data, "__self__", data), "__dict__", {})
    return [(str(key), value) for key, value in members.items()] if len(members) <= 200 else []


def learn_overrides(overrides: Sequence[str]) -> None:
    """As they were typed, since an error in one of them quotes it."""
    for override in overrides:
        learn(override)
        for key, value in _IN_OVERRIDE.findall(override):
            learn(value, key)


def learn_environment() -> None:
    """A user's code may read a key by itself, and quote it in an error."""
    for variable, value in os.environ.items():
        if is_secret(variable, value):
            remember(value, variable)
        elif "://" in value:
            learn(value)


@lru_cache(maxsize=1)
def _any_of(values: tuple[str, ...]) -> re.Pattern[str]:
    """The longest first, as one may hold another. It also matches a stand-in, to pass over it whole."""
    searched = sorted((value for value in values if len(value) >= _SHORTEST), key=len, reverse=True)
    return re.compile("|".join([HIDDEN, REFERENCE.pattern, *map(re.escape, searched)]))


def _conceal_in_url(match: re.Match[str]) -> str:
    if (found := _secret_in_url(match)) is None:
        return match[0]
    before, _, after = match[0].rpartition(found)
    return before + _stand_ins.get(found, HIDDEN) + after


def conceal(text: str) -> str:
    text = _any_of(tuple(_stand_ins)).sub(lambda found: _stand_ins.get(found[0], found[0]), text)
    return _IN_URL.sub(_conceal_in_url, text) if "://" in text else text


def _conceal_in_repr(match: re.Match[str]) -> str:
    before, _, after = match[0].rpartition(match[3])
    return before + _stand_ins[match[3]] + after if match[3] in _stand_ins else match[0]


def concealed(data: Any, name: str = "") -> Any:
    """A copy of plain data without the secrets. A short one is found only under a name that marks it."""
    if isinstance(data, Mapping):
        return {key: concealed(value, str(key)) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return type(data)(concealed(item, name) for item in data)
    if isinstance(data, str | int) and str(data) in _stand_ins and is_secret(name, data):
        return _stand_ins[str(data)]
    if not isinstance(data, str):
        return data
    return conceal(_IN_REPR.sub(_conceal_in_repr, data) if _stand_ins and len(data) < 10_000 else data)


def record_line(record: dict[str, Any]) -> str:
    """A rollout record as JSON. A reply that quotes a secret loses its tokens, which would spell it."""
    line = json.dumps(record)
    if conceal(line) == line:
        return line + "\n"
    shown = concealed(record)
    for turn, own in zip(shown["turns"], record["turns"], strict=True):
        if turn["response"] != own["response"]:
            turn |= {
                name: [] for name, value in turn.items() if isinstance(value, list) and name != "messages"
            }
    return json.dumps(shown) + "\n"


def nameless(data: Any) -> Any:
    """A copy in which all secrets are alike, so that a renewed or renamed one is no change."""
    if isinstance(data, Mapping):
        return {key: nameless(value) for key, value in data.items()}
    if isinstance(data, list):
        return [nameless(item) for item in data]
    return REFERENCE.sub(HIDDEN, data) if isinstance(data, str) else data


def conceal_error(error: BaseException) -> bool:
    """Rewrites its message, and those of its causes. Returns whether its traceback is now free of secrets."""
    pending, seen = [error], set()
    while pending:
        if id(each := pending.pop()) in seen:
            continue
        seen.add(id(each))
        each.args = tuple(conceal(part) if isinstance(part, str) else part for part in each.args)
        for attribute in ("__notes__", "filename", "strerror", "code", "msg"):
            if isinstance(value := getattr(each, attribute, None), str | list):
                with suppress(AttributeError):  # A property of a library's own error.
                    setattr(each, attribute, concealed(value))
        pending += filter(None, [each.__cause__, each.__context__, *getattr(each, "exceptions", ())])
    shown = "".join(traceback.format_exception(error))
    return conceal(shown) == shown


@cache
def _conceal_logs() -> None:
    """A logger's filters do not see its children's records, and the handlers are the user's."""
    make_record = logging.getLogRecordFactory()

    def make_concealed(*arguments: Any, **named: Any) -> logging.LogRecord:
        record = make_record(*arguments, **named)
        if str(record.name).startswith("craft"):
            record.msg, record.args = conceal(record.getMessage()), ()
        return record

    logging.setLogRecordFactory(make_concealed)
