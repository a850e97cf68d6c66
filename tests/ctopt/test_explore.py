import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import casadi as ca
import numpy as np
import pytest

import ctopt

x = ca.SX.sym("x", 2)
HIMMELBLAU = ctopt.Problem({"x": x, "f": (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2})


@pytest.fixture(scope="module")
def found():
    return ctopt.explore(HIMMELBLAU)


def assert_same(results, expected):
    assert np.array_equal([result.x for result in results], [result.x for result in expected])
    assert results[0].value(x[0]) == expected[0].x[0]


def test_all_of_himmelblaus_stationary_points(found):
    assert [result.kind for result in found] == ["minimum"] * 4 + ["saddle"] * 4 + ["maximum"]
    minima = sorted(result.x.tolist() for result in found[:4])
    expected = [[-3.779310, -3.283186], [-2.805118, 3.131313], [3, 2], [3.584428, -1.848127]]
    assert np.array(minima) == pytest.approx(np.array(expected), abs=1e-6)
    assert all(result.success and result.stages for result in found)


def test_a_process_pool_gives_the_same_list(found):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert_same(ctopt.explore(HIMMELBLAU, executor=pool), found)


def test_a_dask_cluster_gives_the_same_list(found):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert_same(ctopt.explore(HIMMELBLAU, executor=client.get_executor()), found)


def test_a_dead_worker_loses_nothing(found):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:

        def end_the_worker(progress):
            if progress.step == 8:
                pool.submit(os._exit, 1)

        with pytest.warns(RuntimeWarning, match="executor failed"):
            assert_same(ctopt.explore(HIMMELBLAU, executor=pool, callback=end_the_worker), found)


def test_it_ends_by_itself_among_endless_minima(nlp):
    results = ctopt.explore(nlp(lambda a: ca.sin(a), [1]))
    assert len(results) > 4
    assert results[0].f == pytest.approx(-1)


def test_a_line_of_minima_is_not_listed_without_end(nlp):
    results = ctopt.explore(nlp(lambda a, b: (a - b) ** 2, [1, 0]))
    assert [result.kind for result in results] == ["degenerate"] * len(results)
    assert 1 <= len(results) <= 30


def test_minima_on_bounds(nlp):
    results = ctopt.explore(nlp(lambda a, b: -(a**2) - b**2, [0.1, 0.1], lbx=[-1, -2], ubx=[3, 4]))
    assert [result.f for result in results if result.kind == "minimum"] == pytest.approx([-25, -17, -13, -5])


def test_nothing_is_found_on_an_infeasible_problem(nlp):
    assert ctopt.explore(nlp(lambda a: (a, [a**2]), [1], ubg=-1)) == []


def test_a_callback_ends_the_search_with_what_it_has():
    assert [result.kind for result in ctopt.explore(HIMMELBLAU, callback=lambda progress: True)] == ["minimum"]


def best_minima_of_shubert(nlp, starts, seed=0):
    def shubert(*entries):
        first, second = (sum(k * ca.cos((k + 1) * entry + k) for k in range(1, 6)) for entry in entries)
        return first * second

    problem = nlp(shubert, [0, 0], lbx=-10, ubx=10)
    results = ctopt.explore(problem, max_time=600, seed=seed, callback=lambda progress: progress.step >= starts)
    return sum(result.f < -186.73 for result in results)


def test_all_eighteen_best_minima_of_shuberts_function(nlp):
    assert best_minima_of_shubert(nlp, 2500) == 18


def test_the_best_minima_come_before_the_others(nlp):
    """The function has 760 minima, so 600 starts cannot visit all."""
    assert sum(best_minima_of_shubert(nlp, 600, seed) for seed in range(3)) >= 3 * 15


def test_starts_of_the_users_own(nlp):
    problem = nlp(lambda a: -ca.exp(-(a**2)) - 2 * ca.exp(-((a - 500) ** 2)), [0.5])
    assert ctopt.explore(problem, vary=lambda x, size, random: 500 + random.normal(size=1))[0].f == pytest.approx(-2)
    with pytest.raises(TypeError, match="vary must be a function"):
        ctopt.explore(problem, vary=3)
    with pytest.raises(ValueError, match="vary's result"):
        ctopt.explore(problem, vary=lambda x, size, random: [1, 2])
