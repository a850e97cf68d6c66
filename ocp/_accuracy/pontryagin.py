"""Pontryagin's condition: no admissible value of a control gives a lower Hamiltonian.

The KKT conditions see only the values nearby. Where the Hamiltonian is not convex in a control, a brief change to a
far value may gain. `hidden.py` has the same test, between the nodes, for a control that rests on a bound.
"""

from typing import NamedTuple

import numpy as np

import ctopt

from .._arrays import Array, evaluate, finite
from .._transcription.collocation import Collocation
from .._transcription.polynomials import quadrature
from .._transcription.trajectory import Trajectory

VALUES = np.linspace(0, 1, 9)  # those that are tried, as shares of the way from the lower bound to the upper


class Better(NamedTuple):
    """`x` has the control `name` at its best values. To first order, that lowers the cost by `gain`."""

    gain: float
    x: Array
    name: str
    time: float
    """Where it gains most."""


def better_control(collocation: Collocation, trajectory: Trajectory, result: ctopt.Result) -> Better | None:
    """The best change of one control that has two bounds and no other constraint, and may jump."""
    statement, mesh, rows, found = collocation.statement, collocation.mesh, collocation.rows, []
    if statement.timing.lags:  # this Hamiltonian leaves out what a control does later
        return None
    for k, dynamics in enumerate(statement.dynamics):
        intervals, constrained = mesh.of_phase(k), statement.symbols.leaves(dynamics.constraints)
        leaves = [leaf for leaf in dynamics.controls if leaf not in dynamics.linear and leaf not in constrained]
        if not (leaves := [leaf for leaf in leaves if np.isfinite(trajectory.bounds[leaf.name][k, leaf.entry]).all()]):
            continue
        nodes, widths = mesh.nodes(intervals), np.diff(trajectory.edges)[intervals].repeat(mesh.degree)
        inputs = trajectory.columns(dynamics.inputs, nodes, raw=True)
        factors = np.zeros((widths.size, dynamics.outputs.numel()))  # of the outputs in the Lagrangian
        for i, leaf in enumerate(dynamics.states):
            factors[:, i] = -widths * result.lam_g[rows.defects[leaf].node_rows(intervals)]
        weights = np.append(1.0, result.lam_g[rows.point[1:]])[dynamics.running.numbers]
        factors[:, dynamics.part("running")] = np.outer(
            widths * np.tile(quadrature(mesh.degree), intervals.size), weights
        )
        present = evaluate(dynamics.along, inputs)
        for leaf in leaves:
            block, (lower, upper) = collocation.layout.blocks[leaf.name], trajectory.bounds[leaf.name][k, leaf.entry]
            values, others = lower + VALUES * (upper - lower), np.tile(inputs, (VALUES.size, 1, 1))
            others[:, :, dynamics.inputs.index(leaf)] = values[:, None]
            outputs = evaluate(dynamics.along, others.reshape(-1, inputs.shape[1])).reshape(VALUES.size, *present.shape)
            with np.errstate(all="ignore"):
                gains = finite(((present - outputs) * factors).sum(axis=2))
            terms, means = block.terms[nodes.interval], gains.reshape(VALUES.size, -1, mesh.degree).mean(axis=2)
            gains = np.where(terms == 1, means.repeat(mesh.degree, axis=1), gains)  # a step has one value for all
            best = gains.max(axis=0) * np.isin(terms, (1, mesh.degree))
            if (pays := best > 0).any():
                x, own = result.x.copy(), np.arange(best.size) % mesh.degree % terms + block.first[nodes.interval]
                x[block.offset + leaf.entry * block.per_entry + own[pays]] = values[gains.argmax(axis=0)[pays]]
                time = nodes.among(trajectory.edges)[best.argmax()]
                found.append(Better(float(best[pays].sum()), x, statement.symbols.label(leaf), float(time)))
    return max(found, key=lambda better: better.gain, default=None)
