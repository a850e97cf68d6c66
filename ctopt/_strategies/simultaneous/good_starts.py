"""Recognising a start from which Newton's method alone is likely to converge."""

import numpy as np

from ..._arrays import Array, clipped, length
from ..._kkt.pairs import Pairs
from ..._kkt.system import Jacobian, KKTSystem

NEARLY = 1e-2  # the scaled violation and slope of a problem that is nearly solved
ACTIVE = 1e-3  # a limit that is this near is taken to be active


def with_estimated_multipliers(system: KKTSystem, x: Array) -> Array | None:
    """The unknowns at x with least-squares multipliers, or None if Newton's method should not be tried there."""
    values, lower, upper, n = system.values_at(x), system.lower, system.upper, system.variables
    inside = clipped(values, lower, upper)
    if system.is_square:
        return inside
    if not length(values - inside) <= NEARLY:
        return None
    inside = np.where(inside - lower <= ACTIVE, lower, np.where(upper - inside <= ACTIVE, upper, inside))
    active = ((inside == lower) | (inside == upper)).astype(float)
    multipliers = np.zeros(system.size)
    slope = system.residual(inside, multipliers) * system.is_variable
    if active[n:].any():
        nonzeros = system.nonzeros(inside, multipliers).copy()
        system.evaluator.split(nonzeros)[0].fill(0.0)
        pairs = Pairs(inside, multipliers, 1 - active, active)
        slope = Jacobian(system, system.assemble(nonzeros), pairs, 1.0 * system.is_variable).solve(slope)
    multipliers = -slope * active
    unknowns = inside + multipliers
    wrong = multipliers * ((unknowns > lower) & (unknowns < upper))
    return unknowns if max(length((slope * (1 - active))[:n]), length(wrong)) <= NEARLY else None
