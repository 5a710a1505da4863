"""Houses, the games that are set in them, and their `game.tw-pddl` form."""

import random
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from craft.seeding import derive_seed

THINGS = {
    "fetch": ("book", "key", "pen"),
    "wash": ("mug", "plate", "pan"),
    "heat": ("egg", "potato", "soup"),
    "cool": ("milk", "juice", "melon"),
}
"""What each type of task asks for."""
STORES = ("basket 1", "box 1", "cabinet 1", "chest 1", "closet 1", "crate 1", "drawer 1", "shelf 1")
POSSIBLE_STORES = {kind: (STORES * 2)[2 * place : 2 * place + 5] for place, kind in enumerate(THINGS)}
"""Where each type's things can be, in any house. So even a guess must heed the type of task."""
TARGETS = ("bed 1", "bench 1", "counter 1", "desk 1", "sofa 1", "table 1")
MACHINES = ("machine 1", "machine 2", "machine 3")
TREATMENTS = ("wash", "heat", "cool")
SPLITS = ("train", "test", "warm_start")

_CLUTTER = ("bell", "brush", "candle", "coin", "rag", "rope", "sock", "spoon")
_CLUTTER_A_GAME = 3
_STRAY_CHANCE = 0.1


@dataclass(frozen=True)
class House:
    """The habits that all games in one house share. No observation states them."""

    stores: Mapping[str, str]
    """Where the things for each type of task are usually kept."""
    machines: Mapping[str, str]
    """The machine for each treatment."""

    @classmethod
    def draw(cls, rng: random.Random) -> "House":
        stores = {kind: rng.choice(possible) for kind, possible in POSSIBLE_STORES.items()}
        return cls(stores, dict(zip(TREATMENTS, rng.sample(MACHINES, len(MACHINES)), strict=True)))

    def skill(self, kind: str) -> str:
        """The habits that matter to one type of task, as its skill states them."""
        return f"Look in {self.stores[kind]}." + (
            f" Use {self.machines[kind]}." if kind in TREATMENTS else ""
        )


HOME = House(
    stores={"fetch": "box 1", "wash": "chest 1", "heat": "crate 1", "cool": "shelf 1"},
    machines={"wash": "machine 2", "heat": "machine 3", "cool": "machine 1"},
)
"""The house of the `train` and `test` games, which the packaged skills describe."""


@dataclass(frozen=True)
class Layout:
    """All that one game contains."""

    kind: str
    thing: str
    target: str
    places: tuple[tuple[str, str], ...]
    """Each thing that is present and its store, sorted."""
    machines: tuple[str, ...]
    """The machine for each of `TREATMENTS`."""

    @classmethod
    def draw(cls, house: House, kind: str, split: str, rng: random.Random) -> "Layout":
        thing, target = rng.choice(THINGS[kind]), rng.choice(TARGETS)
        store = rng.choice(POSSIBLE_STORES[kind]) if rng.random() < _STRAY_CHANCE else house.stores[kind]
        while True:
            clutter = [(name, rng.choice(STORES)) for name in rng.sample(_CLUTTER, _CLUTTER_A_GAME)]
            places = sorted([(thing, store), *clutter])
            layout = cls(kind, thing, target, tuple(places), tuple(house.machines[t] for t in TREATMENTS))
            # Content alone decides the split, so no two splits can hold one game, whatever their sizes.
            if SPLITS[layout.digest % len(SPLITS)] == split:
                return layout

    @property
    def digest(self) -> int:
        return derive_seed(self.kind, self.thing, self.target, str(self.places), str(self.machines))

    @property
    def goal(self) -> str:
        return f"{self.kind} the {self.thing} for the {self.target.split()[0]}."

    def game_file(self) -> dict[str, object]:
        """The contents of this game's `game.tw-pddl`."""
        spots = " ".join(map(_symbol, ("hall 1", *STORES, *TARGETS, *MACHINES)))
        things = " ".join(_symbol(f"{thing} 1") for thing, _ in self.places)
        facts = [f"(near you {_symbol('hall 1')})"]
        # The engine numbers only what some fact mentions.
        facts += [f"(furniture {_symbol(spot)})" for spot in (*STORES, *TARGETS)]
        facts += [f"(lies {_symbol(f'{thing} 1')} {_symbol(store)})" for thing, store in self.places]
        facts += [f"({t}er {_symbol(m)})" for t, m in zip(TREATMENTS, self.machines, strict=True)]
        wanted = _symbol(f"{self.thing} 1")
        treated = f"({self.kind}ed {wanted})" if self.kind in TREATMENTS else ""
        problem = (
            "(define (problem chore) (:domain household)\n"
            f"(:objects you - person {spots} - spot {things} - thing)\n"
            f"(:init {' '.join(facts)})\n"
            f"(:goal (and (lies {wanted} {_symbol(self.target)}) {treated})))\n"
        )
        return {
            "pddl_domain": _packaged("domain.pddl"),
            "grammar": _packaged("grammar.twl2"),
            "pddl_problem": problem,
            "solvable": True,
        }


def _symbol(name: str) -> str:
    """ALFWorld shows `word_bar_*` as the word and a number, counting from the last such symbol."""
    word, number = name.split()
    return f"{word}_bar_{9 - int(number)}"


@cache
def _packaged(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
