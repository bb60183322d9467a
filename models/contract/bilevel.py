"""The formulation contract: a Pyomo model read as a leader's and a follower's problem."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.numeric_types import native_types
from pyomo.mpec import Complementarity

from hovtcs.models.contract.multipliers import limits_on, named_multipliers
from hovtcs.models.contract.rows import Pair, Row, conditions_of, rows_of
from hovtcs.models.inputs.errors import InputError, suggestion

Coding = dict[tuple[str, ...], Callable[..., Sequence[float]]]

_CONDITIONS = (pyo.Constraint, pyo.Objective, Complementarity)


class Bilevel:
    """Both objectives are held as minimisations; `sense` (1 or -1) turns the leader's back."""

    def __init__(self, model: Any) -> None:
        _require_blocks(model)
        self.model = model
        self.labels: dict[str, str] = {}
        self._read_upper(model.upper)
        self._read_lower(model.lower)
        self._read_multipliers()
        self.report = self._expressions("report")
        self.identified = self._expressions("identified")
        self.warnings = self._messages("warn")
        self.notes = self._messages("note")
        self._read_variables()
        self.coding = self._coding("coding")
        self.paper_coding = self._coding("paper_coding") or self.coding

    @property
    def is_program(self) -> bool:
        """Whether the lower level is an optimisation, and not complementarity conditions."""
        return self.lower_objective is not None

    def upper_expressions(self) -> list[Any]:
        return [self.objective, *(row.body for row in self.upper_rows)]

    def lower_expressions(self) -> list[Any]:
        sides = [side for pair in self.pairs for side in (pair.quantity, pair.gap)]
        return [self.lower_objective] * self.is_program + [row.body for row in self.lower_rows] + sides

    def _read_upper(self, upper: Any) -> None:
        objective = _only_objective(upper)
        self.sense = int(objective.sense)
        self.objective = self.sense * objective.expr
        self.labels["objective"] = objective.parent_component().doc or "Objective"
        self.upper_rows = [row for constraint in _active(upper, pyo.Constraint) for row in rows_of(constraint)]
        if _active(upper, Complementarity):
            raise InputError("Complementarity conditions belong in `lower`. Move them out of `upper`.")

    def _read_lower(self, lower: Any) -> None:
        self.lower_rows: list[Row] = [row for each in _active(lower, pyo.Constraint) for row in rows_of(each)]
        self.pairs: list[Pair] = []
        self.lower_objective: Any = None
        conditions = _active(lower, Complementarity)
        if not conditions:
            objective = _only_objective(lower)
            self.lower_objective = int(objective.sense) * objective.expr
            return
        if _active(lower, pyo.Objective):
            raise InputError("`lower` has both an objective and complementarity conditions. Keep one kind.")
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

    def _read_multipliers(self) -> None:
        """`multipliers` maps a named variable to signed rows; `prices` are those of complementarities."""
        self.multipliers = ComponentMap()
        self.prices: list[Any] = []
        for constraint, variable in named_multipliers(self.model):
            places = [i for i, row in enumerate(self.lower_rows) if row.source is constraint]
            if not (self.is_program and places) and not any(p.source is constraint for p in self.pairs):
                if constraint.active and not _within(constraint, self.model.lower):
                    raise InputError(f"multiplier[{constraint.name}] must name a constraint of `lower`.")
                if not constraint.active:
                    variable.fix(0)
            elif self.is_program:
                self.multipliers[variable] = list(zip(places, (-1, 1)[-len(places) :], strict=True))
                self.upper_rows += limits_on(variable, len(places) > 1 or self.lower_rows[places[0]].equality)
            else:
                self.prices.append(variable)

    def _read_variables(self) -> None:
        upper, lower = self.model.upper, self.model.lower
        in_lower = variables_in(self.lower_expressions())
        shown = [
            *self.report.values(),
            *self.identified.values(),
            *self.warnings.values(),
            *self.notes.values(),
        ]
        used = in_lower | variables_in([*self.upper_expressions(), *shown])
        for variable in used:
            if variable in self.multipliers:
                if variable in in_lower:
                    raise InputError(f"{variable.name} is a multiplier of `lower`, so `lower` cannot use it.")
            elif not (_within(variable, upper) or _within(variable, lower)):
                raise InputError(f"{variable.name} is in neither `upper` nor `lower`. Declare it in one.")
        self.unused = [v for v in _own_variables(upper) + _own_variables(lower) if not (v.fixed or v in used)]
        self.unused = [v for v in self.unused if v not in self.multipliers]
        self.design: dict[str, Any] = {}
        self.fixed: dict[str, float] = {}
        for variable in _own_variables(upper):
            key = self._key(variable, upper)
            if variable.fixed and variable.value is not None:
                self.fixed[key] = float(variable.value)
            elif not (variable.fixed or variable in self.multipliers):
                self.design[key] = variable
        self.follower = {
            _name(v, lower): v for v in _own_variables(lower) if v in used and v not in self.multipliers
        }
        for variable in [*self.design.values(), *self.follower.values()]:
            _require_plain_domain(variable)
        if not self.follower:
            raise InputError("`lower` has no free variable in use. Declare the follower's variables in it.")
        for variable in self.follower.values():
            if not variable.is_continuous():
                raise InputError(
                    f"{variable.name} is an integer variable of the follower, who must be continuous and "
                    "convex. Relax it, or move it to `upper`."
                )
        count = len(self.lower_rows) + len(self.pairs)
        if not self.is_program and count != len(self.follower):
            raise InputError(
                f"`lower` has {len(self.follower)} variables but {count} equalities and complementarity "
                "conditions. An equilibrium needs one for each variable."
            )
        if not self.report:
            self.report = self.follower | {_name(v, lower): v for v in self.multipliers}

    def _key(self, component: Any, block: Any) -> str:
        key, parent = _name(component, block), component.parent_component()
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
        return {self._key(each, block): each for each in block.component_data_objects(pyo.Expression)}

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


def variables_in(expressions: Iterable[Any], include_fixed: bool = False) -> ComponentSet:
    """In order of appearance. Unlike `identify_variables`, this walks a shared part only once."""
    found, walked, waiting = [], dict[int, Any](), list(expressions)[::-1]
    while waiting:
        node = waiting.pop()
        if type(node) in native_types or id(node) in walked or not hasattr(node, "is_expression_type"):
            continue
        walked[id(node)] = node
        if node.is_expression_type():
            waiting += node.args[::-1]
        elif node.is_variable_type() and (include_fixed or not node.fixed):
            found.append(node)
    return ComponentSet(found)


def _require_blocks(model: Any) -> None:
    if not isinstance(model, pyo.ConcreteModel):
        raise InputError(f"build(scenario) returned {type(model).__name__}. It must return a ConcreteModel.")
    for name in ("upper", "lower"):
        block = model.component(name)
        if block is None or block.ctype is not pyo.Block or block.is_indexed():
            raise InputError(f"The model has no block `{name}`. Add model.{name} = pyo.Block().")
    for kind in _CONDITIONS:
        for each in _active(model, kind):
            if not (_within(each, model.upper) or _within(each, model.lower)):
                raise InputError(f"{each.name} is in neither `upper` nor `lower`. Move it into one.")
    for each in model.component_objects(active=True):
        if each.ctype.__name__ in ("SOSConstraint", "LogicalConstraint", "Disjunction"):
            raise InputError(
                f"{each.name} is a {each.ctype.__name__}, which is not supported. Use Constraints."
            )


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


def _within(component: Any, block: Any) -> bool:
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block


def _own_variables(block: Any) -> list[Any]:
    """Not those that the block only refers to."""
    return [v for v in ComponentSet(block.component_data_objects(pyo.Var)) if _within(v, block)]


def _name(component: Any, block: Any) -> str:
    """Such as flow[low income,solo]: Pyomo's own names quote some indices."""
    parent = component.parent_component()
    name = parent.getname(fully_qualified=True, relative_to=block if _within(component, block) else None)
    if not parent.is_indexed():
        return name
    index = component.index()
    return f"{name}[{','.join(map(str, index if isinstance(index, tuple) else (index,)))}]"
