"""What `--out` writes for one design on a network: tables, GeoJSON and a page with maps."""

import json
from pathlib import Path
from typing import Any

from hovtcs.experiments.case import Case
from hovtcs.experiments.networks.maps import Maps, line_of
from hovtcs.experiments.networks.tables import Row, Tables, tabulate
from hovtcs.experiments.reports.formatting import Replacing, json_text, label_and_unit, number, write_csv
from hovtcs.experiments.reports.pages import Section, write_page
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.networks.roads import Roads
from hovtcs.solvers.result import FORMAT_VERSION, Result

PAGE = "network.html"
_FIGURES = ("load", "change", "who_gains_by_zone")
_MOST_LISTED = 12
_GAINS = (
    "A gain is the fall in a person's mean cost: time at their value of time, and tolls, refunds and credits "
    "bought or sold. Zones are where the trips start."
)


def write_result(case: Case, result: Result, folder: Path) -> Result:
    """Returns the result, with a warning for what could not be written."""
    if not result.ok:
        return result.warned(f"Nothing was written to {folder}, since there is no verified answer.")
    baseline = None if case.scenario.policy == "general" else _without_policy(case)
    if baseline and not baseline.ok:
        result = result.warned(f"With no policy there is no verified answer to compare with. {baseline.reason}")
    return write_network(case, result, baseline if baseline and baseline.ok else None, folder)


def _without_policy(case: Case) -> Result:
    try:
        return case.varied(policy="general").solve("ga")
    except InputError as error:
        return Result(status="failed", reason=str(error))


def write_network(case: Case, result: Result, baseline: Result | None, folder: Path, title: str = "") -> Result:
    roads = case.roads
    assert roads
    tables = tabulate(roads, result, baseline)
    for name, rows in vars(tables).items():
        write_csv(folder / f"{name}.csv", list(dict.fromkeys(key for row in rows for key in row)), rows)
    # Those of an earlier run in this folder must not pass for this one's.
    for name in ("links.geojson", *(f"{name}.{kind}" for name in _FIGURES for kind in ("png", "svg"))):
        (folder / name).unlink(missing_ok=True)
    unplaced = sum(line_of(roads, link) is None for link in roads.links)
    if unplaced == len(roads.links):
        result = result.warned(
            "There are no maps and no GeoJSON, since the nodes have no coordinates. Set 'nodes'."
        )
    else:
        _write_geojson(roads, tables.links, folder / "links.geojson")
        result = result.warned(
            *[f"{unplaced:,} links are not on the maps, for want of coordinates."] * bool(unplaced)
        )
    with Replacing(folder / "result.json") as file:
        file.write(json_text(result.to_dict()))
    maps = Maps(roads, folder) if unplaced < len(roads.links) else None
    sections = _sections(result, baseline, tables, maps, case.scenario.built_in("currency"))
    name = Path(case.scenario.network or "").resolve().stem.removesuffix("_net")
    write_page(
        folder / PAGE,
        f"{name}: {title or f'policy {case.scenario.policy}'}",
        _lead(result, baseline, tables),
        sections,
    )
    return result


def _write_geojson(roads: Roads, rows: list[Row], path: Path) -> None:
    whole: dict[str, Any] = {"type": "FeatureCollection", "format_version": FORMAT_VERSION}
    if roads.places.epsg not in (None, 4326):
        # The current standard knows only longitude and latitude, but QGIS reads this older member.
        whole["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{roads.places.epsg}"}}
    keys = dict.fromkeys(key for row in rows for key in row)
    whole["features"] = [
        {
            "type": "Feature",
            "properties": keys | row,
            "geometry": (line := line_of(roads, link)) and {"type": "LineString", "coordinates": line},
        }
        for link, row in zip(roads.links, rows, strict=True)
    ]
    with Replacing(path) as file:
        json.dump(whole, file, allow_nan=False)


def _lead(result: Result, baseline: Result | None, tables: Tables) -> str:
    label, unit = label_and_unit(result.labels, "objective")
    lead = f"{label} is {number(result.objective)} {unit}".rstrip()
    if not (baseline and baseline.objective and result.objective is not None):
        return f"{lead}."
    change = 100 * (result.objective - baseline.objective) / abs(baseline.objective)
    lead += f", {abs(change):.3g} % {'more' if change > 0 else 'less'} than" if abs(change) > 1e-7 else ", as"
    losers = sum(zone.get("gain", 0) < 0 for zone in tables.zones)
    return f"{lead} with no policy. Zones that lose: {losers:,} of {len(tables.zones):,}."


def _sections(
    result: Result, baseline: Result | None, tables: Tables, maps: Maps | None, currency: str
) -> list[Section]:
    sections = [Section("Warnings", result.warnings)] * bool(result.warnings)
    if result.design:
        sections.append(Section("The design", table=_values(result, None, result.design), text_columns=(0, 1)))
    figures = (
        [(maps.load(tables.links), "Load. Traffic keeps to the right, and a wider link carries more.")]
        if maps
        else []
    )
    if maps and baseline:
        figures.append((maps.change(tables.links), "The change against no policy. Blue links lose cars."))
    key, heading = ("cars_change", "change most") if baseline else ("load", "are most loaded")
    links = sorted(tables.links, key=lambda row: -abs(row.get(key) or 0))[:_MOST_LISTED]
    columns = {
        "link": "Link",
        "tail": "From",
        "head": "To",
        "corridor": "Corridor",
        "cars": "Cars",
        "cars_change": "Change",
        "load": "Load",
    }
    columns |= {"time": "Time [min]", "time_change": "Change [min]"}
    said = f"The table has the links that {heading}; links.csv has all."
    sections.append(Section("Traffic", [said], _listing(links, columns), (0, 1, 2, 3), figures))
    if tables.zones and all("gain" in zone for zone in tables.zones):
        zones, half = sorted(tables.zones, key=lambda zone: -zone["gain"]), _MOST_LISTED // 2
        said = " The table has those that gain most and least; zones.csv has all." * (len(zones) > _MOST_LISTED)
        zones = zones[:half] + zones[half:][-half:]
        columns = {"zone": "Zone", "persons": "Persons", "carpoolers": "Carpoolers"}
        columns |= {"cost": f"Cost [{currency} a person]", "gain": f"Gain [{currency} a person]"}
        figures = [(maps.gains(tables.zones, currency), "Who gains. Blue zones do.")] if maps else []
        sections.append(Section("Who gains", [_GAINS + said], _listing(zones, columns), figures=figures))
    return [*sections, Section("Results", result.notes, _values(result, baseline, result.results), (0, 1))]


def _values(result: Result, baseline: Result | None, values: dict[str, Any]) -> list[list[str]]:
    table = [["", "Unit", "This design", *["No policy"] * bool(baseline)]]
    for key, value in values.items():
        other = [number(baseline.results.get(key))] if baseline else []
        table.append([*label_and_unit(result.labels, key), number(value), *other])
    return table


def _listing(rows: list[Row], columns: dict[str, str]) -> list[list[str]]:
    keys = [key for key in columns if key == "corridor" or any(row.get(key) is not None for row in rows)]
    return [[columns[key] for key in keys], *([number(row.get(key), 4) for key in keys] for row in rows)]
