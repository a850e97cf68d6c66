"""Seeded convex QPs with a planted solution."""

import casadi as ca
import numpy as np
import pytest

import ctopt


def planted(seed, degenerate=False, size=None):
    """min ½xᵀQx + cᵀx with lower ≤ (x, Ax) ≤ upper, where c makes a chosen point and multipliers optimal."""
    random = np.random.default_rng(seed)
    n = size or int(random.integers(2, 12))
    m = int(random.integers(1, 2 * n))
    root = random.standard_normal((n, n))
    quadratic = root @ root.T / n + 0.1 * np.eye(n)
    rows = np.vstack((np.eye(n), random.standard_normal((m, n)) * (random.random((m, n)) < 6 / n)))
    x = random.standard_normal(n)
    active = np.zeros(n + m, dtype=bool)
    active[random.permutation(n + m)[: random.integers(0, n + 3 if degenerate else n)]] = True
    sides = random.choice([-1, 1], n + m) * active
    multipliers = sides * random.uniform(0.1, 2, n + m) * (random.random(n + m) > 0.4 * degenerate)
    room = np.where(random.random((2, n + m)) < 0.5, np.inf, random.uniform(0.1, 2, (2, n + m)))
    equal = active & (random.random(n + m) < 0.2)
    lower, upper = (
        rows @ x - np.where(equal | (sides < 0), 0, room[0]),
        rows @ x + np.where(equal | (sides > 0), 0, room[1]),
    )
    return quadratic, -quadratic @ x - rows.T @ multipliers, rows[n:], lower, upper, x


def solve(quadratic, linear, rows, lower, upper, units=1.0):
    """In the variables y = x / units."""
    n = linear.size
    y = ca.SX.sym("y", n)
    x = ca.DM(units * np.ones(n)) * y
    nlp = {"x": y, "f": ca.bilin(quadratic, x, x) / 2 + ca.dot(linear, x), "g": ca.sparsify(ca.DM(rows)) @ x}
    result = ctopt.solve(ctopt.Problem(nlp, lbx=lower[:n] / units, ubx=upper[:n] / units, lbg=lower[n:], ubg=upper[n:]))
    assert result.success, result.message
    return result.x * units


@pytest.mark.parametrize("degenerate", [False, True])
def test_the_planted_solution_is_found(degenerate):
    for seed in range(100):
        *problem, x = planted(seed, degenerate, size=70 if seed % 25 == 0 else None)
        assert solve(*problem) == pytest.approx(x, abs=1e-6), seed


def test_limits_with_zero_multipliers_cost_no_digits():
    for seed in range(35, 50):
        *problem, x = planted(seed, degenerate=True, size=70)
        assert solve(*problem) == pytest.approx(x, abs=1e-10), seed


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_rescaling_a_variable_changes_nothing(factor):
    for seed in range(60):
        *problem, x = planted(seed)
        units = np.where(np.arange(x.size) == seed % x.size, factor, 1.0)
        assert solve(*problem, units) == pytest.approx(x, abs=1e-6), seed


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_rescaling_a_row_changes_nothing(factor):
    for seed in range(60):
        quadratic, linear, rows, lower, upper, x = planted(seed)
        scales = np.where(np.arange(lower.size) == x.size + seed % len(rows), factor, 1.0)
        found = solve(quadratic, linear, rows * scales[x.size :, None], lower * scales, upper * scales)
        assert found == pytest.approx(x, abs=1e-6), seed


def test_repeating_the_rows_changes_nothing():
    for seed in range(60):
        quadratic, linear, rows, lower, upper, x = planted(seed)
        twice = [np.append(bound, bound[x.size :]) for bound in (lower, upper)]
        assert solve(quadratic, linear, np.vstack((rows, rows)), *twice) == pytest.approx(x, abs=1e-6), seed


@pytest.mark.parametrize("seed", range(24))
def test_a_sweep_of_a_degenerate_lp_or_qp_agrees_with_single_solves(seed):
    """Small integers make corners coincide and rows depend on each other."""
    random = np.random.default_rng(seed)
    n, m = random.integers(2, 6), random.integers(1, 5)
    x, p = ca.SX.sym("x", n), ca.SX.sym("p")
    slope, drift, rows, limits = (ca.DM(random.integers(-2, 3, shape) * 1.0) for shape in (n, n, (m, n), m))
    nlp = {"x": x, "p": p, "f": ca.dot(slope + p * drift, x) + seed % 2 * ca.sumsqr(x) / 2, "g": rows @ x}
    problem = ctopt.Problem(nlp, p=0, lbx=-1, ubx=1 + p / 3 if seed % 3 else 1, ubg=ca.fabs(limits))
    path = ctopt.sweep(problem, p, 3)
    assert path.success, path.message
    for value in 0.37, 1.21, 2.63:
        assert path.at(value)[0].f == pytest.approx(ctopt.solve(problem, p=value).f, abs=1e-6)
