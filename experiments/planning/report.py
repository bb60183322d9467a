"""A comparison of policies as terminal tables, CSV, JSON and an HTML report."""

from pathlib import Path
from typing import Any

from hovtcs.experiments.planning.comparison import Alternative, Comparison, flat, title
from hovtcs.experiments.reports.formatting import (
    MISSING,
    Replacing,
    excel_twin,
    json_text,
    number,
    text_table,
    write_csv,
)
from hovtcs.experiments.reports.summary import paragraph
from hovtcs.models.contract.agreement import difference

_OUTCOMES = {
    "hov_ratio": ("Managed share", ""),
    "total_time": ("Total time", "min"),
    "total_cost": ("Total cost", "money"),
    "objective": ("Objective", ""),
    "cars": ("Cars", ""),
    "credit_price": ("Credit price", "money"),
    "toll": ("Toll", "money"),
    "revenue": ("Revenue", "money"),
}
_LANES = {
    "general_lane_time": ("General lanes", "min"),
    "managed_lane_time": ("Managed lanes", "min"),
    "persons_a_general_lane": ("General lanes", "persons a lane"),
    "persons_a_managed_lane": ("Managed lanes", "persons a lane"),
    "lov_credits": ("Solo charge", "credits"),
    "hov_credits": ("Carpool charge", "credits"),
}
_GAINS = "Gain against general lanes, payments included [money a commuter]"
_STAR = (
    "* marks each policy's best design. Toll revenue is not handed back to commuters. Unless commuters can "
    "stay off the road, the scale of the credit charges is free, and the price moves against it."
)


def describe_comparison(comparison: Comparison) -> str:
    tables = []
    for columns in (_OUTCOMES, _LANES):
        header, *rows = _table(comparison, columns)
        names, units = zip(*(cell.removesuffix("]").partition(" [")[::2] for cell in header), strict=True)
        tables.append(text_table([names, units, *rows]))
    gains = _gains_table(comparison)
    tables += [f"{_GAINS}\n{text_table(gains)}"] * (len(gains[0]) > 1)
    return "\n\n".join([*tables, paragraph(_STAR), paragraph(comparison.verdict)])


def write_comparison(comparison: Comparison, folder: Path) -> None:
    from hovtcs.experiments.reports.pages import Section, write_page

    rows = [flat(each) for each in comparison.alternatives]
    header = list(dict.fromkeys(key for row in rows for key in row))
    header.sort(key=lambda key: "[" in key or key in ("reason", "warnings"))
    write_csv(folder / "compare.csv", header, rows)
    write_csv(excel_twin(folder / "compare.csv"), header, rows, encoding="utf-8-sig")
    with Replacing(folder / "compare.json") as file:
        file.write(json_text(comparison.to_dict()))
    sections = [
        Section("Outcomes", [_STAR], _table(comparison, _OUTCOMES)),
        Section("Lanes and charges", table=_table(comparison, _LANES)),
    ]
    gains = _gains_table(comparison)
    if len(gains[0]) > 1:
        figure = (_gains_chart(comparison, folder), "Who gains, with each policy at its best design.")
        sections.insert(1, Section("Who gains", [f"{_GAINS}."], gains, figures=[figure]))
    sections += [Section("Warnings", comparison.warnings)] * bool(comparison.warnings)
    write_page(folder / "compare.html", "HOV, HOT or credits?", comparison.verdict, sections)


def _starred(alternative: Alternative) -> str:
    return title(alternative) + (" *" if alternative.best and alternative.policy != "general" else "")


def _table(comparison: Comparison, columns: dict[str, tuple[str, str]]) -> list[list[str]]:
    """Without the columns that no alternative has."""
    rows = [flat(each) for each in comparison.alternatives]
    for row in rows:
        row["credit_price"] = row.get("credit_price") if row["policy"] == "credits" else None
    if any(all(_is_objective(row, key) for row in rows) for key in ("total_time", "total_cost")):
        columns = {key: heading for key, heading in columns.items() if key != "objective"}
    keys = [key for key in columns if any(row.get(key) is not None for row in rows)]
    table = [["Policy", *(f"{columns[key][0]} [{columns[key][1]}]".removesuffix(" []") for key in keys)]]
    for alternative, row in zip(comparison.alternatives, rows, strict=True):
        cells = [number(row.get(key), 4) for key in keys]
        table.append(
            [
                _starred(alternative),
                *(cells if row["status"] == "ok" else [row["status"]] + [MISSING] * (len(keys) - 1)),
            ]
        )
    return table


def _is_objective(row: dict[str, Any], key: str) -> bool:
    return difference(row["objective"] or 0.0, row.get(key) or 0.0) < 1e-9


def _gains_table(comparison: Comparison) -> list[list[str]]:
    """Classes across if they are few; else down, with only each policy's best across."""
    shown = [each for each in comparison.alternatives[1:] if each.gains]
    classes = list(shown[0].gains) if shown else []
    if len(classes) <= 6:
        return [
            ["Policy", *classes],
            *([_starred(each), *map(_signed, each.gains.values())] for each in shown),
        ]
    shown = [each for each in shown if each.best]
    return [
        ["Class", *map(title, shown)],
        *([name, *(_signed(each.gains[name]) for each in shown)] for name in classes),
    ]


def _signed(gain: float) -> str:
    return f"{gain:+,.2f}" if round(gain, 2) else "0.00"


def _gains_chart(comparison: Comparison, folder: Path) -> Path:
    from hovtcs.experiments.reports.figures import COLOURS, chart, shortened

    shown = [each for each in comparison.alternatives[1:] if each.best and each.gains]
    classes = list(shown[0].gains)
    height = min(9.0, max(3.0, 1.4 + 0.55 * len(classes)))
    with chart(folder, "who_gains", "Gain against general lanes [money a commuter]", "", height) as drawn:
        thickness = 0.8 / len(shown)
        for place, (colour, each) in enumerate(zip(COLOURS, shown, strict=False)):
            positions = [row - 0.4 + (place + 0.5) * thickness for row in range(len(classes))]
            drawn.label(
                drawn.axes.barh(positions, list(each.gains.values()), thickness, color=colour), title(each)
            )
        ticks = range(0, len(classes), -(-len(classes) // 30))
        drawn.axes.set_yticks(ticks, [shortened(classes[tick], 28) for tick in ticks])
        drawn.axes.invert_yaxis()
        drawn.axes.grid(axis="y", visible=False)
        drawn.axes.axvline(0, color="black", linewidth=0.8)
    return drawn.png
