"""The largest lower level that is accepted. Time and memory follow the nonzeros of its derivatives."""

from typing import Any

import casadi as ca
import numpy as np

from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.inputs.errors import InputError

MOST_UNKNOWNS = 200_000
MOST_WITH_COLUMNS = 600_000  # beside the uses and the least costs
MOST_NONZEROS = 2_000_000
_NONZEROS_A_VARIABLE = 4  # which only generated columns have enough variables to need
MOST_TO_BRANCH = 2000  # a follower that is not convex has dense derivatives, and a tree search a design
_LONG_ROW = 64  # entries: as many sweeps still cost less than translating the model did


def require_few_enough(problem: Bilevel) -> None:
    count = len(problem.follower) + len(problem.lower_rows) + len(problem.pairs)
    if count > (most := MOST_WITH_COLUMNS if problem.columns else MOST_UNKNOWNS):
        raise InputError(
            f"`lower` has {count:,} variables and constraints, past the limit of {most:,}. "
            "Merge some of them, or solve its independent parts one at a time."
        )


def is_few_enough_to_branch(problem: Bilevel) -> bool:
    return len(problem.follower) + len(problem.lower_rows) <= MOST_TO_BRANCH


def require_few_enough_to_branch(problem: Bilevel) -> None:
    if not is_few_enough_to_branch(problem):
        raise InputError(
            f"`lower` has whole numbers, and more than the {MOST_TO_BRANCH:,} variables and constraints that "
            "such a follower may have. Merge some of them, or relax the whole numbers."
        )


def checked_jacobian(functions: Any, variables: Any, symmetric: bool = False) -> Any:
    """Its pattern comes first, which is cheap even where the matrix would fill the memory."""
    functions, shape = ca.densify(functions), (functions.numel(), variables.numel())
    pattern = ca.jacobian_sparsity(functions, variables) if all(shape) else ca.Sparsity(*shape)
    count = pattern.nnz()
    if count > (most := max(MOST_NONZEROS, _NONZEROS_A_VARIABLE * shape[1])):
        raise InputError(
            f"The derivatives of `lower` have {count:,} nonzeros, past the limit of {most:,}. Where a "
            "long sum stands inside a power or a product, give it a variable and an equality of its own."
        )
    is_long = np.diff(pattern.T.colind()) > _LONG_ROW
    if not symmetric and is_long.any() and not is_long.all():
        # Long rows need a sweep each forward, and long columns one each backward. Apart, few sweeps do.
        parts = [np.flatnonzero(rows).tolist() for rows in (is_long, ~is_long)]
        stacked = ca.vertcat(*(ca.jacobian(functions[rows], variables) for rows in parts))
        return stacked[np.argsort(np.concatenate(parts)).tolist(), :]
    return ca.jacobian(functions, variables, {"symmetric": symmetric}) if count else type(functions)(*shape)
