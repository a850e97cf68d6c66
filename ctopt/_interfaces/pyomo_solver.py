"""ctopt as a Pyomo solver, on Pyomo's legacy interface, which is the stable one."""

import shlex
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._problem.pyomo_model import PyomoModel  # first, as it says what to install if Pyomo is missing

# isort: split
from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.core import SymbolMap
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.opt import (
    Solution,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)
from pyomo.repn.plugins.nl_writer import NLWriter

from .. import __version__
from .._results.records import Status
from .._results.result import Result
from .options import Settings, read_options, timed_out
from .pyomo_runs import SUFFIXES, Posed, load_suffixes, load_values, posed, suffix_values

_CONDITIONS = {
    Status.CONVERGED: (SolverStatus.ok, TerminationCondition.optimal),
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.UNBOUNDED: (SolverStatus.warning, TerminationCondition.unbounded),
    Status.INVALID_NUMBER: (SolverStatus.error, TerminationCondition.error),
    Status.STALLED: (SolverStatus.warning, TerminationCondition.minStepLength),
    Status.STOPPED: (SolverStatus.aborted, TerminationCondition.userInterrupt),
    Status.LIMIT: (SolverStatus.warning, TerminationCondition.maxIterations),
}
# What Pyomo's own solve takes for its files, its subprocess and its writer, of which there are none here.
_WITHOUT_EFFECT = {
    *("keepfiles", "logfile", "solnfile", "report_timing", "suffixes", "solver_io", "select", "available"),
    *("use_signal_handling", "output_fixed_variable_bounds", "include_all_variable_bounds", "io_options"),
    *("writer_config", "raise_exception_on_nonoptimal_result", *NLWriter.CONFIG),
}


@SolverFactory.register("ctopt", doc="Continuation on the KKT conditions, for smooth nonlinear programs")
class PyomoSolver:
    name = "ctopt"

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))
        self.config = ConfigDict(implicit=True)
        """IDAES puts settings for the writer of NL files here."""
        self.config.declare("writer_config", ConfigDict(implicit=True))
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

    def warm_start_capable(self) -> bool:
        """False, as for IPOPT: the model's values are always the start, so `solve` takes no `warmstart`."""
        return False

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
        settings = read_settings(self.options, tee, options, timelimit, options_string, others)
        run = posed(model, settings)
        self.result = run.solve(settings)
        return delivered(run, self.result, load_solutions, self.result.success)


def read_settings(
    own: Mapping[str, Any], tee: Any, options: Any, timelimit: float | None, text: str, others: Mapping[str, Any]
) -> Settings:
    """From a solver's `own` options and the arguments of its `solve`."""
    for key in others:
        if key not in _WITHOUT_EFFECT:
            raise TypeError(f"ctopt's solve() has no argument {key!r}.")
    given = {**own, **(_parsed(options) if isinstance(options, str) else options or {}), **_parsed(text)}
    settings = read_options({key: value for key, value in given.items() if key != "solver"})
    return replace(settings, verbose=bool(tee), max_time=settings.max_time if timelimit is None else timelimit)


def delivered(run: Posed, result: Result, load_solutions: bool, has_solution: bool) -> SolverResults:
    results = _report(run.model, run.converted, result, time.perf_counter() - run.began)
    if has_solution and load_solutions:
        load_values(run.converted, result)
        load_suffixes(run.model, run.converted, result)
        _remember(run.model, run.converted, result)
    elif has_solution:
        _attach(results, run.converted, result)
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
    problem.number_of_variables, problem.number_of_constraints = len(converted.variables), result.g.size
    solver.name = "ctopt"
    solver.message = result.message
    solver.time = seconds
    solver.iterations = result.steps
    solver.status, solver.termination_condition = _CONDITIONS[result.status]
    if timed_out(result):
        solver.termination_condition = TerminationCondition.maxTimeLimit
    return results


def _entries(converted: PyomoModel, result: Result) -> dict[str, list[tuple[Any, dict[str, float]]]]:
    """The components of each of a Pyomo solution's tables, with their values and suffixes."""
    variables = [(item, {"Value": value}) for item, value in zip(converted.variables, result.x.tolist())]
    constraints: list[tuple[Any, dict[str, float]]] = [(item, {}) for item in converted.constraints]
    for name in SUFFIXES:
        key = name[0].upper() + name[1:]
        for (_, entry), (_, value) in zip(
            constraints if name == "dual" else variables, suffix_values(converted, result, name)
        ):
            entry[key] = value
    objectives = [] if converted.objective is None else [(converted.objective, {"Value": converted.sense * result.f})]
    return {"variable": variables, "constraint": constraints, "objective": objectives}


def _remember(model: Any, converted: PyomoModel, result: Result) -> None:
    """Make it the model's one solution, which `model.solutions.store_to` reads. That takes no component's name."""
    if isinstance(solutions := getattr(model, "solutions", None), ModelSolutions):
        solution = ModelSolution()
        solution._metadata["status"] = SolutionStatus.optimal if result.success else SolutionStatus.other
        for table, entries in _entries(converted, result).items():
            solution._entry[table].update((id(entry[0]), entry) for entry in entries)
        solutions.clear(clear_symbol_maps=False)
        solutions.solutions.append(solution)
        solutions.index = 0


def _attach(results: SolverResults, converted: PyomoModel, result: Result) -> None:
    """Put the solution where `model.solutions.load_from(results)` looks for it."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal if result.success else SolutionStatus.other
    for table, entries in _entries(converted, result).items():
        for component, entry in entries:
            symbols.addSymbol(component, component.name)
            getattr(solution, table)[component.name] = entry
    results.solution.insert(solution)
    results._smap = symbols
