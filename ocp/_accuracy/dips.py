"""States that sink by many decades and grow again, as an epidemic does after a lockdown.

While such a state is tiny, so is its error, and a coarse mesh damps its growth, so that the linear response shows
nothing either. But its dynamics are linear there, and exponentials of their matrix follow it to any depth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from .._arrays import Array
from .._model.symbols import Leaf
from .._transcription.polynomials import quadrature
from .local import LocalErrors
from .sizes import CANCELLED, QUIET, Sizes

DEEPEST = 1e-300


class _Step(NamedTuple):
    """Across one interval, for the states that are in a dip there."""

    phase: int
    interval: int
    entries: Array
    is_coupled: Array
    shortfalls: Array
    """By how much the solution is too small at its end, as a share of each variation."""


def lost_in_dips(phases: Sequence[LocalErrors], sizes: Sizes) -> list[Array]:
    """For each phase, by interval and state: its error relative to its own size, where a lost return is at stake."""
    found = [np.zeros((phase.intervals.size, len(phase.dynamics.states))) for phase in phases]
    dips = [_in_dips(phase, sizes) for phase in phases]
    at_stake: dict[Leaf, float] = {}
    for step in _steps(phases, dips, sizes)[::-1] if any(grows for _, grows in dips) else ():
        phase, own = phases[step.phase], (step.interval, slice(None), step.entries)
        leaves = [phase.dynamics.states[k] for k in step.entries]
        stakes = np.maximum(step.shortfalls, [at_stake.get(leaf, 0.0) for leaf in leaves])
        stakes = (stakes[:, None] * step.is_coupled).max(axis=0, initial=0.0)
        errors, values = (
            np.abs(table[own]).max(axis=1) for table in (phase.errors, phase.by_interval(phase.samples.free))
        )
        found[step.phase][step.interval, step.entries] = np.minimum(np.fmin(errors / values, 1.0), stakes)
        at_stake = dict(zip(leaves, stakes))
    return found


def _in_dips(phase: LocalErrors, sizes: Sizes) -> tuple[Array, bool]:
    """By interval and state: whether it ends tiny, and only such states can move it. And whether any may grow."""
    samples, n, variations = phase.samples, len(phase.dynamics.states), sizes.variation(phase.dynamics.free)
    is_tiny = np.abs(phase.by_interval(samples.free)[:, -1]) < QUIET * variations * (np.arange(variations.size) < n)
    if not is_tiny.any():
        return is_tiny[:, :n], False
    rates = phase.by_interval(samples.diagonal(slice(0, n), 0)).max(axis=1)
    others = (samples.rows < n) & (samples.rows != samples.columns)
    rows, columns = samples.rows[others], samples.columns[others]
    pulls = np.abs(phase.by_interval(samples.slopes[:, others])).max(axis=1) * variations[columns] / variations[rows]
    is_strong = pulls > CANCELLED * (np.abs(rates[:, rows]) + 1 / phase.widths.sum())
    while (moved := np.nonzero(is_strong & is_tiny[:, rows] & ~is_tiny[:, columns]))[0].size:
        is_tiny[moved[0], rows[moved[1]]] = False
    np.add.at(rates.T, rows, (pulls * is_tiny[:, columns]).T)  # Gershgorin's bound
    return is_tiny[:, :n], bool(np.any(is_tiny[:, :n] & (rates > 0)))


def _steps(phases: Sequence[LocalErrors], dips: list[tuple[Array, bool]], sizes: Sizes) -> list[_Step]:
    steps: list[_Step] = []
    exact: dict[Leaf, float] = {}
    for number, (phase, (is_in_dip, _)) in enumerate(zip(phases, dips)):
        samples, variations = phase.samples, sizes.variation(phase.dynamics.states)
        values = phase.by_interval(samples.free)[:, :, : variations.size] / variations
        starts = np.vstack((values[0, 0], values[:-1, -1]))
        slopes = phase.widths[:, None] * (quadrature(phase.points.size) @ phase.by_interval(samples.slopes))
        matrix = np.zeros((samples.outputs.shape[1], samples.free.shape[1]))
        for k, entries in enumerate(map(np.flatnonzero, is_in_dip)):
            leaves, units = [phase.dynamics.states[i] for i in entries], variations[entries]
            matrix[samples.rows, samples.columns] = slopes[k]
            across = expm(matrix[np.ix_(entries, entries)] * units / units[:, None]) if leaves else np.zeros((0, 0))
            before = np.array([exact.get(leaf, start) for leaf, start in zip(leaves, starts[k, entries])])
            after = np.nan_to_num(across @ before, nan=1.0).clip(-1.0, 1.0)
            exact = dict(zip(leaves, np.where(np.abs(after) < DEEPEST, DEEPEST * np.sign(before), after)))
            shortfalls = np.maximum(np.abs(after) - 2 * np.abs(values[k, -1, entries]), 0.0)
            steps.append(_Step(number, k, entries, (across != 0) | np.eye(entries.size, dtype=bool), shortfalls))
    return steps
