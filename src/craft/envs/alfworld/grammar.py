"""Compiles a game's TextWorld grammar into functions that write its commands and feedback."""

import ast
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

from craft.envs.alfworld.query import Atom, Facts, Query, Row, type_predicate
from craft.errors import CraftError

TASK_SLOT = "\ue000"
"""Stands for the task sentence, so that games which differ only in it share one compiled grammar."""

Names = Mapping[str, str]
Writer = Callable[[Facts, Names, Row], str]
"""Takes the facts, each object's display name, and the values of the variables in scope."""
Scope = tuple[tuple[str, str], ...]
"""Each variable's name and type."""
_Matcher = Callable[[Facts, Row], list[Row]]

_STATEMENT = re.compile(
    r'\s*(?:#[^\n]*|action\s+(?P<action>[\w/-]+)\s*\{|(?P<close>\})|grammar\s*::\s*"""(?P<rules>.*?)"""\s*;'
    r'|(?P<field>template|feedback)\s*::\s*"(?P<value>[^"]*)"\s*;)',
    re.DOTALL,
)
_SYMBOL = re.compile(
    r"#(?P<rule>[^#{}\[\]]+)#"
    r"|(?P<list>\[)?\{(?P<item>[^|{}\[\]]+)(?:\|(?P<given>[^|{}\[\]]+))?\}(?(list)\])"
    rf'|(?P<task>{TASK_SLOT})|(?P<literal>[^;|"<>\[\]#{{}}\t{TASK_SLOT}]+)'
)
_PATTERN = re.compile(r"\s*([\w/-]+)\s*\(((?:\s*\w+\s*:\s*[\w/-]+\s*(?:,|(?=\))))*)\)\s*")
_ARTICLES = {"indefinite": "a", "definite": "the"}


def _fixed(text: str) -> Writer:
    return lambda facts, names, row: text


def _joined(parts: list[Writer]) -> Writer:
    if len(parts) == 1:
        return parts[0]
    return lambda facts, names, row: "".join([part(facts, names, row) for part in parts])


def _rules(block: str) -> dict[str, Any]:
    try:
        rules = json.loads(re.sub(r"(?m)^[ \t]*#.*", "", block))
    except ValueError as error:
        raise CraftError(f"a block of the grammar is not JSON ({error})") from None
    if not isinstance(rules, dict):
        raise CraftError("a block of the grammar is not a JSON object")
    return rules


def _expression(node: ast.expr, scope: Scope) -> Writer:
    """The official engine runs these as Python. Here a few forms are understood, and none is run."""
    columns = {name: column for column, (name, _) in enumerate(scope)}
    match node:
        case ast.Constant(value=str(text)):
            return _fixed(text)
        case ast.Name(id=name) | ast.Attribute(value=ast.Name(id=name), attr="name") if name in columns:
            column = columns[name]
            return lambda facts, names, row: names[row[column]]
        case ast.Attribute(value=ast.Name(id=name), attr="id") if name in columns:
            column = columns[name]
            return lambda facts, names, row: row[column]
        case ast.Attribute(value=ast.Name(id=name), attr=attr) if name in columns and attr in _ARTICLES:
            return _fixed(_ARTICLES[attr])
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return _joined([_expression(left, scope), _expression(right, scope)])
        case ast.BoolOp(op=ast.Or(), values=[left, right]):
            first, second = _expression(left, scope), _expression(right, scope)
            return lambda facts, names, row: first(facts, names, row) or second(facts, names, row)
    raise CraftError(f"the grammar expression {{{ast.unparse(node)}}} is not supported here")


class Grammar:
    """Only rules that are reached get compiled: the official grammars hold broken ones that never are."""

    def __init__(self, source: str, arities: Mapping[str, int]) -> None:
        self.actions: dict[str, dict[str, str]] = {}
        """The `template` and `feedback` of each action."""
        self._rules: dict[str, Any] = {}
        self._arities = arities
        self._reads: set[str] = set()
        self._open_rules: list[str] = []
        position, end, fields = 0, len(source.rstrip()), None
        while position < end:
            found = _STATEMENT.match(source, position)
            if not found or (fields is None and (found["field"] or found["close"])):
                raise CraftError(f"the grammar is not supported from {source[position:].lstrip()[:40]!r}")
            if found["action"]:
                fields = self.actions[found["action"].lower()] = {}
            elif found["close"]:
                fields = None
            elif found["rules"]:
                self._rules.update(_rules(found["rules"]))
            elif found["field"] and fields is not None:
                fields[found["field"]] = found["value"]
            position = found.end()
        if fields is not None:
            raise CraftError("the grammar ends inside an action")

    def compile(self, text: str, scope: Scope = ()) -> tuple[Writer, set[str]]:
        """The writer of `text`, and the predicates that it reads."""
        self._reads = set()
        return self._text(text, scope), self._reads

    def _text(self, text: str, scope: Scope) -> Writer:
        text = text.lstrip()  # As the official parser does: "drawer 1(is open)" has no space.
        parts, position = [], 0
        while position < len(text):
            found = _SYMBOL.match(text, position)
            if not found or text.startswith("//"):
                raise CraftError(f"{text[position]!r} in the grammar text {text[:80]!r} is not supported")
            if found["literal"]:
                parts.append(_fixed(found["literal"]))
            elif found["task"]:
                parts.append(lambda facts, names, row: names[TASK_SLOT])
            elif found["rule"]:
                parts.append(self._rule(found["rule"], scope))
            else:
                parts.append(self._repeat(found["item"].strip(), found["given"], bool(found["list"]), scope))
            position = found.end()
        return _joined(parts)

    def _rule(self, name: str, scope: Scope) -> Writer:
        """The first alternative whose condition holds."""
        if name in self._open_rules:
            raise CraftError(f"the grammar rule #{name}# is recursive, which is not supported")
        if not isinstance(self._rules.get(name), list):
            raise CraftError(f"the grammar has no rule #{name}#")
        self._open_rules.append(name)
        guarded: list[tuple[_Matcher, Writer]] = []
        for alternative in self._rules[name]:
            match alternative:
                case {"rhs": str(text), "condition": str(condition)} if condition:
                    guarded.append((self._matcher(condition, scope)[0], self._text(text, scope)))
                case {"rhs": str(text)} if not alternative.get("condition"):
                    otherwise = self._text(text, scope)
                    break
                case _:
                    raise CraftError(f"an alternative of the grammar rule #{name}# is malformed")
        else:
            raise CraftError(f"the grammar rule #{name}# needs an alternative without a condition")
        self._open_rules.pop()

        def choose(facts: Facts, names: Names, row: Row) -> str:
            for matches, writer in guarded:
                if matches(facts, row):
                    return writer(facts, names, row)
            return otherwise(facts, names, row)

        return choose if guarded else otherwise

    def _repeat(self, item: str, given: str | None, listed: bool, scope: Scope) -> Writer:
        """`{item | given}` writes the item for each match. In square brackets it is an English list."""
        matches, inner = self._matcher(given, scope)
        try:
            is_rule = item.startswith("#")
            write = (
                self._text(item, inner) if is_rule else _expression(ast.parse(item, mode="eval").body, inner)
            )
        except (SyntaxError, ValueError):
            raise CraftError(f"the grammar expression {{{item}}} is malformed") from None
        if not given:
            return write
        if not listed:
            return lambda facts, names, row: "".join([write(facts, names, m) for m in matches(facts, row)])
        empty, comma, last = (
            self._rule(f"list_{n}", scope) for n in ("empty", "separator", "last_separator")
        )

        def write_list(facts: Facts, names: Names, row: Row) -> str:
            items = [write(facts, names, match) for match in matches(facts, row)]
            if len(items) < 2:
                return items[0] if items else empty(facts, names, row)
            return comma(facts, names, row).join(items[:-1]) + last(facts, names, row) + items[-1]

        return write_list

    def _matcher(self, condition: str | None, scope: Scope) -> tuple[_Matcher, Scope]:
        """Matches come in sorted order, and a new variable never takes a value that another has."""
        types, atoms = dict(scope), []
        for part in condition.split("&") if condition else ():
            found = _PATTERN.fullmatch(part)
            if not found:
                raise CraftError(f"the grammar condition {part.strip()!r} is not supported")
            variables = re.findall(r"(\w+)\s*:\s*([\w/-]+)", found[2])
            if self._arities.get(found[1].removeprefix("not_"), len(variables)) != len(variables):
                raise CraftError(f"the grammar condition {part.strip()!r} has the wrong number of arguments")
            self._reads.add(found[1])
            atoms.append(Atom(found[1], tuple(f"?{name}" for name, _ in variables)))
            for name, kind in variables:
                if name not in types:
                    atoms.append(Atom(type_predicate(kind), (f"?{name}",)))
                if types.setdefault(name, kind) != kind:
                    raise CraftError(
                        f"the grammar gives {name} two types, which is not supported: {condition}"
                    )
        query = Query(atoms, tuple(f"?{name}" for name, _ in scope))
        added = len(types) - len(scope)
        if not added:
            return query, scope
        values = query.getter(f"?{name}" for name in types)

        def matches(facts: Facts, row: Row) -> list[Row]:
            distinct = len(set(row)) + added
            return [values(match) for match in query(facts, row) if len(set(match)) == distinct]

        return matches, tuple(types.items())
