"""What the shopper is asked to buy. A product's goals are numbered from 0 and made on demand."""

import math
from itertools import combinations
from typing import Literal, TypedDict

from craft.envs.webshop.product import Product
from craft.seeding import derive_seed

GoalSource = Literal["synthetic", "human"]


class Goal(TypedDict):
    """With the original's keys."""

    asin: str
    instruction_text: str
    attributes: list[str]
    goal_options: dict[str, str] | list[str]
    price_upper: float


def count_goals(product: Product, source: GoalSource) -> int:
    if source == "human":
        return len(product.human)
    return len(product.synthetic) * math.prod(map(len, product.options.values()))


def make_goal(product: Product, source: GoalSource, number: int) -> Goal:
    options: dict[str, str] | list[str]
    if source == "human":
        instruction = product.human[number]
        text, options = instruction["text"].strip("."), instruction["options"]
    else:
        instruction, options = product.synthetic[0], _combination(product.options, number)
        wanted = ", and ".join(f"{name}: {value}" for name, value in options.items())
        text = instruction["text"] + (f" with {wanted}" if wanted else "")
    limit = _price_limit(product, instruction["text"])
    return Goal(
        asin=product.asin,
        instruction_text=text + (f", and price lower than {limit:.2f} dollars" if limit else ""),
        attributes=instruction["attributes"],
        goal_options=options,
        price_upper=limit or 1_000_000,
    )


def _combination(options: dict[str, list[str]], number: int) -> dict[str, str]:
    """Counts through the options in the order of their names, the last one fastest."""
    chosen = {}
    for name in sorted(options, reverse=True):
        number, position = divmod(number, len(options[name]))
        chosen[name] = options[name][position]
    return dict(reversed(chosen.items()))


def _price_limit(product: Product, instruction: str) -> float | None:
    """The larger of two draws from the next four multiples of $10, which end at $990."""
    above = [float(limit) for limit in range(10, 1000, 10) if limit > product.price][:4]
    pairs = list(combinations(above, 2))
    seed = derive_seed("webshop", "limit", product.asin, instruction)
    return pairs[seed % len(pairs)][1] if pairs else None
