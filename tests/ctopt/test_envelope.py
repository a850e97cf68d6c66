from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import ctopt


def jumps(path):
    return [event.p for event in path.events if event.kind == "jump"]


@pytest.fixture
def wells(family):
    return family(lambda a, p: a**4 / 4 - a**2 / 2 - p * a, [-1], -1)


def test_two_wells_swap_where_they_cost_the_same(wells):
    path = ctopt.envelope(wells, "p", 1.5)
    assert path.success
    assert jumps(path) == pytest.approx([0], abs=1e-9)
    assert [result.x[0] for result in path.at(jumps(path)[0])] == pytest.approx([-1, 1])
    for p in np.linspace(-1, 1.5, 37):
        roots = np.roots([1, 0, -1, -p])
        (result,) = path.at(p)
        assert result.x[0] == pytest.approx(np.sign(p) * np.abs(roots[np.isreal(roots)]).max(), abs=1e-7)
    assert np.all(np.diff(path.p) >= 0)


def test_it_runs_in_the_direction_asked_for(wells):
    path = ctopt.envelope(wells.replace(p=1, ubx=1.2), "p", -1)
    assert [(event.kind, round(event.p, 8)) for event in path.events] == [("release", 0.528), ("jump", 0)]
    assert path.p[[0, -1]] == pytest.approx([1, -1])


def front(first):
    return 1 - np.sqrt(first) - first * np.sin(10 * np.pi * first)


@pytest.mark.parametrize(("start", "to"), [(1, 1e-3), (1e-3, 1)])
def test_the_five_pieces_of_zdt3(family, start, to):
    def zdt3(*x):
        g = 1 + 9 * sum(x[1:-1]) / 29
        return g * (1 - ca.sqrt(x[0] / g) - x[0] / g * ca.sin(10 * np.pi * x[0])), [x[0] - x[-1]]

    path = ctopt.envelope(family(zdt3, np.full(30, 0.5), start, lbx=0, ubx=1, ubg=0), "p", to)
    ends = [minimize_scalar(front, (a - 0.02, a, a + 0.02), tol=1e-12).x for a in (0.08, 0.26, 0.45, 0.65, 0.85)]
    starts = [brentq(lambda a, end=end: front(a) - front(end), end + 0.09, after) for end, after in zip(ends, ends[1:])]
    assert path.success
    assert sorted(jumps(path)) == pytest.approx(starts, abs=1e-7)
    assert sorted(event.p for event in path.events if event.name == "g[0]") == pytest.approx(ends, abs=1e-7)
    for p in np.linspace(1e-3, 1, 50):
        assert path.at(p)[0].f == pytest.approx(min(front(a) for a in [p, *ends] if a <= p), abs=1e-8)


def test_a_branch_that_ends_is_a_jump_in_cost(family):
    """Two discs of feasible points, of which the cheaper shrinks to nothing at p = 0."""
    path = ctopt.envelope(family(lambda a, p: (a, [((a + 2) ** 2 + p) * ((a - 2) ** 2 - 1)]), [0], -1, ubg=0), "p", 1)
    assert path.success
    assert jumps(path) == pytest.approx([0], abs=1e-6)
    assert [path.at(p)[0].f for p in (-0.25, 0.25)] == pytest.approx([-2.5, 1])


def test_values_without_a_minimum_are_named(family):
    path = ctopt.envelope(family(lambda a, p: (a, [a**2 + 1 - p**2]), [0], -2, ubg=0), "p", 2)
    assert path.status == "stalled"
    assert "No minimum was found for p from -1" in path.message
    assert jumps(path) == pytest.approx([-1, 1], abs=1e-6)
    assert path.at(0) == []
    assert [path.at(p)[0].f for p in (-1.25, 1.25)] == pytest.approx([-0.75, -0.75])
    assert np.isnan(path.plot().axes[0].lines[0].get_ydata()).any()


def test_nothing_is_found_on_an_infeasible_problem(family):
    path = ctopt.envelope(family(lambda a, p: (a, [a**2 + p]), [0], 1, ubg=0), "p", 2)
    assert (path.success, path.p.size, path.at(1.5)) == (False, 0, [])


def test_mirror_images_make_no_jump(family):
    path = ctopt.envelope(family(lambda a, p: a**4 / 4 - p * a**2 / 2, [0.3], -1), "p", 1)
    assert path.success
    assert jumps(path) == []
    assert path.at(0.49)[0].f == pytest.approx(-(0.49**2) / 4)


@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_a_fine_grid(family, seed):
    sizes, phases = np.random.default_rng(seed).uniform(0, [[1], [6]], (2, 4))

    def cost(a, p, sin=ca.sin):
        return (a - p) ** 2 / 4 + sum(size * sin((k + 1) * a + phases[k]) for k, size in enumerate(sizes))

    path, grid = ctopt.envelope(family(cost, [0], -5, lbx=-6, ubx=6), "p", 5), np.linspace(-6, 6, 100_001)
    for p in np.linspace(-5, 5, 41):
        assert path.at(p)[0].f == pytest.approx(cost(grid, p, np.sin).min(), abs=1e-6)


def test_a_file_keeps_the_jumps(wells, tmp_path):
    ctopt.envelope(wells, "p", 1).save(tmp_path / "path")
    path = ctopt.load(tmp_path / "path", wells)
    assert jumps(path) == pytest.approx([0], abs=1e-9)
    assert [np.sign(result.x[0]) for p in (-0.01, 0.01) for result in path.at(p)] == [-1, 1]


def test_executors_give_the_same_path(wells):
    from distributed import Client, LocalCluster

    expected = ctopt.envelope(wells, "p", 1)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert np.array_equal(ctopt.envelope(wells, "p", 1, executor=pool).x, expected.x)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert np.array_equal(ctopt.envelope(wells, "p", 1, executor=client.get_executor()).x, expected.x)


def test_limits_keep_what_was_found(wells):
    assert ctopt.envelope(wells, "p", 1, max_time=0).status == "limit"
    stopped = ctopt.envelope(wells, "p", 1, callback=lambda progress: progress.step > 20)
    assert (stopped.status, len(stopped.at(-0.5))) == ("stopped", 1)


def test_an_empty_range_is_refused(wells):
    with pytest.raises(ValueError, match="use explore"):
        ctopt.envelope(wells, "p", -1)
