"""Runs the named parts, or all, and prints their tables as Markdown."""

import os
import platform
import sys
from importlib import metadata

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import processes, searches, textbook  # noqa: E402

PARTS = {
    "textbook": textbook.against_textbook_and_numpy,
    "seeds": searches.every_seed,
    "searches": searches.against_peers,
    "commands": processes.commands,
    "scaling": processes.scaling,
    "classes": processes.classes,
}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"Unknown part {', '.join(unknown)}. Choose from: {', '.join(PARTS)}.")
versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("pyomo", "casadi", "scipy", "pymoo"))
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}")
for name in sys.argv[1:] or PARTS:
    print(f"\n## {name}\n")
    for number, row in enumerate(PARTS[name]()):
        print(f"| {' | '.join(row)} |" + ("\n" + "|---" * len(row) + "|") * (number == 0), flush=True)
