"""Curvature that a step has met and the Hessian does not show, as where √(u² + ε) turns.

A shorter step gets past one such turn at a time, and a larger ρ holds back every variable. A secant on the diagonal
holds back only those that have overshot, as the weights of iteratively reweighted least squares do.
"""

import numpy as np

from ..._arrays import Array, largest
from .homotopy import Derivative, Point
from .settings import SETTINGS


def secants_after(derivative: Derivative, trial: Point, former: Array | None, s: float) -> Array | None:
    """From the move to a `trial`, at the anchor's multipliers. None once all are below the ρ for s."""
    anchor, system, n = derivative.anchor, trial.layout.system, trial.layout.variables
    change = (trial.leading - anchor.leading) * system.is_variable
    slopes = system.evaluate_at(anchor.leading + change, anchor.trailing)[1]
    move, missed = change[:n], (slopes - anchor.residual - system.pattern.multiply(derivative.matrix, change))[:n]
    foreseen = system.pattern.hessian_sizes(system.evaluator.split(derivative.matrix)[0], np.abs(move))
    has_overshot = (missed * move > 0) & (SETTINGS.surprise * foreseen < np.abs(missed)) & np.isfinite(missed)
    secants = np.divide(missed, move, out=np.zeros(n), where=has_overshot)
    if former is not None:
        secants = np.maximum(secants, SETTINGS.proximal_decay * former)
    return secants if largest(secants) > SETTINGS.proximal * s else None
