"""Reads the part of PDDL that ALFWorld uses, and refuses the rest by name."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from craft.envs.alfworld.query import Atom, Row, type_predicate
from craft.errors import CraftError

Tree = Any  # A word, or a tuple of trees.
Condition = list[list[Atom]]
"""Alternatives, each a conjunction. Every variable in it has an atom for its type."""

_COMMENT = re.compile(r";[^\n]*")
_TOKEN = re.compile(r"\([^()]*\)|[()]|[^\s()]+")  # A flat list is one token: problems are mostly those.


@dataclass(frozen=True)
class Effect:
    atom: Atom
    when: Condition | None = None


@dataclass(frozen=True)
class Schema:
    name: str
    parameters: dict[str, str]
    precondition: Condition
    effects: list[Effect]


@dataclass(frozen=True)
class Domain:
    parents: dict[str, str]
    arities: dict[str, int]
    constants: dict[str, str]
    actions: list[Schema]


@dataclass(frozen=True)
class Problem:
    objects: dict[str, str]
    facts: dict[str, list[Row]]
    goal: Tree


def _show(tree: Tree) -> str:
    text = tree if isinstance(tree, str) else f"({' '.join(map(_show, tree))})"
    return text if len(text) <= 80 else f"{text[:77]}..."


def sections(text: str, kind: str) -> list[Tree]:
    """The parts of a domain or a problem, in lower case."""
    stack: list[list[Tree]] = [[]]
    for token in _TOKEN.findall(_COMMENT.sub("", text).lower()):
        if token == "(":
            stack.append([])
        elif token != ")":
            stack[-1].append(tuple(token[1:-1].split()) if token[0] == "(" else token)
        elif len(stack) > 1:
            closed = tuple(stack.pop())
            stack[-1].append(closed)
        else:
            raise CraftError(f"the PDDL {kind} closes a parenthesis that it never opened")
    match stack:
        case [[("define", (found, _), *parts)]] if found == kind:
            return parts
        case [_, _, *_]:
            raise CraftError(f"the PDDL {kind} leaves a parenthesis open")
    raise CraftError(f"the PDDL {kind} is not one (define ({kind} ...) ...)")


def _typed(words: Tree, prefix: str = "") -> dict[str, str]:
    """`a b - t c` gives a and b the type t, and c the type object."""
    if isinstance(words, str):
        raise CraftError(f"expected a list of names, found {words}")
    for word in words:
        if not isinstance(word, str):
            raise CraftError(f"the type {_show(word)} is not supported")
    types: dict[str, str] = {}
    waiting, rest = [], iter([*words, "-", "object"])
    for word in rest:
        if word != "-":
            waiting.append(word)
            continue
        kind = next(rest)
        for name in waiting:
            if kind == "-" or name.startswith("?") != (prefix == "?") or types.setdefault(name, kind) != kind:
                raise CraftError(f"{name} is declared wrongly, or with two types")
        waiting.clear()
    return types


def _type_atoms(variables: dict[str, str]) -> list[Atom]:
    # An undeclared type has no objects. The official domain relies on it: a stray comma in
    # `?l - location,` is why only a held object can be examined.
    return [Atom(type_predicate(kind), (name,)) for name, kind in variables.items()]


def _atom(tree: Tree, scope: dict[str, str], arities: dict[str, int], holds: bool) -> Atom:
    match tree:
        case (str(name), *terms) if name in arities and all(isinstance(term, str) for term in terms):
            if len(terms) != arities[name]:
                raise CraftError(f"{_show(tree)} should have {arities[name]} arguments")
            if any(term[0] == "?" and term not in scope for term in terms):
                raise CraftError(f"{_show(tree)} uses an undeclared variable")
            return Atom(name, tuple(scope.get(term, term) for term in terms), holds)
        case (str(name), *_):
            raise CraftError(f"'{name}' in {_show(tree)} is not a declared predicate or a supported form")
    raise CraftError(f"expected a predicate, found {_show(tree)}")


def parse_condition(tree: Tree, arities: dict[str, int], variables: Row = ()) -> Condition:
    numbers, arities = itertools.count(), {**arities, "=": 2}

    def expand(tree: Tree, scope: dict[str, str], holds: bool) -> Condition:
        match tree:
            case ():
                return [[]] if holds else []
            case ("not", inner):
                return expand(inner, scope, not holds)
            case ("and" | "or" as word, *parts):
                options = [expand(part, scope, holds) for part in parts]
                if (word == "or") == holds:
                    return list(itertools.chain(*options))
                return [list(itertools.chain(*choice)) for choice in itertools.product(*options)]
            case ("exists", declared, inner):
                if not holds:
                    raise CraftError(f"a negated 'exists' is not supported: {_show(tree)}")
                kinds = _typed(declared, "?")
                fresh = {name: f"{name} {next(numbers)}" for name in kinds}
                typing = _type_atoms({fresh[name]: kind for name, kind in kinds.items()})
                return [atoms + typing for atoms in expand(inner, scope | fresh, holds)]
        return [[_atom(tree, scope, arities, holds)]]

    return expand(tree, {name: name for name in variables}, True)


def _effects(tree: Tree, arities: dict[str, int], variables: Row, when: Condition | None) -> Iterator[Effect]:
    scope = {name: name for name in variables}
    match tree:
        case () | ("increase", ("total-cost",), _):  # Costs matter only to planners.
            pass
        case ("and", *parts):
            for part in parts:
                yield from _effects(part, arities, variables, when)
        case ("when", condition, inner) if when is None:
            yield from _effects(inner, arities, variables, parse_condition(condition, arities, variables))
        case ("not", inner):
            yield Effect(_atom(inner, scope, arities, False), when)
        case _:
            yield Effect(_atom(tree, scope, arities, True), when)


def _schema(name: str, body: list[Tree], arities: dict[str, int]) -> Schema:
    fields = dict(itertools.zip_longest(body[::2], body[1::2], fillvalue=""))
    try:
        for key in fields:
            if key not in (":parameters", ":precondition", ":effect"):
                raise CraftError(f"{_show(key)} is not supported")
        parameters = _typed(fields.get(":parameters", ()), "?")
        options = parse_condition(fields.get(":precondition", ()), arities, tuple(parameters))
        effects = list(_effects(fields.get(":effect", ()), arities, tuple(parameters), None))
    except CraftError as error:
        raise CraftError(f"action {name}: {error}") from None
    return Schema(name, parameters, [atoms + _type_atoms(parameters) for atoms in options], effects)


def parse_domain(text: str) -> Domain:
    domain = Domain(parents={}, arities={}, constants={}, actions=[])
    for section in sections(text, "domain"):
        match section:
            case (":requirements" | ":functions", *_):
                pass
            case (":types", *words):
                domain.parents.update(_typed(words))
            case (":constants", *words):
                domain.constants.update(_typed(words))
            case (":predicates", *rows) if all(row and isinstance(row, tuple) for row in rows):
                domain.arities.update({row[0]: len(_typed(row[1:], "?")) for row in rows})
            case (":action", str(name), *body):
                domain.actions.append(_schema(name, body, domain.arities))
            case _:
                raise CraftError(f"{_show(section)} in the PDDL domain is not supported")
    return domain


def parse_problem(text: str, domain: Domain) -> Problem:
    objects, goal = dict(domain.constants), None
    facts: dict[str, list[Row]] = defaultdict(list)
    for section in sections(text, "problem"):
        match section:
            case (":domain" | ":requirements" | ":metric", *_):
                pass
            case (":objects", *words):
                objects.update(_typed(words))
            case (":init", *rows):
                for row in rows:
                    if isinstance(row, tuple) and row and domain.arities.get(row[0]) == len(row) - 1:
                        facts[row[0]].append(row[1:])
                    elif row[:1] != ("=",):  # Distances and costs matter only to planners.
                        raise CraftError(f"the initial fact {_show(row)} fits no declared predicate")
            case (":goal", condition):
                goal = condition
            case _:
                raise CraftError(f"{_show(section)} in the PDDL problem is not supported")
    if goal is None:
        raise CraftError("the PDDL problem has no :goal")
    return Problem(objects, facts, goal)
