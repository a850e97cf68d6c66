import copy
import math
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import ctopt

x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
NLP = {"x": x, "p": p, "f": (x[0] - p) ** 2 + (x[1] - 2) ** 2, "g": x[0] + x[1]}


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        lambda v: np.array(v, dtype=np.float32),
        lambda v: np.array(v, dtype=int),
        lambda v: np.array([v]),
        lambda v: np.array([v]).T,
        ca.DM,
        lambda v: [ca.DM(item) for item in v],
        lambda v: pd.Series(v, index=["b", "a"]),
    ],
)
def test_numbers_in_any_form_give_the_same_result(form):
    expected = ctopt.solve(ctopt.Problem(NLP, x0=[1.0, 3.0], p=4.0, lbx=[0.0, 1.0], ubg=3.0))
    result = ctopt.solve(ctopt.Problem(NLP, x0=form([1, 3]), p=4, lbx=form([0, 1]), ubg=np.float32(3)))
    assert np.array_equal(result.x, expected.x)
    assert result.x == pytest.approx([2, 1])


@pytest.mark.parametrize("absent", [None, np.inf, 1e20, [None, None], [1e20, np.inf], np.float32(1e20)])
def test_absent_bounds(absent):
    assert np.all(ctopt.Problem(NLP, ubx=absent).ubx == np.inf)


def test_inputs_are_not_modified_or_kept():
    start, lower = np.array([-5.0, 5.0]), np.zeros(2)
    problem = ctopt.Problem(NLP, x0=start, lbx=lower)
    ctopt.solve(problem)
    assert start.tolist() == [-5, 5]
    lower[:] = 7
    assert problem.lbx.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("nlp", "data", "error", "words"),
    [
        (NLP, {"x0": [1, 2, 3]}, ValueError, r"x0 has shape \(3,\).*length 2"),
        (NLP, {"lbg": [0, 0]}, ValueError, "lbg"),
        (NLP, {"x0": [0, np.nan]}, ValueError, r"x0\[1\], for x_1, is NaN"),
        (NLP, {"p": np.inf}, ValueError, r"p\[0\]"),
        (NLP, {"ubg": np.nan}, ValueError, r"ubg\[0\], for g\[0\], is NaN"),
        (NLP, {"lbx": [0, 2], "ubx": 1}, ValueError, "x_1.*lower bound"),
        (NLP, {"x0": "ab"}, TypeError, "x0"),
        (NLP, {"x0": [1j, 0]}, TypeError, "x0"),
        (NLP, {"x0": x}, TypeError, "x0"),
        (NLP, {"lbx": x}, ValueError, "lbx depends on the variables"),
        (NLP, {"x_scale": [1, 0]}, ValueError, "x_scale"),
        (NLP, {"names": {"x": ["a"]}}, ValueError, "names"),
        (NLP | {"f": x[0] * ca.SX.sym("stray")}, {}, ValueError, "stray"),
        (NLP | {"f": x}, {}, ValueError, "scalar"),
        (NLP | {"x": 2 * x}, {}, ValueError, "symbols alone"),
        (NLP | {"p": x[0]}, {}, ValueError, "x_0 appears twice"),
        (NLP | {"g": ca.MX.sym("y")}, {}, TypeError, "MX"),
        (NLP | {"h": 1}, {}, ValueError, "'h'"),
        (NLP | {"g": [x[0], math.nan * x[1]]}, {}, ValueError, r"g\[1\] holds a NaN constant"),
        ({"f": 1}, {}, ValueError, "'x'"),
        (x, {}, TypeError, "dict"),
    ],
)
def test_mistakes_are_named(nlp, data, error, words):
    with pytest.raises(error, match=words):
        ctopt.Problem(nlp, **data)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"method": "fast"}, "fast"), ({"tol": 0}, "tol"), ({"max_time": -1}, "max_time"), ({"callback": 1}, "callback")],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ctopt.solve(ctopt.Problem(NLP), **options)


def test_replace_shares_the_derivatives_and_leaves_the_original():
    problem = ctopt.Problem(NLP, p=1, ubx=[p, None])
    other = problem.replace(p=-3)
    assert other._canonical.functions is problem._canonical.functions
    assert (problem.ubx[0], other.ubx[0]) == (1, -3)


def test_a_matrix_of_variables_takes_a_matrix_of_numbers():
    matrix, lower = ca.MX.sym("m", 2, 3), np.arange(6.0).reshape(2, 3)
    result = ctopt.solve(ctopt.Problem({"x": matrix, "f": ca.sumsqr(matrix + 1)}, lbx=lower))
    assert np.array_equal(result.value(matrix), lower)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_problems_and_results_pickle(clone):
    problem = ctopt.Problem(NLP, p=4, ubg=3)
    result = clone(ctopt.solve(clone(problem)))
    assert result.value(x[0] * p) == pytest.approx(10)
    assert result.sensitivity() == pytest.approx(np.array([[0.5], [-0.5]]))


def test_an_interpolant_stays_in_mx():
    grid = np.linspace(-2, 3, 30)
    table, y = ca.interpolant("table", "bspline", [grid], (grid - 1) ** 2), ca.MX.sym("y")
    assert ctopt.solve(ctopt.Problem({"x": y, "f": table(y)}, lbx=-2, ubx=3)).x == pytest.approx([1])


def test_an_integrator_stays_in_mx():
    state, rate = ca.SX.sym("state"), ca.MX.sym("rate")
    options = {"abstol": 1e-12, "reltol": 1e-12}
    decay = ca.integrator("decay", "cvodes", {"x": state, "p": p, "ode": -p * state}, 0, 1, options)
    result = ctopt.solve(ctopt.Problem({"x": rate, "f": (decay(x0=1, p=rate)["xf"] - 0.5) ** 2}, x0=0.1))
    assert result.success
    assert result.x == pytest.approx([np.log(2)])


def test_dense_rows_and_columns_together():
    y, total = ca.SX.sym("y", 200), ca.SX.sym("total")
    nlp = {"x": ca.vertcat(y, total), "f": total, "g": ca.vertcat(y[:100] - total, ca.sum1(y), y[100:] - 2 * total)}
    result = ctopt.solve(ctopt.Problem(nlp, lbg=[None] * 100 + [300] + [None] * 100, ubg=[0] * 100 + [300] + [0] * 100))
    assert result.f == pytest.approx(1)


def test_the_response_to_a_force_keeps_the_active_set(nlp):
    """x + y = 2 − r under the cost x² + y² + a x, with z on its bound."""
    result = ctopt.solve(nlp(lambda x, y, z: (x**2 + y**2 + z, [x + y]), [0, 0, 1], lbg=2, ubg=2, lbx=[-9, -9, 0]))
    assert np.append(*result.response(gradient=[1, 0, 5])) == pytest.approx([-0.25, 0.25, 0, -0.5], abs=1e-9)
    assert np.append(*result.response(rows=[1e-20])) == pytest.approx([-5e-21, -5e-21, 0, 1e-20], abs=1e-28)
    with pytest.raises(ValueError, match="gradient"):
        result.response(gradient=[1, 2])


def test_a_warm_start_may_bring_its_sizes(nlp):
    problem = nlp(lambda x, y: (x / 1e-9 - 1) ** 4 + (x / 1e-9) ** 2 + (y - 1) ** 2, [0, 0])
    warm = {"x": [0, 0], "lam_x": [0, 0], "lam_g": []}
    sized = ctopt.solve(problem, warm_start=warm | {"x_scale": [1e-9, 0]})
    assert sized.x == pytest.approx(ctopt.solve(problem).x, rel=1e-9, abs=0)
    with pytest.raises(ValueError, match="x_scale"):
        ctopt.solve(problem, warm_start=warm | {"x_scale": [1, np.nan]})


def test_a_bound_that_counts_as_none_is_not_passed_with_success():
    x = ca.SX.sym("x")
    problem = ctopt.Problem({"x": x, "f": (x / 1e19 - 7) ** 2}, x0=1e19, ubx=1e20)
    assert ctopt.solve(problem).x == pytest.approx(7e19)
    result = ctopt.solve(problem.replace(ubx=5e19))
    assert (result.status, "5e+19 counts as none" in result.message) == ("stalled", True)
    assert ctopt.solve(problem.replace(ubx=5e19).replace(ubx=np.inf)).success
