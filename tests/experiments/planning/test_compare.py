"""Every policy side by side."""

import csv

from oracles import Corridor
from pytest import approx

from hovtcs.experiments import compare, new


def test_compare_on_the_papers_corridor(tmp_path):
    name = "=<b>$1 & $2</b>"
    found = compare({"lanes": 3, "ga.generations": 24, "classes": [{"name": name, "share": 1}]}, out=tmp_path)
    rows = {(each.name, each.managed_lanes): each for each in found.alternatives}
    assert set(rows) == {("General lanes", 0)} | {
        (policy, count) for policy in ("HOV 2+", "HOV 3+", "HOT", "Credits") for count in (1, 2, 3)
    }
    general, best = Corridor().total(0, 0), rows["Credits", 1]
    assert (found.best, best.best, best.objective) == ("Credits", True, approx(554755.102))
    assert best.gains == {name: approx((general - 554755.102) / 10000)}
    assert (best.persons_a_managed_lane, best.persons_a_general_lane) == approx((4660.24, 2669.88), abs=0.1)
    assert rows["HOV 3+", 3].objective == approx(Corridor(occupancy=3).total(1, 10000))
    hot = rows["HOT", 1]
    assert hot.gains[name] * 10000 == approx(general - hot.objective - hot.results["revenue"], abs=1e-3)
    page = (tmp_path / "compare.html").read_text("utf-8")
    assert "&lt;b&gt;$1 &amp; $2" in page and "<b>" not in page and "data:image/png" in page
    with (tmp_path / "compare.csv").open(encoding="utf-8", newline="") as file:
        assert [float(row["total_time"]) for row in csv.DictReader(file)] == [
            r.objective for r in rows.values()
        ]


def test_compare_shows_an_objective_of_the_modellers_own(hovtcs, tmp_path):
    model = new(tmp_path / "mine.py", real=True)
    edit = 'expr=up.total_time, doc="Total time [min]"', 'expr=-up.total_time, sense=-1, doc="Welfare [min]"'
    model.write_text(model.read_text("utf-8").replace(*edit), "utf-8")
    run = hovtcs("compare", "--model", model, "--set", "lanes=1", "ga.generations=1", "ga.population=4")
    assert "Objective" in run.out and "welfare rises by" in run.out and "'lanes'" not in run.err


def test_compare_says_when_no_managed_lane_is_best(hovtcs):
    run = hovtcs("compare", "--set", "commuters=5000", "ga.generations=10")
    assert run.code == 0 and "No managed lane is best" in run.out
