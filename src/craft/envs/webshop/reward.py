"""The original's 0-1 score of a purchase, quirks included, so that scores compare."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from rapidfuzz.fuzz import token_set_ratio

from craft.envs.webshop.nouns import NounFinder
from craft.envs.webshop.product import Product

# The benchmark's colour words. An option that contains some counts as the first in this order.
_COLOURS = """
    alabaster apricot aqua ash asphalt azure banana beige black blue blush bordeaux bronze brown burgundy
    camel camo caramel champagne charcoal cheetah chestnut chocolate christmas coffee cognac copper coral
    cranberry cream crystal dark denim eggplant elephant espresso fuchsia gold granite grape graphite grass
    gray green grey heather indigo ivory ivy khaki lavender lemon leopard light lilac lime magenta maroon
    mauve merlot midnight mint mocha multicolor mushroom mustard natural navy nude olive orange peach pewter
    pink plum purple rainbow red rose royal rust sand sapphire seashell silver skull slate steel stone
    stonewash sunflower tan taupe teal tiger turquoise violet walnut wheat white wine yellow
""".split()  # noqa: SIM905


def share_met(goal: Mapping[str, Any], bought: Product, chosen: Iterable[str], price: float) -> float:
    """The share of the goal's attributes, options and price limit that the purchase meets."""
    texts = [text.lower() for text in (bought.title, " ".join(bought.features), bought.description)]
    met = [
        any(attribute in text for text in texts) or _resembles(attribute, bought.attributes)
        for attribute in goal["attributes"]
    ]
    wanted = goal["goal_options"]
    values = [_as_colour(value) for value in chosen]
    for option in wanted.items() if isinstance(wanted, Mapping) else wanted:
        met.append(_resembles(_as_colour(option), values))
    met.append(price <= goal["price_upper"])
    return sum(met) / len(met)


def type_match(wanted: Product, bought: Product, nouns: NounFinder) -> float:
    """0, 0.1, 0.5 or 1: how far the purchase is the kind of thing that the goal was written for."""
    asked = nouns(wanted.title)
    overlap = len(set(asked) & set(nouns(bought.title))) / len(asked) if asked else 0.2
    if overlap < 0.1:
        return 0.1 if overlap else 0.0
    related = wanted.query == bought.query or len(_departments(wanted) & _departments(bought)) >= 2
    return 1.0 if related or overlap > 0.2 else 0.5


def _departments(product: Product) -> set[str]:
    return {name.strip() for name in product.category_path.split("\u203a")}


def _as_colour(option: str | tuple[str, str]) -> str:
    """In a (name, value) pair only a whole value counts, so `dark blue` is reduced when bought but not
    when asked for. Otherwise a pair is compared as Python prints it."""
    return next((colour for colour in _COLOURS if colour in option), str(option))


def _resembles(text: str, candidates: Iterable[str]) -> bool:
    words = _words(text)
    return any(round(token_set_ratio(words, _words(candidate))) > 85 for candidate in candidates)


def _words(text: str) -> str:
    return re.sub(r"\W", " ", re.sub(r"[\x80-\xff]", "", text)).lower()
