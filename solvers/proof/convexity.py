"""Looking for signs that the follower's program is not convex, by sampling its curvature and chords."""

import casadi as ca
import numpy as np

from hovtcs.solvers.backends.compiled import Array, Batched
from hovtcs.solvers.follower.conditions import Conditions


def find_nonconvexity(conditions: Conditions, designs: Array, solved: Array) -> str | None:
    """What was found, or None, which proves nothing. `solved` has a point to include for each design."""
    c, problem = conditions, conditions.problem
    if not problem.is_program:
        return None
    curved = c.curved
    designs, points = _sample(c, designs, solved)
    # Beyond a linear constraint the curvature is of no consequence.
    inside = _within_linear_limits(c, designs, points)
    designs, points = designs[inside], points[inside]

    flat = ca.densify(ca.jacobian(c.rows, c.y)[np.flatnonzero(~curved & c.equality).tolist(), :].T)
    planes = Batched([c.x, c.y], [flat])(designs, points)[0].reshape(
        len(points), flat.size2(), c.variable_count
    )
    suspects = [("the objective of `lower`", c.objective, False)]
    suspects += [(problem.lower_rows[i].source.name, c.rows[i], c.equality[i]) for i in np.flatnonzero(curved)]
    steps = _steps_along(c, designs, points, planes)
    for name, function, is_equality in suspects:
        bends = Batched([c.x, c.y], [ca.densify(ca.hessian(function, c.y)[0])])(designs, points)[0]
        kinked = _above_its_chord(Batched([c.x, c.y], [ca.densify(function)]), designs, points, steps)
        for bend, plane, point, kink in zip(bends, planes, points, kinked, strict=True):
            if kink or _bends_wrongly(
                bend.reshape(c.variable_count, -1), plane, np.maximum(abs(point), c.scale), is_equality
            ):
                fault = "is a nonlinear equality" if is_equality else "curves the wrong way"
                where = ", ".join(
                    f"{key} = {value:.4g}" for key, value in [*zip(problem.follower, point, strict=True)][:6]
                )
                return f"The lower level is not convex (non-convex): {name} {fault} at {where}."
    return None


def _sample(c: Conditions, designs: Array, solved: Array) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    chosen = rng.integers(len(designs), size=max(16, min(400, 4000 // c.variable_count)))
    centres = solved[chosen]
    reach = np.maximum(np.abs(centres), c.scale) * 10 ** rng.uniform(-1, 1.5, (len(chosen), 1))
    reach[::2] = np.where(np.isfinite(c.upper - c.lower), np.inf, reach[::2])
    points = rng.uniform(np.maximum(c.lower, centres - reach), np.minimum(c.upper, centres + reach))
    return np.vstack([designs, designs[chosen]]), np.vstack([solved, points])


def _steps_along(c: Conditions, designs: Array, points: Array, planes: Array) -> Array:
    """For each point, a step along its linear equalities that keeps the other linear limits both ways."""
    room = np.minimum(points - c.lower, c.upper - points)
    room = np.minimum(room, 10 * np.maximum(np.abs(points), c.scale))
    draws = np.random.default_rng(0).normal(size=(*points.shape, 1))
    across = np.nan_to_num(planes * room[:, None, :], posinf=0.0, neginf=0.0)
    across /= np.abs(across).max(axis=2, keepdims=True) + 1e-300
    along = (draws - np.linalg.pinv(across) @ (across @ draws))[:, :, 0]
    steps = room * along / np.abs(draws[:, :, 0]).max(axis=1, keepdims=True) / np.sqrt(c.variable_count)
    for end in (points + steps, points - steps):
        steps[~_within_linear_limits(c, designs, end)] = 0.0
    return steps


def _within_linear_limits(c: Conditions, designs: Array, points: Array) -> Array:
    values = c.follower_objective(designs, points)[1][:, ~c.curved & ~c.equality]
    return values.max(axis=1, initial=0.0) <= 1e-9


def _above_its_chord(function: Batched, designs: Array, points: Array, steps: Array) -> Array:
    """Finds a concave kink, which has no curvature at any point."""
    here, found = function(designs, points)[0][:, 0], np.zeros(len(points), dtype=bool)
    usual = np.median(np.abs(here[np.isfinite(here)]).tolist() or [0])
    # A long chord meets more kinks, but the curvature around a slight one hides it.
    for length in (1, 0.2, 0.04):
        before, after = (function(designs, points + side * steps)[0][:, 0] for side in (-length, length))
        found |= 2 * here - before - after > 1e-7 * (np.abs(before) + np.abs(here) + np.abs(after) + usual)
    return found


def _bends_wrongly(bend: Array, plane: Array, size: Array, either_way: bool) -> bool:
    bend = bend * size * size[:, None]
    if not (np.isfinite(bend).all() and np.isfinite(plane).all() and bend.any()):
        return False
    tolerance, diagonal = 1e-8 * np.abs(bend).max(), np.diag(bend)
    if not either_way and (2 * diagonal >= np.abs(bend).sum(axis=1)).all():
        return False
    if len(plane):
        _, singular_values, basis = np.linalg.svd(plane * size)
        along = basis[np.count_nonzero(singular_values > 1e-12 * singular_values.max()) :]
        bend = along @ bend @ along.T
    curvatures = np.linalg.eigvalsh(bend)
    return bool(((np.abs(curvatures) if either_way else -curvatures) > tolerance).any())
