"""A product, and how it is read from the original's entries. Faults are ValueErrors."""

import math
import re
from dataclasses import dataclass
from typing import Any, TypedDict

from craft.seeding import derive_seed


class Instruction(TypedDict):
    text: str
    attributes: list[str]
    options: list[str]


class Notes(TypedDict):
    attributes: list[str]
    synthetic: list[Instruction]


@dataclass(frozen=True)
class Product:
    asin: str
    title: str
    description: str
    features: list[str]
    category: str
    category_path: str
    query: str
    price: float
    price_tag: str
    options: dict[str, list[str]]
    attributes: list[str]
    synthetic: list[Instruction]
    """At most one. It makes a goal with each combination of the options."""
    human: list[Instruction]

    @property
    def searchable_text(self) -> str:
        options = ", and ".join(f"{name}: {', '.join(values)}" for name, values in self.options.items())
        return " ".join([self.title, self.description, *self.features[:1], options])


def read_asin(entry: object) -> str | None:
    """None for the scraping faults that the original skips."""
    asin = _text(_fields(entry), "asin").strip()
    return asin.upper() if asin != "nan" and 0 < len(asin) <= 10 else None


def read_product(asin: str, entry: object, notes: Notes, human: list[Instruction]) -> Product:
    fields = _fields(entry)
    one_feature = not isinstance(fields.get("small_description"), list)
    prices = _prices(_text(fields, "pricing"))
    share = derive_seed("webshop", "price", asin) / 2**63
    return Product(
        asin=asin,
        title=_text(fields, "name"),
        description=_text(fields, "full_description"),
        features=[_text(fields, "small_description")] if one_feature else _texts(fields, "small_description"),
        category=_text(fields, "category").lower().strip(),
        category_path=_text(fields, "product_category"),
        query=_text(fields, "query").lower().strip(),
        price=prices[0] + (prices[-1] - prices[0]) * share,
        price_tag=" to ".join(f"${price}" for price in prices),
        options=_options(_get(fields, "customization_options")),
        human=human,
        **notes,
    )


def read_notes(entry: object) -> Notes:
    """An entry of items_ins_v2: a product's attributes, and the instruction generated from them."""
    fields = _fields(entry)
    synthetic = [] if fields.get("instruction") is None else [_instruction(fields, [])]
    return Notes(attributes=_texts({"attributes": [], **fields}, "attributes"), synthetic=synthetic)


def read_human(entry: object) -> list[Instruction]:
    """An entry of items_human_ins. As in the original, an instruction needs an attribute to be a goal."""
    if not isinstance(entry, list):
        raise ValueError(f"expected a list of instructions, found {entry!r:.60}")
    return [
        _instruction(fields, _texts(fields, "instruction_options"))
        for fields in map(_fields, entry)
        if _texts(fields, "instruction_attributes")
    ]


def _instruction(fields: dict[str, Any], options: list[str]) -> Instruction:
    attributes = _texts(fields, "instruction_attributes")
    if not attributes:
        raise ValueError('"instruction_attributes" is empty')
    if _get(fields, "instruction") is None:
        raise ValueError('"instruction" must be text, found null')
    return Instruction(text=_text(fields, "instruction"), attributes=attributes, options=options)


def _prices(pricing: str) -> list[float]:
    """One price, or the two ends of a range."""
    if not pricing.strip():
        return [100.0]
    try:
        if prices := [float(re.sub(r"[^\d.]", "", part)) for part in pricing.split("$")[1:3]]:
            return prices
    except ValueError:
        pass
    raise ValueError(f'"pricing" must be like "$5.99" or "$5.99 - $8.99", found {pricing!r:.60}')


def _options(offered: object) -> dict[str, list[str]]:
    offered = offered or {}
    if not isinstance(offered, dict) or not all(isinstance(v, list | None) for v in offered.values()):
        raise ValueError(f'"customization_options" must map names to lists, found {offered!r:.60}')
    return {
        name.lower(): [_text(_fields(each), "value").strip().replace("/", " | ").lower() for each in values]
        for name, values in offered.items()
        if values is not None
    }


def _fields(entry: object) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ValueError(f"expected an object, found {entry!r:.60}")
    return {key.strip().lower(): value for key, value in entry.items()}


def _get(fields: dict[str, Any], key: str) -> Any:
    if key not in fields and key != "pricing":
        raise ValueError(f'"{key}" is missing')
    value = fields.get(key)
    return None if isinstance(value, float) and math.isnan(value) else value


def _text(fields: dict[str, Any], key: str) -> str:
    value = _get(fields, key)
    if not isinstance(value, str | None):
        raise ValueError(f'"{key}" must be text, found {value!r:.60}')
    return value or ""


def _texts(fields: dict[str, Any], key: str) -> list[str]:
    values = _get(fields, key)
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise ValueError(f'"{key}" must be a list of texts, found {values!r:.60}')
    return values
