"""How a network's `evaluate` grows with its pairs and with its links."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.networks import SCHEME_WORDS, files_of, measure_scenario, with_busiest

_ZONES, _ARTERIAL = 100, 6  # every so many streets is wider and faster
_LOAD = 0.25  # the arterials' mean flow over capacity, if all kept to them
_PLAIN = {"policy": "general"}


def networks(problems: Path) -> Iterator[list[str]]:
    yield ["Network", "Time", "Memory"]
    chicago = files_of(problems, "Chicago-Sketch")
    for count in (1, 10):
        classes = [{"name": f"c{n}", "share": 1 / count, "value_of_time": 10 + 5 * n} for n in range(count)]
        keys = chicago | _PLAIN | {"operating_cost": 0.1, "classes": classes}
        yield _row(f"Chicago Sketch, {count} × 93,135 pairs", keys)
    keys = with_busiest(chicago) | {"classes": classes}
    yield _row("Ten classes, a lane and credits, no operating cost", keys, "--design", *SCHEME_WORDS)
    with tempfile.TemporaryDirectory() as folder:
        for side in (36, 112):
            yield _row(f"A grid of {4 * side * (side - 1):,} links", write_grid(Path(folder), side) | _PLAIN)


def _row(label: str, keys: dict[str, Any], *words: str) -> list[str]:
    seconds, megabytes = measure_scenario(keys | {"yardstick": False}, "evaluate", *words)
    return [label, f"{seconds:.0f} s", megabytes]


def write_grid(folder: Path, side: int) -> dict[str, Any]:
    """Trips fall off with distance, as in a gravity model."""
    rng = np.random.default_rng(0)
    nodes = np.arange(side * side).reshape(side, side) + 1
    across, down = (np.column_stack([each[:, :-1].ravel(), each[:, 1:].ravel()]) for each in (nodes, nodes.T))
    ends = np.vstack([across, down, across[:, ::-1], down[:, ::-1]])
    is_arterial = np.tile(np.repeat(np.arange(side) % _ARTERIAL == 0, side - 1), 4)
    capacities, minutes = np.where(is_arterial, 3000, 600), rng.uniform(0.8, 1.2, len(ends)) / (1 + is_arterial)
    zones = rng.choice(nodes[::_ARTERIAL].ravel(), _ZONES, replace=False)
    places = np.array(np.divmod(zones - 1, side))
    blocks = np.abs(places[:, :, None] - places[:, None]).sum(axis=0)
    trips = rng.uniform(0.5, 1.5, blocks.shape) * np.exp(-3 * blocks / side) * (blocks > 0)
    trips *= _LOAD * capacities[is_arterial].sum() / (trips * blocks).sum()
    links = (f"{a},{b},{c},1,{t:.4f}\n" for (a, b), c, t in zip(ends, capacities, minutes, strict=True))
    (folder / "links.csv").write_text("tail,head,capacity,length,free_flow_time\n" + "".join(links))
    pairs = (f"{zones[o]},{zones[d]},{trips[o, d]:.4g}\n" for o, d in np.argwhere(trips).tolist())
    (folder / "trips.csv").write_text("origin,destination,trips\n" + "".join(pairs))
    return {"network": str(folder / "links.csv"), "trips": str(folder / "trips.csv")}
