"""A scripted shopper who knows which product a goal was written for."""

import re

from craft.envs.webshop.goals import Goal
from craft.envs.webshop.session import PAGE_SIZE, option_of
from craft.envs.webshop.shop import Shop


def oracle_actions(shop: Shop, goal: Goal) -> list[str]:
    """Search for the title, open the product, choose what scores best, buy. Empty if it is not found."""
    product = shop.catalogue.product(goal["asin"])
    query = re.sub(r"[\[\]\s]+", " ", product.title)
    results = shop.search(query)
    if product.asin not in results:
        return []
    wanted = goal["goal_options"]
    chosen = dict(wanted) if isinstance(wanted, dict) else {}
    chosen = {option_of(product, value): value for value in chosen.values()}
    best = shop.score(goal, product.asin, chosen, product.price)
    for value in (value for values in product.options.values() for value in values):
        if best == 1:
            break
        trial = {**chosen, option_of(product, value): value}
        if (score := shop.score(goal, product.asin, trial, product.price)) > best:
            best, chosen = score, trial
    pages = ["next >"] * (results.index(product.asin) // PAGE_SIZE)
    clicks = [*pages, product.asin.lower(), *chosen.values(), "buy now"]
    return [f"search[{query}]", *(f"click[{name}]" for name in clicks)]
