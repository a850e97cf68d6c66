"""Units for the variables that make the derivatives, the residuals and some known lengths of order one.

This is Curtis and Reid's least-squares fit of a level to each row and column in logarithms, with Huber's loss so
that a number which is small by chance has little say. Each number is compared only with others of its dimension,
so the fitted units change with the user's, and the scaled problem does not.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Array, clipped, scatter
from .._kernels.units import Ballot
from .sampling import Sample

FITS, SWEEPS = 8, 24
LAST_CHANGE = 0.1  # a sweep that changes no logarithm by more is the last
SETTLED = 30.0  # a fit that changes a unit by less than this factor confirms it
HUBER = np.log(10.0)
PRIOR_WEIGHT = 1e-3  # the weight of the former units, which decide only what the evidence leaves open
WARM_WEIGHT = 1e3  # and that of a unit which a warm start has given
LEAST_UNIT = 1e3 * ROUNDING  # relative to the variable


def fitted(sample: Sample, solved: bool) -> Sample:
    """The sample in fitted units.

    The first fit goes by the point itself, as the probe may be absurdly far. Later ones heed the probe too, for
    the derivatives that vanish at the point. As it moves with the units they can overshoot, and then they bisect.
    """
    too_small, too_large = np.zeros(sample.x.size), np.full(sample.x.size, np.inf)
    for number in range(FITS):
        here, there, units = sample.here, sample.there, sample.units
        better = _fit(sample, np.maximum(here, there) if number or solved else np.where(here > 0, here, there), solved)
        larger, smaller = better > SETTLED * units, better < units / SETTLED
        if not (larger | smaller).any():
            break
        if number:
            too_small, too_large = np.where(larger, units, too_small), np.where(smaller, units, too_large)
            bracketed = (too_small > 0) & (too_large < np.inf) & (larger | smaller)
            better = np.where(bracketed, np.sqrt(too_small) * np.sqrt(too_large), better)
        sample = Sample(sample.problem, sample.x, better)
    return sample


class _Votes(NamedTuple):
    """Each asks that its size, times the level of its column, be the level of its row."""

    rows: Array | int
    columns: Array | int
    sizes: Array
    """Zero, infinity and NaN abstain."""
    weight: float = 1.0


def _fit(sample: Sample, sizes: Array, solved: bool) -> Array:
    """Beyond the rows come the cost's curvatures, its slopes, and the lengths. The distances have a column."""
    n, m, units, problem = sample.x.size, sample.g.size, sample.units, sample.problem
    rows, columns, variables = sample.evaluator.jacobian_rows, sample.evaluator.jacobian_columns, np.arange(n)
    gradient, hessian, jacobian = sample.split(sizes)
    curvatures = sample.evaluator.diagonal(hessian)
    votes = [
        _Votes(rows, columns, jacobian * sample.moving[columns]),
        _Votes(m, variables, np.sqrt(curvatures) * sample.moving),
        _Votes(m + 1, variables, gradient * sample.moving * (curvatures == 0 if solved else 1.0), 0.5),
        *(_Votes(m + 2, variables, units / length, weight) for length, weight in _lengths(sample, curvatures, solved)),
    ]
    if np.any(problem.is_sized):
        votes.append(_Votes(m + 2, variables, np.asarray(problem.is_sized, float), WARM_WEIGHT))
    if not solved:
        terms = np.bincount(rows, jacobian * np.abs(sample.x)[columns], m) + np.abs(sample.g)
        distances = np.minimum(np.abs(sample.g - problem.lbg), np.abs(sample.g - problem.ubg))
        votes.append(_Votes(np.arange(m), n, distances * (distances > 100 * ROUNDING * terms)))
    width = problem.ubx - problem.lbx
    levels = _levels(votes, n, m + 2)
    if solved:  # slopes that are rounding error may outvote the one row that a larger unit would swamp
        levels = np.minimum(levels, 1 / np.minimum(sample.influence, 1.0))
    better = clipped(units * levels, LEAST_UNIT * np.abs(sample.x), width)
    return np.where((width > 0) & (sample.influence > 0) & ~np.asarray(problem.is_sized), better, units)


def _lengths(sample: Sample, curvatures: Array, solved: bool) -> list[tuple[Array, float]]:
    """Estimates of each variable's unit, with their weights."""
    problem, evaluator, x = sample.problem, sample.evaluator, sample.x
    gradient, _, jacobian = sample.split(sample.here)
    weights = np.abs(scatter(sample.g.size)) / sample.row_units
    slopes = np.bincount(evaluator.jacobian_columns, jacobian * weights[evaluator.jacobian_rows], x.size)
    bends = np.abs(sample.evaluator.diagonal(evaluator.split(evaluator.second(x, problem.p, 0.0, weights))[0]))
    radii = slopes / bends  # the distance over which the rows' slopes change by their own size
    if solved:  # only the balance between the units is in question, unless a row bends within them
        return [(sample.units, 0.2), (radii * (bends * sample.units**2 > SETTLED), 1.0)]
    told = np.abs(x) > ROUNDING * sample.units
    return [
        (np.abs(x) * told, 0.5),
        (problem.ubx - problem.lbx, 0.5),
        (radii * told, 0.5),
        (gradient / curvatures, 1.0),
    ]


def _levels(votes: list[_Votes], last_column: int, last_row: int) -> Array:
    """The factor for each column, by alternating means. The last row and the last column keep the level 1."""
    ends = np.cumsum([vote.sizes.size for vote in votes]).tolist()
    (rows, columns), weights = np.empty((2, ends[-1]), np.int64), np.empty(ends[-1])
    for vote, start, end in zip(votes, [0, *ends], ends):
        rows[start:end], columns[start:end], weights[start:end] = vote.rows, vote.columns, vote.weight
    cast = np.isfinite(sizes := np.log(np.concatenate([vote.sizes for vote in votes])))
    ballot = Ballot(rows[cast], columns[cast], sizes[cast], weights[cast], last_row, last_column)
    for huber, sweeps in (np.inf, SWEEPS // 3), (HUBER, SWEEPS - SWEEPS // 3):
        for _ in range(sweeps):
            if ballot.sweep(PRIOR_WEIGHT, huber) < LAST_CHANGE:
                break
    return np.exp(ballot.levels[:-1])
