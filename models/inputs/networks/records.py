"""What the readers return, and the limits on it."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hovtcs.models.inputs.errors import InputError, brief, suggestion

MAX_LINKS = 20_000
MAX_PAIRS = 100_000
_UNLIMITED = 1e12  # the capacity of a link that never fills

Point = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Link:
    """One direction of a road. `link["toll"]` is the number in any column of its file."""

    name: str
    id: str
    tail: str
    head: str
    capacity: float  # cars, on all lanes
    length: float
    free_flow_time: float  # minutes
    b: float
    power: float
    place: str = field(repr=False)  # its file and line
    columns: Mapping[str, float | str] = field(repr=False)  # by folded heading
    shape: Sequence[Point] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        for key in ("capacity", "length", "free_flow_time", "b", "power"):
            if not 0 <= (value := getattr(self, key)) <= (50 if key == "power" else 1e15):
                rule = "from 0 to 50" if key == "power" else "finite and at least 0"
                raise InputError(f"{self.place}: {key} is {value:g}. It must be {rule}.")
        if self.capacity == 0:
            if self.b and self.power and self.free_flow_time:
                raise InputError(
                    f"{self.place}: the capacity is 0 or missing. Give one, or delete the link if it is closed."
                )
            object.__setattr__(self, "capacity", _UNLIMITED)

    def __getitem__(self, column: str) -> float:
        key = folded(column)
        if key in ("capacity", "length", "free_flow_time", "b", "power"):
            return getattr(self, key)
        if key not in self.columns:
            known = dict.fromkeys(["length", "free_flow_time", *self.columns])
            raise InputError(f"The links have no column {brief(column)}. {suggestion(key, known)}")
        if isinstance(value := self.columns[key], str):
            raise InputError(f"{self.place}: {column} is {brief(value)}. Write a number.")
        return value


@dataclass(frozen=True)
class Places:
    """Where the nodes are."""

    points: Mapping[str, Point]
    epsg: int | None = None

    @property
    def may_be_degrees(self) -> bool:
        inside = all(abs(x) <= 180 and abs(y) <= 90 for x, y in self.points.values())
        return inside and (self.epsg is None or 4000 <= self.epsg < 5000)


@dataclass(frozen=True)
class Network:
    links: Sequence[Link]
    closed_to_through: frozenset[str]  # nodes at which a route may only start or end
    places: Places = Places({})
    zones: Mapping[str, Sequence[str]] = field(default_factory=dict)  # each zone's nodes, if the file says
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


class Trips:
    """Persons by origin and destination, as the file names its zones."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.persons: dict[tuple[str, str], float] = {}
        self.warnings: list[str] = []
        self._repeated: list[str] = []

    def add(self, origin: str, destination: str, persons: float, place: str) -> None:
        if not 0 <= persons <= 1e12:
            raise InputError(
                f"{place}: the trips from {origin} to {destination} are {persons:g}. Write a finite number "
                "of at least 0."
            )
        if not persons:
            return
        origin, destination = (plain_id(zone) if "." in zone else zone for zone in (origin, destination))
        if (origin, destination) in self.persons:
            self._repeated.append(f"{origin} to {destination}")
        self.persons[origin, destination] = self.persons.get((origin, destination), 0.0) + persons
        if len(self.persons) > MAX_PAIRS:
            raise InputError(f"{self.path} has trips for over {MAX_PAIRS:,} pairs, the limit. Merge zones.")

    def finished(self, stated_total: float | None = None) -> "Trips":
        if self._repeated:
            self.warnings.append(f"{self.path.name} repeats pairs, which are added up: {some(self._repeated)}.")
        total = sum(self.persons.values())
        if stated_total is not None and not math.isclose(total, stated_total, rel_tol=1e-4):
            self.warnings.append(
                f"{self.path.name} holds {total:,.10g} trips but states a total of {stated_total:,.10g}. "
                "Is it whole?"
            )
        return self


def require_few_links(path: Path, count: int) -> None:
    if count > MAX_LINKS:
        raise InputError(
            f"{path} has {count:,} links, over the limit of {MAX_LINKS:,}. Cut out the area that matters."
        )


def some(names: Iterable[str], most: int = 5) -> str:
    listed = list(dict.fromkeys(names))
    return "; ".join(name[:60] for name in listed[:most]) + f"; and {len(listed) - most:,} more" * (
        len(listed) > most
    )


def folded(heading: str) -> str:
    """Without case, a unit in brackets, or differences between spaces and dashes."""
    return re.sub(r"[\s_.-]+", "_", re.sub(r"\s*[(\[].*", "", heading).strip().casefold())


def plain_id(text: str) -> str:
    """007 and 7.0 as 7."""
    found = re.fullmatch(r"0*(\d+)([.,]0*)?", text)
    return found[1] if found else text
