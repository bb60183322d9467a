"""The docs' own commands and code, run as written."""

import re
import shlex

import numpy as np
import pytest
from conftest import ROOT
from pytest import approx
from scipy.optimize import minimize

from hovtcs.experiments import evaluate, solve
from hovtcs.models.inputs.scenario import Scenario
from hovtcs.models.inputs.settings import known_keys

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def exponential_optimum(cap):
    """Straight over the ratio and the carpool share. The least price for a share has carpools going free."""

    def times(point):
        ratio, share = point
        return 30 * np.exp((1 - share) / (1 - ratio)), 30 + 30 * np.exp(share / ratio / 2)

    def room(point):
        lov, hov = times(point)
        return cap - (hov - lov) * (1 - point[1])

    found = minimize(
        lambda point: np.dot(times(point), [1 - point[1], point[1]]),
        [0.4, 0.5],
        method="SLSQP",
        bounds=[(0.05, 0.95)] * 2,
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-13},
    )
    return 10000 * found.fun


def test_the_tutorial(hovtcs, tmp_path):
    page, copy, checks = ROOT / "docs/tutorial.md", tmp_path / "my_corridor.py", []
    for kind, text in blocks(page):
        if kind == "diff":
            old, new = ("\n".join(line[1:] for line in text.splitlines() if line[0] == sign) for sign in "-+")
            assert copy.read_text("utf-8").count(old) == 1
            copy.write_text(copy.read_text("utf-8").replace(old, new), "utf-8")
        for line in text.splitlines() if kind == "sh" else ():
            words = shlex.split(line)[1:]
            run = hovtcs(*words, *["--json"] * (words[0] == "crosscheck"))
            assert run.code == 0, run
            checks += [run.json] if words[0] == "crosscheck" else []
    for check, cap in zip(checks, (1e9, 8), strict=True):
        best = exponential_optimum(cap)
        assert [check[method]["objective"] for method in ("ga", "mpec")] == approx([best, best], rel=1e-6)
        assert check["bound"] <= best * (1 + 1e-9) and f"{best:,.0f} min" in page.read_text("utf-8")
    assert all(check["certified"] for check in checks)
    for method in ("ga", "mpec"):
        capped = checks[1][method]
        assert (capped["results"]["credit_price"], capped["design"]["hov_credits"]) == approx((8, 0), abs=1e-5)


def test_the_readmes_python(capsys):
    exec(next(text for kind, text in blocks(ROOT / "README.md") if kind == "python"), {})
    assert capsys.readouterr().out == "ok 25.0 {'toll': 5.0}\n"


def test_the_examples_of_generated_columns(capsys):
    for _, code in blocks(ROOT / "docs/formulations.md")[-2:]:
        exec(code, {})
    assert capsys.readouterr().out == "6.0\n27.0\n"


def test_the_smallest_formulation_and_the_pyomo_solver(tmp_path):
    smallest, with_solver = (
        blocks(ROOT / f"docs/{page}.md")[place][1] for page, place in (("formulations", 0), ("python", -1))
    )
    (tmp_path / "toll.py").write_text(smallest)
    assert solve(model=tmp_path / "toll.py", method="mpec").objective == approx(25)
    names = {}
    exec(with_solver, names)
    assert names["m"].dual[names["m"].limit] == approx(-4)


def test_every_key_is_documented():
    reference = (ROOT / "docs/commands.md").read_text("utf-8")
    assert [key for key in known_keys(Scenario) if f"`{key}`" not in reference] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert targets and [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_heading(page):
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    links = re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text("utf-8"))
    assert [link for link in links if link[1] not in anchors(page.parent / (link[0] or page.name))] == []


@pytest.mark.parametrize(
    ("row", "keys", "design"),
    [
        ("Tolls: east bank", {"policy": "tolls"}, {"charge[east bank]": 6.97}),
        ("HOV 2+", {"policy": "hov", "charges": []}, {"managed_lanes[freeway]": 1}),
    ],
)
def test_the_studys_designs_give_its_figures(row, keys, design):
    result = evaluate(ROOT / "examples/study.toml", overrides=keys, design=design)
    lines = (ROOT / "docs/networks.md").read_text("utf-8").splitlines()
    cells = next(line for line in lines if line.startswith(row)).split()
    assert {f"{result.objective:,.0f}", f"{100 * result.results['yardstick_share']:.1f}"} <= set(cells)
