"""What is the same for a million pairs, written once.

An `Array` stands for each of its members in turn, so an expression that has one is a template for as many.
Pyomo's own objects for the members are made only if something asks for them.
"""

import functools
import itertools
import math
from collections import UserList
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.autoslots import AutoSlots
from pyomo.core.base.expression import ExpressionData, IndexedExpression, NamedExpressionData
from pyomo.core.base.var import IndexedVar
from pyomo.core.expr.numvalue import NumericValue

from hovtcs.models.inputs.errors import InputError, brief

_HOW = "Write data as Array(numbers), and an ArrayVar as variable.each()."


class Array(NumericValue, AutoSlots.Mixin):
    """Numbers; or with `of`, the members of that variable at these positions."""

    def __init__(self, values: Sequence[Any], of: "ArrayVar | None" = None) -> None:
        self.values, self.of = values if of is not None else _in_order(values), of

    def __str__(self) -> str:
        return f"each of {'some numbers' if self.of is None else self.of.name}"

    def __call__(self, exception: Any = True) -> float:
        raise InputError(f"An expression in {self} has no one value. Add it up with `total`.")

    def is_potentially_variable(self) -> bool:
        return True

    def is_fixed(self) -> bool:
        return self.of is None

    def members(self) -> Sequence[Any]:
        return self.values if self.of is None else [self.of[index] for index in self.indices()]

    def member(self, place: int) -> Any:
        assert self.of is not None
        return self.of[self.of.order[self.values[place]]]

    def indices(self) -> list[Any]:
        assert self.of is not None
        return [self.of.order[position] for position in self.values]


def _in_order(given: Any) -> list[Any]:
    """Whatever has keys is refused, since their order need not be that of the members."""
    values = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(values, Sequence) or not values:
        raise InputError(
            f"An Array takes a list with an entry for each member, not {type(given).__name__} {brief(given)}. "
            "Write Array([data[i] for i in index])."
        )
    for place, each in enumerate(values):
        if isinstance(each, int | float | np.integer | np.floating):
            fits = math.isfinite(each)
        else:
            fits = (
                isinstance(each, NumericValue) and not each.is_indexed() and not any(map(id, arrays_in(each)))
            )
        if not fits:
            raise InputError(f"Entry {place} of an Array is {brief(each)}. Make it one finite number or term.")
    return list(values)


def arrays_in(node: Any) -> Iterator[Array]:
    """A named expression has one value, so it is not looked into."""
    waiting = [node]
    while waiting:
        if isinstance(node := waiting.pop(), Array):
            yield node
        elif getattr(node, "is_expression_type", bool)() and not node.is_named_expression_type():
            waiting += node.args


@dataclass(frozen=True, eq=False)
class Repeated:
    """A template, for `count` members."""

    template: Any
    count: int

    def __post_init__(self) -> None:
        if isinstance(self.template, np.ndarray | list | tuple | dict):
            raise InputError(f"{brief(self.template)} is no expression in arrays. {_HOW}")
        for array in (each for each in arrays_in(self.template) if len(each.values) != self.count):
            raise InputError(
                f"An expression for {self.count:,} members has {array}, which are {len(array.values):,}. Use "
                "arrays of one length throughout."
            )

    def members(self) -> Sequence[Any]:
        node = self.template
        if isinstance(node, Array):
            return node.members()
        if next(arrays_in(node), None) is None:
            return [node] * self.count
        arguments = (Repeated(each, self.count).members() for each in node.args)
        return list(map(node.create_node_with_local_data, zip(*arguments, strict=True)))


class Listed(UserList[Any]):
    """A list whose `Repeated` entries give way to their members, once it is read as one."""

    def __init__(self, entries: Iterable[Any] = ()) -> None:
        self.entries = list(entries)

    def __len__(self) -> int:
        return sum(map(count_of, self.entries))

    @functools.cached_property
    def data(self) -> list[Any]:  # type: ignore[override]
        parts = (each.members() if type(each) is Repeated else [each] for each in self.entries)
        self.entries = list(itertools.chain.from_iterable(parts))
        return self.entries


def entries_of(given: Sequence[Any]) -> Sequence[Any]:
    return given.entries if isinstance(given, Listed) else given


def count_of(entry: Any) -> int:
    return entry.count if type(entry) is Repeated else 1


def member_at(given: Sequence[Any], place: int) -> Any:
    """Of a list of variables, without making the others."""
    for entry in entries_of(given):
        if place < count_of(entry):
            break
        place -= count_of(entry)
    return entry.template.member(place) if type(entry) is Repeated else entry


class Total(NamedExpressionData, AutoSlots.Mixin):
    """To Pyomo it is the plain sum of the members."""

    def __init__(self, terms: Repeated) -> None:
        self.terms = terms

    @functools.cached_property
    def _arg(self) -> Any:
        return sum(self.terms.members())

    def create_node_with_local_data(self, values: Any, classtype: Any = ExpressionData) -> Any:
        return super().create_node_with_local_data(values, classtype)


def total(template: Any) -> Total:
    """The sum over the members of its arrays."""
    if (array := next(arrays_in(template), None)) is None:
        raise InputError(f"`total` adds up over an array, but {str(template)[:200]} has none. {_HOW}")
    return Total(Repeated(template, len(array.values)))


class _OnDemand:
    """A component that has every member, although it has made only those that were asked for."""

    _index_set: Any
    _data: dict[Any, Any]

    def __len__(self) -> int:
        return len(self._index_set)

    def __contains__(self, index: Any) -> bool:
        return index in self._index_set

    @property
    def made(self) -> list[Any]:
        return list(self._data.values())


class ArrayVar(_OnDemand, IndexedVar):
    """For the `uses` and the `least` of `Columns`."""

    def __init__(self, *indices: Any, **options: Any) -> None:
        super().__init__(*indices, dense=False, **options)
        # One member stands for the rest in every check.
        if not all(rule is None or rule.constant() for rule in (self._rule_bounds, self._rule_domain)):
            raise InputError(
                "The members of an ArrayVar share one domain and one pair of bounds. Drop the rule."
            )
        self._known_spans: dict[int, dict[Any, range]] = {}

    @functools.cached_property
    def order(self) -> list[Any]:
        return list(self._index_set)

    def each(self, *first: Any) -> Array:
        """The members whose index starts so. They must stand together."""
        if not first:
            return Array(range(len(self)), self)
        if first not in (spans := self._spans(len(first))):
            raise InputError(f"{self.name} has no members that stand together and start with {first}.")
        return Array(spans[first], self)

    def _spans(self, length: int) -> dict[Any, range]:
        if length not in (known := self._known_spans):
            runs, end = dict[Any, list[range]](), 0
            for first, members in itertools.groupby(
                index[:length] for index in self.order if type(index) is tuple
            ):
                runs.setdefault(first, []).append(range(end, end := end + len(list(members))))
            known[length] = {first: span for first, (span, *others) in runs.items() if not others}
        return known[length]


class ArrayExpression(_OnDemand, IndexedExpression):
    """For the block `detail`. The `parts` follow each other through the index."""

    def __init__(self, index: Any, parts: Iterable[Repeated]) -> None:
        super().__init__(index)
        self._parts, self._rule = list(parts), None

    @property
    def entries(self) -> list[Any]:
        """A member that has been made may have been changed too."""
        return list(self.values()) if self._data else self._parts

    def _getitem_when_not_present(self, index: Any) -> Any:
        for each, member in zip(self._index_set, Listed(self._parts).data, strict=True):
            if each not in self._data:
                self._setitem_when_not_present(each, member)
        return self._data[index]


def variables_of(block: Any) -> Iterator[Any]:
    """Without making any."""
    for component in block.component_objects(pyo.Var):
        yield from component.made if isinstance(component, ArrayVar) else component.values()
