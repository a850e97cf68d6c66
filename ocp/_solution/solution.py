"""What `Model.solve` returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

import ctopt

from .._arrays import Array, evaluate
from .._model.declarations import Constraint
from .._model.symbols import HoldsSymbols, Symbols, brief
from .._solving.adaptive import Solved
from .._solving.discretisation import Discretisation
from .._transcription.multipliers import costates, relation_multipliers
from .._transcription.simulation import simulate
from .._transcription.trajectory import Trajectory
from . import plots, records

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Simulation:
    """The states that an integrator finds from the solution's initial state, under its control."""

    t: Array
    states: Mapping[str, Array]
    error: float
    """The largest difference from the solution's states, each relative to its own largest value."""

    def __repr__(self) -> str:
        return f"Simulation(error={self.error:.2e})"


class Solution(HoldsSymbols):
    """Wherever a method takes a symbol, its name serves too. `times` default to `t`."""

    def __init__(self, solved: Solved) -> None:
        discretisation, self.result, self.status, self.message = solved
        self._discretisation: Discretisation | None = discretisation
        self._symbols: Symbols = discretisation.statement.symbols
        self._sense = discretisation.statement.sense

    @property
    def success(self) -> bool:
        """True if the certificate held on the last mesh, and that mesh meets `mesh_tol`."""
        return self.status == ctopt.Status.CONVERGED

    @property
    def kind(self) -> ctopt.Kind | None:
        """Of the minimised cost: the best point of `maximize` is a minimum too."""
        return self.result.kind

    @property
    def cost(self) -> float:
        """The objective, with the sign in which it was stated."""
        return self._sense * self.result.f

    @property
    def tf(self) -> float:
        return self._trajectory.tf

    @property
    def t(self) -> Array:
        """The start and the collocation nodes."""
        return self.tf * self._trajectory.layout.mesh.state_nodes

    @property
    def mesh(self) -> Array:
        """The times at the edges of the intervals."""
        return self.tf * self._trajectory.layout.mesh.edges

    @cached_property
    def error(self) -> float:
        """The estimate that `mesh_tol` bounds: the largest relative error made within one interval."""
        return float(self._attached("error").errors(self.result.x, self.result.p).max())

    def value(self, expression: Any) -> float | Array:
        """An expression that does not vary in time: variables, parameters, integrals and end values."""
        expression = self._symbols.adopt(expression, "The expression")
        if ca.depends_on(expression, self._symbols.varying()):
            raise ValueError(f"{brief(expression)} varies in time: use sample(), or model.at_tf().")
        return _shaped(self._trajectory.expression(self._symbols, expression, np.zeros(1)), ())

    def sample(self, expression: Any, times: Any = None) -> float | Array:
        """Any expression at these times: shaped like `times`, with a last axis if it is a vector."""
        fractions, shape = self._fractions(times)
        expression = self._symbols.adopt(expression, "The expression")
        return _shaped(self._trajectory.expression(self._symbols, expression, fractions), shape)

    def coefficients(self, control: Any) -> Array:
        """Those of a Chebyshev control, with a row for each entry if it is a vector."""
        quantity, entries = self._symbols.quantity(control, ("control",), "The argument")
        layout = self._trajectory.layout
        if layout.blocks[quantity.name].form != "chebyshev":
            raise ValueError(f"{quantity.name} is piecewise, so it has no coefficients: use sample().")
        values = layout.unknowns(layout.blocks[quantity.name], self.result.x).T[entries]
        return values[0] if len(entries) == 1 else values

    def costate(self, state: Any, times: Any = None) -> float | Array:
        """λ in H = L + λᵀf, so that λ' = −∂H/∂x, and λ(0) is the objective's derivative by the initial state."""
        quantity, entries = self._symbols.quantity(state, ("state",), "The argument")
        return self._interpolated(self._duals["costates"][quantity.name][:, entries], times)

    def hamiltonian(self, times: Any = None) -> float | Array:
        """H = L + λᵀf, where L includes each integral constraint's integrand times its multiplier."""
        return self._interpolated(self._duals["hamiltonian"][:, None], times)

    def multiplier(self, constraint: Constraint | str, times: Any = None) -> float | Array:
        """≥ 0 for an inequality. For a path constraint it is a density in time, linear between the nodes."""
        name = constraint.name if isinstance(constraint, Constraint) else constraint
        known = self._duals["multipliers"]
        if not isinstance(name, str) or name not in known:
            raise ValueError(
                f"{brief(name)} is not among this solution's constraints, {list(known)}. Pass what subject_to returned."
            )
        if known[name].ndim == 1:
            return _shaped(known[name][None], ())
        (fractions, shape), nodes = self._fractions(times), self._trajectory.layout.mesh.nodes
        return _shaped(np.column_stack([np.interp(fractions, nodes, entry) for entry in known[name].T]), shape)

    def simulate(self) -> Simulation:
        """Integrate the found control with SciPy, and report how far the states differ.

        Unstable dynamics amplify any difference, however accurate the solution is.
        """
        statement, trajectory = self._attached("simulate").statement, self._trajectory
        names = [state.name for state in statement.states]
        states = simulate(statement, trajectory, names, accurate=True) if names else {}
        if states is None:
            return Simulation(self.t, {}, np.inf)
        error = 0.0
        for name, values in states.items():
            ours = trajectory.values(name, trajectory.layout.mesh.state_nodes)
            sizes = np.abs(ours).max(axis=0)
            error = max(error, float((np.abs(values - ours) / np.where(sizes > 1e-12, sizes, 1.0)).max()))
        return Simulation(self.t, {name: np.asarray(_shaped(v, self.t.shape)) for name, v in states.items()}, error)

    def plot(self) -> "Figure":
        """The states and controls with their bounds."""
        return plots.plot_trajectory(self._trajectory)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `ocp.load`."""
        content = records.trajectory_record(self._trajectory, self._symbols) | {"duals": self._duals}
        content |= {"status": self.status, "message": self.message, "sense": self._sense, "error": self.error}
        self.result.save(path, extra={"ocp": content})

    @classmethod
    def _from_saved(cls, result: ctopt.Result) -> "Solution":
        content, solution = result.extra["ocp"], cls.__new__(cls)
        solution.result, solution.status, solution.message = (
            result,
            ctopt.Status(content["status"]),
            content["message"],
        )
        solution._discretisation, solution._sense = None, content["sense"]
        trajectory, solution._symbols = records.read_trajectory(content, result.x)
        solution.__dict__.update(_trajectory=trajectory, _duals=content["duals"], error=content["error"])
        return solution

    def __repr__(self) -> str:
        return f"Solution({self.status.value}{f', {self.kind.value}' if self.kind else ''}, cost={self.cost:.10g})"

    def __str__(self) -> str:
        mesh = self._trajectory.layout.mesh
        lines = [
            f"{self.status.value}: {self.message}",
            f"  cost = {self.cost:.10g} over {self.tf:.8g} units of time",
        ]
        for quantity in self._symbols.of_kind("variable"):
            if quantity.name != "tf" and quantity.name in self._trajectory.layout.blocks:
                lines.append(f"  {quantity.name} = {np.round(self.value(quantity.name), 8)}")
        lines.append(
            f"  {mesh.intervals} intervals of degree {mesh.degree}, error estimate {self.error:.1e}, "
            f"{self.result.steps} steps"
        )
        return "\n".join(lines)

    @cached_property
    def _trajectory(self) -> Trajectory:
        return self._attached("sample").trajectory(self.result.x, self.result.p)

    @cached_property
    def _duals(self) -> dict[str, Any]:
        """The costates and the Hamiltonian at the nodes, and the multipliers."""
        collocation, lam_g = self._attached("costate").collocation, self.result.lam_g
        statement, adjoint = collocation.statement, self._sense * costates(collocation, lam_g)
        outputs = evaluate(statement.along, self._trajectory.inputs(statement, collocation.mesh.nodes))
        weights = self._sense * np.array([1.0, *(lam_g[rows.offset] for rows in collocation.rows if not rows.at_nodes)])
        by_state = np.split(adjoint, np.cumsum([state.size for state in statement.states]), axis=1)
        return {
            "costates": {state.name: values for state, values in zip(statement.states, by_state)},
            "hamiltonian": (adjoint * outputs[:, : adjoint.shape[1]]).sum(axis=1)
            + outputs[:, -weights.size :] @ weights,
            "multipliers": relation_multipliers(collocation, lam_g, self.tf),
        }

    def _attached(self, what: str) -> Discretisation:
        if self._discretisation is None:
            raise ValueError(f"{what} needs the model, which a file does not hold: use ocp.load(path, model).")
        return self._discretisation

    def _interpolated(self, at_nodes: Array, times: Any) -> float | Array:
        fractions, shape = self._fractions(times)
        return _shaped(self._trajectory.layout.mesh.interpolation(fractions, continuous=False) @ at_nodes, shape)

    def _fractions(self, times: Any) -> tuple[Array, tuple[int, ...]]:
        try:
            times = np.asarray(
                self.t if times is None else times.full().squeeze() if isinstance(times, ca.DM) else times,
                float,
            )
        except (TypeError, ValueError):
            raise TypeError(f"times must be numbers, not {brief(times)}.") from None
        fractions = times.ravel() / self.tf
        outside = ~((fractions >= -1e-9) & (fractions <= 1 + 1e-9))
        if outside.any():
            raise ValueError(f"The time {times.ravel()[outside][0]:.10g} is outside the horizon [0, {self.tf:.10g}].")
        return fractions.clip(0.0, 1.0), times.shape


def _shaped(rows: Array, shape: tuple[int, ...]) -> float | Array:
    values = rows.reshape(shape if rows.shape[1] == 1 else (*shape, rows.shape[1]))
    return float(values) if values.ndim == 0 else values
