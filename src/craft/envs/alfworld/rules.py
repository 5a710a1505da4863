"""A domain and a grammar, compiled once for all the games that carry them."""

from collections.abc import Callable, Iterator
from functools import lru_cache

from craft.envs.alfworld.grammar import Grammar
from craft.envs.alfworld.pddl import Condition, Schema, Tree, parse_condition, parse_domain
from craft.envs.alfworld.query import EMPTY, Atom, Facts, Query, Relation, Row, join_order
from craft.errors import CraftError

_GroundAtom = tuple[str, Row]


class Check:
    """Whether a condition holds."""

    def __init__(self, condition: Condition, changing: frozenset[str], given: Row = ()) -> None:
        self._queries = [Query(join_order(atoms, changing, given), given) for atoms in condition]

    def __call__(self, facts: Facts, given: Row = ()) -> bool:
        return any(query(facts, given) for query in self._queries)


def _ground(atom: Atom, values: dict[str, str]) -> _GroundAtom:
    return atom.predicate, tuple([values.get(term, term) for term in atom.terms])


class Operator:
    """One action of the domain, with its words."""

    def __init__(self, schema: Schema, grammar: Grammar, changing: frozenset[str]) -> None:
        self._parameters = tuple(schema.parameters)
        words = grammar.actions.get(schema.name, {})
        if len(words) < 2:
            raise CraftError(f"the grammar lacks a template or a feedback for the action {schema.name}")
        scope = tuple((name[1:], kind) for name, kind in schema.parameters.items())
        self.command, command_reads = grammar.compile(words["template"], scope)
        self.feedback, feedback_reads = grammar.compile(words["feedback"], scope)
        self.text_reads = command_reads | feedback_reads
        reads = command_reads | {atom.predicate for atoms in schema.precondition for atom in atoms}
        self.depends_on = sorted(name for name in reads if name.removeprefix("not_") in changing)
        """The changing predicates that decide which commands it offers."""
        self._effects = [
            (effect.atom, None if effect.when is None else Check(effect.when, changing, self._parameters))
            for effect in schema.effects
        ]
        self._options = []
        for atoms in schema.precondition:
            query = Query(join_order(atoms, changing))
            self._options.append((query, query.getter(self._parameters), self._idle_test(atoms, query)))

    def groundings(self, facts: Facts) -> Iterator[Row]:
        """The arguments with which the action can be taken."""
        for query, arguments, is_idle in self._options:
            for row in query(facts):
                if not (is_idle and is_idle(row)):
                    yield arguments(row)

    def apply(self, facts: Facts, arguments: Row) -> Facts:
        """The facts afterwards. As in TextWorld, `not_p` holds only where an action deleted `p`."""
        values = dict(zip(self._parameters, arguments, strict=True))
        outcome: dict[_GroundAtom, bool] = {}
        for atom, when in self._effects:
            if when is None or when(facts, arguments):
                fact = _ground(atom, values)
                outcome[fact] = atom.holds or outcome.get(fact, False)  # Adding wins over deleting.
        after = dict(facts)
        for (predicate, row), holds in outcome.items():
            for name, present in ((predicate, holds), (f"not_{predicate}", not holds)):
                relation = after.get(name)  # `not_p` is there only if the grammar reads it.
                if relation is not None and (row in relation) != present:
                    after[name] = Relation(relation ^ {row})
        return after

    def _idle_test(self, precondition: list[Atom], query: Query) -> Callable[[Row], bool] | None:
        """The official planner drops an action whose precondition shows that it changes nothing.

        That is why an agent is not offered the place where it stands. None if this cannot happen.
        """
        required = {atom.predicate for atom in precondition if atom.holds}
        if any(when or (atom.holds and atom.predicate not in required) for atom, when in self._effects):
            return None
        effects = [atom for atom, _ in self._effects]
        relevant = [atom for atom in precondition if any(atom.predicate == e.predicate for e in effects)]

        def is_idle(row: Row) -> bool:
            values = dict(zip(query.columns, row, strict=True))
            before = {_ground(atom, values): atom.holds for atom in relevant}
            added = {_ground(atom, values) for atom in effects if atom.holds}
            if not all(map(before.get, added)):
                return False
            deleted = {_ground(atom, values) for atom in effects if not atom.holds} - added
            return all(before.get(fact) is False for fact in deleted)

        return is_idle


class Rules:
    def __init__(self, domain: str, grammar: str) -> None:
        self.domain = parse_domain(domain)
        words = Grammar(grammar, self.domain.arities)
        self._changing = frozenset(e.atom.predicate for schema in self.domain.actions for e in schema.effects)
        self.operators = [Operator(schema, words, self._changing) for schema in self.domain.actions]
        self.intro, intro_reads = words.compile("#intro#")
        reads = intro_reads.union(*(operator.text_reads for operator in self.operators))
        for schema in self.domain.actions:
            _check_described_effects(schema, reads)
        self.blank: Facts = dict.fromkeys(self._changing | reads, EMPTY)
        """An empty relation for every predicate that has to be tracked."""

    def goal(self, tree: Tree) -> Check:
        try:
            return Check(parse_condition(tree, self.domain.arities), self._changing)
        except CraftError as error:
            raise CraftError(f"the goal: {error}") from None


def _check_described_effects(schema: Schema, reads: set[str]) -> None:
    """The facts that TextWorld's grammar sees drift from the true ones under two kinds of effect."""
    for effect in schema.effects:
        name, terms, holds = effect.atom
        if effect.when is not None and reads & {name, f"not_{name}"}:
            raise CraftError(
                f"{name} in the grammar is not supported, as {schema.name} changes it under a 'when'"
            )
        required = all(Atom(name, terms) in atoms for atoms in schema.precondition)
        if not holds and not required and f"not_{name}" in reads:
            raise CraftError(
                f"not_{name} in the grammar is not supported, "
                f"as {schema.name} deletes {name} without requiring it"
            )


compile_rules = lru_cache(maxsize=16)(Rules)
