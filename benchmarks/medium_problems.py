"""NLPs of a hundred to a few thousand unknowns, and one with a PDE in three dimensions.

They are after the COPS collection, Lukšan and Vlček's test problems, and Moré, Garbow and Hillstrom's.
"""

import casadi as ca
import numpy as np
from scipy import sparse


def _laplacian(points, dimensions):
    """Times the squared spacing, with zeros on the boundary."""
    line = whole = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (points, points))
    for _ in range(dimensions - 1):
        whole = sparse.kronsum(whole, line)
    return ca.DM(sparse.csc_matrix(whole))


def chained_rosenbrock():
    x = ca.SX.sym("x", 500)
    a, b, c = x[:-2], x[1:-1], x[2:]
    rows = 3 * b**3 + 2 * c - 5 + ca.sin(b - c) * ca.sin(b + c) + 4 * b - a * ca.exp(a - b) - 3
    cost = 100 * ca.sumsqr(x[:-1] ** 2 - x[1:]) + ca.sumsqr(x[:-1] - 1)
    return {"x": x, "f": cost, "g": rows}, {"x0": np.tile([-1.2, 1], 250), "lbg": 0, "ubg": 0}


def broyden():
    x = ca.SX.sym("x", 1000)
    rows = (3 - 2 * x) * x - ca.vertcat(0, x[:-1]) - 2 * ca.vertcat(x[1:], 0) + 1
    return {"x": x, "f": 0, "g": rows}, {"x0": -1, "lbg": 0, "ubg": 0}


def obstacle():
    x, wave = ca.SX.sym("x", 900), np.sin(9.2 * np.arange(1, 31) / 31)
    floor = np.outer(wave, wave).ravel() ** 3
    return {"x": x, "f": ca.bilin(_laplacian(30, 2), x, x) / 2 - ca.sum1(x) / 31**2}, {"x0": 1, "lbx": floor}


def minimal_surface():
    inner, grid = ca.SX.sym("x", 25, 25), np.linspace(0, 1, 27)
    heights = ca.SX(np.outer(4 * grid * (1 - grid), np.ones(27)))
    heights[1:-1, 1:-1] = inner
    across, along = (26 * ca.diff(heights, 1, axis) for axis in (0, 1))
    areas = sum(ca.sqrt(1 + across[:, own] ** 2 + along[own, :] ** 2) for own in (slice(26), slice(1, 27)))
    lower = np.pad(np.ones((11, 11)), 7).ravel()
    return {"x": ca.vec(inner), "f": ca.sum1(ca.vec(areas)) / 1352}, {"x0": 1, "lbx": lower}


def electrons():
    x, (first, second) = ca.SX.sym("x", 3, 40), np.triu_indices(40, 1)
    cost = ca.sum2(ca.sum1((x[:, first.tolist()] - x[:, second.tolist()]) ** 2) ** -0.5)
    start = np.random.default_rng(0).standard_normal((40, 3))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    return {"x": ca.vec(x), "f": cost, "g": ca.sum1(x**2).T}, {"x0": start.ravel(), "lbg": 1, "ubg": 1}


def catenary():
    joints, grid = ca.SX.sym("x", 2, 199), np.linspace(0, 1, 201)[1:-1]
    links = ca.diff(ca.horzcat(ca.DM([0, 0]), joints, ca.DM([120, 0])), 1, 1)
    start = np.column_stack((120 * grid, -80 * np.minimum(grid, 1 - grid))).ravel()
    nlp = {"x": ca.vec(joints), "f": ca.sum2(joints[1, :]), "g": ca.sum1(links**2).T}
    return nlp, {"x0": start, "lbg": 1, "ubg": 1}


def convex_fit():
    x, grid = ca.SX.sym("x", 300), np.linspace(-1, 1, 300)
    measured = grid**2 + 0.1 * np.random.default_rng(0).standard_normal(300)
    return {"x": x, "f": ca.sumsqr(x - measured), "g": ca.diff(x, 2)}, {"x0": 0, "lbg": 0}


def transport():
    random, flows = np.random.default_rng(0), ca.SX.sym("x", 30, 30)
    amounts = random.dirichlet(np.ones(30), 2).ravel()
    cost = ca.dot(random.uniform(1, 10, (30, 30)), flows) + ca.sumsqr(flows)
    nlp = {"x": ca.vec(flows), "f": cost, "g": ca.vertcat(ca.sum1(flows).T, ca.sum2(flows))}
    return nlp, {
        "x0": 0,
        "lbx": 0,
        "lbg": amounts * (np.arange(60) < 30),
        "ubg": np.append([np.inf] * 30, 1.1 * amounts[30:]),
    }


def entropy():
    x, grid = ca.SX.sym("x", 500), np.linspace(-1, 1, 500)
    powers, moments = np.vander(grid, 5, increasing=True).T, [1, 0.1, 0.2, 0.03, 0.1]
    nlp = {"x": x, "f": ca.dot(x, ca.log(x)), "g": ca.mtimes(powers, x)}
    return nlp, {"x0": 1 / 500, "lbx": 0, "lbg": moments, "ubg": moments}


def heating(points=12, dimensions=2):
    """A bounded source steers a semilinear heat equation toward a profile."""
    size, h = points**dimensions, 1 / (points + 1)
    heat, source = ca.SX.sym("heat", size), ca.SX.sym("source", size)
    goal = np.prod(np.meshgrid(*[np.sin(np.pi * h * np.arange(1, points + 1))] * dimensions), axis=0).ravel()
    rows = ca.mtimes(_laplacian(points, dimensions), heat) + h**2 * (heat**3 - source)
    nlp = {"x": ca.vertcat(heat, source), "f": ca.sumsqr(heat - goal) + 1e-4 * ca.sumsqr(source), "g": rows}
    upper = np.repeat([np.inf, 15], size)
    return nlp, {"x0": 0, "lbx": -upper, "ubx": upper, "lbg": 0, "ubg": 0}


PROBLEMS = (
    *(chained_rosenbrock, broyden, obstacle, minimal_surface, electrons),
    *(catenary, convex_fit, transport, entropy, heating),
)
QUADRATIC = obstacle, convex_fit, transport
