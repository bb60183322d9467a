"""Each population's cheapest way to travel, over all routes, at whatever costs the formulation gives."""

import functools
import heapq
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from hovtcs.models.contract.columns import Netted
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.networks.records import Link
from hovtcs.models.inputs.networks.roads import Ends, Roads

Array = NDArray[Any]

_MOST_DISTANCES = 50_000_000  # origins times nodes
_CLOSED, _FREE = -1, -2  # places that are no resource


@dataclass(frozen=True)
class Way:
    """One mode of one class, by the places of its resources."""

    arcs: Sequence[int | None] | None  # for each arc; None where it may not drive, or if it stays off the road
    own: Sequence[int] | None = None  # for each pair of its class, a resource that it takes besides its route


class Graph:
    """The arcs are links, or parts of one. A node that is closed to through traffic is left from a copy.

    A zone with several nodes has a source and a sink, whose `connectors` are free and come after the arcs.
    """

    def __init__(self, roads: Roads, arcs: Sequence[Link], pairs: Sequence[Ends] | None = None) -> None:
        self.arcs, numbers = arcs, dict[Any, int]()

        def node(name: str, leaving: bool = False) -> int:
            return numbers.setdefault((name, leaving and name in roads.closed_to_through), len(numbers))

        @functools.cache
        def zone(name: str, leaving: bool = False) -> int:
            if len(nodes := roads.zones[name]) == 1:
                return node(nodes[0], leaving)
            own = numbers.setdefault(("zone", name, leaving), len(numbers))
            edges.extend((own, node(each, True)) if leaving else (node(each), own) for each in nodes)
            return own

        edges = [(node(arc.tail, True), node(arc.head)) for arc in arcs]
        pairs = [(pair.origin, pair.destination) for pair in roads.pairs] if pairs is None else pairs
        starts, self.ends = np.array([(zone(origin, True), zone(end)) for origin, end in pairs]).T
        (self.tails, self.heads), self.connectors = np.array(edges).T, len(edges) - len(arcs)
        self.origins, self.origin_of = np.unique(starts, return_inverse=True)
        self.size = size = len(numbers)
        if len(self.origins) * size > _MOST_DISTANCES:
            raise InputError(f"Origins times nodes is over the limit of {_MOST_DISTANCES:,}. Merge zones.")
        self._keys, self._edge_of = np.unique(self.tails * size + self.heads, return_inverse=True)
        self._firsts = np.searchsorted(np.sort(self._edge_of), np.arange(len(self._keys)))
        self._pattern = (
            (self._keys % size).astype(np.int32),
            np.searchsorted(self._keys // size, np.arange(size + 1)).astype(np.int32),
        )

    def padded(self, values: Array, fill: float = 0) -> Array:
        """For the connectors too."""
        return np.pad(values, (0, len(self.tails) - len(values)), constant_values=fill)

    def trees(self, costs: Array) -> "Trees":
        costs = self.padded(costs) if self.connectors else costs
        if (costs < 0).any():
            raise InputError(
                f"The link {self.arcs[int(costs.argmin())].name} has a negative cost, so a route could circle "
                "on it for ever. Keep every link's cost at 0 or more."
            )
        best = np.lexsort((costs, self._edge_of))[self._firsts]  # of parallel arcs
        matrix = csr_array((costs[best], *self._pattern), shape=(self.size, self.size))
        distances, before = dijkstra(matrix, indices=self.origins, return_predecessors=True)
        return Trees(self, distances, before, best)

    def edges(self, tails: Array, heads: Array) -> Array:
        """A node has only a few, so all are tried in turn."""
        ends, starts = self._pattern
        places = starts[tails]
        wrong = np.flatnonzero(ends[places] != heads)
        while len(wrong):
            places[wrong] = further = places[wrong] + 1
            wrong = wrong[ends[further] != heads[wrong]]
        return places


@dataclass(frozen=True)
class Trees:
    """The shortest routes from every origin."""

    graph: Graph
    distances: Array
    before: Array
    best: Array  # for each edge, its cheapest arc

    @property
    def least(self) -> Array:
        return self.distances[self.graph.origin_of, self.graph.ends]

    def routes(self, pairs: Array) -> tuple[Array, Array]:
        """A pair and an arc for each step of these pairs' routes."""
        graph, before, pairs = self.graph, self.before.ravel(), pairs.astype(np.int32)
        origins, heads = graph.origin_of[pairs] * graph.size, graph.ends[pairs]
        steps = [(pairs[:0], pairs[:0])]
        while len(pairs):
            tails = before[cells := origins + heads]
            if not (going := tails >= 0).all():
                pairs, origins, tails, cells = pairs[going], origins[going], tails[going], cells[going]
            steps.append((pairs, cells))
            heads = tails
        pairs, cells = map(np.concatenate, zip(*steps, strict=True))
        return pairs, self.best[graph.edges(before[cells], cells % graph.size)]

    def sums(self, values: Array) -> Array:
        """Of the arcs' values, along the route from each origin to each node. Each round doubles the reach."""
        origins, heads = np.nonzero(reached := self.before >= 0)
        totals, parents = (
            np.zeros(self.before.shape),
            np.where(reached, self.before, np.arange(self.graph.size)),
        )
        totals[reached] = self.graph.padded(values)[
            self.best[self.graph.edges(self.before[origins, heads], heads)]
        ]
        while not np.array_equal(further := np.take_along_axis(parents, parents, 1), parents):
            totals, parents = totals + np.take_along_axis(totals, parents, 1), further
        return np.where(self.distances < np.inf, totals, np.nan)


def least_sums(roads: Roads, weights: Mapping[str, float], barred: Collection[str] = ()) -> list[float]:
    """For each pair, the least that the links of a route weigh. It is infinite if there is no route."""
    costs = [np.inf if link.name in barred else weights[link.name] for link in roads.links]
    return Graph(roads, roads.links).trees(np.array(costs, float)).least.tolist()


class Cheapest:
    """For `Columns`. `ways` has each class's; the populations are the pairs of one class, then of the next.

    `members` has each class's pairs, by their places among all. By default it has them all.
    """

    def __init__(
        self,
        roads: Roads,
        arcs: Sequence[Link],
        ways: Sequence[Sequence[Way]],
        netted: Netted | None = None,
        members: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self._graph = graph = Graph(roads, arcs)
        self._members = [np.array(each) for each in members or [range(len(roads.pairs))] * len(ways)]
        self._ways = [
            [
                (
                    None if way.arcs is None else graph.padded(_places(way.arcs), _FREE),
                    None if way.own is None else _places(way.own),
                )
                for way in own
            ]
            for own in ways
        ]
        self._offsets: Array = np.array(netted.offsets if netted else ())
        self._traded: Array = np.array(netted.resources if netted else ())

    def __deepcopy__(self, _: Any) -> Self:
        return self

    @property
    def choices(self) -> list[Any]:
        """Two that have the same offer the same routes and modes."""
        graph, ways = self._graph, [places for own in self._ways for way in own for places in way]
        arrays = (graph.tails, graph.heads, graph.origins[graph.origin_of], graph.ends, *self._members, *ways)
        return [None if each is None else each.tolist() for each in arrays]

    def __call__(self, costs: Array, amounts: Array | None = None) -> Any:
        return self.cheaper(np.full(sum(map(len, self._members)), np.inf), costs, amounts)[0]

    def cheaper(self, to_beat: Array, costs: Array, amounts: Array | None = None) -> tuple[Any, Array]:
        """Only the columns that cost less than `to_beat` are traced. With every population's least cost."""
        padded, known = np.append(costs, [0.0, np.inf]), dict[bytes, Trees]()
        rows, columns, least, first = [], [], np.empty(len(to_beat)), 0
        for ways, members in zip(self._ways, self._members, strict=True):
            count, population = len(members), np.zeros(len(self._graph.ends), dtype=int)
            population[members] = first + np.arange(count)
            offers = [
                self._offer(padded, arcs, known)
                if amounts is None
                else _NettedOffer(
                    self._graph,
                    None if arcs is None else (padded[arcs], np.append(amounts, [0.0, 0.0])[arcs]),
                    costs[self._traded[first]],
                    np.bincount(members, self._offsets[first : first + count], len(population)),
                    members,
                )
                for arcs, _ in ways
            ]
            totals = np.array(
                [
                    (np.zeros(count) if offer is None else offer.least[members])
                    + (0 if own is None else costs[own])
                    for offer, (_, own) in zip(offers, ways, strict=True)
                ]
            )
            least[first : first + count] = lowest = totals.min(axis=0)
            chosen = np.where(lowest < to_beat[first : first + count], totals.argmin(axis=0), -1)
            for place, (offer, (arcs, own)) in enumerate(zip(offers, ways, strict=True)):
                takers = np.flatnonzero(chosen == place)
                if offer is not None and arcs is not None:
                    pairs, steps = offer.routes(members[takers])
                    is_arc = steps < len(self._graph.arcs)
                    rows.append(population[pairs[is_arc]])
                    columns.append(arcs[steps[is_arc]])
                if own is not None:
                    rows.append(first + takers)
                    columns.append(own[takers])
            first += count
        places = np.concatenate(rows, dtype=np.int32), np.concatenate(columns, dtype=np.int32)
        return csr_array((np.ones(len(places[0])), places), shape=(first, len(costs))), least

    def _offer(self, costs: Array, arcs: Array | None, known: dict[bytes, Trees]) -> Trees | None:
        """Classes and modes often meet the same costs."""
        if arcs is None:
            return None
        if (key := costs[arcs].tobytes()) not in known:
            known[key] = self._graph.trees(costs[arcs])
        return known[key]


class _NettedOffer:
    """Routes whose cost is a sum over arcs, plus `rate` times the size of a net amount.

    That is the larger of a buyer's and a seller's cost, which are both sums. So a buyer's best route is the
    best of all if it does buy, and likewise a seller's. Only the other pairs are searched one by one.
    """

    def __init__(
        self, graph: Graph, arcs: tuple[Array, Array] | None, rate: float, offsets: Array, left: Array
    ) -> None:
        """`left` are the pairs that are asked for."""
        self._graph, self._rate, self._offsets = graph, rate, offsets
        self.least = rate * np.abs(offsets)
        self._steps: list[tuple[Array, Array]] = []
        if arcs is None:
            return
        costs, amounts = arcs
        # At a trading cost of 1 a seller's credits cost nothing, but for rounding.
        self._sides = [costs + rate * amounts, np.maximum(costs - rate * amounts, np.minimum(costs, 0))]
        self._trees = []
        for sign, side in zip((1, -1), self._sides, strict=True):
            self._trees.append(trees := graph.trees(side))
            pairs, used = trees.routes(left)
            settled = sign * (np.bincount(pairs, amounts[used], len(offsets)) + offsets) >= 0
            settled |= (trees.least == np.inf) | (rate == 0)
            self.least[left] = (trees.least + sign * rate * offsets)[left]
            self._steps.append((pairs[settled[pairs]], used[settled[pairs]]))
            if not len(left := left[~settled[left]]):
                return
        self._entering: list[list[int]] = [[] for _ in range(graph.size)]
        for arc in np.flatnonzero(costs < np.inf).tolist():
            self._entering[graph.heads[arc]].append(arc)
        for pair in left.tolist():
            self.least[pair], route = self._searched(pair)
            self._steps.append((np.full(len(route), pair), np.array(route, dtype=int)))

    def routes(self, pairs: Array) -> tuple[Array, Array]:
        owners, arcs = (np.concatenate(part) for part in zip(*self._steps, strict=True))
        return owners[(kept := np.isin(owners, pairs))], arcs[kept]

    def _searched(self, pair: int) -> tuple[float, list[int]]:
        """A* back from the destination, over routes that no other beats for both buyer and seller."""
        graph, origin, shift = self._graph, self._graph.origin_of[pair], self._rate * self._offsets[pair]
        (buying, selling), (to_buy, to_sell) = self._sides, (each.distances[origin] for each in self._trees)
        waiting: list[tuple[Any, ...]] = [(0.0, shift, -shift, graph.ends[pair], ())]
        reached: dict[int, list[tuple[float, float]]] = {}
        while True:
            bound, bought, sold, node, route = heapq.heappop(waiting)
            if node == graph.origins[origin]:
                return bound, list(route)
            if any(one <= bought and other <= sold for one, other in reached.setdefault(node, [])):
                continue
            reached[node].append((bought, sold))
            for arc in self._entering[node]:
                tail, one, other = graph.tails[arc], bought + buying[arc], sold + selling[arc]
                bound = max(one + to_buy[tail], other + to_sell[tail])
                heapq.heappush(waiting, (bound, one, other, tail, (*route, arc)))


def _places(given: Sequence[int | None]) -> Array:
    return np.array([_CLOSED if place is None else place for place in given], dtype=np.int32)
