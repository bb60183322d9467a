"""What Windows and Excel do, simulated; and files as people keep them."""

import csv
import errno
import os
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
import xlsxwriter
from conftest import HOVTCS
from pytest import approx

from hovtcs.experiments import InputError, evaluate, solve, sweep
from hovtcs.experiments.batch import supervisor
from hovtcs.experiments.batch.plan import make_plan

TINY = {
    "overrides": {"policy": "hov", "ga.population": 4, "ga.generations": 1},
    "methods": ["paper-ga"],
    "jobs": 1,
}


def cases(tmp_path, text):
    (path := tmp_path / "cases.csv").write_text(text, "utf-8")
    return path


def test_a_results_file_that_excel_holds_stops_nothing(tmp_path, monkeypatch):
    replace, out = Path.replace, tmp_path / "out"

    def unless_open(draft, target):
        if target.name == "results.csv" and target.exists():
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(draft, target)

    with (
        monkeypatch.context() as patched,
        pytest.warns(UserWarning, match="open in another program.*results.new.csv"),
    ):
        patched.setattr(Path, "replace", unless_open)
        assert len(sweep({}, out, seeds=3, **TINY)) == 3
    assert len((out / "results.new.csv").read_text().splitlines()) == 4
    sweep({}, out, seeds=3, **TINY)
    assert (out / "results.csv").read_text() == (out / "results.new.csv").read_text()


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    with pytest.warns(UserWarning, match="cannot be locked"):
        assert list(sweep({}, tmp_path, **TINY).status) == ["ok"]


def test_a_dead_workers_pipe_is_a_crashed_row(tmp_path, monkeypatch):
    def dying(process, *_, **__):
        for each in supervisor._all.copy().values():
            next(iter(each)).kill()
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(supervisor, "print", dying, raising=False)
    assert list(sweep({}, tmp_path, **TINY).status) == ["crashed"]


def test_the_progress_bar_writes_past_a_silenced_descriptor_2():
    pty = pytest.importorskip("pty")
    code = (
        "import time; from pyomo.common.tee import redirect_fd\n"
        "from hovtcs.experiments.cli.terminal import working\n"
        "with working('Task') as show, redirect_fd(2, synchronize=False):\n"
        "    show(1, 2, 4711.0); time.sleep(0.5); show(2, 2)"
    )
    ours, theirs = pty.openpty()
    subprocess.run([sys.executable, "-c", code], stderr=theirs, check=True, env=os.environ | {"TERM": "xterm"})
    shown = os.read(ours, 100_000)
    os.close(ours), os.close(theirs)
    assert b"best so far 4711" in shown


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch, hovtcs):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    assert hovtcs("new", "~/mine.py").code == 0
    (tmp_path / "home/road.toml").write_text('policy = "General"\nobjective = "Cost"')
    (tmp_path / "home/runs.toml").write_text('model = "~/mine.py"\n[scenario]\npolicy = "GENERAL"')
    assert hovtcs("evaluate", "~/road.toml", "--model", "~/mine.py").code == 0
    assert hovtcs("sweep", "~/runs.toml", "--out", "~/out").code == 0
    assert (tmp_path / "home/out/results.csv").exists() and not (tmp_path / "~").exists()


def test_greek_letters_are_spelt_out_in_a_windows_code_page():
    words = [HOVTCS, "evaluate", "--design", "hov_ratio=0.3", "lov_credits=1.2", "hov_credits=0.8"]
    text = subprocess.check_output(words, env=os.environ | {"PYTHONIOENCODING": "cp1252"}).decode("cp1252")
    assert "rho" in text and "kappa1" in text and "?" not in text


def test_plots_ignore_the_users_own_style(tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):
        solve({"policy": "hov", "lanes": 1, "ga.generations": 2}, plot=tmp_path)
        assert matplotlib.rcParams["text.usetex"]
    assert (tmp_path / "profile.png").exists()


def test_an_empty_scenario_is_not_silent(tmp_path):
    (path := tmp_path / "road.toml").write_text("# to do\n")
    with pytest.warns(UserWarning, match="road.toml is empty"):
        evaluate(path, overrides={"policy": "HOV"}, design={"hov_ratio": 0})


def test_remarks_reach_the_results_and_excel_reads_them(tmp_path):
    path = cases(tmp_path, "name,commuters,Remarks,status\nZürich,9000,=see map,draft\nBern,8000,,final\n")
    frame = sweep(path, tmp_path / "out", **TINY)
    assert frame["Remarks"][0] == "=see map" and list(frame["cases.status"]) == ["draft", "final"]
    plain, marked = ((tmp_path / f"out/results{end}.csv").read_bytes() for end in ("", "_excel"))
    assert marked == b"\xef\xbb\xbf" + plain and plain.startswith(b"name,commuters")
    assert next(csv.DictReader(plain.decode().splitlines()))["Remarks"] == "'=see map"


@pytest.mark.parametrize(
    "column",
    ["comuters,9000", "Polcy,toll", "Scheme,HOV", "Demand,9000", "Wait,30 min", "Capacity (veh/h),high"],
)
def test_a_misnamed_key_is_no_remark(tmp_path, column):
    heading, cell = column.split(",")
    with pytest.raises(InputError, match="unknown column"):
        make_plan(cases(tmp_path, f"name,lanes,{heading}\na,2,{cell}\n"))


@pytest.mark.parametrize("stored", [0, 35])
def test_a_formula_that_xlsxwriter_left_at_0(tmp_path, stored):
    with xlsxwriter.Workbook(path := tmp_path / "cases.xlsx") as book:
        sheet = book.add_worksheet("Cases")
        sheet.write_column(0, 0, ["carpool_time", 30])
        sheet.write_formula(2, 0, "=A2+5", None, stored)
    if stored:
        assert make_plan(path).rows[1].values == approx({"carpool_time": 35})
    else:
        with pytest.raises(InputError, match="cell A3.*never calculated"):
            make_plan(path)


def test_a_model_that_is_no_corridor_keeps_only_its_released_columns(tmp_path, formulation):
    body = "up.x, low.y = Var(bounds=(0, s.most)), Var()\n"
    body += "up.f, low.f = Objective(expr=low.y), Objective(expr=(low.y + up.x) ** 2)"
    sweep({}, tmp_path / "out", model=formulation(body, "PARAMETERS = {'most': 2}"), methods=["mpec"])
    plain, marked = ((tmp_path / f"out/results{end}.csv").read_text("utf-8-sig") for end in ("", "_excel"))
    assert plain.startswith("commuters,") and marked.startswith("most,method,")
    assert "commuters" not in (tmp_path / "out/report.html").read_text("utf-8").lower()
