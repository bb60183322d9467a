"""Trips from a TNTP file, a long or square table, or an OMX file."""

import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hovtcs.models.inputs.errors import InputError, brief, suggestion
from hovtcs.models.inputs.networks import tntp
from hovtcs.models.inputs.networks.records import Trips, folded, plain_id
from hovtcs.models.inputs.networks.sources import Source
from hovtcs.models.inputs.networks.tables import Table, is_empty

MAX_ZONES = 5000
_ENDINGS = ("", "_zone", "_zone_id", "_taz", "taz", "_id", "_node", "_node_id")
_ORIGIN = [start + end for start in ("origin", "orig", "o", "from", "source") for end in _ENDINGS]
_DESTINATION = [start + end for start in ("destination", "dest", "d", "to", "target") for end in _ENDINGS]
_AMOUNT = ("trips", "persons", "total", "volume", "demand", "flow", "value", "count")
_TOTALS = ("total", "sum", "grand_total", "all")

Chosen = Callable[[], str | None]  # the scenario's `trips_matrix`, asked for only where there is a choice


def read_trips(source: Source, chosen: Chosen) -> Trips:
    if source.data.startswith(b"\x89HDF") or source.path.suffix.lower() == ".omx":
        return _from_omx(source, chosen())
    if not source.data.startswith((b"PK", b"\xd0\xcf")) and tntp.has_origins(source):
        return tntp.read_trips(source)
    table = Table(source)
    if table.find_header(_ORIGIN, _DESTINATION):
        return _from_long(table, chosen())
    width = max(sum(map(bool, cells)) for _, cells in table.rows)
    while sum(map(bool, table.rows[0][1])) < min(2, width - 1):
        del table.rows[0]  # a title
    if all(not cells[0] for _, cells in table.rows):
        table.rows = [(number, cells[1:]) for number, cells in table.rows]
    return _from_square(table)


def _from_long(table: Table, chosen: str | None) -> Trips:
    origin, destination = table.column(_ORIGIN) or "", table.column(_DESTINATION) or ""
    others = [name for name in table.header if name and name not in (origin, destination)]
    amount = _one_of(chosen and folded(chosen), others, _AMOUNT, f"{table.path}", "column of trips")
    trips, stated = Trips(table.path), None
    if chosen is None and (alike := [name for name in others if amount in name and name != amount]):
        trips.warnings.append(
            f"{table.path.name}: {amount} is used, and not {alike[0]}. Choose with trips_matrix."
        )
    for place, cells in table.records():
        persons = table.number(cells[amount], place, amount)
        if folded(cells[origin]) in _TOTALS and not cells[destination]:
            stated = persons
        elif not (cells[origin] and cells[destination]):
            raise InputError(f"{place}: the origin or the destination is empty. Fill it in.")
        else:
            trips.add(cells[origin], cells[destination], persons, place)
    return trips.finished(stated)


def _from_square(table: Table) -> Trips:
    (first, header), *rows = table.rows
    rows = [(number, cells) for number, cells in rows if folded(cells[0]) not in _TOTALS]
    origins = [plain_id(cells[0]) for _, cells in rows]
    # R leaves out the corner.
    zones = header if header[0] and len(header) + 1 == len(rows[0][1] if rows else ()) else header[1:]
    named = [plain_id(zone) for zone in zones if zone and folded(zone) not in _TOTALS]
    has_corner = zones is header or not plain_id(header[0]).isdecimal()
    has_corner |= plain_id(header[0]) == "0" and set(named) == set(origins)
    if not (named and origins and has_corner) or (len(named) == 2 < len(origins)) or not all(origins):
        raise InputError(
            f"{table.path} is no table of trips. Give it the header origin,destination,trips; or make it "
            "square, with the destinations across the first row, after an empty cell, and the origins down the "
            "first column."
        )
    for names in (names for names in (named, origins) if len(set(names)) < len(names)):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"{table.path}: the zone {brief(repeated)} is repeated in a square table. Keep one; or if each row "
            "is a pair, give it the header origin,destination,trips."
        )
    trips = Trips(table.path)
    for number, (origin, *cells) in rows:
        place = table.place(number)
        if len(cells) < len(named):
            raise InputError(f"{place} has {len(cells)} values for {len(named)} destinations. Complete it.")
        for zone, text in zip(zones + [""] * len(cells), cells, strict=False):
            if is_empty(text) or text == "-" or folded(zone) in _TOTALS:
                continue
            if not zone:
                raise InputError(f"{place}: {brief(text)} has no destination in row {first}. Name one.")
            trips.add(origin, zone, table.number(text, place, f"to {zone}"), place)
    return trips.finished()


def _from_omx(source: Source, chosen: str | None) -> Trips:
    try:
        import openmatrix
    except ImportError:
        raise InputError(
            'OMX files need openmatrix. In the project\'s folder, run: pip install ".[omx]"'
        ) from None
    chosen, _, lookup = (chosen or "").partition(":")
    try:
        # From a copy, since on a cluster's worker only its bytes have arrived.
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            (copy := Path(folder, "trips.omx")).write_bytes(source.data)
            with openmatrix.open_file(str(copy), "r") as file:
                matrix = file[
                    _one_of(chosen or None, list(file.list_matrices()), (), str(source.path), "matrix")
                ]
                if len(matrix.shape) != 2 or not matrix.shape[0] == matrix.shape[1] <= MAX_ZONES:
                    raise InputError(
                        f"{source.path}: the matrix must be square, of at most {MAX_ZONES:,} zones."
                    )
                lookups = {name: list(file.map_entries(name)) for name in file.list_mappings()}
                values = matrix[:].astype(float)
    except InputError:
        raise
    except Exception:
        raise InputError(f"{source.path} is not a readable OMX file. Export it again, or as CSV.") from None
    trips = Trips(source.path)
    zones = _zones(trips, lookups, len(values), lookup or None)
    for origin, destination in zip(*values.nonzero(), strict=True):
        trips.add(zones[origin], zones[destination], float(values[origin, destination]), str(source.path))
    return trips.finished()


def _zones(trips: Trips, lookups: dict[str, list[Any]], count: int, chosen: str | None) -> list[str]:
    """From the one lookup that can name them. Others, such as districts, have repeats."""
    texts = {
        name: [
            plain_id(each.decode(errors="replace") if isinstance(each, bytes) else str(each)) for each in ids
        ]
        for name, ids in lookups.items()
    }
    usable = {name: ids for name, ids in texts.items() if len(set(ids)) == len(ids) == count}
    if not usable and chosen is None:
        trips.warnings.append(f"{trips.path.name} has no lookup of zones, so they are taken as 1 to {count}.")
        return [str(number + 1) for number in range(count)]
    is_plain = chosen is None and len(set(map(tuple, usable.values()))) == 1
    return usable[
        next(iter(usable)) if is_plain else _one_of(chosen, list(usable), (), str(trips.path), "lookup")
    ]


def _one_of(chosen: str | None, names: list[str], usual: Sequence[str], where: str, what: str) -> str:
    likely = [name for name in names if name in usual] or names
    if chosen is None and len(likely) == 1:
        return likely[0]
    if chosen in names:
        return str(chosen)
    if not names:
        raise InputError(f"{where} has no {what}. Add one.")
    problem = f"has no {what} {brief(chosen)}" if chosen else f"has more than one {what}"
    how = 'trips_matrix = "MATRIX:LOOKUP"' if what == "lookup" else "trips_matrix"
    raise InputError(f"{where} {problem}. Name one with {how}. {suggestion(chosen or '', names)}")
