"""The design space: designs from genes in the unit cube, and from the values that a user gives."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.repn import generate_standard_repn

from hovtcs.models.bilevel import Bilevel, Coding, variables_in
from hovtcs.models.errors import InputError, brief, suggestion
from hovtcs.models.settings import plain
from hovtcs.solvers.compiled import Array, bounds_of
from hovtcs.solvers.lookup import silenced

_TYPED_PRECISION = 1e-3  # so that 0.333 is one lane of three


class DesignSpace:
    """A variable that a linear equality of `upper` determines has no gene: it follows the others."""

    def __init__(self, problem: Bilevel, coding: Coding | None = None) -> None:
        self._problem = problem
        self.keys = list(problem.design)
        variables = list(problem.design.values())
        self.integer = np.array([not variable.is_continuous() for variable in variables], dtype=bool)
        self.lower, self.upper = bounds_of(variables)
        self.lower[self.integer] = np.ceil(self.lower[self.integer])
        self.upper[self.integer] = np.floor(self.upper[self.integer])
        for variable, crossed in zip(variables, self.lower > self.upper, strict=True):
            if crossed:
                raise InputError(f"{variable.name} has no value within its bounds. Correct them.")
        self.initial = np.array([np.nan if v.value is None else v.value for v in variables], dtype=float)
        self._coding = [
            ([self.keys.index(key) if key in self.keys else None for key in keys], decode)
            for keys, decode in (problem.coding if coding is None else coding).items()
            if any(key in self.keys for key in keys)
        ]
        coded = np.zeros(len(variables), dtype=bool)
        coded[[place for places, _ in self._coding for place in places if place is not None]] = True
        self._matrix, self._targets = self._linear_equalities()
        self.dependent, self._follows = self._eliminate(~(coded | self.integer))
        self._ranged = np.flatnonzero(~coded & ~np.isin(np.arange(len(coded)), self.dependent))

        low, high = self.lower[self._ranged], self.upper[self._ranged]
        if not np.isfinite(high - low).all():
            implied = _implied_bounds(problem)
            low, high = implied[0][self._ranged], implied[1][self._ranged]
        self.without_range = [self.keys[i] for i in self._ranged[~np.isfinite(high - low)]]
        # Good enough for starting points; the GA refuses a variable without a range.
        centre = np.clip(np.nan_to_num(self.initial[self._ranged]), low, high)
        reach = 10 * np.maximum(np.abs(centre), 1)
        self._low = np.where(np.isfinite(low), low, centre - reach)
        self._high = np.where(np.isfinite(high), high, centre + reach)

        extra = sum(len(places) for places, _ in self._coding)
        self.gene_count = len(self._ranged) + extra
        self.levels = np.zeros(self.gene_count)  # how many values an integer gene has; 0 if continuous
        whole = self.integer[self._ranged]
        self._low[whole], self._high[whole] = np.ceil(self._low[whole]), np.floor(self._high[whole])
        self.levels[: len(self._ranged)] = np.where(whole, self._high - self._low + 1, 0)

    def require_ranges(self) -> None:
        if self.without_range:
            raise InputError(
                f"The GA has no range for the design variable upper.{self.without_range[0]}. Give it both "
                "bounds, or use --method mpec."
            )

    def decode(self, genes: Array) -> Array:
        genes = np.where(genes < 1e-9, 0.0, np.where(genes > 1 - 1e-9, 1.0, genes))
        designs = np.zeros((len(genes), len(self.keys)))
        used = len(self._ranged)
        shares, levels = genes[:, :used], self.levels[:used]
        stepped = np.minimum(self._low + np.floor(shares * levels), self._high)
        designs[:, self._ranged] = np.where(levels > 0, stepped, self._low * (1 - shares) + self._high * shares)
        for places, decode in self._coding:
            values = np.array([_decoded(decode, row) for row in genes[:, used : used + len(places)].tolist()])
            for column, place in enumerate(places):
                if place is not None:
                    designs[:, place] = values[:, column]
            used += len(places)
        return self.settle(designs)

    def settle(self, designs: Array) -> Array:
        """Within bounds, whole where they must be, and with the dependent variables following."""
        designs = np.clip(np.where(self.integer, np.round(designs), designs), self.lower, self.upper)
        if self.dependent:
            designs[:, self.dependent] = 0.0
            values = (self._follows[:, -1] - designs @ self._follows[:, :-1].T) / self._pivots
            held = np.clip(values, self.lower[self.dependent], self.upper[self.dependent])
            designs[:, self.dependent] = np.where(np.abs(values - held) < 1e-12, held, values)
        return designs + 0.0

    def room(self, designs: Array) -> Array:
        """How far the dependent variables are inside their finite bounds. Negative is outside."""
        room = np.hstack([(designs - self.lower)[:, self.dependent], (self.upper - designs)[:, self.dependent]])
        return room[:, np.isfinite(np.concatenate([self.lower[self.dependent], self.upper[self.dependent]]))]

    def tidier(self, design: Array) -> list[Array]:
        """Plainer designs that may be as good, plainest first: at initial values, rounded, on bounds."""
        near = 1e-6 * np.minimum(self.upper - self.lower, np.maximum(np.abs(design), 1))
        snapped = np.where(design - self.lower <= near, self.lower, design)
        snapped = np.where(self.upper - snapped <= near, self.upper, snapped)
        rounded = [float(f"{value:.8g}") for value in snapped]
        options = self.settle(
            np.array([np.where(np.isnan(self.initial), snapped, self.initial), rounded, snapped])
        )
        kept = {o.tobytes(): o for o in options if (o != design).any() and (self.room(o[None]) >= 0).all()}
        return list(kept.values())

    def named(self, design: Array) -> dict[str, float]:
        values = zip(self.keys, design.tolist(), self.integer, strict=True)
        return self._problem.fixed | {key: int(value) if whole else value for key, value, whole in values}

    def complete(self, given: Mapping[str, Any]) -> Array:
        """A user's design, checked. Variables that the equalities determine may be left out."""
        design = np.full(len(self.keys), np.nan)
        for key, value in given.items():
            self._check(key, plain(value))
            if key in self.keys:
                design[self.keys.index(key)] = value
        missing = np.isnan(design)
        block = self._matrix[:, missing]
        if missing.any() and (not block.size or np.linalg.matrix_rank(block) < missing.sum()):
            shown = missing & ~block.any(axis=0).astype(bool)[np.cumsum(missing) - 1] if block.size else missing
            names = [self.keys[i] for i in np.flatnonzero(shown if shown.any() else missing)]
            raise InputError(f"The design lacks {', '.join(names)}. Add --design {names[0]}=VALUE.")
        if missing.any():
            known = self._targets - self._matrix[:, ~missing] @ design[~missing]
            design[missing] = np.linalg.lstsq(block, known)[0]
        settled = self.settle(design[None])[0]
        moved = np.abs(settled - design) > _TYPED_PRECISION * np.maximum(np.abs(design), 1)
        if (moved & ~missing).any() or (self.room(settled[None]) < 0).any():
            at_fault = moved if (moved & ~missing).any() else np.isin(np.arange(len(design)), self.dependent)
            place = np.flatnonzero(at_fault & ~missing if (at_fault & ~missing).any() else at_fault)[0]
            whole = [self.keys[i] for i in np.flatnonzero(self.integer)]
            rule = f"a whole number of {', '.join(whole)}" if whole else "the bounds and equalities of `upper`"
            nearest = f" The nearest is {settled[place]:.6g}." if moved[place] else " Change the design."
            raise InputError(f"{self.keys[place]} = {design[place]:g} does not fit {rule}.{nearest}")
        return settled

    def _check(self, key: str, value: Any) -> None:
        fixed = self._problem.fixed
        if key not in self.keys and key not in fixed:
            raise InputError(f"Unknown design key {brief(key)} for this policy. {suggestion(key, self.keys)}")
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
            raise InputError(f"The design's '{key}' must be a finite number, not {brief(value)}.")
        if key in fixed:
            if value != fixed[key]:
                raise InputError(f"The design's '{key}' is fixed at {fixed[key]:g} here. Leave it out.")
            return
        place = self.keys.index(key)
        if not self.lower[place] <= value <= self.upper[place]:
            low, high = self.lower[place], self.upper[place]
            rule = f"at least {low:g}" if value < low else f"at most {high:g}"
            raise InputError(f"The design's '{key}' must be {rule}, not {value:g}.")
        if self.integer[place] and value != round(value):
            raise InputError(f"The design's '{key}' must be a whole number, not {value:g}.")

    def _linear_equalities(self) -> tuple[Array, Array]:
        places = {id(variable): place for place, variable in enumerate(self._problem.design.values())}
        matrix, targets = [], []
        for row in self._problem.upper_rows:
            if row.equality and all(id(variable) in places for variable in variables_in([row.body])):
                form = generate_standard_repn(row.body, quadratic=False)
                if form.is_linear():
                    matrix.append(np.zeros(len(places)))
                    matrix[-1][[places[id(variable)] for variable in form.linear_vars]] = form.linear_coefs
                    targets.append(-form.constant)
        return np.reshape(matrix, (len(targets), len(places))), np.array(targets, dtype=float)

    def _eliminate(self, eligible: Array) -> tuple[list[int], Array]:
        """Gauss-Jordan elimination, each time on the variable whose range absorbs the most."""
        table = np.hstack([self._matrix, self._targets[:, None]])
        spans = np.minimum(self.upper - self.lower, 1e30) * eligible
        chosen: dict[int, int] = {}
        for row in range(len(table)):
            weights = np.abs(table[row, :-1])
            weights = np.where(weights > 1e-10 * np.abs(self._matrix[row]).max(initial=0), weights * spans, 0)
            if weights.any():
                place = chosen[row] = int(weights.argmax())
                others = np.arange(len(table)) != row
                table[others] -= np.outer(table[others, place] / table[row, place], table[row])
        self._pivots = table[list(chosen), list(chosen.values())]
        return list(chosen.values()), table[list(chosen)]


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


def _implied_bounds(problem: Bilevel) -> tuple[Array, Array]:
    """Bounds on the design that follow from the constraints of both levels."""
    rows = [row for row in problem.upper_rows + problem.lower_rows if variables_in([row.body])]
    saved = [(variable, variable._lb, variable._ub) for variable in variables_in(row.body for row in rows)]
    scratch = pyo.ConcreteModel()
    scratch.rows = pyo.Constraint(
        range(len(rows)), rule=lambda _, i: (0 if rows[i].equality else None, rows[i].body, 0)
    )
    try:
        with silenced():
            for constraint in [*scratch.rows.values()] * 5:
                with contextlib.suppress(Exception):
                    fbbt(constraint)
        return bounds_of(list(problem.design.values()))
    finally:
        for variable, low, high in saved:
            variable.setlb(low)
            variable.setub(high)
