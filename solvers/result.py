"""What the solvers return."""

from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Self

from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers import views

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1

Status = Literal["ok", "infeasible", "failed", "unverified"]
Optimality = Literal["proved convex", "solved globally", "only sampled"]
Stop = Literal["time limit", "interrupt"]


@dataclass(frozen=True)
class Generation:
    generation: int
    best: float | None  # the best objective so far
    mean: float | None  # over the feasible members of the population


@dataclass(frozen=True, kw_only=True)
class Result:
    """One design and its equilibrium. Only `status == "ok"` is a verified answer; else see `reason`."""

    status: Status
    reason: str | None = None
    method: str | None = None
    seed: int | None = None
    objective: float | None = None
    design: dict[str, float] = field(default_factory=dict)
    results: dict[str, float | None] = field(default_factory=dict)
    identified: dict[str, float | None] = field(default_factory=dict)
    saving: float | None = None
    residual: float | None = None
    regret: float | None = None
    optimality: Optimality | None = None  # why the response is the follower's best of all
    tied: bool = False
    worst_objective: float | None = None  # among tied equilibria, where that differs
    stopped_early: Stop | None = None
    evaluations: int = 0
    infeasible_designs: int = 0
    failed_designs: int = 0
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict, repr=False)
    history: tuple[Generation, ...] = field(default=(), repr=False)
    _detail: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    def warned(self, *warnings: str) -> Self:
        return replace(self, warnings=(*self.warnings, *warnings))

    def to_dict(self) -> dict[str, Any]:
        fields = asdict(replace(self, _detail={}))
        return {
            "format_version": FORMAT_VERSION,
            **{key: each for key, each in fields.items() if key[0] != "_"},
        }

    def to_frame(self, name: str | None = None) -> "pd.DataFrame":
        """The design and the results; or the variable or report `name`, by its own indices."""
        return views.overview(self) if name is None else views.family(self._solution["families"], name)

    def plot(self, name: str | None = None, ax: Any = None) -> Any:
        """The variable or report `name`; or else a GA's progress, or the design. Returns Matplotlib's Axes."""
        return views.plot(self, name, ax)

    def load_into(self, model: Any) -> None:
        """Give a model the design, the response, the named multipliers and the follower's duals."""
        from hovtcs.models.contract.loading import load

        load(model, self._solution)

    @property
    def _solution(self) -> dict[str, Any]:
        if not self._detail:
            raise InputError(f"The result has no equilibrium, since it is {self.status}. {self.reason}")
        return self._detail

    def _repr_html_(self) -> str:
        heading = f"Best design by {self.method}" if self.method else "Equilibrium of the design"
        frame = self.to_frame()[: 0 if self.objective is None else None]
        return views.page(f"{heading}: {self.status}", frame, (self.reason, *self.warnings, *self.notes))
