"""A formulation of any size: traffic by origin on a grid of streets, with a toll on the middle avenue."""

from typing import Any

import pyomo.environ as pyo

PARAMETERS = {"blocks": 10}
AVENUES, ORIGINS = 7, 8


def build(s: Any) -> Any:
    nodes = [(i, j) for i in range(s.blocks) for j in range(AVENUES)]
    known = set(nodes)
    around = {
        (i, j): [n for n in ((i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)) if n in known] for i, j in nodes
    }
    links = [(*tail, *head) for tail in nodes for head in around[tail]]
    origins = [nodes[(2 * k + 1) * len(nodes) // (2 * ORIGINS)] for k in range(ORIGINS)]
    trips = 3000 / len(nodes)

    m = pyo.ConcreteModel()
    m.upper, m.lower, m.report = pyo.Block(), pyo.Block(), pyo.Block()
    toll = m.upper.toll = pyo.Var(bounds=(0, 2))
    flow = m.lower.flow = pyo.Var(range(ORIGINS), links, bounds=(0, None), initialize=100)
    cars = m.lower.cars = pyo.Var(links, bounds=(0, None), initialize=800)
    m.lower.rows = pyo.ConstraintList()
    for k, origin in enumerate(origins):
        for node in nodes:
            if node != origin:
                m.lower.rows.add(sum(flow[k, *n, *node] - flow[k, *node, *n] for n in around[node]) == trips)
    for link in links:
        m.lower.rows.add(cars[link] == sum(flow[k, *link] for k in range(ORIGINS)))

    def minutes(alpha: float) -> Any:
        return sum(
            (1 + (7 * a[0] + 3 * a[3]) % 5 / 4) * cars[a] * (1 + alpha * (cars[a] / 600) ** 4) for a in links
        )

    tolled = sum(cars[link] for link in links if link[1] == link[3] == AVENUES // 2)
    m.lower.beckmann = pyo.Objective(expr=minutes(0.15 / 5) + toll * tolled)
    m.report.total_time = pyo.Expression(expr=minutes(0.15))
    m.upper.time = pyo.Objective(expr=m.report.total_time)
    return m
