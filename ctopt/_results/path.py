"""What `sweep` returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array
from .._kkt.scaling import Scaling, variable_units
from .._kkt.system import Iterate
from .._problem.numbers import real_number
from .._problem.problem import Problem
from .._tracer.cubics import cubic, crossing
from . import archive, plots
from .records import Event, Status
from .result import Result, attached
from .verdict import certify_near

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAME_POINT = 1e-6  # relative to the size of the variables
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
    """For each step, the slopes of (x, lam_x, lam_g, p) at its two ends, less the chord."""
    _problem: Problem | None = None
    _scaling: Scaling | None = None

    @property
    def success(self) -> bool:
        """True if the curve reached the end that was asked for, at a certified point."""
        return self.status == Status.CONVERGED

    def at(self, value: float) -> list[Result]:
        """The certified points with this value of the parameter, in curve order. There may be none."""
        value, problem = real_number("value", value), attached(self._problem, "at")
        p = problem.p.copy()
        p[self._parameter_index] = value
        guesses = self._guesses(value)
        problem = problem.replace(p=p) if guesses else problem
        found: list[Result] = []
        with np.errstate(all="ignore"):
            for guess in guesses:
                result = certify_near(problem, guess, self.tol, self._scaling)
                if result and not any(same_point(problem, result.x, other.x) for other in found):
                    found.append(result)
        return found

    def plot(self, vertical: Any = None) -> "Figure":
        """The curve with its events, minima solid and the rest dashed.

        `vertical` is a variable's name or index, or an expression. By default the cost.
        """
        if vertical is None:
            return plots.plot_path(self.parameter, self.p, "cost", self.f, self.is_minimum, self.events)
        parameters = np.tile(self._start, (self.p.size, 1))
        parameters[:, self._parameter_index] = self.p
        label, quantity = plots.quantity(vertical, self.x_names, self._problem)
        values = quantity(self.x, parameters, self.lam_g)
        return plots.plot_path(self.parameter, self.p, label, values, self.is_minimum, self.events)

    def save(self, path: str | os.PathLike[str], extra: Mapping[str, Any] | None = None) -> None:
        """Write a file for `ctopt.load`. `extra` is as for `Result.save`."""
        content = archive.fields_of(self, skip=("extra",))
        content |= {"start": self._start, "parameter_index": self._parameter_index, "bends": self._bends}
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

    def _guesses(self, value: float) -> list[Iterate]:
        if not self.p.size:
            return []
        offsets = self.p - value
        offsets[np.abs(offsets) <= REACHED * np.ptp(self.p)] = 0.0
        straddles = np.append(offsets[:-1] * offsets[1:] < 0, False)
        guesses = []
        for k in np.flatnonzero(straddles | (offsets == 0)):
            row = self._row(k)
            if straddles[k]:
                fraction = crossing(self.p[k], self.p[k + 1], self._bends[k, :, -1], value)
                row = cubic(row, self._row(k + 1), self._bends[k], fraction)
            n = self.x.shape[1]
            guesses.append(Iterate(row[:n], row[n : 2 * n], row[2 * n : -1]))
        return guesses

    def _row(self, k: int) -> Array:
        return np.concatenate((self.x[k], self.lam_x[k], self.lam_g[k], self.p[k : k + 1]))


def same_point(problem: Problem, x: Array, other: Array, tolerance: float = SAME_POINT) -> bool:
    return bool(np.all(np.abs(x - other) <= tolerance * variable_units(problem, x)))
