import gc
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ctopt
from benchmarks.medium_problems import heating
from ctopt._kernels.pattern import Pattern
from ctopt._kkt import matrices
from ctopt._kkt.matrices import Factoriser, factoriser_for
from ctopt._tracer.linear import refined

N, M = 90, 60


def kkt(seed, curved=True):
    """A banded KKT matrix with an indefinite Hessian, and the places of its lower triangle, the Hessian's first."""
    random = np.random.default_rng(seed)
    matrix = np.zeros((N + M, N + M))
    matrix[range(N), range(N)] = random.standard_normal(N) * curved
    for row in range(M):
        matrix[row * N // M :, N + row][:3][: N - row * N // M] = random.standard_normal(3)[: N - row * N // M]
    matrix = np.triu(matrix) + np.triu(matrix, 1).T
    return matrix, np.nonzero(np.tril(matrix))


def factoriser(places, variables=N, order=N + M):
    return Factoriser(*places, Pattern(*places, variables, order))


KINDS = {"small": {"DENSE_ORDER": 200}, "dense": {"DENSE_FILL": 0}, "sparse": {}, "heavy": {"HEAVY_FILL": 0}}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("pivoted", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_products_solves_and_inertia_agree_with_numpy(seed, pivoted, kind, monkeypatch):
    for name, value in KINDS[kind].items():
        monkeypatch.setattr(matrices, name, value)
    matrix, places = kkt(seed)
    shift, rhs = np.r_[np.zeros(N), np.full(M, -1e-6)], np.arange(N + M, dtype=float)
    factors = factoriser(places).factor(matrix[places], shift, pivoted)
    assert Pattern(*places, N, N + M).multiply(matrix[places], rhs) == pytest.approx(matrix @ rhs)
    assert factors.negatives == np.count_nonzero(np.linalg.eigvalsh(matrix + np.diag(shift)) < 0)
    solution = refined(rhs, factors.solve, matrix.dot, 1e-12, lambda: False)
    assert solution == pytest.approx(np.linalg.solve(matrix, rhs), rel=1e-7)


def test_pivoting_finds_the_true_inertia_where_the_diagonal_is_zero():
    matrix, places = kkt(0, curved=False)
    shift, rhs = np.r_[np.where(np.arange(N) % 3 == 2, (-1.0) ** np.arange(N), 0), np.zeros(M)], np.ones(N + M)
    quick, stable = (factoriser(places).factor(matrix[places], shift, pivoted) for pivoted in (False, True))
    assert not factoriser(places).is_sound(quick, matrix[places], shift)
    assert stable.negatives == np.count_nonzero(np.linalg.eigvalsh(matrix + np.diag(shift)) < 0)
    assert (matrix + np.diag(shift)) @ stable.solve(rhs) == pytest.approx(rhs, abs=1e-6)


@pytest.mark.parametrize("pivoted", [False, True])
def test_factors_outlive_later_factorisations(pivoted):
    matrix, places = kkt(1)
    storage, rhs = factoriser(places), np.ones(N + M)
    stored = matrix[places]
    first = storage.factor(stored, np.r_[np.ones(N), -np.ones(M)], pivoted)
    before = first.solve(rhs)
    storage.factor(stored, np.r_[np.full(N, 9.0), -np.ones(M)], pivoted)
    assert np.array_equal(first.solve(rhs), before)


def test_a_matrix_that_is_not_finite_gives_no_solution():
    matrix, places = kkt(1)
    factors = factoriser(places).factor(matrix[places], np.full(N + M, np.nan), pivoted=True)
    assert np.isnan(factors.solve(np.ones(N + M))).all()


@pytest.mark.parametrize(("dimensions", "side", "heavy"), [(1, 3000, False), (2, 50, False), (3, 18, True)])
def test_only_heavy_fill_gets_a_dearer_ordering(dimensions, side, heavy):
    grid = np.arange(side**dimensions).reshape([side] * dimensions)
    ends = [np.concatenate([np.delete(grid, k, axis).ravel() for axis in range(dimensions)]) for k in (-1, 0)]
    assert bool(factoriser(ends, grid.size, grid.size).ordering) is heavy


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_factors_may_be_dropped_by_another_thread():
    matrix, places = kkt(1)

    def factorise():
        return [factoriser(places).factor(matrix[places], np.zeros(N + M), pivoted=True)]

    with ThreadPoolExecutor(1) as pool:
        held = pool.submit(factorise).result()
        assert held.pop().negatives == np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)
        gc.collect()


def test_refinement_does_not_blow_up_on_a_system_without_a_solution():
    matrix, rhs = np.array([[1.0, 1.0], [1.0, 1.0]]) / 3, np.array([1.0, 1.1])
    inverse = np.linalg.inv(matrix + 1e-6 * np.eye(2))
    assert np.abs(refined(rhs, inverse.dot, matrix.dot, 1e-12, lambda: False)).max() < 1e6


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threaded_factors_repeat_exactly_and_survive_a_fork():
    nlp, data = heating(16, 3)
    problem, context = ctopt.Problem(nlp, **data), multiprocessing.get_context("fork")
    first, queue = ctopt.solve(problem), context.Queue()
    assert problem._canonical.functions.workspace(factoriser_for).ordering
    child = context.Process(target=lambda: queue.put(ctopt.solve(problem).x), daemon=True)
    child.start()
    assert np.array_equal(queue.get(timeout=120), first.x)
    child.join()
