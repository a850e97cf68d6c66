"""Where a model is defined."""

import numpy as np

from .._arrays import Array
from .canonical import Canonical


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
