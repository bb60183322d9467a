"""Newton's method on the active set, which takes Ipopt's interior points to the exact solution."""

from dataclasses import dataclass

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.follower.conditions import Conditions, Linearisation
from hovtcs.solvers.follower.newton_systems import solve_each

TOLERANCE = 1e-9  # the largest residual of a verified equilibrium
_CONVERGED = 1e-13
_ROUNDING = 1e-15
_LONGEST_STEP = 3.0  # times a variable's size
_PATIENCE = 6  # steps without progress


@dataclass(frozen=True)
class Polished:
    states: Array
    residuals: Array
    ambiguous: Array  # the solution, or its multipliers, may not be unique


def polish(conditions: Conditions, designs: Array, states: Array, doubt: float = 1.0) -> Polished:
    """The best state met from each start.

    The first guess at the active set pins a quantity at 0 if it is `doubt` times smaller than its gap.
    """
    count = len(states)
    best = Polished(states.copy(), np.full(count, np.inf), np.ones(count, dtype=bool))
    members, previous = np.arange(count), states
    singular, stalls = best.ambiguous.copy(), np.zeros(count, dtype=int)
    pinned = np.ones((count, conditions.pair_count), dtype=bool)  # pairs whose quantity is held at 0
    surplus = ~pinned
    previous_sizes, steady = np.zeros(count), np.zeros(count, dtype=bool)
    with np.errstate(all="ignore"):
        for step in range(80):
            at = conditions.linearise(designs[members], states)
            residuals = conditions.residuals(at)
            _, quantities, gaps = conditions.split(at.errors)
            degenerate = np.maximum(np.abs(quantities), np.abs(gaps)) <= TOLERANCE
            # Far up a power law the relative error stands still while the absolute one falls.
            sizes = np.abs(conditions.split(at.values)[0]).sum(axis=1)
            falling = (sizes < 0.7 * previous_sizes) & (residuals > 1e-3) & steady
            stalls = np.where(residuals < 0.9 * best.residuals[members], 0, stalls + ~falling)
            # A stepped state has its active bounds exact, so it beats a start that is merely as good.
            better = residuals <= np.maximum(best.residuals[members], _CONVERGED)
            chosen = members[better]
            best.states[chosen], best.residuals[chosen] = states[better], residuals[better]
            best.ambiguous[chosen] = (singular | degenerate.any(axis=1))[better]

            undefined = np.isinf(residuals)
            allowed = np.where(best.residuals[members] <= TOLERANCE, 2, _PATIENCE)
            going = ~undefined if step == 0 else (residuals > _CONVERGED) & (stalls < allowed)
            if not going.any():
                break
            # Changing sides where both are 0 would let twin constraints take turns for ever.
            guess = np.where(degenerate, pinned, _smaller_is_quantity(conditions, at, 1.0 if step else doubt))
            guess = np.where(surplus & (residuals > TOLERANCE)[:, None], ~pinned, guess)
            steady, pinned = (guess == pinned).all(axis=1), guess
            stepped, singular, crossed, surplus = _step(conditions, at, states, pinned)
            stepped[undefined] = 0.1 * previous[undefined] + 0.9 * states[undefined]
            previous = np.where(undefined[:, None], previous, states)[going]
            members, states = members[going], stepped[going]
            pinned, surplus = (pinned | crossed & ~surplus)[going], surplus[going]
            singular, stalls, previous_sizes, steady = (
                singular[going],
                stalls[going],
                sizes[going],
                steady[going],
            )
    return best


def _smaller_is_quantity(conditions: Conditions, at: Linearisation, factor: float) -> Array:
    _, quantities, gaps = conditions.split(at.values / np.maximum(at.reach, 1e-300))
    return factor * quantities <= gaps


def _step(
    conditions: Conditions, at: Linearisation, states: Array, pinned: Array
) -> tuple[Array, Array, Array, Array]:
    """The next states, which systems were singular, which quantities went below 0, and any surplus pair.

    Near a tie, more sides look like 0 than can be. The surplus one is that which the best fit leaves highest.
    """
    equations, first, second = conditions.split(np.arange(at.values.shape[1]))
    movable = conditions.split(at.reach)[1] > 0
    rows = np.empty(states.shape, dtype=int)
    rows[:, : len(equations)], rows[:, len(equations) :] = (
        equations,
        np.where(pinned & movable, first, second),
    )
    members = np.arange(len(states))[:, None]
    reach = np.maximum(at.reach[members, rows], 1e-300)
    matrix = at.jacobian[members, rows] * at.typical[:, None, :] / reach[:, :, None]
    change, singular = solve_each(matrix.copy(), -at.values[members, rows] / reach)
    surplus = np.zeros(pinned.shape, dtype=bool)
    if singular.any() and conditions.pair_count:
        misfit = ((matrix @ change[:, :, None])[:, :, 0] + at.values[members, rows] / reach)[
            :, len(equations) :
        ]
        surplus = singular[:, None] & (misfit > 1e-11) & (misfit == misfit.max(axis=1, keepdims=True))
    # From a flat spot a full step would land far up a steep function.
    longest = np.abs(
        change[:, : conditions.variable_count][:, ~conditions.is_dual[: conditions.variable_count]]
    ).max(axis=1, initial=0.0)
    change *= at.typical * np.where(longest > _LONGEST_STEP, _LONGEST_STEP / longest, 1.0)[:, None]
    predicted = at.values + (at.jacobian @ change[:, :, None])[:, :, 0]
    crossed = conditions.split(predicted < -_CONVERGED * at.reach)[1]

    moved = states + change
    # What is left of an entry that the step cancelled is rounding.
    moved[np.abs(moved) <= _ROUNDING * np.abs(states)] = 0.0
    variables = moved[:, : conditions.variable_count]
    noise = _ROUNDING * at.typical[:, : conditions.variable_count]
    variables[np.abs(variables) <= noise] = 0.0
    np.copyto(variables, conditions.lower, where=variables <= conditions.lower + noise)
    np.copyto(variables, conditions.upper, where=variables >= conditions.upper - noise)
    return moved, singular, crossed, surplus
