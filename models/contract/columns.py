"""The hook for a follower with too many variables to write down, such as one flow for each route."""

import math
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

from hovtcs.models.contract.arrays import Array, ArrayVar, Listed, Repeated, entries_of
from hovtcs.models.contract.no_bound import NO_BOUND
from hovtcs.models.inputs.errors import InputError

_OF_ITS_OWN = (
    "Columns: each of the `uses` and `least` must be a free variable of its own, or each() of an ArrayVar."
)


@dataclass(frozen=True, eq=False)
class Netted:
    """A cost that is no sum over resources: that of the size of a column's net amount, whatever its sign.

    The net is the population's offset plus the `amounts` of the column's resources, which may depend on the
    design. The column uses that much of the population's resource.
    """

    amounts: Sequence[Any]  # for each resource
    offsets: Sequence[float]  # for each population
    resources: Sequence[int]  # for each population


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns:
    """Populations that spread over columns, each a bundle of resources, until none has a cheaper one.

    `cheapest(costs)` gets a number for each resource, infinite for a closed one. It returns each
    population's cheapest column of all: a list of the places of its resources, or a row of a SciPy sparse
    matrix. A column is empty if the population has none that is open. With `netted`, it also
    gets the amounts.

    `charges` are design variables in which the costs are linear. Of equally good designs, a search returns
    that under which the populations pay the least of them.

    An `Array` of variables among the `uses` or the `least` counts for all its members, and what stands in its
    place in the other lists holds for each of them.
    """

    uses: Sequence[Any]  # for each resource a variable of `lower`: how much all use of it
    costs: Sequence[Any]  # for each resource, what a unit costs
    demands: Sequence[float]  # for each population, its size
    least: Sequence[Any]  # for each population a variable of `lower`: the cost of its cheapest column
    cheapest: Callable[..., Any]
    open: Sequence[Any] | None = None  # for each resource, an expression of the design that is above 0 if it is
    netted: Netted | None = None
    charges: Sequence[Any] = ()

    def __post_init__(self) -> None:
        for name in ("uses", "costs", "demands", "least"):
            if isinstance(given := getattr(self, name), Array | Mapping) or not isinstance(given, Sized):
                raise InputError(f"Columns: `{name}` must be a list, not {type(given).__name__}.")
        uses, least = (entries_of(each) for each in (self.uses, self.least))
        if any(isinstance(each, ArrayVar) for each in (*uses, *least)):
            raise InputError(_OF_ITS_OWN)
        own = {name: _beside(uses, getattr(self, name)) for name in ("uses", "costs", "open")}
        netted = self.netted and replace(self.netted, amounts=_beside(uses, self.netted.amounts))
        for name, value in (own | {"least": _beside(least, self.least), "netted": netted}).items():
            object.__setattr__(self, name, value)
        by_resource, by_population = [self.costs, self.open], [self.least]
        if self.netted:
            by_resource.append(self.netted.amounts)
            by_population += [self.netted.offsets, self.netted.resources]
        for first, others, what in ((self.uses, by_resource, "uses"), (self.demands, by_population, "demands")):
            if not len(first) or any(each is not None and len(each) != len(first) for each in others):
                raise InputError(
                    f"Columns: the lists that go with `{what}` must be as long as it, and not empty."
                )
        if not all(isinstance(size, int | float) and 0 < size < math.inf for size in self.demands):
            raise InputError("Columns: each of the `demands` must be a number above 0.")
        for array in self.arrays:
            array.member(0)  # to stand for the rest
        _require_undecided(self.variables)

    def decides_all(self, variable: ArrayVar) -> bool:
        singly = sum(
            type(each) is not Repeated and each.parent_component() is variable for each in self._decided
        )
        return singly + sum(len(each.values) for each in self.arrays if each.of is variable) == len(variable)

    @property
    def arrays(self) -> list[Array]:
        return [each.template for each in self._decided if type(each) is Repeated]

    @property
    def variables(self) -> list[Any]:
        """Those of the uses and the least costs that Pyomo has objects for."""
        found = [each for each in self._decided if type(each) is not Repeated]
        for array in self.arrays:
            assert array.of is not None
            positions = array.of.index_set().ord
            found += [each for each in array.of.made if positions(each.index()) - 1 in array.values]
        return found

    @property
    def expressions(self) -> list[Any]:
        lists = (self.costs, self.open or (), self.netted.amounts if self.netted else ())
        return [*self._decided, *(each for some in lists for each in entries_of(some))]

    @property
    def _decided(self) -> list[Any]:
        return [*entries_of(self.uses), *entries_of(self.least)]


def _beside(variables: Sequence[Any], given: Any) -> Any:
    """Each entry that stands beside an array of variables is repeated for its members."""
    arrays = {
        place: getattr(each, "template", each)
        for place, each in enumerate(variables)
        if type(each) in (Array, Repeated)
    }
    if not arrays or given is None or isinstance(given, Listed) or len(given) != len(variables):
        return given
    entries = list(given)
    for place, array in arrays.items():
        if array.of is None:
            raise InputError(_OF_ITS_OWN)
        if type(entries[place]) is not Repeated:
            entries[place] = Repeated(entries[place], len(array.values))
    return Listed(entries)


def _require_undecided(variables: list[Any]) -> None:
    free = all(getattr(each, "is_variable_type", bool)() and not each.fixed for each in variables)
    if not free or len(set(map(id, variables))) < len(variables):
        raise InputError(_OF_ITS_OWN)
    for variable in variables:
        low, high = variable.bounds
        if (high is not None and high < NO_BOUND) or (low or 0) > 0:
            raise InputError(
                f"Columns: {variable.name} has a bound, but the columns decide it. Limit it by a "
                "Complementarity with a price that is part of the costs."
            )
