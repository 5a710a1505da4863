"""Asks a function about many episodes at once, so that one bad reply costs no other its score."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeVar

from craft.episode import Episode
from craft.errors import USERS_FAULTS, CraftError

T = TypeVar("T")

Places = Sequence[int]
"""Of episodes in their batch."""
Ask = Callable[[Places], Sequence[T]]
"""Returns an answer for each of the places."""


def siblings_in(episodes: Sequence[Episode]) -> list[list[int]]:
    places = defaultdict(list)
    for place, episode in enumerate(episodes):
        places[episode.task.id].append(place)
    return list(places.values())


def _tried(ask: Ask[T], places: Places) -> dict[int, T] | BaseException:
    try:
        return dict(zip(places, ask(places), strict=True))
    except CraftError:
        raise
    except USERS_FAULTS as error:
        return error


def answers_to(ask: Ask[T], groups: Sequence[Places]) -> dict[int, T | BaseException]:
    """From one call for all. If that raises, an episode's answer is the error that it causes by itself."""
    places = sorted(place for group in groups for place in group)
    whole = _tried(ask, places)
    if not isinstance(whole, BaseException):
        return dict(whole)
    if len(places) == 1:
        return {places[0]: whole}
    parts = groups if len(groups) > 1 else [[place] for place in places]
    answers = {place: answer for part in parts for place, answer in answers_to(ask, [part]).items()}
    harmless = [place for place in places if not isinstance(answers[place], BaseException)]
    if len(groups) == 1 and len(harmless) > 1:  # The function may compare siblings.
        together = _tried(ask, harmless)
        answers |= {} if isinstance(together, BaseException) else together
    return answers


def second_answers(ask: Ask[T], groups: Sequence[Places], missing: Places) -> dict[int, T]:
    """For those that got none. Their groups go whole, and backwards, as a judge may drop a list's end."""
    places = [place for group in groups if not set(missing).isdisjoint(group) for place in reversed(group)]
    again = _tried(ask, places) if places else {}
    return {} if isinstance(again, BaseException) else {place: again[place] for place in missing}
