"""A grid's axes: lists, and ranges that are counted before they are expanded."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from hovtcs.experiments.inputs import checked_count
from hovtcs.models.inputs.errors import InputError, brief, suggestion
from hovtcs.models.inputs.settings import plain

_RANGE_KEYS = ("start", "stop", "step", "count")


class Axis:
    """A list of values, or {start, stop, step} or {start, stop, count}, with `stop` included."""

    def __init__(self, key: str, given: Any) -> None:
        self._listed: Sequence[Any] | None = None
        if isinstance(given, Mapping):
            self._read_range(f"grid.{key}", given)
        elif isinstance(given, list | tuple | range) or getattr(given, "ndim", None) == 1:
            self._listed, self.size = given, len(given)
        else:
            raise InputError(
                f"grid.{key} must be a list or a range such as {{start = 1, stop = 9, step = 2}}, "
                f"not {brief(given)}."
            )
        if self.size < 1:
            raise InputError(f"grid.{key} has no values. Give it at least one.")

    def values(self) -> list[Any]:
        if self._listed is not None:
            return [plain(value) for value in self._listed]
        return [plain(float(self._start + place * self._step)) for place in range(self.size)]

    def _read_range(self, name: str, given: Mapping[str, Any]) -> None:
        for part, value in given.items():
            if part not in _RANGE_KEYS:
                raise InputError(
                    f"{name}: unknown key {brief(part)} in a range. {suggestion(part, _RANGE_KEYS)}"
                )
            if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
                raise InputError(f"{name}.{part} must be a finite number, not {brief(value)}.")
        if set(given) not in ({"start", "stop", "step"}, {"start", "stop", "count"}):
            raise InputError(f"{name} needs start, stop, and one of step and count.")
        # As the decimals that were typed, so that steps of 0.1 reach 0.3 exactly.
        self._start, stop = Fraction(str(given["start"])), Fraction(str(given["stop"]))
        if "count" in given:
            self.size = checked_count(f"{name}.count", given["count"], least=2)
            self._step = (stop - self._start) / (self.size - 1)
        elif given["step"] == 0:
            raise InputError(f"{name}.step must not be 0.")
        else:
            self._step = Fraction(str(given["step"]))
            self.size = math.floor((stop - self._start) / self._step) + 1
