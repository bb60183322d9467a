"""What a state of the follower means to the leader: the objective, the rules of `upper` and the reports."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.gc_manager import PauseGC

from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.solvers.backends.bulk import BulkTranslator
from hovtcs.solvers.backends.compiled import Array, Batched, or_zero
from hovtcs.solvers.backends.sparse import Sparse
from hovtcs.solvers.backends.translate import Translator
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.symbolic.limits import checked_jacobian
from hovtcs.solvers.tolerances import PROOF, RULE

UNDEFINED_UPPER = "The objective or a constraint of `upper` is undefined or unbounded here."


class UpperLevel:
    """The `functions` are the minimised objective, the `rules` of `upper`, then any `extra` ones."""

    def __init__(
        self,
        problem: Bilevel,
        translate: Translator | BulkTranslator,
        inputs: tuple[Any, Any],
        in_state: Callable[[Any], Any] = ca.densify,
        extra: Sequence[Any] = (),
    ) -> None:
        """`inputs` are the design and the state. `in_state` writes a translated expression in those alone."""
        self._problem, self._translate, self._inputs, self._in_state = problem, translate, inputs, in_state
        objective = in_state(translate.all([problem.objective], ["the objective of `upper`"]))
        rules = translate.all(
            (row.body for row in problem.upper_rows), (row.source for row in problem.upper_rows)
        )
        others = in_state(ca.vertcat(rules, *extra))
        self.functions, self.rules = ca.vertcat(objective, others), slice(1, 1 + len(problem.upper_rows))
        self.equality = np.zeros(self.functions.numel(), dtype=bool)
        self.equality[self.rules] = [row.equality for row in problem.upper_rows]
        # Apart, since the objective's full row would defeat CasADi's colouring of the rest.
        both = ca.vertcat(*inputs[::-1])
        self._jacobian = ca.vertcat(checked_jacobian(objective, both), checked_jacobian(others, both))
        self._pattern = Sparse.pattern(self._jacobian)
        self._values, self._entries = Batched(inputs, [self.functions]), Batched(inputs, [self._jacobian])
        self._table = functools.cache(self._compiled)

    def values(self, design: Array, state: Array) -> Array:
        return self._values(design[None], state[None])[0][0]

    def jacobian(self, design: Array, state: Array) -> Sparse:
        """In the state, then in the design."""
        entries = self._entries(design[None], state[None])[0][0]
        return self._pattern.filled(or_zero(entries))

    def terms(self, design: Array, state: Array) -> Array:
        """For each function, the size of the terms that make it up."""
        return abs(self.jacobian(design, state)) @ np.abs(np.append(state, design))

    def judged(self, response: Response, sizes: Array | None = None) -> Response:
        """With its objective, and each rule held against its own terms. `sizes` are the proof's."""
        design, state = response.design, response.state
        if not np.isfinite(values := self.values(design, state)).all():
            return Response(design, Status.FAILED, failure=UNDEFINED_UPPER)
        amounts = np.abs(np.append(state, design))
        if sizes is not None:
            amounts[: len(sizes)] = np.maximum(amounts[: len(sizes)], PROOF / RULE * sizes)
        excess = np.where(self.equality, np.abs(values), values)[self.rules]
        terms = (abs(self.jacobian(design, state)) @ amounts)[self.rules] if len(excess) else excess
        broken = np.flatnonzero(excess > RULE * terms)
        return replace(
            response,
            status=Status.BREAKS_UPPER if len(broken) else Status.FEASIBLE,
            violation=float(excess[broken].sum()),
            objective=float(values[0]),
            upper_rows=values[self.rules],
            broken=broken,
        )

    def table(self, name: str, design: Array, state: Array) -> list[float | None]:
        """The values of one of the formulation's tables of expressions. An undefined one is None."""
        values = self._table(name)[1](design[None], state[None])[0][0]
        return np.where(np.isfinite(values), values + 0.0, np.array(None)).tolist()

    def _compiled(self, name: str) -> tuple[Any, Batched]:
        table = getattr(self._problem, name)
        expressions = table.values() if isinstance(table, dict) else table
        with PauseGC():  # it would walk the whole model again and again, and find nothing
            whole = self._in_state(self._translate.all(expressions, expressions))
        return whole, Batched(self._inputs, [whole])
