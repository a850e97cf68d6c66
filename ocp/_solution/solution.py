"""What `Model.solve` returns."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import casadi as ca
import numpy as np

import ctopt

from .._accuracy.named_arcs import all_arcs
from .._arrays import Array
from .._model.expressions import HoldsSymbols, brief
from .._model.phase import Phase
from .._solving.discretisation import Discretisation
from .._solving.faults import Violation, violations
from .._solving.solved import Solved
from .._transcription.anchor import Anchor
from .._transcription.mesh import Places
from .._transcription.multipliers import duals
from .._transcription.simulation import other_plant, simulate
from .._transcription.trajectory import Trajectory
from . import plots, records, tables
from .covariance import standard_errors
from .derivatives import Derivatives
from .functions import Functions
from .linearised import Linearised

SHOWN_PHASES = 10


@dataclass(frozen=True, eq=False)
class Simulation:
    """The states that an integrator finds from the solution's initial state, under its control."""

    t: Array
    states: Mapping[str, Array]
    error: float
    """The largest difference from the solution's states, each relative to its own largest value."""

    def __repr__(self) -> str:
        return f"Simulation(error={self.error:.2e})"


class Solution(HoldsSymbols, Derivatives):
    """A trajectory with the verdict on it. Wherever a method takes a symbol, its name serves too."""

    def __init__(self, solved: Solved, relaxed: "Solution | None" = None) -> None:
        self._relaxed = relaxed
        discretisation, self.result, self.status, self.message, error, *_ = solved
        self._discretisation: Discretisation | None = discretisation
        self._sense = discretisation.statement.sense
        self._anchor = discretisation.collocation.anchor
        self._saved: dict[str, Any] | None = None
        if error is not None:
            self.error = error

    @property
    def success(self) -> bool:
        """True if the certificate held on the last mesh, and that mesh meets `mesh_tol`."""
        return self.status == ctopt.Status.CONVERGED

    @property
    def kind(self) -> ctopt.Kind | None:
        """Of the minimised cost: the best point of `maximize` is a minimum too."""
        is_flat = self._anchor or self._trajectory.mesh.rough
        return ctopt.Kind.DEGENERATE if is_flat and self.result.kind else self.result.kind

    @property
    def cost(self) -> float:
        """The objective, with the sign in which it was stated."""
        return self._sense * self.result.f

    @cached_property
    def error(self) -> float:
        """The estimate that `mesh_tol` bounds: the largest error, relative to how much its quantity varies."""
        return self._attached("error").estimate(self.result).largest

    @property
    def relaxed(self) -> "Solution":
        """The solution with the choices of the controls mixed. Without controls that have values, this one."""
        return self._relaxed or self

    def phase(self, phase: Phase | str) -> "PhaseSolution":
        """The same functions of time, over one phase."""
        return PhaseSolution(self, self._trajectory.phase_number(phase.name if isinstance(phase, Phase) else phase))

    def violations(self) -> list[Violation]:
        """Each constraint that this point breaks, worst first, with its `name`, `amount`, `start` and `end`.

        They are those of the transcription, at its nodes. The dynamics of a state count as one.
        """
        return [] if self.result.success else violations(self._attached("violations"), self.result)

    def simulate(self, p: Mapping[Any, Any] | None = None) -> Simulation:
        """Integrate the found control with SciPy, through any jumps, and report how far the states differ.

        `p` is a dict of the parameters and data in which the plant differs from the model.
        Unstable dynamics amplify any difference, however accurate the solution is.
        """
        statement, trajectory = self._attached("simulate").statement, self._trajectory.with_model or self._trajectory
        names = [state.name for state in statement.symbols.of_kind("state") if self._has(state.name)]
        plant = trajectory if p is None else other_plant(statement, trajectory, p)
        run = simulate(
            statement, plant, {(name, k) for name in names for k in statement.presence.declarations[name]}, True
        )
        if run is None:
            return Simulation(self.t, {}, np.inf)
        simulated, nodes, error, states = replace(trajectory, x=run.x), self._nodes("left"), 0.0, {}
        for name in names:
            ours, values = trajectory.values(name, nodes), simulated.values(name, nodes)
            sizes = np.nanmax(np.abs(ours), axis=0)
            error = max(error, float(np.nanmax(np.abs(values - ours) / np.where(sizes > 1e-12, sizes, 1.0))))
            states[name] = np.asarray(
                self._shaped(values, nodes.local.shape, self._trajectory.symbols.adopt(name, name))
            )
        return Simulation(self.t, states, error)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `ocp.load`."""
        content = self._saved
        if content is None:
            content = records.trajectory_record(self._trajectory) | {"duals": self._duals, "fits": self._overlays}
            content |= {"arcs": self._arcs, "anchor": self._anchor}
            content |= {"status": self.status, "message": self.message, "sense": self._sense, "error": self.error}
            content |= {"relaxed": records.as_bytes(self._relaxed)} if self._relaxed else {}
        self.result.save(path, extra={"ocp": content})

    @classmethod
    def _from_saved(cls, result: ctopt.Result) -> "Solution":
        content, solution = result.extra["ocp"], cls.__new__(cls)
        solution.__dict__.update(
            result=result,
            status=ctopt.Status(content["status"]),
            message=content["message"],
            error=content["error"],
            _saved=content,
            _discretisation=None,
            _sense=content["sense"],
            _trajectory=records.read_trajectory(content, result.x),
            _duals=content["duals"],
            _anchor=content.get("anchor") and Anchor(**content["anchor"]),
            _arcs=content.get("arcs"),
            _overlays=content.get("fits", []),
            _relaxed=None,
        )
        if "relaxed" in content:
            with records.as_file(content["relaxed"]) as file:
                solution._relaxed = cast(Solution, ctopt.load(file))
        return solution

    def _attach(self, discretisation: Discretisation) -> None:
        """Gives a loaded solution its model. Symbols are still recognised by name."""
        self._discretisation = discretisation
        if self._arcs is None:
            del self._arcs
        own = discretisation.collocation.trajectory(self.result.x, self.result.p, self._trajectory.scales)
        self.__dict__["_trajectory"] = replace(self._trajectory, with_model=own)

    def __repr__(self) -> str:
        return f"Solution({self.status.value}{f', {self.kind.value}' if self.kind else ''}, cost={self.cost:.10g})"

    def _repr_html_(self) -> str:
        mesh, rows = self._trajectory.mesh, [("cost", self.cost), ("t0", self.t0), ("tf", self.tf)]
        ends = self._trajectory.ends.tolist()
        spans = [
            (f"phase {name}", f"{a:.8g} to {b:.8g}") for name, a, b in zip(mesh.timeline.phases, ends, ends[1:]) if name
        ]
        mesh_rows = [
            ("mesh", f"{mesh.intervals} intervals of degree {mesh.degree}"),
            ("error estimate", f"{self.error:.1e}"),
        ]
        return tables.html(
            f"{self.status.value}: {self.message}", [*rows, *spans[:SHOWN_PHASES], *self._constants(), *mesh_rows]
        )

    def _constants(self) -> Iterator[tuple[str, str]]:
        """The variables that are no times, with their values as text."""
        times = {"tf", *(f"{name}.duration" for name in self._trajectory.mesh.timeline.phases)}
        for name in (quantity.name for quantity in self._trajectory.symbols.of_kind("variable") if not quantity.hidden):
            if name not in times and self._has(name):
                yield name, np.array2string(np.asarray(self.value(name)), formatter={"float_kind": "{:.8g}".format})

    def _failure(self) -> plots.Failure | None:
        if self.success:
            return None
        return plots.Failure(self.status.value, self.violations() if self._discretisation else [])

    def __str__(self) -> str:
        trajectory, mesh = self._trajectory, self._trajectory.mesh
        lines = [
            f"{self.status.value}: {self.message}",
            f"  cost = {self.cost:.10g} over {self.tf - self.t0:.8g} units of time",
        ]
        phases = [name for name in mesh.timeline.phases if name]
        lines += [
            f"  {name} from {start:.8g} to {end:.8g}"
            for name, start, end in zip(phases[:SHOWN_PHASES], trajectory.ends, trajectory.ends[1:])
        ]
        lines += [f"  and {len(phases) - SHOWN_PHASES} more phases"] * (len(phases) > SHOWN_PHASES)
        lines += [f"  {name} = {values}" for name, values in self._constants()]
        accuracy = f"{mesh.intervals} intervals of degree {mesh.degree}, error estimate {self.error:.1e}"
        lines.append(f"  {accuracy}, {self.result.steps} steps")
        return "\n".join(lines)

    @cached_property
    def _trajectory(self) -> Trajectory:
        return self._attached("sample").trajectory(self.result.x, self.result.p)

    @cached_property
    def _duals(self) -> dict[str, Any]:
        return duals(self._attached("costate").collocation, self._trajectory, self.result.lam_g)

    @cached_property
    def _overlays(self) -> list[dict[str, Any]]:
        return plots.overlays(self._trajectory, [fit.total for fit in self._attached("plot").statement.fits])

    def _bands(self, places: Places) -> dict[str, Array]:
        if not (self.success and self._discretisation and (statement := self._discretisation.statement).fits):
            return {}
        fitted = ca.vertcat(*(statement.symbols.totals[fit.total].expression for fit in statement.fits))
        try:
            errors = standard_errors(Linearised(self._solved("plot")), fitted, places, warns=False)
        except ValueError:  # the fit has no covariance, and `covariance` says why
            return {}
        return dict(zip((mark["label"] for mark in self._overlays), errors.T))

    @cached_property
    def _arcs(self) -> dict[str, Any] | None:
        trajectory = self._trajectory.with_model or self._trajectory
        return all_arcs(self._attached("arcs").collocation, trajectory, self.result)

    def _solved(self, what: str) -> Solved:
        discretisation = self._attached(what)
        if not self.success:
            raise ValueError(f"{what} needs a solution, but this solve ended as {self.status.value!r}.")
        return Solved.of(discretisation, self.result)._replace(error=self.error)

    def _attached(self, what: str) -> Discretisation:
        if self._discretisation is None:
            raise ValueError(f"{what} needs the model, which a file does not hold: use ocp.load(path, model).")
        return self._discretisation


class PhaseSolution(Functions):
    """A solution over one of its phases, from `Solution.phase`."""

    def __init__(self, solution: Solution, phase: int) -> None:
        self._solution, self._phase = solution, phase
        self.name = solution._trajectory.mesh.timeline.phases[phase]

    @property
    def duration(self) -> float:
        return self.tf - self.t0

    @property
    def _trajectory(self) -> Trajectory:
        return self._solution._trajectory

    @property
    def _duals(self) -> dict[str, Any]:
        return self._solution._duals

    @property
    def _overlays(self) -> list[dict[str, Any]]:
        return self._solution._overlays

    @property
    def _arcs(self) -> dict[str, Any] | None:
        return self._solution._arcs

    def _failure(self) -> plots.Failure | None:
        return self._solution._failure()

    def _bands(self, places: Places) -> dict[str, Array]:
        return self._solution._bands(places)

    def __repr__(self) -> str:
        return f"PhaseSolution({brief(repr(self.name))}, from {self.t0:.8g} to {self.tf:.8g})"
