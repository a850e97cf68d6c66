"""One model on one mesh, ready for ctopt."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

import ctopt

from .._accuracy.estimate import Estimate
from .._accuracy.seeds import local_scales
from .._arrays import Array, last_remembered
from .._model.symbols import END, Symbols
from .._transcription.collocation import Collocation
from .._transcription.mesh import Mesh
from .._transcription.shift import Shift
from .._transcription.smoothing import NOISE
from .._transcription.start import sizes, without_offsets
from .._transcription.timeline import arrange
from .._transcription.trajectory import Trajectory
from .._transcription.transfer import Transfer
from .._transcription.unknowns import CLOCK
from .plan import Plan

SHRINK = 0.01  # the share of the guesses' scales below which a solution's own size does not take them


class Discretisation:
    def __init__(self, collocation: Collocation, x0: Array, p: Array, least: Mapping[str, Array] | None = None) -> None:
        """The start sets the scales, which are at least `least`."""
        self.collocation, self.statement, self.mesh = collocation, collocation.statement, collocation.mesh
        start = collocation.trajectory(x0, p)
        self.scales = sizes(collocation, start, p, least or {})
        self._least = least or {name: SHRINK * scale for name, scale in self.scales.items()}
        self.problem = collocation.problem(
            x0, p, without_offsets(collocation, x0, p, local_scales(collocation, start, self.scales))
        )
        self.plan: Plan | None = None
        """The one that the mesh follows, if it does."""
        self._shift: Shift | None = None

    def shift(self, x: Array, p: Array, amount: float) -> Shift:
        """For the knots of this point. A loop gets the same one again."""
        knots = np.maximum.accumulate(self.collocation.knots(x, p))
        if not (self._shift and self._shift.serves(knots, amount)):
            self._shift = Shift(self.collocation, knots, amount)
        return self._shift

    def moved_to(
        self, mesh: Mesh, result: ctopt.Result, p: Array | None = None
    ) -> tuple["Discretisation", dict[str, Array], Transfer]:
        """The same on another mesh, the result as a warm start there, and the way there for other points."""
        p, timeline = result.p if p is None else p, self.mesh.timeline
        knots = np.maximum.accumulate(self.collocation.knots(result.x, result.p))
        if (
            self.statement.timing.lags
            and mesh.timeline is timeline
            and not np.array_equal(self.constants(result.x, p), timeline.constants)
        ):  # the past is read from where the knots are now
            mesh = Mesh.through(
                arrange(self.statement, self.constants(result.x, p)), mesh.degree, mesh.positions(knots)
            )
        collocation = Collocation(self.collocation.elements, mesh)
        transfer = Transfer(self.collocation, collocation, knots)
        warm = transfer.warm_start(result.x, result.lam_x, result.lam_g)
        self._clear_noise(collocation, warm)
        other = Discretisation(collocation, warm["x"], p, self._least)
        # Where an arc has been opened, a multiplier with the wrong sign would hide how far the start is from solved.
        problem, x, lam_x = other.problem, warm["x"], warm["lam_x"]
        lam_x[
            np.where(lam_x > 0, x - problem.lbx < problem.ubx - x, x - problem.lbx > problem.ubx - x)
            & (problem.lbx < problem.ubx)
        ] = 0.0
        return other, warm | {"x_scale": other._shown_sizes(x)}, transfer

    def _clear_noise(self, collocation: Collocation, warm: dict[str, Array]) -> None:
        """Sets to zero each entry that is all but zero throughout, and its costate if that is too.

        Newton's method then keeps it zero, so that no mesh is refined for it. One that is only tiny comes back.
        """
        lam_g = warm["lam_g"]
        for block in (block for block in collocation.layout.blocks.values() if block.form in ("state", "piecewise")):
            is_noise = np.abs(block.unknowns(warm["x"])).max(axis=0) <= NOISE * self.scales[block.name]
            block.unknowns(warm["x"])[:, is_noise] = 0.0
            for leaf, run in collocation.rows.defects.items():
                if leaf.name == block.name and is_noise[leaf.entry]:
                    lam_g[run.at_nodes] *= np.abs(lam_g[run.at_nodes]) > NOISE * np.abs(lam_g).max()

    def _shown_sizes(self, x: Array) -> Array:
        """The scales of the entries that vary by a good part of them, and 0 for the others.

        The solver's own fit goes by derivatives, and so would shrink the units wherever the intervals are short.
        """
        blocks = self.collocation.layout.blocks.values()
        varies = [np.repeat(np.ptp(b.unknowns(x), axis=0) >= SHRINK * self.scales[b.name], b.per_entry) for b in blocks]
        return self.problem.x_scale * np.concatenate(varies)

    @property
    def length_places(self) -> Array:
        """Those in x of the segments' lengths that are unknowns."""
        count = self.collocation.clock.own_lengths.size
        return np.arange(count) + (self.collocation.layout.blocks[CLOCK].offset if count else 0)

    def opened(self, least: float) -> ctopt.Problem:
        """The problem in which no segment may shrink below this length."""
        lower = self.problem.lbx.copy()
        lower[self.length_places] = least
        return self.problem.replace(lbx=lower)

    def trajectory(self, x: Array, p: Array) -> Trajectory:
        return self.collocation.trajectory(x, p, self.scales)

    @last_remembered
    def trajectory_of(self, result: ctopt.Result) -> Trajectory:
        return self.trajectory(result.x, result.p)

    def constants(self, x: Array, p: Array) -> Array:
        """Those that the times depend on."""
        return np.append(x, p)[self.collocation.sources.of_timing]

    def estimate(
        self, result: ctopt.Result, tolerance: float = np.inf, is_settled: bool = True, seeks_arcs: bool = True
    ) -> Estimate:
        """Errors are followed as they grow only if the local ones are within the tolerance.

        While the cost `is_settled`, the jumps of the mesh's rough controls do not count.
        """
        trajectory, g = self.trajectory_of(result), result.g if result.success else None
        estimate = Estimate(self.collocation, trajectory, g, is_settled, tolerance if tolerance > 0 else np.inf)
        if seeks_arcs and not self.mesh.is_chosen and result.success and estimate.largest <= tolerance:
            estimate.add_hidden_arcs(result)
            estimate.add_steps(result)
        if result.success and estimate.largest <= tolerance:
            estimate.add_growth(result, tolerance)
        return estimate

    def method(self, method: Any) -> Any:
        """The successive method gets monitors in the NLP's terms: by default, as in the paper, the
        variables and the coefficients of the controls that are series or held."""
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
        blocks = map(self.collocation.layout.blocks.__getitem__, self.statement.presence.declarations)
        places = [
            i
            for b in blocks
            if b.form in ("chebyshev", "held", "constant")
            for i in range(b.places.start, b.places.stop)
        ]
        return replace(method, monitors={(name := self.problem.x_names[i]) + "'" * (name == "f"): i for i in places})


def parameter_name(symbols: Symbols, parameter: Any) -> str:
    if isinstance(parameter, ca.SX) and ca.is_equal(parameter, symbols.time_at(END)):
        raise ValueError(
            "To sweep the horizon, give a phase a parameter T as its duration, or make the final time Free and add "
            "model.subject_to(model.tf == T). Then sweep T."
        )
    quantity, entries = symbols.quantity(parameter, ("parameter",), "What is swept")
    if len(entries) != 1:
        raise ValueError(f"Sweep one entry of {quantity.name} at a time, such as {quantity.entry_name(0)}.")
    return quantity.entry_name(entries[0])
