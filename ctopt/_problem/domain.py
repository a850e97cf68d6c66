"""Where a model is defined, and whether its derivatives agree there."""

from math import isfinite

import numpy as np

from .._arrays import Array, clipped, dot, largest, length, scatter
from .canonical import Canonical
from .differences import BESIDE, MISMATCH, STEP_SIZES, contradicts


def not_finite(problem: Canonical, x: Array) -> str | None:
    """Words for the first function or derivative that is not finite at x, if there is one."""
    evaluator = problem.evaluator
    f, g, gradient = evaluator.first(x, problem.p, 1.0, 0.0)
    nonzeros = evaluator.second(x, problem.p, 1.0, 0.0)
    if isfinite(f + largest(g) + largest(gradient) + largest(nonzeros)):
        return None
    if not np.isfinite(g).all():
        return problem.g_names[int(np.argmin(np.isfinite(g)))]
    if not np.isfinite(f):
        return "The cost"
    hessian, jacobian = evaluator.split(np.isfinite(nonzeros))
    if not jacobian.all():
        row, column = evaluator.jacobian_rows[~jacobian][0], evaluator.jacobian_columns[~jacobian][0]
        return f"The derivative of {problem.g_names[row]} by {problem.x_names[column]}"
    if not np.isfinite(gradient).all():
        return f"The derivative of the cost by {problem.x_names[int(np.argmin(np.isfinite(gradient)))]}"
    return None if hessian.all() else f"A second derivative by {problem.x_names[evaluator.hessian_rows[~hessian][0]]}"


def is_hessian_wrong(problem: Canonical) -> bool:
    """By a central difference beside the start, with arbitrary multipliers. False where that cannot tell."""
    evaluator, n, multipliers = problem.evaluator, problem.x0.size, scatter(problem.lbg.size)
    move = scatter(n) * np.maximum(np.abs(problem.x0), 1.0)
    x, step = clipped(problem.x0 + 10 * BESIDE * move, problem.lbx, problem.ubx), STEP_SIZES[-1] * move
    ahead, behind = (evaluator.first(x + sign * step, problem.p, 1.0, multipliers)[2].copy() for sign in (0.5, -0.5))
    upper = evaluator.split(evaluator.second(x, problem.p, 1.0, multipliers))[0]
    rows, columns = evaluator.hessian_rows, evaluator.hessian_columns
    expected = np.bincount(rows, upper * step[columns], n) + np.bincount(
        columns, upper * (rows < columns) * step[rows], n
    )
    return largest(ahead - behind - expected) > MISMATCH * (
        largest(ahead - behind) + STEP_SIZES[-1] * MISMATCH * largest(ahead)
    )


def wrong_slope(problem: Canonical, x: Array, lam_g: Array, units: Array) -> str | None:
    """Words for a derivative of the Lagrangian that disagrees with differences beside x, if there is one."""
    evaluator, p = problem.evaluator, problem.p
    move = scatter(x.size) * np.minimum(units, problem.ubx - problem.lbx)
    x = x + BESIDE * np.where(
        (problem.lbx < x + 2 * BESIDE * move) & (x + 2 * BESIDE * move < problem.ubx), move, -move
    )
    slope = evaluator.first(x, p, 1.0, lam_g)[2].copy()
    hessian, jacobian = evaluator.split(np.abs(evaluator.second(x, p, 1.0, lam_g)))
    pulls = np.bincount(evaluator.jacobian_columns, jacobian * np.abs(lam_g)[evaluator.jacobian_rows], x.size)
    terms = np.abs(slope) + pulls + evaluator.diagonal(hessian) * np.abs(move)

    def is_wrong(direction: Array) -> bool:
        def lagrangian(distance: float) -> Array:
            f, g, _ = evaluator.first(x + distance * direction, p, 1.0, 0.0)
            return np.array([f + dot(g, lam_g)])

        return bool(
            contradicts(lagrangian, np.array([dot(slope, direction)]), np.array([length(terms * direction)]))[0]
        )

    if not is_wrong(move):
        return None
    suspects = np.flatnonzero(move)
    while suspects.size > 1:
        head, tail = np.array_split(suspects, 2)
        suspects = head if is_wrong(move * np.isin(np.arange(x.size), head)) else tail
    return (
        f"The model's derivative by {problem.x_names[suspects[0]]} disagrees with differences of its values. Check "
        "any Callback, custom_jacobian or jac_g. An interpolant has derivatives by its values only if it is made "
        "with the option inline."
    )
