"""Figures of one search: how the GA converged, and the objective along the lane share."""

from pathlib import Path

import numpy as np

from hovtcs.experiments.case import Case
from hovtcs.experiments.reports.figures import COLOURS, chart
from hovtcs.experiments.reports.formatting import write_csv
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.scenario import GaSettings
from hovtcs.solvers.result import Result

_QUICK_SEARCH = GaSettings(population=16, generations=24)


def plot_search(case: Case, result: Result, folder: Path) -> None:
    if result.history:
        _plot_convergence(result, folder)
    if "hov_ratio" in case.problem.design:
        _plot_profile(case, result, folder)


def _plot_convergence(result: Result, folder: Path) -> None:
    rows = [vars(generation) for generation in result.history]
    write_csv(folder / "convergence.csv", list(rows[0]), rows)
    generations, best, mean = np.array([list(row.values()) for row in rows], dtype=float).T
    with chart(folder, "convergence", "Generation", result.labels["objective"]) as drawn:
        drawn.label(drawn.axes.plot(generations, mean, color=COLOURS[1])[0], "Population mean")
        drawn.label(drawn.axes.plot(generations, best, color=COLOURS[0])[0], "Best so far")
        # A few dreadful designs put the early means orders of magnitude above the rest.
        low, usual = np.nanmin(best), np.nanmedian(mean)
        top = max(np.nanmax(best), low + 4 * (usual - low), low + 0.1 * abs(low))
        if np.nanmax(mean) > top:
            drawn.axes.set_ylim(low - 0.05 * (top - low), top)


def _plot_profile(case: Case, result: Result, folder: Path) -> None:
    """At each share, the best that the other design variables can do."""
    design, lanes = case.problem.design, case.scenario.lanes
    if lanes and "managed_lanes" in design:
        settings = [{"managed_lanes": float(count)} for count in range(lanes + 1)]
    else:
        low, high = design["hov_ratio"].bounds
        shares = np.union1d(
            np.linspace(low or 0.0, 1.0 if high is None else high, 21), result.design["hov_ratio"]
        )
        settings = [{"hov_ratio": share} for share in shares.tolist()]
    rows = []
    with chart(
        folder, "profile", result.labels.get("hov_ratio", "hov_ratio"), result.labels["objective"]
    ) as drawn:
        for colour, policy in zip(COLOURS, dict.fromkeys([case.scenario.policy, "hov"]), strict=False):
            try:
                found = [
                    case.varied(held, policy=policy).solve("ga", settings=_QUICK_SEARCH) for held in settings
                ]
            except InputError:
                continue  # an edited formulation need not have that policy
            points = [(each.design["hov_ratio"], each.objective) for each in found if each.ok]
            rows += [{"policy": policy, "hov_ratio": share, "objective": value} for share, value in points]
            if points:
                line = drawn.axes.plot(*zip(*points, strict=True), ".-", color=colour)[0]
                drawn.label(line, f"Policy {policy}")
        best = drawn.axes.plot(result.design["hov_ratio"], result.objective, "*", color="black", markersize=11)
        drawn.label(best[0], "Best design")
    write_csv(folder / "profile.csv", ["policy", "hov_ratio", "objective"], rows)
