"""Choosing among equilibria that are not unique: the least prices, and the leader's best case."""

import warnings

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.scipy_optimize import scipy_optimize
from hovtcs.solvers.follower.conditions import Conditions
from hovtcs.solvers.follower.newton import TOLERANCE, polish
from hovtcs.solvers.follower.newton_systems import null_space

_ENDLESS = 1e12  # times a variable's usual size


def least_prices(conditions: Conditions, design: Array, state: Array, rounds: int = 3) -> Array | None:
    """The same flows, with the named multipliers as near 0 as the conditions allow. None on failure."""
    prices = conditions.price_weights @ state
    if not prices.any():
        return state
    face = _Face(conditions, design, state, conditions.is_dual, hold_quantities=True)
    slopes = np.sign(prices)[:, None] * conditions.price_weights @ face.directions
    sizes = np.abs(conditions.price_weights) @ face.typical
    slopes = slopes / sizes[:, None]
    if not (np.abs(slopes) > 1e-9).any():
        return state
    found = scipy_optimize().linprog(
        slopes.sum(axis=0),
        A_ub=-np.vstack([face.slopes, slopes]),
        b_ub=np.concatenate([face.room, np.abs(prices) / sizes]),
        bounds=(None, None),
    )
    lowered = _settled(conditions, design, state, face.directions @ found.x) if found.success else None
    # The LP's tolerance is relative to the old prices, so a great fall needs another round at the new scale.
    if (
        lowered is not None
        and rounds > 1
        and (np.abs(conditions.price_weights @ lowered) < 1e-2 * np.abs(prices)).any()
    ):
        return least_prices(conditions, design, lowered, rounds - 1)
    return lowered


def leaders_best(conditions: Conditions, design: Array, state: Array) -> Array:
    """The equilibrium that the leader likes best, among those tied with this one."""
    face = _face_of_ties(conditions, design, state)

    def slopes_at(step: Array) -> Array:
        slopes = conditions.leader_slopes(design[None], (state + face.directions @ step)[None])[0]
        return np.nan_to_num(slopes.reshape(-1, conditions.size), posinf=0.0, neginf=0.0)

    def values_at(step: Array) -> Array:
        objective, rows, _ = conditions.leader(design[None], (state + face.directions @ step)[None])
        return np.concatenate([objective[0], rows[0]])

    origin = np.zeros(face.directions.shape[1])
    # Multipliers are not the leader's to choose.
    slopes = slopes_at(origin) * ~(conditions.is_dual & conditions.problem.is_program)
    sizes = np.maximum(np.abs(slopes) @ face.typical, 1e-300)
    movable = (np.abs(slopes @ face.directions) > 1e-8 * sizes[:, None]).any(axis=1)
    if not movable.any():
        return state
    sizes = np.maximum(sizes, 1e-3 * np.abs(values_at(origin)) + 1e-6)
    limits = [{"type": "ineq", "fun": lambda t: face.room + face.slopes @ t, "jac": lambda _: face.slopes}]
    for row in np.flatnonzero(movable[1:]) + 1:
        limits.append(
            {
                "type": "eq" if conditions.upper_equality[row - 1] else "ineq",
                "fun": lambda t, row=row: -values_at(t)[row] / sizes[row],
                "jac": lambda t, row=row: -slopes_at(t)[row] @ face.directions / sizes[row],
            }
        )
    with warnings.catch_warnings(action="ignore"):
        found = scipy_optimize().minimize(
            lambda t: values_at(t)[0] / sizes[0],
            origin,
            jac=lambda t: slopes_at(t)[0] @ face.directions / sizes[0],
            method="SLSQP",
            constraints=limits[not len(face.room) :],
            options={"ftol": 1e-14, "maxiter": 60},
        )
    best = _settled(conditions, design, state, face.directions @ found.x)
    return state if best is None else best


def is_tied(conditions: Conditions, design: Array, state: Array) -> bool:
    """Whether another equilibrium lies next to this one with a different objective or report."""
    face = _face_of_ties(conditions, design, state)
    if not face.directions.size:
        return False

    def outcome(at: Array) -> Array:
        shown = conditions.table("report", design, at).values()
        return np.array([*conditions.leader(design[None], at[None])[0][0], *shown], dtype=float)

    here = outcome(state)
    for aim in np.random.default_rng(0).normal(size=(2, face.directions.shape[1])):
        for sign in (1, -1):
            found = scipy_optimize().linprog(
                sign * aim, A_ub=-face.slopes, b_ub=face.room, bounds=(-1e-2, 1e-2)
            )
            other = _settled(conditions, design, state, face.directions @ found.x) if found.success else None
            if other is not None:
                other = least_prices(conditions, design, other)
            if other is not None and (np.abs(outcome(other) - here) > 1e-5 * (np.abs(here) + 1e-3)).any():
                return True
    return False


def runaway(conditions: Conditions, design: Array, state: Array) -> str | None:
    """A follower variable that a tie has let the leader push on without end, if there is one."""
    c, point = conditions, state[: conditions.variable_count]
    far = (np.abs(point) > _ENDLESS * c.scale) & np.isinf(np.where(point > 0, c.upper, c.lower))
    if far.any():
        face = _face_of_ties(c, design, state)
        far &= (np.abs(face.directions[: len(point)]) > 1e-6 * np.abs(point)[:, None]).any(axis=1)
    return list(c.problem.follower)[far.argmax()] if far.any() else None


class _Face:
    """The `directions` in which a state can move and stay an equilibrium, while `room + slopes @ step >= 0`.

    Where both sides of a pair are 0, `hold_quantities` says which side stays there.
    """

    def __init__(
        self, conditions: Conditions, design: Array, state: Array, moving: Array, hold_quantities: bool
    ) -> None:
        at = conditions.linearise(design[None], state[None])
        self.typical = at.typical[0]
        reach = np.maximum(at.reach[0], 1e-300)
        matrix = at.jacobian[0] * self.typical / reach[:, None]
        equations, no_quantity, no_gap = conditions.split(at.errors[0] <= TOLERANCE)
        side = no_quantity if hold_quantities else ~no_gap
        held = np.concatenate([np.ones_like(equations), side, ~side])

        null = null_space(matrix[held][:, moving])
        steps = np.zeros((conditions.size, null.shape[1]))
        steps[moving] = null
        self.directions = steps * self.typical[:, None]

        count = conditions.variable_count
        slopes = np.vstack([matrix[~held] @ steps, steps[:count], -steps[:count]])
        slopes[np.abs(slopes) < 1e-12] = 0.0
        to_bounds = np.concatenate([state[:count] - conditions.lower, conditions.upper - state[:count]])
        room = np.concatenate(
            [at.values[0, ~held] / reach[~held], to_bounds / np.tile(self.typical[:count], 2)]
        )
        kept = np.isfinite(room) & slopes.any(axis=1)
        steepness = np.abs(slopes[kept]).max(axis=1, initial=0.0)
        self.slopes, self.room = slopes[kept] / steepness[:, None], np.maximum(room[kept], 0.0) / steepness


def _face_of_ties(conditions: Conditions, design: Array, state: Array) -> _Face:
    """With the whole state free to move."""
    return _Face(conditions, design, state, np.ones(conditions.size, dtype=bool), hold_quantities=False)


def _settled(conditions: Conditions, design: Array, state: Array, change: Array) -> Array | None:
    count, moved = conditions.variable_count, state + change
    moved[np.abs(moved) <= 1e-12 * np.abs(state)] = 0.0
    moved[:count] = np.clip(moved[:count], conditions.lower, conditions.upper)
    polished = polish(conditions, design[None], moved[None])
    return polished.states[0] if polished.residuals[0] <= TOLERANCE else None
