"""Several followers, each a block with its own objective, and the conditions of their Nash equilibrium."""

from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_sd

from hovtcs.models.contract.expressions import variables_in
from hovtcs.models.contract.rows import Pair, Row
from hovtcs.models.inputs.errors import InputError


@dataclass(eq=False)
class Player:
    source: Any  # its Objective
    objective: Any  # to be minimised
    rows: list[Row] = field(default_factory=list)


class Players:
    """A variable or a constraint is that of the nearest block around it that has an objective."""

    def __init__(self, objectives: list[Any], rows: list[Row]) -> None:
        self._by_block: dict[int, Player] = {}
        self.adopted = ComponentMap()  # variables that a rewriting has added, with their players
        for objective in objectives:
            if id(block := objective.parent_block()) in self._by_block:
                count = sum(each.parent_block() is block for each in objectives)
                raise InputError(
                    f"`{block.name}` has {count} active objectives. Give it exactly one; or for several "
                    "followers, give each a Block in `lower` with its own variables and objective."
                )
            self._by_block[id(block)] = Player(objective, int(objective.sense) * objective.expr)
        self.all = list(self._by_block.values())
        self.shared: list[Row] = []
        for row in rows:
            (player.rows if (player := self.owner(row.source)) else self.shared).append(row)

    def owner(self, component: Any) -> Player | None:
        if component in self.adopted:
            return self.adopted[component]
        while component is not None and id(component) not in self._by_block:
            component = component.parent_block()
        return self._by_block.get(id(component))

    def are_independent(self, is_followers: Any) -> bool:
        """If so, the sum of their objectives has the same optimum."""
        for variable in variables_in(row.body for row in self.shared):
            self._require_owner(variable, is_followers)
        owners = [
            self._require_owner(variable, is_followers) in (player, None)
            for player in self.all
            for variable in variables_in([player.objective, *(row.body for row in player.rows)])
        ]
        return all(owners)

    def conditions(self, multipliers: Any) -> tuple[list[Row], list[Pair], list[tuple[Row, Any]]]:
        """Each player's KKT conditions, and each row's new multiplier. A shared row has one for all."""
        priced = [
            (row, multipliers.add()) for rows in (*(p.rows for p in self.all), self.shared) for row in rows
        ]
        equations = [row for row, _ in priced if row.equality]
        pairs = [Pair(price, -row.body, row.source) for row, price in priced if not row.equality]
        paid = {id(row): price * row.body for row, price in priced}
        for player in self.all:
            lagrangian = player.objective + sum(paid[id(row)] for row in (*player.rows, *self.shared))
            try:
                slopes = reverse_sd(lagrangian)
            except Exception as error:
                raise InputError(
                    f"Pyomo cannot differentiate the problem of {player.source.name}: {error}. Rewrite it "
                    "with + - * / **, exp, log, sqrt, sin or cos."
                ) from error
            for variable in (each for each in variables_in([lagrangian]) if self.owner(each) is player):
                if variable.parent_component() is not multipliers:
                    self._stationary(variable, slopes[variable], multipliers, equations, pairs)
        return equations, pairs, priced

    @staticmethod
    def _stationary(
        variable: Any, slope: Any, multipliers: Any, equations: list[Row], pairs: list[Pair]
    ) -> None:
        low, high = variable.bounds
        if low is None and high is None:
            equations.append(Row(slope, True, variable))
        elif low is None or high is None:
            pairs.append(
                Pair(high - variable, -slope, variable)
                if low is None
                else Pair(variable - low, slope, variable)
            )
        else:
            push = multipliers.add()
            pairs += [Pair(variable - low, slope + push, variable), Pair(push, high - variable, variable)]

    def _require_owner(self, variable: Any, is_followers: Any) -> Player | None:
        if (player := self.owner(variable)) is None and is_followers(variable):
            raise InputError(
                f"{variable.name} belongs to none of the followers. Declare it in the block of the one that "
                "chooses it; or if it follows from their choices, as a price does, make it an Expression."
            )
        return player
