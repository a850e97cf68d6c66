"""Sweeps through ties, dependent constraints and jumps, against single solves and closed forms."""

import casadi as ca
import numpy as np
import pytest

import ctopt


def transport(random, x, p):
    """One of its equations is redundant, and whole numbers make ties of all kinds."""
    rows = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
    prices = random.integers(1, 4, 12) + p * random.integers(-1, 2, 12)
    amounts = np.array([4, 4, 4, 3, 3, 3, 3]) + p * random.integers(2) * np.array([1, -1, 0, 0, 1, 0, -1])
    return ca.dot(prices, x), rows @ x - amounts, {"lbx": 0, "lbg": 0, "ubg": 0}


def vertices(random, x, p):
    """Far more rows than variables meet in one point, which they leave or pass as they move."""
    rows, drift = random.integers(-1, 2, (24, 12)), random.integers(0, 2, 24)
    prices = random.integers(-2, 3, 12) + p * random.integers(-1, 2, 12)
    return (
        ca.dot(prices, x),
        rows @ x - drift * (p - 1) ** random.choice([0, 2]) / 2 - (drift == 0) * p * random.integers(2),
        {"lbx": -1, "ubx": 1, "ubg": 0},
    )


def flat(random, x, p):
    """A quadratic cost of low rank, with rows that are stated twice."""
    factor, rows = random.integers(-1, 2, (3, 12)), np.tile(random.integers(-1, 2, (4, 12)), (2, 1))
    cost = ca.sumsqr(factor @ x) / 2 + ca.dot(random.integers(-2, 3, 12) + p * random.integers(-1, 2, 12), x)
    return cost, rows @ x, {"lbx": -1, "ubx": 1, "ubg": np.tile(random.integers(0, 2, 4), 2)}


def classifier(random, x, p):
    """The dual of a support vector machine on a grid. Its bounds start equal."""
    signs = np.repeat([1, -1], 6)
    data = (random.integers(-1, 2, (12, 2)) + (signs[:, None] > 0)) * signs[:, None]
    return ca.sumsqr(data.T @ x) / 2 - ca.sum1(x), ca.dot(signs, x), {"lbx": 0, "ubx": p, "lbg": 0, "ubg": 0}


def projection(random, x, p):
    """The solution is unique, and the multipliers are not."""
    rows = random.integers(-1, 2, (20, 12))
    target = random.integers(-2, 3, 12) + p * random.integers(-2, 3, 12)
    return ca.sumsqr(x - target), ca.vertcat(rows @ x, (rows[:4] + rows[4:8]) @ x), {"lbx": -1, "ubx": 1 + p, "ubg": 0}


KINDS = transport, vertices, flat, classifier, projection


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_every_point_agrees_with_a_single_solve(kind, seed):
    random, x, p = np.random.default_rng([seed, KINDS.index(kind)]), ca.SX.sym("x", 12), ca.SX.sym("p")
    cost, rows, bounds = kind(random, x, p)
    start, end = (0, 3) if seed % 2 else (3, 0)
    problem = ctopt.Problem({"x": x, "p": p, "f": cost, "g": rows}, p=start, **bounds)
    path = ctopt.sweep(problem, p, end)
    assert path.success, path.message
    assert path.is_minimum.all()
    assert np.all(np.diff(path.p) * (end - start) > -1e-9)
    assert {event.kind for event in path.events} <= {"activation", "release"}
    assert len({(event.kind, event.name, round(event.p, 8)) for event in path.events}) == len(path.events)
    constraints, close = ca.Function("g", [x, p], [rows]), path.tol * (1 + np.abs(path.f).max())
    costs, single = {}, None
    for value in np.unique(path.p.round(12)):
        costs[value] = (single := ctopt.solve(problem, p=value, warm_start=single)).f
    for value, point, f in zip(path.p.round(12), path.x, path.f):
        moved, g = problem.replace(p=value), constraints(point, value).full().ravel()
        assert f == pytest.approx(costs[value], abs=close)
        assert max(np.max(moved.lbg - g), np.max(g - moved.ubg), np.max(point - moved.ubx)) < path.tol
    for value in *random.uniform(0, 3, 2), 1:
        found, single = path.at(value), ctopt.solve(problem, p=value)
        assert [result.f for result in found] == pytest.approx([single.f] * max(len(found), 1), abs=10 * close)


def lasso_knots(data, response):
    """On each piece, the coefficients and the correlations are linear in the penalty."""
    penalty, signs = np.abs(data.T @ response).max(), np.zeros(data.shape[1])
    first = np.abs(data.T @ response).argmax()
    signs[first], knots = np.sign(data.T @ response)[first], [penalty]
    while True:
        on = signs != 0
        level, slope = np.zeros((2, signs.size))
        level[on], slope[on] = np.linalg.solve(
            data[:, on].T @ data[:, on], np.c_[data[:, on].T @ response, signs[on]]
        ).T
        pull, rate = data.T @ (response - data @ level), data.T @ data @ slope
        with np.errstate(all="ignore"):
            times = np.array([np.where(on, level / slope, 0), *(np.where(on, 0, pull / (s - rate)) for s in (1, -1))])
        times[~(times < penalty * (1 - 1e-9))] = 0
        (way, entry), penalty = np.unravel_index(times.argmax(), times.shape), times.max()
        if penalty <= 0:
            return knots
        signs[entry] = [0, 1, -1][way]
        knots.append(penalty)


@pytest.mark.parametrize("seed", range(5))
def test_the_knots_of_the_lasso(seed):
    random = np.random.default_rng(seed)
    data = random.standard_normal((30, 15)) + 2 * random.standard_normal((30, 1))
    response = data @ random.standard_normal(15) + random.standard_normal(30)
    parts, penalty, knots = ca.SX.sym("parts", 15, 2), ca.SX.sym("penalty"), lasso_knots(data, response)
    cost = ca.sumsqr(data @ (parts[:, 0] - parts[:, 1]) - response) / 2 + penalty * ca.sum1(ca.vec(parts))
    problem = ctopt.Problem({"x": ca.vec(parts), "p": penalty, "f": cost}, p=1.1 * knots[0], lbx=0)
    path = ctopt.sweep(problem, penalty, knots[-1] / 2)
    assert [event.p for event in path.events] == pytest.approx(knots, rel=1e-8)


def test_a_classifier_over_four_decades():
    signs = np.repeat([1.0, -1.0], 10)
    data = (np.random.default_rng(1).normal(size=(20, 2)) + 0.7 * signs[:, None]) * signs[:, None]
    x, limit = ca.SX.sym("x", 20), ca.SX.sym("limit")
    nlp = {"x": x, "p": limit, "f": ca.sumsqr(data.T @ x) / 2 - ca.sum1(x), "g": ca.dot(signs, x)}
    problem = ctopt.Problem(nlp, p=0.01, lbx=0, ubx=limit, lbg=0, ubg=0)
    path = ctopt.sweep(problem, limit, 100)
    assert (path.success, path.p.size < 200) == (True, True)
    for value in np.geomspace(0.011, 100, 20):
        assert path.at(value)[0].f == pytest.approx(ctopt.solve(problem, p=value).f, rel=1e-8)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
def test_an_infinite_curvature_on_a_bound_has_no_effect(family, power):
    problem = family(lambda x, y, p: (x - p**2) ** 2 + y**power + y, [1, 1], 1, lbx=[-9, 0])
    assert ctopt.solve(problem).sensitivity().ravel() == pytest.approx([2, 0])
    path = ctopt.sweep(problem, "p", 2)
    assert path.success
    assert path.x == pytest.approx(np.column_stack((path.p**2, 0 * path.p)), abs=1e-8)


def test_an_infinite_slope_by_another_parameter_has_no_effect():
    x, p = ca.SX.sym("x"), ca.SX.sym("p", 2)
    problem = ctopt.Problem({"x": x, "p": p, "f": (x - p[0] - ca.sqrt(p[1])) ** 2}, p=[1, 0])
    assert ctopt.solve(problem).sensitivity([p[0]]).item() == pytest.approx(1)
    assert ctopt.sweep(problem, p[0], 2).x[-1] == pytest.approx(2)
