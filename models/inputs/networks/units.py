"""Units of length and speed, and whether the links' lengths fit their nodes' coordinates."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from hovtcs.models.inputs.errors import InputError, brief
from hovtcs.models.inputs.networks.records import Link, Places

METRES = {"foot": 0.3048, "meter": 1.0, "km": 1000.0, "mile": 1609.344}
METRES_A_MINUTE = {"mph": 1609.344 / 60, "kph": 1000 / 60, "m/s": 60.0}

_SPELLINGS = {
    "foot": r"ft|f(oo|ee)t|us ?(survey )?f(oo|ee)?t",
    "meter": r"m|met(er|re)s?",
    "km": r"km|kilomet(er|re)s?",
    "mile": r"mi|miles?",
    "mph": r"mph|mi(les?)? ?(/|per) ?h(r|our)?",
    "kph": r"km?p?h|(km|kilomet(er|re)s?) ?(/|per) ?h(r|our)?",
    "m/s": r"mps|(m|met(er|re)s?) ?(/|per) ?s(ec(ond)?)?",
}
_METRES_A_DEGREE = 111_195.0
_PLAUSIBLE = (0.8, 1.5)  # a typical link's length, over the straight line between its ends
_SKETCH = 1e4  # coordinates below this, with no named system, may be in any unit


def unit_of(given: str | None, units: Mapping[str, float], key: str, where: str) -> str:
    for unit in units:
        if re.fullmatch(_SPELLINGS[unit], (given or "").strip().lower()):
            return unit
    problem = f"the unit {brief(given)} is unknown" if given else "config.csv does not state the units"
    raise InputError(f"{where}: {problem}. Set {key} in the scenario, to one of: {', '.join(units)}.")


def doubt_lengths(
    path: Path, links: Sequence[Link], places: Places, unit: str, is_confirmed: bool
) -> list[str]:
    """A warning if they do not fit. Where another unit plainly does, and the user has not chosen, an error."""
    ratios = _ratios(links, places)

    def fits(name: str) -> bool:
        return any(_PLAUSIBLE[0] <= ratio * METRES[name] <= _PLAUSIBLE[1] for ratio in ratios)

    if not ratios or fits(unit):
        return []
    off = min((ratio * METRES[unit] for ratio in ratios), key=lambda each: abs(math.log(each)))
    said = (
        f"The lengths in {path} contradict the coordinates: in the unit {unit}, a typical link is {off:,.4g} "
        "times the straight line between its ends."
    )
    if others := [f'length_unit = "{name}"' for name in METRES if fits(name)]:
        said += f" They would fit with {' or '.join(others)}"
        said += ", whichever the coordinates are in." if len(others) > 1 else "."
    if others and not is_confirmed and not 1 / 3 < off < 3:
        raise InputError(f"{said} Set the right one in the scenario.")
    return [f"{said} Check length_unit."]


def _ratios(links: Sequence[Link], places: Places) -> list[float]:
    """The median length for each metre of straight line, for each unit that the coordinates may be in."""
    ends = [
        (link.length, *places.points[link.tail], *places.points[link.head])
        for link in links
        if link.length and link.tail in places.points and link.head in places.points
    ]
    if not (ends := [each for each in ends if each[1:3] != each[3:]]):
        return []
    ratios = []
    if places.may_be_degrees:
        lines = (n / math.hypot((x - u) * math.cos(math.radians(y)), y - v) for n, x, y, u, v in ends)
        ratios.append(median(lines) / _METRES_A_DEGREE)
    if places.epsg is None or not places.may_be_degrees:
        flat = median(n / math.hypot(x - u, y - v) for n, x, y, u, v in ends)
        is_sketch = places.epsg is None and max(abs(each) for end in ends for each in end[1:]) < _SKETCH
        ratios += [flat / METRES[name] for name in (METRES if is_sketch else ("foot", "meter"))]
    return ratios
