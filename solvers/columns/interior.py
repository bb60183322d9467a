"""Mehrotra's interior point method on the equilibrium conditions, which asks for columns at each step."""

from collections.abc import Iterator

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.columns.systems import Step, System
from hovtcs.solvers.columns.walk import Walk
from hovtcs.solvers.proof.columns import side_errors

_MOST_STEPS = 300
_LEAST_STIFFNESS = 1e-10  # since flows by column are not unique
_PAIR_WEIGHT = 0.01  # of all populations together
import os

DEBUG = os.environ.get("DBG")
from hovtcs.solvers.columns.systems import P


class Interior:
    """Flows times `slacks`, and the pairs' two `sides` times each other, are kept near `level` times a weight."""

    def __init__(self, walk: Walk) -> None:
        self._walk, resources = walk, walk.resources
        self._pairs = slice(resources.quantities.start, None)
        least = walk.add_cheaper(0.0)
        terms = resources.side_terms(walk.values, walk.point)
        at_start = resources.side_terms(resources.at(walk.offer.design, resources.start), resources.start)
        sizes = np.maximum(terms, 100 * at_start)[resources.quantities], terms[resources.gaps]
        sizes = np.where(np.array(sizes) > 1e-290, sizes, 1.0)
        self._pair_weights = _PAIR_WEIGHT * sizes[0] * sizes[1] / walk.usual
        # A supply that only just suffices leaves no interior, and its price would run off. So it is eased.
        self._easing = np.append(0 * sizes[0], P.get("ease", 1) * self._pair_weights / sizes[0])
        error = walk.gap(least) + P.get("se", 0.1) * np.sqrt(np.mean(np.append(self._side_errors(), 0) ** 2))
        error += P.get("pe", 1) * self._side_errors()[resources.quantities].max(initial=0.0)
        level = np.clip(P.get("l0", 0.3) * error, 1e-10, 0.03)
        self.level = level * walk.usual
        sides = np.reshape(walk.values.sides[self._pairs], (2, -1)) / sizes
        self._sides = (np.array(_centred(*np.maximum(sides, 0), _PAIR_WEIGHT * level)) * sizes).ravel()
        self._slacks = np.empty(0)
        self._centre(walk.least)

    def _side_errors(self) -> Array:
        walk = self._walk
        return side_errors(
            walk.resources, walk.values.sides / walk.resources.side_terms(walk.values, walk.point)
        )

    def _centre(self, floors: Array) -> None:
        """The columns that have no slack yet get one, and some flow."""
        walk, known = self._walk, len(self._slacks)
        mix, unit = walk.mix, P.get("unit", 0.03) * walk.usual
        sizes, gaps = walk.demands[mix.owners[known:]], np.maximum(walk.prices - floors[mix.owners], 0)[known:]
        shares, slacks = _centred(mix.flows[known:] / sizes, gaps / unit, self.level / unit)
        self._slacks = np.append(self._slacks, slacks * unit)
        walk.move_to(mix.filled(np.append(mix.flows[:known], shares * sizes), walk.demands))

    @property
    def slacks(self) -> Array:
        return self._slacks

    def steps(self) -> Iterator[float]:
        """After each, the relative error that is left."""
        walk, outside = self._walk, 0.0
        for n in range(_MOST_STEPS):
            share = self._step(outside)
            known, floors = walk.least, walk.mix.least(walk.prices - self._slacks)
            count = len(walk.mix.flows)
            least = walk.add_cheaper(P.get("mg", 1) * np.clip(known - floors, 0, self.level))
            outside = float((known - least) @ walk.demands / walk.demands.sum())
            gap = walk.gap(least)
            if len(walk.mix.flows) > count:
                self.level = max(self.level, P.get("up", 0.3) * outside)
                self._centre(floors)
            if DEBUG:
                print(
                    f"  ip {n} share {share:.3f} level {self.level / walk.usual:.1e} gap {gap:.1e} out {outside / walk.usual:.1e} side {self._side_errors().max(initial=0.0):.1e} cols {count} +{len(walk.mix.flows) - count}",
                    self._sides,
                )
            yield max(gap, self.level / walk.usual, self._side_errors().max(initial=0.0))

    def _step(self, outside: float) -> float:
        walk, resources, basis = self._walk, self._walk.resources, self._walk.basis
        flows, slacks, sides = walk.mix.flows, self._slacks, self._sides
        sizes, opposite = walk.demands[walk.mix.owners], np.roll(sides, len(sides) // 2)
        weights = np.append(np.ones(resources.equalities.stop), opposite)
        stiffness = slacks / flows + _LEAST_STIFFNESS * walk.usual / sizes
        system, costs = System(basis, walk.values, stiffness, weights), basis.moves @ walk.values.costs
        is_split = np.bincount(walk.mix.owners)[walk.mix.owners] > 1
        counted = np.append(is_split / sizes, 1 / self._pair_weights) / max(is_split.sum() + len(sides) // 2, 1)

        def towards(products: Array, aim: float) -> tuple[Step, Array, Array]:
            apart = walk.values.sides[self._pairs] + aim * self._easing - sides
            own, paired = products[: len(flows)] / flows, products[len(flows) :]
            misses = (
                paired - np.prod(sides.reshape(2, -1), axis=0) - (opposite * apart).reshape(2, -1).sum(axis=0)
            )
            step = system.step(
                own[basis.rest] - own[basis.against] - costs,
                np.append(-walk.values.sides[resources.equalities], misses),
            )
            first, second = (step.sides[self._pairs] + apart).reshape(2, -1)
            return (
                step,
                np.append(step.flows, first),
                np.append(own - slacks - slacks / flows * step.flows, second),
            )

        first, second = (np.append(*each) for each in zip((flows, slacks), sides.reshape(2, -1), strict=True))
        level = counted @ (first * second)
        _, up, down = towards(0 * first, 0.0)
        reached = counted @ ((first + _room(first, up) * up) * (second + _room(second, down) * down))
        aim = max(
            level * min(1.0, reached / (level + 1e-300)) ** P.get("pw", 2),
            min(level, P.get("o", 0.3) * outside),
            P.get("red", 1e-3) * level,
        )
        damping = min(_room(first, up), _room(second, down)) if P.get("dm", 1) else 1
        step, up, down = towards(aim * np.append(sizes, self._pair_weights) - damping * up * down, aim)
        keep = 1 - P.get("tau", 0.01)
        share = min(1.0, keep * _room(first, up, 2), keep * _room(second, down, 2) if P.get("joint", 0) else 1)
        if True:
            most = min(1.0, keep * _room(first[len(flows) :], up[len(flows) :], 2)) if len(sides) else 1.0
            moved = np.abs(step.flows).sum()
            for trial in most * 0.8 ** np.arange(12):
                if (
                    trial > share
                    and np.maximum(-trial * step.flows - keep * flows, 0).sum()
                    <= P.get("q", 0.15) * trial * moved
                ):
                    share = trial
                    break
        share = walk.advance(step, share, P.get("fl", 0.05))
        up[: len(flows)] = (walk.mix.flows - flows) / share
        first, second = first + share * up, np.maximum(second + share * down, P.get("clip", 0.03) * second)
        self._slacks, self._sides = second[: len(flows)], np.append(first[len(flows) :], second[len(flows) :])
        self.level = float(counted @ (first * second))
        return share


def _room(values: Array, changes: Array, most: float = 1.0) -> float:
    """The share of the changes at which a value reaches 0."""
    return float(1 / max((-changes / values).max(), 1 / most))


def _centred(first: Array, second: Array, product: float) -> tuple[Array, Array]:
    """Raised until they multiply to at least `product`."""
    root = np.sqrt(product)
    return np.maximum(first, product / np.maximum(second, root)), np.maximum(
        second, product / np.maximum(first, root)
    )
