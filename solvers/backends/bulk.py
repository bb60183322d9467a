"""Thousands of Pyomo expressions as one CasADi vector, in a few operations on whole vectors.

A call to CasADi costs far more than the arithmetic that it records. So the expressions are walked side by
side, and their nodes of one kind become one operation. A factor of 0 leaves a structural zero, which depends
on nothing.
"""

import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as nodes
from pyomo.core.base.var import VarData

from hovtcs.models.contract.arrays import Array, ArrayVar, Repeated, Total, arrays_in, count_of
from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.backends.translate import Translator

# A step yields the step whose vector it needs, so that no depth of nesting meets Python's limit on recursion.
Step = Generator[Any, Any, Any]

_SUMS = (nodes.SumExpression, nodes.NPV_SumExpression)
_UNKNOWN = -1


class BulkTranslator:
    """Params and fixed variables become numbers."""

    def __init__(self, *groups: Sequence[Any]) -> None:
        """Each group of variables, or of repeated ones, gets one of the `vectors`. No other may be free."""
        self.vectors = [ca.MX.sym(f"v{n}", sum(map(count_of, group))) for n, group in enumerate(groups)]
        self.divisor: Callable[[Any], Any] = lambda vector: vector  # may rewrite the varying denominators
        self._scalar = Translator(freeze=True)
        # The variables, and then the named expressions, have their places in one long row of blocks.
        self._blocks = list(self.vectors)
        self._starts = [0, *itertools.accumulate(each.numel() for each in self.vectors)]
        self._places: dict[int, int] = {}
        self._spans: dict[int, Any] = {}  # for an ArrayVar, the place of each member
        self._held: list[Any] = []  # so that no id is used again
        place = 0
        for entry in itertools.chain(*groups):
            if type(entry) is Repeated:
                span = entry.template
                places = self._spans.setdefault(id(span.of), np.full(len(span.of), _UNKNOWN))
                places[_slice(span)] = np.arange(place, place + entry.count)
            else:
                self._places[id(entry)] = place
            place += count_of(entry)

    def all(self, expressions: Iterable[Any], owners: Iterable[Any]) -> Any:
        expressions, parts = list(expressions), [ca.MX(0, 1)]
        try:
            for is_repeated, run in itertools.groupby(expressions, lambda each: type(each) is Repeated):
                some = list(run)
                parts += map(_run, map(self._repeated, some) if is_repeated else [self._vector(some)])
        except InputError:
            for expression, owner in zip(expressions, owners, strict=False):  # to say whose fault it is
                if type(expression) is not Repeated:
                    self._scalar_refusal(expression, owner)
            raise
        return ca.vertcat(*parts)

    def _scalar_refusal(self, expression: Any, owner: Any) -> None:
        for array in arrays_in(getattr(expression, "expr", expression)):
            raise InputError(f"{owner} has {array}, and so no one value. Add it up with `total`.")
        self._scalar(expression, owner)

    def _vector(self, members: list[Any]) -> Step:
        """With an entry for each of these nodes."""
        if len(kinds := set(map(type, members))) == 1:
            return (yield self._of_one_type(members))
        if kinds <= native_numeric_types:
            return _numbers(members)
        return (yield self._in_groups(members, map(type, members), self._of_one_type))

    def _in_groups(self, members: list[Any], keys: Iterable[Any], step: Callable[[list[Any]], Step]) -> Step:
        groups, parts = defaultdict[Any, list[int]](list), []
        for place, key in enumerate(keys):
            groups[key].append(place)
        for places in groups.values():
            parts.append((yield step([members[place] for place in places])))
        return _picked(ca.vertcat(*parts), np.argsort(np.concatenate(list(groups.values())), kind="stable"))

    def _of_one_type(self, members: list[Any]) -> Step:
        first = members[0]
        if type(first) in native_numeric_types:
            return _numbers(members)
        if isinstance(first, VarData):
            places = [*map(self._places.get, map(id, members))]
            if None not in places:
                return self._gathered(np.array(places))
            return (
                yield self._in_groups(members, (self.place(each) is None for each in members), self._leaves)
            )
        if not getattr(first, "is_expression_type", bool)():
            return (yield self._leaves(members))
        if first.is_named_expression_type():
            return (yield self._named(members))
        if len(distinct := dict(zip(map(id, members), members, strict=True))) < len(members):
            numbers = dict(zip(distinct, itertools.count()))
            vector = yield self._of_one_type(list(distinct.values()))
            return _picked(vector, np.array([*map(numbers.get, map(id, members))]))
        if isinstance(first, _SUMS):
            return (yield self._sums(members))
        if isinstance(first, nodes.UnaryFunctionExpression | nodes.RelationalExpression):
            keys = [getattr(each, "strict", None) or getattr(each, "_name", None) for each in members]
            return (yield self._in_groups(members, keys, self._operations))
        return (yield self._operations(members))

    def _leaves(self, members: list[Any]) -> Step:
        """Free variables; or else whatever has a value."""
        yield from ()
        if self.place(members[0]) is not None:
            return self._gathered(np.array([*map(self.place, members)]))
        for each in members:
            if not (getattr(each, "is_fixed", lambda: True)() and not isinstance(each, Array)):
                raise InputError(f"{each} is neither a design nor the follower's. Declare it in one level.")
        try:
            return _numbers([float(pyo.value(each, exception=False)) for each in members])
        except (TypeError, ValueError):
            raise InputError("An expression has a term with no value. Give it one.") from None

    def place(self, node: Any) -> int | None:
        if id(node) not in self._places and isinstance(node, VarData):
            component = node.parent_component()
            if isinstance(component, ArrayVar) and id(component) in self._spans:
                place = self._spans[id(component)][component.index_set().ord(node.index()) - 1]
                return None if place == _UNKNOWN else place
        return self._places.get(id(node))

    def _named(self, members: list[Any]) -> Step:
        if new := list({id(each): each for each in members if id(each) not in self._places}.values()):
            if isinstance(new[0], Total):
                sums = []
                for each in new:
                    sums.append(ca.sum1((yield self._repeated(each.terms))))
                block = ca.vertcat(*sums)
            else:
                block = yield self._vector([each.arg(0) for each in new])
            self._places.update(zip(map(id, new), itertools.count(self._starts[-1])))
            self._blocks.append(block)
            self._starts.append(self._starts[-1] + len(new))
            self._held.append(new)
        return self._gathered(np.array([*map(self._places.get, map(id, members))]))

    def _gathered(self, places: Any) -> Any:
        blocks = np.searchsorted(self._starts, places, side="right") - 1
        order, parts = np.argsort(blocks, kind="stable"), []
        for block in np.unique(blocks).tolist():
            parts.append(_picked(self._blocks[block], places[blocks == block] - self._starts[block]))
        return _picked(ca.vertcat(*parts), np.argsort(order, kind="stable"))

    def _sums(self, members: list[Any]) -> Step:
        arguments = [each.args for each in members]
        if not (terms := list(itertools.chain.from_iterable(arguments))):
            return ca.DM(len(members), 1)
        vector = yield self._vector(terms)
        rows = np.repeat(np.arange(len(members)), list(map(len, arguments))).tolist()
        pattern = ca.Sparsity(len(members), len(terms), list(range(len(terms) + 1)), rows)
        return _thinned(ca.mtimes(ca.DM(pattern, 1.0), vector))

    def _operations(self, members: list[Any]) -> Step:
        arguments = []
        for column in itertools.zip_longest(*(each.args for each in members)):
            arguments.append((yield self._vector(list(column))))
        return self._applied(members[0], arguments)

    def _repeated(self, repeated: Repeated) -> Step:
        vector = yield self._template(repeated.template)
        return ca.repmat(vector, repeated.count // vector.numel())

    def _template(self, node: Any) -> Step:
        """With an entry for each member of its arrays, or with one if it has none."""
        if isinstance(node, Array):
            places = self._spans.get(id(node.of))
            if places is not None and (places := places[_slice(node)]).min() != _UNKNOWN:
                return self._gathered(places)
            return (yield self._vector(list(node.members())))
        if next(arrays_in(node), None) is None:
            return (yield self._vector([node]))
        arguments = []
        for each in node.args:
            arguments.append((yield self._template(each)))
        count = max(each.numel() for each in arguments)
        return self._applied(node, [ca.repmat(each, count // each.numel()) for each in arguments])

    def _applied(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, _SUMS):
            return _thinned(sum(arguments[1:], arguments[0]))
        if isinstance(node, nodes.ProductExpression):
            return _thinned(operator.mul(*arguments))
        if isinstance(node, nodes.DivisionExpression):
            return _thinned(arguments[0] / self._divisor(arguments[1]))
        if isinstance(node, nodes.PowExpression):
            return _thinned(self._power(*arguments))
        return _thinned(self._scalar.exitNode(node, arguments))

    def _divisor(self, vector: Any) -> Any:
        return vector if isinstance(vector, ca.DM) else self.divisor(vector)

    def _power(self, base: Any, exponent: Any) -> Any:
        """A root has no finite slope at 0, which in a vector would spoil the slopes in other variables."""
        if isinstance(base, ca.DM):
            return ca.densify(base) ** ca.densify(exponent)
        if not isinstance(exponent, ca.DM):
            return ca.if_else(ca.eq(base, 0) * (exponent > 0) * ca.ne(exponent, 1), 0, base**exponent)
        powers = exponent.full().ravel()
        if (powers == 0).any():
            base = base * _numbers(powers != 0) + _numbers(powers == 0)
        if (powers < 0).any():
            base = ca.if_else(_numbers(powers < 0), self.divisor(base), base)
        raised, is_root = ca.constpow(base, ca.densify(exponent)), (powers > 0) & (powers < 1)
        return ca.if_else(ca.eq(base, 0) * _numbers(is_root), 0, raised) if is_root.any() else raised


def _run(step: Step) -> Any:
    waiting, vector = [step], None
    while waiting:
        try:
            waiting.append(waiting[-1].send(vector))
            vector = None
        except StopIteration as end:
            waiting.pop()
            vector = end.value
    return vector


def _numbers(values: Any) -> Any:
    return _thinned(ca.DM(np.asarray(values, dtype=float).tolist()))


def _thinned(vector: Any) -> Any:
    return ca.sparsify(vector) if isinstance(vector, ca.DM) else vector


def _picked(vector: Any, places: Any) -> Any:
    if (np.diff(places) == 1).all():
        return vector if len(places) == vector.numel() else vector[int(places[0]) : int(places[-1]) + 1]
    return vector[places.tolist(), 0]


def _slice(span: Any) -> slice:
    return slice(span.values.start, span.values.stop)
