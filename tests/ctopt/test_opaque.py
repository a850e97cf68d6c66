"""Graphs with parts whose derivatives do not follow from arithmetic."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

import ctopt

GRID = np.linspace(0, 1, 5)


def cube_root(slope_factor=1.0):
    """By bisection, so that only the attached Jacobian has a slope."""
    a, root = ca.SX.sym("a"), ca.SX.sym("root")
    low, high = ca.SX(0), ca.SX(8)
    for _ in range(55):
        middle = (low + high) / 2
        low, high = ca.if_else(middle**3 < a, middle, low), ca.if_else(middle**3 < a, high, middle)
    slope = ca.Function("jac_root", [a, root], [slope_factor / (3 * root**2)], ["a", "out_r"], ["jac_r_a"])
    return ca.Function("root", [a], [low], ["a"], ["r"], {"custom_jacobian": slope, "jac_penalty": 0})


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: f.map(1), lambda f: f.wrap()])
def test_an_attached_jacobian_is_kept(wrap):
    x = ca.MX.sym("x")
    problem = ctopt.Problem({"x": x, "f": x / 12 - wrap(cube_root())(x)}, x0=1, lbx=0.1, ubx=100)
    assert ctopt.solve(problem).x == pytest.approx([8])
    assert ctopt.solve(pickle.loads(pickle.dumps(problem))).x == pytest.approx([8])


@pytest.mark.parametrize("method", ["auto", "successive"])
def test_a_wrong_attached_jacobian_gives_no_success(method):
    x = ca.MX.sym("x")
    result = ctopt.solve(ctopt.Problem({"x": x, "f": x / 12 - cube_root(1.1)(x)}, x0=6, lbx=0.1, ubx=100), method)
    assert not result.success
    assert "derivative by x disagrees" in result.message or method == "successive"


def test_an_input_without_derivatives_gives_no_success():
    a, b, x = ca.SX.sym("a"), ca.SX.sym("b"), ca.MX.sym("x")
    product = ca.Function("product", [a, b], [a * b], {"is_diff_in": [True, False]})
    result = ctopt.solve(ctopt.Problem({"x": x, "f": product(x, x) - 2 * x}))
    assert not result.success or result.x == pytest.approx([1])


def test_a_function_that_was_merely_differentiated_is_still_expanded():
    a, x = ca.SX.sym("a"), ca.MX.sym("x")
    square = ca.Function("square", [a], [a**2])
    kept = square.jacobian(), square.map(3)
    assert isinstance(ctopt.Problem({"x": x, "f": square(x)}).nlp["x"], ca.SX), kept


def test_an_assertion_limits_the_domain():
    x = ca.MX.sym("x")
    checked = x.attachAssert(x < 2, "Only below 2")
    assert not ctopt.solve(ctopt.Problem({"x": x, "f": (checked - 3) ** 2})).success
    assert ctopt.solve(ctopt.Problem({"x": x, "f": (checked - 1) ** 2})).x == pytest.approx([1])


def curves(**options):
    knots = [[0, 0, 0, 0, 0.5, 1, 1, 1, 1]]
    yield ca.interpolant("curve", "bspline", [GRID], 1, options)
    yield ca.interpolant("curve", "linear", [GRID], 1, options)
    yield lambda t, values: ca.bspline(ca.MX(t), values, knots, [3], 1, options)


@pytest.mark.parametrize("curve", list(curves()))
def test_the_values_of_an_interpolant_cannot_be_fitted(curve):
    values = ca.MX.sym("values", 5)
    problem = ctopt.Problem({"x": values, "f": sum((curve(t, values) - 1) ** 2 for t in GRID) + ca.sumsqr(values)})
    result = ctopt.solve(problem)
    assert result.status == "stalled"
    assert "derivative by values[" in result.message
    assert not ctopt.explore(problem, callback=lambda progress: progress.step > 5)


def test_the_advice_to_inline_works():
    values, curve = ca.MX.sym("values", 5), ca.interpolant("curve", "linear", [GRID], 1, {"inline": True})
    cost = sum((curve(t, values) - 1) ** 2 for t in GRID) + ca.sumsqr(values)
    assert ctopt.solve(ctopt.Problem({"x": values, "f": cost})).x == pytest.approx([0.5] * 5)


def test_derivatives_by_the_values_of_an_interpolant_come_from_differences():
    x, values = ca.MX.sym("x"), ca.MX.sym("values", 5)
    level, p = next(curves())(0.3, values), np.array([1.0, 2, 0, 4, 5])
    problem = ctopt.Problem({"x": x, "p": values, "f": (x - level) ** 2 + x**2}, p=p)
    result, weights = ctopt.solve(problem), make_interp_spline(GRID, np.eye(5))(0.3)
    assert result.sensitivity()[0] == pytest.approx(weights / 2, abs=1e-8)
    assert result.lam_p == pytest.approx(-(weights @ p) * weights, abs=1e-8)
    assert ctopt.sweep(problem, values[1], to=3).at(2.5)[0].x == pytest.approx([(weights @ p + weights[1] / 2) / 2])
    solver = ctopt.nlpsol("solver", problem.nlp)
    with pytest.warns(UserWarning, match="lacks some of the model's derivatives"):
        ca.jacobian(solver(p=values)["x"], values)


@pytest.mark.parametrize("seed", range(10))
def test_true_derivatives_raise_no_alarm(seed):
    """With a linear table's kinks all around, and the noise of an integrator."""
    random, x, y, rate = np.random.default_rng(seed), ca.MX.sym("x", 8), ca.SX.sym("y"), ca.SX.sym("rate")
    grid = np.linspace(-5, 5, 2001)
    bowl = ca.interpolant("bowl", "linear", [grid], 0.01 * grid**2)
    decay = ca.integrator(
        "decay", "cvodes", {"x": y, "p": rate, "ode": -rate * y}, 0, 1, {"abstol": 1e-12, "reltol": 1e-12}
    )
    cost = ca.sumsqr(x - random.normal(size=8)) - ca.sum2(bowl(x.T)) + (decay(x0=1, p=x[0])["xf"] - 0.5) ** 2
    assert ctopt.solve(ctopt.Problem({"x": x, "f": cost}), tol=1e-6).success


@pytest.mark.parametrize("kink", [2.0, -7.0])
def test_the_noise_in_a_black_boxs_curvature_sets_no_units(kink):
    class Distance(ca.Callback):
        def eval(self, arguments):
            return [abs(float(arguments[0]) - kink)]

    box, x = Distance(), ca.MX.sym("x")
    box.construct("box", {"enable_fd": True, "fd_method": "central"})
    assert ctopt.solve(ctopt.Problem({"x": x, "f": box(x)})).x == pytest.approx([kink], abs=1e-3)
