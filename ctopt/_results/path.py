"""What `sweep` returns."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array, largest
from .._kkt.scaling import Scaling, choose_scaling, nominal_units
from .._kkt.system import Iterate
from .._kkt.terms import Terms
from .._problem.canonical import Canonical
from .._problem.numbers import real_number
from . import archive, plots
from .interpolation import Step, subdivided
from .records import Event, Status
from .result import Result, attached
from .verdict import certify_near, certify_on_path, terms_on_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAME_POINT = 1e-6  # relative to the size of the variables
SMOOTH_ENOUGH, PIECES = 200, 6  # a plot of fewer points draws each step in so many pieces
NEIGHBOURHOOD = 16.0  # between its points, a path is accurate relative to how far it moves in so many steps
REACHED = 1e-10  # an event is located to this share of the path's range, so a value this close is on the path


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """A curve of KKT points as one parameter moves. Each array has a row for each point, in curve order."""

    status: Status
    message: str
    parameter: str
    p: Array
    x: Array
    f: Array
    lam_x: Array
    lam_g: Array
    is_minimum: Array
    """Whether the curve from each point to the next is free of negative curvature."""
    events: tuple[Event, ...]
    x_names: Sequence[str]
    tol: float
    extra: Mapping[str, Any] = field(default_factory=dict)
    _start: Array = field(default_factory=lambda: np.zeros(0))
    """All the parameters, at the first point."""
    _parameter_index: int = 0
    _bends: Array = field(default_factory=lambda: np.zeros(0))
    """For each step, the slopes of (x, lam_x, lam_g, p) at its two ends, less the chord. NaN marks a gap."""
    _kinks: Array | None = None
    """The points at which the curve is not smooth. By default those of the events."""
    _to: float | None = None
    _problem: Canonical | None = None
    _scalings: Sequence[Scaling] = ()
    """One for each point, unless the path is from a file."""
    _solve_nearby: Callable[[Canonical, Iterate, float], Result | None] | None = None
    """For a minimum whose active set is too degenerate for Newton's method."""
    _steps: dict[int, Step] = field(default_factory=dict)
    _terms: dict[int, Terms] = field(default_factory=dict)

    @property
    def success(self) -> bool:
        """True if the curve reached the end that was asked for, at a certified point."""
        return self.status == Status.CONVERGED

    def at(self, value: float) -> list[Result]:
        """The certified points with this value of the parameter, in curve order. There may be none."""
        value, problem = real_number("value", value), attached(self._problem, "at")
        if not self.p.size:
            return []
        offsets = self.p - value
        offsets[np.abs(offsets) <= REACHED * np.ptp(self.p)] = 0.0
        within = np.append((offsets[:-1] * offsets[1:] < 0) & ~self._gaps, False)
        places = np.flatnonzero(within | (offsets == 0)).tolist()
        if places:
            problem = problem.replace(p=np.where(np.arange(problem.p.size) == self._parameter_index, value, problem.p))
        found: list[Result] = []
        apart = self._least_distance(problem) if len(places) > 1 else SAME_POINT
        with np.errstate(all="ignore"):
            for k in places:
                result = self._within(k, value, problem) if within[k] else self._near(k, self._rows[k], problem)
                if result and not any(same_point(problem, result.x, other.x, apart) for other in found):
                    found.append(result)
        return found

    def _least_distance(self, problem: Canonical) -> float:
        """Between distinct points. It is less on a curve that spans little of the variables' units."""
        span = largest(np.ptp(self.x, axis=0) / nominal_units(problem, self.x[0]))
        return SAME_POINT * min(span + SAME_POINT, 1.0)

    def plot(self, vertical: Any = None) -> "Figure":
        """The curve with its events, minima solid and the rest dashed.

        `vertical` is a variable's name or index, or an expression. By default the cost.
        """
        rows, pieces = self._rows, 1
        if self._problem is not None and 1 < self.p.size < SMOOTH_ENOUGH:
            rows, pieces = subdivided(rows, self._bends, PIECES), PIECES
        parameters = np.tile(self._start if self._start.size else 0.0, (len(rows), 1))
        parameters[:, self._parameter_index] = rows[:, -1]
        n, label, values = self.x.shape[1], "cost", self.f
        if vertical is not None:
            label, quantity = plots.quantity(vertical, self.x_names, self._problem)
            values = quantity(rows[:, :n], parameters, rows[:, 2 * n : -1])
        elif self._problem is not None:
            evaluator = self._problem.evaluator
            values = np.array([evaluator.first(x, p, 1.0, 0.0)[0] for x, p in zip(rows[:, :n], parameters)])
        events = [replace(event, index=event.index * pieces) for event in self.events]
        is_minimum = np.repeat(self.is_minimum, pieces)[: len(rows)]
        shown = plots.Shown(self.parameter, label, has_cost=bool(self.f.any()), limits=self._limits())
        breaks = pieces * (np.flatnonzero(self._gaps) + 1) if self._bends.size else _after_jumps(events)
        return plots.plot_path(rows[:, -1], values, is_minimum, events, shown, breaks)

    def save(self, path: str | os.PathLike[str], extra: Mapping[str, Any] | None = None) -> None:
        """Write a file for `ctopt.load`. `extra` is as for `Result.save`."""
        content = archive.fields_of(self, skip=("extra",))
        content |= {"start": self._start, "parameter_index": self._parameter_index, "bends": self._bends}
        content |= {"kinks": self._kinks, "to": self._to}
        archive.write(path, "path", content, self.extra if extra is None else extra)

    def __repr__(self) -> str:
        return f"Path({self.status.value}, {self.p.size} points, {len(self.events)} events)"

    def __str__(self) -> str:
        lines = [f"{self.status.value}: {self.message}"]
        lines += [
            f"  {event.kind:<10} at {self.parameter} = {event.p:<14.8g}{event.name}".rstrip()
            for event in self.events[:12]
        ]
        if len(self.events) > 12:
            lines.append(f"  and {len(self.events) - 12} more events")
        return "\n".join(lines)

    def _limits(self) -> tuple[float, float] | None:
        """The range that was asked for, if the curve strays from it."""
        if not self.p.size or self._to is None:
            return None
        first, last = sorted((self.p[0], self._to))
        margin = 0.05 * (last - first)
        return (
            (first - margin, last + margin) if self.p.min() < first - margin or self.p.max() > last + margin else None
        )

    def _within(self, k: int, value: float, problem: Canonical) -> Result | None:
        """Interpolation alone often passes the certificate. Beside a singular point, that says too little."""
        if k not in self._steps:
            self._steps[k] = Step(self._rows, self._bends, k, self._smooth, self._sizes)
        row = self._steps[k].row_at(value)
        if k in self._beside_singular or not self._scalings:
            return self._near(k, row, problem)
        n, scaling = self.x.shape[1], self._scalings[k]
        if k not in self._terms:
            spans = np.minimum(self._ranges, NEIGHBOURHOOD * np.abs(self._rows[k + 1] - self._rows[k]))
            self._terms[k] = terms_on_path(problem, Iterate.of_row(row, n), scaling, spans, self._parameter_index)
        result = certify_on_path(problem, Iterate.of_row(row, n), self.tol, scaling, self._terms[k])
        return result or self._near(k, row, problem)

    def _near(self, k: int, row: Array, problem: Canonical) -> Result | None:
        """If Newton's method is no help, as at a singular point, the row may still pass as it is."""
        iterate = Iterate.of_row(row, self.x.shape[1])
        scaling = self._scalings[k] if self._scalings else choose_scaling(problem, iterate.x, solved=True)
        if result := certify_near(problem, iterate, self.tol, scaling):
            return result
        spans = NEIGHBOURHOOD * np.ptp(self._rows[max(k - 1, 0) : k + 2], axis=0)
        terms = terms_on_path(problem, iterate, scaling, np.minimum(self._ranges, spans), self._parameter_index)
        result = certify_on_path(problem, iterate, self.tol, scaling, terms)
        if result is None and self.is_minimum[k] and self._solve_nearby:
            return self._solve_nearby(problem, iterate, self.tol)
        return result

    @cached_property
    def _gaps(self) -> Array:
        return np.isnan(self._bends[:, 0, -1])

    @cached_property
    def _ranges(self) -> Array:
        return np.ptp(self._rows, axis=0)

    @cached_property
    def _rows(self) -> Array:
        return np.nan_to_num(np.column_stack((self.x, self.lam_x, self.lam_g, self.p)))

    @cached_property
    def _sizes(self) -> Array:
        multipliers = np.full(self.lam_x.shape[1] + self.lam_g.shape[1], largest(self._rows[:, self.x.shape[1] : -1]))
        sizes = np.concatenate((np.abs(self.x).max(axis=0), multipliers, [np.ptp(self.p)]))
        return np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max())

    @cached_property
    def _smooth(self) -> Array:
        kinks = [event.index for event in self.events] if self._kinks is None else self._kinks
        return ~np.isin(np.arange(self.p.size), kinks)

    @cached_property
    def _beside_singular(self) -> set[int]:
        return {event.index - k for event in self.events if event.kind in ("fold", "branch") for k in (0, 1)}


def _after_jumps(events: list[Event]) -> Array:
    """The points that follow one. A jump at such a point, or at the first, is the far side of a gap."""
    breaks = [0]
    for event in events:
        breaks += [event.index + 1] * (event.kind == "jump" and event.index != breaks[-1])
    return np.array(breaks[1:], int)


def same_point(problem: Canonical, x: Array, other: Array, tolerance: float = SAME_POINT) -> bool:
    return bool(np.all(np.abs(x - other) <= tolerance * nominal_units(problem, x)))
