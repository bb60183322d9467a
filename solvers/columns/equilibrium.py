"""From a design, and perhaps the mix of a design nearby, to mixes that may be its equilibrium."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.columns.active import polish
from hovtcs.solvers.columns.interior import Interior
from hovtcs.solvers.columns.mixes import Mix
from hovtcs.solvers.columns.systems import Layout, System
from hovtcs.solvers.columns.ties import least_priced
from hovtcs.solvers.columns.walk import Walk
from hovtcs.solvers.symbolic.resources import Offer, Values
from hovtcs.solvers.tolerances import CONVERGED

_NEAR = 3e-3  # the relative gap below which Newton's method is tried at once
_MOST_SLICES = 400
_FIRST_POLISH = 1e-6
_KEPT = 0.01  # of a usual cost: an unused column that is dearer by more is forgotten


def first_mix(offer: Offer, before: Mix | None) -> Mix | Array:
    """Those whose columns have closed take the cheapest. Or else the populations that have no open column."""
    resources, demands = offer.resources, offer.resources.demands
    others = resources.start[resources.count :] if before is None else before.others
    kept = before and before.without(offer.closed)
    placed = np.bincount(kept.owners, kept.flows, len(demands)) if kept else 0 * demands
    if kept and placed.all():
        return kept.filled(kept.flows, demands)
    costs = resources.at(offer.design, np.append(resources.start[: resources.count], others)).costs
    columns, owners = offer.cheapest(np.nan_to_num(costs, posinf=0.0)), np.flatnonzero(placed == 0)
    if (stranded := np.diff(columns.indptr) == 0).any():
        return np.flatnonzero(stranded)
    if not kept:
        return Mix(columns, owners, demands.copy(), others)
    mix = kept.joined(columns[owners], owners)
    return mix.filled(np.append(kept.flows, demands[owners]), demands)


def within_poles(offer: Offer, mix: Mix) -> Mix:
    """The mix, if the costs are defined there. Else all are loaded anew in slices, each on the cheapest."""
    resources, everyone = offer.resources, np.arange(len(offer.resources.demands))

    def at(loaded: Mix) -> Values:
        return resources.at(
            offer.design, np.append(offer.whole(loaded.columns, loaded.owners).T @ loaded.flows, loaded.others)
        )

    if at(mix).defined:
        return mix
    loaded = replace(mix, flows=0 * mix.flows, others=resources.start[resources.count :])
    left, share = 1.0, 0.125
    for _ in range(_MOST_SLICES if at(loaded).defined else 0):
        best = Mix(
            offer.cheapest(at(loaded).costs), everyone, min(share, left) * resources.demands, loaded.others
        )
        if not at(more := loaded.plus(best)).defined:
            share /= 2
        elif (left := left - share) <= 0:
            return more
        else:
            loaded = more
    return mix


def can_keep(mix: Mix, demands: Array, supply: float, draws: Array) -> bool:
    """Whether the known columns leave room within a supply."""
    return bool(mix.least(mix.columns @ draws) @ demands < 0.99 * supply)


def with_thrifty(offer: Offer, mix: Mix, draws: Array) -> Mix:
    """With the columns that draw least on a supply, without which the known ones might have no equilibrium."""
    point = np.append(mix.columns.T @ mix.flows, mix.others)
    costs = np.abs(np.nan_to_num(offer.resources.at(offer.design, point).costs, posinf=0.0))
    # Of equally thrifty columns, the cheapest.
    columns = offer.cheapest(draws + 1e-9 * draws.max() * costs / (costs.max() or 1.0))
    owners = np.flatnonzero(columns @ draws < (1 - 1e-12) * mix.least(mix.columns @ draws))
    return mix.joined(columns[owners], owners)


def far_from(walk: Walk) -> Iterator[Mix]:
    """Starts for another equilibrium: each population on its least used column, then on any.

    There are none if the columns affect each other's costs alike both ways, as with one kind of user. The
    costs then have a potential, and if they rise with use it has only one valley.
    """
    mix, rng = walk.mix, np.random.default_rng(0)
    if _is_symmetric(walk, rng):
        return
    order = mix.flows / walk.demands[mix.owners] + 1e-9 * rng.random(len(mix.flows))
    while True:
        yield mix.filled(1.0 * (order == mix.least(order)[mix.owners]), walk.demands)
        order = rng.random(len(order))


def _is_symmetric(walk: Walk, rng: np.random.Generator) -> bool:
    resources, rest = walk.resources, walk.basis.rest
    at_fixed_prices = 1.0 * (np.arange(len(walk.values.sides)) < resources.gaps.start)
    try:
        system = System(walk.basis, walk.values, walk.usual / walk.demands[walk.mix.owners], at_fixed_prices)
    except np.linalg.LinAlgError:
        return False
    pulls = rng.normal(size=(2, len(rest)))
    products = pulls[::-1] * [system.step(pull, np.zeros(resources.gaps.start)).flows[rest] for pull in pulls]
    return bool(abs(products[0].sum() - products[1].sum()) <= 1e-9 * np.abs(products).sum())


def candidates(offer: Offer, layout: Layout, mix: Mix, is_warm: bool) -> Iterator[Mix]:
    with contextlib.suppress(np.linalg.LinAlgError):
        walk = Walk(offer, layout, mix)
        if not walk.values.defined:
            return
        if is_warm and walk.gap(walk.least) < _NEAR:
            if found := _polished(walk):
                yield found
            walk = Walk(offer, layout, mix)
        interior, next_try = Interior(walk), _FIRST_POLISH
        for error in interior.steps():
            if error > next_try:
                continue
            shares, gaps = walk.mix.flows / walk.demands[walk.mix.owners], interior.slacks / walk.usual
            in_use = (shares > 10 * gaps) | (-shares == walk.mix.least(-shares)[walk.mix.owners])
            if found := _polished(Walk(offer, layout, walk.mix.filled(walk.mix.flows * in_use, walk.demands))):
                yield found
            if error <= CONVERGED:
                yield walk.mix
            if (next_try := error / 100) < 1e-16:
                return


def _polished(walk: Walk) -> Mix | None:
    """Without the columns that are far from use."""
    with contextlib.suppress(np.linalg.LinAlgError):
        walk.take(_pruned(walk))
        for turn in range(3):
            if (found := polish(walk, least_steps=turn == 0)) is None:
                return None
            if found is not walk.mix:
                walk.take(found)
            # A price that has fallen far leaves errors that were only rounding beside it.
            if not least_priced(walk):
                break
        return walk.mix
    return None


def _pruned(walk: Walk) -> Mix:
    mix = walk.mix
    return mix.only((mix.flows > 0) | (walk.prices - walk.least[mix.owners] < _KEPT * walk.usual))
