"""Plays `game.tw-pddl` files as the official engine does."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from craft.envs.alfworld.grammar import TASK_SLOT
from craft.envs.alfworld.pddl import Domain, Problem, parse_problem
from craft.envs.alfworld.query import Facts, Relation, Row, type_predicate
from craft.envs.alfworld.rules import Operator, compile_rules
from craft.errors import CraftError
from craft.files.text import read_text

TASK_LEAD = "Your task is to: "
_PLAIN_TASK = re.compile(rf'{TASK_LEAD}([^;|"<>\[\]#{{}}\\\n\t]*)"')
_MAX_CHARACTERS = 16_000_000
_CACHED_GAMES = 32
_CACHED_OFFERS = 512  # For each game.
_ESCAPES = {"_bar_": "|", "_minus_": "-", "_plus_": "+", "_dot_": ".", "_comma_": ","}

_Offers = dict[str, tuple[tuple[Operator, Row], ...]]
"""For each command, the actions that it spells."""


@dataclass(frozen=True)
class GameState:
    """Where an ALFWorld game stands after `reset` or `step`."""

    text: str
    """What the player sees."""
    admissible: list[str]
    """The commands that the game accepts now, in alphabetical order."""
    won: bool
    """Whether the game's goal is met."""


def _display_names(ids: Iterable[str]) -> dict[str, str]:
    """`mug_bar_<position>` becomes `mug 2`. Each kind is numbered down its sorted ids."""
    names: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for id_ in sorted(ids, reverse=True):
        kind, numbered, _ = id_.partition("_bar_")
        if "_" in kind:
            for escape, character in _ESCAPES.items():
                kind = kind.replace(escape, character)
        if numbered:
            kind += "basin" if "basin" in id_ else ""
            counts[kind] += 1
        names[id_] = f"{kind} {counts[kind] if numbered else ''}"
    return names


def _type_relations(problem: Problem, domain: Domain) -> dict[str, Relation]:
    members = defaultdict(list)
    for name, kind in problem.objects.items():
        members[kind].append((name,))
    rows: defaultdict[str, list[tuple[str, ...]]] = defaultdict(list)
    for kind, names in members.items():
        lineage = {"object"}
        while kind not in lineage:
            if kind not in domain.parents:
                raise CraftError(f"{names[0][0]} has the undeclared type {kind}")
            lineage.add(kind)
            kind = domain.parents[kind]
        for ancestor in lineage:
            rows[type_predicate(ancestor)] += names
    return {predicate: Relation(names) for predicate, names in rows.items()}


class _World:
    """All that the playthroughs of one game share. Only its memo ever changes, so threads can share it."""

    def __init__(self, domain: str, grammar: str, problem_text: str, source: str) -> None:
        self.source = source
        task = _PLAIN_TASK.search(grammar)
        if task:
            grammar = grammar[: task.start(1)] + TASK_SLOT + grammar[task.end(1) :]
        rules = compile_rules(domain, grammar)
        problem = parse_problem(problem_text, rules.domain)
        mentioned = set(chain.from_iterable(chain.from_iterable(problem.facts.values())))
        if unknown := mentioned - problem.objects.keys():
            raise CraftError(f"the initial facts use the undeclared object {min(map(str, unknown))}")
        # Objects that no fact mentions take no number.
        self.names = {name: name for name in problem.objects} | _display_names(mentioned)
        self.names[TASK_SLOT] = task[1] if task else ""
        initial = {predicate: Relation(rows) for predicate, rows in problem.facts.items()}
        self.start: Facts = {**rules.blank, **initial, **_type_relations(problem, rules.domain)}
        self.is_won = rules.goal(problem.goal)
        self.intro = rules.intro(self.start, self.names, ())
        self._operators = rules.operators
        self._memo: dict[tuple[object, ...], _Offers] = {}

    def offers(self, facts: Facts) -> _Offers:
        """An action's commands are worked out again only when a relation that it reads is new."""
        offers: _Offers = {}
        for operator in self._operators:
            key = (operator, *[facts[name] for name in operator.depends_on])
            own = self._memo.get(key)
            if own is None:
                own = {}
                for arguments in operator.groundings(facts):
                    command = operator.command(facts, self.names, arguments)
                    own[command] = (*own.get(command, ()), (operator, arguments))
                if len(self._memo) >= _CACHED_OFFERS:
                    self._memo = {}
                self._memo[key] = own
            if own:
                shared = {command: offers[command] + own[command] for command in own.keys() & offers.keys()}
                offers |= own
                offers |= shared
        return offers


class Game:
    """One playthrough of an ALFWorld game. Get one from `load_game` or `build_game`."""

    def __init__(self, world: _World) -> None:
        self._world = world
        self._enter(world.start)

    def fork(self) -> "Game":
        """Returns an independent playthrough that starts where this one stands. Nothing is loaded again."""
        twin = object.__new__(Game)
        twin.__dict__.update(self.__dict__)
        return twin

    def reset(self) -> GameState:
        """Goes back to the start of the game, and returns the opening state."""
        if self._facts is not self._world.start:
            self._enter(self._world.start)
        return self._state(self._world.intro)

    def step(self, command: str) -> GameState:
        """Plays a command, and returns the new state. One that is not admissible gets `Nothing happens.`"""
        meanings = self._offers.get(command.strip())
        if meanings is None:
            return self._state("Nothing happens.")
        outcomes = []
        for operator, arguments in meanings:
            facts = operator.apply(self._facts, arguments)
            outcomes.append((facts, operator.feedback(facts, self._world.names, arguments)))
        if outcomes.count(outcomes[0]) < len(outcomes):
            raise CraftError(
                f"{self._world.source}: {command!r} spells several actions with different results, "
                "which is not supported. Use env.engine=textworld."
            )
        facts, text = outcomes[0]
        self._enter(facts)
        return self._state(text)

    def _enter(self, facts: Facts) -> None:
        self._facts = facts
        self._offers = self._world.offers(facts)
        self._won = self._world.is_won(facts)

    def _state(self, text: str) -> GameState:
        return GameState(text, sorted(self._offers), self._won)


def game_texts(data: Mapping[str, Any]) -> tuple[str, str, str]:
    for key in ("pddl_domain", "grammar", "pddl_problem"):
        if not isinstance(data.get(key), str):
            raise CraftError(f"not an ALFWorld game, as it has no text under '{key}'")
    return data["pddl_domain"], data["grammar"], data["pddl_problem"]


def build_game(data: Mapping[str, Any], source: str = "game") -> Game:
    """Returns a new playthrough from the parsed JSON of a `game.tw-pddl` file.

    `source` is the name that error messages give the game.
    """
    try:
        return Game(_World(*game_texts(data), source))
    except CraftError as error:
        raise CraftError(f"{source}: {error}") from None
    except RecursionError:
        raise CraftError(f"{source}: its PDDL or grammar is nested too deeply") from None


def read_object(path: Path) -> dict[str, Any]:
    """The JSON object in one of a game's two files."""
    try:
        data = json.loads(read_text(path, _MAX_CHARACTERS))
    except (ValueError, RecursionError) as error:
        raise CraftError(f"{path} is not valid JSON ({error})") from None
    if not isinstance(data, dict):
        raise CraftError(f"{path} does not hold a JSON object")
    return data


@lru_cache(maxsize=_CACHED_GAMES)
def _load(path: Path, stamp: tuple[int, ...]) -> Game:
    return build_game(read_object(path), str(path))


def file_stamp(path: Path) -> tuple[int, ...]:
    """Changes when the file does."""
    try:
        status = path.stat()
    except OSError as error:
        raise CraftError(f"Cannot read {path}: {error.strerror}") from None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def load_game(path: str | Path) -> Game:
    """Returns a new playthrough of a `game.tw-pddl` file. A file that was loaded recently is not parsed
    again.

    Example:
        from craft.envs.alfworld import load_game

        game = load_game("game.tw-pddl")
        state = game.reset()
        print(game.step(state.admissible[0]).text)
    """
    path = Path(path).absolute()
    return _load(path, file_stamp(path)).fork()
