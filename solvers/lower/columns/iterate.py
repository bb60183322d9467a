"""Path flows on their way to the equilibrium of one design."""

import copy
from dataclasses import replace

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.lower.columns.path_flows import PathFlows
from hovtcs.solvers.lower.columns.systems import Basis, Layout, Step
from hovtcs.solvers.proof.columns import side_errors
from hovtcs.solvers.symbolic.resources import PricingProblem, Values
from hovtcs.solvers.tolerances import NEAR_ZERO, ROUNDING

_MOST_HALVINGS = 200
KEPT = 0.05  # of the way to a bound that a step would pass


class Iterate:
    """`usual` is a typical path cost."""

    def __init__(self, pricing: PricingProblem, layout: Layout, paths: PathFlows) -> None:
        self.pricing, self.resources, self._layout = pricing, pricing.resources, layout
        self.demands = self.resources.demands
        self.take(paths)

    def take(self, paths: PathFlows, values: Values | None = None) -> None:
        """Other columns. The `values` are given if the flows are the same."""
        self.whole = self.pricing.whole(paths.columns, paths.commodities)
        self._basis: Basis | None = None
        self._by_resource = self.whole.T
        self.move_to(paths, values)

    def at(self, design: Array) -> "Iterate":
        """The same flows at another design."""
        other = copy.copy(self)
        other.pricing = self.resources.pricing(design)
        (other.take if self.resources.hook.netted else other.move_to)(self.paths)
        return other

    def move_to(self, paths: PathFlows, values: Values | None = None) -> None:
        """The same columns."""
        self.paths, self.point = paths, np.append(self._by_resource @ paths.flows, paths.others)
        self.values = values or self.resources.at(self.pricing.design, self.point)
        self.path_costs = self.whole @ self.values.costs
        self.least = paths.least(self.path_costs)
        self.usual = float(np.abs(self.least) @ self.demands / self.demands.sum()) or 1.0

    def forget_basis(self) -> None:
        self._basis = None

    @property
    def basis(self) -> Basis:
        """Kept until a commodity's flow has mostly left the column that the others are held against."""
        basis, flows = self._basis, self.paths.flows
        if basis is None or (flows[basis.rest] > 10 * flows[basis.against]).any():
            basis = self._basis = None  # before the next is made
            basis = self._basis = Basis(self._layout, self.paths, self.whole)
            self._layout = basis.layout
        return basis

    @property
    def side_errors(self) -> Array:
        return side_errors(self.resources, self.values, self.resources.side_terms(self.values, self.point))

    @property
    def side_error(self) -> float:
        """The largest of a pair, or that of all equalities together, since a small one is mended in a step."""
        resources, terms = self.resources, self.resources.side_terms(self.values, self.point)
        rows = resources.equalities
        together = np.abs(self.values.sides[rows]).sum() / (terms[rows].sum() or 1)
        return side_errors(resources, self.values, terms)[rows.stop :].max(initial=together)

    def gap(self, least: Array) -> float:
        """What the commodities pay beyond `least`, over what they usually pay."""
        return float(
            self.paths.flows
            @ (self.path_costs - least[self.paths.commodities])
            / self.demands.sum()
            / self.usual
        )

    def add_cheaper(self, margin: Array | float) -> Array:
        """The columns that beat the known ones by more than `margin`. Returns the least costs over all."""
        to_beat = self.least - margin - 10 * ROUNDING * np.abs(self.least)
        columns, commodities, least = self.pricing.cheaper(self.values.costs, to_beat)
        if len(commodities):
            self.take(self.paths.joined(columns, commodities), self.values)
        return least

    def advance(self, step: Step, share: float, kept: float = 0.0) -> float:
        """By the largest part of `share` over which the costs stay near their tangents. Returns that part.

        No flow falls below `kept` times what it was.
        """
        paths, before, count, resources = self.paths, self.values, self.resources.count, self.resources
        allowed = 0.5 * np.maximum(np.abs(before.costs), self.usual)
        sizes = np.maximum(np.abs(paths.others), NEAR_ZERO * np.abs(resources.start[count:]))
        # The proof wants an unused link's load to be exactly 0, but a step leaves traces of the others in it.
        sizes = np.maximum(sizes, ROUNDING * sizes.max(initial=0.0))
        low, high = resources.lower[count:], resources.upper[count:]
        start, slopes = self.point, self._layout.all_costs(before.cost_slopes)
        for _ in range(_MOST_HALVINGS):
            others = paths.others + share * step.point[count:]
            others[np.abs(others) <= 10 * ROUNDING * sizes] = 0.0
            # Not onto a bound that it overshoots, where a root has no slope to lead it back.
            others = np.where(others < low, low + KEPT * (paths.others - low), others)
            others = np.where(others > high, high - KEPT * (high - paths.others), others)
            flows = np.maximum(paths.flows + share * step.flows, kept * paths.flows)
            flows[(flows <= ROUNDING * self.demands[paths.commodities]) & (not kept)] = 0.0
            self.move_to(replace(paths.filled(flows, self.demands), others=others))
            tangents = before.costs + slopes @ (self.point - start)
            if self.values.defined and (np.abs(self.values.costs - tangents) <= allowed).all():
                return share
            share /= 2
        raise np.linalg.LinAlgError
