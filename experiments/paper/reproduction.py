"""Every table and figure of the paper, from three sweeps and a few evaluations."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hovtcs.experiments.batch.plan import Plan, make_plan
from hovtcs.experiments.batch.pools import Pool
from hovtcs.experiments.batch.run import run_plan
from hovtcs.experiments.batch.store import FIGURES, FORMAT_VERSION, REPORT
from hovtcs.experiments.batch.tables import Row
from hovtcs.experiments.case import Case
from hovtcs.experiments.inputs import (
    ModelLike,
    PathLike,
    Progress,
    load_formulation,
    load_scenario,
    output_folder,
)
from hovtcs.experiments.paper import tables as paper_tables
from hovtcs.experiments.paper.figures import charges_figure, sweep_figures
from hovtcs.experiments.reports.formatting import write_csv
from hovtcs.experiments.reports.pages import Section, write_page
from hovtcs.models.inputs.errors import InputError

# Each key's points in full and when quick, and the distance of the two points that straddle its jump.
_POINTS: dict[str, tuple[Sequence[float], Sequence[float], float]] = {
    "carpool_time": ([*range(5, 65, 5), 70, 80], [15, 45, 60], 0.1),
    "commuters": ([6000, *range(8000, 10000, 500), *range(10000, 15001, 1000)], [9000, 12000], 10),
}
_NEEDED = ("total_time", "lov_commuters", "hov_commuters", "lov_time", "hov_time", "credit_price", "ctp")


@dataclass(frozen=True)
class Reproduction:
    ok: bool  # every run was verified, and the GA agreed with the MPEC throughout
    matched: int  # of the `printed` figures of Tables 4 and 5
    printed: int
    runs: int
    failed_runs: int
    disagreements: int
    report: str

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    def headline(self) -> str:
        return (
            f"{self.matched} of the {self.printed} figures of Tables 4 and 5 match to their printed digits. Of "
            f"{self.runs} runs, {self.failed_runs} failed, and GA and MPEC disagree on {self.disagreements}."
        )

    def describe(self) -> str:
        return f"{self.headline()}\nReport: {self.report}"


def reproduce(
    out: PathLike,
    *,
    quick: bool = False,
    model: ModelLike | None = None,
    solver: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Write the paper's tables and figures and a report into `out`. It resumes as a sweep does."""
    formulation = load_formulation(model)
    case = Case(formulation, load_scenario(formulation, None, None), solver)
    for key in _NEEDED:
        if key not in case.problem.report:
            raise InputError(
                f"The paper's tables need '{key}' in the formulation's report. Start from `hovtcs new`."
            )
    folder = output_folder(out)
    if (folder / REPORT).exists() and not (folder / "figure1").is_dir():
        raise InputError(f"{folder} holds another {REPORT}. Choose another --out folder.")
    thresholds = {
        key: paper_tables.threshold(case, key, min(full), max(full)) for key, (full, *_) in _POINTS.items()
    }
    plans = {
        "figure1": make_plan(
            {"methods": ["paper-ga"], "seeds": 16 if quick else 128}, model=model, solver=solver
        )
    }
    for key, jump in thresholds.items():
        grid = {key: _points(key, quick, jump), "policy": ["hov", "credits"]}
        plans[key] = make_plan({"methods": ["ga", "mpec"], "grid": grid}, model=model, solver=solver)
    with Pool(jobs, scheduler) as pool:
        rows, disagreements = _run(plans, folder, pool, progress)

    tables = {"table4": paper_tables.table_4(case), "table5": paper_tables.table_5(case)}
    lines = [line for table in tables.values() for line in table]
    every = [row for part in rows.values() for row in part]
    failed = sum(row["status"] != "ok" for row in every)
    matched = sum(line.matches for line in lines)
    result = Reproduction(
        not (failed or disagreements),
        matched,
        len(lines),
        len(every),
        failed,
        disagreements,
        str(folder / REPORT),
    )
    write_page(
        folder / REPORT,
        "Zang, Xu and Gao, reproduced",
        result.headline(),
        _sections(case, folder, tables, rows, thresholds),
    )
    return result


def _points(key: str, quick: bool, jump: float | None) -> list[float]:
    full, few, gap = _POINTS[key]
    beside = [] if jump is None else [round((math.floor(jump / gap) + side) * gap, 9) for side in (0, 1)]
    return sorted({*(few if quick else full), *beside})


def _run(
    plans: dict[str, Plan], folder: Path, pool: Pool, progress: Progress | None
) -> tuple[dict[str, list[Row]], int]:
    rows: dict[str, list[Row]] = {}
    total, disagreements = sum(plan.run_count for plan in plans.values()), 0

    def advance(done: int, _: int) -> None:
        if progress:
            progress(sum(map(len, rows.values())) + done, total)

    for name, plan in plans.items():
        found: list[Row] = []
        outcome = run_plan(plan, folder / name, pool, progress=advance, rows=found, plots=False)
        rows[name], disagreements = found, disagreements + outcome.disagreements
    return rows, disagreements


def _sections(
    case: Case,
    folder: Path,
    tables: dict[str, list[paper_tables.Line]],
    rows: dict[str, list[Row]],
    thresholds: dict[str, float | None],
) -> list[Section]:
    best = case.solve("mpec")
    larger = sum(_made_worse(rows[key], key) for key in _POINTS)
    differences = [
        ["Place", "Printed", "Ours", "Reason"],
        *paper_tables.differences(case, best, thresholds, larger),
    ]
    header = [title.lower() for title in differences[0]]
    write_csv(
        folder / "differences.csv", header, (dict(zip(header, row, strict=True)) for row in differences[1:])
    )
    figures = folder / FIGURES
    return [
        _table_section(
            folder / "table4.csv",
            "Table 4: a fixed scheme, κ1 = 1.2 and κ2 = 0.8",
            tables["table4"],
            0.34,
            0.33,
        ),
        _table_section(
            folder / "table5.csv",
            "Table 5: the paper's best scheme, κ1 = 1.4632 and κ2 = 0.5",
            tables["table5"],
            0.3475,
            0.35,
        ),
        Section("Where we differ from the paper", table=differences, text_columns=(0, 3)),
        Section(
            "The best charges", figures=[charges_figure(figures, rows["figure1"], best.results.get("ctp"))]
        ),
        Section(
            "By carpool organisation time",
            figures=sweep_figures(figures, rows["carpool_time"], "carpool_time", 2),
        ),
        Section(
            "By the number of commuters", figures=sweep_figures(figures, rows["commuters"], "commuters", 5)
        ),
    ]


def _table_section(
    path: Path, title: str, lines: list[paper_tables.Line], ratio: float, stated: float
) -> Section:
    rows = [
        vars(line) | {"printed": float(line.printed.replace(",", "")), "matches": line.matches}
        for line in lines
    ]
    write_csv(path, list(rows[0]), rows)
    table = [["Quantity", "Printed", f"Ours at ρ = {ratio}", "Match", f"Ours at ρ = {stated}"]]
    for line in lines:
        ours, other = line.as_printed(line.ours), line.as_printed(line.at_printed_ratio)
        table.append([line.quantity, line.printed, ours, "yes" if line.matches else "no", other])
    return Section(title, [f"The paper states ρ = {stated}, but its figures are those of ρ = {ratio}."], table)


def _made_worse(rows: list[Row], key: str) -> int:
    best = {
        (row[key], row["policy"]): row["objective"]
        for row in rows
        if row["method"] == "mpec" and row["status"] == "ok"
    }
    return sum(
        value > best.get((point, "hov"), math.inf) * (1 + 1e-9)
        for (point, policy), value in best.items()
        if policy == "credits"
    )
