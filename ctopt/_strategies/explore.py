"""Looking for more KKT points: along curves from those already found, and from new starts."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, TimeoutError
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._certificate.curvature import Kind
from .._kkt.newton import unknowns_at
from .._kkt.pairs import pairs_on, sides_of
from .._kkt.scaling import choose_scaling, nominal_units
from .._kkt.system import Iterate, KKTSystem
from .._problem.problem import Problem, require_problem
from .._results.path import same_point
from .._results.result import Result
from .._results.verdict import certify_near
from .run import Callback, Halt, Run
from .simultaneous.method import solve_simultaneously
from .simultaneous.starts import scattered_start
from .solve import find_point
from .successive.augmented import Augmented, Parameter, State
from .successive.monitors import coordinates, null_space, unit_rows
from .successive.stage import Leg, run_stage

MONITORS = 4  # the variables along which curves leave each point
CURVE_STEPS = 120
START_STEPS = 300
SOURCES = 12  # the points from which curves leave
ROUND = 6  # the tasks between two looks at what has been found
IDLE_STARTS = 24  # the search ends after this many starts in a row find nothing new,
MOST_STARTS = 120  # or after this many in all, as a problem may have endless optima
RADII = (0.5, 1.0, 2.0, 4.0)
DISTINCT, DISTINCT_IF_FLAT = 1e-5, 1e-2  # a degenerate point is known far less precisely than its cost


def explore(
    problem: Problem,
    max_time: float | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    tol: float = 1e-8,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> list[Result]:
    """Distinct certified KKT points, of every kind, lowest cost first. None is claimed to be global.

    Without `max_time` the search ends by itself, and then the list depends on `seed` alone, not on the
    `executor`. `callback` gets the best point after each curve or start, and returns True to stop.
    """
    require_problem(problem, "explore")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer, not {seed!r}.")
    with Run(tol, max_time, progress, callback) as run:
        search = _Search(problem, np.random.default_rng(seed), run)
        search.complete(executor)
    return sorted(search.found, key=lambda result: result.f)


class _Task(NamedTuple):
    """A function of (problem, run, *arguments) that returns certified results. It pickles."""

    work: Callable[..., list[Result]]
    arguments: tuple[Any, ...]

    def perform(self, problem: Problem, tolerance: float, seconds: float) -> list[Result]:
        with Run(tolerance, max(seconds, 0.0)) as run:
            found = self.work(problem, run, *self.arguments)
        return [replace(result, stages=tuple(run.stages), _problem=None) for result in found]


def _first_solve(problem: Problem, run: Run) -> list[Result]:
    result = find_point(problem, "auto", None, run)
    return [result] if result.success else []


def _new_start(problem: Problem, run: Run, x0: Array) -> list[Result]:
    result = solve_simultaneously(problem.replace(x0=x0), None, run, "new start", START_STEPS)
    return [result] if result.success else []


def _curve(problem: Problem, run: Run, origin: Iterate, variable: int, direction: float) -> list[Result]:
    """Move one variable as a monitor, the others staying stationary. Each zero of its ν is a KKT point."""
    system = KKTSystem(problem, choose_scaling(problem, origin.x, solved=True))
    unknowns = unknowns_at(system, origin)
    sides = sides_of(unknowns, system.lower, system.upper)
    values, multipliers, _, _ = pairs_on(sides, unknowns, system.lower, system.upper)
    augmented = Augmented(system, {problem.x_names[variable]: variable}, system.rows, values)
    state = State(values, multipliers, 1.0, augmented.is_monitor, np.zeros(system.size), sides)
    varied = Parameter("mu", variable)
    leg = Leg(varied, direction, Parameter("nu", variable), stops=False, steps=CURVE_STEPS)
    try:
        visits = run_stage(augmented, state, leg, {varied: (problem.lbx[variable], problem.ubx[variable])}, run).visits
        ends = [augmented.iterate(state) for event, state in visits if event.kind in ("target", "boundary")]
        results = [certify_near(problem, end, run.tolerance, patience=2) for end in ends]
    except Halt:
        return []
    return [result for result in results if result is not None]


class _Search:
    def __init__(self, problem: Problem, random: np.random.Generator, run: Run) -> None:
        self.problem, self.random, self.run = problem, random, run
        self.found: list[Result] = []
        self.sources: list[Result] = []
        self.curves: deque[_Task] = deque()
        self.starts = self.idle = 0
        self.warned = False

    def complete(self, executor: Executor | None) -> None:
        """Each round's tasks depend only on earlier rounds, so the order in which they finish has no effect."""
        tasks = [_Task(_first_solve, ())]
        try:
            while tasks:
                for task, results in zip(tasks, self._outcomes(tasks, executor)):
                    news = [self._keep(result) for result in results]
                    if task.work is _new_start:
                        self.idle = 0 if any(news) else self.idle + 1
                    best = min(self.found, key=lambda result: result.f, default=None)
                    self.run.report("explore", *((best.x, best.f) if best else (self.problem.x0, np.nan)))
                tasks = self._next_round()
        except Halt:
            return

    def _outcomes(self, tasks: list[_Task], executor: Executor | None) -> Iterator[list[Result]]:
        """The results of each task in turn. What a broken executor cannot deliver is computed here."""
        futures: list[Future[list[Result]]] = []
        try:
            try:
                for task in tasks if executor is not None else ():
                    assert executor is not None
                    futures.append(
                        executor.submit(task.perform, self.problem, self.run.tolerance, self.run.seconds_left)
                    )
            except RuntimeError as error:
                self._warn(error)
            for number, task in enumerate(tasks):
                delivered = self._collect(futures[number]) if number < len(futures) else None
                yield (
                    task.perform(self.problem, self.run.tolerance, self.run.seconds_left)
                    if delivered is None
                    else delivered
                )
        finally:
            for future in futures:
                future.cancel()

    def _collect(self, future: Future[list[Result]]) -> list[Result] | None:
        left = self.run.seconds_left
        try:
            return future.result(None if left == np.inf else max(left, 0.0) + 0.5)
        except TimeoutError:
            return []
        except Exception as error:  # each kind of executor has its own exceptions for a lost worker
            self._warn(error)
            return None

    def _warn(self, error: Exception) -> None:
        if not self.warned:
            self.warned = True
            message = f"The executor failed ({error!r}). explore keeps its points and goes on in this process."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _keep(self, result: Result) -> bool:
        """Add a point if it is new. Says whether it has a new cost too, which a line of optima has not."""
        level = [other for other in self.found if abs(other.f - result.f) <= 1e-7 * max(abs(result.f), 1.0)]
        flat = result.kind is Kind.DEGENERATE
        for other in self.found:
            loosely = other in level and (flat or other.kind is Kind.DEGENERATE)
            if same_point(self.problem, result.x, other.x, DISTINCT_IF_FLAT if loosely else DISTINCT):
                return False
        self.found.append(replace(result, _problem=self.problem))
        return not (flat and level)

    def _next_round(self) -> list[_Task]:
        """Curves while there are any, with a few starts among them in case the time runs out first."""
        waiting = [result for result in self.found if result not in self.sources]
        while waiting and len(self.curves) < ROUND and len(self.sources) < SOURCES:
            self.sources.append(min(waiting, key=lambda result: result.f))
            waiting.remove(self.sources[-1])
            self.curves += self._curves_from(self.sources[-1])
        tasks = [self.curves.popleft() for _ in range(min(len(self.curves), ROUND // 2))]
        while len(tasks) < ROUND and self.idle < IDLE_STARTS and self.starts < MOST_STARTS:
            tasks.append(_Task(_new_start, (self._start(),)))
        return tasks + [self.curves.popleft() for _ in range(min(len(self.curves), ROUND - len(tasks)))]

    def _curves_from(self, result: Result) -> list[_Task]:
        problem = self.problem
        system = KKTSystem(problem, choose_scaling(problem, result.x, solved=True))
        rows = unit_rows(system, system.values_at(result.x))[system.lower == system.upper]
        return [
            _Task(_curve, (result._iterate(), variable, direction))
            for variable in coordinates(null_space(rows, MONITORS))
            for direction, bound in ((1.0, problem.ubx), (-1.0, problem.lbx))
            if result.x[variable] != bound[variable]
        ]

    def _start(self) -> Array:
        """In turn: around the user's start, around the best point, and anywhere between finite bounds."""
        problem, self.starts = self.problem, self.starts + 1
        best = min(self.found, key=lambda result: result.f, default=None)
        centre = best.x if best and self.starts % 3 == 2 else problem.x0
        radii = RADII[self.starts // 3 % len(RADII)] * nominal_units(problem, centre.clip(problem.lbx, problem.ubx))
        x = scattered_start(problem, centre, radii, self.random)
        if self.starts % 3 == 0:
            anywhere = problem.lbx + self.random.random(x.size) * (problem.ubx - problem.lbx)
            x = np.where(np.isfinite(anywhere), anywhere, x)
        return x
