"""A scripted player, which knows only what it has seen and what it was told."""

from craft.envs.alfworld.household.games import MACHINES, POSSIBLE_STORES, TREATMENTS, House, Layout


class Expert:
    """Follows one episode through `observe`, whoever plays it, and says what it would do next."""

    def __init__(self, layout: Layout) -> None:
        self._kind, self._thing, self._target = layout.kind, layout.thing, layout.target
        self._visited: list[str] = []
        self._view = ""
        self._holding = False
        self._treated = layout.kind not in TREATMENTS

    def observe(self, command: str, text: str) -> None:
        """Take note of one of the commands that `choices` offered, and of the game's answer."""
        if command.startswith("go to "):
            self._visited.append(command.removeprefix("go to "))
        self._holding |= command.startswith("take ")
        self._treated |= command.startswith(f"{self._kind} ")
        self._view = text

    def choices(self, told: House | None) -> list[str]:
        """The best next commands. Without the house's habits, every untried place is as good."""
        if not self._holding:
            if f" {self._thing} 1" in self._view:
                return [f"take {self._thing} 1"]
            return self._search(POSSIBLE_STORES[self._kind], told.stores[self._kind] if told else None)
        if not self._treated:
            if f"can {self._kind}" in self._view:
                return [f"{self._kind} {self._thing} 1"]
            return self._search(MACHINES, told.machines[self._kind] if told else None)
        return [f"drop {self._thing} 1" if self._visited[-1] == self._target else f"go to {self._target}"]

    def _search(self, places: tuple[str, ...], likely: str | None) -> list[str]:
        untried = [place for place in places if place not in self._visited]
        return [f"go to {place}" for place in ([likely] if likely in untried else untried)]
