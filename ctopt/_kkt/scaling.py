"""Units and origins for the variables, the rows and the cost, in which the derivatives are of order one.

A variable's nominal unit is its size. That serves while the derivatives bear it out. Where they do not, the
units are fitted to the derivatives, which makes them independent of the user's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Array, clipped, largest, length, scatter
from .._problem.problem import Problem
from .unit_fit import Evidence, fitted_units

PROBE = 1e-2  # derivatives are sampled at the point and this far from it, in case they vanish at the point by chance
CURVATURE_SHARE = 0.2  # where a derivative vanishes, its change over this distance counts instead
OUT_OF_LINE = 1e4  # scaled derivatives and residuals beyond this factor from 1 contradict the units
FITS = 8  # each fit moves the probe, and so changes the evidence for the next
SETTLED = 30.0  # a fit that changes a unit by less than this factor confirms it


@dataclass(frozen=True)
class Scaling:
    """scaled = (value − origin) / unit for the variables and then the rows; the cost has a unit alone."""

    origins: Array
    units: Array
    cost_unit: float
    gains: Array
    """The variables' units as multiples of their nominal ones."""

    def grown(self, problem: Problem, x: Array) -> "Scaling":
        """The scaling at a far point: no variable's unit is smaller than the way that it has come."""
        nominal, moves = nominal_units(problem, x), x - self.origins[: x.size]
        units = _carried(problem, self, nominal)
        common = max(length(moves / self.units[: x.size]) / np.sqrt(x.size), 1.0)
        units = np.maximum(np.maximum(units, np.minimum(common * units, nominal)), np.abs(moves))
        return _scaling(problem, x, _sample(problem, x, units))

    def units_at(self, problem: Problem, x: Array) -> Array:
        """The variables' units at a later point: one that has shrunk since takes its unit down with it."""
        nominal = nominal_units(problem, x)
        return np.minimum(
            np.minimum(self.units[: x.size], self.gains * nominal), np.maximum(nominal, np.abs(x - problem.x0))
        )


def nominal_units(problem: Problem, x: Array) -> Array:
    """The size of each variable, at least its `x_scale`, but no more than the width of its bounds."""
    width = problem.ubx - problem.lbx
    size = np.maximum(np.abs(x), problem.x_scale)
    return np.where(width > 0, np.minimum(size, width), size)


def nudged(problem: Problem, x: Array, move: Array) -> Array:
    """x + move, or x − move in the entries that would leave their bounds."""
    ahead = x + move
    inside = (ahead > problem.lbx) & (ahead < problem.ubx)
    return clipped(np.where(inside, ahead, x - move), problem.lbx, problem.ubx)


def choose_scaling(
    problem: Problem, x: Array, former: Scaling | None = None, fit: bool | None = None, solved: bool = False
) -> Scaling:
    """Units for the variables, and then for each row and the cost its largest derivative.

    What `former` has learnt is kept. `fit` forces or forbids a fit. At a point that is `solved`, or nearly,
    the residuals say nothing of the distances that matter, and are left out.
    """
    nominal = nominal_units(problem, x)
    units = nominal if former is None else _carried(problem, former, nominal)
    sample = _sample(problem, x, units)
    if fit or (fit is None and _out_of_line(problem, x, sample, solved)):
        sample = _fitted(problem, x, sample, solved)
    return _scaling(problem, x, sample)


def _fitted(problem: Problem, x: Array, sample: "_Sample", solved: bool) -> "_Sample":
    """The first fit goes by the point itself. Later ones heed the probe, which moves with the units, so they bisect."""
    nominal, too_small, too_large = nominal_units(problem, x), np.zeros(x.size), np.full(x.size, np.inf)
    for number in range(FITS):
        sizes = (
            np.maximum(sample.here, sample.there)
            if number or solved
            else np.where(sample.here > 0, sample.here, sample.there)
        )
        units, fitted = sample.units, fitted_units(_evidence(problem, x, sample, sizes, solved), sample.units)
        larger, smaller = fitted > SETTLED * units, fitted < units / SETTLED
        if not (larger | smaller).any():
            break
        if number:
            too_small, too_large = np.where(larger, units, too_small), np.where(smaller, units, too_large)
            bracketed = (too_small > 0) & (too_large < np.inf) & (larger | smaller)
            fitted = np.where(bracketed, np.sqrt(too_small) * np.sqrt(too_large), fitted)
        sample = _sample(problem, x, np.where(np.abs(np.log(fitted / nominal)) > np.log(SETTLED), fitted, nominal))
    return sample


def _scaling(problem: Problem, x: Array, sample: "_Sample") -> Scaling:
    nominal = nominal_units(problem, x)
    lower, upper = problem._limits()
    all_units = np.concatenate((_with_fixed(problem, sample), sample.row_units))
    origins, values = clipped(np.zeros(lower.size), lower, upper), clipped(np.concatenate((x, sample.g)), lower, upper)
    origins = np.where(np.abs(values - origins) > SETTLED * all_units, values, origins)
    return Scaling(origins, all_units, sample.cost_unit, all_units[: x.size] / nominal)


def _carried(problem: Problem, former: Scaling, nominal: Array) -> Array:
    """A unit that was fitted stays, unless the variable has outgrown it."""
    units = former.units[: nominal.size]
    return np.where(
        former.gains == 1, nominal, np.where(former.gains > 1, np.maximum(units, nominal), former.gains * nominal)
    )


class _Sample(NamedTuple):
    """The sizes of the derivatives around a point, unscaled, and the units that follow from the variables'."""

    units: Array
    g: Array
    gradient: Array
    hessian: Array
    jacobian: Array
    row_units: Array
    cost_unit: float
    here: Array
    there: Array


def _sample(problem: Problem, x: Array, units: Array) -> _Sample:
    evaluator, n = problem._functions.evaluator, x.size
    samples = []
    for at in nudged(problem, x, PROBE * units * scatter(n)), x:
        _, g, gradient = evaluator.first(at, problem.p, 1.0, 0.0)
        samples.append(np.concatenate((gradient, evaluator.second(at, problem.p, 1.0, 0.0))))
    both = np.abs(samples)
    both[~np.isfinite(both)] = 0.0
    there, here = both
    sizes, end = np.maximum(here, there), n + evaluator.hessian_rows.size
    sizes[end:][here[end:] < 0.1 * there[end:]] *= CURVATURE_SHARE / PROBE
    gradient, hessian, jacobian = sizes[:n], sizes[n:end], sizes[end:]
    moving = np.where(problem.lbx < problem.ubx, units, 0.0)
    row_units = np.zeros(g.size)
    np.maximum.at(row_units, evaluator.jacobian_rows, jacobian * moving[evaluator.jacobian_columns])
    row_units[row_units == 0] = 1.0
    curvature = largest(hessian * moving[evaluator.hessian_rows] * moving[evaluator.hessian_columns])
    cost_unit = max(largest(gradient * moving), CURVATURE_SHARE * curvature) or 1.0
    return _Sample(units, g.copy(), gradient, hessian, jacobian, row_units, cost_unit, here, there)


def _diagonal(problem: Problem, hessian: Array) -> Array:
    evaluator = problem._functions.evaluator
    rows = evaluator.hessian_rows
    return np.bincount(rows, hessian * (rows == evaluator.hessian_columns), problem.x0.size)


def _influence(problem: Problem, sample: _Sample) -> Array:
    """The largest scaled effect of each variable on a row or the cost."""
    evaluator = problem._functions.evaluator
    influence = np.maximum(
        sample.gradient / sample.cost_unit, np.sqrt(_diagonal(problem, sample.hessian) / sample.cost_unit)
    )
    np.maximum.at(influence, evaluator.jacobian_columns, sample.jacobian / sample.row_units[evaluator.jacobian_rows])
    return influence * sample.units


def _with_fixed(problem: Problem, sample: _Sample) -> Array:
    """The units, with those of the fixed variables made small enough for their columns to do no harm."""
    fixed = problem.lbx == problem.ubx
    if not fixed.any():
        return sample.units
    influence = _influence(problem, sample)
    return sample.units / np.where(fixed & (influence > OUT_OF_LINE), influence, 1.0)


def _out_of_line(problem: Problem, x: Array, sample: _Sample, solved: bool) -> bool:
    """Whether a variable has hardly any effect within its unit, or a function has features far finer than that."""
    evaluator, moving = problem._functions.evaluator, problem.lbx < problem.ubx
    influence = _influence(problem, sample)
    if np.any((influence > 0) & (influence < 1 / OUT_OF_LINE) & moving):
        return True
    units, n, m = sample.units * moving, moving.size, sample.g.size
    # The scaled derivatives of each row, and last of the cost, summed at the point and at the probe.
    scales = np.concatenate(
        (units, units[evaluator.hessian_rows] * units[evaluator.hessian_columns], units[evaluator.jacobian_columns])
    )
    owners = np.concatenate((np.full(n + evaluator.hessian_rows.size, m), evaluator.jacobian_rows))
    here, there = (np.bincount(owners, sizes * scales, m + 1) for sizes in (sample.here, sample.there))
    if np.any((here > 0) & ((there < here / 10) | (there > here * OUT_OF_LINE * PROBE) & (not solved))):
        return True
    if solved:
        return False
    violations = np.maximum(np.maximum(problem.lbg - sample.g, sample.g - problem.ubg), 0.0) / sample.row_units
    slope = largest(sample.here[:n] * units)
    curvature = largest(_diagonal(problem, sample.hessian) * units**2)
    if largest(violations) > OUT_OF_LINE or 0 < curvature * OUT_OF_LINE < slope:
        return True
    # Where the way to go is tiny, the units are harmless only if nothing bends or limits the variables within them.
    if not 0 < max(largest(violations), slope / sample.cost_unit) < 1 / OUT_OF_LINE:
        return False
    lower, upper = problem._limits()
    values = np.concatenate((x, sample.g))
    slacks = np.minimum(values - lower, upper - values) / np.concatenate((sample.units, sample.row_units))
    slacks = slacks[(lower < upper) & np.isfinite(slacks)]
    changes = np.bincount(owners[n:], np.abs(sample.there - sample.here)[n:] * scales[n:], m + 1)
    return bool(np.any(changes > PROBE * here / 10) or (slacks.size and slacks.max() < 1 / OUT_OF_LINE))


def _evidence(problem: Problem, x: Array, sample: _Sample, sizes: Array, solved: bool) -> Evidence:
    evaluator, n = problem._functions.evaluator, x.size
    rows, columns = evaluator.jacobian_rows, evaluator.jacobian_columns
    moving = problem.lbx < problem.ubx
    gradient, (hessian, jacobian) = sizes[:n] * moving, evaluator.split(sizes[n:])
    curvature = _diagonal(problem, hessian) * moving
    slopes = np.bincount(columns, evaluator.split(sample.here[n:])[1] / sample.row_units[rows], n)
    weights = np.abs(scatter(sample.g.size)) / sample.row_units
    bends = np.abs(_diagonal(problem, evaluator.split(evaluator.second(x, problem.p, 0.0, weights))[0]))
    width = problem.ubx - problem.lbx
    scale = slopes / bends
    if solved:  # only the balance between the units is in question, unless a row bends within them
        lengths, distances = (
            [(sample.units, 0.2), (scale * (bends * sample.units**2 > SETTLED), 1.0)],
            np.zeros(sample.g.size),
        )
        gradient = gradient * (curvature == 0)
    else:
        terms = np.bincount(rows, jacobian * np.abs(x)[columns], sample.g.size) + np.abs(sample.g)
        distances = np.minimum(np.abs(sample.g - problem.lbg), np.abs(sample.g - problem.ubg))
        distances = np.where(distances > 100 * ROUNDING * terms, distances, 0.0)
        told = np.abs(x) > ROUNDING * sample.units
        lengths = [(np.abs(x) * told, 0.5), (width, 0.5), (scale * told, 0.5), (sample.here[:n] / curvature, 1.0)]
    least = np.minimum(1e3 * ROUNDING * np.abs(x), width)
    return Evidence(
        rows,
        columns,
        jacobian * moving[columns],
        gradient,
        curvature,
        distances,
        lengths,
        least,
        np.where(moving, width, np.inf),
    )
