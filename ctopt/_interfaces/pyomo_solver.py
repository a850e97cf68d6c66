"""ctopt as a Pyomo solver, on Pyomo's legacy interface, which is the stable one."""

import shlex
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from .._problem.pyomo_model import PyomoModel  # first, as it says what to install if Pyomo is missing

# isort: split
import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import Suffix, SymbolMap
from pyomo.opt import (
    Solution,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from .. import __version__
from .._problem.problem import Problem
from .._results.records import Status
from .._results.result import Result
from .options import read_options, timed_out

_CONDITIONS = {
    Status.CONVERGED: (SolverStatus.ok, TerminationCondition.optimal),
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.UNBOUNDED: (SolverStatus.warning, TerminationCondition.unbounded),
    Status.INVALID_NUMBER: (SolverStatus.error, TerminationCondition.error),
    Status.STALLED: (SolverStatus.warning, TerminationCondition.minStepLength),
    Status.LIMIT: (SolverStatus.warning, TerminationCondition.maxIterations),
}
_ABOUT_FILES = ("keepfiles", "symbolic_solver_labels", "logfile", "solnfile", "report_timing", "suffixes")


@SolverFactory.register("ctopt", doc="Continuation on the KKT conditions, for smooth nonlinear programs")
class PyomoSolver:
    name = "ctopt"

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))
        self.result: Result | None = None
        """The full Result of the last solve."""

    def __enter__(self) -> "PyomoSolver":
        return self

    def __exit__(self, *exception: Any) -> None:
        """There is nothing to release."""

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        self.options.update(_parsed(options) if isinstance(options, str) else options)

    def solve(
        self,
        model: Any,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        options_string: str = "",
        **others: Any,
    ) -> SolverResults:
        """Solve, and load the values and suffixes. A failed solve leaves the model as it was."""
        for key in others:
            if key not in _ABOUT_FILES:
                raise TypeError(f"ctopt's solve() has no argument {key!r}.")
        began = time.perf_counter()
        settings = read_options({**self.options, **(options or {}), **_parsed(options_string)})
        settings = replace(settings, verbose=bool(tee), max_time=settings.max_time if timelimit is None else timelimit)
        converted = PyomoModel(model)
        problem = Problem(**converted.arguments)._speaking(converted)
        self.result = result = settings.solve(
            problem, _warm_start(model, converted, problem) if settings.warm else None
        )
        results = _report(model, converted, result, time.perf_counter() - began)
        if result.success and load_solutions:
            _load(model, converted, result)
        elif result.success:
            _attach(results, converted, result)
        return results


def _parsed(text: str) -> dict[str, str]:
    pairs = [word.partition("=") for word in shlex.split(text)]
    if not all(equals for _, equals, _ in pairs):
        raise ValueError(f"Options in a string are written as name=value, not as {text!r}.")
    return {name: value for name, _, value in pairs}


def _report(model: Any, converted: PyomoModel, result: Result, seconds: float) -> SolverResults:
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name, problem.number_of_objectives = model.name, int(converted.objective is not None)
    problem.number_of_variables, problem.number_of_constraints = result.x.size, result.g.size
    solver.name, solver.message, solver.time, solver.iterations = (
        "ctopt",
        result.message,
        seconds,
        result.steps,
    )
    solver.status, solver.termination_condition = _CONDITIONS[result.status]
    if timed_out(result):
        solver.termination_condition = TerminationCondition.maxTimeLimit
    return results


def _suffix_values(converted: PyomoModel, result: Result) -> Iterator[tuple[str, Any, float]]:
    """(suffix, component, value), in Pyomo's signs: each is the objective's rate of change with its bound."""
    sense = converted.sense
    for constraint, multiplier in zip(converted.constraints, result.lam_g.tolist()):
        yield "dual", constraint, -sense * multiplier
    for variable, multiplier in zip(converted.variables, result.lam_x.tolist()):
        yield "rc", variable, -sense * multiplier
        yield "ipopt_zL_out", variable, sense * max(-multiplier, 0.0)
        yield "ipopt_zU_out", variable, -sense * max(multiplier, 0.0)


def _load(model: Any, converted: PyomoModel, result: Result) -> None:
    for variable, value in zip(converted.variables, result.x.tolist()):
        variable.set_value(value, skip_validation=True)
    wanted = {}
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        suffix = model.component(name)
        if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled():
            suffix.clear_all_values()
            wanted[name] = suffix
    for name, component, value in _suffix_values(converted, result) if wanted else ():
        if name in wanted:
            wanted[name][component] = value


def _attach(results: SolverResults, converted: PyomoModel, result: Result) -> None:
    """Put the solution where `model.solutions.load_from(results)` looks for it."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal
    entries: dict[int, dict[str, float]] = {}
    for table, components in (
        (solution.variable, converted.variables),
        (solution.constraint, converted.constraints),
    ):
        for component in components:
            symbols.addSymbol(component, component.name)
            table[component.name] = entries[id(component)] = {}
    for variable, value in zip(converted.variables, result.x.tolist()):
        entries[id(variable)]["Value"] = value
    for name, component, value in _suffix_values(converted, result):
        entries[id(component)][name[0].upper() + name[1:]] = value
    if converted.objective is not None:
        symbols.addSymbol(converted.objective, converted.objective.name)
        solution.objective[converted.objective.name] = {"Value": converted.sense * result.f}
    results.solution.insert(solution)
    results._smap = symbols


def _warm_start(model: Any, converted: PyomoModel, problem: Problem) -> dict[str, Any]:
    """From the suffixes that IPOPT reads with warm_start_init_point."""

    def read(name: str, components: list[Any]) -> Any:
        suffix = model.component(name)
        values = [suffix.get(item, 0.0) if isinstance(suffix, Suffix) else 0.0 for item in components]
        return -converted.sense * np.array(values, dtype=float)

    lam_x = read("ipopt_zL_in", converted.variables) + read("ipopt_zU_in", converted.variables)
    return {"x": problem.x0, "lam_x": lam_x, "lam_g": read("dual", converted.constraints)}
