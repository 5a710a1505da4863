"""The nouns in a product's title, by which the reward judges whether two products are of one type."""

import re
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.metadata import EntryPoint, entry_points
from typing import Literal

from craft.envs.webshop.bm25 import STOP_WORDS
from craft.errors import CraftError

NounChoice = Literal["auto", "spacy", "approximate"]
NounFinder = Callable[[str], list[str]]

_MODEL = "en_core_web_sm"
_COMMAND = f"`pip install spacy && python -m spacy download {_MODEL}`"
_INSTALL = f"Run {_COMMAND}, or set env.nouns=approximate."
APPROXIMATE = (
    "Nouns are approximate: the reward compares product titles without spaCy, which the original WebShop "
    f"uses. That changes about 3.5% of scores. To score as the original does, run {_COMMAND} and set "
    "env.nouns=spacy."
)


def resolve(choice: NounChoice) -> Literal["spacy", "approximate"]:
    if choice == "auto":
        return "spacy" if _installed_model() else "approximate"
    return choice


def noun_finder(choice: NounChoice) -> NounFinder:
    if resolve(choice) == "approximate":
        return _approximate
    if model := _installed_model():
        return _tagger(model)
    raise CraftError(f"WebShop's exact rewards need spaCy's {_MODEL}, which is not installed. {_INSTALL}")


def _approximate(title: str) -> list[str]:
    return [word for word in re.findall(r"[a-z]{2,}", title.lower()) if word not in STOP_WORDS]


def _installed_model() -> EntryPoint | None:
    """Found without importing spaCy. Copies on package indexes add a suffix to the model's name."""
    models = [model for model in entry_points(group="spacy_models") if model.name.startswith(_MODEL)]
    return min(models, key=lambda model: model.name, default=None)


@cache
def _tagger(model: EntryPoint) -> NounFinder:
    try:
        pipeline = model.load().load(exclude=["parser", "senter", "lemmatizer", "ner"])
    except Exception as error:  # A spaCy that does not fit its model or its NumPy fails in many ways.
        raise CraftError(f"spaCy's {model.name} does not load ({error}). {_INSTALL}") from error

    @lru_cache(maxsize=20_000)
    def nouns(title: str) -> list[str]:
        tokens = pipeline(title.encode(errors="replace").decode())  # spaCy refuses lone surrogates.
        return [token.text.lower() for token in tokens if token.pos_ in ("NOUN", "PROPN")]

    return nouns
