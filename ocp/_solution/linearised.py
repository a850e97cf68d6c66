"""How a solution moves, from the one linearised KKT system of its transcription."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import casadi as ca
import numpy as np

import ctopt

from .._arrays import Array
from .._curves.seeds import seed_of
from .._model.expressions import brief
from .._model.numbers import warn
from .._solving.solved import MESH_TOL, Settings, Solved
from .._solving.switches import PATIENCE
from .._transcription.mesh import HIGHEST_DEGREE, Places
from .._transcription.trajectory import Trajectory
from .differences import derivative

AT_KNOT = 1e-7  # as a share of the horizon, to which a switching time is known
DIFFERENT = 1e-3  # the two sides of a knot differ if they do by this share of their sizes

Reading = Callable[[Trajectory], Array]


class Linearised:
    """A direction of the unknowns is carried to any quantity through the polynomials, in which it is smooth."""

    def __init__(self, solved: Solved) -> None:
        self.discretisation, self.result = solved.discretisation, solved.result
        self._columns: dict[int, Array] = {}

    @classmethod
    def regular(cls, solved: Solved) -> "Linearised":
        """Without the redundant limits and the flat directions that would leave its derivatives open.

        A mesh that resolves the solution gets a higher degree. A derivative holds the slope of whatever shifts in
        time, and so is one order less accurate.
        """
        if solved.mesh.is_chosen:
            return cls(solved)
        settings, is_resolved = Settings(MESH_TOL), solved.error is not None and solved.error <= MESH_TOL
        solved = seed_of(solved, settings).solved if solved.mesh.structure or solved.mesh.steps else solved
        if not is_resolved:
            return cls(solved)
        finer = solved.on(replace(solved.mesh, degree=min(solved.mesh.degree + 2, HIGHEST_DEGREE)), settings, PATIENCE)
        return cls(finer if finer.success and finer.result.kind is ctopt.Kind.MINIMUM else solved)

    @cached_property
    def trajectory(self) -> Trajectory:
        return self.discretisation.trajectory_of(self.result)

    def slope(self, reading: Reading, change: Array, of_parameters: Array | float = 0.0) -> Array:
        """The derivative of what is read from a trajectory, along this change of x and p."""
        x, p, sizes = self.result.x, self.result.p, self.discretisation.problem.x_scale
        # A parameter's value says little of its range, as it may be all but 0.
        pace = np.abs(change / sizes).max() or np.abs(of_parameters / np.fmax(np.abs(p), 1.0)).max(initial=0.0) or 1.0
        return derivative(
            lambda h: reading(self.discretisation.trajectory(x + h * change, p + h * of_parameters)), pace
        )

    def at_times(self, expression: ca.SX, places: Places, raw: bool = False) -> Reading:
        """At the times that these places have now. Each keeps its interval, so that it passes no edge."""
        times = places.among(self.trajectory.edges)
        return lambda moved: moved.expression(expression, self.moved(places, times, moved), raw)

    def moved(self, places: Places, times: Array, moved: Trajectory) -> Places:
        if np.array_equal(moved.knots, self.trajectory.knots):
            return places
        widths = np.diff(moved.edges)[places.interval]
        return places._replace(local=(times - moved.edges[places.interval]) / np.where(widths > 0, widths, np.inf))

    def sensitivity(self, expression: ca.SX, parameter: int, times: Array | None, side: str) -> Array:
        """By time and entry of the expression. Without `times`, the expression does not vary."""
        trajectory, names = self.trajectory, self.discretisation.problem.p_names
        if times is None:
            reading: Reading = lambda moved: moved.constant(expression)[None]  # noqa: E731
        else:
            reading = self.at_times(expression, trajectory.existing(expression, trajectory.locate(times, side)))
        if not self._columns:  # all of them cost hardly more than one
            with suppress(ValueError):
                declared = range(sum(own.size for own in self.discretisation.statement.parameters))
                self._columns = dict(enumerate(self.result.sensitivity([names[k] for k in declared]).T))
        try:
            change = self._column(parameter)
        except ValueError as error:
            warn(f"The sensitivity to {names[parameter]} is NaN. {error}")
            return np.full((1 if times is None else times.size, expression.numel()), np.nan)
        along = partial(self.slope, change=change, of_parameters=np.eye(1, self.result.p.size, parameter)[0])
        found = along(reading)
        if times is not None and (breaks := self._breaks(expression, times, along, found)).any():
            time = times[breaks.any(axis=1)][0]
            warn(f"The sensitivity is NaN at t = {time:.8g}: a jump or a kink of {brief(expression)} moves.")
            found[breaks] = np.nan
        return found

    def _column(self, parameter: int) -> Array:
        if parameter not in self._columns:
            self._columns[parameter] = self.result.sensitivity([self.discretisation.problem.p_names[parameter]])[:, 0]
        return self._columns[parameter]

    def _breaks(self, expression: ca.SX, times: Array, along: Callable[[Reading], Array], slopes: Array) -> Array:
        """Where a time lies on a knot that moves, and its two sides differ in the value or in the derivative."""
        trajectory, found = self.trajectory, np.zeros(slopes.shape, bool)
        knots, horizon = trajectory.knots[1:-1], np.ptp(trajectory.knots)
        time, knot = np.nonzero(np.abs(times[:, None] - knots) <= AT_KNOT * horizon)
        if not time.size:
            return found
        rates = np.abs(along(lambda moved: moved.knots))
        moves = rates[1:-1][knot, None] > AT_KNOT * rates.max()
        left, right = (self.at_times(expression, trajectory.locate(knots[knot], own)) for own in ("left", "right"))
        variation = np.ptp(trajectory.expression(expression, trajectory.mesh.nodes()), axis=0)
        sizes = np.fmax(np.abs(slopes).max(axis=0), variation * rates.max() / horizon)
        jumps = ~(np.abs(left(trajectory) - right(trajectory)) <= DIFFERENT * variation)
        found[time] = moves & (jumps | ~(np.abs(along(left) - along(right)) <= DIFFERENT * sizes))
        return found
