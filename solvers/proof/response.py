"""The proof that a response is the follower's best. It is told the point, and trusts nothing else.

A point is optimal for a convex follower if it is feasible, and there are prices on its binding rows at which no
variable wants to move. HiGHS suggests such prices; whether they do is plain arithmetic. Every allowance is how
much a quantity changes when the point changes in its last digits, so none depends on units or on how a
constraint is written, and a solver's duals have no part in any.
"""

from dataclasses import dataclass

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.highs import solve_lp
from hovtcs.solvers.backends.sparse import Sparse, side_by_side
from hovtcs.solvers.proof.blur import Blur, blur_around
from hovtcs.solvers.symbolic.levels import Levels, Tangent
from hovtcs.solvers.tolerances import DESIGN_SHARE, NEAR_ZERO, PROOF, PROOF_CAP, ROUNDING


@dataclass(frozen=True)
class Verdict:
    fault: str | None  # None if the response is proved
    regret: float = np.inf  # the most that the follower could still gain, in its own objective


def prove(levels: Levels, design: Array, point: Array, named_prices: Array) -> Verdict:
    with np.errstate(all="ignore"):
        tangent = levels.tangent(design, point)
        if not (np.isfinite([*point, *named_prices, *tangent.rows, tangent.objective]).all()):
            return Verdict("the lower level is undefined there")
        if (outside := (point < levels.lower) | (point > levels.upper)).any():
            return Verdict(f"{_variable(levels, outside)} is outside its bounds")
        leeway = np.minimum(
            PROOF * np.maximum(np.abs(point), NEAR_ZERO * levels.usual), PROOF_CAP * levels.usual
        )
        blur = blur_around(levels, design, point, leeway, DESIGN_SHARE * PROOF)
        if (broken := np.where(levels.equality, np.abs(tangent.rows), tangent.rows) > blur.rows).any():
            return Verdict(f"{levels.sources[broken.argmax()].name} is broken")
        binding = tangent.rows >= -blur.rows
        if not levels.problem.is_program:
            return _prove_complementary(levels, design, tangent, blur)
        if not tangent.defined:
            return Verdict("the lower level has no finite slope there")
        return _Optimality(levels, design, point, tangent, blur, binding, leeway).verdict(named_prices)


def _prove_complementary(levels: Levels, design: Array, tangent: Tangent, blur: Blur) -> Verdict:
    first, start = len(levels.problem.lower_rows), levels.tangent(design, levels.start)
    sides, allowed = (np.abs(each[first:]).reshape(2, -1) for each in (tangent.rows, blur.rows))
    usual = (np.abs(start.rows) + abs(start.jacobian) @ levels.usual)[first:].reshape(2, -1)
    # Beside a side that is vast against the model's data, even a rounding error is a large product.
    vast = np.nan_to_num(PROOF_CAP * sides / usual, nan=0.0, posinf=0.0)
    regret = float(sides.prod(axis=0).sum())
    if (apart := (sides * np.maximum(vast[::-1], 1) > allowed).all(axis=0)).any():
        return Verdict(f"neither side of {levels.sources[first + apart.argmax()].name} is 0", regret)
    return Verdict(None, regret)


@dataclass
class _Optimality:
    levels: Levels
    design: Array
    point: Array
    tangent: Tangent
    blur: Blur
    binding: Array
    leeway: Array

    def __post_init__(self) -> None:
        self.sizes = np.maximum(np.abs(self.point), self.levels.usual)
        self.can_fall = self.point - self.levels.lower > self.leeway
        self.can_rise = self.levels.upper - self.point > self.leeway

    def verdict(self, named_prices: Array) -> Verdict:
        levels = self.levels
        prices = self._best_prices(np.zeros(len(self.binding)), self.binding)
        regret = self._regret(prices)
        if (restless := self._restless(prices)).any():
            return Verdict(f"the follower gains by changing {_variable(levels, restless)}", regret)
        # A named multiplier lies between the follower's one-sided rates if other prices can go with it.
        given = self._allowed(levels.naming.T @ named_prices)
        if (levels.naming @ given != named_prices).any():
            return Verdict("a named multiplier has the wrong sign, or its constraint is slack", regret)
        named = levels.naming.T.row_counts() > 0
        prices = np.where(named, given, prices)
        if self._restless(prices).any():
            prices = self._best_prices(given, self.binding & ~named)
        if self._restless(prices).any():
            return Verdict("a named multiplier is not the follower's rate for its constraint", regret)
        return Verdict(None, regret)

    def _allowed(self, prices: Array) -> Array:
        """Only a binding row has a price, and only an equality's can be negative."""
        return np.where(self.binding, np.where(self.levels.equality, prices, np.maximum(prices, 0)), 0.0)

    def _restless(self, prices: Array) -> Array:
        """The variables that the follower would move at these prices."""
        low, high = self._net_slopes(prices, 1.0)
        return (self.can_fall & ~(low <= 0)) | (self.can_rise & ~(high >= 0))

    def _net_slopes(self, prices: Array, share: float) -> tuple[Array, Array]:
        """The least and most that each slope can be with the prices paid, given a `share` of its allowance."""
        tangent, blur = self.tangent, self.blur
        net = tangent.slopes + tangent.jacobian.T @ prices
        terms = np.abs(tangent.slopes) + abs(tangent.jacobian.T) @ np.abs(prices)
        either_way = PROOF * terms + blur.jacobian.T @ np.abs(prices)
        return net - share * (blur.slopes_down + either_way), net + share * (blur.slopes_up + either_way)

    def _regret(self, prices: Array) -> float:
        """By weak duality, a bound on the gain from any move that is at most each variable's own size."""
        levels, point, tangent = self.levels, self.point, self.tangent
        net = tangent.slopes + tangent.jacobian.T @ prices
        # Beside a logarithm's pole, no number that can be stored has a slope of 0.
        grain = blur_around(levels, self.design, point, ROUNDING * np.abs(point), 0.0)
        falling = np.maximum(net - grain.slopes_down, 0) @ np.minimum(point - levels.lower, self.sizes)
        rising = np.maximum(-net - grain.slopes_up, 0) @ np.minimum(levels.upper - point, self.sizes)
        return float(falling + rising + np.abs(prices) @ np.abs(tangent.rows))

    def _best_prices(self, given: Array, free: Array) -> Array:
        """`given`, with the duals of the best feasible direction on the `free` rows. Only a suggestion."""
        prices, rows = given, self.tangent.jacobian.take(free)
        # First for the slopes as they are, which gives the least regret; then with most of their allowance.
        for share in (0.0, 0.9):
            low, high = self._net_slopes(prices, share)
            paid = rows.T @ prices[free]
            duals = self._duals(low - paid, high - paid, rows, self.levels.equality[free])
            prices = given.copy()
            prices[free] = duals
            prices = self._allowed(prices)
            if not self._restless(prices).any():
                break
        return prices

    def _duals(self, low: Array, high: Array, rows: Sparse, equality: Array) -> Array:
        zeros = np.zeros(len(equality))
        if not len(equality):
            return zeros
        rise, fall = self.can_rise, self.can_fall
        sizes = np.concatenate([self.sizes[rise], self.sizes[fall]])
        found = solve_lp(
            np.concatenate([high[rise], -low[fall]]),
            side_by_side(rows.take_columns(rise), -rows.take_columns(fall)),
            (np.where(equality, 0.0, -np.inf), zeros),
            (0 * sizes, sizes),
            sizes,
        )
        return zeros if found.prices is None else found.prices


def _variable(levels: Levels, marked: Array) -> str:
    return f"lower.{list(levels.problem.follower)[marked.argmax()]}"
