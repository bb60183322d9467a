"""What the readers return, and the limits on it."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hovtcs.models.inputs.errors import InputError, brief, suggestion

MAX_LINKS = 50_000
MAX_PAIRS = 1_000_000  # over all classes
UNLIMITED = 1e12  # the capacity of a link that never fills

Point = tuple[float, float]
Minutes = frozenset[tuple[int, int]]  # each as its day and its minute of the day
Setting = Callable[[str], Any]  # a scenario's key. A reader asks only for those that it needs.


@dataclass
class Remarks:
    """All that reading has to tell the user."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    understood: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # by file
    applied: set[str] = field(default_factory=set)  # `period`, and the entries of `columns`, if a file had them
    unused: dict[str, list[str]] = field(default_factory=dict)  # each file's other columns
    without_period: list[str] = field(default_factory=list)  # errors, unless another file has it

    def __iadd__(self, other: "Remarks") -> Self:
        self.warnings += [text for text in other.warnings if text not in self.warnings]
        self.notes += [text for text in other.notes if text not in self.notes]
        for name, lines in other.understood.items():
            self.understood[name] += [line for line in lines if line not in self.understood[name]]
        self.applied |= other.applied
        self.without_period += other.without_period
        for name, columns in other.unused.items():
            self.unused[name] = [each for each in columns if each in self.unused.get(name, columns)]
        return self

    def read(self, path: Path, *lines: str) -> None:
        self.understood[str(path)] += lines

    def use(self, path: Path, columns: Sequence[str], line: str) -> None:
        """Columns that are none of the usual fields."""
        self.read(path, line)
        self.unused[str(path)] = [
            each for each in self.unused.get(str(path), ()) if folded(each) not in columns
        ]


@dataclass(frozen=True)
class Access:
    """Who may drive on a link."""

    min_occupancy: float = 1.0  # the fewest persons in a car; infinite if it is closed to cars
    closed_to: frozenset[str] = frozenset()  # of the classes' `uses` that are no cars

    def __and__(self, other: "Access") -> "Access":
        return Access(max(self.min_occupancy, other.min_occupancy), self.closed_to | other.closed_to)


@dataclass(frozen=True, eq=False)
class Link:
    """One direction of a road, or those of its lanes that are kept for the same users.

    `link["toll"]` is the number in any column of its file.
    """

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
    lanes: float | None = None
    access: Access = Access()

    def __post_init__(self) -> None:
        for key in ("capacity", "length", "free_flow_time", "b", "power"):
            if not 0 <= (value := getattr(self, key)) <= (50 if key == "power" else 1e15):
                rule = "from 0 to 50" if key == "power" else "finite and at least 0"
                raise InputError(f"{self.place}: {key} is {value:g}. It must be {rule}.")
        if self.capacity == 0:
            if self.b and self.power and self.free_flow_time:
                raise InputError(
                    f"{self.place}: the capacity is 0 or missing. Give one, or inf if it never fills; or "
                    "delete the link if it is closed."
                )
            object.__setattr__(self, "capacity", UNLIMITED)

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

    @property
    def can_fill(self) -> bool:
        return bool(self.b and self.power and self.free_flow_time) and self.capacity < UNLIMITED


@dataclass(frozen=True)
class Places:
    """Where the nodes are."""

    points: Mapping[str, Point]
    crs: Any = None  # pyproj's

    @property
    def may_be_degrees(self) -> bool:
        inside = all(abs(x) <= 180 and abs(y) <= 90 for x, y in self.points.values())
        return inside and (self.crs is None or self.crs.is_geographic)


@dataclass(frozen=True)
class Network:
    path: Path  # of its links
    links: Sequence[Link]
    remarks: Remarks
    closed_to_through: frozenset[str] = frozenset()  # nodes at which a route may only start or end
    places: Places = Places({})
    zones: Mapping[str, Sequence[str]] = field(default_factory=dict)  # each zone's nodes, if the files say
    length_unit: str | None = None
    toll_units: Mapping[str, str] = field(default_factory=dict)  # by column, as the files state them
    definitions: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # a use's pce and persons
    uses: frozenset[str] = frozenset()  # all that the links name
    sides: Mapping[str, Sequence[str]] = field(default_factory=dict)  # AB_TOLL and BA_TOLL, under toll
    periods: Mapping[str, Minutes] = field(default_factory=dict)  # those that the files define
    dropped: frozenset[str] = frozenset()  # the columns that the scenario leaves out
    marks_centroids: bool = True  # whether the format has a way to, or a table of nodes does
    zone_count: int = 0  # TNTP's tags, from here on
    distance_factor: float = 0.0  # minutes a unit of length
    toll_factor: float = 0.0  # minutes a unit of the column toll


class Trips:
    """Trips by origin and destination, as the file names its zones."""

    def __init__(self, path: Path) -> None:
        self.path, self.remarks = path, Remarks()
        self.amounts: dict[tuple[str, str], float] = {}
        self.unit: str | None = None  # persons or vehicles, if their heading says
        self.names: list[str] = []  # of the column, rows or matrix that they are
        self.others: dict[str, float | None] = {}  # the file's other tables, each with its total if it is known
        self.is_single = False  # whether the file's form has room for only one table
        self._repeated: dict[str, None] = {}
        self._blank = 0

    def add(
        self, origin: str, destination: str, amount: float, place: str, remedy: str = "", is_part: bool = False
    ) -> None:
        if not amount:
            return
        origin, destination = (plain_id(zone) if "." in zone else zone for zone in (origin, destination))
        if not 0 <= amount <= 1e12:
            if origin != destination:
                raise InputError(
                    f"{place}: the trips from {origin} to {destination} are {amount:g}. Write a finite number "
                    f"of at least 0{remedy}."
                )
            self._blank += 1
            return
        if (origin, destination) in self.amounts and not is_part:
            self._repeated[f"{origin} to {destination}"] = None
        self.amounts[origin, destination] = self.amounts.get((origin, destination), 0.0) + amount
        require_few_pairs(self.path, len(self.amounts))

    def finished(self, form: str, stated_total: float | None = None) -> Self:
        name, total, warnings = self.path.name, sum(self.amounts.values()), self.remarks.warnings
        if self._repeated:
            warnings.append(f"{name} repeats pairs, which are added up: {some(self._repeated)}.")
        if self._blank:
            warnings.append(
                f"{name}: cells of the diagonal that hold no number of trips are left out: {self._blank:,}."
            )
        if stated_total is not None and not math.isclose(total, stated_total, rel_tol=1e-4):
            warnings.append(
                f"{name} holds {total:,.10g} trips but states a total of {stated_total:,.10g}. Is it whole?"
            )
        self.remarks.read(self.path, f"{form}: {total:,.10g} trips, for {len(self.amounts):,} pairs")
        return self


def require_few_pairs(path: Path, count: int) -> None:
    if count > MAX_PAIRS:
        raise InputError(f"{path} has trips for over {MAX_PAIRS:,} pairs, the limit. Merge zones.")


def require_few_links(path: Path, count: int) -> None:
    if count > MAX_LINKS:
        raise InputError(f"{path} has over {MAX_LINKS:,} links, the limit. Cut out the area that matters.")


def some(names: Iterable[str], most: int = 5) -> str:
    listed = list(dict.fromkeys(names))
    return "; ".join(name[:60] for name in listed[:most]) + f"; and {len(listed) - most:,} more" * (
        len(listed) > most
    )


@functools.lru_cache(4096)
def folded(heading: str) -> str:
    """Without case, a unit in brackets, Visum's $TABLE:, or differences between spaces and dashes."""
    return re.sub(r"[\s_.-]+", "_", re.sub(r"\s*[(\[].*|^\$\w+:", "", heading).strip().casefold())


def plain_id(text: str) -> str:
    """007 and 7.0 as 7."""
    found = re.fullmatch(r"0*(\d+)([.,]0*)?", text)
    return found[1] if found else text


def matched(names: Iterable[str], known: Mapping[str, Any]) -> dict[str, Any]:
    """Exactly; or else as numbers, since a spreadsheet turns 007 into 7."""
    loosely = {plain_id(name): value for name, value in known.items()}
    found = {name: known[name] if name in known else loosely.get(plain_id(name)) for name in names}
    return {name: value for name, value in found.items() if value is not None}
