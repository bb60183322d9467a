"""Trips from a TNTP file, a long or square table, or an OMX file."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from hovtcs.models.inputs.errors import InputError, brief
from hovtcs.models.inputs.networks import omx, tntp
from hovtcs.models.inputs.networks.headings import TRIP, Headings, one_of, squashed
from hovtcs.models.inputs.networks.periods import labels_in
from hovtcs.models.inputs.networks.records import (
    Minutes,
    Setting,
    Trips,
    folded,
    plain_id,
    require_few_pairs,
    some,
)
from hovtcs.models.inputs.networks.sources import Source
from hovtcs.models.inputs.networks.tables import Row, Table, is_empty, read_table

_AMOUNT = ("trips", "persons", "total", "volume", "demand", "flow", "value", "count")
_VEHICLES = ("vehicles", "veh", "cars", "vehicle_trips")
_KINDS = ("class", "mode", "userclass", "agenttype", "modetype", "vehicletype", "vehicle", "purpose", "matrix")
TOTALS = ("total", "sum", "grand_total", "all")
_NONE = {"", "0", "0.0", "0.00", "-"}  # most cells of a large table
_MOST_COLUMNS = 100  # of a long table. A worksheet with more values a row is square.
_MOST_IN_WORKBOOK = 100_000  # pairs, since a workbook is slow to read
_REMEDY = 'columns = {origin = "HEADING", destination = "HEADING"}'


@dataclass(frozen=True)
class Matrix:
    """Which of a file's matrices. A class's own file need not have the one that the scenario names."""

    name: str | None = None
    is_inherited: bool = False
    periods: tuple[tuple[str, Minutes], ...] = ()  # those that the network defines

    def among(self, names: list[str], spelt: str | None = None) -> str | None:
        spelt = self.name if spelt is None else spelt
        return None if self.is_inherited and spelt not in names else spelt or None


def read_trips(source: Source, matrix: Matrix, setting: Setting) -> Trips:
    if source.data.startswith(b"\x89HDF") or source.path.suffix.lower() == ".omx":
        name, _, lookup = (matrix.name or "").partition(":")
        return omx.read_trips(source, lambda names: matrix.among(names, name), lookup or None)
    if not source.data.startswith((b"PK", b"\xd0\xcf")) and tntp.has_origins(source):
        trips = tntp.read_trips(source)
    else:
        table = read_table(source, setting, _few_rows)
        if table.find_header(
            lambda header: all(Headings(header, TRIP, setting)[key] for key in list(TRIP)[:2])
        ):
            return _from_long(table, matrix, setting)
        trips = _from_square(table)
    trips.is_single = True
    return trips


def _few_rows(path: Path, rows: int, values: int) -> None:
    if max(rows, values - _MOST_COLUMNS * max(rows, _MOST_COLUMNS)) > _MOST_IN_WORKBOOK:
        raise InputError(
            f"{path} has over {_MOST_IN_WORKBOOK:,} rows or pairs, the limit for a workbook. Save it as CSV."
        )


def _from_long(table: Table, matrix: Matrix, setting: Setting) -> Trips:
    of, trips, stated = Headings(table.headings, TRIP, setting), Trips(table.path), None
    origin, destination = of["origin"], of["destination"]
    others = [name for name in of.unused if name not in of.dropped]
    chosen = folded(matrix.name or "")
    kind = next(
        (name for name in others if squashed(name) in _KINDS and name != chosen and len(others) > 1), ""
    )
    others = [name for name in others if name != kind]
    wanted = {of["period"]: str(setting("period") or "")} if of["period"] else {}
    if kind:
        is_held = chosen not in others and (
            not matrix.is_inherited or any(folded(row[kind]) == chosen for _, row in table.records())
        )
        wanted[kind] = matrix.name or "" if is_held else ""
    chosen_column = None if wanted.get(kind) else matrix.among(others, chosen)
    amount = one_of(chosen_column, others, (*_AMOUNT, *_VEHICLES), str(table.path), "column of trips")
    picked = {
        heading: _pick(trips, table, heading, "trips_matrix" if heading == kind else "period", text, matrix)
        for heading, text in wanted.items()
    }
    alike = [name for name in of.unused if name not in (amount, kind) and not _is_id(name)]
    has_parts = bool(wanted.get(of["period"])) and len(picked[of["period"]]) > 1
    parts: set[tuple[str, str, str] | None] = set()
    rest = defaultdict[str, float](float)
    for place, cells in table.records():
        if left := [heading for heading, labels in picked.items() if cells[heading] not in labels]:
            if left == [kind] and cells[origin] and cells[destination]:
                rest[cells[kind] or f"no {kind}"] += _amount(table, cells[amount])
            continue
        for name in alike if cells[origin] and cells[destination] else ():
            rest[of.written[name]] += _amount(table, cells[name])
        is_within = cells[origin] == cells[destination] != ""
        text = "nan" if is_within and (is_empty(cells[amount]) or cells[amount] == "-") else cells[amount]
        number = table.number(text, place, amount)
        if cells[origin] and cells[destination]:
            # A pair has a row for each part of the period.
            key = (
                (cells[origin], cells[destination], _label(cells[of["period"]]))
                if has_parts and number
                else None
            )
            is_part = key is not None and key not in parts
            parts.add(key)
            trips.add(cells[origin], cells[destination], number, place, is_part=is_part)
        elif folded(cells[origin]) in TOTALS:
            stated = number
        else:
            raise InputError(f"{place}: the origin or the destination is empty. Fill it in.")
    trips.names, trips.others = [of.written[amount], *picked.get(kind, ())], dict(rest)
    trips.unit = "vehicles" if amount in _VEHICLES else None
    of.tell(trips.remarks, table.path, also_used=(amount, kind))
    chosen_rows = "".join(
        f", where {of.written[heading]} is {some(picked[heading])}" for heading, text in wanted.items() if text
    )
    return trips.finished(f"the column {of.written[amount]}{chosen_rows}", stated)


def _is_id(heading: str) -> bool:
    return heading.rpartition("_")[2] in ("id", "no", "index", "row") or heading.startswith("unnamed")


def _amount(table: Table, text: str) -> float:
    """Of trips that are only reported, so that a fault in them refuses nothing."""
    with contextlib.suppress(InputError):
        if text[-1:].isdigit() and math.isfinite(number := table.number(text, "", "")):
            return number
    return 0.0


def _label(text: str) -> str:
    return plain_id(text.strip().casefold())


def _pick(trips: Trips, table: Table, heading: str, key: str, chosen: str, matrix: Matrix) -> list[str]:
    """The labels in a column whose rows are wanted."""
    seen = list(dict.fromkeys(cells[heading] for _, cells in table.records()))
    labels = [each for each in seen if not chosen or _label(each) == _label(chosen)]
    if not labels and key == "period":
        labels, fits = labels_in(chosen, seen, dict(matrix.periods))
        if labels and not fits:
            trips.remarks.warnings.append(
                f"In {trips.path.name}, all the trips of {some(labels)} are used, which is not just the period "
                f"{chosen}. Set period to one of: {some(seen, 12)}; and take a part with trips_scale."
            )
    if chosen and not labels:
        raise InputError(
            f"{trips.path} has no {heading} {brief(chosen)}. Set {key} to one of: {some(seen, 12)}."
        )
    if chosen:
        trips.remarks.applied.add(key)
    elif len(seen) > 1:
        trips.remarks.warnings.append(
            f"In {trips.path.name}, the rows of every {heading} are added up: {some(seen)}. "
            f"Choose one with {key}."
        )
    return labels


def _from_square(table: Table) -> Trips:
    head = [cells for _, cells in table.head]
    width = max(sum(map(bool, cells)) for cells in head)
    titles = next(place for place, cells in enumerate(head) if sum(map(bool, cells)) >= min(2, width - 1))
    margin = int(not any(cells[0] for cells in head[titles:]))
    first, header = table.head[titles][0], head[titles][margin:]

    def rows() -> Iterator[Row]:
        below = ((number, cells[margin:]) for number, cells in table.rows() if number > first)
        return (row for row in below if folded(row[1][0]) not in TOTALS)

    # R leaves out the corner.
    zones = header if header[0] and len(header) + 1 == len(next(rows(), (0, ()))[1]) else header[1:]
    named = [plain_id(zone) for zone in zones if zone and folded(zone) not in TOTALS]
    no_table = InputError(
        f"{table.path} is no table of trips. Give it the header origin,destination,trips, or name yours with "
        f"{_REMEDY}; or make it square, with the destinations across the first row, after an empty cell, "
        "and the origins down the first column."
    )
    origins: dict[str, None] = {}
    for _, cells in rows():
        if len(named) == 2 == len(origins) or not cells[0]:
            raise no_table
        if (origin := plain_id(cells[0])) in origins:
            raise _repeated(table, origin)
        origins[origin] = None
        require_few_pairs(table.path, len(origins))
    has_corner = zones is header or not plain_id(header[0]).isdecimal()
    has_corner |= plain_id(header[0]) == "0" and set(named) == set(origins)
    is_headed = all(map(str.isdecimal, origins)) and not any(map(str.isdecimal, named))
    if not (named and origins and has_corner) or is_headed:
        raise no_table
    if len(set(named)) < len(named):
        raise _repeated(table, next(name for name in named if named.count(name) > 1))
    trips = Trips(table.path)
    for number, (origin, *cells) in rows():
        place = table.place(number)
        if len(cells) < len(named):
            raise InputError(f"{place} has {len(cells)} values for {len(named)} destinations. Complete it.")
        for zone, text in zip(zones + [""] * len(cells), cells, strict=False):
            if text in _NONE or is_empty(text) or folded(zone) in TOTALS:
                continue
            if not zone:
                raise InputError(f"{place}: {brief(text)} has no destination in row {first}. Name one.")
            trips.add(origin, zone, table.number(text, place, f"to {zone}"), place)
    return trips.finished(f"square, with {len(origins):,} origins down and {len(named):,} destinations across")


def _repeated(table: Table, zone: str) -> InputError:
    return InputError(
        f"{table.path}: the zone {brief(zone)} is repeated in a square table. Keep one; or if each row is a "
        f"pair, give it the header origin,destination,trips, or name yours with {_REMEDY}."
    )
