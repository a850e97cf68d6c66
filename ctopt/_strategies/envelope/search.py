"""`envelope`: starts at a growing set of the parameter's values, and a sweep from each new minimum."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import count, pairwise
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._problem.canonical import Canonical
from ..._problem.functions import LONG_LOOP
from ..._problem.numbers import real_number
from ..._problem.problem import Problem, canonical_of
from ..._results import pieces
from ..._results.path import Path, same_point
from ..._results.records import Status
from ..._results.result import Result
from ..explore.catalogue import DISTINCT_IF_FLAT, LEVEL, Catalogue, is_minimum
from ..explore.moves import Choice, Starts, Vary, most_deserving
from ..explore.tasks import first_solve
from ..run import Callback, Halt, Run
from ..sweep.log import Log
from ..sweep.walk import sweep_from
from ..workers import Task, Workers, random_source
from .branches import NARROW, Branch, Piece, lowest

STARTS, SWEPT = 16, 3  # at each value: the starts, and the best minima that are followed
IDLE, PATIENCE = 8, 3  # the search ends after so many values in a row change nothing, or more with a max_time
MOST_VALUES = 64  # without a max_time
BESIDE = 2e-3  # how far beyond the end of a branch the next is sought, as a share of the range
SAME_BRANCH = 1e-4


def envelope(
    problem: Problem,
    parameter: Any,
    to: float,
    max_time: float | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    vary: Vary | Sequence[Vary] | None = None,
    tol: float = 1e-8,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Path:
    """The best minimum that is found for each value of `parameter`, from its present one to `to`.

    Where the best branch changes, or one ends, the path has a "jump". It is a `success` if it has a minimum for
    every value, of which none is claimed to be global. The other arguments are those of `explore`.
    """
    canonical = canonical_of(problem, "envelope")
    index, to = canonical.parameter_index(parameter), real_number("to", to)
    if to == canonical.p[index]:
        raise ValueError(f"{canonical.p_names[index]} is {to:g} already. For the minima at one value, use explore.")
    canonical.functions.count_solves(LONG_LOOP)  # before any worker gets its copy
    with Run(tol, max_time, progress, callback) as run:
        run.problem = canonical
        search, halt = _Search(canonical, index, to, Starts(canonical, random_source(seed), vary), run), None
        try:
            search.complete(Workers(canonical, run, executor))
        except Halt as error:
            halt = error
    with np.errstate(all="ignore"):
        return search.path(halt)


def _follow(problem: Canonical, run: Run, first: Result, index: int, to: float) -> Path:
    """As far as the points are minima."""
    problem = problem.replace(p=first.p)
    path = sweep_from(replace(first, _problem=problem), problem, index, to, run, np.inf, None, minima_only=True)
    return replace(path, _problem=None)


class _Search:
    def __init__(self, problem: Canonical, index: int, to: float, starts: Starts, run: Run) -> None:
        self._problem, self._index, self._to, self._starts, self._run = problem, index, to, starts, run
        self._low, self._high = sorted((float(problem.p[index]), to))
        self._length = self._high - self._low
        self._branches: list[Branch] = []
        self._lowest: list[Piece] = []
        self._visited: list[float] = []

    def complete(self, workers: Workers) -> None:
        is_timed, idle = self._run.seconds_left < np.inf, 0
        for value in self._values():
            self._visited.append(value)
            before, known = self._lowest, len(self._branches)
            try:
                self._sweep(self._new_minima(value, workers), workers)
            finally:
                self._update(known)
            idle = idle + 1 if self._lowest == before else 0
            if idle >= IDLE * (PATIENCE if is_timed else 1) or (len(self._visited) >= MOST_VALUES and not is_timed):
                return

    def _update(self, known: int) -> None:
        if len(self._branches) > known:
            found = lowest([*dict.fromkeys(own.branch for own in self._lowest), *self._branches[known:]], self._length)
            if [own.branch for own in found] != [own.branch for own in self._lowest]:
                self._lowest = found

    def _values(self) -> Iterator[float]:
        """The two ends, and then ever finer between them. The far side of where a branch ends comes first."""
        yield from (float(self._problem.p[self._index]), self._to)
        for number in count(1):
            while (value := self._unvisited_end()) is not None:
                yield value
            digits = f"{number:b}"
            yield self._low + self._length * int(digits[::-1], 2) / 2 ** len(digits)

    def _unvisited_end(self) -> float | None:
        step = BESIDE * self._length
        for branch, start, end in self._lowest:
            for own, limit, value in zip((start, end), branch.span, (start - step, end + step)):
                is_open = abs(own - limit) <= NARROW * self._length and self._low < value < self._high
                if is_open and np.abs(np.subtract(self._visited, value)).min() > step / 2:
                    return value
        return None

    def _new_minima(self, value: float, workers: Workers) -> list[Result]:
        """Those of the best at this value that lie on no known branch."""
        try:
            problem = self._problem.replace(p={self._problem.p_names[self._index]: value})
        except ValueError:  # its bounds have crossed
            return []
        found, fresh = Catalogue(problem), []
        known = [result for branch in self._branches for result in branch.path.at(value)[:1]]
        for result in known:
            found.add(result)
        guesses = [problem.x0, *self._nearest_points(value)]
        plan: list[tuple[list[Choice], Task]] = [([], Task(first_solve, (x, problem.p))) for x in guesses]
        while len(plan) < STARTS:
            plan.append(self._starts.task(most_deserving(self._starts.moves), found, problem.p))
        for (choices, _), haul in zip(plan, workers.outcomes([task for _, task in plan])):
            gain = 0.0
            for result in haul.results if haul else ():
                if is_minimum(result) and not _is_among(problem, result, known) and found.add(result)[1]:
                    fresh.append(result)
                    gain += found.worth(result)
            self._starts.record(choices, gain, haul, gain > 0)
            self._report(found.best)
        return sorted((own for own in fresh if found.rank(own) < SWEPT), key=lambda own: own.f)[:SWEPT]

    def _nearest_points(self, value: float) -> list[Array]:
        """The ends of the lowest branches that stop short of this value, on either side."""
        below = [branch.path.x[-1] for branch, _, _ in self._lowest if branch.span[1] < value]
        return below[-1:] + [branch.path.x[0] for branch, _, _ in self._lowest if branch.span[0] > value][:1]

    def _sweep(self, minima: list[Result], workers: Workers) -> None:
        tasks = [Task(_follow, (first, self._index, to)) for first in minima for to in (self._low, self._high)]
        outcomes = workers.outcomes(tasks)
        for first, down, up in zip(minima, outcomes, outcomes):
            halves = [replace(own, _problem=self._problem, _start=self._problem.p) for own in (down, up) if own]
            if len(halves) == 2 and all(own.p.size for own in halves):
                path = pieces.chained([pieces.turned(halves[0]), halves[1]], is_continuous=True)
                self._branches += [Branch(path)] * bool(np.ptp(path.p) > NARROW * self._length)
            self._report(first)

    def _report(self, best: Result | None) -> None:
        self._run.report("envelope", *((best.x, best.f) if best else (self._problem.x0, np.nan)))

    def path(self, halt: Halt | None) -> Path:
        slack, name = NARROW * self._length, self._problem.p_names[self._index]
        cut = [pieces.between(own.branch.path, own.start, own.end, slack) for own in self._lowest]
        status, message = self._verdict(cut, name, halt)
        if not cut:
            return Log(self._problem, self._index, self._to, self._run).path(status, message)
        if self._to < self._high:
            cut = [pieces.turned(own) for own in cut[::-1]]
        path = pieces.chained(cut)
        ends = np.cumsum([own.p.size for own in cut]) - 1
        jumps = [pieces.event_at(path, "jump", k) for k in ends[:-1].tolist() if self._jumps_after(path, k)]
        jumps += [pieces.event_at(path, "jump", k + 1) for k in ends[:-1].tolist() if self._has_gap_after(path, k)]
        jumps += [pieces.event_at(path, "jump", k) for k in (0, int(ends[-1])) if self._is_inside(path.p[k])]
        events = sorted([*(own for own in path.events if own.kind != "fold"), *jumps], key=lambda own: own.index)
        is_minimum = np.ones(path.p.size, dtype=bool)
        return replace(path, status=status, message=message, events=tuple(events), is_minimum=is_minimum, _to=self._to)

    def _is_inside(self, value: float) -> bool:
        return min(value - self._low, self._high - value) > 10 * NARROW * self._length

    def _has_gap_after(self, path: Path, k: int) -> bool:
        return bool(abs(path.p[k + 1] - path.p[k]) > 10 * NARROW * self._length)

    def _jumps_after(self, path: Path, k: int) -> bool:
        return self._has_gap_after(path, k) or not same_point(self._problem, path.x[k], path.x[k + 1], SAME_BRANCH)

    def _verdict(self, cut: list[Path], name: str, halt: Halt | None) -> tuple[Status, str]:
        edges = [self._low, *(float(value) for own in cut for value in own.p[[0, -1]]), self._high]
        gaps = [(a, b) for a, b in list(pairwise(edges))[::2] if b - a > 10 * NARROW * self._length]
        message = (
            f"The best of {len(self._branches)} branches of minima from {name} = {self._problem.p[self._index]:g} "
            f"to {self._to:g}, from starts at {len(self._visited)} values."
        )
        if gaps:
            ranges = ", or ".join(f"from {a:.8g} to {b:.8g}" for a, b in gaps[:4]) + ", and more" * (len(gaps) > 4)
            message = f"No minimum was found for {name} {ranges}. There may be none."
        if halt and (gaps or halt.status is Status.STOPPED):
            return halt.status, f"{halt.message} {message}"
        return Status.STALLED if gaps else Status.CONVERGED, message + (f" {halt.message}" if halt else "")


def _is_among(problem: Canonical, result: Result, known: list[Result]) -> bool:
    """A point on a path is known less precisely than one that was solved for."""
    return any(
        abs(result.f - own.f) <= LEVEL * max(abs(own.f), 1.0) and same_point(problem, result.x, own.x, DISTINCT_IF_FLAT)
        for own in known
    )
