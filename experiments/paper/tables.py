"""The paper's printed figures beside ours, with the reason for each difference."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy.optimize import brentq

from hovtcs.experiments.case import Case
from hovtcs.experiments.reports.formatting import number
from hovtcs.solvers.result import Result

_TABLE_4 = {
    "total_time": ("Total commuting time [min]", "624,649", "557,933"),
    "lov_commuters": ("LOV commuters", "6,490", "5,000"),
    "hov_commuters": ("HOV commuters", "3,510", "5,000"),
    "lov_time": ("LOV commuting time [min]", "62", "41"),
    "hov_time": ("HOV commuting time [min]", "62", "70"),
}
_TABLE_5: list[tuple[str, str, Callable[[dict[str, Any]], float]]] = [
    ("LOV commuting time [min]", "43.91", lambda r: r["lov_time"]),
    ("HOV commuting time [min]", "67.96", lambda r: r["hov_time"]),
    ("Mean commuting time [min]", "55.47", lambda r: _mean(r)),
    ("LOV difference from the mean [min]", "-11.56", lambda r: r["lov_time"] - _mean(r)),
    ("HOV difference from the mean [min]", "12.48", lambda r: r["hov_time"] - _mean(r)),
    ("LOV commuters", "5,191", lambda r: r["lov_commuters"]),
    ("HOV commuters", "4,809", lambda r: r["hov_commuters"]),
    ("Credit price [min]", "24.97", lambda r: r["credit_price"]),
]


@dataclass(frozen=True)
class Line:
    quantity: str
    printed: str
    ours: float  # at the ratio that gives the paper's figures
    at_printed_ratio: float

    @property
    def matches(self) -> bool:
        return self.as_printed(self.ours) == self.printed

    def as_printed(self, value: float) -> str:
        return f"{value:,.{len(self.printed.partition('.')[2])}f}"


def table_4(case: Case) -> list[Line]:
    lines = []
    for column, (name, charges) in enumerate([("without credits", (1, 1)), ("with credits", (1.2, 0.8))], 1):
        ours, stated = (_results(case, ratio, *charges) for ratio in (0.34, 0.33))
        lines += [
            Line(f"{row[0]}, {name}", row[column], ours[key], stated[key]) for key, row in _TABLE_4.items()
        ]
    return lines


def table_5(case: Case) -> list[Line]:
    ours, stated = (_results(case, ratio, 1.4632, 0.5) for ratio in (0.3475, 0.35))
    return [Line(quantity, printed, value(ours), value(stated)) for quantity, printed, value in _TABLE_5]


def threshold(case: Case, key: str, low: float, high: float) -> float | None:
    """Where, without credits, giving carpools every lane is exactly as good as giving them none."""

    def advantage(value: float) -> float:
        plain = case.varied(None, policy="hov", **{key: value})
        none, every = (plain.evaluate({"hov_ratio": ratio}).results["total_time"] or 0.0 for ratio in (0, 1))
        return none - every

    return float(brentq(advantage, low, high, rtol=1e-8)) if advantage(low) * advantage(high) < 0 else None


def differences(case: Case, best: Result, thresholds: dict[str, float | None], larger: int) -> list[list[str]]:
    """Rows of place, printed, ours and reason. `larger` counts swept cases that credits made worse."""
    plateau = case.varied(policy="general").evaluate({}).objective
    fifth = _results(case, 0.3475, 1.4632, 0.5)
    shift = "the printed range holds it; Figures 3 and 6 show the jump"
    return [
        ["Table 4, ratio", "0.33", "0.34", "The table's figures are those of ρ = 0.34."],
        [
            "Table 5, ratio",
            "0.35",
            "0.3475",
            "The table's figures are those of ρ = 0.3475, which rounds to 0.35.",
        ],
        [
            "Table 5, LOV difference from the mean [min]",
            "-11.56",
            number(fifth["lov_time"] - _mean(fifth)),
            "The paper cuts the digits off, or subtracts its rounded 55.47 from 43.91.",
        ],
        [
            "§4.2, best ratio",
            "0.35",
            number(best.design.get("hov_ratio")),
            f"The paper averages GA runs that stop short. Its point costs {number(fifth['total_time'], 8)} "
            f"min, and the optimum {number(best.objective, 8)} min.",
        ],
        ["§4.2, best CTP", "0.9264", number(best.results.get("ctp")), "As for the best ratio."],
        ["§4.2, “ρ = 0.9264”", "ρ", "CTP", "0.9264 is the credit toll proportion, not the ratio."],
        ["§4.2, CTP as a fraction", "5191/4809", "4809/5191", "The CTP is carpoolers over solo drivers."],
        [
            "Eq. 15, weight",
            "(Φ − Φmin)²",
            "(Φmax − Φ)²",
            "As printed it favours the worst chromosome of a minimisation.",
        ],
        ["Eq. 16, arguments", "f(c, n)", "f(n, c)", "The order is (n, c) everywhere else."],
        [
            "§4.3.1, cases made worse by credits",
            "all",
            str(larger),
            "Charges of 1 and 1 give the traffic without credits, so the best charges do no worse.",
        ],
        ["§4.3.1, plateau [min]", "660,000", number(plateau), "It is the total time with no HOV lane."],
        [
            "§4.3.1, threshold of carpool time [min]",
            "30 to 35",
            number(thresholds["carpool_time"], 5),
            f"Not an error: {shift}.",
        ],
        [
            "§4.3.2, threshold of commuters",
            "9,000 to 10,000",
            number(thresholds["commuters"], 4),
            f"Not an error: {shift}.",
        ],
    ]


def _results(case: Case, ratio: float, lov_credits: float, hov_credits: float) -> dict[str, Any]:
    return case.evaluate({"hov_ratio": ratio, "lov_credits": lov_credits, "hov_credits": hov_credits}).results


def _mean(results: dict[str, Any]) -> float:
    return results["total_time"] / (results["lov_commuters"] + results["hov_commuters"])
