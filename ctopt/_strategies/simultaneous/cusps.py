"""Variables that end on or near a bound where their slope is infinite, as that of √x is at 0."""

import numpy as np

from ..._arrays import Array
from ..._certificate.residuals import bends_before_bounds
from ..._kkt.scaling import Scaling, nominal_units
from ..._kkt.system import Iterate
from ..._problem.canonical import Canonical
from ..._results.verdict import measured
from .homotopy import Point, iterate_of
from .settings import SETTINGS


def at_cusps(problem: Canonical, iterate: Iterate, scaling: Scaling) -> Array:
    """Which are all but on such a bound. No multiplier exists there, so the curve never ends."""
    x = iterate.x
    low = x - problem.lbx < problem.ubx - x
    bounds = np.where(low, problem.lbx, problem.ubx)
    units = np.maximum(scaling.units[: x.size], nominal_units(problem, x))
    near = (np.abs(x - bounds) <= SETTINGS.feasible * units) & (problem.lbx < problem.ubx)
    if not near.any():
        return near
    on_bounds, beside = (
        problem.evaluator.first(np.where(near, at, x), problem.p, 1.0, iterate.lam_g)[2].copy()
        for at in (bounds, next_to(bounds, low, units))
    )
    return near & ~np.isfinite(on_bounds) & ~(np.where(low, beside, -beside) < 0)


def has_trace(point: Point, tolerance: float) -> bool:
    """Whether a variable is pressed toward a bound by a slope that turns on the way, as that of y log y does."""
    system, iterate = point.layout.system, iterate_of(point)
    is_bent = bends_before_bounds(system.problem, measured(system.problem, iterate, system.scaling), tolerance)
    return is_bent and not at_cusps(system.problem, iterate, system.scaling).any()


def next_to(bounds: Array, are_lower: Array, units: Array) -> Array:
    """As near as the derivatives allow."""
    return bounds + np.where(are_lower, 1, -1) * np.maximum(1e-60 * units, np.abs(np.spacing(bounds)))
