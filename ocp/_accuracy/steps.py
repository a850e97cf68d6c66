"""What the cost loses where a control is constant in each interval, though it should be steep."""

import numpy as np

import ctopt

from .._arrays import Array
from .._model.symbols import Leaf
from .._transcription.collocation import Collocation
from .._transcription.polynomials import quadrature, radau
from .._transcription.trajectory import Trajectory
from .effects import cost_scale
from .hidden import hamiltonian_slopes


def lost_by_steps(collocation: Collocation, trajectory: Trajectory, result: ctopt.Result) -> dict[Leaf, Array]:
    """By interval, as a share of the cost: half of what a ramp between the neighbours' values gains to first order."""
    mesh, found = collocation.mesh, {}
    if not mesh.steps:
        return {}
    with np.errstate(all="ignore"):
        slopes, scale = (
            hamiltonian_slopes(collocation, trajectory, result, mesh.nodes()),
            cost_scale(collocation, result),
        )
        for leaf in (leaf for leaf in slopes if leaf.name in mesh.steps):
            block = trajectory.layout.blocks[leaf.name]
            own, bounds = (
                block.unknowns(trajectory.x)[:, leaf.entry],
                trajectory.bounds[leaf.name][mesh.phase, leaf.entry],
            )
            before, here, after = (own[(block.first + k).clip(0, own.size - 1)] for k in (-1, 0, 1))
            rooms = np.abs([after - here, here - before, *(bounds - here[:, None]).T])
            tilts = slopes[leaf].reshape(-1, mesh.degree) @ (quadrature(mesh.degree) * (radau(mesh.degree) - 0.5))
            losses = np.abs(tilts) * rooms.min(axis=0) * np.diff(trajectory.edges) + _unused(collocation, result, leaf)
            found[leaf] = np.nan_to_num(losses * (block.terms == 1) / scale, posinf=0.0)
    return found


def _unused(collocation: Collocation, result: ctopt.Result, leaf: Leaf) -> Array:
    """A step meets a constraint that moves at one node only. This is what the room at the others is worth."""
    mesh, found = collocation.mesh, np.zeros(collocation.mesh.intervals)
    for k, dynamics in enumerate(collocation.statement.dynamics):
        for row in (
            row for row, own in dynamics.rows_of_controls.items() if leaf in [dynamics.controls[i] for i in own]
        ):
            rows = (
                collocation.rows.path[dynamics.path.numbers[row]].node_rows(mesh.of_phase(k)).reshape(-1, mesh.degree)
            )
            pulls, values = result.lam_g[rows], result.g[rows]
            found[mesh.of_phase(k)] += np.abs(
                (pulls * (values - (values @ quadrature(mesh.degree))[:, None])).sum(axis=1)
            )
    return found
