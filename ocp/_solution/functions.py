"""A solution as functions of time, over the horizon or over one phase."""

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .._model.expressions import brief
from .._model.floats import floats, snapped
from .._model.guesses import Guess
from .._model.numbers import choice
from .._model.relations import Constraint
from .._transcription.mesh import Places
from .._transcription.polynomials import lagrange
from .._transcription.trajectory import Trajectory
from . import frames, plots
from .arcs import Arc, choice_arcs, chosen_arcs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Functions:
    """Wherever a method takes a symbol, its name serves too.

    `times` default to `t`. Where a value jumps, at the start of a phase or at a breakpoint, it is the one
    after the jump, unless `side` is "left".
    """

    _phase: int | None = None

    @property
    def _trajectory(self) -> Trajectory:
        raise NotImplementedError

    @property
    def _duals(self) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def t0(self) -> float:
        return float(self.mesh[0])

    @property
    def tf(self) -> float:
        return float(self.mesh[-1])

    @property
    def t(self) -> Array:
        """The start and the collocation nodes of each phase. So a time at which two phases meet comes twice."""
        return self._nodes("left").among(self._trajectory.edges)

    @property
    def mesh(self) -> Array:
        """The times at the edges of the intervals."""
        intervals = self._intervals
        return self._trajectory.edges[intervals[0] : intervals[-1] + 2].copy()

    def value(self, expression: Any) -> float | Array:
        """An expression that does not vary in time: variables, parameters, integrals and values at instants."""
        trajectory = self._trajectory
        expression = trajectory.symbols.adopt(expression, "The expression")
        if trajectory.symbols.varying(expression):
            raise ValueError(f"{brief(expression)} varies in time: use sample(), or model.at_tf().")
        return self._shaped(trajectory.constant(expression)[None], (), expression)

    def sample(self, expression: Any, times: Any = None, *, side: str = "right") -> float | Array:
        """Any expression at these times: shaped like `times`, with a last axis if it is a vector.

        At the default times, it is NaN in the phases where it does not exist.
        """
        trajectory, (places, shape) = self._trajectory, self._places(times, side)
        expression = trajectory.symbols.adopt(expression, "The expression")
        if self._phase is not None:
            trajectory.require(expression, places)
        elif times is not None:
            places = trajectory.existing(expression, places)
        return self._shaped(trajectory.expression(expression, places), shape, expression)

    def coefficients(self, control: Any) -> Array:
        """Those of a Chebyshev control, with a row for each entry if it is a vector."""
        trajectory = self._trajectory
        quantity, entries = trajectory.symbols.quantity(control, ("control",), "The argument")
        block = trajectory.layout.blocks[quantity.name]
        if block.form != "chebyshev":
            raise ValueError(f"{quantity.name} is piecewise, so it has no coefficients: use sample().")
        own = np.intersect1d(block.intervals, self._intervals)
        if np.unique(block.first[own]).size != 1:
            raise ValueError(f"{quantity.name} has a series for each of its phases: ask solution.phase(...) of one.")
        values = block.unknowns(trajectory.x).T[entries, block.first[own[0]] :][:, : block.terms[own[0]]]
        return values[0] if len(entries) == 1 else values

    def costate(self, state: Any, times: Any = None, *, side: str = "right") -> float | Array:
        """λ in H = L + λᵀf, so that λ' = −∂H/∂x, and λ(t0) is the objective's derivative by the initial state."""
        trajectory, (places, shape) = self._trajectory, self._places(times, side)
        quantity, entries = trajectory.symbols.quantity(state, ("state",), "The argument")
        if times is not None:
            places = trajectory.existing(quantity.symbol, places)
        values = self._interpolated(self._duals["costates"][quantity.name][:, entries], places)
        return self._shaped(values, shape, trajectory.symbols.adopt(state, "The argument"))

    def hamiltonian(self, times: Any = None, *, side: str = "right") -> float | Array:
        """H = L + λᵀf, where L includes each integral constraint's integrand times its multiplier."""
        places, shape = self._places(times, side)
        return self._shaped(self._interpolated(self._duals["hamiltonian"][:, None], places), shape)

    def multiplier(self, constraint: Constraint | str, times: Any = None, *, side: str = "right") -> float | Array:
        """≥ 0 for an inequality. For a path constraint it is a density in time, linear between the nodes."""
        name = constraint.name if isinstance(constraint, Constraint) else constraint
        known = self._duals["multipliers"]
        if not isinstance(name, str) or name not in known:
            raise ValueError(
                f"{brief(name)} is not among this solution's constraints, {list(known)}. Pass what subject_to returned."
            )
        if known[name].ndim == 1:
            return self._shaped(known[name][None], ())
        (places, shape), mesh = self._places(times, side), self._trajectory.mesh
        edges, segments = mesh.positions(), mesh.segment[places.interval]
        nodes = mesh.nodes().among(edges)
        positions = np.maximum(places.among(edges), nodes[mesh.degree * mesh.knots[segments]])
        return self._shaped(np.column_stack([np.interp(positions, nodes, entry) for entry in known[name].T]), shape)

    def arcs(self, limited: Any, entry: int | None = None) -> list[Arc]:
        """Where a control or a state is on its bounds, or an inequality is active, in order of time.

        The `kind` of an arc is "lower", "upper", "free", or for a linear control "singular". That of a constraint's
        is "active" or "free". Either may also be a "touch" at one instant. `entry` chooses one of a vector.
        A control with values has arcs of the kind "value", each with its `value`.
        """
        symbols, structure = self._trajectory.symbols, self._trajectory.mesh.structure
        if structure and structure.values and (isinstance(limited, ca.SX) or limited in symbols.quantities):
            name = symbols.quantity(limited, ("control", "state", "algebraic"), "The argument of arcs")[0].name
            if name in structure.values:
                return choice_arcs(self._trajectory, name, self._phase)
        if self._arcs is None:
            raise ValueError("arcs needs the model, which a file does not hold: use ocp.load(path, model).")
        return chosen_arcs(self._arcs, self._trajectory.symbols, limited, entry, self._phase)

    def to_frame(self, times: Any = None) -> Any:
        """A pandas table, indexed by time, with a column for each entry of all that varies in time."""
        places = self._places(times, "right")[0]
        return frames.frame(self._trajectory, places, None if times is None else self._times(times).ravel())

    def plot(self, *shown: Any, axes: Any = None, label: str | None = None) -> "Figure":
        """The states, controls, algebraic variables and data, with their bounds, measurements and phases.

        `shown` are the names or expressions to draw instead, a panel for each. They are drawn on the `axes`, if those
        are given, with the `label` in the legend. A failed solution says so, and is shaded where it is worst.
        """
        options = plots.Options(shown, axes, label, self._failure(), self._bands)
        return plots.plot_trajectory(self._trajectory, self._intervals, self._overlays, options)

    def _bands(self, places: Places) -> dict[str, Array]:
        """The standard errors of the fitted curves, by their labels."""
        raise NotImplementedError

    def _failure(self) -> plots.Failure | None:
        raise NotImplementedError

    @property
    def _overlays(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    @property
    def _arcs(self) -> dict[str, Any] | None:
        raise NotImplementedError

    @property
    def _intervals(self) -> Array:
        mesh = self._trajectory.mesh
        return np.arange(mesh.intervals) if self._phase is None else mesh.of_phase(self._phase)

    def _has(self, name: str) -> bool:
        block = self._trajectory.layout.blocks.get(name)
        return block is not None and bool(block.terms[self._intervals].any())

    def _as_guess(self, name: str) -> Guess:
        """Over the times at which the quantity exists, and over each of its phases."""
        trajectory, mesh = self._trajectory, self._trajectory.mesh
        if not self._has(name):
            names = [name for name in trajectory.symbols.quantities if self._has(name)]
            raise ValueError(f"The solution that is given as a guess has no {name}. It has {names}.")
        own = np.intersect1d(trajectory.layout.blocks[name].intervals, self._intervals)

        def in_phase(k: int) -> Guess:
            return Guess(lambda fractions: trajectory.values(name, trajectory.at_positions(k + fractions, k)))

        def throughout(fractions: Array) -> Array:
            start, end = trajectory.edges[[own[0], own[-1] + 1]]
            interval, local = trajectory.locate(start + fractions * (end - start))
            nearest = own[np.searchsorted(own, interval).clip(0, own.size - 1)]
            return trajectory.values(name, Places(nearest, np.where(nearest == interval, local, nearest < interval)))

        phases = mesh.timeline.phases
        return Guess(throughout, {phases[k]: in_phase(k) for k in np.unique(mesh.phase[own]).tolist() if phases[k]})

    def _nodes(self, side: str) -> Places:
        """Those of `t`."""
        mesh, intervals = self._trajectory.mesh, self._intervals
        interval, local = mesh.nodes(intervals)
        if side == "right":
            passed = (local == 1) & np.isin(interval + 1, np.setdiff1d(mesh.knots, mesh.boundaries))
            interval, local = interval + passed, local - passed
        starts = np.intersect1d(mesh.boundaries, intervals)
        places = mesh.degree * (starts - intervals[0])
        return Places(np.insert(interval, places, starts), np.insert(local, places, 0.0))

    def _times(self, given: Any) -> Array:
        times = floats(given.full().squeeze() if isinstance(given, ca.DM) else given, "times", are_times=True)
        if np.isnan(times).any():
            raise ValueError("times holds nan or a masked entry.")
        return snapped(times.ravel(), self._trajectory.knots).reshape(times.shape)

    def _places(self, times: Any, side: str) -> tuple[Places, tuple[int, ...]]:
        side = choice(side, ("left", "right"), "side")
        if times is None:
            nodes = self._nodes(side)
            return nodes, nodes.local.shape
        times = self._times(times)
        return self._trajectory.locate(times.ravel(), side, self._phase), times.shape

    def _interpolated(self, at_nodes: Array, places: Places) -> Array:
        degree = self._trajectory.mesh.degree
        values = at_nodes.reshape(-1, degree, at_nodes.shape[1])[places.interval]
        return np.einsum("pk,pke->pe", lagrange(degree, False, places.local), values)

    def _shaped(self, rows: Array, shape: tuple[int, ...], expression: ca.SX | None = None) -> float | Array:
        """A matrix keeps its shape if it is made from something that was declared with one."""
        symbols = self._trajectory.symbols
        if expression is not None and min(expression.shape) > 1:
            names = {leaf.name for leaf in symbols.leaves(expression) if leaf.role == "value"}
            if any(symbols.quantities[name].shape[1] > 1 for name in names):
                return rows.reshape(*shape, *expression.shape[::-1]).swapaxes(-1, -2)
        values = rows.reshape(shape if rows.shape[1] == 1 else (*shape, rows.shape[1]))
        return float(values) if values.ndim == 0 else values
