"""The linear equalities of `upper` among design variables, solved for some of those variables."""

from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from hovtcs.models.contract.bilevel import Bilevel, variables_in
from hovtcs.solvers.backends.compiled import Array


def linear_row(body: Any, places: dict[int, int]) -> Array | None:
    """The coefficients at their variables' `places` (by id), then the right-hand side. None if not linear."""
    form = generate_standard_repn(body, quadratic=False)
    if not form.is_linear():
        return None
    row = np.append(np.zeros(len(places)), -form.constant)
    row[[places[id(variable)] for variable in form.linear_vars]] = form.linear_coefs
    return row


class Equalities:
    """`matrix @ design == targets`. The `dependent` variables are those with the widest `spans`."""

    def __init__(self, problem: Bilevel, spans: Array) -> None:
        places = {id(variable): place for place, variable in enumerate(problem.design.values())}
        rows = []
        for row in problem.upper_rows:
            on_design = row.equality and all(id(variable) in places for variable in variables_in([row.body]))
            if on_design and (linear := linear_row(row.body, places)) is not None:
                rows.append(linear)
        table = np.reshape(rows, (len(rows), len(places) + 1))
        self.matrix, self.targets = table[:, :-1].copy(), table[:, -1].copy()
        self._eliminate(table, spans)

    def follow(self, designs: Array) -> Array:
        """The dependent variables' values, from the others'."""
        others = designs.copy()
        others[:, self.dependent] = 0.0
        return (self._solved[:, -1] - others @ self._solved[:, :-1].T) / self._pivots

    def determined_by(self, known: Array) -> Array:
        """`known`, and the dependent variables that follow from those alone."""
        determined = known.copy()
        determined[self.dependent] = np.count_nonzero(self._solved[:, :-1][:, ~known], axis=1) == 1
        return determined

    def _eliminate(self, table: Array, spans: Array) -> None:
        """Gauss-Jordan elimination."""
        chosen: dict[int, int] = {}
        for row in range(len(table)):
            weights = np.abs(table[row, :-1])
            weights = np.where(weights > 1e-10 * np.abs(self.matrix[row]).max(initial=0), weights * spans, 0)
            if weights.any():
                place = chosen[row] = int(weights.argmax())
                others = np.arange(len(table)) != row
                table[others] -= np.outer(table[others, place] / table[row, place], table[row])
        self.dependent = list(chosen.values())
        self._solved, self._pivots = table[list(chosen)], table[list(chosen), self.dependent]
