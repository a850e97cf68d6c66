"""What one attempt at a minimum is given, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

from ..._arrays import Array
from ..._kkt.scaling import Scaling
from ..._kkt.system import Iterate
from ..._problem.canonical import Canonical
from ..._results.records import Status
from ..._results.result import Result
from ..run import Run

Verdict = Callable[[Canonical, Iterate], tuple[Status, str]]
"""The status and message of a failure at a point. They are worked out only if no fallback helps."""


class Attempt(NamedTuple):
    problem: Canonical
    run: Run
    name: str
    """That of its stages."""
    last_step: int
    """Of the run, at which it gives up."""
    seen: list[tuple[float, Array]]
    """The cost and x of the points that look feasible. No answer may be clearly above one of them."""
    is_enough: Callable[[Array], bool] | None = None
    """For a restoration: whether x is good enough, though it is no minimum."""

    @classmethod
    def of(cls, problem: Canonical, run: Run, name: str, steps: int) -> "Attempt":
        return cls(problem, run, name, run.steps + steps, [])

    def cost(self, x: Array) -> float:
        return self.problem.evaluator.first(x, self.problem.p, 1.0, 0.0)[0]


class Outcome(NamedTuple):
    """It has a result if it is a minimum, and a verdict if it is a failure."""

    iterate: Iterate
    scaling: Scaling
    result: Result | None = None
    verdict: Verdict | None = None
    has_idle_variable: bool = False
