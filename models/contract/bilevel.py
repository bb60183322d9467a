"""The formulation contract: a Pyomo model read as a leader's and a follower's problem."""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.component_namer import name_repr
from pyomo.core.expr.visitor import replace_expressions
from pyomo.mpec import Complementarity

from hovtcs.models.contract.arrays import ArrayExpression, ArrayVar, variables_of
from hovtcs.models.contract.columns import Columns
from hovtcs.models.contract.expressions import variables_in, within
from hovtcs.models.contract.kinks import Smoother, as_cone
from hovtcs.models.contract.multipliers import limits_on, named_multipliers
from hovtcs.models.contract.ordered_sets import is_piecewise, rows_of_set
from hovtcs.models.contract.players import Players
from hovtcs.models.contract.rows import Pair, Row, conditions_of, drop_vast_bounds, rows_of
from hovtcs.models.inputs.errors import InputError, suggestion

Coding = dict[tuple[str, ...], Callable[..., Sequence[float]]]

_CONDITIONS = (pyo.Constraint, pyo.Objective, Complementarity)
_ADDED = "_added"


class Bilevel:
    """Both objectives are held as minimisations; `sense` (1 or -1) turns the leader's back."""

    def __init__(self, model: Any, held: Mapping[str, float] | None = None) -> None:
        """`held` fixes design variables by name. The model gains what its rewritings need."""
        _require_blocks(model)
        _hold(model.upper, held or {})
        for variable in variables_of(model):
            drop_vast_bounds(variable)
        for block in (model.upper, model.lower):
            block.del_component(_ADDED)
            block.add_component(_ADDED, added := pyo.Block())
            added.sizes, added.prices, added.choices = (
                pyo.VarList(),
                pyo.VarList(),
                pyo.VarList(domain=pyo.Binary),
            )
        self.model = model
        self.columns = hook if isinstance(hook := getattr(model, "columns", None), Columns) else None
        for each in (each for each in model.component_objects(pyo.Var) if isinstance(each, ArrayVar)):
            if not (self.columns and self.columns.decides_all(each)):
                raise InputError(
                    f"{each.name} is not all among the `uses` or `least` of Columns. Make it a Var."
                )
        self.labels: dict[str, str] = {}
        self._read_upper(model.upper)
        self._read_lower(model.lower)
        self._read_multipliers()
        self.report = self._expressions("report")
        self.identified = self._expressions("identified")
        detail = model.component("detail") if self.columns else None  # too long for `results`
        self.details = [] if detail is None else list(detail.component_objects(pyo.Expression))
        self.warnings = self._messages("warn")
        self.notes = self._messages("note")
        self._read_variables()
        self.hidden = [key for key, variable in self.design.items() if self._is_hidden(variable)]
        self.coding = self._coding("coding")
        self.paper_coding = self._coding("paper_coding") or self.coding

    @property
    def is_program(self) -> bool:
        """Whether the lower level is an optimisation, and not complementarity conditions."""
        return self.lower_objective is not None

    @property
    def detail(self) -> list[Any]:
        """The members of the `details`, or their templates."""
        lists = (each.entries if isinstance(each, ArrayExpression) else each.values() for each in self.details)
        return list(itertools.chain.from_iterable(lists))

    def upper_expressions(self) -> list[Any]:
        return [self.objective, *(row.body for row in self.upper_rows)]

    def lower_expressions(self) -> list[Any]:
        sides = [side for pair in self.pairs for side in (pair.quantity, pair.gap)]
        if self.columns:
            sides += self.columns.expressions
        return [self.lower_objective] * self.is_program + [row.body for row in self.lower_rows] + sides

    def each_alone(self) -> list["Bilevel"]:
        """For each of several followers who use each other's variables, its own program with theirs
        as designs.
        """
        problems = []
        for player in self._players.all if self._players else ():
            problems.append(alone := copy.copy(self))
            alone.lower_objective, alone.lower_rows = player.objective, player.rows + self._players.shared
            alone.pairs, alone.multipliers, alone.design = [], ComponentMap(), dict(self.design)
            used, alone.follower = variables_in(alone.lower_expressions()), {}
            for key, variable in self.follower.items():
                if variable in used:
                    own = self._players.owner(variable) is player
                    (alone.follower if own else alone.design)[key if own else f"lower.{key}"] = variable
        return problems

    def is_added(self, variable: Any) -> bool:
        return variable.parent_block().local_name == _ADDED

    def _is_hidden(self, variable: Any) -> bool:
        block = variable.parent_block()
        return self.is_added(variable) or (is_piecewise(block) and bool(_active(block, pyo.SOSConstraint)))

    def _is_followers(self, variable: Any) -> bool:
        return within(variable, self.model.lower)

    def _read_upper(self, upper: Any) -> None:
        objective = _only_objective(upper)
        self.sense = int(objective.sense)
        self.objective = self.sense * objective.expr
        self.labels["objective"] = objective.parent_component().doc or "Objective"
        self.upper_rows = [row for constraint in _active(upper, pyo.Constraint) for row in rows_of(constraint)]
        if _active(upper, Complementarity):
            raise InputError("Complementarity conditions belong in `lower`. Move them out of `upper`.")
        added = upper.component(_ADDED)
        self.upper_rows += [
            row for each in _active(upper, pyo.SOSConstraint) for row in rows_of_set(each, added.choices)
        ]
        if self.columns:
            return  # its searches need no smooth form, and could not solve for the added variables
        smoother = Smoother(added.sizes, lambda _: True, is_follower=False)
        self.objective, self.upper_rows = smoother.level(self.objective, objective, self.upper_rows)

    def _read_lower(self, lower: Any) -> None:
        self.lower_rows: list[Row] = [row for each in _active(lower, pyo.Constraint) for row in rows_of(each)]
        self.pairs: list[Pair] = []
        self.lower_objective: Any = None
        conditions = _active(lower, Complementarity)
        self._players: Any = None
        self.priced: list[tuple[Row, Any]] = []  # the rows of several followers, each with its multiplier
        self.senses = ComponentMap()  # of the follower whose constraint it is
        # Equalities alone, as of logit shares, are conditions too. Their count is checked like any other's.
        are_equations = self.lower_rows and all(row.equality for row in self.lower_rows)
        if not (conditions or self.columns or (are_equations and not _active(lower, pyo.Objective))):
            self._read_followers(lower)
            return
        if _active(lower, pyo.Objective):
            other = "complementarity conditions" if conditions else "columns"
            raise InputError(f"`lower` has both an objective and {other}. Keep one kind.")
        for row in self.lower_rows:
            if not row.equality:
                raise InputError(
                    f"{row.source.name} is an inequality among equilibrium conditions. "
                    "Pair it with a variable in a Complementarity."
                )
        lower.del_component("_range_multipliers")
        lower._range_multipliers = pyo.VarList()
        for condition in conditions:
            rows, pairs = conditions_of(condition, lower._range_multipliers)
            self.lower_rows += rows
            self.pairs += pairs

    def _read_followers(self, lower: Any) -> None:
        objectives, added = _active(lower, pyo.Objective), lower.component(_ADDED)
        if not objectives:
            raise InputError("`lower` has 0 active objectives. Give it exactly one.")
        named = ComponentSet(constraint for constraint, _, _ in named_multipliers(self.model))
        rows = [row if row.source in named else as_cone(row, self._is_followers) for row in self.lower_rows]
        players = Players(objectives, rows)
        self.senses.update(
            (row.source, int((players.owner(row.source) or players.all[0]).source.sense)) for row in rows
        )
        if len(objectives) == 1 or players.are_independent(self._is_followers):
            smoother, total = (
                Smoother(added.sizes, self._is_followers, True),
                sum(p.objective for p in players.all),
            )
            self.lower_objective, self.lower_rows = smoother.level(total, objectives[0], rows)
            return
        for player in players.all:
            before = len(added.sizes)
            smoother = Smoother(added.sizes, lambda v, p=player: players.owner(v) is p, True)  # type: ignore[misc]
            player.objective, player.rows = smoother.level(player.objective, player.source, player.rows)
            players.adopted.update((size, player) for size in list(added.sizes.values())[before:])
        self._players = players
        self.lower_rows, self.pairs, self.priced = players.conditions(added.prices)

    def _read_multipliers(self) -> None:
        """`multipliers` maps a named variable to signed rows; `prices` are those of complementarities."""
        self.multipliers = ComponentMap()
        self.prices: list[Any] = []
        self.named = ComponentMap()  # for several followers: each named variable in their own multipliers
        rows = [row for row, _ in self.priced] if self._players else self.lower_rows
        by_source, paired = ComponentMap(), ComponentSet(pair.source for pair in self.pairs)
        for place, row in enumerate(rows):
            by_source.setdefault(row.source, []).extend([place] * (not row.added))
        for constraint, variable, sign in named_multipliers(self.model):
            places = by_source.get(constraint, []) if self.is_program or self._players else []
            if places:
                signed = list(zip(places, (-sign, sign)[-len(places) :], strict=True))
                self.upper_rows += limits_on(variable, sign < 0 or len(places) > 1 or rows[places[0]].equality)
                if self._players:
                    self.named[variable] = sum(side * self.priced[place][1] for place, side in signed)
                    self.prices += [self.priced[place][1] for place in places]
                else:
                    self.multipliers[variable] = signed
            elif constraint in paired:
                self.prices.append(variable)
            elif not constraint.active or (constraint.ctype is pyo.Constraint and not rows_of(constraint)):
                variable.fix(0)
            elif not within(constraint, self.model.lower):
                raise InputError(f"multiplier[{constraint.name}] must name a constraint of `lower`.")
        self.objective = self._in_own_multipliers(self.objective)
        self.upper_rows = [replace(row, body=self._in_own_multipliers(row.body)) for row in self.upper_rows]

    def _in_own_multipliers(self, expression: Any) -> Any:
        return (
            replace_expressions(expression, {id(v): each for v, each in self.named.items()})
            if self.named
            else expression
        )

    def _read_variables(self) -> None:
        upper, lower = self.model.upper, self.model.lower
        in_lower = variables_in(self.lower_expressions())
        shown = [
            *self.report.values(),
            *self.identified.values(),
            *self.warnings.values(),
            *self.notes.values(),
        ]
        decided = self.columns.variables if self.columns else []
        used = {id(v): v for v in (*in_lower, *variables_in([*self.upper_expressions(), *shown]))}
        prices = {id(v): v for v in (*self.multipliers, *self.named)}
        for variable in (v for v in prices.values() if v in in_lower):
            raise InputError(f"{variable.name} is a multiplier of `lower`, so `lower` cannot use it.")
        of_upper, of_lower = _own_variables(upper), _own_variables(lower)
        declared = prices.keys() | map(id, of_upper + of_lower)
        for variable in (v for key, v in used.items() if key not in declared):
            raise InputError(f"{variable.name} is in neither `upper` nor `lower`. Declare it in one.")
        for variable in (v for v in decided if v.fixed):
            raise InputError(f"{variable.name} is fixed, but the columns decide it. Leave it free.")
        # What the columns decide is no unknown of the conditions, and a city has too much of it to name.
        settled = prices.keys() | map(id, decided)
        self.unused = [v for v in of_upper + of_lower if not (v.fixed or id(v) in used or id(v) in settled)]
        self.design: dict[str, Any] = {}
        self.fixed: dict[str, float] = {}
        for variable in of_upper:
            key = self._key(variable, upper)
            if variable.fixed and variable.value is not None:
                self.fixed[key] = float(variable.value)
            elif not (variable.fixed or variable in self.multipliers or variable in self.named):
                self.design[key] = variable
        self.follower = {name_of(v, lower): v for v in of_lower if id(v) in used and id(v) not in settled}
        by_domain = {id(v.domain): v for v in (*self.design.values(), *self.follower.values(), *decided)[::-1]}
        for variable in by_domain.values():
            _require_plain_domain(variable)
        if not (self.follower or self.columns):
            raise InputError("`lower` has no free variable in use. Declare the follower's variables in it.")
        if whole := next((v.name for v in (*self.follower.values(), *decided) if not v.is_continuous()), None):
            self._require_plain_program(whole)
        count = len(self.lower_rows) + len(self.pairs)
        if not self.is_program and count != len(self.follower):
            raise InputError(
                f"`lower` has {len(self.follower)} variables{' beside its columns' * bool(self.columns)} "
                f"but {count} equalities and complementarity conditions. An equilibrium needs one for each "
                f"variable{'' if self.pairs or self.columns else ', or else give `lower` an objective'}."
            )
        if not self.report:
            shown = [v for v in of_lower if id(v) in used and id(v) not in prices and not self.is_added(v)]
            shown = [v for v in shown if not isinstance(v.parent_component(), ArrayVar)]  # they are frames
            self.report = {name_of(v, lower): v for v in shown}
            self.report |= {name_of(v, lower): self.named.get(v, v) for v in (*self.multipliers, *self.named)}

    def _require_plain_program(self, whole: str) -> None:
        if not self.is_program:
            raise InputError(
                f"{whole} is an integer variable of the follower, which needs `lower` to be one optimisation. "
                "An equilibrium among rivals, or of conditions, may not exist in whole numbers. Relax it, or "
                "move it to `upper`."
            )
        for multiplier in self.multipliers:
            raise InputError(
                f"{multiplier.name} names a multiplier, but {whole} is an integer variable of the follower. "
                "Its best value then moves in steps as a constraint is relaxed, so there is no rate to name, "
                f"and no price need support its choice. Make {multiplier.name} a design variable that the "
                f"follower pays, or relax {whole}."
            )

    def _key(self, component: Any, block: Any) -> str:
        key, parent = name_of(component, block), component.parent_component()
        label, bracket, unit = (parent.doc or "").partition(" [")
        if label:
            index = f": {key[key.index('[') + 1 : -1]}" if parent.is_indexed() else ""
            self.labels.setdefault(key, f"{label}{index}{bracket}{unit}")
        return key

    def _expressions(self, name: str) -> dict[str, Any]:
        block = self.model.component(name)
        if block is None:
            return {}
        if block.ctype is not pyo.Block or block.is_indexed():
            raise InputError(f"`{name}` must be a single Block of Expressions.")
        expressions = list(block.component_data_objects(pyo.Expression))
        for each in expressions if self.named else ():
            each.set_value(self._in_own_multipliers(each.expr))
        return {self._key(each, block): each for each in expressions}

    def _messages(self, name: str) -> dict[str, Any]:
        expressions = self._expressions(name).items()
        return {each.parent_component().doc or key: each for key, each in expressions}

    def _coding(self, name: str) -> Coding:
        coding = getattr(self.model, name, {})
        if not isinstance(coding, dict) or not all(
            isinstance(k, tuple) and callable(f) for k, f in coding.items()
        ):
            raise InputError(f'`{name}` must map tuples of design keys to functions: {{("x", "y"): decode}}.')
        known = [*self.design, *self.fixed]
        for key in (key for keys in coding for key in keys):
            if key not in known:
                raise InputError(f"`{name}` names {key!r}, no design variable. {suggestion(key, known)}")
        return coding


def _require_blocks(model: Any) -> None:
    if not isinstance(model, pyo.ConcreteModel):
        raise InputError(f"build(scenario) returned {type(model).__name__}. It must return a ConcreteModel.")
    for name in ("upper", "lower"):
        block = model.component(name)
        if block is None or block.ctype is not pyo.Block or block.is_indexed():
            raise InputError(f"The model has no block `{name}`. Add model.{name} = pyo.Block().")
    for kind in _CONDITIONS:
        for each in _active(model, kind):
            if not (within(each, model.upper) or within(each, model.lower)):
                raise InputError(f"{each.name} is in neither `upper` nor `lower`. Move it into one.")
    for each in model.component_objects(active=True):
        if each.ctype is pyo.SOSConstraint and not within(each, model.upper):
            raise InputError(
                f"{each.name} is a SOSConstraint, which only `upper` may have. For a convex Piecewise cost "
                'of the follower, use pw_constr_type="LB", which needs none.'
            )
        if each.ctype.__name__ in ("LogicalConstraint", "Disjunction"):
            raise InputError(
                f"{each.name} is a {each.ctype.__name__}, which is not supported. Use Constraints."
            )


def _hold(upper: Any, held: Mapping[str, float]) -> None:
    free = {
        name_of(variable, upper): variable for variable in _own_variables(upper) if held and not variable.fixed
    }
    for key, value in held.items():
        if key not in free:
            raise InputError(f"The formulation has no design variable '{key}' to hold.")
        free[key].fix(value)


def _require_plain_domain(variable: Any) -> None:
    first, _, step = variable.domain.get_interval() or (None, None, None)
    if not (step == 0 or (step == 1 and (first or 0) % 1 == 0)):
        raise InputError(
            f"{variable.name} has a domain that is neither a range of real numbers nor one of whole numbers. "
            "Make it an Expression of an integer variable, such as 4 * k, or of binary ones."
        )


def _active(block: Any, kind: Any) -> list[Any]:
    return list(block.component_data_objects(kind, active=True, descend_into=pyo.Block))


def _only_objective(block: Any) -> Any:
    objectives = _active(block, pyo.Objective)
    if len(objectives) != 1:
        raise InputError(f"`{block.name}` has {len(objectives)} active objectives. Give it exactly one.")
    return objectives[0]


def _own_variables(block: Any) -> list[Any]:
    """Not those that the block only refers to."""
    return [v for v in {id(v): v for v in variables_of(block)}.values() if within(v, block)]


def name_of(component: Any, block: Any) -> str:
    """Such as flow[low income,solo]: Pyomo's own names quote some indices."""
    parent = component.parent_component()
    if parent.parent_block() is block:
        name = name_repr(parent.local_name)
    else:
        name = parent.getname(fully_qualified=True, relative_to=block if within(component, block) else None)
    return indexed(name, component.index()) if parent.is_indexed() else name


def keys_of(component: Any) -> list[str]:
    """Each member's name within its own block."""
    name = name_repr(component.local_name)
    return [indexed(name, index) for index in component] if component.is_indexed() else [name]


def indexed(name: str, index: Any) -> str:
    return f"{name}[{','.join(map(str, index if isinstance(index, tuple) else (index,)))}]"
