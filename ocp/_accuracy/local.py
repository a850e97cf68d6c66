"""The error that each interval makes on its own.

From an interval's first state, and under the control that a solution reports, the dynamics have an exact
solution. One Newton step of a collocation of higher degree gives its distance from the polynomials. That holds
for stiff dynamics and for algebraic variables too.
"""

from contextlib import suppress
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._arrays import Array, evaluate, finite
from .._model.dynamics import Dynamics
from .._transcription.mesh import Places
from .._transcription.polynomials import differentiation, lagrange, quadrature, radau
from .._transcription.trajectory import Trajectory

EXTRA_DEGREES = 3
MOST_DENSE = 8  # up to so many states and algebraic variables, the factors of an interval are all but dense


class Linearisation:
    """A phase's `inputs`, `outputs`, and the nonzero `slopes` of those by its free inputs, a row for each place."""

    def __init__(self, dynamics: Dynamics, trajectory: Trajectory, places: Places) -> None:
        function, self.rows, self.columns = dynamics.linearised
        self.inputs = trajectory.columns(dynamics.inputs, places)
        self.outputs, slopes = np.split(evaluate(function, self.inputs), [dynamics.outputs.numel()], axis=1)
        self.slopes = finite(slopes)
        places_of = {leaf: k for k, leaf in enumerate(dynamics.inputs)}
        self.free = self.inputs[:, [places_of[leaf] for leaf in dynamics.free]]
        self._starts = np.flatnonzero(np.diff(self.rows, prepend=-1))

    def change(self, changes: Array) -> Array:
        """Of the outputs, for changes of the free inputs."""
        return self._by_output(self.slopes * changes[..., self.columns])

    def effect(self, sizes: Array, others_only: bool = False) -> Array:
        """Σ |∂output/∂input| × size for each output. With `others_only`, a rate's own state is left out."""
        terms = np.abs(self.slopes * sizes[..., self.columns])
        return self._by_output(terms * (self.rows != self.columns) if others_only else terms)

    def diagonal(self, rows: slice, first_column: int) -> Array:
        """The slopes of these outputs by as many free inputs in turn."""
        found = np.zeros((len(self.slopes), rows.stop - rows.start))
        on = (
            (self.rows - rows.start == self.columns - first_column)
            & (self.rows >= rows.start)
            & (self.rows < rows.stop)
        )
        found[:, self.rows[on] - rows.start] = self.slopes[:, on]
        return found

    def _by_output(self, terms: Array) -> Array:
        sums = np.zeros(self.outputs.shape)
        sums[:, self.rows[self._starts]] = np.add.reduceat(terms, self._starts, axis=1)
        return sums


class LocalErrors:
    """Arrays are by interval of the phase, then by point, then by entry."""

    def __init__(self, dynamics: Dynamics, trajectory: Trajectory, phase: int) -> None:
        mesh = trajectory.mesh
        self.dynamics, self.intervals, self._degree = dynamics, mesh.of_phase(phase), mesh.degree
        self.points = radau(mesh.degree + EXTRA_DEGREES)
        self.widths = np.diff(trajectory.edges)[self.intervals]
        self.samples = Linearisation(dynamics, trajectory, Places.within(self.intervals, self.points))
        n, outputs = len(dynamics.states), self.by_interval(self.samples.outputs)
        own = trajectory.columns(dynamics.states, Places.within(self.intervals, np.append(0.0, radau(mesh.degree))))
        own = own.reshape(self.intervals.size, mesh.degree + 1, n)
        slopes = _slopes(mesh.degree) @ (own - own[:, :1])
        residuals = np.dstack(
            (self.widths[:, None, None] * outputs[:, :, :n] - slopes, -outputs[:, :, dynamics.part("equations")])
        )
        self.undefined = np.count_nonzero(~np.isfinite(outputs), axis=(1, 2)) > 0
        """The intervals in which the model has no value somewhere between the nodes."""
        self.is_singular = False
        """Whether the equations leave the algebraic variables undetermined."""
        self._residuals = finite(residuals)
        self.errors = self._solved(self._residuals, chained=False)
        """Exact less computed, for the states and then the algebraic variables."""
        changes = np.zeros_like(self.samples.free)
        changes[:, : residuals.shape[2]] = self.errors.reshape(len(changes), -1)
        running = dynamics.part("running")
        exact = (
            quadrature(self.points.size)
            @ self.by_interval(self.samples.outputs + self.samples.change(changes))[:, :, running]
        )
        used = self.by_interval(
            evaluate(dynamics.along, trajectory.columns(dynamics.inputs, mesh.nodes(self.intervals), raw=True))
        )
        self.rates = used[:, :, :n]
        """At the nodes."""
        self.integrals = self.widths[:, None] * (exact - quadrature(mesh.degree) @ used[:, :, running])
        """The error of each running term's integral over each interval."""

    def by_interval(self, table: Array) -> Array:
        return table.reshape(self.intervals.size, len(table) // self.intervals.size, table.shape[1])

    def integral(self, table: Array) -> Array:
        """Over the phase, of values at the points."""
        return self.widths @ (quadrature(self.points.size) @ self.by_interval(table))

    def influence(self, variations: Array, noticeable: Array) -> Array:
        """For each interval and control, from 0 to 1: its slopes there as a share of the largest that they have.

        A direction has none while its engine is off. One that only constraints depend on has 1 throughout. A slope
        counts for less if its control's whole variation changes the output by less than what is `noticeable`.
        """
        dynamics, samples, first = self.dynamics, self.samples, self.errors.shape[2]
        path, slopes = dynamics.part("path"), np.abs(self.by_interval(samples.slopes)).max(axis=1)
        counts = ((samples.rows < path.start) | (samples.rows >= path.stop)) & slopes.any(axis=0)
        found = np.ones((self.intervals.size, len(dynamics.controls)))
        for k in range(found.shape[1]):
            if variations[k] and (own := slopes[:, chosen := counts & (samples.columns == first + k)]).size:
                least = noticeable[samples.rows[chosen]] / variations[k]
                found[:, k] = (own / np.maximum(own.max(axis=0), least)).max(axis=1)
        return found

    def at_nodes(self) -> tuple[Array, Array]:
        """The states' errors at the nodes, and the defects that the exact solution leaves in the collocation there."""
        values, defects = _to_nodes(self._degree)
        errors = self.errors[:, :, : len(self.dynamics.states)]
        return values @ errors, defects @ errors

    def accumulated(self, first: Array) -> Array:
        """The states' errors if each interval starts with that of the one before, and the phase with `first`."""
        residuals = self._residuals.copy()
        residuals[0, :, : first.size] -= np.outer(differentiation(self.points.size)[:, 0], first)
        return self._solved(residuals, chained=True)[:, :, : first.size]

    def _solved(self, residuals: Array, chained: bool) -> Array:
        dynamics, samples, (count, points, size) = self.dynamics, self.samples, residuals.shape
        if not size:
            return residuals
        n, equations = len(dynamics.states), dynamics.part("equations")
        used = (samples.columns < size) & ((samples.rows < n) | (samples.rows >= equations.start))
        rows, is_rate = samples.rows[used], samples.rows[used] < n
        factors = np.where(is_rate, -np.repeat(self.widths, points)[:, None], 1.0)
        rows, columns = np.where(is_rate, rows, rows - equations.start + n), samples.columns[used]
        if size <= MOST_DENSE and not chained:
            with suppress(np.linalg.LinAlgError):
                return _solved_densely(factors * samples.slopes[:, used], rows, columns, n, residuals)
        corners = size * np.arange(count * points)[:, None]
        interval, i, j, entry = np.ix_(
            points * np.arange(count), np.arange(points), np.arange(-chained, points), np.arange(n)
        )
        factor = differentiation(points)[i, j + 1] * (interval + j >= 0)
        slopes = np.broadcast_arrays(factor, (interval + i) * size + entry, np.maximum(interval + j, 0) * size + entry)
        terms = factors * samples.slopes[:, used], corners + rows, corners + columns
        values, down, across = (np.append(a, b) for a, b in zip(slopes, terms))
        matrix = sparse.csc_matrix((values, (down, across)), (residuals.size,) * 2)
        try:
            factored = splu(matrix, permc_spec="NATURAL" if size <= MOST_DENSE else "COLAMD", relax=16, panel_size=1)
        except RuntimeError:  # at some points only, as for z³ = x at 0, or at all
            blocks = np.zeros((count * points, size - n, size - n))
            own = (samples.rows >= equations.start) & used & (samples.columns >= n)
            blocks[:, samples.rows[own] - equations.start, samples.columns[own] - n] = samples.slopes[:, own]
            singular = np.linalg.det(blocks) == 0
            self.is_singular = bool(singular.all())
            replaced = np.outer(singular | ~singular.any(), np.arange(size) >= n * singular.any()).ravel()
            matrix = sparse.csc_matrix(sparse.diags(1.0 * ~replaced) @ matrix + sparse.diags(1.0 * replaced))
            factored = splu(matrix)
        errors = factored.solve(residuals.ravel())
        if chained:  # or a state that is zero would gather the others' rounding errors
            errors += factored.solve(residuals.ravel() - matrix @ errors)
        return errors.reshape(residuals.shape)


def _solved_densely(slopes: Array, rows: Array, columns: Array, states: int, residuals: Array) -> Array:
    """Each interval on its own. The `slopes` at each point have these places among its equations and unknowns."""
    count, points, size = residuals.shape
    matrices = np.zeros((count, points, size, points, size))
    point, entry = np.arange(points)[:, None], np.arange(states)
    matrices[:, :, entry, :, entry] = differentiation(points)[:, 1:]
    matrices[:, point, rows, point, columns] += slopes.reshape(count, points, -1)
    order = points * size
    errors = np.linalg.solve(matrices.reshape(count, order, order), residuals.reshape(count, order, 1))
    return errors.reshape(residuals.shape)


@cache
def _slopes(degree: int) -> Array:
    return lagrange(degree + 1, True, radau(degree + EXTRA_DEGREES), 1)


@cache
def _to_nodes(degree: int) -> tuple[Array, Array]:
    values, slopes = (lagrange(degree + EXTRA_DEGREES + 1, True, radau(degree), order)[:, 1:] for order in (0, 1))
    return values, differentiation(degree)[:, 1:] @ values - slopes
