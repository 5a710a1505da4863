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
    """WebShop's search and its reward, without the pages."""

    def __init__(self, catalogue: Catalogue, nouns: NounFinder) -> None:
        self.catalogue = catalogue
        self._nouns = nouns

    def search(self, query: str) -> list[str]:
        """Returns the ids (ASINs) of up to 50 products that match the query, with the best first."""
        return self.catalogue.ranker.top(query, MAX_RESULTS)

    def score(self, goal: Mapping[str, Any], asin: str, options: Mapping[str, str], price: float) -> float:
        """Returns the score, from 0 to 1, of buying the product `asin` with these options at this price.

        `goal` is a dict with the original WebShop's `asin`, `attributes`, `goal_options` and `price_upper`.
        """
        wanted, bought = self.catalogue.product(goal["asin"]), self.catalogue.product(asin)
        return share_met(goal, bought, options.values(), price) * type_match(wanted, bought, self._nouns)


def load_shop(data_dir: str | Path, products: Size | None = None, nouns: NounChoice = "spacy") -> Shop:
    """Opens a folder of the original WebShop's data files, and returns a `Shop` to search and score with.

    `products` is `small` or `full`. By default it is the small set, unless the folder holds only the full
    one. `nouns` means the same as `env.nouns`.

    Example:
        from craft.envs.webshop import load_shop

        shop = load_shop("webshop_data", nouns="approximate")
        asin = shop.search("organic tea")[0]
        goal = {"asin": asin, "attributes": ["organic"], "goal_options": {"color": "red"}, "price_upper": 40}
        print(shop.score(goal, asin, {"color": "red"}, price=25))
    """
    folder = Path(data_dir)
    if products is None:
        small, full = (Sources.within(folder, size).products.is_file() for size in ("small", "full"))
        products = "full" if full and not small else "small"
    finder = noun_finder(nouns)  # First, so that a missing model is not found after a long build.
    return Shop(Catalogue(Sources.within(folder, products)), finder)
