"""IPOPT's options and return codes, as both drop-ins understand them."""

import difflib
import time
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._kkt.system import Iterate
from .._problem.canonical import Canonical
from .._problem.numbers import positive_number
from .._results.records import Progress, Status
from .._results.result import Result
from .._results.verdict import failure, measured
from .._strategies.run import OUT_OF_TIME, Run
from .._strategies.solve import read_warm_start, solved
from . import option_names

RETURN_STATUS = {
    Status.CONVERGED: "Solve_Succeeded",
    Status.INFEASIBLE: "Infeasible_Problem_Detected",
    Status.UNBOUNDED: "Diverging_Iterates",
    Status.INVALID_NUMBER: "Invalid_Number_Detected",
    Status.STALLED: "Search_Direction_Becomes_Too_Small",
    Status.LIMIT: "Maximum_Iterations_Exceeded",
    Status.STOPPED: "User_Requested_Stop",
}
AS_IPOPT = {"bound_relax_factor": 1e-8}  # its defaults, for a script that has asked for IPOPT
_NUMBERS = ("tol", "max_iter", "max_wall_time", "max_cpu_time", "print_level", "bound_relax_factor")
_HONOURED = (*_NUMBERS, "sb", "warm_start_init_point", "hessian_approximation", "method")


@dataclass(frozen=True)
class Settings:
    method: Any = "auto"
    tol: float = 1e-8
    max_steps: float = float("inf")
    max_time: float | None = None
    verbose: bool = False
    warm: bool = False
    quasi_newton: bool = False
    relaxation: float = 0.0
    """IPOPT's bound_relax_factor. It is used only where there is no solution without it."""

    def solve(self, problem: Canonical, warm_start: Any, callback: Callable[[Progress], Any] | None = None) -> Result:
        """Process models often have a trace that ends just short of a bound like 1e-12, which IPOPT lets pass."""
        began, result = time.perf_counter(), self._solve(problem, warm_start, callback)
        may_help = result.status in (Status.INFEASIBLE, Status.STALLED, Status.LIMIT) and not timed_out(result)
        if not (
            may_help
            and self.relaxation
            and self.max_steps > 0
            and _presses_on_a_bound(result, problem, self.relaxation)
        ):
            return result
        lbx, ubx = (side * _relaxed(side * own, self.relaxation) for side, own in ((1, problem.lbx), (-1, problem.ubx)))
        is_fixed, left = (
            problem.lbx == problem.ubx,
            self.max_time and max(self.max_time - time.perf_counter() + began, 0.0),
        )
        wider = problem.replace(lbx=np.where(is_fixed, problem.lbx, lbx), ubx=np.where(is_fixed, problem.ubx, ubx))
        if not (other := replace(self, max_time=left)._solve(wider, warm_start, callback)).success:
            return result
        beyond = np.maximum(problem.lbx - other.x, other.x - problem.ubx)
        if beyond.max() <= 0:
            return other
        warnings.warn(
            "A solution passes its bounds by less than IPOPT's bound_relax_factor. See its message.", stacklevel=2
        )
        name = problem.x_names[int(beyond.argmax())]
        message = f"{other.message} {name} is {beyond.max():.1e} beyond its bound, which bound_relax_factor allows."
        return replace(other, message=message)

    def _solve(self, problem: Canonical, warm_start: Any, callback: Callable[[Progress], Any] | None) -> Result:
        was_stopped = False

        def watch(progress: Progress) -> bool:
            nonlocal was_stopped
            if self.verbose:
                print(f"{progress.step:5d}  f = {progress.f:<20.10g}{progress.stage}")
            was_stopped = bool(callback and callback(progress))
            return was_stopped or progress.step >= self.max_steps

        result = self._unmoved(problem, warm_start) if self.max_steps <= 0 else None
        if result is None:
            watcher = watch if self.verbose or callback or self.max_steps < float("inf") else None
            result = solved(problem, self.method, warm_start, Run(self.tol, self.max_time, False, watcher))
        if result.status is Status.STOPPED and not was_stopped:
            result = replace(result, status=Status.LIMIT, message=f"Stopped at max_iter = {self.max_steps:g}.")
        if self.verbose:
            print(result)
        return result

    def _unmoved(self, problem: Canonical, warm_start: Any) -> Result | None:
        """The start as it is, unless it is a solution."""
        start = Iterate.cold(problem, problem.x0) if warm_start is None else read_warm_start(problem, warm_start)
        with np.errstate(all="ignore"):
            is_solved = measured(problem, start).holds(self.tol, interior=True)
            return None if is_solved else failure(problem, start, Status.STOPPED, "")


def _relaxed(lower: Array, factor: float) -> Array:
    """A positive bound stays positive, as it may guard a logarithm."""
    return np.maximum(lower - factor * np.maximum(np.abs(lower), 1.0), np.where(lower > 0, factor * lower, -np.inf))


def _presses_on_a_bound(result: Result, problem: Canonical, factor: float) -> bool:
    gaps = np.minimum(result.x - problem.lbx, problem.ubx - result.x)[problem.lbx < problem.ubx]
    return bool(np.any(gaps <= factor**0.5 * np.maximum(np.abs(result.x[problem.lbx < problem.ubx]), 1.0)))


def timed_out(result: Result) -> bool:
    return result.status is Status.LIMIT and result.message.startswith(OUT_OF_TIME)


def read_options(options: Mapping[str, Any], also_unused: Collection[str] = ()) -> Settings:
    """IPOPT's options that have no meaning here, and `also_unused`, get one warning between them."""
    unused = list(also_unused)
    # Pyomo sends options that begin with OF_ through a file.
    options = {name.removeprefix("OF_"): value for name, value in options.items() if value is not None}
    if _number("obj_scaling_factor", options.get("obj_scaling_factor", 1)) < 0:
        raise ValueError("ctopt does not maximise through a negative obj_scaling_factor. Negate the cost instead.")
    for name in options:
        if name not in _HONOURED:
            if name.removeprefix("resto.") not in option_names.IPOPT and not name.startswith(
                option_names.IPOPT_PREFIXES
            ):
                raise unknown_option(name, [*_HONOURED, *option_names.IPOPT])
            unused.append(name)
    if unused:
        warnings.warn(f"These options have no effect on ctopt: {', '.join(unused)}.", stacklevel=3)
    numbers = {name: _number(name, options[name]) for name in _NUMBERS if name in options}
    times = [positive_number(name, numbers[name]) for name in ("max_wall_time", "max_cpu_time") if name in numbers]
    return Settings(
        method=options.get("method", "auto"),
        tol=positive_number("tol", numbers.get("tol", 1e-8)),
        max_steps=numbers.get("max_iter", float("inf")),
        max_time=min(times, default=None),
        verbose=numbers.get("print_level", 0) > 0,
        warm=options.get("warm_start_init_point") == "yes",
        relaxation=numbers.get("bound_relax_factor", 0.0),
        quasi_newton=options.get("hessian_approximation") == "limited-memory",
    )


def _number(name: str, value: Any) -> float:
    try:
        return min(float(value), 1e300)
    except (TypeError, ValueError):
        raise ValueError(f"The option {name} must be a number, not {value!r}.") from None


def unknown_option(name: str, known: Collection[str]) -> ValueError:
    close = difflib.get_close_matches(name, sorted(known), 1)
    return ValueError(f"Unknown option {name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))
