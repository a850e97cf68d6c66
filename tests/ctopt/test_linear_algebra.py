import numpy as np
import pytest

from ctopt._kkt.matrices import DenseStorage, SparseStorage
from ctopt._tracer.linear import refined

N, M = 90, 60


def kkt(seed, curved=True):
    """A banded KKT matrix with an indefinite Hessian, and its upper triangle's places."""
    random = np.random.default_rng(seed)
    matrix = np.zeros((N + M, N + M))
    matrix[range(N), range(N)] = random.standard_normal(N) * curved
    for row in range(M):
        matrix[row * N // M :, N + row][:3][: N - row * N // M] = random.standard_normal(3)[: N - row * N // M]
    matrix = np.triu(matrix) + np.triu(matrix, 1).T
    return matrix, np.nonzero(np.triu(matrix))


def storages(rows, columns):
    return DenseStorage(rows, columns, N + M), SparseStorage(rows, columns, N, N + M)


@pytest.mark.parametrize("seed", range(5))
def test_products_solves_and_inertia_agree_with_numpy(seed):
    matrix, places = kkt(seed)
    shift, rhs = np.r_[np.zeros(N), np.full(M, -1e-6)], np.arange(N + M, dtype=float)
    for storage in storages(*places):
        stored = storage.assemble(matrix[places])
        factors = storage.factor(stored, np.zeros(N + M), shift)
        assert storage.multiply(stored, rhs) == pytest.approx(matrix @ rhs)
        assert factors.negatives == np.count_nonzero(np.linalg.eigvalsh(matrix + np.diag(shift)) < 0)
        solution = refined(rhs, factors.solve, matrix.dot, 1e-12, lambda: False)
        assert solution == pytest.approx(np.linalg.solve(matrix, rhs), rel=1e-7)


def test_a_zero_pivot_leads_to_a_firmer_factorisation_and_then_to_pivoting():
    matrix, places = kkt(0, curved=False)
    shift, rhs = np.r_[np.arange(N) % 3 == 2, np.zeros(M)], np.ones(N + M)
    storage = storages(*places)[1]
    weak = storage.factor(storage.assemble(matrix[places]), shift, np.r_[np.full(N, 1e-15), np.full(M, -1e-15)])
    firmer = weak.stabilised(pivoting=False)
    assert firmer.stabilised(pivoting=False) is firmer
    ladder = firmer, firmer.stabilised(pivoting=True)
    errors = [np.abs((matrix + np.diag(shift)) @ factors.solve(rhs) - rhs).max() for factors in ladder]
    assert errors[1] < 1e-6 < errors[0] < 1e-2


def test_factors_outlive_later_factorisations():
    matrix, places = kkt(1)
    storage, rhs = storages(*places)[1], np.ones(N + M)
    stored = storage.assemble(matrix[places])
    first = storage.factor(stored, np.r_[np.ones(N), -np.ones(M)], 0 * rhs)
    before = first.solve(rhs)
    storage.factor(stored, np.r_[np.full(N, 9.0), -np.ones(M)], 0 * rhs)
    assert np.array_equal(first.solve(rhs), before)
