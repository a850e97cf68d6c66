"""Units for the variables that make the derivatives, the residuals and some known lengths of order one.

This is Curtis and Reid's least-squares fit of a level to each row and column in logarithms, with Huber's loss so
that a number which is small by chance has little say. Every number in it has the dimension of what it is compared
with, so the fitted units change with the user's, and the scaled problem does not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, clipped

SWEEPS = 24
HUBER = np.log(10.0)
INERTIA = 1e-3  # the weight of the former units, which decide only what the evidence leaves open


class Evidence(NamedTuple):
    """Absolute values. Zero, infinity and NaN say nothing."""

    rows: Array
    columns: Array
    jacobian: Array
    gradient: Array
    curvature: Array
    """The diagonal of the cost's Hessian."""
    distances: Array
    """From each row to its nearer limit."""
    lengths: Sequence[tuple[Array, float]]
    """Estimates of each variable's unit, with their weights."""
    least: Array
    most: Array


def fitted_units(evidence: Evidence, units: Array) -> Array:
    n, m = units.size, evidence.distances.size
    # Each vote asks for: size + level of its column = level of its row. Row m is the cost. A distance has no
    # column and a length no row, so they take column n and row m + 1, whose levels stay 0.
    variables, everywhere = np.arange(n), np.ones(n, dtype=int)
    curved = evidence.curvature > 0
    cost = np.where(curved, np.sqrt(evidence.curvature), evidence.gradient)
    votes = [
        (evidence.rows, evidence.columns, evidence.jacobian * units[evidence.columns], 1.0),
        (m * everywhere, variables, np.where(curved, cost * units, 0.0), 1.0),
        ((m + 2) * everywhere, variables, evidence.gradient * units, 0.5),
        (np.arange(m), np.full(m, n), evidence.distances, 1.0),
        *(((m + 1) * everywhere, variables, units / lengths, weight) for lengths, weight in evidence.lengths),
    ]
    rows, columns, sizes = (np.concatenate([vote[k] for vote in votes]) for k in range(3))
    weights = np.concatenate([np.full(vote[0].size, vote[3]) for vote in votes])
    sizes = np.log(sizes)
    telling = np.isfinite(sizes)
    rows, columns, sizes, weights = rows[telling], columns[telling], sizes[telling], weights[telling]
    anchors = (columns == n).astype(float) - (rows == m + 1)
    levels, trust = np.zeros(n + 1), weights
    for sweep in range(SWEEPS):
        row_levels = np.bincount(rows, trust * (sizes + levels[columns]), m + 3) / (
            np.bincount(rows, trust, m + 3) + 1e-9
        )
        row_levels[m + 1] = 0.0
        levels = np.bincount(columns, trust * (row_levels[rows] - sizes), n + 1) / (
            np.bincount(columns, trust, n + 1) + INERTIA
        )
        levels[n] = 0.0
        misfits = sizes + levels[columns] - row_levels[rows]
        # Only the distances and lengths feel a common factor in all units, so it is fitted by itself.
        levels[:n] += (trust * anchors).dot(misfits) / (trust.dot(np.abs(anchors)) + INERTIA * n)
        if sweep >= SWEEPS // 3:
            trust = weights / np.maximum(np.abs(misfits) / HUBER, 1.0)
    heard = np.bincount(columns[rows != m + 1], minlength=n + 1)[:n] > 0
    return np.where(heard, clipped(units * np.exp(levels[:n]), evidence.least, evidence.most), units)
