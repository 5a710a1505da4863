"""The faults of one run, all drawn from a seed. The environments ask here what goes wrong next."""

import math
import os
import sys
from dataclasses import dataclass
from random import Random
from threading import Lock
from urllib.error import HTTPError

from craft.errors import EnvironmentUnavailable

TRAIN, TEST = range(6), range(6, 10)
"""The numbers of the tasks."""
KEY, PASSWORD = "PAIRINGS_KEY", "PAIRINGS_PASSWORD"
"""The variables that hold the run's secrets."""
RETRIES = 10
"""A run meets this many outages that pass, so they pass even if one episode meets them all."""


def service_url():
    """Nothing connects to it."""
    return f"https://user:{os.environ[PASSWORD]}@service.invalid/v1"


def _complaint(what):
    """Clients repeat their credentials in their errors."""
    return f"{what} at {service_url()} with {os.environ[KEY]}"


def _outage(random):
    message = _complaint("No answer")
    wrapped = RuntimeError(message)
    wrapped.__cause__ = ConnectionResetError()
    plain = [kind(message) for kind in (ConnectionError, TimeoutError, EnvironmentUnavailable)]
    return random.choice([*plain, wrapped, HTTPError(service_url(), 503, message, None, None)])


@dataclass(frozen=True)
class Flaws:
    """Faults that follow from the task and the reply alone, so that they strike alike in every run."""

    seed: str

    def _flawed(self, number):
        """Three tasks of each split. A batch has four, so some episode is always scored."""
        return Random(self.seed).sample(TRAIN if number in TRAIN else TEST, 3)

    def cannot_begin(self, number):
        return number == self._flawed(number)[0]

    def caused_by(self, number, reply):
        """`raises`, `exits`, `nothing`, or None where the reply does no harm."""
        _, always, sometimes = self._flawed(number)
        faults = ["raises", "exits", "nothing"]
        possible = {always: faults, sometimes: [*faults, None, None, None]}.get(number, [None])
        return Random(f"{self.seed} {number} {reply}").choice(possible)


class Mishaps:
    """Adds the faults that come with time, which is counted in the calls that reach a service."""

    current: "Mishaps"

    def __init__(self, flaws, passing=(), down_from=math.inf, not_finite_from=math.inf):
        self.flaws, self.passing = flaws, set(passing)
        self.down_from, self.not_finite_from = down_from, not_finite_from
        self.calls = self.outages = 0
        self._lock = Lock()

    def call_service(self):
        with self._lock:
            self.calls += 1
            if self.calls in self.passing or self.calls >= self.down_from:
                self.outages += 1
                raise _outage(Random(f"{self.flaws.seed} {self.calls}"))

    def begin(self, number):
        self.call_service()
        if self.flaws.cannot_begin(number):
            raise LookupError(_complaint("No such task"))

    def survives(self, number, reply):
        """False where the caller is to return nothing."""
        self.call_service()
        fault = self.flaws.caused_by(number, reply)
        if fault == "raises":
            raise ValueError(_complaint("A reply was rejected"))
        if fault == "exits":
            sys.exit(0)
        return fault is None

    def paid(self, reward):
        if self.calls < self.not_finite_from:
            return reward
        return Random(self.flaws.seed).choice([math.nan, math.inf, -math.inf])
