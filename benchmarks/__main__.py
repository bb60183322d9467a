"""Runs the named parts, or all, and prints their tables as Markdown."""

import argparse
import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import (  # noqa: E402
    agreement,
    day,
    growth,
    networks,
    outside,
    processes,
    proof,
    searches,
    sizes,
    textbook,
    whole_numbers,
)

PARTS: dict[str, Any] = {
    "textbook": textbook.against_textbook_and_numpy,
    "seeds": searches.every_seed,
    "searches": searches.against_peers,
    "commands": processes.commands,
    "scaling": processes.scaling,
    "classes": processes.classes,
    "sizes": sizes.growth,
    "day": day.speed,
    "interdiction": whole_numbers.interdiction,
}
OUTSIDE_PARTS = {
    "agreement": agreement.random_corridors,
    "evaluate": sizes.against_one_ipopt_call,
    "library": outside.library,
    "small": outside.small_models,
    "large": outside.large_models,
    "twenty": outside.twenty_links,
    "answers": networks.answers,
    "roads": networks.from_cold,
    "schemes": networks.with_a_scheme,
    "three": networks.three_classes,
    "growth": growth.networks,
    "cities": networks.commands,
    "tolls": networks.many_tolls,
    "proof": proof.share,
}
ON_ALL_CORES = ("cities", "scaling")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"some of: {' '.join(PARTS | OUTSIDE_PARTS)}")
parser.add_argument(
    "--problems", type=Path, help=f"a folder of outside problems, for: {' '.join(OUTSIDE_PARTS)}"
)
parser.add_argument("--side-by-side", action="store_true", help="two parts at a time, where that is fair")
given = parser.parse_args()
parts = PARTS | {
    name: lambda run=run: run(given.problems.resolve()) for name, run in OUTSIDE_PARTS.items() if given.problems
}
if unknown := set(given.parts) - set(parts):
    parser.error(f"Unknown part {', '.join(unknown)}, or it needs --problems. Choose from: {', '.join(parts)}.")
versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("pyomo", "casadi", "scipy", "pymoo"))
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}")


def in_a_process(name: str) -> None:
    words = [
        sys.executable,
        "-m",
        "benchmarks",
        name,
        *["--problems", str(given.problems)] * bool(given.problems),
    ]
    print(
        subprocess.run(words, stdout=subprocess.PIPE, text=True, check=False).stdout.partition("\n")[2],
        flush=True,
    )


names = given.parts or list(parts)
if given.side_by_side:
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(in_a_process, [name for name in names if name not in ON_ALL_CORES]))
    names = [name for name in names if name in ON_ALL_CORES]
for name in names:
    print(f"\n## {name}\n")
    for number, row in enumerate(parts[name]()):
        print(f"| {' | '.join(row)} |" + ("\n" + "|---" * len(row) + "|") * (number == 0), flush=True)
