"""Points to start from: one where the model is defined, one that is nearly solved, and others to try."""

from collections.abc import Iterator

import numpy as np

from ..._arrays import Array, clipped, largest, length, scatter
from ..._kkt.pairs import Pairs
from ..._kkt.sampling import nudged
from ..._kkt.system import KKTSystem, projection
from ..._problem.canonical import Canonical
from ..._problem.domain import not_finite
from ..._results.records import Status
from ..run import Halt
from .settings import SETTINGS

NUDGES = (1e-2, 1e-4, 1e-1)  # in units of the variables
NEARLY = 1e-2  # the scaled violation and slope of a problem that is nearly solved
ACTIVE = 1e-3  # a limit that is this near is taken to be active


def with_estimated_multipliers(system: KKTSystem, x: Array) -> Array | None:
    """The unknowns at x with least-squares multipliers, or None if Newton's method should not be tried there."""
    values, lower, upper, n = system.values_at(x), system.lower, system.upper, system.variables
    inside = clipped(values, lower, upper)
    if system.is_square or (system.evaluator.is_quadratic and not system.has_inequalities):  # then one step is exact
        return inside
    if not length(values - inside) <= NEARLY:
        return None
    inside = np.where(inside - lower <= ACTIVE, lower, np.where(upper - inside <= ACTIVE, upper, inside))
    active = ((inside == lower) | (inside == upper)).astype(float)
    multipliers = np.zeros(system.size)
    slope = system.residual(inside, multipliers) * system.is_variable
    if active[n:].any():
        slope = projection(system, Pairs(inside, multipliers, 1 - active, active)).solve(slope)
    multipliers = -slope * active
    unknowns = inside + multipliers
    wrong = multipliers * ((unknowns > lower) & (unknowns < upper))
    return unknowns if max(length((slope * (1 - active))[:n]), length(wrong)) <= NEARLY else None


def finite_start(problem: Canonical, x: Array, units: Array, clearance: float) -> Array:
    """The nearest of a few points, at least `clearance` units inside the bounds, at which everything is finite."""
    first_fault = None
    for candidate in _candidates(problem, x, units * (problem.lbx < problem.ubx), clearance):
        fault = not_finite(problem, candidate)
        if fault is None:
            return candidate
        first_fault = first_fault or fault
    raise Halt(
        Status.INVALID_NUMBER,
        f"{first_fault} is NaN or infinite at the start and around it. Start where the model is defined, "
        "and add bounds that keep the arguments of logs, roots and divisions in range.",
    )


def _candidates(problem: Canonical, x: Array, units: Array, clearance: float) -> Iterator[Array]:
    x = clipped(x, problem.lbx, problem.ubx)

    def inside(point: Array, room: float) -> Array:
        return clipped(point, problem.lbx + room * units, problem.ubx - room * units)

    yield inside(x, clearance)
    for size in sorted(NUDGES, reverse=True) if np.any(inside(x, clearance) != x) else ():
        yield inside(x, size * clearance)
    # Of the small moves, the one downhill is the least arbitrary. The slope is taken just beside the start.
    beside = nudged(problem, x, min(NUDGES) * units * np.abs(scatter(x.size)))
    slope = problem.evaluator.first(beside, problem.p, 1.0, 0.0)[2] * units
    if 0 < largest(slope) < np.inf:
        yield inside(x - NUDGES[0] * units * slope / largest(slope), NUDGES[0] * clearance)
    for size in NUDGES:
        for pattern in scatter(x.size), np.abs(scatter(x.size)):
            for move in size * units * pattern, -size * units * pattern:
                yield inside(nudged(problem, x, move), size * clearance)


def other_starts(problem: Canonical, x: Array, units: Array) -> Iterator[Array]:
    """That of a user who gives no guess, as a guess can be worse than none. Then ever further from x, at random."""
    if not np.array_equal(unguessed := clipped(np.zeros(x.size), problem.lbx, problem.ubx), x):
        yield unguessed
    random = np.random.default_rng(0)
    for radius in SETTINGS.second_radii:
        yield scattered_start(problem, x, radius * units, random)


def scattered_start(problem: Canonical, x: Array, radii: Array, random: np.random.Generator) -> Array:
    """A random point near x, reflected into the bounds. Part of the move is common to all the variables,
    since in a discretised model independent moves only add noise that the first step removes."""
    x = x.clip(problem.lbx, problem.ubx)
    noise = random.standard_normal(x.size) * min(1.0, 5 / np.sqrt(x.size)) + 0.5 * random.standard_normal()
    moved = x + radii * noise
    inside = moved.clip(problem.lbx, problem.ubx)
    return (2 * inside - moved).clip(problem.lbx, problem.ubx)
