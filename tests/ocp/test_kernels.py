"""The compiled polynomials, against NumPy's."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from ocp._kernels.pieces import combined
from ocp._transcription.polynomials import family


@pytest.mark.parametrize("from_zero", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_pieces_of_any_degrees_reproduce_and_integrate_a_cubic(seed, from_zero):
    random, basis = np.random.default_rng(seed), family(from_zero)
    terms, edges = random.integers(4, 11, 7), np.sort(random.uniform(0, 3, 8))
    first = np.cumsum(terms - from_zero) - terms + from_zero  # a state's pieces share their ends
    cubics = [Polynomial(random.normal(size=4)) for _ in range(2)]

    def exact(interval, local):
        return np.column_stack([cubic(edges[interval] + local * np.diff(edges)[interval]) for cubic in cubics])

    values, places = exact(*basis.places(first, terms)), (random.integers(0, 7, 50), random.random(50))
    assert combined(values, *basis.basis(first, terms, *places)) == pytest.approx(exact(*places), abs=1e-11)
    integrals = [np.diff(cubic.integ()(edges[[0, -1]]))[0] for cubic in cubics]
    assert basis.weights(first, terms, edges) @ values == pytest.approx(integrals, abs=1e-11)


def test_no_index_reaches_beyond_its_array():
    first, terms = np.array([0, 3]), np.array([3, 3])
    with pytest.raises(IndexError):
        family(False).basis(first, terms, np.array([2]), np.array([0.5]))
    with pytest.raises(IndexError):
        family(False).places(first, 10 * terms)
    with pytest.raises(IndexError):
        combined(np.ones((2, 1)), np.array([[2]]), np.ones((1, 1)))
