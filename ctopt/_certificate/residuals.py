"""The first-order certificate, from the user's own functions, bounds and units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, largest
from .._kkt.system import Iterate
from .._problem.evaluation import Evaluator
from .._problem.problem import Problem


@dataclass(frozen=True)
class Residuals:
    """How far a point is from the KKT conditions, each relative to the size of its own terms (at least 1)."""

    stationarity: float
    feasibility: float
    complementarity: float

    def _within(self, tolerance: float) -> bool:
        return (
            self.stationarity <= tolerance
            and self.feasibility <= tolerance
            and self.complementarity <= tolerance
        )


class Measurement(NamedTuple):
    f: float
    g: Array
    residuals: Residuals
    violations: Array
    """The relative violation of each variable's and then each row's bounds."""


def measure(problem: Problem, iterate: Iterate) -> Measurement:
    """Evaluate the KKT conditions. Anything that is not finite gives residuals of NaN, which pass no test."""
    x, lam_x, lam_g = iterate
    evaluator = problem._functions.workspace(Evaluator)
    rows, columns = evaluator.jacobian_rows, evaluator.jacobian_columns
    nonzeros = evaluator.second(x, problem.p, 1.0, lam_g)
    hessian, jacobian = np.abs(nonzeros[: -rows.size or None]), nonzeros[nonzeros.size - rows.size :]
    f, g, gradient = evaluator.first(x, problem.p, 1.0, 0.0)
    terms, magnitudes = jacobian * lam_g[rows], np.abs(x)
    imbalance = gradient + np.bincount(columns, terms, x.size) + lam_x
    # Each equation is judged by its own terms, so that one steep variable cannot hide the error of another.
    # Terms that cancel inside the gradient show in the Hessian, but they excuse no more than the largest term.
    term_sizes = np.maximum(np.maximum(np.abs(gradient), np.bincount(columns, np.abs(terms), x.size)), 1.0)
    upper, lower = evaluator.hessian_rows, evaluator.hessian_columns
    hidden = np.bincount(upper, hessian * magnitudes[lower], x.size) + np.bincount(
        lower, hessian * magnitudes[upper], x.size
    )
    term_sizes = np.minimum(np.fmax(term_sizes, hidden), largest(term_sizes))

    values, multipliers = np.concatenate((x, g)), np.concatenate((lam_x, lam_g))
    lower, upper = problem._limits()
    sizes = np.concatenate((magnitudes, np.bincount(rows, np.abs(jacobian * x[columns]), g.size)))
    sizes = np.maximum(sizes, 1.0)
    violations = np.maximum(np.maximum(lower - values, values - upper), 0.0) / sizes
    # A multiplier is in order if its bound is reached, or if closing the gap would not change the cost.
    gaps = np.minimum(np.abs(np.where(multipliers > 0, upper, lower) - values), sizes)
    slackness = np.minimum(gaps / sizes, np.abs(multipliers) * gaps / max(1.0, abs(f)))
    stationarity = largest(imbalance / term_sizes) if np.isfinite(f) else np.nan
    return Measurement(
        f, g.copy(), Residuals(stationarity, largest(violations), largest(slackness)), violations
    )
