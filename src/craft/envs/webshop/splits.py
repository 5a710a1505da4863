"""One division of the goals into train and test, whatever the run's seed."""

import random
from array import array
from collections.abc import Sequence
from typing import overload

import numpy as np

from craft.envs.webshop.catalogue import Catalogue
from craft.envs.webshop.goals import GoalSource, count_goals, make_goal
from craft.episode import Task
from craft.errors import CraftError

MAX_GOALS = 100_000_000
_ORIGINAL_SEED = 233


class Tasks(Sequence[Task]):
    """Goals by their number in the catalogue, made when asked for: the full set has millions."""

    def __init__(self, catalogue: Catalogue, source: GoalSource, numbers: Sequence[int] | np.ndarray) -> None:
        self._catalogue, self._source, self._numbers = catalogue, source, numbers
        self._starts = np.concatenate([[0], np.cumsum(catalogue.goal_counts(source))])

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> Task: ...
    @overload
    def __getitem__(self, index: slice) -> list[Task]: ...
    def __getitem__(self, index: int | slice) -> Task | list[Task]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        owner, number = self._locate(index)
        product = self._catalogue.product_at(owner)
        goal = make_goal(product, self._source, number)
        name = f"{product.asin}-{self._source}-{number}"
        return Task(name, goal["instruction_text"], product.category, product.query, goal)

    def with_twins(self) -> list[int]:
        """The goals' numbers, and those of goals that ask for the same product in the same words."""
        asked = {(task.data["asin"], task.text) for task in self}
        twins = []
        for owner in {self._locate(index)[0] for index in range(len(self))}:
            product = self._catalogue.product_at(owner)
            for number in range(count_goals(product, self._source)):
                if (product.asin, make_goal(product, self._source, number)["instruction_text"]) in asked:
                    twins.append(int(self._starts[owner]) + number)
        return twins

    def _locate(self, index: int) -> tuple[int, int]:
        """The product's number, and the goal's among that product's."""
        number = int(self._numbers[index])
        owner = int(self._starts.searchsorted(number, side="right")) - 1
        return owner, number - int(self._starts[owner])


def split_goals(catalogue: Catalogue, source: GoalSource, test_goals: int) -> dict[str, Tasks]:
    """The test goals are the first after the original's own shuffle, so they are the original's."""
    total = sum(catalogue.goal_counts(source).tolist())
    if total > MAX_GOALS:
        raise CraftError(f"The products' options make {total:,} goals; the limit is {MAX_GOALS:,}.")
    order = array("I", range(total))
    random.Random(_ORIGINAL_SEED).shuffle(order)
    test = Tasks(catalogue, source, order[:test_goals])
    train = np.delete(np.arange(total, dtype=np.uint32), test.with_twins())
    if not len(train):
        raise CraftError(
            f"These products have {total} {source} goals, and env.test_goals={test_goals} leaves none to "
            "train on. Lower it, or use env.products=full."
        )
    return {"train": Tasks(catalogue, source, train), "test": test}
