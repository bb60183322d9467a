"""Mehrotra's interior point method on the equilibrium conditions, which asks for columns at each step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.lower.columns.iterate import KEPT, Iterate
from hovtcs.solvers.lower.columns.path_flows import PathFlows
from hovtcs.solvers.lower.columns.systems import Step, System
from hovtcs.solvers.tolerances import UNDERFLOW

_MOST_STEPS = 300
_LEAST_PROXIMAL = 1e-10  # since flows by column are not unique
_PAIR_WEIGHT = 0.01  # of all commodities together
_SLACK_UNIT = 0.03  # of a usual cost: the slack that counts for as much as a whole commodity
_OF_THE_ERROR = 0.3  # the barrier parameter to start at, and the least while columns are missing
_OF_THE_GAP = 0.03  # the barrier parameter falls no further, or the flows would be left behind on their bounds
_FIRST_BARRIERS = (1e-10, 0.03)  # of a usual cost: the least and the most to start at
_SIDE_ERROR_WEIGHT = 0.1  # Newton's method mends an equality in a step, so it needs little barrier
# Of the barrier parameter, in one step. Among thousands of columns one always blocks Mehrotra's predictor,
# which would then ask for no fall at all. It is heeded only after a step that was cut short.
_FALLS = (1e-3, 0.15)
_LEAVING_SHARE, _LEAVING_EXCESS = 0.02, 10  # of its commodity; and its extra cost, in barrier parameters
_WORTH_DROPPING = 0.1  # of all columns: fewer would not pay for laying the rest out anew
_TO_THE_BOUND = 0.99  # the usual share of the way
_CUT_SHORT = 0.15  # the share of a step's flow that may be lost to bounds, before the whole step is shortened
_CLEARLY = 10  # times its relative slack: the share from which a column is taken to be in use
_SHORTER = 0.8 ** np.arange(12)
_HALVED = 0.5 ** np.arange(40)


class Direction(NamedTuple):
    step: Step
    first: Array  # the change of the flows, then of the pairs' quantities
    second: Array  # of the slacks, then of the pairs' gaps


class CentralPath:
    """Flows times `slacks`, and each pair's two sides, stay near the barrier parameter times their weight."""

    def __init__(self, iterate: Iterate, barrier: float) -> None:
        """`barrier` is relative to a usual cost."""
        self.iterate, resources = iterate, iterate.resources
        self._pairs = slice(resources.quantities.start, None)
        at_start = resources.side_terms(resources.at(iterate.pricing.design, resources.start), resources.start)
        terms = resources.side_terms(iterate.values, iterate.point)
        sizes = np.array(
            [np.maximum(terms, at_start / _PAIR_WEIGHT)[resources.quantities], terms[resources.gaps]]
        )
        sizes[sizes < UNDERFLOW] = 1.0
        self._pair_weights = _PAIR_WEIGHT * sizes[0] * sizes[1] / iterate.usual
        # A supply that only just suffices leaves no interior, and its price would run off. So it is eased.
        self._easing = np.array([0 * sizes[0], self._pair_weights / sizes[0]])
        sides = np.maximum(iterate.values.sides[self._pairs].reshape(2, -1), 0) / sizes
        self._sides = np.array(_centred(sides[0], sides[1], _PAIR_WEIGHT * barrier)) * sizes
        self._barrier, self.slacks = barrier * iterate.usual, np.empty(0)
        self._centre(iterate.least)

    def _centre(self, floors: Array) -> None:
        """The columns that have no slack yet get one, and some flow."""
        iterate, known = self.iterate, len(self.slacks)
        paths, unit = iterate.paths, _SLACK_UNIT * iterate.usual
        sizes = iterate.demands[paths.commodities[known:]]
        gaps = np.maximum(iterate.path_costs - floors[paths.commodities], 0)[known:]
        shares, slacks = _centred(paths.flows[known:] / sizes, gaps / unit, self._barrier / unit)
        self.slacks = np.append(self.slacks, slacks * unit)
        added = np.append(np.zeros(known), shares * sizes - paths.flows[known:])
        for part in _HALVED:  # all of it, unless that passes a pole
            iterate.move_to(paths.filled(paths.flows + part * added, iterate.demands))
            if iterate.values.defined:
                return
        raise np.linalg.LinAlgError

    def _system(self, pair_weights: Array) -> System:
        iterate, paths = self.iterate, self.iterate.paths
        least = _LEAST_PROXIMAL * iterate.usual / iterate.demands[paths.commodities]
        weights = np.append(np.ones(iterate.resources.equalities.stop), pair_weights)
        return System(iterate.basis, iterate.values, self.slacks / paths.flows + least, weights)

    def _pair_misses(self, barrier: float, correction: Array | float) -> tuple[Array, Array]:
        """What the weighed sides of each pair are to change by, and how far they are from their stand-ins."""
        sides = self._sides
        apart = self.iterate.values.sides[self._pairs].reshape(2, -1) - sides + barrier * self._easing
        products = barrier * self._pair_weights - correction
        return products - sides.prod(axis=0) - (sides[::-1] * apart).sum(axis=0), apart

    def _towards(self, system: System, barrier: float, correction: Array) -> Direction:
        iterate, basis, count = self.iterate, self.iterate.basis, len(self.slacks)
        flows, values = iterate.paths.flows, iterate.values
        own = (barrier * iterate.demands[iterate.paths.commodities] - correction[:count]) / flows
        misses, apart = self._pair_misses(barrier, correction[count:])
        pulls = own[basis.rest] - own[basis.against] - basis.reduced @ values.costs
        step = system.step(pulls, np.append(-values.sides[iterate.resources.equalities], misses))
        quantities, gaps = step.sides[self._pairs].reshape(2, -1) + apart
        slacks = own - self.slacks * (1 + step.flows / flows)
        return Direction(step, np.append(step.flows, quantities), np.append(slacks, gaps))

    def _advance(self, direction: Direction) -> float:
        """Returns the share of the step that was taken."""
        (step, up, down), count, (quantities, gaps) = direction, len(self.slacks), self._sides
        most = _longest(self.iterate.paths.flows, step.flows, _room(_TO_THE_BOUND * quantities, up[count:]))
        share, second = self.iterate.advance(step, most, KEPT), np.append(self.slacks, gaps)
        second = np.maximum(second + share * down, KEPT * second)
        self.slacks, self._sides = second[:count], np.array([quantities + share * up[count:], second[count:]])
        return share

    def _both(self) -> tuple[Array, Array]:
        return np.append(self.iterate.paths.flows, self._sides[0]), np.append(self.slacks, self._sides[1])


class Interior(CentralPath):
    """Follows the path to its end."""

    def __init__(self, iterate: Iterate) -> None:
        least, errors = iterate.add_cheaper(0.0), iterate.side_errors
        error = iterate.gap(least) + errors[iterate.resources.quantities].max(initial=0.0)
        error += _SIDE_ERROR_WEIGHT * np.linalg.norm(errors) / (len(errors) + 1) ** 0.5
        super().__init__(iterate, np.clip(_OF_THE_ERROR * error, *_FIRST_BARRIERS))
        self._dropped_at, self._share = np.inf, 1.0

    def steps(self) -> Iterator[float]:
        """After each, the relative error that is left."""
        iterate, missing, gap = self.iterate, 0.0, 0.0
        for _ in range(_MOST_STEPS):
            flows = iterate.paths.flows
            self._step(max(_OF_THE_ERROR * missing, _OF_THE_GAP * gap * iterate.usual))
            self._drop_leaving(iterate.paths.flows < flows / 2)
            known, floors = iterate.least, iterate.paths.least(iterate.path_costs - self.slacks)
            least = iterate.add_cheaper(np.clip(known - floors, 0, self._barrier))
            missing, gap = float((known - least) @ iterate.demands / iterate.demands.sum()), iterate.gap(least)
            if len(iterate.paths.flows) > len(self.slacks):
                self._barrier = max(self._barrier, _OF_THE_ERROR * missing)
                self._centre(floors)
            yield max(gap, self.relative_barrier, iterate.side_error)

    @property
    def relative_barrier(self) -> float:
        return self._barrier / self.iterate.usual

    def in_use(self) -> PathFlows:
        """With no flow on the columns that are clearly on their way to 0."""
        iterate, paths = self.iterate, self.iterate.paths
        is_used = paths.flows / iterate.demands[paths.commodities] > _CLEARLY * self.slacks / iterate.usual
        is_used[paths.split()[0]] = True
        return paths.filled(paths.flows * is_used, iterate.demands)

    def _drop_leaving(self, is_falling: Array) -> None:
        """Columns on their way out would cost most of the time, and are found again if they are wanted."""
        iterate, paths = self.iterate, self.iterate.paths
        is_small = is_falling & (paths.flows < _LEAVING_SHARE * iterate.demands[paths.commodities])
        is_dear = iterate.path_costs - iterate.least[paths.commodities] > _LEAVING_EXCESS * self._barrier
        # Only as the barrier parameter falls, or a column could come and go for ever.
        if (is_small & is_dear).mean() > _WORTH_DROPPING and self._barrier < self._dropped_at / 2:
            kept, self._dropped_at = ~(is_small & is_dear), self._barrier
            paths, self.slacks = paths.only(kept), self.slacks[kept]
            iterate.take(paths.filled(paths.flows, iterate.demands))

    def _step(self, least_barrier: float) -> None:
        commodities, system = self.iterate.paths.commodities, self._system(self._sides[::-1])
        is_split, (first, second) = np.bincount(commodities)[commodities] > 1, self._both()
        counted = np.append(is_split / self.iterate.demands[commodities], 1 / self._pair_weights)
        counted /= max(is_split.sum() + len(self._pair_weights), 1)
        barrier, (_, up, down) = counted @ (first * second), self._towards(system, 0.0, 0 * first)
        rooms = _room(first, up), _room(second, down)
        fall = counted @ ((first + rooms[0] * up) * (second + rooms[1] * down)) / (barrier + UNDERFLOW)
        fall = np.clip(fall**2, _FALLS[0], max(_FALLS[1], 1 - self._share))
        aim = max(barrier * fall, min(barrier, least_barrier))
        self._share = self._advance(self._towards(system, aim, min(rooms) * up * down))
        self._barrier = float(counted @ np.multiply(*self._both()))


def _room(values: Array, changes: Array) -> float:
    """The share of the changes, up to 1, at which a value reaches 0."""
    return float(1 / (-changes / values).max(initial=1.0))


def _longest(flows: Array, changes: Array, most: float) -> float:
    """Among thousands of columns some small one always blocks, so a few are cut short instead of the step."""
    safe, allowed = min(most, _room(_TO_THE_BOUND * flows, changes)), _CUT_SHORT * np.abs(changes).sum()
    for share in most * _SHORTER:
        if share > safe and np.maximum(-changes - flows / share, 0).sum() <= allowed:
            return share
    return safe


def _centred(first: Array, second: Array, product: float) -> tuple[Array, Array]:
    """Raised until they multiply to at least `product`."""
    root = np.sqrt(product)
    raised = np.maximum(first, product / np.maximum(second, root))
    return raised, np.maximum(second, product / np.maximum(first, root))
