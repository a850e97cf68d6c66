"""Derivatives by a parameter that parts two knots which lie on each other, as a window's start may on a breakpoint.

The mesh has one knot for both, so its own derivative is that of neither side. The model is solved beside that value.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._arrays import Array
from .._curves.seeds import solved_at
from .._model.numbers import warn
from .._solving.ordering import PROBE, is_in_order
from .._solving.solved import MESH_TOL, Settings, Solved
from .linearised import DIFFERENT, Linearised


def parting_step(solved: Solved, parameter: int) -> float:
    """A small change of the parameter if the least one would change the order of the knots, and else 0."""
    discretisation, x, p = solved.discretisation, solved.result.x, solved.result.p
    timing, change = discretisation.statement.timing, np.zeros(x.size)
    if timing.is_plain or not timing.constants:
        return 0.0
    if timing.is_variable.any():
        with suppress(ValueError):
            change = solved.result.sensitivity([discretisation.problem.p_names[parameter]])[:, 0]
    constants, lengths = discretisation.constants(x, p), np.diff(discretisation.collocation.knots(x, p))
    stated, rates = timing.stated(constants), discretisation.constants(change, _moved(0 * p, parameter, 1.0))
    times = *stated, timing.breakpoints(stated[0], constants)
    if not (pace := max(np.abs(own.slopes @ rates).max(initial=0.0) for own in times)):
        return 0.0
    step = min(PROBE * lengths.sum(), lengths[lengths > PROBE**2 * lengths.sum()].min() / 8) / pace
    for least in PROBE * step, -PROBE * step:
        with suppress(ValueError):  # no model lies on that side
            if not is_in_order(discretisation, x + least * change, _moved(p, parameter, least)):
                return step
    return 0.0


def from_beside(solved: Solved, parameter: int, step: float, read: Callable[[Linearised], Array]) -> Array:
    """The common limit of what is read on both sides, or on the only side that has solutions."""
    limits, name = [], solved.discretisation.problem.p_names[parameter]
    for sign in 1, -1:
        with suppress(ValueError):
            near, far = (
                solved_at(solved, _moved(solved.result.p, parameter, sign * count * step), Settings(MESH_TOL))
                for count in (1, 2)
            )
            if near.success and far.success:
                limits.append(2 * read(Linearised.regular(near)) - read(Linearised.regular(far)))
    limits = limits or [np.nan * read(Linearised(solved))]
    if (differs := ~(np.abs(limits[0] - limits[-1]) <= DIFFERENT * np.nanmax(np.abs(limits), initial=0.0))).any():
        warn(f"The sensitivity to {name} is NaN: a time that it moves lies on a breakpoint, whose sides do not agree.")
    return np.where(differs, np.nan, np.mean(limits, axis=0))


def _moved(p: Array, parameter: int, change: float) -> Array:
    return p + change * (np.arange(p.size) == parameter)
