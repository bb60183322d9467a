"""The designs solved lately, each with what an engine needs to start a nearby one from it."""

from typing import Generic, TypeVar

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.lower.response import Response
from hovtcs.solvers.tolerances import UNDERFLOW

Start = TypeVar("Start")
_FLOOR = 0.2  # of a variable's median: below this, its values are all near each other


class WarmStarts(Generic[Start]):
    """Keeps the latest `capacity`, and the best. `ignored` design variables count for no distance."""

    def __init__(self, capacity: int, ignored: Array) -> None:
        self._capacity, self._ignored = capacity, ignored
        self._known: dict[bytes, tuple[Response, Start]] = {}
        self._best: Response | None = None
        self.ties_matter = False  # to the leader, at some design so far. Other processes must know it too.

    def keep(self, response: Response, start: Start) -> None:
        self._known.pop(key := response.design.tobytes(), None)
        self._known[key] = response, start
        if self._best is None or response.rank < self._best.rank:
            self._best = response
        if len(self._known) > self._capacity:
            best = self._best.design.tobytes()
            del self._known[next(key for key in self._known if key != best)]

    def at(self, design: Array) -> Start | None:
        return known[1] if (known := self._known.get(design.tobytes())) else None

    def nearest(self, designs: Array) -> list[Start]:
        """One for each design; or none at all, if nothing is known yet."""
        return [start for _, start in self._nearest(designs)]

    def near(self, design: Array) -> "WarmStarts[Start]":
        """With only the nearest, to be sent to another process."""
        other = type(self)(self._capacity, self._ignored)
        other.ties_matter = self.ties_matter
        for response, start in self._nearest(design[None]):
            other._known[response.design.tobytes()] = response, start
        return other

    def best(self) -> "WarmStarts[Start]":
        """With only the best that was kept, to be sent back."""
        return self.near(self._best.design) if self._best else WarmStarts(self._capacity, self._ignored)

    def merge(self, other: "WarmStarts[Start]") -> None:
        for known in other._known.values():
            self.keep(*known)

    def _nearest(self, designs: Array) -> list[tuple[Response, Start]]:
        if not (known := list(self._known.values())):
            return []
        solved = np.array([response.design for response, _ in known])
        # Relative to the two designs themselves, since one vast charge among the known ones would swamp a mean.
        floor = np.where(self._ignored, np.inf, _FLOOR * np.median(np.abs(solved), axis=0) + UNDERFLOW)
        sizes = np.abs(designs[:, None]) + np.abs(solved[None]) + floor
        distances = (np.abs(designs[:, None] - solved[None]) / sizes).sum(axis=2)
        return [known[place] for place in distances.argmin(axis=1)]
