"""IPOPT's bound_relax_factor, for scripts that rely on it. It is used only after a solve has failed.

A trace in a process model ends just short of a bound like 1e-12, a measured state starts just past its limit, or
redundant rows hold data that were rounded differently. IPOPT lets all of these pass.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array, largest
from .._problem.canonical import Canonical
from .._problem.warning import warn
from .._results.records import Status
from .._results.result import Result


def relaxations(problem: Canonical, failed: Result, factor: float) -> Iterator[Canonical]:
    """With wider inequalities, and then with room in the equalities that are just missed too. Only what may help."""
    if failed.status not in (Status.INFEASIBLE, Status.STALLED, Status.LIMIT):
        return
    (lower, upper), values, n = problem.limits(), np.concatenate((failed.x, failed.g)), failed.x.size
    is_range, near = lower < upper, factor**0.5
    # IPOPT's floor of 1 would excuse anything in small units.
    size = largest(np.nan_to_num(np.concatenate((lower, upper, values)), posinf=0.0, neginf=0.0)) or 1.0
    floors = np.minimum(np.where(is_range, upper - lower, 1.0), min(size, 1.0))
    slacks = np.minimum(values - lower, upper - values) / np.maximum(np.abs(values), floors)

    def widened(chosen: Array) -> Canonical:
        low = np.where(chosen, _lowered(lower, floors, factor), lower)
        high = np.where(chosen, -_lowered(-upper, floors, factor), upper)
        return problem.replace(lbx=low[:n], ubx=high[:n], lbg=low[n:], ubg=high[n:])

    is_presolved, is_close = not failed.stages, slacks.min() >= -near
    if is_presolved or np.any((is_range & (slacks <= near))[: None if is_close else n]):
        yield widened(is_range)
    if failed.status is not Status.LIMIT and (is_close or is_presolved):
        yield widened(is_range | (slacks < 0) & (np.arange(values.size) >= n))


def declared(result: Result, problem: Canonical) -> Result:
    """With a warning and a word in the message, if it passes the limits of the `problem` as it was stated."""
    (lower, upper), values = problem.limits(), np.concatenate((result.x, result.g))
    beyond = np.maximum(lower - values, values - upper)
    if beyond.max() <= 0:
        return result
    warn("A solve has succeeded only with the bounds widened by IPOPT's bound_relax_factor. See its message.")
    name = problem.name_of(int(beyond.argmax()))
    passed = f" {name} is {beyond.max():.1e} beyond its bound, which bound_relax_factor allows."
    return replace(result, message=result.message + passed)


def _lowered(lower: Array, floors: Array, factor: float) -> Array:
    """A positive bound stays positive, as it may guard a logarithm."""
    return np.maximum(lower - factor * np.maximum(np.abs(lower), floors), np.where(lower > 0, factor * lower, -np.inf))
