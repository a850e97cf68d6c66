"""What `Model.sweep` and `Model.envelope` return."""

import os
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

import ctopt

from .._arrays import Array
from .._curves.joined import joined
from .._curves.legs import results_at
from .._curves.seeds import solved_at
from .._curves.sweeps import Curve
from .._curves.transitions import Transition, read_from_nodes
from .._model.expressions import HoldsSymbols
from .._solving.caveats import of_a_branch
from .._solving.checks import checked
from .._solving.solved import Settings, Solved
from .._solving.verbs import finished
from . import diagrams, frames, records, tables
from .solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN = 12  # transitions in a path's text


class Path(HoldsSymbols):
    """The solutions as one parameter moves. `result` is the ctopt.Path of the transcription."""

    def __init__(self, curve: Curve, source: ctopt.Path | Solved | None, sense: float, mesh_tol: float | None) -> None:
        """The `source` is the curve as one ctopt.Path, or else the solution whose mesh serves for that."""
        self._curve, self._legs, self._source = curve, curve.legs, source
        self._sense, self._mesh_tol = sense, mesh_tol
        self._transitions = curve.transitions if curve.has_arcs else None
        self.error = max(leg.error for leg in curve.legs)
        """The largest error estimate along the curve."""
        rows = [row for leg in curve.legs for row in leg.points()]
        is_ready = isinstance(source, ctopt.Path)
        self.p: Array = self.result.p if is_ready else np.array([row.p for row in rows])
        self.cost: Array = sense * (self.result.f if is_ready else np.array([row.f for row in rows]))
        """The objective at each point, with the sign in which it was stated."""

    @cached_property
    def result(self) -> ctopt.Path:
        return self._source if isinstance(self._source, ctopt.Path) else joined(self._curve, self._source)

    @cached_property
    def events(self) -> tuple[ctopt.Event, ...]:
        return tuple(replace(event, f=self._sense * event.f) for event in self.result.events)

    @property
    def success(self) -> bool:
        """True if the curve reached the end that was asked for."""
        return self.status == ctopt.Status.CONVERGED

    @property
    def status(self) -> ctopt.Status:
        return self._curve.status

    @property
    def message(self) -> str:
        return self._curve.message

    @property
    def x(self) -> Array:
        """The unknowns of the transcription, a row for each point. If the mesh changes, they are resampled on one."""
        return self.result.x

    @property
    def f(self) -> Array:
        return self.cost

    @property
    def is_minimum(self) -> Array:
        return self.result.is_minimum

    @cached_property
    def transitions(self) -> list[Transition]:
        """Where the kinds of a quantity's or a constraint's arcs change. Each has `p`, `name`, `before` and `after`."""
        if self._transitions is not None:
            return self._transitions
        self._require_model("transitions")
        return read_from_nodes(self._legs)

    def at(self, value: float) -> list[Solution]:
        """The solutions with this value of the parameter, each refined further if it needs that."""
        self._require_model("at")
        settings = Settings(self._mesh_tol, None, {"tol": self._legs[0].path.tol})
        found = []
        for leg, result in results_at(self._legs, value):
            assert leg.discretisation
            solved, tolerance = Solved.of(leg.discretisation, result), self._mesh_tol
            solved = solved._replace(
                error=leg.discretisation.estimate(result, tolerance).largest if tolerance else None
            )
            is_accurate = (solved.error or 0.0) <= (tolerance or np.inf)
            solved = solved._replace(message=solved.message + of_a_branch(solved, tolerance, "Here") * is_accurate)
            found.append(Solution(checked(solved) if is_accurate else finished(solved._replace(error=None), settings)))
        return found or self._between_legs(float(value), settings)

    def value(self, expression: Any) -> Array:
        """An expression that does not vary in time, at each point. A vector has a row for each."""
        self._require_model("value")
        return diagrams.values(self._legs, expression)

    def to_frame(self) -> Any:
        """A pandas table with a row for each point, and columns for the parameter, the cost and the variables."""
        self._require_model("to_frame")
        own = self._legs[0].discretisation
        assert own
        columns = [(self._legs[0].path.parameter, self.p), ("cost", self.cost)]
        for quantity in own.statement.symbols.of_kind("variable"):
            if quantity.name in own.collocation.layout.blocks and not quantity.hidden:
                values = self.value(quantity.symbol).reshape(self.p.size, quantity.size)
                columns += zip(map(quantity.entry_name, range(quantity.size)), values.T)
        return frames.table(columns)

    def plot(self, vertical: Any = None) -> "Figure":
        """The curve with its events and transitions: the cost, or else any expression that does not vary in time."""
        has_model = self._legs[0].discretisation is not None
        transitions = self.transitions if has_model or self._transitions is not None else []
        return diagrams.plot_curve(self.result, self._legs, transitions, self._sense, vertical)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `ocp.load`."""
        content = self.result.extra.get("ocp")
        if content is None:
            content = records.legs_record(self._legs) | {"transitions": [tuple(item) for item in self.transitions]}
            content |= {"widths": [item.width for item in self.transitions]}
            content |= {"sense": self._sense, "error": self.error, "mesh_tol": self._mesh_tol}
        self.result.save(path, extra={"ocp": content})

    def __repr__(self) -> str:
        return repr(self.result)

    def _repr_html_(self) -> str:
        rows = [(own.p, own.name, ", ".join(own.before), ", ".join(own.after)) for own in self._transitions or []]
        rows += [
            (own.p, own.name, own.kind, "")
            for own in self.events
            if not rows or own.kind not in ("activation", "release")
        ]
        caption = f"{self.status.value}: {self.message} {self.p.size} points, error estimate {self.error:.1e}."
        return tables.html(
            caption, rows[:SHOWN], (self.result.parameter, "name", "arcs before, or event", "arcs after")
        )

    def __str__(self) -> str:
        lines, known = [str(self.result)], self._transitions or []
        lines += [
            f"  {item.name} turns from {', '.join(item.before)} to {', '.join(item.after)} "
            f"at {self.result.parameter} = {item.p:.8g}"
            for item in known[:SHOWN]
        ]
        lines += [f"  and {len(known) - SHOWN} more transitions"] * (len(known) > SHOWN)
        return "\n".join([*lines, f"  error estimate {self.error:.1e}"])

    def _between_legs(self, value: float, settings: Settings) -> list[Solution]:
        """Beside a transition an arc is too short for either leg."""
        if len(self._legs) == 1 or not self.p.min() <= value <= self.p.max():
            return []
        jumps = [event for event in self.events if event.kind == "jump"]
        if any(b.index == a.index + 1 and (a.p - value) * (b.p - value) < 0 for a, b in pairwise(jumps)):
            return []
        ends = [(leg, row.p) for leg in self._legs for row in leg.points()]
        leg, nearest = min(ends, key=lambda item: abs(item[1] - value))
        assert leg.discretisation
        known = [Solved.of(leg.discretisation, result) for result in leg.at(nearest)[:1]]
        return [Solution(solved_at(own, own.with_parameter(leg.path.parameter, value), settings)) for own in known]

    def _require_model(self, what: str) -> None:
        if self._legs[0].discretisation is None:
            raise ValueError(f"{what} needs the model, which a file does not hold: use ocp.load(path, model).")
