"""The first-order certificate, from the user's own functions, bounds and units."""

from dataclasses import dataclass
from math import isfinite
from typing import NamedTuple

import numpy as np

from .._arrays import Array, largest
from .._kkt.system import Iterate
from .._problem.evaluation import Evaluator
from .._problem.problem import Problem

EXCUSABLE = 1e-13  # a smaller residual needs no excuse


@dataclass(frozen=True)
class Residuals:
    """How far a point is from the KKT conditions, each relative to the size of its own terms (at least 1)."""

    stationarity: float
    feasibility: float
    complementarity: float

    def _within(self, tolerance: float) -> bool:
        return self.stationarity <= tolerance and self.feasibility <= tolerance and self.complementarity <= tolerance


class Measurement(NamedTuple):
    f: float
    g: Array
    residuals: Residuals
    violations: Array
    """The relative violation of each variable's and then each row's bounds."""
    nonzeros: Array | None
    """Those of the KKT matrix, until the next evaluation."""


def measure(problem: Problem, iterate: Iterate) -> Measurement:
    """Evaluate the KKT conditions. Anything that is not finite gives residuals of NaN, which pass no test."""
    x, lam_x, lam_g = iterate
    evaluator = problem._functions.workspace(Evaluator)
    rows, columns = evaluator.jacobian_rows, evaluator.jacobian_columns
    nonzeros = evaluator.second(x, problem.p, 1.0, lam_g)
    hessian, jacobian = nonzeros[: evaluator.hessian_rows.size], nonzeros[evaluator.hessian_rows.size :]
    f, g, lagrangian_gradient = evaluator.first(x, problem.p, 1.0, lam_g)
    magnitudes = np.abs(x)

    # Each equation is judged by its own terms, so that one steep variable cannot hide the error of another.
    terms = jacobian * lam_g.take(rows)
    imbalance, gradient = lagrangian_gradient + lam_x, lagrangian_gradient - np.bincount(columns, terms, x.size)
    term_sizes = np.maximum(np.maximum(np.abs(gradient), np.bincount(columns, np.abs(terms), x.size)), 1.0)
    stationarity = largest(imbalance / term_sizes) if isfinite(f) else np.nan
    if stationarity > EXCUSABLE:
        # Terms that cancel inside the gradient show in the Hessian. They excuse no more than the largest term.
        places = evaluator.hessian_rows, evaluator.hessian_columns
        hidden = sum(np.bincount(i, np.abs(hessian) * magnitudes[j], x.size) for i, j in (places, places[::-1]))
        stationarity = largest(imbalance / np.minimum(np.fmax(term_sizes, hidden), largest(term_sizes)))

    values, multipliers = np.concatenate((x, g)), np.concatenate((lam_x, lam_g))
    lower, upper = problem._limits()
    row_sizes = np.bincount(rows, np.abs(jacobian) * magnitudes.take(columns), g.size)
    sizes = np.maximum(np.concatenate((magnitudes, row_sizes)), 1.0)
    violations = np.maximum(np.maximum(lower - values, values - upper), 0.0) / sizes
    # A multiplier is in order if its bound is reached, or if closing the gap would not change the cost.
    gaps = np.minimum(np.abs(np.where(multipliers > 0, upper, lower) - values), sizes)
    slackness = gaps * np.minimum(1 / sizes, np.abs(multipliers) / max(1.0, abs(f)))
    residuals = Residuals(stationarity, largest(violations), largest(slackness))
    return Measurement(f, g.copy(), residuals, violations, nonzeros)


def measure_absolutely(problem: Problem, iterate: Iterate) -> Measurement:
    """Upper bounds on what `measure` finds, as no size excuses a residual. They need no Jacobian or Hessian."""
    x, lam_x, lam_g = iterate
    f, g, lagrangian_gradient = problem._functions.workspace(Evaluator).first(x, problem.p, 1.0, lam_g)
    values, multipliers = np.concatenate((x, g)), np.concatenate((lam_x, lam_g))
    lower, upper = problem._limits()
    violations = np.maximum(np.maximum(lower - values, values - upper), 0.0)
    gaps = np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, values)) - values
    stationarity = largest(lagrangian_gradient + lam_x) if isfinite(f) else np.nan
    return Measurement(f, g.copy(), Residuals(stationarity, largest(violations), largest(gaps)), violations, None)
