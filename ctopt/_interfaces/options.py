"""IPOPT's options and return codes, as both drop-ins understand them."""

import difflib
import shlex
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._kkt.system import Iterate
from .._problem.canonical import Canonical
from .._problem.numbers import positive_number
from .._problem.warning import warn
from .._results.records import Progress, Status
from .._results.result import Result
from .._results.verdict import failure, measured
from .._strategies.run import Run
from .._strategies.solve import read_warm_start, solved
from . import option_names
from .relaxation import declared, relaxations

RETURN_STATUS = {
    Status.CONVERGED: "Solve_Succeeded",
    Status.INFEASIBLE: "Infeasible_Problem_Detected",
    Status.UNBOUNDED: "Diverging_Iterates",
    Status.INVALID_NUMBER: "Invalid_Number_Detected",
    Status.STALLED: "Search_Direction_Becomes_Too_Small",
    Status.LIMIT: "Maximum_Iterations_Exceeded",
    Status.STOPPED: "User_Requested_Stop",
}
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

    def solve(
        self,
        problem: Canonical,
        warm_start: Any,
        callback: Callable[[Progress], Any] | None = None,
        began: float | None = None,
    ) -> Result:
        """`max_time` counts from the moment when the user's call `began`."""
        began = time.perf_counter() if began is None else began
        result = self._solve(problem, warm_start, callback, began)
        may_relax = self.relaxation and self.max_steps > 0 and not timed_out(result)
        for wider in relaxations(problem, result, self.relaxation) if may_relax else ():
            if (other := self._solve(wider, warm_start, callback, began)).success:
                return declared(other, problem)
        return result

    def _solve(
        self, problem: Canonical, warm_start: Any, callback: Callable[[Progress], Any] | None, began: float
    ) -> Result:
        """As IPOPT's does, the callback gets the start and the answer too."""
        was_stopped, last = False, -1

        def watch(progress: Progress) -> bool:
            nonlocal was_stopped, last
            if self.verbose:
                print(f"{progress.step:5d}  f = {progress.f:<20.10g}{progress.stage}")
            was_stopped, last = bool(callback and callback(progress)), progress.step
            return was_stopped or progress.step >= self.max_steps

        is_watched = self.verbose or callback
        if is_watched:
            watch(Progress("start", 0, 0.0, problem.x0.copy(), problem.evaluator.first(problem.x0, problem.p, 1, 0)[0]))
        result = self._unmoved(problem, warm_start) if self.max_steps <= 0 or was_stopped else None
        if result is None:
            watcher = watch if is_watched or self.max_steps < float("inf") else None
            result = solved(problem, self.method, warm_start, Run(self.tol, self.max_time, False, watcher, began))
        if is_watched and result.success and self.max_steps > 0:
            watch(Progress("answer", last + 1, time.perf_counter() - began, result.x.copy(), result.f))
        if result.status is Status.STOPPED:
            limit = f"Stopped at max_iter = {self.max_steps:g}."
            status, message = (Status.STOPPED, "Stopped by the callback.") if was_stopped else (Status.LIMIT, limit)
            result = replace(result, status=status, message=message)
        if self.verbose:
            print(result)
        return result

    def _unmoved(self, problem: Canonical, warm_start: Any) -> Result | None:
        """The start as it is, unless it is a solution."""
        start = Iterate.cold(problem, problem.x0) if warm_start is None else read_warm_start(problem, warm_start)
        with np.errstate(all="ignore"):
            is_solved = measured(problem, start).holds(self.tol, interior=True)
            return None if is_solved else failure(problem, start, Status.STOPPED, "")


def timed_out(result: Result) -> bool:
    return result._is_out_of_time


def with_ipopt_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a script that has asked for IPOPT, with its defaults and its file of options."""
    return {"bound_relax_factor": 1e-8, "option_file_name": "ipopt.opt", **options}


def _with_file(options: dict[str, Any]) -> dict[str, Any]:
    """As in IPOPT, the file prevails, and need not exist."""
    if not (path := Path(str(options.pop("option_file_name", "")))).is_file():
        return options
    try:
        words = shlex.split(path.read_text("utf-8-sig", "replace"), comments=True)
        return options | dict(zip(words[::2], words[1::2], strict=True))
    except ValueError:
        raise ValueError(f"{path} must hold an option's name and its value on each line.") from None


def read_options(options: Mapping[str, Any], also_unused: Collection[str] = ()) -> Settings:
    """IPOPT's options that have no meaning here, and `also_unused`, get one warning between them."""
    unused = list(also_unused)
    # Pyomo sends options that begin with OF_ through a file.
    options = _with_file({name.removeprefix("OF_"): value for name, value in options.items() if value is not None})
    if _number("obj_scaling_factor", options.get("obj_scaling_factor", 1)) < 0:
        raise ValueError("ctopt does not maximise through a negative obj_scaling_factor. Negate the cost instead.")
    for name in options:
        if name not in _HONOURED:
            if not option_names.is_ipopts(name, options[name]):
                raise unknown_option(name, [*_HONOURED, *option_names.IPOPT])
            unused.append(name)
    if unused:
        warn(f"These options have no effect on ctopt: {', '.join(unused)}.")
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
        return min(float(value.lower().replace("d", "e") if isinstance(value, str) else value), 1e300)
    except (TypeError, ValueError):
        raise ValueError(f"The option {name} must be a number, not {value!r}.") from None


def unknown_option(name: str, known: Collection[str]) -> ValueError:
    close = difflib.get_close_matches(name, sorted(known), 1)
    return ValueError(f"Unknown option {name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))
