"""Finer and coarser meshes, from the errors of the intervals."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._model.statement import Statement
from .._transcription.mesh import Mesh, Places
from .._transcription.smoothing import ROUGH
from .._transcription.trajectory import Trajectory

MOST_PIECES = 4  # into which one round splits an interval: where a solution has a kink, the order misleads
CHEAP = 12  # few intervals are one in so many


def refined(mesh: Mesh, errors: Array, tolerance: float) -> Mesh:
    """Split each interval into as many pieces as its error and the order call for.

    Intervals that only just pass are split too, or the next round would find them just failing. Where few
    fail, they are split the most, which costs less than another round.
    """
    pieces = np.ceil((2 * np.minimum(errors, 1e100) / tolerance) ** (1 / (mesh.degree + 1))).clip(1, MOST_PIECES)
    failing = errors > tolerance
    if CHEAP * np.count_nonzero(failing) <= mesh.intervals:
        pieces[failing] = MOST_PIECES
    return mesh.split(pieces.astype(int))


def steppable(statement: Statement, mesh: Mesh) -> dict[str, Array]:
    """The controls that enter linearly, each with the intervals in which it does."""
    found: dict[str, Array] = {}
    for k, dynamics in enumerate(statement.dynamics):
        for name in (
            {leaf.name for leaf in dynamics.linear}
            - {leaf.name for leaf in set(dynamics.controls) - dynamics.linear}
            - dynamics.prescribed
        ):
            found.setdefault(name, np.zeros(mesh.intervals, bool))[mesh.of_phase(k)] = True
    return found


def stepped(statement: Statement, trajectory: Trajectory, is_rough: bool) -> Mesh:
    """The mesh with a control constant around each jump at which its polynomials leave its bounds.

    A linear control stays so. If it `is_rough`, it is so throughout the segment. Any other control is
    constant only while it goes from one bound to the other within three intervals.
    """
    mesh, linear, steps = trajectory.mesh, steppable(statement, trajectory.mesh), {}
    places = Places.within(np.arange(mesh.intervals), np.linspace(0, 1, 2 * mesh.degree + 1))
    for name in {leaf.name for dynamics in statement.dynamics for leaf in dynamics.controls}:
        smoothing, (lower, upper) = trajectory.smoothing(name), np.moveaxis(trajectory.bounds[name][mesh.phase], 2, 0)
        values = trajectory.values(name, places, raw=True).reshape(mesh.intervals, -1, lower.shape[1])
        below, above, jumps = lower - values.min(axis=1), values.max(axis=1) - upper, smoothing.jumps > ROUGH
        both = _widened(below >= -ROUGH * smoothing.variation) & _widened(above >= -ROUGH * smoothing.variation)
        steps[name] = (both & jumps).any(axis=1) & (lower.shape[1] == 1)
        if name in linear:
            own = _widened(jumps & (np.maximum(below, above) > ROUGH / 10 * smoothing.variation)).any(axis=1)
            own |= mesh.steps.get(name, False)
            steps[name] |= linear[name] & (np.isin(mesh.segment, mesh.segment[own]) if is_rough else own)
    return replace(
        mesh, rough=tuple(sorted(linear)) * is_rough, steps={name: own for name, own in steps.items() if own.any()}
    )


def _widened(chosen: Array) -> Array:
    padded = np.pad(chosen, ((1, 1), (0, 0)))
    return padded[:-2] | padded[1:-1] | padded[2:]


def coarsened(mesh: Mesh, errors: Array, tolerance: float, widest: float) -> Mesh:
    """Join pairs of neighbours that would still pass easily as one interval, of at most `widest` of the horizon."""
    easy, widths = errors * 2 ** (mesh.degree + 2) < tolerance, np.diff(mesh.edges(mesh.timeline.times))
    joinable = easy[:-1] & easy[1:] & (widths[:-1] + widths[1:] <= widest * widths.sum()) & (mesh.left[1:] > 0)
    joinable[1::2] = False
    kept = np.flatnonzero(np.append(True, ~joinable))
    return mesh.resampled(kept, mesh.left[kept])
