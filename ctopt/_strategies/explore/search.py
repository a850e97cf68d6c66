"""`explore`: what it tries next, and when it ends."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from ..._problem.canonical import Canonical
from ..._problem.functions import LONG_LOOP
from ..._problem.problem import Problem, canonical_of
from ..._results.result import Result
from ..run import Callback, Halt, Run
from ..workers import Task, Workers, random_source
from .catalogue import Catalogue, is_minimum
from .moves import Choice, Move, Starts, Vary, most_deserving
from .tasks import Haul, along_curve, first_solve, monitors_at

ROUND, LONGEST_ROUND = 6, 48  # the tasks between two looks at what has been found
IDLE_STARTS = 160  # they go on until so many in a row find nothing new,
IDLE_CURVES = 4000  # and curves until so much effort does: that of eight long ones
PATIENCE = 3  # the factor on those, if there is a max_time
MOST_STARTS, MOST_SOURCES = 400, 12  # without a max_time, as a problem may have endless optima
FADING = 0.9  # the share of every choice's gain that outlasts a start which finds nothing new
SADDLE = 0.1  # what any other KKT point is worth beside a minimum


def explore(
    problem: Problem,
    max_time: float | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    vary: Vary | Sequence[Vary] | None = None,
    tol: float = 1e-8,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> list[Result]:
    """Distinct certified KKT points, of every kind, lowest cost first. None is claimed to be global.

    Without `max_time` the search ends by itself, and then the list depends on `seed` alone, not on the
    `executor`. `vary(x, size, random)` replaces the random starts: it returns a point at about `size` times the
    variables' own sizes from x. Of a list of such functions, those that find more are used more. `callback` gets the
    best point after each curve or start, and returns True to stop.
    """
    canonical = canonical_of(problem, "explore")
    canonical.functions.count_solves(LONG_LOOP)  # before any worker gets its copy
    with Run(tol, max_time, progress, callback) as run:
        run.problem = canonical
        search = _Search(canonical, Starts(canonical, random_source(seed), vary), run)
        search.complete(Workers(canonical, run, executor))
    return sorted(search.found.results, key=lambda result: result.f)


class _Search:
    def __init__(self, problem: Canonical, starts: Starts, run: Run) -> None:
        self._problem, self._starts, self._run = problem, starts, run
        self._is_timed = run.seconds_left < np.inf
        self._patience = PATIENCE if self._is_timed else 1
        self.found = Catalogue(problem)
        self._curve = Choice()
        self._exits: dict[int, deque[tuple[int, float]]] = {}
        """For each point that curves have left from, the variables and directions that are still to come."""
        self._traced: defaultdict[int, set[int]] = defaultdict(set)
        """For each point, the variables whose curves have passed through it."""
        self._hits: Counter[int] = Counter()
        self._begun = self._idle_starts = self._idle_curves = self._done = 0

    def complete(self, workers: Workers) -> None:
        """Each round's tasks depend only on earlier rounds, so the order in which they finish has no effect."""
        plan: list[tuple[list[Choice], Task]] = [([], Task(first_solve, (self._problem.x0, self._problem.p)))]
        try:
            while plan:
                for (choices, task), haul in zip(plan, workers.outcomes([task for _, task in plan])):
                    self._keep(choices, task, haul or Haul([], 0))
                    best = self.found.best
                    self._run.report("explore", *((best.x, best.f) if best else (self._problem.x0, np.nan)))
                plan = self._next_round()
        except Halt:
            return

    def _keep(self, choices: list[Choice], task: Task, haul: Haul) -> None:
        """A way that leads to points which are seldom reached is likely to lead to new ones too."""
        gain, minima, points = 0.0, self.found.minima, len(self.found.news)
        for count, result in enumerate(haul.results, 1):
            number, is_new = self.found.add(result)
            self._hits[number] += 1
            if is_new or self._hits[number] > 1:
                gain += (1.0 if is_minimum(result) else SADDLE) * self.found.worth(result) / self._hits[number] ** 2
            if self._curve in choices and not (haul.goes_on and count == len(haul.results)):
                self._traced[number].add(task.arguments[1])
        self._done += 1
        if self._curve in choices:
            self._curve.record(gain, haul.effort)
            self._idle_curves = 0 if len(self.found.news) > points else self._idle_curves + haul.effort
        else:
            self._idle_starts = 0 if self.found.minima > minima else self._idle_starts + 1
            self._starts.record(choices, gain, haul, self.found.minima > minima)
            if self._idle_starts:  # what has paid has found what it can, so the effort spreads again
                for choice in self._curve, *self._starts.choices:
                    choice.gain *= FADING

    def _next_round(self) -> list[tuple[list[Choice], Task]]:
        plan: list[tuple[list[Choice], Task]] = []
        has_curves = self._idle_curves < self._patience * IDLE_CURVES
        while len(plan) < min(max(ROUND, self._done // 8), LONGEST_ROUND):
            if not (moves := [*[self._curve] * has_curves, *self._starts.moves * self._wants_starts()]):
                break
            if isinstance(move := most_deserving(moves), Move):
                self._begun += 1
                plan.append(self._starts.task(move, self.found, self._problem.p))
            elif curve := self._next_curve():
                move.pending += 1
                plan.append(([move], curve))
            else:
                has_curves = False
        return plan

    def _wants_starts(self) -> bool:
        """Until less than half a minimum is expected to be unseen, by the rule of Boender and Rinnooy Kan."""
        known = self.found.minima
        is_open = self._idle_starts < self._patience * IDLE_STARTS or self._begun < (2 * known + 1) * (known + 1) + 1
        return is_open and (self._is_timed or self._begun < MOST_STARTS)

    def _next_curve(self) -> Task | None:
        """From the best point that has one left."""
        problem, results = self._problem, self.found.results
        for number in sorted(self.found.news, key=lambda number: results[number].f):
            result = results[number]
            if number not in self._exits and (self._is_timed or len(self._exits) < MOST_SOURCES):
                self._exits[number] = deque(
                    (variable, direction)
                    for variable in monitors_at(problem, result.x)
                    for direction, bound in ((1.0, problem.ubx), (-1.0, problem.lbx))
                    if result.x[variable] != bound[variable]
                )
            while self._exits.get(number):
                variable, direction = self._exits[number].popleft()
                if variable not in self._traced[number]:
                    return Task(along_curve, (result._iterate(), variable, direction))
        return None
