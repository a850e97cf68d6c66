"""The multipliers of a transcription as functions of time."""

from typing import Any

import numpy as np

from .._arrays import Array, evaluate
from .collocation import Collocation
from .polynomials import quadrature
from .rows import RowBlock
from .trajectory import Trajectory


def at_nodes(run: RowBlock, values: Array, intervals: int, absent: float) -> Array:
    """A run's part of `values`, with an entry for each node of the whole mesh."""
    table = np.full((intervals, run.degree), absent)
    table[run.intervals] = values[run.at_nodes].reshape(-1, run.degree)
    return table.ravel()


def duals(collocation: Collocation, trajectory: Trajectory, lam_g: Array) -> dict[str, Any]:
    """The costates, the Hamiltonian and the densities of the path multipliers at the nodes, and the point multipliers.

    The costates and the Hamiltonian are those of the objective as it was stated.
    """
    statement, mesh, rows = collocation.statement, collocation.mesh, collocation.rows
    factors = -statement.sense / np.tile(quadrature(mesh.degree), mesh.intervals)
    costates = {leaf: factors * at_nodes(run, lam_g, mesh.intervals, np.nan) for leaf, run in rows.defects.items()}
    weights, hamiltonian = statement.sense * np.append(1.0, lam_g[rows.point[1:]]), []
    for k, dynamics in enumerate(statement.dynamics):
        nodes, own = mesh.nodes(mesh.of_phase(k)), slice(*mesh.degree * mesh.boundaries[k : k + 2])
        outputs = evaluate(dynamics.along, trajectory.columns(dynamics.inputs, nodes, raw=True))
        motion = sum(costates[leaf][own] * outputs[:, i] for i, leaf in enumerate(dynamics.states))
        hamiltonian.append(motion + outputs[:, dynamics.part("running")] @ weights[dynamics.running.numbers])
    times = mesh.weights(trajectory.edges)
    values = [at_nodes(run, lam_g, mesh.intervals, 0.0) / np.where(times > 0, times, np.inf) for run in rows.path]
    by_state: dict[str, list[Array]] = {}
    by_name: dict[str, list[Array]] = {}
    for leaf, costate in costates.items():
        by_state.setdefault(leaf.name, []).append(costate)
    stated = len(statement.point) - len(statement.lifted)
    for row, value in zip([*statement.path, *statement.point[1:stated]], [*values, *lam_g[rows.point[1:]]]):
        by_name.setdefault(row.name, []).append(value if row.lower == row.upper else np.abs(value))
    return {
        "costates": {name: np.array(columns).T for name, columns in by_state.items()},
        "hamiltonian": np.concatenate(hamiltonian),
        "multipliers": {name: np.array(columns).T for name, columns in by_name.items()},
    }
