"""A formulation with columns, translated once. The columns themselves are numbers, and never symbols."""

import copy
import functools
import itertools
import operator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from hovtcs.models.contract.arrays import Listed, entries_of
from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.inputs.errors import InputError, brief
from hovtcs.solvers.backends.bulk import BulkTranslator
from hovtcs.solvers.backends.compiled import Array, Batched, bounds_of, or_zero
from hovtcs.solvers.backends.scipy_parts import compressed, scipy
from hovtcs.solvers.backends.sparse import Sparse
from hovtcs.solvers.symbolic.levels import depends, used_by
from hovtcs.solvers.symbolic.limits import checked_jacobian, require_few_enough
from hovtcs.solvers.symbolic.ranges import usual_design
from hovtcs.solvers.tolerances import NEAR_ZERO

_NEWTON_STEPS = 8  # only signs are wanted of their result


@dataclass(frozen=True)
class Values:
    """At one point. The `sides` are the equalities, the pairs' quantities, then their gaps."""

    costs: Array
    sides: Array
    cost_slopes: Array  # the nonzeros of their Jacobians in the point
    side_slopes: Array

    @property
    def defined(self) -> bool:
        return bool(np.isfinite(self.costs).all() and np.isfinite(self.sides).all())


class Resources:
    """A point `y` is the resources' uses, then the follower's other variables: one for each side condition."""

    def __init__(self, problem: Bilevel) -> None:
        require_few_enough(problem)
        assert problem.columns
        self.problem, self.hook = problem, problem.columns
        hook, others = self.hook, list(problem.follower.values())
        self.state = Listed([*entries_of(hook.uses), *others, *entries_of(hook.least)])
        self._groups = [list(problem.design.values()), entries_of(hook.uses), others, entries_of(hook.least)]
        self.count, self.demands = len(hook.uses), np.array(hook.demands, dtype=float)
        self.translate = translate = BulkTranslator(*self._groups)
        self.x, uses, self.others, self.least = translate.vectors
        self.y = ca.vertcat(uses, self.others)
        self.lower, self.upper = np.full((2, self.y.numel()), [[-np.inf], [np.inf]])
        bounded = [*hook.variables, *others]
        places = np.array([translate.place(each) for each in bounded], dtype=int) - self.x.numel()
        for limits, own in zip((self.lower, self.upper), bounds_of(bounded), strict=True):
            limits[places[places < len(limits)]] = own[places < len(limits)]
        self.start = np.clip(0.0, self.lower, self.upper)
        self.start[self.count :] = [variable.value or 0.0 for variable in others]
        self.start = np.clip(self.start, self.lower, self.upper) * (np.arange(len(self.start)) >= self.count)
        plain, translate.divisor = translate.divisor, self._before_its_pole
        self.costs = ca.densify(
            translate.all(entries_of(hook.costs), itertools.repeat("the costs of the columns"))
        )
        parts = [
            self._equalities(translate),
            translate.all((pair.quantity for pair in problem.pairs), (pair.source for pair in problem.pairs)),
            translate.all((pair.gap for pair in problem.pairs), (pair.source for pair in problem.pairs)),
        ]
        translate.divisor = plain
        self.sides = ca.densify(ca.vertcat(*parts))
        self.sources = [row.source for row in problem.lower_rows] + 2 * [pair.source for pair in problem.pairs]
        first, second = len(problem.lower_rows), len(problem.lower_rows) + len(problem.pairs)
        self.equalities, self.quantities, self.gaps = slice(first), slice(first, second), slice(second, None)
        self.open, self.amounts = (
            ca.MX.ones(self.count)
            if each is None
            else translate.all(entries_of(each), itertools.repeat("the columns"))
            for each in (hook.open, hook.netted.amounts if hook.netted else None)
        )
        self._require_plain()
        # Each kind apart, since a full row and a full column in one matrix defeat CasADi's colouring.
        cost_slopes = checked_jacobian(self.costs, self.y)
        side_slopes = ca.vertcat(*(checked_jacobian(part, self.y) for part in parts))
        self.cost_pattern, self.side_pattern = Sparse.pattern(cost_slopes), Sparse.pattern(side_slopes)
        outputs = [ca.densify(self.costs), ca.densify(self.sides), cost_slopes, side_slopes]
        self._values = Batched([self.x, self.y], outputs)
        self._of_design = Batched([self.x], [ca.densify(self.open), ca.densify(self.amounts)])
        self.is_felt = np.bincount(self.cost_pattern.columns, minlength=len(self.start)) > 0  # by some cost
        named = set(map(id, problem.prices))
        self.is_price = np.append(np.zeros(self.count, dtype=bool), np.isin([*map(id, others)], [*named]))
        # A price, named or not, is a variable that no equality or gap defines: only the costs feel it.
        defined = used_by(ca.vertcat(parts[0], parts[2]), self.y) | (np.arange(len(self.start)) < self.count)
        self.is_multiplier = self.is_price | ~defined

    def _equalities(self, translate: BulkTranslator) -> Any:
        rows = self.problem.lower_rows
        return translate.all((row.body for row in rows), (row.source for row in rows))

    def _before_its_pole(self, divisor: Any) -> Any:
        """Undefined once it has changed sign since no use, as 1 / (capacity - use) has no meaning beyond."""
        if not ca.depends_on(divisor, self.y):
            return divisor
        start = ca.Function("start", [self.x, self.y, self.least], [divisor])(self.x, self._at_no_use, 0)
        return divisor + ca.if_else(divisor * start < 0, np.nan, 0)

    @functools.cached_property
    def _at_no_use(self) -> Array:
        """With the equalities met, or a load's initial value would say on which side of a pole it belongs."""
        translate, point = BulkTranslator(*self._groups[:-1]), self.start.copy()
        (x, uses, others), rows = translate.vectors, ca.densify(self._equalities(translate))
        slopes = checked_jacobian(rows, others)
        function, design = Batched([x, ca.vertcat(uses, others)], [rows, slopes]), usual_design(self.problem)
        for _ in range(_NEWTON_STEPS):
            misses, entries = (np.nan_to_num(each[0]) for each in function(design[None], point[None]))
            if not misses.any():
                break
            matrix = compressed(Sparse.pattern(slopes).filled(entries))
            point[self.count :] -= scipy("sparse.linalg").lsqr(matrix, misses)[0]
        return point

    def without_starts(self) -> "Resources":
        """The same, but for the initial values."""
        other = copy.copy(self)
        other.start = np.clip(0.0, self.lower, self.upper)
        return other

    def _require_plain(self) -> None:
        if depends(ca.vertcat(self.costs, self.sides), self.least).any():
            raise InputError("Columns: `least` is for `upper` and for reports. Take it out of `lower`.")
        if depends(ca.vertcat(self.open, self.amounts), ca.vertcat(self.y, self.least)).any():
            raise InputError("Columns: `open` and the netted `amounts` may depend on the design alone.")

    def at(self, design: Array, point: Array) -> Values:
        costs, sides, *slopes = (each[0] for each in self._values(design[None], point[None]))
        return Values(costs, sides, *map(or_zero, slopes))

    def side_terms(self, values: Values, point: Array) -> Array:
        """What a solver weighs each side condition by: its terms, where even a variable at 0 has a size."""
        least = np.abs(self.start)
        least[: self.count] = self.demands.mean()
        pattern, sizes = self.side_pattern, np.maximum(np.abs(point), NEAR_ZERO * least)
        terms = np.bincount(pattern.rows, np.abs(values.side_slopes) * sizes[pattern.columns], pattern.shape[0])
        return terms + np.abs(values.sides) + 1e-300

    def design_slopes(self, design: Array, point: Array) -> list[Array]:
        """Of the costs, the sides and the netted amounts."""
        patterns, function = self._design_slopes
        entries = (or_zero(each[0]) for each in function(design[None], point[None]))
        return [pattern.filled(each).dense() for pattern, each in zip(patterns, entries, strict=True)]

    @functools.cached_property
    def _design_slopes(self) -> tuple[list[Sparse], Batched]:
        slopes = [checked_jacobian(each, self.x) for each in (self.costs, self.sides, self.amounts)]
        return list(map(Sparse.pattern, slopes)), Batched([self.x, self.y], slopes)

    def pricing(self, design: Array) -> "PricingProblem":
        is_open, amounts = (each[0] for each in self._of_design(design[None]))
        return PricingProblem(self, design, ~(is_open > 0), amounts)


@dataclass(frozen=True)
class PricingProblem:
    """The columns that one design leaves open. Each is a row of a sparse matrix, by resource."""

    resources: Resources
    design: Array
    closed: Array
    amounts: Array

    def cheapest(self, costs: Array) -> Any:
        """A column for each commodity, from the formulation's own search of them all."""
        hook, shape = self.resources.hook, (len(self.resources.demands), self.resources.count)
        costs = np.where(self.closed, np.inf, costs)
        try:
            found = hook.cheapest(costs, self.amounts) if hook.netted else hook.cheapest(costs)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"Columns: `cheapest` failed with {type(error).__name__}: {error}") from error
        found = scipy("sparse").csr_array(
            found if scipy("sparse").issparse(found) else _listed(found, shape[1]), dtype=float
        )
        if found.shape != shape or self.closed[found.indices].any():
            raise InputError(
                "Columns: `cheapest` must return one column for each population, without a closed resource."
            )
        return found

    def cheaper(self, costs: Array, to_beat: Array) -> tuple[Any, Array, Array]:
        """The columns that cost less than `to_beat`, their commodities, and every commodity's least cost."""
        search, everyone = self.resources.hook.cheapest, np.arange(len(to_beat))
        if "cheaper" in vars(type(search)):  # not if inherited, since a subclass may have other columns
            amounts = self.amounts if self.resources.hook.netted else None
            best, least = search.cheaper(to_beat, np.where(self.closed, np.inf, costs), amounts)  # type: ignore[attr-defined]
            commodities = np.flatnonzero(least < to_beat)
        else:
            best, least, commodities = self.cheapest(costs), np.empty(len(everyone)), everyone
        best = best[commodities]
        least[commodities] = self.whole(best, commodities) @ costs
        beats = least[commodities] < to_beat[commodities]
        return best if beats.all() else best[beats], commodities[beats], least

    def nets(self, columns: Any, commodities: Array) -> Array:
        netted = self.resources.hook.netted
        assert netted
        return columns @ self.amounts + np.asarray(netted.offsets)[commodities]

    def netted(self, commodities: Array, sizes: Array) -> Any:
        """These sizes, each as a column's use of its commodity's netted resource."""
        netted = self.resources.hook.netted
        assert netted
        places = np.asarray(netted.resources)[commodities], np.arange(len(commodities) + 1)
        return scipy("sparse").csr_array((sizes, *places), shape=(len(commodities), self.resources.count))

    def whole(self, columns: Any, commodities: Array) -> Any:
        """With their netted resources."""
        if not self.resources.hook.netted:
            return columns
        return columns + self.netted(commodities, np.abs(self.nets(columns, commodities)))


def _listed(found: Any, width: int) -> Any:
    try:
        lists = [list(places) for places in found]
        places = [place for each in lists for place in each]
        if any(isinstance(place, bool | np.bool_) for place in places):
            raise TypeError
        entries = (
            np.repeat(np.arange(len(lists)), list(map(len, lists))),
            np.array(list(map(operator.index, places)), int),
        )
        return scipy("sparse").coo_array((np.ones(len(places)), entries), shape=(len(lists), width))
    except (TypeError, ValueError):
        raise InputError(
            f"Columns: `cheapest` returned {brief(found)}. Return one list for each population, of its "
            f"resources' places from 0 to {width - 1}."
        ) from None
