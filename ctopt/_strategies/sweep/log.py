"""Certifying the points of a sweep, and gathering them into a Path."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, length
from ..._certificate.curvature import Kind
from ..._kkt.scaling import Scaling
from ..._kkt.system import Iterate
from ..._kkt.terms import Terms
from ..._problem.canonical import Canonical
from ..._results.path import NEIGHBOURHOOD, Path
from ..._results.records import Event, Status
from ..._results.result import Result
from ..._results.verdict import certify_near, certify_on_path, failure, terms_on_path
from ..._tracer.cubics import end_slopes
from ..._tracer.curve import Point
from ..run import Run
from .curve import curve_of
from .nearby import solve_nearby

NEAR = 0.05  # in the curve's metric
ON_LIMIT = 1e-10
AT_REST = 1e-9  # a step that covers less than this share of the sweep does not move the parameter


class _Entry(NamedTuple):
    row: Array
    """(x, lam_x, lam_g, p)."""
    f: float
    scaling: Scaling
    sides: Array
    """The active set from here on."""
    limits: Array
    """−1 or 1 for each variable and row that is on that limit here, and else 0."""
    kinds: frozenset[str]
    is_flat: bool
    """Whether its inertia is owed to a curvature within rounding error, as on a singular arc."""


class Log:
    """Points that fail the certificate are left out."""

    def __init__(self, problem: Canonical, index: int, to: float, run: Run) -> None:
        self._problem, self._index, self._to, self._run = problem, index, to, run
        self._entries: list[_Entry] = []
        self._bends: list[Array] = []
        self.is_minimum: list[bool] = []
        self._zeros: list[tuple[int, str, str]] = []
        self._last: Point | None = None
        """The point added last, if it was kept."""
        self._terms: tuple[Point, Terms] | None = None
        """The last that were taken, which serve for points near theirs."""
        self._spans = np.zeros(2 * problem.x0.size + problem.lbg.size + 1)

    @property
    def parameter(self) -> float:
        """At the last point that was kept."""
        return float(self._entries[-1].row[-1] if self._entries else self._problem.p[self._index])

    def certified(self, point: Point) -> Result | None:
        """As `Path.at` certifies it. Where that fails, Newton's method may bring it closer."""
        curve, tolerance = curve_of(point), self._run.tolerance
        try:
            problem = self._problem.replace(p=curve.p(point.parameter))
        except ValueError:  # its bounds have crossed
            return None
        iterate, scaling = curve.within_limits(point.z, problem), curve.system.scaling
        row = _row(iterate, point.parameter)
        self._spans = np.fmax(
            NEIGHBOURHOOD * np.abs(row - self._entries[-1].row if self._entries else 0), self._spans / 2
        )
        if curve.is_determined and point.has("fold"):
            problem = problem.variant(problem.functions.without_cost)
        elif self._terms and length((point.z - self._terms[0].z) * curve.weights(point.z)) <= NEAR:
            result = certify_on_path(problem, iterate, tolerance, scaling, self._terms[1])
            if result:
                return result
        self._terms = point, terms_on_path(problem, iterate, scaling, self._spans, self._index)
        result = certify_on_path(problem, iterate, tolerance, scaling, self._terms[1])
        result = result or certify_near(problem, iterate, tolerance, scaling)
        if result is None and point.marks and point.inertia == 0 and not curve.is_determined:
            return solve_nearby(problem, iterate, tolerance)
        return result

    def unchecked(self, point: Point) -> Result:
        """For a point that has failed the certificate, and whose bounds have not crossed."""
        curve = curve_of(point)
        problem = self._problem.replace(p=curve.p(point.parameter))
        return failure(problem, curve.within_limits(point.z, problem), Status.STALLED, "The certificate does not hold.")

    def add(self, point: Point, result: Result | None) -> None:
        curve, last = curve_of(point), self._last
        self._last = point if result else None
        if result is None:
            return
        row, size = _row(result._iterate(), point.parameter), curve.sides.size
        f = curve.system.evaluator.first(result.x, result.p, 1.0, 0.0)[0] if curve.is_determined else result.f
        if result._problem and result._problem.functions is not self._problem.functions and self._has_slope(result):
            row[result.x.size : -1] = np.nan
        is_turn = point.has("branch") or point.has("fold")
        is_flat = not (curve.is_minimum(point) or is_turn) and result.kind is Kind.DEGENERATE
        is_minimum = is_flat or curve.is_minimum(point)
        if self._entries:
            self._bends.append(np.zeros((2, row.size)))
        if last is not None and not point.has("restart"):
            slopes = [curve_of(last).unscaled_rate(*end) for end in zip((last.z, point.z), end_slopes(last, point))]
            self._bends[-1] = np.array(slopes) - (row - self._entries[-1].row)
            if last.has("branch") or (last.has("fold") and not last.has("corner")):
                self.is_minimum[-1] = is_minimum  # the inertia of a singular point says nothing
        on_lower, on_upper = (curve.gaps(point.z)[: 2 * size] <= ON_LIMIT).reshape(2, size)
        limits = np.where(curve.sides != 0, curve.sides, on_upper.astype(int) - on_lower).astype(np.int8)
        kinds = frozenset(mark.kind for mark in point.marks)
        self._entries.append(_Entry(row, f, curve.system.scaling, curve.sides.astype(np.int8), limits, kinds, is_flat))
        self.is_minimum.append(is_minimum)
        if len(self._entries) > 1:
            self._run.report("sweep", result.x, f)

    def mark_zero(self, name: str) -> None:
        """Of a user's function, at the point added last."""
        self._zeros.append((len(self._entries) - 1, name, "zero"))

    def continue_from(self, point: Point) -> None:
        """The last point again, in other units."""
        self._last, self._terms = self._last and point, None

    def _has_slope(self, result: Result) -> bool:
        return bool(self._problem.evaluator.first(result.x, result.p, 1.0, 0.0)[2].any())

    def path(self, status: Status, message: str) -> Path:
        problem, n, entries = self._problem, self._problem.x0.size, self._entries
        rows = np.array([entry.row for entry in entries]).reshape(-1, self._spans.size)
        return Path(
            status=status,
            message=message,
            parameter=problem.p_names[self._index],
            p=rows[:, -1],
            x=rows[:, :n],
            f=np.array([entry.f for entry in entries]),
            lam_x=rows[:, n : 2 * n],
            lam_g=rows[:, 2 * n : -1],
            is_minimum=np.array(self.is_minimum, dtype=bool),
            events=self._events(rows[:, -1]),
            x_names=problem.x_names,
            tol=self._run.tolerance,
            _start=problem.p,
            _parameter_index=self._index,
            _to=self._to,
            _bends=np.nan_to_num(self._bends).reshape(-1, 2, self._spans.size),
            _kinks=np.flatnonzero([bool(entry.kinds - {"return"}) for entry in entries]),
            _problem=problem,
            _scalings=[entry.scaling for entry in entries],
            _solve_nearby=solve_nearby,
        )

    def _events(self, p: Array) -> tuple[Event, ...]:
        found = [(k, "", kind) for k, entry in enumerate(self._entries) for kind in entry.kinds & {"fold", "branch"}]
        flat = np.flatnonzero([entry.is_flat for entry in self._entries])
        found = [item for item in found if item[2] != "branch" or np.abs(flat - item[0]).min(initial=2) > 1]
        found += [(k, self._problem.name_of(place), kind) for k, place, kind in self._changes_of_limits(p)]
        found = sorted(found + self._zeros, key=lambda item: (item[0], not item[1]))
        n = self._problem.x0.size
        return tuple(
            Event(kind, name, float(p[k]), self._entries[k].f, k, *Iterate.of_row(self._entries[k].row, n))
            for k, name, kind in found
        )

    def _changes_of_limits(self, p: Array) -> list[tuple[int, int, str]]:
        """Between two steps that move the parameter, only the net change counts, and not the pivots that made it.

        A limit that stays reached with a zero multiplier is active, on whichever side the curve has it.
        """
        entries, found = self._entries, []
        steps = np.flatnonzero(np.abs(np.diff(p)) > AT_REST * abs(self._to - self._problem.p[self._index])).tolist()
        held = [
            np.where(entries[k].limits == entries[k + 1].limits, entries[k].limits, entries[k].sides) for k in steps
        ]
        for before, after, first, last in zip(held, held[1:], steps, steps[1:]):
            for place in np.flatnonzero(before != after).tolist():
                sides = [entry.sides[place] for entry in entries[first : last + 1]]
                k = first + 1 + int(np.flatnonzero(np.diff(sides)).max(initial=0))
                found += [(k, place, "release")] * int(before[place] != 0)
                found += [(k, place, "activation")] * int(after[place] != 0)
        return found


def _row(iterate: Iterate, parameter: float) -> Array:
    return np.concatenate((*iterate, [parameter]))
