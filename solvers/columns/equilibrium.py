"""From a design, and perhaps the mix of a design nearby, to mixes that may be its equilibrium."""

import contextlib
from collections.abc import Iterator

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.columns.active import polish
from hovtcs.solvers.columns.interior import Interior, P
from hovtcs.solvers.columns.mixes import Mix
from hovtcs.solvers.columns.systems import Layout, System
from hovtcs.solvers.columns.ties import least_priced
from hovtcs.solvers.columns.walk import Walk
from hovtcs.solvers.symbolic.resources import Offer

_NEAR = 3e-3  # the relative gap below which Newton's method is tried at once
_FIRST_POLISH = 1e-6
_KEPT = 0.01  # of a usual cost: an unused column that is dearer by more is forgotten


def first_mix(offer: Offer, before: Mix | None) -> Mix | Array:
    """Those whose columns have closed take the cheapest. Or else the populations that have no open column."""
    resources, demands = offer.resources, offer.resources.demands
    others = resources.start[resources.count :] if before is None else before.others
    kept = before and before.only(before.columns @ (offer.closed + 0.0) == 0)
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


def far_from(walk: Walk) -> Mix | None:
    """A start for another equilibrium: each population on its least used column.

    None where the costs of the columns in use affect each other alike both ways, as with one kind of user.
    They then have a potential, and costs that rise with use leave only one equilibrium.
    """
    mix, basis, rng = walk.mix, walk.basis, np.random.default_rng(0)
    weights = np.repeat(
        [1.0, 1.0, 0.0],
        np.diff([0, walk.resources.quantities.start, walk.resources.gaps.start, len(walk.values.sides)]),
    )
    pulls, misses = rng.normal(size=(2, len(basis.rest))), np.zeros(walk.resources.gaps.start)
    with contextlib.suppress(np.linalg.LinAlgError):
        system = System(basis, walk.values, walk.usual / walk.demands[mix.owners], weights)
        first, second = (
            system.step(pull, misses).flows[basis.rest] * other
            for pull, other in zip(pulls, pulls[::-1], strict=True)
        )
        if abs(first.sum() - second.sum()) <= 1e-9 * np.abs(first).sum():
            return None
    shares = mix.flows / walk.demands[mix.owners] + 1e-9 * rng.random(len(mix.flows))
    return mix.filled(1.0 * (shares == mix.least(shares)[mix.owners]), walk.demands)


def candidates(offer: Offer, layout: Layout, mix: Mix, is_warm: bool) -> Iterator[Mix]:
    with contextlib.suppress(np.linalg.LinAlgError):
        walk = Walk(offer, layout, mix)
        if (
            is_warm
            and walk.values.defined
            and walk.gap(walk.least) < P.get("near", _NEAR)
            and (found := _polished(walk))
        ):
            yield found
    with contextlib.suppress(np.linalg.LinAlgError):
        walk = Walk(offer, layout, mix)
        if not walk.values.defined:
            return
        interior, next_try = Interior(walk), P.get("fp", _FIRST_POLISH)
        for error in interior.steps():
            if error > next_try:
                continue
            shares, gaps = walk.mix.flows / walk.demands[walk.mix.owners], interior.slacks / walk.usual
            in_use = (shares > P.get("cut", 10) * gaps) | (-shares == walk.mix.least(-shares)[walk.mix.owners])
            if found := _polished(Walk(offer, layout, walk.mix.filled(walk.mix.flows * in_use, walk.demands))):
                yield found
            if (next_try := error / 100) < 1e-16:
                return


def _polished(walk: Walk) -> Mix | None:
    """Without the columns that are far from use."""
    with contextlib.suppress(np.linalg.LinAlgError):
        walk.take(_pruned(walk))
        if (found := polish(walk)) is None:
            return None
        if found is not walk.mix:
            walk.take(found)
        return polish(walk) if least_priced(walk) else found
    return None


def _pruned(walk: Walk) -> Mix:
    mix = walk.mix
    return mix.only(
        (mix.flows > 0) | (walk.prices - walk.least[mix.owners] < P.get("kept", _KEPT) * walk.usual)
    )
