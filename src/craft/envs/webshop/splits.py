"""One division of the goals into train and test, whatever the run's seed."""

import random
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from craft.envs.webshop.catalogue import Catalogue
from craft.envs.webshop.goals import GoalSource, make_goal
from craft.episode import Task
from craft.errors import CraftError

MAX_GOALS = 100_000_000
_ORIGINAL_SEED = 233


def split_goals(
    catalogue: Catalogue, source: GoalSource, test_goals: int, max_train_goals: int
) -> dict[str, list[Task]]:
    """The test goals are the first after the original's own shuffle, so they are the original's."""
    total = sum(catalogue.goal_counts(source).tolist())
    if total > MAX_GOALS:
        raise CraftError(f"The products' options make {total:,} goals; the limit is {MAX_GOALS:,}.")
    order = array("I", range(total))
    random.Random(_ORIGINAL_SEED).shuffle(order)
    test = list(_tasks(catalogue, source, order[:test_goals]))
    others = _tasks(catalogue, source, sorted(order[test_goals : test_goals + max_train_goals]))
    # A product that lists an option's value twice has the same goal twice.
    tested = {(task.data["asin"], task.text) for task in test}
    train = [task for task in others if (task.data["asin"], task.text) not in tested]
    if not train:
        raise CraftError(
            f"These products have {total} {source} goals, and env.test_goals={test_goals} leaves none to "
            "train on. Lower it, or use env.products=full."
        )
    return {"train": train, "test": test}


def _tasks(catalogue: Catalogue, source: GoalSource, numbers: Iterable[int]) -> Iterator[Task]:
    """Goals are numbered through the products in the file's order."""
    starts = np.concatenate([[0], np.cumsum(catalogue.goal_counts(source))])
    for number in numbers:
        owner = int(starts.searchsorted(number, side="right")) - 1
        product, within = catalogue.product_at(owner), number - int(starts[owner])
        goal = make_goal(product, source, within)
        name = f"{product.asin}-{source}-{within}"
        yield Task(name, goal["instruction_text"], product.category, product.query, goal)
