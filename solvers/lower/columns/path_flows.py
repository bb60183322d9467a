"""The columns that are known so far, and how the commodities are spread over them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.scipy_parts import scipy


@dataclass(frozen=True)
class PathFlows:
    columns: Any  # a sparse row for each, by resource
    commodities: Array  # each column's commodity
    flows: Array
    others: Array  # the follower's variables that are no uses

    def only(self, kept: Array) -> Self:
        return replace(
            self, columns=self.columns[kept], commodities=self.commodities[kept], flows=self.flows[kept]
        )

    def without(self, closed: Array) -> Self:
        """The columns that use none of these resources."""
        return self.only(self.columns @ (closed + 0.0) == 0)

    def joined(self, columns: Any, commodities: Array) -> Self:
        """Nobody takes the new ones yet."""
        return replace(
            self,
            columns=scipy("sparse").vstack([self.columns, columns], format="csr"),
            commodities=np.append(self.commodities, commodities),
            flows=np.append(self.flows, np.zeros(len(commodities))),
        )

    def plus(self, other: "PathFlows") -> Self:
        """The columns of both, with their flows added."""
        marks = np.random.default_rng(0).integers(1, 2**40, self.columns.shape[1])
        both = self.joined(other.columns, other.commodities)
        names, places = (
            zip(both.commodities.tolist(), (both.columns @ marks).tolist(), strict=True),
            dict[Any, int](),
        )
        firsts = np.array([places.setdefault(name, place) for place, name in enumerate(names)])
        flows = np.bincount(firsts, np.append(self.flows, other.flows), len(firsts))
        return replace(both, flows=flows).only(firsts == np.arange(len(firsts)))

    def least(self, values: Array) -> Array:
        """For each commodity, the least of its columns' values."""
        least = np.full(self.commodities.max() + 1, np.inf)
        np.minimum.at(least, self.commodities, values)
        return least

    def split(self) -> tuple[Array, Array]:
        """The place of each commodity's basic column, which has most of its flow; and those of the rest."""
        basic, places = np.empty(self.commodities.max() + 1, dtype=int), np.arange(len(self.flows))
        is_largest = self.flows == -self.least(-self.flows)[self.commodities]
        basic[self.commodities[is_largest]] = places[is_largest]
        return basic, np.flatnonzero(basic[self.commodities] != places)

    def filled(self, flows: Array, demands: Array) -> Self:
        """In these proportions."""
        return replace(self, flows=flows * (demands / np.bincount(self.commodities, flows))[self.commodities])
