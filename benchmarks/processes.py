"""Whole commands, timed as processes. Memory is the peak of the largest process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from hovtcs.experiments.case import Case
from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.inputs.scenario import Scenario

HOVTCS = Path(sys.executable).with_name("hovtcs")
LOGNORMAL = Path(__file__).parent.parent / "examples/lognormal.toml"

# A child's peak starts at its parent's size, so a small process stands between this one and the command.
_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def commands() -> Iterator[list[str]]:
    yield ["Command", "Time", "Memory"]
    for words, repeats in (
        ("--help", 3),
        ("solve", 3),
        ("crosscheck", 3),
        ("reproduce --quick", 1),
        ("reproduce", 1),
    ):
        runs = sorted(
            measure(*words.split(), *["--out", "out"] * ("reproduce" in words)) for _ in range(repeats)
        )
        seconds, megabytes = runs[repeats // 2]
        yield [f"`hovtcs {words}`", f"{seconds:.2f} s", f"{megabytes:.0f} MB"]


def scaling() -> Iterator[list[str]]:
    yield ["Change", "Before", "After", "Ratio of times"]
    seconds = []
    for population in (32, 32, 320):  # the first warms up
        start = time.perf_counter()
        Case(Formulation(), Scenario.model_validate({"ga": {"population": population}})).solve("paper-ga")
        seconds.append(time.perf_counter() - start)
    yield [
        "`paper-ga` population, 32 to 320",
        *(f"{s:.2f} s" for s in seconds[1:]),
        f"{seconds[2] / seconds[1]:.1f}",
    ]

    (one, _), (two, _) = (_sweep('methods = ["paper-ga"]\nseeds = 128', jobs) for jobs in (1, 2))
    yield [
        "Sweep of 128 `paper-ga` runs, one worker to two",
        f"{one:.1f} s",
        f"{two:.1f} s",
        f"1 / {one / two:.2f}",
    ]

    tiny = 'methods = ["paper-ga"]\nseeds = {}\n[ga]\npopulation = 4\ngenerations = 1\n'
    tiny += "[grid]\ncarpool_time = {{start = 10, stop = 55, step = 5}}"
    sizes = [_sweep(tiny.format(seeds), 2) for seeds in (30, 300)]
    cells = [f"{taken:.1f} s, {megabytes:.0f} MB" for taken, megabytes in sizes]
    yield ["Sweep of tiny runs, 300 to 3,000", *cells, f"{sizes[1][0] / sizes[0][0]:.1f}"]


def classes() -> Iterator[list[str]]:
    yield ["Classes", "`hovtcs compare examples/lognormal.toml`", "Memory"]
    for count in (10, 30, 100):
        seconds, megabytes = measure("compare", str(LOGNORMAL), "--set", f"value_of_time_classes={count}")
        yield [str(count), f"{seconds:.0f} s", f"{megabytes:.0f} MB"]


def _sweep(experiment: str, jobs: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "experiment.toml")
        path.write_text(experiment)
        return measure("sweep", str(path), "--out", "out", "--jobs", str(jobs))


def measure(*words: str, program: Path = HOVTCS) -> tuple[float, float]:
    """Seconds and megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        peak = subprocess.check_output(
            [sys.executable, "-S", "-c", _WATCHER, os.fspath(program), *words], cwd=folder
        )
        return time.perf_counter() - start, int(peak) / (1e6 if sys.platform == "darwin" else 1e3)
