"""Derivatives by differences, to check those that CasADi gives for a graph that is not plain arithmetic."""

from collections.abc import Callable

import numpy as np

from .._arrays import ROUNDING, Array

Along = Callable[[float], Array]
"""Some values as a function of the distance along one direction, whose entries are of their variables' sizes."""

BESIDE = 1e-3  # derivatives are checked this far from a point, where a kink or a zero factor is unlikely
STEP_SIZES = 5e-4, 5e-5, 5e-6, 5e-7
MISMATCH = 1e-3  # relative to the terms of a derivative. An integrator's own errors are smaller


def central(values: Along, step: float = STEP_SIZES[2]) -> Array:
    return (values(step) - values(-step)) / (2 * step)


def contradicts(values: Along, slopes: Array, terms: Array) -> Array:
    """For each value, whether differences that agree with one another show that its slope is wrong.

    As in Ridders' method, the step shrinks until rounding or noise makes the differences spread again.
    """
    quotients = np.array([central(values, step) for step in STEP_SIZES])
    errors = np.abs(np.diff(quotients, axis=0)) + ROUNDING * np.abs(values(0.0)) / np.array(STEP_SIZES[1:])[:, None]
    best = np.cumprod(np.diff(errors, axis=0) < 0, axis=0).sum(axis=0), np.arange(slopes.size)
    misses = np.abs(quotients - slopes) - MISMATCH * (terms + np.abs(quotients))
    return (misses[1:][best] > 10 * errors[best]) & np.all(misses > 0, axis=0)
