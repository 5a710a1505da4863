"""One shopper's way through the site, with the original's text for each page below its instruction."""

from collections.abc import Iterator

from craft.envs.webshop.goals import Goal
from craft.envs.webshop.product import Product
from craft.envs.webshop.shop import Shop

PAGE_SIZE = 10
SEPARATOR = " [SEP] "
_SUB_PAGES = ("description", "features", "reviews")


class Session:
    def __init__(self, shop: Shop, goal: Goal) -> None:
        self._shop, self._goal = shop, goal
        self.score: float | None = None
        """Set by the purchase, which ends the session."""
        self._show_search()

    @property
    def has_search_bar(self) -> bool:
        return self._view == "search"

    def step(self, action: str) -> None:
        """An action that does not apply leaves the page as it is."""
        verb, argument = split_action(action)
        argument = argument.lower()
        if verb == "search":
            self._results = self._shop.search(argument)
            self._show_results(1)
        elif verb == "click" and argument in self.clickables and argument != "search":
            self._click(argument)

    def _click(self, name: str) -> None:
        if name == "back to search":
            self._show_search()
        elif self._view == "results":
            if name in ("< prev", "next >"):
                self._show_results(self._page + (1 if name == "next >" else -1))
            else:
                self._product = self._shop.catalogue.product(name.upper())
                self._chosen: dict[str, str] = {}
                self._show_item()
        elif self._view in _SUB_PAGES:
            self._show_item()
        elif name == "< prev":
            self._show_results(self._page)
        elif name in _SUB_PAGES:
            self._show_sub_page(name)
        elif name == "buy now":
            self.score = self._shop.score(self._goal, self._product.asin, self._chosen, self._product.price)
            self._show("done", [f"You bought {self._product.asin}", f"Score: {self.score:.2f}"], [])
        else:
            self._chosen[option_of(self._product, name)] = name

    def _show(self, view: str, texts: list[str], clickables: list[str]) -> None:
        self._view = view
        self.body = _join(texts)
        self.clickables = list(dict.fromkeys(name.lower() for name in clickables))

    def _show_search(self) -> None:
        self._show("search", ["Search"], ["Search"])

    def _show_results(self, page: int) -> None:
        self._page = page
        asins = self._results[(page - 1) * PAGE_SIZE : page * PAGE_SIZE]
        turning = ["< Prev", "Next >"] if page > 1 else ["Next >"]
        texts = ["Back to Search", f"Page {page} (Total results: {len(self._results)})", *turning]
        for product in map(self._shop.catalogue.product, asins):
            texts += [product.asin, product.title, product.price_tag]
        self._show("results", texts, ["Back to Search", *turning, *asins])

    def _show_item(self) -> None:
        product = self._product
        leaving, buttons = ["Back to Search", "< Prev"], ["Description", "Features", "Reviews", "Buy Now"]
        options = [text for name, values in product.options.items() for text in (name, *values)]
        facts = [product.title, f"Price: {product.price_tag}", "Rating: N.A."]
        values = [value for values in product.options.values() for value in values]
        self._show("item", [*leaving, *options, *facts, *buttons], [*leaving, *buttons, *values])

    def _show_sub_page(self, name: str) -> None:
        # The original has no reviews. Its space before each feature makes even an empty one a text.
        features = [f" {feature}" for feature in self._product.features]
        texts = {"description": [self._product.description], "features": features, "reviews": []}[name]
        leaving = ["Back to Search", "< Prev"]
        self._show(name, [*leaving, *texts], leaving)


def option_of(product: Product, value: str) -> str:
    """The option that a click on `value` sets: the last one that offers it."""
    return next(name for name, values in reversed(product.options.items()) if value in values)


def split_action(action: str) -> tuple[str, str]:
    r"""The groups of the original's pattern `(.+)\[(.+)\]`, which itself takes quadratic time."""
    line = action.partition("\n")[0]
    closing = line.rfind("]")
    opening = line.rfind("[", 1, max(closing - 1, 0))
    return (line[:opening], line[opening + 1 : closing]) if opening > 0 else ("", "")


def _join(texts: list[str]) -> str:
    return SEPARATOR.join(_visible(texts))


def _visible(texts: list[str]) -> Iterator[str]:
    """The original's HTML parser loses empty texts, and blank ones that hold a line break."""
    for text in texts:
        if text.strip(" \t\n\r\f") or (text and "\n" not in text):
            yield text.strip()
