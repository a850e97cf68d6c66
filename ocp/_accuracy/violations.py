"""The worst violation of each path row and each state's bounds in each interval, by search between the nodes."""

import numpy as np

from .._arrays import Array, evaluate
from .._model.statement import Statement
from .._transcription.mesh import Places
from .._transcription.polynomials import lagrange, radau
from .._transcription.trajectory import Trajectory
from .local import Linearisation, LocalErrors
from .sizes import ROUNDING, Sizes, relative

SAMPLES, LEAST_SAMPLES = 1000, 13  # over the horizon, and in each interval
PEAKS, ZOOMS, ZOOM = 8, 3, 15  # so many of each row's highest peaks are sampled again, so often, at so many points


def of_bounds(phase: LocalErrors, trajectory: Trajectory, sizes: Sizes) -> Array:
    """By interval and state, relative to its variation."""
    states, mesh = phase.dynamics.states, trajectory.mesh
    limits = np.array(
        [trajectory.bounds[leaf.name][mesh.phase[phase.intervals[0]], leaf.entry] for leaf in states]
    ).reshape(-1, 2)
    errors, bounded = np.zeros((phase.intervals.size, len(states))), np.flatnonzero(np.isfinite(limits).any(axis=1))
    if bounded.size:
        leaves, (lower, upper) = [states[k] for k in bounded], limits[bounded].T
        own = trajectory.columns(leaves, Places.within(phase.intervals, np.append(0.0, radau(mesh.degree))))
        values = lagrange(mesh.degree + 1, True, np.linspace(0, 1, 8 * mesh.degree + 1)) @ phase.by_interval(own)
        excess = np.maximum(np.maximum(lower - values, values - upper).max(axis=1), 0.0)
        errors[:, bounded] = relative(excess, sizes.variation(leaves), sizes.noise(leaves))
    return errors


def of_rows(statement: Statement, phase: LocalErrors, trajectory: Trajectory, sizes: Sizes) -> Array:
    """By interval and path row: the share of their variations by which the unknowns must move to meet it."""
    dynamics, intervals = phase.dynamics, phase.intervals
    errors = np.zeros((intervals.size, len(dynamics.path.numbers)))
    if set(dynamics.path.numbers) <= set(dynamics.simple_rows):
        return errors
    lower, upper = np.array([statement.path[number][1:3] for number in dynamics.path.numbers]).T
    function, leaves = dynamics.path_function

    def excesses(places: Places) -> Array:
        values = evaluate(function, trajectory.columns(leaves, places))
        return np.nan_to_num(np.maximum(lower - values, values - upper), nan=-np.inf, posinf=1e300)

    points = np.linspace(0, 1, max(SAMPLES // trajectory.mesh.intervals, LEAST_SAMPLES))
    table = phase.by_interval(excesses(Places.within(intervals, points)))
    worst, where = table.max(axis=1), points[table.argmax(axis=1)]
    # A narrow obstacle shows in the samples only as a peak that is still short of the limit.
    padded = np.pad(worst, ((1, 1), (0, 0)), constant_values=-np.inf)
    peaks = np.where(
        (worst >= padded[:-2]) & (worst >= padded[2:]) & (lower < upper) & dynamics.at_edges, worst, -np.inf
    )
    highest = np.argsort(-peaks, axis=0)[:PEAKS]
    rank, row = np.nonzero(np.isfinite(np.take_along_axis(peaks, highest, axis=0)))
    own, reach = highest[rank, row], points[1]
    for _ in range(ZOOMS if row.size else 0):
        local = (where[own, row, None] + reach * np.linspace(-1, 1, ZOOM)).clip(0.0, 1.0)
        found = excesses(Places(np.repeat(intervals[own], ZOOM), local.ravel()))[
            np.arange(local.size), np.repeat(row, ZOOM)
        ].reshape(-1, ZOOM)
        worst[own, row], where[own, row] = found.max(axis=1), local[np.arange(row.size), found.argmax(axis=1)]
        reach *= 2 / (ZOOM - 1)
    own, row = np.nonzero(worst > 0)
    if own.size:
        keys, sample = np.unique(own + 1j * where[own, row], return_inverse=True)
        there = Linearisation(dynamics, trajectory, Places(intervals[keys.real.astype(int)], keys.imag))
        outputs = sample, dynamics.part("path").start + row
        noise = there.effect(sizes.noise(dynamics.free))[outputs] + ROUNDING * np.abs(there.outputs[outputs])
        errors[own, row] = relative(worst[own, row], there.effect(sizes.variation(dynamics.free))[outputs], noise)
    return errors
