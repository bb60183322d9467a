"""The paper's Figures 1 to 7, drawn from sweeps' rows."""

import statistics
from pathlib import Path

from hovtcs.experiments.batch.tables import Row
from hovtcs.experiments.reports.figures import COLOURS, chart

Captioned = tuple[Path, str]

_POLICIES = {"credits": "With credits", "hov": "Without credits"}
_AXES = {"carpool_time": "Carpool organisation time [min]", "commuters": "Commuters [persons]"}
_OUTPUTS = {
    "total_time": "Total commuting time [min]",
    "hov_ratio": "Best HOV share of capacity ρ",
    "ctp": "Credit toll proportion CTP",
}
_LARGEST_CTP = 20


def charges_figure(folder: Path, rows: list[Row], best_ctp: float | None) -> Captioned:
    runs = [row for row in rows if row["status"] == "ok" and row["ctp"] is not None]
    median = statistics.median(row["ctp"] for row in runs) if runs else None
    with chart(
        folder, "figure1", "Charge to drive alone κ1 [credits]", "Charge to carpool κ2 [credits]"
    ) as drawn:
        dots = drawn.axes.scatter(
            [r["lov_credits"] for r in runs], [r["hov_credits"] for r in runs], 14, COLOURS[0]
        )
        drawn.label(dots, f"Best of each of {len(runs)} paper-ga runs")
        for name, ctp, style in (("Optimum", best_ctp, "k-"), ("Paper", 0.9264, "k:")):
            if ctp is not None:
                drawn.label(
                    drawn.axes.plot([1, 1 + ctp], [1, 0], style, linewidth=1)[0], f"{name}: CTP = {ctp:.4f}"
                )
    middle = "" if median is None else f" The runs' median CTP is {median:.4f}."
    return drawn.png, f"Figure 1. The best charges lie on a line of equal CTP.{middle}"


def sweep_figures(folder: Path, rows: list[Row], key: str, first_number: int) -> list[Captioned]:
    """Lines are the MPEC's optima and circles the GA's."""
    figures = []
    for number, (output, label) in enumerate(_OUTPUTS.items(), first_number):
        caption = f"Figure {number}. {label.partition(' [')[0]} by {_AXES[key].partition(' [')[0].lower()}."
        with chart(folder, f"figure{number}", _AXES[key], label) as drawn:
            for colour, (policy, name) in zip(COLOURS, _POLICIES.items(), strict=False):
                for method, style in (("mpec", "-" if policy == "credits" else "--"), ("ga", "o")):
                    chosen = [
                        r for r in rows if (r["policy"], r["method"], r["status"]) == (policy, method, "ok")
                    ]
                    if output == "ctp":
                        chosen = [r for r in chosen if r["credit_price"] and (r["ctp"] or 0) < _LARGEST_CTP]
                    if chosen:
                        x, y = [r[key] for r in chosen], [r[output] for r in chosen]
                        line = drawn.axes.plot(x, y, style, color=colour, markersize=4.5, fillstyle="none")[0]
                        drawn.label(line, f"{name}, {method.upper()}")
            if output == "ctp":
                caption += f" Shown where credits have a price and the CTP is below {_LARGEST_CTP}."
        figures.append((drawn.png, caption))
    return figures
