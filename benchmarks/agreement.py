"""Whether the two methods agree on corridors that are drawn at random on public networks."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.networks import CARPOOLS, files_of, road_flows
from hovtcs.experiments import crosscheck

NETWORKS: dict[str, dict[str, str]] = {
    "SiouxFalls": {},
    "Eastern-Massachusetts": {"time_unit": "hour"},
    "Berlin-Friedrichshain": {},
    "Berlin-Tiergarten": {},
}
POLICIES = ("hov", "hot", "credits")  # each has a corridor of its own
_LONGEST = 6  # links
_DRAWS = 4  # of a corridor for each network and policy


def random_corridors(problems: Path) -> Iterator[list[str]]:
    yield ["Draw", "Corridors", "Agree to 1e-6", "Largest difference", "Longest `crosscheck`"]
    for draw in range(_DRAWS):
        rows = [
            _compared(problems, name, policy, seed)
            for name in NETWORKS
            for seed, policy in enumerate(POLICIES, draw * len(POLICIES))
        ]
        agree, apart, seconds = zip(*rows, strict=True)
        yield [str(draw + 1), str(len(rows)), str(sum(agree)), f"{max(apart):.0e}", f"{max(seconds):.0f} s"]


def _compared(problems: Path, name: str, policy: str, seed: int) -> tuple[bool, float, float]:
    files = files_of(problems, name)
    links = _walk(*road_flows(files), np.random.default_rng(seed))
    scheme = {"policy": policy, "corridors": [{"name": "drawn", "links": links}]}
    start, check = time.perf_counter(), crosscheck(files | NETWORKS[name] | CARPOOLS | scheme)
    seconds = time.perf_counter() - start
    print(f"{name}, {policy}, seed {seed}, {links}, {seconds:.0f} s: {check.verdict}", file=sys.stderr)
    return check.agree, check.difference or 0.0, seconds


def _walk(ends: Any, flows: Any, rng: np.random.Generator) -> list[int]:
    """The numbers of links in a row, each drawn in proportion to its flow."""
    links, weights = list[int](), flows
    while len(links) < _LONGEST and weights.any():
        links.append(int(rng.choice(len(flows), p=weights / weights.sum())))
        weights = flows * (ends[:, 0] == ends[links[-1], 1]) * ~np.isin(ends[:, 1], ends[links])
    return [link + 1 for link in links]
