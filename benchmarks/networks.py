"""Public road networks: the right answers, and the times against pytraf on one core."""

import functools
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from benchmarks.processes import measure
from hovtcs.experiments import evaluate, solve
from hovtcs.models.inputs.networks import roads

CARPOOLS = {"carpool_time": 2, "carpool_time_spread": 30}
_SPINE = ["5-9", "9-5", "9-10", "10-9", "10-15", "15-10", "15-22", "22-15"]
_FREEWAY = [
    "198-197",
    "197-196",
    "196-195",
    "195-194",
    "194-193",
    "193-192",
    "192-191",
    "191-190",
    "190-63",
    "63-62",
]
_NO_POLICY = {"policy": "general"}
_ALONE = {"name": "all", "share": 1, "can_carpool": False}
_SCHEME = {"hov_ratio[spine]": 0.25, "lov_credits": 1.1, "hov_credits": 0.2}
SCHEME_WORDS = [f"{key}={value}" for key, value in _SCHEME.items()]
_EVEN = {"lov_credits": 1, "hov_credits": 1}


def files_of(problems: Path, name: str) -> dict[str, Any]:
    folder = problems / "networks" / name
    return {
        key: str(next(folder.glob(f"*_{end}.tntp"))) for key, end in (("network", "net"), ("trips", "trips"))
    }


def with_corridor(problems: Path, name: str) -> dict[str, Any]:
    links = _SPINE if name == "SiouxFalls" else _FREEWAY
    return files_of(problems, name) | CARPOOLS | {"corridors": [{"name": "spine", "links": links}]}


def answers(problems: Path) -> Iterator[list[str]]:
    """The expected values are from the published best flows, from pytraf, or were checked against it."""
    falls, spine = files_of(problems, "SiouxFalls"), with_corridor(problems, "SiouxFalls")
    marginal, lane = {"credit_weight": "marginal"}, {"hov_ratio[spine]": 0.25}
    totals = {
        "SiouxFalls": 7_480_225.34,
        "Anaheim": 1_419_913.85,
        "Berlin-Friedrichshain": 728_609.31,
        "Winnipeg": 925_828.07,
        "Braess-Example": 552,
    }
    cases: list[tuple[str, dict[str, Any], dict[str, Any], tuple[float, ...]]] = [
        *(
            (f"{name}, no policy", files_of(problems, name) | _NO_POLICY, {}, (total,))
            for name, total in totals.items()
        ),
        ("SiouxFalls, first best", falls | marginal, _EVEN, (7_194_256.05, 0, 1)),
        ("Anaheim, first best", files_of(problems, "Anaheim") | marginal, _EVEN, (1_395_015.09, 0, 1)),
        (
            "SiouxFalls, 3,300,000 credits",
            falls | {"credit_supply": 3.3e6},
            _EVEN,
            (8_732_370.796, 0, 4.3661981),
        ),
        ("SiouxFalls, 3,500,000 credits", falls | {"credit_supply": 3.5e6}, _EVEN, (7_480_225.345, 0, 0)),
        ("SiouxFalls, a carpool lane", spine | {"policy": "hov"}, lane, (7_094_246.536, 22_677.347)),
        (
            "SiouxFalls, a lane and credits",
            spine,
            lane | {"lov_credits": 1.1, "hov_credits": 0.2},
            (6_761_072.443, 43_580.933, 0.4795508),
        ),
    ]
    yield ["Case", "Total time", "Largest relative miss", "Gap"]
    for name, keys, design, expected in cases:
        result = evaluate(keys, design=design)
        found = [result.results[key] or 0.0 for key in ("total_time", "hov_commuters", "credit_price")]
        miss = max(abs(ours - right) / (right or 1) for ours, right in zip(found, expected, strict=False))
        yield [name, f"{found[0]:,.2f}", f"{miss:.0e}", f"{result.residual:.0e}"]


def from_cold(problems: Path) -> Iterator[list[str]]:
    yield ["Work", "Time", "Against", "Ratio", "Target"]
    for name, repeats in (("Anaheim", 9), ("Chicago-Sketch", 1), ("Berlin-Center", 1)):
        files = files_of(problems, name)
        ours, theirs = _median(_from_cold, files | _NO_POLICY, repeats), _median(_pytraf, files, repeats)
        yield _against(f"{name} from cold", ours, "pytraf", theirs, 1.5)


def with_a_scheme(problems: Path) -> Iterator[list[str]]:
    yield ["Work", "Time", "Against", "Ratio", "Target"]
    for name in ("Barcelona", "Winnipeg"):
        files = files_of(problems, name)
        ours = _median(functools.partial(_from_cold, design=_SCHEME), with_busiest(files), 1)
        plain = _median(_from_cold, files | _NO_POLICY, 1)
        yield _against(f"{name} from cold, with a lane and credits", ours, "no policy", plain, 3)


def three_classes(problems: Path) -> Iterator[list[str]]:
    yield ["Command", "Time", "Against", "Ratio", "Target", "Memory"]
    files = files_of(problems, "Chicago-Sketch")
    classes = [{"name": str(worth), "share": 1 / 3, "value_of_time": worth} for worth in (10, 20, 40)]
    keys, unit = with_busiest(files) | {"classes": classes, "yardstick": False}, _median(_pytraf, files, 1)
    seconds, megabytes = measure_scenario(keys, "evaluate", "--design", *SCHEME_WORDS)
    yield [
        *_against("Chicago Sketch, three classes, a lane and credits", seconds, "pytraf", unit, 10),
        megabytes,
    ]


def commands(problems: Path) -> Iterator[list[str]]:
    """Whole commands, on all cores."""
    yield ["Command", "Time", "Against", "Ratio", "Target", "Memory"]
    anaheim = files_of(problems, "Anaheim")
    unit, freeway = _median(_pytraf, anaheim, 5), with_corridor(problems, "Anaheim")
    one, megabytes = measure_scenario(freeway, "crosscheck")
    yield [*_against("`crosscheck`, Anaheim's freeway with credits", one, "pytraf", unit, 500), megabytes]
    seconds, megabytes = measure_scenario(freeway, "compare")
    yield [*_against("`compare`, the same", seconds, "`crosscheck`", one, 3), megabytes]


def many_tolls(problems: Path) -> Iterator[list[str]]:
    yield ["A toll on each of", "Method", "Share of the yardstick's gain", "Time", "Ended by"]
    for name, count, method in (("SiouxFalls", 76, "mpec"), ("Anaheim", 100, "ga")):
        files = files_of(problems, name)
        keys = files | {"policy": "tolls", "classes": [_ALONE]}
        keys["charges"] = [{"name": "c", "links": _busiest(files, count), "each": True}]
        start, result = time.perf_counter(), solve(keys, method=method, search_limit=60, jobs=1)
        share, seconds = result.results["yardstick_share"], time.perf_counter() - start
        yield [
            f"{name}'s {count} busiest",
            method,
            f"{share:.4f}",
            f"{seconds:.0f} s",
            result.stopped_early or "itself",
        ]


def with_busiest(files: dict[str, Any]) -> dict[str, Any]:
    return files | CARPOOLS | {"corridors": [{"name": "spine", "links": _busiest(files, 10)}]}


def _busiest(files: dict[str, Any], count: int) -> list[int]:
    """The numbers of those on which the most time is spent with no policy."""
    result = evaluate(files | _NO_POLICY)
    cars, minutes = (result.to_frame(name).to_numpy().ravel() for name in ("link_cars", "link_time"))
    return (np.argsort(-cars * minutes)[:count] + 1).tolist()


def road_flows(files: dict[str, Any]) -> tuple[Any, Any]:
    """Each link's two nodes, and its flow with no policy. A link that takes no time counts as empty."""
    network, assigned = _pytraf(files)
    ends, links = np.column_stack(network.link_nodes()), assigned.links
    return ends, links.by_class[0] * (links.time > 0) * ~network.is_centroid[ends].any(axis=1)


def _against(work: str, ours: float, peer: str, theirs: float, target: float) -> list[str]:
    met = "met" if ours <= target * theirs else "missed"
    return [work, f"{ours:.3g} s", f"{peer}, {theirs:.3g} s", f"{ours / theirs:.3g}", f"{target:g}: {met}"]


def measure_scenario(keys: dict[str, Any], command: str, *words: str) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "scenario.toml")).write_text(tomlkit.dumps(keys))
        seconds, megabytes = measure(command, str(path), *words)
    return seconds, f"{megabytes:.0f} MB"


def _from_cold(keys: dict[str, Any], design: dict[str, float] | None = None) -> None:
    roads._known.clear()  # so that the files are read again
    assert evaluate(keys | {"yardstick": False}, design=design or {}).ok


def _pytraf(files: dict[str, Any]) -> tuple[Any, Any]:
    import pytraf

    network = pytraf.Network.from_tntp(files["network"])
    demand = pytraf.Demand.from_tntp(network, files["trips"])
    assigned = network.assign(demand, gap=1e-10, max_iter=10_000, threads=1)
    assert assigned.converged
    return network, assigned


def _median(work: Callable[[Any], Any], given: Any, repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work(given)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)
