"""The design space: designs from genes in the unit cube."""

import itertools
import math
from typing import Any

import numpy as np

from hovtcs.models.contract.bilevel import Bilevel, Coding
from hovtcs.models.contract.no_bound import NO_BOUND
from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.backends.compiled import Array, bounds_of, or_zero
from hovtcs.solvers.designs.equalities import Equalities, linear_rules
from hovtcs.solvers.designs.rules import Rules
from hovtcs.solvers.symbolic.ranges import IDLE, implied_bounds, whole_range

_MOST_CORNERS = 16
_ON_EDGE = 1e-9  # a gene this near to 0 or 1 is on it


class DesignSpace:
    """A variable that a linear equality of `upper` determines has no gene: it follows the others.

    Nor have the `auxiliary` variables, which follow the follower's response.
    """

    def __init__(self, problem: Bilevel, auxiliary: Array, coding: Coding | None = None) -> None:
        self.fixed, self.auxiliary = problem.fixed, auxiliary
        self.keys = list(problem.design)
        self._hidden = auxiliary & np.isin(self.keys, problem.hidden)
        variables = list(problem.design.values())
        self.integer = np.array([not variable.is_continuous() for variable in variables], dtype=bool)
        self.lower, self.upper = whole_range(*bounds_of(variables), self.integer)
        for variable, crossed in zip(variables, self.lower > self.upper, strict=True):
            if crossed:
                raise InputError(f"{variable.name} has no value within its bounds. Correct them.")
        self.initial = np.array([np.nan if v.value is None else v.value for v in variables], dtype=float)
        self._idle = np.nan_to_num(self.initial)[None]
        self._coding = [
            ([self.keys.index(key) if key in self.keys else None for key in keys], decode)
            for keys, decode in (problem.coding if coding is None else coding).items()
            if any(key in self.keys for key in keys)
        ]
        coded = np.zeros(len(variables), dtype=bool)
        coded[[place for places, _ in self._coding for place in places if place is not None]] = True
        table, equal = linear_rules(problem, auxiliary)
        widths = np.minimum(self.upper - self.lower, 1e30) * ~(coded | self.integer)
        self.equalities = Equalities(table[equal], widths)
        self.dependent = self.equalities.dependent
        self._ranged = np.flatnonzero(~coded & ~auxiliary & ~np.isin(np.arange(len(coded)), self.dependent))

        low, high = self.lower[self._ranged], self.upper[self._ranged]
        if not (high - low <= IDLE).all():
            low, high = implied_bounds(problem, [variables[place] for place in self._ranged])
        self.without_range = [self.keys[i] for i in self._ranged[~np.isfinite(high - low)]]
        # Good enough for starting points; the GA refuses a variable without a range.
        centre = np.clip(np.nan_to_num(self.initial[self._ranged]), low, high)
        reach = 10 * np.maximum(np.abs(centre), 1)
        self._low = np.where(np.isfinite(low), low, centre - reach)
        self._high = np.where(np.isfinite(high), high, centre + reach)

        self.spans = np.where(np.isfinite(self.upper - self.lower), self.upper - self.lower, 1.0)
        self.spans[self._ranged] = self._high - self._low

        extra = sum(len(places) for places, _ in self._coding)
        self.gene_count = len(self._ranged) + extra
        self.levels = np.zeros(self.gene_count)  # how many values an integer gene has; 0 if continuous
        whole = self.integer[self._ranged]
        self._low, self._high = whole_range(self._low, self._high, whole)
        self.levels[: len(self._ranged)] = np.where(whole, self._high - self._low + 1, 0)
        unit = np.eye(len(variables))[self.dependent]
        bounded = np.isfinite(np.concatenate([self.lower[self.dependent], self.upper[self.dependent]]))
        self.room_slopes = np.vstack([unit, -unit])[bounded]
        self._room_at_zero = np.concatenate([-self.lower[self.dependent], self.upper[self.dependent]])[bounded]
        self.rules = self._rules(np.vstack([table, -table[equal]]), coded)

    def _rules(self, table: Array, coded: Array) -> Rules:
        """In the ranged variables alone, with the dependent ones written out."""
        table = np.vstack([table, np.column_stack([-self.room_slopes, self._room_at_zero])])
        designs = np.eye(len(self.keys) + 1, len(self.keys))
        designs[:, self.dependent] = self.equalities.follow(designs)
        moves = designs[:-1] - designs[-1]
        matrix, limits = table[:, :-1] @ moves.T, table[:, -1] - table[:, :-1] @ designs[-1]
        matrix[np.abs(matrix) <= 1e-12 * np.abs(table[:, :-1]) @ np.abs(moves.T)] = 0.0
        kept = ~matrix[:, coded].any(axis=1)
        return Rules(
            matrix[kept][:, self._ranged], limits[kept], self._low, self._high, self.integer[self._ranged]
        )

    def require_ranges(self) -> None:
        if self.without_range:
            raise InputError(
                f"The GA has no range for the design variable upper.{self.without_range[0]}. Give it both "
                f"bounds, below {NO_BOUND:g}, or use --method mpec."
            )

    def resolution_warnings(self, design: Array) -> list[str]:
        """For a design with a variable on an end of a range so vast that ordinary values are lost beside it."""
        values, blind = design[self._ranged], _ON_EDGE * (self._high - self._low)
        lost = np.flatnonzero((blind >= 1) & (np.abs(values) < blind))
        return [
            f"The range of upper.{self.keys[self._ranged[place]]} is so wide that the GA cannot tell values "
            f"below {blind[place]:.0e} apart. Give it tighter bounds, or use --method mpec."
            for place in lost[:1]
        ]

    def decode(self, genes: Array) -> Array:
        genes = np.where(genes < _ON_EDGE, 0.0, np.where(genes > 1 - _ON_EDGE, 1.0, genes))
        designs = self._idle.repeat(len(genes), axis=0)
        used = len(self._ranged)
        designs[:, self._ranged] = self.values(genes)
        for places, decode in self._coding if len(genes) else ():
            values = np.array([_decoded(decode, row) for row in genes[:, used : used + len(places)].tolist()])
            for column, place in enumerate(places):
                if place is not None:
                    designs[:, place] = values[:, column]
            used += len(places)
        return self.settle(designs)

    def values(self, genes: Array) -> Array:
        """Of the variables that have a plain range, which is what the `rules` are written in."""
        shares, levels = genes[:, : len(self._ranged)], self.levels[: len(self._ranged)]
        stepped = np.minimum(self._low + np.floor(shares * levels), self._high)
        return np.where(levels > 0, stepped, self._low * (1 - shares) + self._high * shares)

    def genes(self, values: Array, others: Array) -> Array:
        """The inverse of `values`, with the coded genes of `others`."""
        count, genes = len(self._ranged), np.broadcast_to(others, (len(values), self.gene_count)).copy()
        whole = self.levels[:count] > 0
        genes[:, :count] = np.clip(
            (values - self._low + 0.5 * whole) / (self._high - self._low + whole + 1e-300), 0, 1
        )
        return genes

    def slopes(self, genes: Array, free: Array) -> Array:
        """Of the design, with a column for each `free` gene. A coding is a black box, so it is differenced."""
        here = genes[free]
        steps = np.where(free < len(self._ranged), 0.5, 1e-5 * np.maximum(np.minimum(here, 1 - here), 1e-3))
        ends = np.array([here - steps, here + steps])
        ends = np.where(ends < _ON_EDGE, 0.0, np.where(ends > 1 - _ON_EDGE, 1.0, ends))
        moved = np.full((2, len(free), len(genes)), genes)
        moved[:, np.arange(len(free)), free] = ends
        down, up = self.decode(moved.reshape(-1, len(genes))).reshape(2, len(free), len(self.keys))
        return or_zero((up - down).T / (ends[1] - ends[0]))

    def repaired(self, genes: Array, rng: np.random.Generator) -> Array:
        """Moved to where the linear rules hold."""
        values, genes = self.values(genes), genes.copy()
        for i in np.flatnonzero(~self.rules.kept_by(values)):
            genes[i] = self.genes(self.rules.repaired(values[i], rng)[None], genes[i])[0]
        return genes

    def neighbours(self, genes: Array, repair: np.random.Generator | None = None) -> Array:
        """A whole-number step or swap away. Those that break a linear rule are dropped, or else repaired."""
        near = self.genes(self.rules.neighbours(self.values(genes[None])[0]), genes)
        near = self.repaired(near, repair) if repair else near
        return near[self.rules.kept_by(self.values(near))]

    def rounded(self, design: Array) -> Array:
        """Whole where it must be, and within the linear rules."""
        design = design.copy()
        design[self._ranged] = self.rules.rounded(design[self._ranged])
        return self.settle(design[None])[0]

    def whole_neighbours(self, design: Array) -> Array:
        values = self.rules.neighbours(design[self._ranged])
        near = np.tile(design, (len(values), 1))
        near[:, self._ranged] = values
        return self.settle(near[self.rules.kept_by(values) | ~self.levels.all()])

    def guess(self) -> Array | None:
        """The genes that codings with a method `guess` propose, with all others in the middle."""
        genes, used, is_known = np.full(self.gene_count, 0.5), len(self._ranged), False
        for places, decode in self._coding:
            if (own := getattr(decode, "guess", lambda: None)()) is not None:
                genes[used:][: len(places)], is_known = np.clip(own, 0, 1), True
            used += len(places)
        return genes if is_known else None

    def landmarks(self) -> Array:
        """Genes at which a response that jumps often has a value of its own: nearest 0, and in the corners."""
        zero = self.genes(np.clip(0.0, self._low, self._high)[None], np.zeros(self.gene_count))
        corners = itertools.islice(itertools.product((0.0, 1.0), repeat=self.gene_count), _MOST_CORNERS)
        return np.vstack([zero, *corners])

    def near_zero(self, gene: int) -> Array:
        """Values of a gene whose range is so wide that even spacing would step over all of ordinary size."""
        if gene >= len(self._ranged) or self.levels[gene] or self._high[gene] - self._low[gene] <= 200:
            return np.empty(0)
        low, high = self._low[gene], self._high[gene]
        sizes = 10 ** np.arange(-1, np.log10((high - low) / 30), 0.5)[:24]
        genes = (np.clip(0, low, high) + np.append(sizes, -sizes) - low) / (high - low)
        return genes[(genes > 0) & (genes < 1)]

    def settle(self, designs: Array) -> Array:
        """Within bounds, whole where they must be, and with the dependent variables following."""
        designs = np.where(self.integer, np.rint(designs), designs).clip(self.lower, self.upper)
        if self.dependent:
            values, noise = self.equalities.follow(designs), self.equalities.rounding(designs)
            held = np.clip(values, self.lower[self.dependent], self.upper[self.dependent])
            designs[:, self.dependent] = np.where(np.abs(values - held) <= noise, held, values)
        return designs + 0.0

    def room(self, designs: Array) -> Array:
        """How far the dependent variables are inside their finite bounds. Negative is outside."""
        if not self.dependent:
            return np.empty((len(designs), 0))
        return np.nan_to_num(designs) @ self.room_slopes.T + self._room_at_zero

    def movable(self, design: Array) -> Array:
        """The variables that can change a little either way."""
        near = 1e-7 * np.minimum(self.spans, np.maximum(np.abs(design), 1))
        return ~self.integer & (design > self.lower + near) & (design < self.upper - near)

    def tidier(self, design: Array) -> list[Array]:
        """Plainer designs that may be as good, plainest first: at initial values, rounded, on bounds."""
        near = 1e-6 * np.minimum(self.spans, np.maximum(np.abs(design), 1))
        snapped = np.where(design - self.lower <= near, self.lower, design)
        snapped = np.where(self.upper - snapped <= near, self.upper, snapped)
        rounded = [float(f"{value:.8g}") for value in snapped]
        options = self.settle(
            np.array([np.where(np.isnan(self.initial), snapped, self.initial), rounded, snapped])
        )
        kept = {o.tobytes(): o for o in options if (o != design).any() and (self.room(o[None]) >= 0).all()}
        return list(kept.values())

    def named(self, design: Array) -> dict[str, float]:
        """Without the auxiliary variables that a rewriting has added."""
        values = zip(self.keys, design.tolist(), self.integer, self._hidden, strict=True)
        return self.fixed | {key: int(v) if whole else v for key, v, whole, hidden in values if not hidden}


def _decoded(decode: Any, genes: list[float]) -> list[float]:
    try:
        values = [float(value) for value in decode(*genes)]
    except ArithmeticError:
        return [math.nan] * len(genes)
    except Exception as error:
        raise InputError(
            f"The formulation's coding failed on the genes {genes}: {error!r}. Correct it."
        ) from error
    if len(values) != len(genes):
        raise InputError(
            f"The formulation's coding gave {len(values)} values for {len(genes)} keys. Match them."
        )
    return values
