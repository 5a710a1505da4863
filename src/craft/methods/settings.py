"""Settings that are checked when a method is built."""

from typing import Annotated, TypeVar, cast, dataclass_transform

import pydantic
from pydantic import ConfigDict, Field

_T = TypeVar("_T")

# Strict, so that `true` is not read as 1. The upper bound keeps every product finite in float32.
NonNegative = Annotated[float, Field(ge=0, le=1e9, strict=True)]
Positive = Annotated[float, Field(gt=0, le=1e9, strict=True)]
Share = Annotated[float, Field(ge=0, le=1, strict=True)]
OpenShare = Annotated[float, Field(gt=0, lt=1, strict=True)]
Count = Annotated[int, Field(ge=1, strict=True)]


@dataclass_transform(frozen_default=True, kw_only_default=True)
def checked(cls: type[_T]) -> type[_T]:
    """A class decorator that turns a method's annotated attributes into checked settings.

    The class becomes a frozen dataclass with keyword arguments. It refuses unknown keys, wrong types, NaN and
    infinity. Each field is then a key under `method` in the config. `Grpo` has an example.
    """
    config = ConfigDict(extra="forbid", allow_inf_nan=False)
    return cast(type[_T], pydantic.dataclasses.dataclass(frozen=True, kw_only=True, config=config)(cls))
