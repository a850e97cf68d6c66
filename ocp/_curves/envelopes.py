"""A model's best solutions as a parameter moves: found on the first mesh, and followed and compared on their own."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import scipy

import ctopt

from .._solving.ordering import settled
from .._solving.solved import Settings, Solved
from .._solving.starts import Start
from .._solving.verbs import finished
from .legs import Leg, results_at
from .seeds import solved_at
from .sweeps import Curve, sweep
from .transitions import Transition
from .variations import variations

SEARCH_SHARE, FOLLOWING_SHARE = 0.4, 0.75  # of max_time: by when the search ends, and by when the first sweeps do
NARROW = 1e-7  # the share of the range below which a stretch has no length


class _Branch(NamedTuple):
    """Its `halves` lead from the `first` solution to lower and to higher values."""

    first: Solved
    halves: list[Curve]

    @property
    def legs(self) -> list[Leg]:
        return [leg for half in self.halves for leg in half.legs]

    @property
    def values(self) -> list[float]:
        return sorted(float(row.p) for leg in self.legs for row in leg.points())


class _Piece(NamedTuple):
    branch: _Branch
    start: float
    end: float


def envelope(
    start: Start, parameter: str, to: float, seed: int, executor: Executor | None, settings: Settings
) -> tuple[Curve, Solved | None]:
    """With one of its solutions, if it has any."""
    discretisation, keywords = start.discretise(), settings.keywords()
    if isinstance(keywords["max_time"], float):
        keywords["max_time"] *= SEARCH_SHARE
    problem = discretisation.problem
    rough = ctopt.envelope(
        problem, parameter, to, seed=seed, executor=executor, vary=variations(discretisation), **keywords
    )
    settings.was_stopped = rough.status == ctopt.Status.STOPPED
    own = _Envelope(start, parameter, float(problem.p[problem.p_names.index(parameter)]), to, settings)
    limit, settings.max_time = settings.max_time, settings.max_time and FOLLOWING_SHARE * settings.max_time
    for result in _one_of_each_piece(rough):
        own.follow(Solved.of(discretisation, result))
    settings.max_time = limit
    if not (branches := [branch for branch in map(own.cut, list(own.lowest())) if branch.values]):
        status, message = own.verdict([], rough)
        empty = ctopt.sweep(problem, parameter, to, max_time=0, progress=False)
        return Curve([Leg(discretisation, empty, np.inf)], [], status, message), None
    return own.curve(branches, rough), branches[0].first


def _one_of_each_piece(path: ctopt.Path) -> Iterator[ctopt.Result]:
    ends = sorted({*path.p[:1], *path.p[-1:], *(event.p for event in path.events if event.kind == "jump")})
    for start, end in pairwise(ends):
        yield from path.at((start + end) / 2)[:1]


class _Envelope:
    def __init__(self, start: Start, parameter: str, origin: float, to: float, settings: Settings) -> None:
        self._start, self._parameter, self._settings, self._falls = start, parameter, settings, to < origin
        self._low, self._high = sorted((origin, to))
        self._slack = NARROW * (self._high - self._low)
        self._branches: list[_Branch] = []
        self._was_late = False

    def follow(self, rough: Solved) -> None:
        """A branch that the finer meshes do not confirm is dropped."""
        if not self._settings.is_halted:
            solved = finished(settled(rough, self._settings), self._settings)
            if solved.success and not solved.is_saddle:
                self._branches.append(self._branch(solved, self._low, self._high))
        self._was_late = self._settings.is_spent

    def _branch(self, first: Solved, low: float, high: float) -> _Branch:
        start, until = replace(self._start, p=first.result.p), lambda solved: solved.is_saddle
        return _Branch(
            first, [sweep(first, start, self._parameter, to, None, until, self._settings) for to in (low, high)]
        )

    def _solution(self, branch: _Branch, value: float) -> Solved:
        """Beside a transition, where no leg lies, it is solved for."""
        for leg, result in results_at(branch.legs, value)[:1]:
            assert leg.discretisation
            return Solved.of(leg.discretisation, result)
        nearest = min((own for own in branch.values if own != value), key=lambda own: abs(own - value))
        leg, result = results_at(branch.legs, nearest)[0]
        assert leg.discretisation
        known = Solved.of(leg.discretisation, result)
        return solved_at(known, known.with_parameter(self._parameter, value), self._settings)

    def _cost(self, branch: _Branch, value: float) -> float:
        solved = self._solution(branch, value)
        return solved.result.f if solved.success else np.inf

    def lowest(self) -> Iterator[_Piece]:
        """In rising order."""
        for _, group in groupby(self._cells(), key=lambda cell: id(cell.branch)):
            cells = list(group)
            if cells[-1].end - cells[0].start > self._slack:
                yield cells[0]._replace(end=cells[-1].end)

    def _cells(self) -> Iterator[_Piece]:
        own = [branch.values for branch in self._branches]
        holder = None
        for start, end in pairwise(sorted({value for values in own for value in values})):
            rivals = [
                b for b, values in zip(self._branches, own) if values and values[0] <= start and end <= values[-1]
            ]
            rivals.sort(key=lambda branch: branch is not holder)
            for piece in self._contest(rivals, start, end) if rivals else ():
                holder = piece.branch
                yield piece

    def _contest(self, rivals: list[_Branch], start: float, end: float) -> list[_Piece]:
        """Costs within the tolerance of each other are equal, and then the first of the `rivals` wins."""
        if len(rivals) == 1:
            return [_Piece(rivals[0], start, end)]
        costs = np.array([self._cost(branch, end) for branch in rivals])
        margin = (self._settings.mesh_tol or NARROW) * rivals[0].first.cost_scale
        first, last = rivals[0], rivals[int(np.argmax(costs <= costs.min() + margin))]

        def lead(value: float) -> float:
            return self._cost(last, value) - self._cost(first, value)

        if first is last or not 0 < lead(start) < np.inf or not np.isfinite(costs[0]):
            return [_Piece(last, start, end)]
        crossing = scipy.optimize.brentq(lead, start, end, xtol=self._slack / 100)
        return [_Piece(first, start, crossing), _Piece(last, crossing, end)]

    def cut(self, piece: _Piece) -> _Branch:
        """Followed again, from its middle to its ends."""
        values = piece.branch.values
        if piece.start - values[0] <= self._slack and values[-1] - piece.end <= self._slack:
            return piece.branch
        middle = finished(self._solution(piece.branch, (piece.start + piece.end) / 2), self._settings)
        return self._branch(middle, piece.start, piece.end)

    def curve(self, branches: list[_Branch], rough: ctopt.Path) -> Curve:
        spans = [(branch.values[0], branch.values[-1]) for branch in branches]
        legs: list[Leg] = []
        transitions: list[Transition] = []
        jumps: list[int] = []
        step, reached = (-1, self._high) if self._falls else (1, self._low)
        for branch, span in zip(branches[::step], spans[::step]):
            (back, onward), (first, last) = branch.halves[::step], span[::step]
            count = sum(len(leg.points()) for leg in legs)
            jumps += [count - 1] * bool(legs) + [count] * (abs(first - reached) > 10 * self._slack)
            legs += [leg._replace(is_reversed=not leg.is_reversed) for leg in back.legs[::-1]] + onward.legs
            transitions += [own.of(*own[:2], own.after, own.before, own.width) for own in back.transitions[::-1]]
            transitions, reached = transitions + onward.transitions, last
        if abs(reached - (self._low if self._falls else self._high)) > 10 * self._slack:
            jumps.append(sum(len(leg.points()) for leg in legs) - 1)
        has_arcs = all(half.has_arcs for branch in branches for half in branch.halves)
        return Curve(legs, transitions, *self.verdict(spans, rough), has_arcs=has_arcs, jumps=jumps)

    def verdict(self, spans: list[tuple[float, float]], rough: ctopt.Path) -> tuple[ctopt.Status, str]:
        edges = [self._low, *(value for span in spans for value in span), self._high]
        gaps = [f"from {a:.8g} to {b:.8g}" for a, b in list(pairwise(edges))[::2] if b - a > 10 * self._slack]
        message = f"No minimum was found for {self._parameter} {', or '.join(gaps)}. There may be none."
        if self._settings.was_stopped:
            return ctopt.Status.STOPPED, "Stopped by the callback."
        if gaps and (self._was_late or self._settings.is_spent or rough.status == ctopt.Status.LIMIT):
            return ctopt.Status.LIMIT, f"Stopped at max_time = {self._settings.max_time:g} s. {message}"
        if gaps:
            return ctopt.Status.STALLED, message
        return ctopt.Status.CONVERGED, f"The best solutions that were found lie on {len(spans)} of the branches."
