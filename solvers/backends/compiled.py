"""CasADi functions and Ipopt, called on NumPy arrays without CasADi's slow conversions."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Ipopt's default of relaxing bounds moves prices by percents, and takes fractional powers below 0.
IPOPT_DEFAULTS = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "tol": 1e-10}


class Batched:
    """A function of vectors, evaluated for each row of its arguments. Outputs hold only the nonzeros."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._function = ca.Function("f", list(inputs), list(outputs))
        self.widths = [each.numel() for each in inputs]
        self._sizes = [output.nnz() for output in outputs]
        self._buffers: dict[int, Any] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        count = len(arguments[0])
        results = [np.empty((count, size)) for size in self._sizes]
        if count == 0:
            return results
        if count not in self._buffers:
            self._buffers[count] = (self._function.map(count) if count > 1 else self._function).buffer()
        _run(self._buffers[count], arguments, results)
        return results


class Nlp:
    """Ipopt on min f(x, p) subject to bounds on x and g(x, p), compiled once."""

    def __init__(
        self, x: Any, p: Any, f: Any, g: Any, options: Mapping[str, Any], derivatives: Any = None
    ) -> None:
        """`derivatives` has CasADi's `jac_g` and `hess_lag`, if they are not to be derived."""
        settings = {
            **(derivatives or {}),
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "inputs_check": False,
        }
        problem = {"x": x, "p": p, "f": ca.densify(f), "g": ca.densify(g)}
        self._solver = ca.nlpsol(
            "ipopt", "ipopt", problem, settings | {"ipopt": IPOPT_DEFAULTS | dict(options)}
        )
        self._buffer = self._solver.buffer()
        self._inputs = self._solver.name_in()
        self._outputs = {name: self._solver.nnz_out(name) for name in self._solver.name_out()}
        self._zeros = {name: np.zeros(self._solver.nnz_in(name)) for name in self._inputs}

    def __call__(self, **arguments: Array) -> tuple[dict[str, Array], str]:
        """CasADi's `nlpsol` outputs, and Ipopt's return status."""
        results = {name: np.full(size, np.nan) for name, size in self._outputs.items()}
        given = [arguments.get(name, self._zeros[name]) for name in self._inputs]
        _run(self._buffer, given, list(results.values()))
        status = self._buffer[0].stats()["return_status"]
        # CasADi takes Ctrl-C from Python and ends only this one solve.
        if status in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            raise KeyboardInterrupt
        return results, status


def _run(buffered: Any, arguments: Sequence[Array], results: Sequence[Array]) -> None:
    buffer, evaluate = buffered
    held = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    for place, array in enumerate(held):
        if array.size:
            buffer.set_arg(place, array.data)
    for place, array in enumerate(results):
        if array.size:
            buffer.set_res(place, array.data)
    evaluate()


def or_zero(values: Array) -> Array:
    """Where they are infinite or undefined."""
    return np.where(np.isfinite(values), values, 0.0)


def bounds_of(variables: Sequence[Any]) -> tuple[Array, Array]:
    return _limits([variable.bounds for variable in variables])


def limits_of(constraints: Sequence[Any]) -> tuple[Array, Array]:
    return _limits([(constraint.lb, constraint.ub) for constraint in constraints])


def _limits(pairs: Sequence[tuple[float | None, float | None]]) -> tuple[Array, Array]:
    lower = np.array([-np.inf if low is None else low for low, _ in pairs], dtype=float)
    upper = np.array([np.inf if high is None else high for _, high in pairs], dtype=float)
    return lower, upper
