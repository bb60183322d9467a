"""What the searches and the results need of any kind of follower."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.contract.multipliers import sign_advice
from hovtcs.models.contract.rows import describe
from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.lower.pool import Pool
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.lower.upper import UpperLevel
from hovtcs.solvers.lower.warm_starts import WarmStarts
from hovtcs.solvers.proof.convexity import Grounds
from hovtcs.solvers.tolerances import SAME_ANSWER, TIE

if TYPE_CHECKING:
    from hovtcs.solvers.lower.smooth.regions import Regions

Family = tuple[Any, list[Any], list[Any]]  # a component, some of its indices, and their values


@dataclass(frozen=True)
class Spread:
    """What else could happen at the same design."""

    tied: bool = False
    worst: float | None = None  # the minimised objective in the leader's worst case, if that is worse


class Smoothed(Protocol):
    """A point of the follower's central path. Its named `prices` are given from outside, and leave `gaps`."""

    barrier: float
    prices: Array

    @property
    def design(self) -> Array: ...
    @property
    def state(self) -> Array: ...
    @property
    def gaps(self) -> Array: ...
    @property
    def price_sizes(self) -> Array: ...
    @property
    def gap_sizes(self) -> Array: ...

    def at(self, design: Array, prices: Array) -> Self | None:
        """None if Newton's method does not get there from here."""

    def sharpen(self, barrier: float) -> bool:
        """To a lower barrier parameter. True if the follower has gained options on the way."""

    def jacobians(self, design_moves: Array, price_moves: Array) -> tuple[Array, Array]:
        """Of the `state` and of the `gaps`, with a column for each move of the design and the prices."""


class Follower(ABC):
    """Compiled once for a model. `solves` counts the designs solved since `reset`."""

    problem: Bilevel
    solver: str | None
    solves: int
    upper: UpperLevel
    regions: "Regions | None" = None  # None where they are far too many and too small to walk one by one
    pool: Pool | None = None
    warm: WarmStarts[Any]
    auxiliary: Array  # the design variables that can follow from the response
    unset: Array  # those of them that do
    unit: float  # what an objective near 0 is compared against
    is_convex = True  # else stationary points are not enough, and the response jumps as the design moves
    is_large: bool  # each design is dear, and is solved alone
    batch: int  # designs that are best asked for together
    sources: Sequence[Any]  # of what a response without an equilibrium has `broken`

    @abstractmethod
    def reset(self, unset: Array | None = None) -> None:
        """Forget earlier designs, so that a result depends on its own search alone.

        From now on each response brings its own values for the `unset` auxiliary variables, by default all.
        """

    @abstractmethod
    def answer(self, design: Array) -> Response:
        """The proved response, which owes nothing to earlier designs. Every result comes from here."""

    def respond(
        self, designs: Array, is_due: Callable[[], bool] = bool, has_one: bool = False
    ) -> list[Response]:
        """Quick responses for a search to rank. They meet the conditions, but need not have been proved.

        Once it `is_due` and the search `has_one` feasible design or gets one, the remaining designs get none.
        """
        responses = list[Response]()
        with np.errstate(all="ignore"):
            for response in self._responses(designs) if len(designs) else ():
                responses.append(response)
                if (has_one := has_one or response.status == Status.FEASIBLE) and is_due():
                    break
        self.solves += len(responses)
        return responses

    @abstractmethod
    def _responses(self, designs: Array) -> Iterator[Response]: ...

    @abstractmethod
    def sensitivity(self, response: Response, design_moves: Array) -> Array:
        """Of the objective and the rules of `upper` as the follower responds, with a column for each move.

        Raises `LinAlgError` if there is none.
        """

    def smoothed(self, design: Array, barrier: float) -> Smoothed:
        """The design's equilibrium with its complementarity smoothed. Raises `LinAlgError` if there is none."""
        raise np.linalg.LinAlgError

    @property
    def gates(self) -> Array:
        """The design variables that open or close some of the follower's options."""
        return np.zeros(len(self.problem.design), dtype=bool)

    def shared_out(
        self, work: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], waiting: Callable[[], object] = bool
    ) -> Iterator[Any]:
        """`work(follower, *task)` for each: on the `pool`, or here where there is none or a worker has died."""
        done = self.pool.map([(work, *each) for each in tasks], waiting) if self.pool and len(tasks) > 1 else ()
        for task, outcome in itertools.zip_longest(tasks, done):
            yield outcome or work(self, *task)

    def worker(self) -> Callable[..., Any]:
        """What each process of a `pool` applies to its tasks."""
        return lambda work, *task: work(self, *task)

    def checked(self, design: Array) -> Response:
        """A proved response, by the cheapest way that is as sure to find one as `answer`."""
        return self.answer(design)

    def proved(self, response: Response) -> Response:
        """The response with its regret; or if the proof rejects it, the design's answer in its place."""
        return response

    @property
    @abstractmethod
    def effort(self) -> float:
        """Roughly what a solve costs against the corridor's. Unlike a time, it is the same on every run."""

    def table(self, name: str, response: Response) -> dict[str, float | None]:
        """The values of one of the formulation's tables of expressions. An undefined one is None."""
        values = self.upper.table(name, response.design, response.state)
        return dict(zip(getattr(self.problem, name), values, strict=True))

    @abstractmethod
    def prices(self, response: Response) -> float:
        """The named multipliers' sizes, summed."""

    @abstractmethod
    def values(self, response: Response) -> tuple[list[tuple[Any, Any]], list[tuple[Any, float]]]:
        """Each variable with its value, then each priced row with its multiplier."""

    def arrays(self, response: Response) -> list[Family]:
        """The variables that are not among the `values`, since Pyomo has no object for each."""
        return []

    def details(self, response: Response) -> list[Family]:
        """The Expressions of the block `detail`."""
        values = iter(self.upper.table("detail", response.design, response.state))
        details = (each for each in self.problem.details if len(each))
        return [(each, list(each), list(itertools.islice(values, len(each)))) for each in details]

    @abstractmethod
    def alternatives(self, response: Response) -> tuple[Spread, list[Response]]:
        """The ties at an answer, and the proved equilibria apart from it that have another objective."""

    def with_duals(self, response: Response) -> tuple[Response, str | None]:
        """An answer as a user sees it, with Ipopt's duals as its prices; and any contradiction between them."""
        return response, None

    def least_charged(self, best: Response) -> Response:
        """That of an equally good design with the least charges, if the formulation names any."""
        return best

    def nonconvexity(self, *responses: Response) -> str | None:
        """A sign of it, which would void the proof."""
        return None

    def grounds(self, response: Response) -> Grounds:
        """Why a proved response is the follower's best of all, or why a refuted design surely has none."""
        return Grounds()

    def adopted(self, design: Array, state: Array) -> Response | None:
        """An equilibrium that a search has come by, if the proof accepts it and there can be separate ones."""
        return None

    def rests_on_convexity(self, refuted: Response) -> bool:
        """Whether the proof that a design has no equilibrium does."""
        return False

    def objective_of(self, response: Response) -> float | None:
        """As the formulation states it, if the response is feasible."""
        return self.problem.sense * response.objective + 0.0 if response.status == Status.FEASIBLE else None

    def size_of(self, objective: float) -> float:
        """What a difference from this objective is relative to."""
        return max(abs(objective), self.unit)

    def differ(self, first: Response, second: Response) -> bool:
        """Whether two equilibria of one design matter differently to the leader."""
        return abs(first.objective - second.objective) > SAME_ANSWER * self.size_of(second.objective)

    def no_worse(self, response: Response, than: Response, tolerance: float) -> bool:
        if not (response.status == than.status == Status.FEASIBLE):
            return response.status < than.status
        floor = max(1e-3 * tolerance, TIE) * self.unit
        return response.objective <= than.objective + tolerance * abs(than.objective) + floor

    def equally_good(self, first: Response, second: Response, tolerance: float) -> bool:
        """Never so unless both are feasible."""
        return self.no_worse(first, second, tolerance) and self.no_worse(second, first, tolerance)

    def faults(self, response: Response) -> str:
        """The constraints that a design breaks, or that together leave it no equilibrium."""
        if response.has_equilibrium:
            sources = [self.problem.upper_rows[row].source for row in response.broken]
        else:
            sources = list(map(self._source_of, response.broken))
        names = list(dict.fromkeys(map(self._described, sources)))
        return "; ".join(names[:8]) + f"; and {len(names) - 8:,} more" * (len(names) > 8)

    def _source_of(self, row: int) -> Any:
        return self.sources[row]

    def _described(self, source: Any) -> str:
        if source in self.problem.multipliers or source in self.problem.named:
            return f"the bounds of the multiplier {describe(source)}{sign_advice(self.problem.model, source)}"
        return describe(source)
