"""Of equally good charges, the least: the toll set of Bergendorff, Hearn and Ramana (1997).

The charges under which given flows are an equilibrium form a polyhedron. A linear program finds those that
the commodities pay the least of, and generates the columns that would undercut the ones in use.
"""

import bisect

import numpy as np

from hovtcs.solvers.backends.compiled import Array, bounds_of
from hovtcs.solvers.backends.highs import Solution, solve_lp
from hovtcs.solvers.backends.scipy_parts import listed, scipy
from hovtcs.solvers.backends.sparse import Sparse, stacked
from hovtcs.solvers.lower.columns.path_flows import PathFlows
from hovtcs.solvers.lower.interface import Follower
from hovtcs.solvers.lower.response import Response
from hovtcs.solvers.symbolic.resources import Resources
from hovtcs.solvers.tolerances import PROOF, SAME_ANSWER, TIE, VISIBLE

_IDLE_USE = 1e-6  # of the largest use: what a charge weighs where nobody pays it, so that it is least there too
_MOST_ROUNDS = 200  # each adds a column for every commodity that needs one, and some ten are usual


def least_charges(follower: Follower, resources: Resources, best: Response, paths: PathFlows) -> Response:
    """A response that a solve shows to be as good as `best`, whose `paths` are given."""
    tolls = _TollSet(resources, best, paths)

    def confirmed(charges: Array) -> Response | None:
        (response,) = follower.respond(tolls.design(charges)[None])
        return response if follower.no_worse(response, best, SAME_ANSWER) else None

    # An objective or rule that has the charges in it, as revenue does, may refuse the least.
    if (charges := tolls.least()) is None or (found := confirmed(charges)) is None:
        charges, found = best.design[tolls.places], best
    # A search's flows are a little off, and it takes small charges to hold them there. Those can go.
    may_go = (charges > 0) & (tolls.lower == 0)
    order = [place for place in np.argsort(tolls.sizes * charges) if may_go[place]]
    answers = {0: found}

    def is_worse(count: int) -> bool:
        if response := confirmed(np.where(np.isin(np.arange(len(charges)), order[:count]), 0.0, charges)):
            answers[count] = response
        return response is None

    bisect.bisect(range(1, len(order) + 1), False, key=is_worse)
    return answers[max(answers)]


class _TollSet:
    """Credits are felt only times their price. So the price is held, and they are scaled afterwards."""

    def __init__(self, resources: Resources, response: Response, paths: PathFlows) -> None:
        numbers = {id(variable): place for place, variable in enumerate(resources.problem.design.values())}
        charges = [each for each in resources.hook.charges if id(each) in numbers]
        self.places = np.array([numbers[id(each)] for each in charges], dtype=int)
        self.lower, self._upper = bounds_of(charges)
        self._design, self._first = response.design, response.design[self.places]
        self._pricing = resources.pricing(response.design)
        self._paths = paths.only(paths.flows > TIE * resources.demands[paths.commodities])
        point = response.state[: len(resources.start)]
        self._costs, uses = resources.at(response.design, point).costs, point[: resources.count]
        self._usual = np.abs(self._paths.columns @ self._costs).mean()
        of_costs, of_sides, _ = (each[:, self.places] for each in resources.design_slopes(self._design, point))
        self._slopes = scipy("sparse").csr_array(of_costs)
        self.sizes = np.abs(of_costs).max(axis=0)
        self._paid = (uses + _IDLE_USE * uses.max()) @ of_costs + (self.sizes == 0)
        self._credits_used = -of_sides[resources.gaps].sum(axis=0)  # for a unit of each charge

    def design(self, charges: Array) -> Array:
        """Where they are credits, as many are used as before."""
        used, design = self._credits_used @ charges, self._design.copy()
        scale = self._credits_used @ self._first / used if used > 0 else 1.0
        design[self.places] = np.clip(scale * charges, self.lower, self._upper)
        return design

    def least(self) -> Array | None:
        """None if they cannot be found. A netted cost is not linear in the charges."""
        if self._pricing.resources.hook.netted or (charges := self._least_within(self._upper)) is None:
            return None
        # Several sets may be paid the same. Each charge in turn goes if the others can take it over.
        most = self._paid @ charges + VISIBLE * np.abs(self._paid) @ np.abs(charges)
        for place in np.argsort(self.sizes * charges):
            if charges[place] > 0 and self.lower[place] == 0:
                is_off = (charges == 0) | (np.arange(len(charges)) == place)
                fewer = self._least_within(np.where(is_off, 0.0, self._upper), exactly=True)
                charges = charges if fewer is None or self._paid @ fewer > most else fewer
        return charges

    def _least_within(self, upper: Array, exactly: bool = False) -> Array | None:
        for _ in range(_MOST_ROUNDS):
            found = self._change(upper)
            # Its last digits may be unsettled. A solve judges the charges in the end.
            is_usable = found.ending == "optimal" or (found.ending == "failed" and not exactly)
            if found.point is None or not is_usable:
                break
            costs = np.maximum(self._costs + self._slopes @ found.point, np.minimum(self._costs, 0))
            to_beat = self._paths.least(self._paths.columns @ costs) - PROOF * self._usual
            columns, commodities, _ = self._pricing.cheaper(costs, to_beat)
            if not len(commodities):
                charges = self._first + found.point
                return np.where(np.abs(charges) > TIE * np.abs(self._first), charges, 0.0)
            self._paths = self._paths.joined(columns, commodities)
        return None

    def _change(self, upper: Array) -> Solution:
        """Against one column in use of its commodity, the others in use cost the same, and no other less."""
        paths, usual = self._paths, self._usual
        in_use, (basic, _) = paths.flows > 0, paths.split()
        apart = paths.columns - paths.columns[basic[paths.commodities]]
        slopes = apart @ self._slopes
        slopes = slopes.multiply(abs(slopes) > TIE * (abs(apart) @ abs(self._slopes))).tocsr()
        rows, (caps, room) = np.flatnonzero(abs(slopes).sum(axis=1)), self._scaled_bounds()
        low, high = np.where(in_use, 0.0, -np.maximum(apart @ self._costs, 0)), np.where(in_use, 0.0, np.inf)
        return solve_lp(
            self._paid,
            stacked(listed(slopes[rows]), Sparse.of(caps)),
            (np.append(low[rows], -np.inf + room), np.append(high[rows], room)),
            (self.lower - self._first, upper - self._first),
            usual / np.where(self.sizes > 0, self.sizes, usual),
        )

    def _scaled_bounds(self) -> tuple[Array, Array]:
        """Rows and their limits, by which credits stay within their upper bounds once they are scaled."""
        used = self._credits_used @ self._first
        capped = np.isfinite(self._upper) & (used > 0)
        rows = np.eye(len(capped))[capped] - np.outer(self._upper[capped], self._credits_used) / (used or 1)
        return rows, (self._upper - self._first)[capped]
