"""Units for the variables, the rows and the cost, in which the derivatives are of order one."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._arrays import Array, largest
from .._problem.evaluation import Evaluator
from .._problem.problem import Problem

# Derivatives are sampled at the point and this far from it, in case they vanish at the point by chance.
PROBE = 1e-2
# A derivative that vanishes says nothing of a function's size, so its change over this distance counts.
CURVATURE_SHARE = 0.2
OUT_OF_LINE = 100.0


@dataclass(frozen=True)
class Scaling:
    """scaled = (value − origin) / unit for the variables and then the rows; the cost has a unit alone."""

    origins: Array
    units: Array
    cost_unit: float


@lru_cache(maxsize=8)
def scatter(size: int) -> Array:
    """A fixed vector with no pattern, its entries between ½ and 1 in size, to break ties and symmetries."""
    random = np.random.default_rng(size)
    vector = random.uniform(0.5, 1.0, size) * random.choice([-1.0, 1.0], size)
    vector.flags.writeable = False
    return vector


def variable_units(problem: Problem, x: Array) -> Array:
    """The size of each variable, at least its `x_scale`, but no more than the width of its bounds."""
    width = problem.ubx - problem.lbx
    size = np.maximum(np.abs(x), problem.x_scale)
    return np.where(width > 0, np.minimum(size, width), size)


def nudged(problem: Problem, x: Array, move: Array) -> Array:
    """x + move, or x − move in the entries that would leave their bounds."""
    ahead = x + move
    inside = (ahead > problem.lbx) & (ahead < problem.ubx)
    return np.minimum(np.maximum(np.where(inside, ahead, x - move), problem.lbx), problem.ubx)


def choose_scaling(problem: Problem, x: Array, balance: bool = False) -> Scaling:
    """Scale the variables by their size, and then each row and the cost by its largest derivative.

    `balance` also corrects variables whose derivatives are far out of line with the others'. It is a remedy
    and not the rule, as the controls of a finely discretised model are out of line for good reason.
    """
    evaluator = problem._functions.workspace(Evaluator)
    units = variable_units(problem, x)
    gradient, hessian, jacobian = _sampled_derivatives(problem, x, units)
    if balance:
        units = _balanced(problem, x, units, gradient, hessian, jacobian)
        gradient, hessian, jacobian = _sampled_derivatives(problem, x, units)
    moving = np.where(problem.lbx < problem.ubx, units, 0.0)
    row_units = np.zeros(problem.lbg.size)
    np.maximum.at(row_units, evaluator.jacobian_rows, jacobian * moving[evaluator.jacobian_columns])
    row_units[row_units == 0] = 1.0
    curvature = largest(hessian * moving[evaluator.hessian_rows] * moving[evaluator.hessian_columns])
    cost_unit = max(largest(gradient * moving), CURVATURE_SHARE * curvature) or 1.0
    lower, upper = problem._limits()
    origins = np.minimum(np.maximum(0.0, lower), upper)
    return Scaling(origins, np.concatenate((units, row_units)), cost_unit)


def _balanced(problem: Problem, x: Array, units: Array, gradient: Array, hessian: Array, jacobian: Array) -> Array:
    """Curtis and Reid's least-squares fit of a level for each row and column to the entries' logarithms."""
    evaluator, n, m = problem._functions.workspace(Evaluator), x.size, problem.lbg.size
    diagonal = evaluator.hessian_rows == evaluator.hessian_columns
    curved = evaluator.hessian_rows[diagonal & (hessian > 0)]
    # The cost counts as one more row: its curvatures, or its slopes if it has no curvature at all.
    cost_columns, cost = (
        (curved, np.sqrt(hessian[diagonal & (hessian > 0)])) if curved.size else (np.arange(n), gradient)
    )
    rows = np.concatenate((evaluator.jacobian_rows, np.full(cost.size, m)))
    columns = np.concatenate((evaluator.jacobian_columns, cost_columns))
    sizes = np.concatenate((jacobian, cost)) * units[columns]
    rows, columns, sizes = rows[sizes > 0], columns[sizes > 0], np.log(sizes[sizes > 0])
    row_counts, counts = (
        np.maximum(np.bincount(rows, None, m + 1), 1),
        np.maximum(np.bincount(columns, None, n), 1),
    )
    levels = np.zeros(n)
    for _ in range(20):
        row_levels = np.bincount(rows, sizes - levels[columns], m + 1) / row_counts
        levels = np.bincount(columns, sizes - row_levels[rows], n) / counts
    levels -= np.sort(levels)[(n - 1) // 2]
    units = np.maximum(units * np.exp(-levels * (np.abs(levels) > np.log(OUT_OF_LINE))), np.abs(x))
    if 0 < (extent := largest(x / units)) < 1 / OUT_OF_LINE:  # every variable is tiny
        units = units * extent
    return np.where(problem.lbx < problem.ubx, np.minimum(units, problem.ubx - problem.lbx), units)


def _sampled_derivatives(problem: Problem, x: Array, units: Array) -> tuple[Array, Array, Array]:
    """The sizes of the cost's gradient and Hessian and of the Jacobian: the larger of two finite samples."""
    evaluator = problem._functions.workspace(Evaluator)
    samples = np.abs(
        [
            np.concatenate((evaluator.first(at, problem.p, 1.0, 0.0)[2], evaluator.second(at, problem.p, 1.0, 0.0)))
            for at in (x, nudged(problem, x, PROBE * units * scatter(x.size)))
        ]
    )
    samples[~np.isfinite(samples)] = 0.0
    sizes = np.maximum(samples[0], samples[1])
    end = x.size + evaluator.hessian_rows.size
    sizes[end:][samples[0, end:] < 0.1 * samples[1, end:]] *= CURVATURE_SHARE / PROBE
    return sizes[: x.size], sizes[x.size : end], sizes[end:]
