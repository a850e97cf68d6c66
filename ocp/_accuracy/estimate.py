"""The error estimate: every kind of error in every interval, each relative to a size that has no unit or offset."""

from collections.abc import Sequence

import numpy as np

import ctopt

from .._arrays import Array
from .._model.statement import Statement
from .._transcription.collocation import Collocation
from .._transcription.smoothing import ROUGH
from .._transcription.trajectory import Trajectory
from . import violations
from .growth import Growth
from .local import LocalErrors
from .sizes import ROUNDING, Sizes, relative


class Estimate:
    """`errors` has the largest for each interval."""

    def __init__(self, collocation: Collocation, trajectory: Trajectory, g: Array | None = None) -> None:
        """`g` are the NLP's rows, if the trajectory is a solution of it."""
        statement, mesh = collocation.statement, collocation.mesh
        self._collocation, self._trajectory = collocation, trajectory
        self.errors, self._causes, self._names = np.zeros(mesh.intervals), np.zeros(mesh.intervals, int), [""]
        residuals = (
            {} if g is None else {leaf: np.abs(g[run.at_nodes]).sum() for leaf, run in collocation.rows.defects.items()}
        )
        with np.errstate(all="ignore"):
            self._phases = [LocalErrors(dynamics, trajectory, k) for k, dynamics in enumerate(statement.dynamics)]
            self._sizes = Sizes(self._phases, np.ptp(trajectory.knots), residuals)
            for phase in self._phases:
                self._of_states(statement, phase)
            self.of_dynamics = self.errors.copy()
            """The part that says whether the mesh resolves the states."""
            totals = self._sizes_of_integrals(statement)
            for phase in self._phases:
                self._of_the_rest(statement, phase, totals)

    @property
    def largest(self) -> float:
        return float(self.errors.max())

    def add_growth(self, result: ctopt.Result, tolerance: float = np.inf) -> None:
        """Adds the accumulated error. Above the `tolerance`, it goes to the intervals that cause it."""
        with np.errstate(all="ignore"):
            growth = Growth(self._collocation, result, self._phases, self._sizes)
            if growth.error > self.largest:
                shares = growth.blame() if growth.error > tolerance else self.errors == self.largest
                name = f"the error that grows in {self._collocation.statement.symbols.label(growth.leaf)}"
                self._add(np.arange(self.errors.size), growth.error * shares[:, None], [name])

    def worst(self) -> str:
        """What has the largest error, and when."""
        k = self.errors.argmax()
        return f"{self._names[self._causes[k]]}, near t = {self._trajectory.edges[k : k + 2].mean():.6g}"

    def _add(self, intervals: Array, errors: Array, names: Sequence[str]) -> None:
        if names:
            larger = errors.max(axis=1) > self.errors[intervals]
            self._causes[intervals[larger]] = len(self._names) + errors.argmax(axis=1)[larger]
            self.errors[intervals[larger]] = errors.max(axis=1)[larger]
            self._names += names

    def _of_states(self, statement: Statement, phase: LocalErrors) -> None:
        """A continuous control is no more than a control: its error counts by its effect on the states."""
        symbols, states, sizes = statement.symbols, phase.dynamics.states, self._sizes
        errors = np.abs(phase.errors[:, :, : len(states)]).max(axis=1)
        judged = np.array([symbols.kind(leaf) == "state" for leaf in states])
        names = [f"the dynamics of {symbols.label(leaf)}" for leaf in states]
        self._add(phase.intervals, judged * relative(errors, sizes.local(phase), sizes.noise(states)), names)
        self._add(phase.intervals, 1.0 * phase.undefined[:, None], ["a value of the model that is NaN or infinite"])

    def _of_the_rest(self, statement: Statement, phase: LocalErrors, totals: tuple[Array, Array]) -> None:
        dynamics, intervals, sizes, trajectory = phase.dynamics, phase.intervals, self._sizes, self._trajectory
        label, shares = statement.symbols.label, (phase.widths / (np.ptp(trajectory.knots) or 1.0))[:, None]
        jumps = np.zeros((intervals.size, len(dynamics.controls)))
        for k, leaf in enumerate(dynamics.controls):
            jumps[:, k] = trajectory.smoothing(leaf.name).jumps[intervals, leaf.entry]
        # A misplaced jump costs the square of its size times the interval's width.
        self._add(intervals, (jumps * shares) ** 2, [f"a jump of {label(leaf)}" for leaf in dynamics.controls])
        # No polynomial follows a control across a jump, so what depends on it there is judged on average.
        averaged = np.where(jumps.max(axis=1, initial=0.0)[:, None] > ROUGH, shares, 1.0)
        errors = np.abs(phase.errors[:, :, len(dynamics.states) :]).max(axis=1)
        stated = np.array([statement.symbols.kind(leaf) == "algebraic" for leaf in dynamics.algebraics])
        errors = stated * relative(errors, sizes.variation(dynamics.algebraics), sizes.noise(dynamics.algebraics))
        self._add(
            intervals, averaged * errors, [f"the algebraic variable {label(leaf)}" for leaf in dynamics.algebraics]
        )
        rows = dynamics.running.numbers
        names = [f"the integral in {statement.point[row].name}" for row in rows]
        self._add(intervals, relative(phase.integrals, *(total[rows] for total in totals)), names)
        names = [f"the bounds of {label(leaf)}" for leaf in dynamics.states]
        self._add(intervals, violations.of_bounds(phase, trajectory, sizes), names)
        errors = violations.of_rows(statement, phase, trajectory, sizes) * np.where(dynamics.at_edges, 1.0, averaged)
        self._add(intervals, errors, [f"the constraint {statement.path[row].name}" for row in dynamics.path.numbers])

    def _sizes_of_integrals(self, statement: Statement) -> tuple[Array, Array]:
        """For each point row, and their noise. One that vanishes, as a perfect tracking does, goes by its slopes."""
        values, slopes, noise = np.zeros((3, len(statement.point)))
        for phase in self._phases:
            dynamics, samples = phase.dynamics, phase.samples
            effects = (samples.effect(size(dynamics.free)) for size in (self._sizes.variation, self._sizes.noise))
            for total, table in zip((values, slopes, noise), (np.abs(samples.outputs), *effects)):
                total[dynamics.running.numbers] += np.nan_to_num(phase.integral(table[:, dynamics.part("running")]))
        return np.maximum(values, slopes), noise + ROUNDING * values
