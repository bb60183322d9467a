"""From a design, and perhaps the path flows of a design nearby, to path flows that may be its equilibrium."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.lower.columns.active import polish
from hovtcs.solvers.lower.columns.interior import Interior
from hovtcs.solvers.lower.columns.iterate import Iterate
from hovtcs.solvers.lower.columns.path_flows import PathFlows
from hovtcs.solvers.lower.columns.systems import Layout, System
from hovtcs.solvers.lower.columns.ties import least_priced
from hovtcs.solvers.symbolic.resources import PricingProblem, Values
from hovtcs.solvers.tolerances import CONVERGED, PROOF, SAME_ANSWER

_NEAR = 3e-3  # the relative gap below which Newton's method is tried at once
_MOST_SLICES = 400
_FIRST_POLISH, _NEXT_POLISH = (
    1e-6,
    1e-2,
)  # the error at which Newton's method is tried; and its fall until the next
_TOO_EARLY = 10  # times the barrier parameter
_KEPT = 0.01  # of a usual cost: an unused column that is dearer by more is forgotten


def first_paths(pricing: PricingProblem, before: PathFlows | None) -> PathFlows | Array:
    """Those whose columns have closed take the cheapest. Or else the commodities that have no open column."""
    resources, demands = pricing.resources, pricing.resources.demands
    others = resources.start[resources.count :] if before is None else before.others
    kept = before and before.without(pricing.closed)
    placed = np.bincount(kept.commodities, kept.flows, len(demands)) if kept else 0 * demands
    if kept and placed.all():
        return kept.filled(kept.flows, demands)
    costs = resources.at(pricing.design, np.append(resources.start[: resources.count], others)).costs
    columns, commodities = pricing.cheapest(np.nan_to_num(costs, posinf=0.0)), np.flatnonzero(placed == 0)
    if (stranded := np.diff(columns.indptr) == 0).any():
        return np.flatnonzero(stranded)
    if not kept:
        return PathFlows(columns, commodities, demands.copy(), others)
    paths = kept.joined(columns[commodities], commodities)
    return paths.filled(np.append(kept.flows, demands[commodities]), demands)


def within_poles(pricing: PricingProblem, paths: PathFlows) -> PathFlows:
    """These flows, if the costs are defined there. Else all are loaded anew in slices, each on the cheapest."""
    resources, everyone = pricing.resources, np.arange(len(pricing.resources.demands))

    def at(loaded: PathFlows) -> Values:
        return resources.at(
            pricing.design,
            np.append(pricing.whole(loaded.columns, loaded.commodities).T @ loaded.flows, loaded.others),
        )

    if at(paths).defined:
        return paths
    loaded = replace(paths, flows=0 * paths.flows, others=resources.start[resources.count :])
    left, share = 1.0, 0.125
    for _ in range(_MOST_SLICES if at(loaded).defined else 0):
        best = PathFlows(
            pricing.cheapest(at(loaded).costs), everyone, min(share, left) * resources.demands, loaded.others
        )
        if not at(more := loaded.plus(best)).defined:
            share /= 2
        elif (left := left - share) <= 0:
            return more
        else:
            loaded = more
    return paths


def can_keep(paths: PathFlows, demands: Array, supply: float, draws: Array) -> bool:
    """Whether the known columns leave room within a supply."""
    return bool(paths.least(paths.columns @ draws) @ demands < 0.99 * supply)


def with_thrifty(pricing: PricingProblem, paths: PathFlows, draws: Array) -> PathFlows:
    """With the columns that draw least on a supply, without which the known ones might have no equilibrium."""
    point = np.append(paths.columns.T @ paths.flows, paths.others)
    costs = np.abs(np.nan_to_num(pricing.resources.at(pricing.design, point).costs, posinf=0.0))
    # Of equally thrifty columns, the cheapest.
    columns = pricing.cheapest(draws + 1e-9 * draws.max() * costs / (costs.max() or 1.0))
    commodities = np.flatnonzero(columns @ draws < (1 - 1e-12) * paths.least(paths.columns @ draws))
    return paths.joined(columns[commodities], commodities)


def far_from(iterate: Iterate) -> Iterator[PathFlows]:
    """Starts for another equilibrium: each commodity on its least used column, then on any.

    There are none if the columns affect each other's costs alike both ways, as with one kind of user. The
    costs then have a potential, and if they rise with use it has only one valley.
    """
    paths, rng = iterate.paths, np.random.default_rng(0)
    if _is_symmetric(iterate, rng):
        return
    order = paths.flows / iterate.demands[paths.commodities] + 1e-9 * rng.random(len(paths.flows))
    while True:
        yield paths.filled(1.0 * (order == paths.least(order)[paths.commodities]), iterate.demands)
        order = rng.random(len(order))


def _is_symmetric(iterate: Iterate, rng: np.random.Generator) -> bool:
    resources, rest = iterate.resources, iterate.basis.rest
    at_fixed_prices = 1.0 * (np.arange(len(iterate.values.sides)) < resources.gaps.start)
    try:
        system = System(
            iterate.basis,
            iterate.values,
            iterate.usual / iterate.demands[iterate.paths.commodities],
            at_fixed_prices,
        )
    except np.linalg.LinAlgError:
        return False
    pulls = rng.normal(size=(2, len(rest)))
    products = pulls[::-1] * [system.step(pull, np.zeros(resources.gaps.start)).flows[rest] for pull in pulls]
    return bool(abs(products[0].sum() - products[1].sum()) <= 1e-9 * np.abs(products).sum())


def candidates(
    pricing: PricingProblem, layout: Layout, paths: PathFlows, is_warm: bool, known: Array | None = None
) -> Iterator[PathFlows]:
    """There are none once the path has come to the `known` point."""
    is_back = _nearness_to(pricing, known)
    with contextlib.suppress(np.linalg.LinAlgError):
        iterate = Iterate(pricing, layout, paths)
        if not iterate.values.defined:
            return
        if is_warm and iterate.gap(iterate.least) < _NEAR:
            if found := polished(iterate):
                yield found
            iterate = Iterate(pricing, layout, paths)
        interior, next_try = Interior(iterate), _FIRST_POLISH
        for error in interior.steps():
            if is_back(iterate):
                return
            if error > next_try:
                continue
            in_use = Iterate(pricing, layout, interior.in_use())
            # If the columns that seem unused are missed, it is too early to tell.
            if error > PROOF and in_use.gap(in_use.least) > _TOO_EARLY * interior.relative_barrier:
                continue
            iterate.forget_basis()  # a city's is too large to hold twice
            if found := polished(in_use):
                yield found
            if error <= CONVERGED:
                yield iterate.paths
            if (next_try := error * _NEXT_POLISH) < np.finfo(float).eps:
                return


def _nearness_to(pricing: PricingProblem, known: Array | None) -> Callable[[Iterate], bool]:
    """By what each resource's change of cost comes to on its change of use."""
    if known is None:
        return lambda _: False
    costs = pricing.resources.at(pricing.design, known).costs

    def is_near(iterate: Iterate) -> bool:
        apart = np.abs(iterate.values.costs - costs) @ np.abs(iterate.point - known)[: len(costs)]
        return bool(apart <= SAME_ANSWER * iterate.usual * iterate.demands.sum())

    return is_near


def polished(iterate: Iterate) -> PathFlows | None:
    """Without the columns that are far from use."""
    with contextlib.suppress(np.linalg.LinAlgError):
        iterate.take(_pruned(iterate))
        for turn in range(3):
            if (found := polish(iterate, least_steps=turn == 0)) is None:
                return None
            if found is not iterate.paths:
                iterate.take(found)
            # A price that has fallen far leaves errors that were only rounding beside it.
            if not least_priced(iterate):
                break
        return iterate.paths
    return None


def _pruned(iterate: Iterate) -> PathFlows:
    paths = iterate.paths
    return paths.only(
        (paths.flows > 0) | (iterate.path_costs - iterate.least[paths.commodities] < _KEPT * iterate.usual)
    )
