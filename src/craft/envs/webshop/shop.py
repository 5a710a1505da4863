"""Search and scoring over one catalogue. It holds no episode's state, so all episodes share it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from craft.envs.webshop.catalogue import Catalogue
from craft.envs.webshop.nouns import NounChoice, NounFinder, noun_finder
from craft.envs.webshop.reward import share_met, type_match
from craft.envs.webshop.sources import Size, Sources

MAX_RESULTS = 50


class Shop:
    def __init__(self, catalogue: Catalogue, nouns: NounFinder) -> None:
        self.catalogue = catalogue
        self._nouns = nouns

    def search(self, query: str) -> list[str]:
        """Up to 50 ASINs, best first."""
        return self.catalogue.ranker.top(query, MAX_RESULTS)

    def score(self, goal: Mapping[str, Any], asin: str, options: Mapping[str, str], price: float) -> float:
        """From 0 to 1. `goal` has the original's `asin`, `attributes`, `goal_options` and `price_upper`."""
        wanted, bought = self.catalogue.product(goal["asin"]), self.catalogue.product(asin)
        return share_met(goal, bought, options.values(), price) * type_match(wanted, bought, self._nouns)


def load_shop(data_dir: str | Path, products: Size | None = None, nouns: NounChoice = "auto") -> Shop:
    """Open a folder of the original's files: by default the small set, unless it holds only the full one."""
    folder = Path(data_dir)
    if products is None:
        small, full = (Sources.within(folder, size).products.is_file() for size in ("small", "full"))
        products = "full" if full and not small else "small"
    finder = noun_finder(nouns)  # First, so that a missing model is not found after a long build.
    return Shop(Catalogue(Sources.within(folder, products)), finder)
