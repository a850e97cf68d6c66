"""The bases of the transcription on the unit interval."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._arrays import Array
from .._kernels.pieces import Family

MOST_TERMS = 13  # those of a state in the error estimate, at the highest degree


@cache
def radau(count: int) -> Array:
    """Points in (0, 1], the last of which is 1."""
    points = (np.sort(legendre.legroots([0] * (count - 1) + [-1, 1]).real) + 1) / 2
    points[-1] = 1.0
    return points


@cache
def points(terms: int, from_zero: bool) -> Array:
    """Where a polynomial's unknowns are its values: Radau points, and for a state the start too."""
    return np.append(0.0, radau(terms - 1)) if from_zero else radau(terms)


@cache
def quadrature(count: int) -> Array:
    """The weights of the Radau points."""
    return _values(legendre.legint(_series(count, False), lbnd=-1, scl=0.5), np.ones(1))[0]


@cache
def differentiation(degree: int) -> Array:
    """From a state's values to its slopes at the Radau points. Each row adds up to exactly 0, or an offset drifts."""
    slopes = lagrange(degree + 1, True, radau(degree), 1)
    grid = np.spacing(np.abs(slopes).sum(axis=1, keepdims=True))
    slopes = np.round(slopes / grid) * grid
    slopes[:, 0] = -slopes[:, 1:].sum(axis=1)
    return slopes


@cache
def family(from_zero: bool) -> Family:
    counts = range(1 + from_zero, MOST_TERMS + 1)
    shares = [np.append(0.0, quadrature(terms - 1)) if from_zero else quadrature(terms) for terms in counts]
    return Family([points(terms, from_zero) for terms in counts], shares)


def lagrange(terms: int, from_zero: bool, at: Array, derivative: int = 0) -> Array:
    """The Lagrange basis on `points`, a row for each of `at`. At those points it is exactly 0 or 1."""
    if derivative:
        return _values(_derived(terms, from_zero, derivative), at)
    return family(from_zero).basis(np.zeros(1, int), np.array([terms]), np.zeros(at.size, int), at)[1]


@cache
def _derived(terms: int, from_zero: bool, derivative: int) -> Array:
    return legendre.legder(_series(terms, from_zero), derivative, 2)


@cache
def _series(terms: int, from_zero: bool) -> Array:
    return np.linalg.inv(legendre.legvander(2 * points(terms, from_zero) - 1, terms - 1))


def _values(series: Array, at: Array) -> Array:
    return legendre.legvander(2 * at - 1, len(series) - 1) @ series


def chebyshev_series(terms: int, derivative: int = 0) -> Array:
    """The orthonormal basis φ, or a derivative of it on [0, 1], with a column of coefficients of Tₖ for each."""
    norms = np.diag(np.sqrt(np.where(np.arange(terms) == 0, 1.0, 2.0) / np.pi))
    return chebyshev.chebder(norms, derivative, 2) if derivative else norms


def chebyshev_basis(terms: int, at: Array, derivative: int = 0) -> Array:
    series = chebyshev_series(terms, derivative)
    return chebyshev.chebvander(2 * at - 1, len(series) - 1) @ series


def chebyshev_points(count: int) -> Array:
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
