"""Rows in one variable become bounds, and fixed quantities are folded. The user sees neither."""

import casadi as ca
import numpy as np
import pytest

import ctopt


def test_rows_in_one_variable_guard_a_root_and_keep_their_multipliers(nlp):
    rows = lambda x, y, z: (x + ca.sqrt(y) + (z - 5) ** 2, [2 * x - 1, -4 * y, 3 * z, z, x + z])  # noqa: E731
    result = ctopt.solve(nlp(rows, [-3, -3, 0], lbg=[3, -1, None, None, None], ubg=[None, -1, 6, 4, 9]))
    assert result.x.tolist() == [2, 0.25, 2]
    assert result.lam_g == pytest.approx([-0.5, 0.25, 2, 0, 0])
    assert result.lam_x.tolist() == [0, 0, 0]
    assert all(np.all(stage.x[:, 1] == 0.25) for stage in result.stages)


@pytest.mark.parametrize(("ubx", "lam_x", "lam_g"), [(1, 8, 0), (3, 0, 3)])
def test_the_multiplier_goes_to_the_tighter_limit(nlp, ubx, lam_x, lam_g):
    result = ctopt.solve(nlp(lambda x: ((x - 5) ** 2, [2 * x]), [0], ubx=ubx, ubg=4))
    assert [*result.lam_x, *result.lam_g] == pytest.approx([lam_x, lam_g])


def test_warm_starts_and_sensitivities_pass_through(family):
    problem = family(lambda x, y, p: ((x - 3) ** 2 + (y - x) ** 2 + y**4, [p * x]), [0, 0], 2, ubg=2)
    first = ctopt.solve(problem)
    assert ctopt.solve(problem, warm_start=first).steps == 1
    assert first.sensitivity()[0, 0] == pytest.approx(-0.5)
    assert first.lam_p == pytest.approx(-first.lam_g * first.x[0])
    assert ctopt.solve(problem, p=0).lam_g.tolist() == [0]


def test_limits_that_exclude_each_other_are_named(nlp):
    names = {"x": ["level", "other"], "g": ["at least", "idle", "at most"]}
    rows = nlp(lambda x, y: (y**2, [x, x + y, 2 * x]), [0, 0], lbg=[3, None, None], ubg=[None, 9, 4], names=names)
    result = ctopt.solve(rows)
    assert (result.status, result.steps) == ("infeasible", 0)
    assert "at least, at most" in result.message
    assert "at least, the bounds on level" in ctopt.solve(rows.replace(ubx=1)).message


def test_limits_that_differ_by_rounding_alone_meet(nlp):
    result = ctopt.solve(nlp(lambda x: (x, [x, 3 * x]), [0], lbg=[0.1 + 0.2, None], ubg=[None, 0.9 - 1e-16]))
    assert (result.success, result.x[0]) == (True, pytest.approx(0.3))


@pytest.mark.parametrize("row", [lambda x: x**3, ca.fabs, lambda x: ca.if_else(x > 0, x, 3 * x)])
def test_a_row_that_is_not_linear_stays_a_row(nlp, row):
    result = ctopt.solve(nlp(lambda x: ((x + 4) ** 2, [row(x)]), [0.5], lbg=-1, ubg=1))
    assert result.success
    assert abs(result.g[0]) == pytest.approx(1)


def test_a_row_with_a_jump_is_no_false_success(nlp):
    result = ctopt.solve(nlp(lambda x: (-x, [x + ca.floor(x)]), [0.5], ubg=3.5))
    assert not result.success or result.g[0] <= 3.5


@pytest.mark.parametrize("how", ["parameter", "bounds", "row"])
def test_a_unit_that_is_switched_off_inside_a_power(how):
    x, on = ca.SX.sym("x"), ca.SX.sym("on")
    cost = (x - 2) ** 2 + (on * x) ** 0.6 + ca.sqrt(on)
    problem = {
        "parameter": lambda: ctopt.Problem({"x": x, "p": on, "f": cost}, x0=1, lbx=0.5),
        "bounds": lambda: ctopt.Problem({"x": [x, on], "f": cost}, x0=1, lbx=[0.5, 0], ubx=[None, 0]),
        "row": lambda: ctopt.Problem({"x": [x, on], "f": cost, "g": on}, x0=1, lbx=[0.5, None], lbg=0, ubg=0),
    }[how]()
    result = ctopt.solve(problem)
    assert (result.kind, result.x[0]) == ("minimum", pytest.approx(2))
    assert np.isfinite([*result.lam_x, *result.lam_g]).all()
    assert ctopt.solve(problem, warm_start=result).success


def test_a_row_without_variables_may_be_off_by_the_rounding_of_its_parameters():
    x, shares = ca.SX.sym("x"), ca.SX.sym("shares", 3)
    nlp = {"x": x, "p": shares, "f": (x - 1) ** 2, "g": shares[0] + shares[1] - shares[2]}
    problem = ctopt.Problem(nlp, lbg=0, ubg=0, names={"g": ["sum"]})
    assert ctopt.solve(problem, p=[0.1, 0.2, 0.3]).success
    result = ctopt.solve(problem, p=[0.1, 0.2, 0.31])
    assert (result.status, "sum" in result.message) == ("infeasible", True)
