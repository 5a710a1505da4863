"""A small generated shop in the original's file formats, for trying things offline."""

import json
from itertools import product as combine
from pathlib import Path
from typing import Any

from pydantic import PositiveInt

from craft.envs.webshop.env import WebShop
from craft.envs.webshop.goals import GoalSource
from craft.envs.webshop.nouns import NounChoice
from craft.envs.webshop.sources import Sources
from craft.files.text import cache_dir, locked, write_text
from craft.seeding import derive_seed

# Category: its goods, and the attributes that tell them apart.
_STOCK = {
    "beauty": (("comb", "brush"), ("travel size", "eco friendly", "anti static")),
    "electronics": (("speaker", "charger"), ("wireless", "waterproof", "heavy duty")),
    "fashion": (("shirt", "jacket"), ("slim fit", "machine wash", "long sleeve")),
    "garden": (("chair", "shelf"), ("solid wood", "easy clean", "space saving")),
    "grocery": (("candy", "tea"), ("sugar free", "organic", "hand made")),
}
_COLOURS = ("red", "blue", "green", "black")


class ToyShop(WebShop):
    """WebShop with thirty generated products, which needs no download.

    The arguments are the keys of `env=webshop_toy`. As for `WebShop`, `penalise_chinese` is false by default
    here.
    """

    def __init__(
        self,
        goals: GoalSource = "synthetic",
        test_goals: PositiveInt = 8,
        nouns: NounChoice = "approximate",
        penalise_chinese: bool = False,
    ) -> None:
        super().__init__(goals=goals, test_goals=test_goals, nouns=nouns, penalise_chinese=penalise_chinese)

    def _folder(self) -> Path:
        folder = cache_dir() / "webshop" / "toy"
        with locked(folder / "write.lock"):
            write_toy_files(folder)
        return folder


def write_toy_files(folder: Path) -> None:
    products: list[dict[str, Any]] = []
    notes, human = {}, {}
    for category, (goods, attributes) in _STOCK.items():
        for good, attribute in combine(goods, attributes):
            asin = f"T{len(products):03d}"
            draw = derive_seed("toy shop", asin)
            colours = [_COLOURS[(draw + offset) % len(_COLOURS)] for offset in range(2)]
            products.append(
                {
                    "asin": asin,
                    "name": f"{attribute} {good}".title(),
                    "full_description": f"Our {attribute} {good}.",
                    "small_description": [attribute.capitalize()],
                    "pricing": f"${5 + draw % 47}.50",
                    "customization_options": {"Color": [{"value": colour} for colour in colours]},
                    "category": category,
                    "product_category": f"{category} \u203a {good}",
                    "query": good,
                }
            )
            asked = {"attributes": [attribute], "instruction_attributes": [attribute]}
            notes[asin] = {**asked, "instruction": f"Find me {attribute} {good}"}
            wish = f"i want the {attribute} {good} in {colours[0]}."
            human[asin] = [{**asked, "instruction": wish, "instruction_options": colours[:1]}]
    for path, contents in zip(Sources.within(folder, "small"), (products, notes, human), strict=True):
        write_text(path, json.dumps(contents, indent=1))
