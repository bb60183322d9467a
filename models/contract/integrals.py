"""A guard for formulations that state a function and its integral side by side."""

import math
from collections.abc import Callable
from typing import Any

from hovtcs.models.inputs.errors import InputError

Curve = Callable[..., Any]


def require_integral(integral: Curve, function: Curve, scenario: Any, *further: Any) -> None:
    """Refuse a formulation in which `function(scenario, x)` was edited but not its integral, or the reverse.

    The two levels would then describe different roads, and every method would agree on a wrong answer.
    Any `further` arguments follow x.
    """
    from pyomo.environ import value

    step = 1e-6
    for x in (0.23, 0.61, 0.93):
        rise = integral(scenario, x + step, *further) - integral(scenario, x - step, *further)
        slope, height = value(rise) / (2 * step), value(function(scenario, x, *further))
        if not math.isclose(slope, height, rel_tol=1e-7, abs_tol=1e-7):
            raise InputError(
                f"{integral.__name__} is not the integral of {function.__name__}: at {x} its slope is "
                f"{slope:.8g}, not {height:.8g}. Edit the two together."
            )
