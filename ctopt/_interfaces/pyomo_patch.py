"""ctopt in the place of "ipopt" in both of Pyomo's solver factories.

The methods of their two classes are replaced. That covers solvers that exist already, and IDAES's wrappers.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._problem.pyomo_model import PyomoModel  # first, as it says what to install if Pyomo is missing

# isort: split
from pyomo.common.collections import ComponentMap
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.appsi.solvers import Ipopt as AppsiIpopt
from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import PyomoCyIpoptSolver
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.contrib.solver.solvers.ipopt import Ipopt
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from .._results.records import Status
from .._results.result import Result
from .options import Settings, read_options, timed_out, with_ipopt_defaults
from .pyomo_runs import Posed, load_suffixes, load_values, posed, suffix_values
from .pyomo_solver import delivered, read_settings
from .replacements import Replacements, warn_of_ipopt

VERSION = 3, 14, 0  # callers compare it with those of IPOPT's releases
_CONDITIONS = {
    Status.CONVERGED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.locallyInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.STALLED: TerminationCondition.minStepLength,
    Status.LIMIT: TerminationCondition.iterationLimit,
}

Answer = Callable[[Posed, Settings, dict[str, Any]], Result]
"""It gets IPOPT's options too."""


def _by_ctopt(run: Posed, settings: Settings, options: dict[str, Any]) -> Result:
    return run.solve(settings)


def legacy_run(solver: Any, model: Any, named: dict[str, Any]) -> tuple[Posed, Settings, dict[str, Any]]:
    """From the arguments of the older interface's `solve`."""
    others = {key: value for key, value in named.items() if key != "load_solutions"}
    tee, options, limit = (others.pop(key, None) for key in ("tee", "options", "timelimit"))
    settings = read_settings(
        with_ipopt_defaults(solver.options), tee, options, limit, others.pop("options_string", ""), others
    )
    return posed(model, settings), settings, {**solver.options, **(options if isinstance(options, dict) else {})}


def newer_run(config: Any, model: Any) -> tuple[Posed, Settings, dict[str, Any]]:
    settings = read_options(with_ipopt_defaults(options := config.solver_options.value()))
    settings = replace(settings, verbose=bool(config.tee), max_time=config.time_limit or settings.max_time)
    return posed(model, settings), settings, options


def replace_ipopt(replacements: Replacements, answer: Answer = _by_ctopt) -> None:
    """As with IPOPT, the last point of a solve that fails is loaded too."""

    def solve(solver: Any, model: Any, **named: Any) -> Any:
        run, settings, options = legacy_run(solver, model, named)
        result = answer(run, settings, options)
        return delivered(run, result, named.get("load_solutions", True), result.status is not Status.INVALID_NUMBER)

    def solve_anew(solver: Any, model: Any, **named: Any) -> Results:
        run, settings, options = newer_run(config := solver.config(value=named, preserve_implicit=True), model)
        return _results(run, answer(run, settings, options), config)

    replacements.put(IPOPT, "solve", solve)
    replacements.put(IPOPT, "available", lambda solver, exception_flag=False: True)
    replacements.put(IPOPT, "set_executable", lambda solver, name=None, validate=True: None)
    replacements.put(Ipopt, "solve", solve_anew)
    replacements.put(Ipopt, "available", lambda solver: Availability.FullLicense)
    for kind in IPOPT, Ipopt:
        replacements.put(kind, "version", lambda solver: VERSION)
        replacements.put(kind, "has_linear_solver", lambda solver, name: True)  # the option has no effect
    for kind in AppsiIpopt, PyomoCyIpoptSolver:
        replacements.wrap(kind, "solve")(_with_warning)


def _with_warning(original: Any, solver: Any, *given: Any, **named: Any) -> Any:
    warn_of_ipopt(f"in Pyomo's {type(solver).__module__}")
    return original(solver, *given, **named)


def _results(run: Posed, result: Result, config: Any) -> Results:
    results = Results()
    results.solver_name, results.solver_config, results.solver_log = "ctopt", config, result.message
    results.termination_condition = _CONDITIONS.get(result.status, TerminationCondition.error)
    if timed_out(result):
        results.termination_condition = TerminationCondition.maxTimeLimit
    results.solution_status = SolutionStatus.optimal if result.success else SolutionStatus.infeasible
    results.solution_loader = _Loader(run.model, run.converted, result)
    results.extra_info.iteration_count = result.steps
    if config.raise_exception_on_nonoptimal_result and not result.success:
        raise NoOptimalSolutionError()
    if config.load_solutions:
        results.solution_loader.load_solution()
    if result.success and run.converted.objective is not None:
        results.incumbent_objective = run.converted.sense * result.f
    results.timing_info.timer = config.timer or HierarchicalTimer()
    results.timing_info.wall_time = time.perf_counter() - run.began
    return results


class _Loader:
    """With the methods of Pyomo's solution loaders, whose base class has changed between releases."""

    def __init__(self, model: Any, converted: PyomoModel, result: Result) -> None:
        self._model, self._converted, self._result = model, converted, result

    def get_number_of_solutions(self) -> int:
        return 1

    def get_solution_ids(self) -> list[None]:
        return [None]

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def load_vars(self, vars_to_load: Any = None) -> None:
        if vars_to_load is None:
            load_values(self._converted, self._result)
        for variable, value in self.get_vars(vars_to_load or []).items():
            variable.set_value(value, skip_validation=True)

    def load_import_suffixes(self) -> None:
        load_suffixes(self._model, self._converted, self._result)

    def get_vars(self, vars_to_load: Any = None) -> ComponentMap:
        return _chosen(zip(self._converted.variables, self._result.x.tolist()), vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Any = None) -> dict[Any, float]:
        return dict(self._suffix("dual", cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Any = None) -> ComponentMap:
        return self._suffix("rc", vars_to_load)

    def _suffix(self, name: str, wanted: Any) -> ComponentMap:
        return _chosen(suffix_values(self._converted, self._result, name), wanted)


def _chosen(pairs: Any, wanted: Any) -> ComponentMap:
    found = ComponentMap(pairs)
    return found if wanted is None else ComponentMap((item, found[item]) for item in wanted if item in found)
