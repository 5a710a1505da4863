"""The figure by which a benchmark is known, and how to print it."""

from collections.abc import Container
from dataclasses import dataclass


@dataclass(frozen=True)
class Headline:
    name: str
    label: str

    @property
    def metric(self) -> str:
        return f"val/{self.name}"

    def show(self, value: float, decimals: int = 1) -> str:
        if self.name == "reward":
            return f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
        return f"{100 * value:.{decimals}f}" + "%" * (self.name != "score")

    def among(self, logged: Container[str]) -> "Headline":
        """Tasks without types have no macro average, and most environments no score."""
        return self if self.metric in logged else SUCCESS


SUCCESS = Headline("success", "success")
MACRO = Headline("success_macro", "macro success")
SCORE = Headline("score", "score")
HEADLINES = {headline.name: headline for headline in (SUCCESS, MACRO, SCORE, Headline("reward", "reward"))}
