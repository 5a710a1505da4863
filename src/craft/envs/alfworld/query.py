"""Facts as immutable relations, and conjunctive queries over them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

Row = tuple[str, ...]


class Atom(NamedTuple):
    predicate: str
    terms: Row
    """Variables start with `?`. The rest are objects."""
    holds: bool = True


def pick(positions: Sequence[int]) -> Callable[[Row], Row]:
    """A function that takes these columns from a row, always as a tuple."""
    if len(positions) > 1:
        return itemgetter(*positions)
    return itemgetter(slice(positions[0], positions[0] + 1) if positions else slice(0))


class Relation(frozenset[Row]):
    """The rows of one predicate. States share a relation, and its indexes, until an action changes it."""

    __slots__ = ("_indexes",)

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self._indexes: dict[tuple[int, ...], dict[Row, list[Row]]] = {}

    def index(self, known: tuple[int, ...], wanted: tuple[int, ...]) -> dict[Row, list[Row]]:
        """For each value of the `known` columns, the other columns in sorted order."""
        index = self._indexes.get(known)
        if index is None:
            index, key, rest = {}, pick(known), pick(wanted)
            for row in sorted(self):
                index.setdefault(key(row), []).append(rest(row))
            self._indexes[known] = index  # Published only when whole, for other threads.
        return index


Facts = Mapping[str, Relation]
_Stage = Callable[[Facts, list[Row]], list[Row]]
EMPTY = Relation()


def type_predicate(name: str) -> str:
    """Types are relations too, under names that no PDDL predicate can have."""
    return f"type {name}"


class Query:
    """Finds every way to satisfy `atoms`, joined in the order given, once `given` have values."""

    def __init__(self, atoms: Sequence[Atom], given: Row = ()) -> None:
        self._objects = tuple(dict.fromkeys(t for atom in atoms for t in atom.terms if t[0] != "?"))
        self.columns = [*given, *self._objects]
        """What each column of a result holds."""
        self._stages: list[_Stage] = []
        for atom in atoms:
            if all(term in self.columns for term in atom.terms):
                self._stages.append(self._filter(atom))
            else:
                self._add_join(atom)

    def __call__(self, facts: Facts, given: Row = ()) -> list[Row]:
        rows = [given + self._objects]
        for stage in self._stages:
            rows = stage(facts, rows)
            if not rows:
                break
        return rows

    def getter(self, terms: Iterable[str]) -> Callable[[Row], Row]:
        return pick([self.columns.index(term) for term in terms])

    def _filter(self, atom: Atom) -> _Stage:
        predicate, terms, holds = atom
        if predicate == "=":
            left, right = map(self.columns.index, terms)
            return lambda facts, rows: [row for row in rows if (row[left] == row[right]) == holds]
        key = self.getter(terms)

        def keep(facts: Facts, rows: list[Row]) -> list[Row]:
            relation = facts.get(predicate, EMPTY)
            return [row for row in rows if (key(row) in relation) == holds]

        return keep

    def _add_join(self, atom: Atom) -> None:
        predicate, terms, _ = atom
        known = tuple(i for i, term in enumerate(terms) if term in self.columns)
        wanted = tuple(i for i, term in enumerate(terms) if term not in self.columns)
        key = self.getter(terms[i] for i in known)

        def join(facts: Facts, rows: list[Row]) -> list[Row]:
            index = facts.get(predicate, EMPTY).index(known, wanted)
            return [row + rest for row in rows for rest in index.get(key(row), ())]

        self._stages.append(join)
        for term in (terms[i] for i in wanted):
            repeated = term in self.columns
            self.columns.append(f"{term} {len(self.columns)}" if repeated else term)
            if repeated:
                self._stages.append(self._filter(Atom("=", (term, self.columns[-1]))))


def join_order(atoms: Iterable[Atom], changing: frozenset[str], given: Row = ()) -> list[Atom]:
    """Tests as early as they can run, then joins on known values. Changing relations are the small ones."""
    left, known, ordered = list(atoms), set(given), []

    def cost(atom: Atom) -> tuple[int, bool]:
        free = [term for term in atom.terms if term[0] == "?" and term not in known]
        if not free:
            rank = 0
        elif not atom.holds or atom.predicate == "=":
            rank = 4  # Never chosen: every variable has a type to draw its values from.
        elif atom.predicate.startswith(type_predicate("")):
            rank = 3
        else:
            rank = 1 if len(free) < len(atom.terms) else 2
        return rank, atom.predicate not in changing

    while left:
        ordered.append(min(left, key=cost))
        left.remove(ordered[-1])
        known.update(ordered[-1].terms)
    return ordered
