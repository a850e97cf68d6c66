"""One model on one mesh, ready for ctopt."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

import ctopt

from .._arrays import Array
from .._model.declarations import Guess
from .._model.symbols import Symbols
from .._transcription.collocation import Collocation, Elements
from .._transcription.errors import interval_errors
from .._transcription.mesh import Mesh
from .._transcription.multipliers import carried_over
from .._transcription.start import first_point, sizes
from .._transcription.trajectory import Trajectory

SHRINK = 0.01  # the share of the guesses' scales below which a solution's own size does not take them


class Discretisation:
    def __init__(self, collocation: Collocation, x0: Array, p: Array, least: Mapping[str, Array]) -> None:
        """The start sets the scales, which are at least `least`."""
        self.collocation, self.statement, self.mesh = collocation, collocation.statement, collocation.mesh
        self.scales = sizes(self.statement, self.trajectory(x0, p), p, least)
        self._least = least or {name: SHRINK * scale for name, scale in self.scales.items()}
        x_scale = [np.repeat(self.scales[name], block.per_entry) for name, block in collocation.layout.blocks.items()]
        self.problem = collocation.problem(x0, p, np.concatenate(x_scale))

    @classmethod
    def from_guesses(cls, elements: Elements, mesh: Mesh, p: Array, guesses: Mapping[str, Guess]) -> "Discretisation":
        collocation = Collocation(elements, mesh)
        return cls(collocation, first_point(elements.statement, collocation.layout, p, guesses), p, {})

    def moved_to(
        self, mesh: Mesh, result: ctopt.Result, p: Array | None = None
    ) -> tuple["Discretisation", dict[str, Array]]:
        """The same on another mesh, and the result as a warm start there."""
        collocation = Collocation(self.collocation.elements, mesh)
        warm = carried_over(self.collocation, collocation, result)
        return Discretisation(collocation, warm["x"], result.p if p is None else p, self._least), warm

    def trajectory(self, x: Array, p: Array) -> Trajectory:
        return Trajectory.of(self.statement, self.collocation.layout, x, p)

    def errors(self, x: Array, p: Array) -> Array:
        return interval_errors(self.collocation.elements, self.trajectory(x, p), self.scales)

    def method(self, method: Any) -> Any:
        """The successive method gets monitors in the NLP's terms: by default, as in the paper, the
        variables and the Chebyshev coefficients."""
        if method == "successive":
            method = ctopt.Successive()
        if not isinstance(method, ctopt.Successive):
            return method
        if method.monitors is not None:
            symbols = self.statement.symbols
            monitors = {
                name: monitor
                if isinstance(monitor, str)
                else self.collocation.expression(symbols.adopt(monitor, f"The monitor {name}"))
                for name, monitor in method.monitors.items()
            }
            return replace(method, monitors=monitors)
        blocks = [
            block for block in self.collocation.layout.blocks.values() if block.name in self.statement.declarations
        ]
        places = [
            i for b in blocks if b.form in ("chebyshev", "constant") for i in range(b.places.start, b.places.stop)
        ]
        return replace(method, monitors={self.problem.x_names[i]: i for i in places})


def parameter_name(symbols: Symbols, parameter: Any) -> str:
    if isinstance(parameter, ca.SX) and ca.is_equal(parameter, symbols.tf):
        raise ValueError("To sweep the horizon, make it Free, add model.subject_to(model.tf == T) and sweep T.")
    quantity, entries = symbols.quantity(parameter, ("parameter",), "What is swept")
    if len(entries) != 1:
        raise ValueError(f"Sweep one entry of {quantity.name} at a time, such as {quantity.name}[0].")
    return str(ca.SX(quantity.symbol[entries[0]]).name())
