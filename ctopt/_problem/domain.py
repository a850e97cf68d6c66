"""Where a model is defined, and whether its derivatives agree there."""

import numpy as np

from .._arrays import Array, clipped, largest, scatter
from .canonical import Canonical

BESIDE, STEP, MISMATCH = 1e-2, 1e-6, 1e-3  # relative to the variables, and to the change of the gradient


def not_finite(problem: Canonical, x: Array) -> str | None:
    """Words for the first function or derivative that is not finite at x, if there is one."""
    evaluator = problem.evaluator
    f, g, gradient = evaluator.first(x, problem.p, 1.0, 0.0)
    nonzeros = evaluator.second(x, problem.p, 1.0, 0.0)
    if np.isfinite(f + np.add.reduce(g) + np.add.reduce(gradient) + np.add.reduce(nonzeros)):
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
    x, step = clipped(problem.x0 + BESIDE * move, problem.lbx, problem.ubx), STEP * move
    ahead, behind = (evaluator.first(x + sign * step, problem.p, 1.0, multipliers)[2].copy() for sign in (0.5, -0.5))
    upper = evaluator.split(evaluator.second(x, problem.p, 1.0, multipliers))[0]
    rows, columns = evaluator.hessian_rows, evaluator.hessian_columns
    expected = np.bincount(rows, upper * step[columns], n) + np.bincount(
        columns, upper * (rows < columns) * step[rows], n
    )
    return largest(ahead - behind - expected) > MISMATCH * (largest(ahead - behind) + STEP * MISMATCH * largest(ahead))
