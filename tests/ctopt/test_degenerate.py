"""Problems whose solutions are not regular, and the work that the default method spends."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import ctopt


@pytest.mark.parametrize("first_year", [1900, 1990, 2100])
def test_a_polynomial_in_calendar_years_is_no_success_short_of_the_least_squares(first_year):
    years = first_year + np.arange(25.0)
    centred = years - years.mean()
    measured = 40 - 0.7 * centred + 0.02 * centred**3 + np.cos(years)
    least = np.linalg.lstsq(np.vander(centred, 4), measured, rcond=None)[1][0]
    c = ca.SX.sym("c", 4)
    result = ctopt.solve(ctopt.Problem({"x": c, "f": ca.sumsqr(np.vander(years, 4) @ c - measured)}))
    assert not result.success or result.f == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("periods", [10, 40])
def test_goals_that_can_all_be_met_cost_nothing(periods):
    order, stock, miss = ca.SX.sym("order", periods), ca.SX.sym("stock", periods), ca.SX.sym("miss", periods)
    demand = 2 + np.cos(np.arange(periods) / 3)
    balance = ca.diff(ca.vertcat(5, stock)) - order + demand
    nlp = {"x": [order, stock, miss], "f": ca.sumsqr(miss), "g": ca.vertcat(balance, stock + miss, stock - miss)}
    lbx, lbg, ubg = (np.repeat(limit, periods) for limit in ([0, -np.inf, 0], [0, 4, -np.inf], [0, np.inf, 6]))
    result = ctopt.solve(ctopt.Problem(nlp, lbx=lbx, lbg=lbg, ubg=ubg))
    assert result.success, result.message
    assert result.f <= 1e-10
    assert [stage.name for stage in result.stages] == ["simultaneous"]


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
def test_a_solution_at_the_apex_of_a_cone(size):
    x = ca.SX.sym("x", 3)
    nlp = {"x": x, "f": ca.sumsqr(x / size - ca.DM([0.3, 0.1, -1])), "g": x[0] ** 2 + x[1] ** 2 - x[2] ** 2}
    result = ctopt.solve(ctopt.Problem(nlp, x0=[0, 0, size], lbx=[None, None, 0], ubg=0))
    assert result.success, result.message
    assert result.x / size == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_a_transport_problem_with_a_redundant_row_and_tied_costs_needs_no_fallback(seed):
    random = np.random.default_rng(seed)
    plan, prices = random.integers(0, 3, (12, 14)), random.integers(1, 4, 12 * 14)
    rows = np.vstack((np.kron(np.eye(12), np.ones(14)), np.kron(np.ones(12), np.eye(14))))
    totals, x = rows @ plan.ravel(), ca.SX.sym("x", prices.size)
    nlp = {"x": x, "f": ca.dot(ca.DM(prices), x), "g": ca.sparsify(ca.DM(rows)) @ x}
    result = ctopt.solve(ctopt.Problem(nlp, lbx=0, lbg=totals, ubg=totals))
    assert result.success, result.message
    assert result.f == pytest.approx(linprog(prices, A_eq=rows, b_eq=totals).fun, rel=1e-8)
    assert {stage.name for stage in result.stages} == {"simultaneous"}


@pytest.mark.parametrize(("links", "span"), [(300, 150.0), (200, 120.0), (250, 140.0)])
def test_a_long_chain_of_rigid_links_hangs_as_the_catenary_does(links, span):
    joints, grid = ca.SX.sym("x", 2, links - 1), np.linspace(0, 1, links + 1)[1:-1]
    steps = ca.diff(ca.horzcat(ca.DM([0, 0]), joints, ca.DM([span, 0])), 1, 1)
    start = np.column_stack((span * grid, -0.4 * links * np.minimum(grid, 1 - grid))).ravel()
    nlp = {"x": ca.vec(joints), "f": ca.sum2(joints[1, :]), "g": ca.sum1(steps**2).T}
    result = ctopt.solve(ctopt.Problem(nlp, x0=start, lbg=1, ubg=1))
    a = brentq(lambda a: 2 * a * np.sinh(span / 2 / a) - links, 10, 100)
    assert result.success, result.message
    assert result.x[1::2].min() == pytest.approx(a - a * np.cosh(span / 2 / a), rel=1e-4)
    assert result.counts["factorisations"] <= 20


def test_a_bounded_variable_that_nothing_uses_stays_at_its_start():
    x = ca.SX.sym("x", 2)
    result = ctopt.solve(ctopt.Problem({"x": x, "f": ca.cosh(x[0] - 1)}, x0=[3, 2], lbx=0))
    assert result.success and result.x == pytest.approx([1, 2])


def test_the_counts_are_those_of_one_solve_alone():
    x = ca.SX.sym("x", 2)
    problem = ctopt.Problem({"x": x, "f": 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2}, x0=[-1.2, 1])
    first, second = ctopt.solve(problem), ctopt.solve(problem)
    assert set(first.counts) == {"factorisations", "solves", "evaluations"}
    assert first.steps <= first.counts["factorisations"] <= 30  # Newton's method with a line search takes 21
    assert second.counts["factorisations"] == first.counts["factorisations"] < first.counts["solves"]


def test_a_callback_sees_the_parameter_of_the_stage_fall():
    x, seen = ca.SX.sym("x", 3), []
    problem = ctopt.Problem({"x": x, "f": ca.sum1(ca.exp(x)), "g": ca.sum1(x)}, x0=[3, 0, -1], lbg=1, lbx=-2)
    result = ctopt.solve(problem, callback=lambda progress: seen.append(progress.p))
    assert result.x == pytest.approx(1 / 3)
    assert seen == sorted(seen, reverse=True) and seen[-1] < seen[0] <= 1


@pytest.mark.parametrize("size", [20, 100])
def test_smoothed_absolute_values_are_passed_together_and_not_one_by_one(size):
    """The least Σ|u| that reaches a target puts all effort where the gain is greatest."""
    u, gains = ca.SX.sym("u", size), np.linspace(0.1, 1, size)
    nlp = {"x": u, "f": ca.sum1(ca.sqrt(u**2 + 1e-10)), "g": ca.dot(gains, u)}
    result = ctopt.solve(ctopt.Problem(nlp, lbx=-1, ubx=1, lbg=gains[-size // 4 :].sum() + gains[-size // 4 - 1] / 2))
    assert result.success
    assert result.f == pytest.approx(size // 4 + 0.5, abs=1e-5 * size)
    assert result.counts["factorisations"] < 100


@pytest.mark.parametrize(("links", "span"), [(50, 0.6), (120, 0.7), (200, 0.8)])
def test_a_chain_of_rigid_links_falls_in_a_few_steps(links, span):
    """Its cost is linear. At rest the links' slopes rise evenly, as the horizontal tension is the same in all."""
    joints, grid = ca.SX.sym("x", 2, links - 1), np.linspace(0, 1, links + 1)[1:-1]
    differences = ca.diff(ca.horzcat(ca.DM([0, 0]), joints, ca.DM([span * links, 0])), 1, 1)
    start = links * np.column_stack((span * grid, -0.4 * np.minimum(grid, 1 - grid))).ravel()
    nlp = {"x": ca.vec(joints), "f": ca.sum2(joints[1, :]), "g": ca.sum1(differences**2).T}
    result = ctopt.solve(ctopt.Problem(nlp, x0=start, lbg=1, ubg=1))
    across, up = np.diff(result.x.reshape(-1, 2), axis=0).T
    assert result.success and result.counts["factorisations"] <= 20
    assert np.ptp(np.diff(up / across)) < 1e-7


def test_a_fit_whose_multipliers_are_huge_does_not_jam_on_its_limits():
    """The nearest convex sequence to a wave. Second differences make the multipliers of size n²."""
    n = 6000
    x, grid = ca.SX.sym("x", n), np.linspace(0, 1, n)
    wave = np.cos(4 * np.pi * grid) + 0.1 * np.sin(np.arange(n))
    nlp = {"x": x, "f": ca.sumsqr(x - wave) / 2, "g": ca.diff(x, 2)}
    result = ctopt.solve(ctopt.Problem(nlp, lbg=0))
    assert result.success and result.counts["factorisations"] < 150
    assert (result.x - wave) @ result.x == pytest.approx(0, abs=1e-6 * n)  # as for any projection on a cone
