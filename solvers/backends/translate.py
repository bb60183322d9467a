"""Pyomo expressions as CasADi expressions."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes

from hovtcs.models.inputs.errors import InputError

_FUNCTIONS = (
    "exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan",
    "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "floor", "ceil",
)  # fmt: skip
# Seven times as fast as the operators, which search CasADi's overloads on each call.
_add, _times, _over, _power = (
    functools.partial(ca.SX.binary, code) for code in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_POW)
)
_OPERATORS: tuple[tuple[Any, Callable[..., Any]], ...] = (
    (
        (nodes.SumExpression, nodes.NPV_SumExpression),
        lambda *terms: functools.reduce(_add, terms or [ca.SX(0)]),
    ),
    (nodes.ProductExpression, _times),
    (nodes.DivisionExpression, _over),
    (nodes.PowExpression, _power),
    (nodes.NegationExpression, operator.neg),
    (nodes.Expr_ifExpression, ca.if_else),
)


class Kink(NamedTuple):
    switch: Any  # is 0 where the node changes its formula
    node: Any
    owner: Any


@functools.cache
def _operator(kind: Any) -> Callable[..., Any] | None:
    return next((apply for kinds, apply in _OPERATORS if issubclass(kind, kinds)), None)


class Translator(nodes.StreamBasedExpressionVisitor):
    """Gives each variable and mutable Param a symbol, kept in `symbols`.

    With `freeze`, Params and fixed variables that have no symbol yet become numbers instead.
    """

    def __init__(self, freeze: bool = False, steepness: Any = None) -> None:
        """`steepness` multiplies each varying exponent."""
        super().__init__()
        self._steepness = steepness
        self.symbols = ComponentMap()
        self.named: list[Any] = []
        self.kinks: list[Kink] = []
        self.exponents: list[Any] = []  # of e
        self._freeze = freeze
        self._done: dict[int, Any] = {}
        self._owner = ""

    def __call__(self, expression: Any, owner: Any = "the model") -> Any:
        self._owner = owner
        return self.walk_expression(expression)

    def all(self, expressions: Iterable[Any], owners: Iterable[Any]) -> Any:
        return column(map(self, expressions, owners))

    def symbol(self, leaf: Any) -> Any:
        if id(leaf) not in self._done:
            self._done[id(leaf)] = self.symbols[leaf] = ca.SX.sym(f"v{len(self.symbols)}")
        return self._done[id(leaf)]

    def vector(self, leaves: Iterable[Any]) -> Any:
        return column(self.symbol(leaf) for leaf in leaves)

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        if type(child) in native_types or not hasattr(child, "is_expression_type"):
            try:
                return False, ca.SX(float(child))
            except (TypeError, ValueError):
                raise self._refusal(repr(child)) from None
        if id(child) in self._done:
            return False, self._done[id(child)]
        if child.is_expression_type():
            return True, None
        is_variable = child.is_variable_type()
        is_data = child.fixed if is_variable else child.is_parameter_type()
        if not self._freeze if is_data else is_variable:
            return False, self.symbol(child)
        number = pyo.value(child, exception=False)
        if number is None:
            raise InputError(f"{child} has no value, but {self._owner} uses it. Give it one.")
        return False, ca.SX(float(number))

    def exitNode(self, node: Any, args: list[Any]) -> Any:
        if apply := _operator(node.__class__):
            if apply is _power and args[0].is_constant() and float(args[0]) > 0 and not args[1].is_constant():
                return apply(args[0], self._exponent(args[1], ca.log(args[0])))
            return apply(*args)
        if node.is_named_expression_type():
            self.named.append(node)
            self._done[id(node)] = args[0]
            return args[0]
        if isinstance(node, nodes.AbsExpression):
            self.kinks.append(Kink(args[0], node, self._owner))
            return ca.fabs(args[0])
        if isinstance(node, nodes.UnaryFunctionExpression) and (name := node.getname()) in _FUNCTIONS:
            if name in ("floor", "ceil"):
                self.kinks.append(Kink(args[0] - ca.floor(args[0] + 0.5), node, self._owner))
            return getattr(ca, name)(self._exponent(args[0], 1) if name in ("exp", "tanh") else args[0])
        if isinstance(node, nodes.InequalityExpression | nodes.RangedExpression | nodes.EqualityExpression):
            # Compared through the switches themselves, so that rounding cannot tell the two apart.
            switches = [high - low for low, high in itertools.pairwise(args)]
            self.kinks += [Kink(switch, node, self._owner) for switch in switches]
            if isinstance(node, nodes.EqualityExpression):
                return ca.eq(switches[0], 0)
            strict = node.strict if isinstance(node, nodes.RangedExpression) else [node.strict]
            holds = (
                (ca.lt if each else ca.le)(0, switch) for each, switch in zip(strict, switches, strict=True)
            )
            return functools.reduce(ca.logic_and, holds)
        raise self._refusal(f"{str(node)[:200]} ({type(node).__name__})")

    def _exponent(self, exponent: Any, log_of_base: Any) -> Any:
        exponent = exponent if self._steepness is None else self._steepness * exponent
        self.exponents.append(exponent * log_of_base)
        return exponent

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"Cannot translate {what} in {self._owner}. Write it with + - * / **, Expr_if and Pyomo's "
            "elementary functions."
        )


def column(entries: Iterable[Any]) -> Any:
    return ca.vertcat(ca.SX(0, 1), *entries)
