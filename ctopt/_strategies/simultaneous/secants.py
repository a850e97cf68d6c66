"""Curvature that a step has met and the Hessian does not show, as where √(u² + ε) turns.

A shorter step gets past one such turn at a time, and a larger ρ holds back every variable. A secant on the diagonal
holds back only those that have overshot, as the weights of iteratively reweighted least squares do.
"""

import numpy as np

from ..._arrays import Array, largest
from .homotopy import Derivative, Point
from .settings import SETTINGS


def secants_after(
    derivative: Derivative, trial: Point, t: float, residual: Array, former: Array | None, s: float
) -> Array | None:
    """From the `trial` a share t along the direction for this `residual`. None once all are below the ρ for s."""
    system, n = trial.layout.system, trial.layout.variables
    move, missed = (trial.leading - derivative.anchor.leading)[:n], derivative.unforeseen(trial, t, residual)[:n]
    foreseen = system.pattern.hessian_sizes(system.evaluator.split(derivative.matrix)[0], np.abs(move))
    has_overshot = (missed * move > 0) & (SETTINGS.surprise * foreseen < np.abs(missed)) & np.isfinite(missed)
    secants = np.divide(missed, move, out=np.zeros(n), where=has_overshot)
    if former is not None:
        secants = np.maximum(secants, SETTINGS.proximal_decay * former)
    return secants if largest(secants) > SETTINGS.proximal * s else None
