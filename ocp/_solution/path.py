"""What `Model.sweep` returns."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import ctopt

from .._arrays import Array
from .._model.expressions import HoldsSymbols
from .._solving.discretisation import Discretisation
from .._solving.solved import Settings, Solved
from .._solving.verbs import finished
from .records import mesh_record
from .solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Path(HoldsSymbols):
    """The solutions as one parameter moves. `result` is the ctopt.Path of the transcription."""

    def __init__(
        self,
        result: ctopt.Path,
        sense: float,
        error: float,
        mesh_tol: float | None,
        discretisation: Discretisation | None,
    ) -> None:
        self.result, self._sense, self._mesh_tol, self._discretisation = (
            result,
            sense,
            mesh_tol,
            discretisation,
        )
        self.error = error
        """The largest error estimate along the curve, on the one mesh that serves all of it."""
        self._shown = replace(
            result, f=sense * result.f, events=tuple(replace(e, f=sense * e.f) for e in result.events)
        )

    @property
    def success(self) -> bool:
        """True if the curve reached the end that was asked for."""
        return self.result.success

    @property
    def status(self) -> ctopt.Status:
        return self.result.status

    @property
    def message(self) -> str:
        return self.result.message

    @property
    def p(self) -> Array:
        return self.result.p

    @property
    def x(self) -> Array:
        """The unknowns of the transcription, a row for each point."""
        return self.result.x

    @property
    def cost(self) -> Array:
        """The objective at each point, with the sign in which it was stated."""
        return self._shown.f

    f = cost

    @property
    def is_minimum(self) -> Array:
        return self.result.is_minimum

    @property
    def events(self) -> tuple[ctopt.Event, ...]:
        return self._shown.events

    def at(self, value: float) -> list[Solution]:
        """The solutions with this value of the parameter, each refined further if it needs that."""
        if self._discretisation is None:
            raise ValueError("at needs the model, which a file does not hold: use ocp.load(path, model).")
        settings = Settings(self._mesh_tol, None, {"tol": self.result.tol})
        found = [Solved.of(self._discretisation, result) for result in self.result.at(value)]
        return [Solution(finished(solved, settings)) for solved in found]

    def plot(self, vertical: Any = None) -> "Figure":
        """The curve with its events: the cost, or else a variable or an expression of variables and end values."""
        if isinstance(vertical, str) or self._discretisation is None:
            return self._shown.plot(vertical)
        collocation = self._discretisation.collocation
        if vertical is None:
            return self.result.plot(("cost", self._sense * collocation.nlp["f"]))
        expression = collocation.statement.symbols.adopt(vertical, "The expression")
        return self.result.plot((str(expression), collocation.expression(expression)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `ocp.load`."""
        content = self.result.extra.get("ocp")
        if content is None:
            assert self._discretisation
            content = mesh_record(self._discretisation.mesh) | {
                "sense": self._sense,
                "error": self.error,
                "mesh_tol": self._mesh_tol,
            }
        self.result.save(path, extra={"ocp": content})

    def _attach(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation

    def __repr__(self) -> str:
        return repr(self.result)

    def __str__(self) -> str:
        return f"{self.result}\n  error estimate {self.error:.1e}"
