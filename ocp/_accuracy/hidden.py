"""Arcs that lie between the nodes: where a control's switching function changes sign and back, unseen by any node.

On a bound, a control's multipliers are its switching function times the quadrature weights.
"""

import numpy as np

from .._arrays import Array
from .._model.statement import Statement
from .._transcription.layout import Block
from .._transcription.polynomials import lagrange
from .._transcription.trajectory import Trajectory

SAMPLES = np.linspace(0, 1, 65)
CLEARLY = 3.0  # a wrong sign counts if it is this many times the error of the interpolation
NOISE = 1e-9  # as a share of the largest value


def hidden_arcs(statement: Statement, trajectory: Trajectory, lam_x: Array) -> dict[str, Array]:
    """For each control, by interval and entry: the share of the horizon on which it should leave its bound."""
    names = dict.fromkeys(leaf.name for dynamics in statement.dynamics for leaf in dynamics.controls)
    blocks = [block for block in map(trajectory.layout.blocks.__getitem__, names) if lam_x[block.places].any()]
    with np.errstate(all="ignore"):
        return {block.name: _shares(trajectory, block, lam_x) for block in blocks}


def _shares(trajectory: Trajectory, block: Block, lam_x: Array) -> Array:
    mesh, widths = trajectory.mesh, np.diff(trajectory.edges)
    values, limits = block.unknowns(trajectory.x), trajectory.bounds[block.name][mesh.phase]
    densities = np.nan_to_num(block.unknowns(lam_x) / block.own_weights(trajectory.edges)[:, None], posinf=0, neginf=0)
    sides, curves = np.zeros((mesh.intervals, block.size)), np.zeros((mesh.intervals, SAMPLES.size, block.size))
    highest = np.zeros_like(sides)
    for terms in set(block.terms.tolist()) - {0, 1}:
        chosen = np.flatnonzero((block.terms == terms) & (widths > 0))
        nodes = block.first[chosen, None] + np.arange(terms)
        own, (lower, upper) = densities[nodes], np.moveaxis(limits[chosen, None], -1, 0)
        held = [((values[nodes] == bound) & (side * own > 0)).all(axis=1) for side, bound in ((-1, lower), (1, upper))]
        sides[chosen] = (1.0 * held[1] - held[0]) * (lower < upper)[:, 0]
        curves[chosen] = lagrange(terms, False, SAMPLES) @ own
        highest[chosen] = np.abs(np.diff(lagrange(terms, False, np.linspace(0, 1, terms)) @ own, terms - 1, 1)[:, 0])
    if not sides.any():
        return sides
    # The function is continuous within a segment, so the mismatch at an edge shows the error of the interpolation.
    inner = (mesh.left > 0)[:, None]
    misses = np.abs(curves[:, 0] - np.roll(curves[:, -1], 1, axis=0)) * inner
    errors = np.where(inner | np.roll(inner, -1), np.maximum(misses, np.roll(misses, -1, axis=0)), highest)
    # Beside a junction it is nearly zero, and the arcs' own check applies.
    is_inside = np.ones(sides.shape, bool)
    is_inside[1:] &= sides[1:] == sides[:-1]
    is_inside[:-1] &= sides[:-1] == sides[1:]
    least = CLEARLY * errors + NOISE * np.abs(densities).max(axis=0)
    is_wrong = sides[:, None] * curves < -least[:, None]
    return is_inside * is_wrong.mean(axis=1) * (widths / widths.sum())[:, None]
