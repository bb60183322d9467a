"""What the solvers return."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, Self

FORMAT_VERSION = 1

Status = Literal["ok", "infeasible", "failed", "unverified"]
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

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    def warned(self, *warnings: str) -> Self:
        return replace(self, warnings=(*self.warnings, *warnings))

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}
