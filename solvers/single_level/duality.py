"""Strong duality, which makes a price times a quantity linear.

At any point of the follower's conditions these are 0: a variable times its stationarity, a multiplier times its
equality, and the two sides of a pair times each other. A sum of them is sought that cancels the products.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from hovtcs.solvers.backends.highs import solve_lp
from hovtcs.solvers.backends.scipy_parts import compressed, scipy
from hovtcs.solvers.backends.sparse import Sparse
from hovtcs.solvers.single_level.model import SingleLevel
from hovtcs.solvers.tolerances import TIE

Polynomial = dict[tuple[int, ...], float]  # by the ids of each term's variables


class Duality:
    def __init__(self, single: SingleLevel) -> None:
        self._variables: dict[int, Any] = {}
        self._design, self._quantities = (
            set(map(id, each.values())) for each in (single.model.x, single.model.y)
        )
        self._equations = self._products(single.zeros)
        self._pairs = self._products([(pair.quantity, pair.gap) for pair in single.pairs])

    def without_products(self, expression: Any) -> Any:
        """An expression of the same value, or `expression` itself if the products do not all cancel.

        Products of two of the follower's variables may stay, since those tend to be convex.
        """
        form = generate_standard_repn(expression, quadratic=True)
        terms = _cancelled(
            self._terms(form), self._equations + self._pairs, lambda key: not self._quantities.issuperset(key)
        )
        if terms is None:
            return expression
        return self._expression(terms) + (0 if form.nonlinear_expr is None else form.nonlinear_expr)

    def gaps(self) -> Iterator[Any]:
        """For each independent part of the follower, its cost less its dual's, which is 0."""
        zeros = self._pairs + self._equations
        places = {key: len(zeros) + i for i, key in enumerate(self._variables)}
        links = [
            (i, places[each])
            for i, zero in enumerate(zeros)
            for key in zero
            for each in key
            if each not in self._design
        ]
        if not links:
            return
        rows, columns = np.array(links).T
        graph = compressed(Sparse(rows, columns, np.ones(len(rows)), (len(zeros) + len(places),) * 2))
        parts = scipy("sparse.csgraph").connected_components(graph, directed=False)[1][: len(zeros)]
        for part in np.unique(parts[: len(self._pairs)]):
            members, total = np.flatnonzero(parts == part).tolist(), defaultdict[tuple[int, ...], float](float)
            for key, value in (term for i in members if i < len(self._pairs) for term in zeros[i].items()):
                total[key] += value
            equations = [zeros[i] for i in members if i >= len(self._pairs)]
            paid = any(len(key) == 2 and self._is_payment(key) for key in total)
            if (terms := _cancelled(total, equations, self._is_payment) if paid else total) and any(terms):
                yield self._expression(terms)

    def _is_payment(self, key: tuple[int, ...]) -> bool:
        """Whether it is a multiplier times one of the follower's variables."""
        return self._design.isdisjoint(key) and not self._quantities.issuperset(key)

    def _products(self, factors: list[tuple[Any, Any]]) -> list[Polynomial]:
        products = []
        for pair in factors:
            forms = [generate_standard_repn(factor, quadratic=False) for factor in pair]
            if all(form.is_linear() for form in forms):
                products.append(product := defaultdict[tuple[int, ...], float](float))
                for (first, weight), (second, other) in itertools.product(
                    *(self._terms(f).items() for f in forms)
                ):
                    product[tuple(sorted(first + second))] += weight * other
        return list(products)

    def _terms(self, form: Any) -> Polynomial:
        groups = [(), *((variable,) for variable in form.linear_vars), *form.quadratic_vars]
        self._variables.update((id(variable), variable) for group in groups for variable in group)
        terms: Polynomial = defaultdict(float)
        for group, weight in zip(
            groups, [form.constant, *form.linear_coefs, *form.quadratic_coefs], strict=True
        ):
            if weight:
                terms[tuple(sorted(map(id, group)))] += weight
        return terms

    def _expression(self, terms: Polynomial) -> Any:
        """Each design variable multiplies one sum, which leaves SCIP the fewest products to bound."""
        order, sums = {key: i for i, key in enumerate(self._variables)}, defaultdict(list)
        for key, value in terms.items():
            factors = sorted(key, key=lambda each: (each not in self._design, order[each]))
            lead = factors.pop(0) if len(key) == 2 and factors[0] in self._design else None
            sums[lead].append(math.prod((self._variables[each] for each in factors), start=float(value)))
        return sum(sum(rest) * (1 if lead is None else self._variables[lead]) for lead, rest in sums.items())


def _cancelled(
    terms: Polynomial, zeros: list[Polynomial], unwanted: Callable[[Any], bool]
) -> Polynomial | None:
    """`terms` less the sum of `zeros` that takes out all of its `unwanted` products, if it has any."""
    places: dict[tuple[int, ...], int] = {}
    entries = [
        (places.setdefault(key, len(places)), column, value)
        for column, zero in enumerate(zeros)
        for key, value in zero.items()
        if value and len(key) == 2 and unwanted(key)
    ]
    products = {key for key in terms if len(key) == 2 and unwanted(key)}
    if not products or not products <= places.keys():
        return None
    rows, columns, values = map(np.array, zip(*entries, strict=True))
    targets, sizes = np.array([terms.get(key, 0.0) for key in places]), np.ones(len(zeros))
    matrix = Sparse(rows, columns, values, (len(places), len(zeros)))
    if (
        weights := solve_lp(
            0 * sizes, matrix, (targets, targets), (-np.inf * sizes, np.inf * sizes), sizes
        ).point
    ) is None:
        return None
    total, size = (
        defaultdict(float, terms),
        defaultdict(float, {key: abs(value) for key, value in terms.items()}),
    )
    for place in np.flatnonzero(weights).tolist():
        for key, value in zeros[place].items():
            total[key] -= weights[place] * value
            size[key] += abs(weights[place] * value)
    left = {key: value for key, value in total.items() if abs(value) > TIE * size[key]}
    return None if left.keys() & places.keys() else left
