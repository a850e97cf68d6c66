"""A failure comes promptly, and its message is true."""

import re
from unittest import mock

import casadi as ca
import numpy as np
import pytest

import ctopt
from ctopt._kkt import clock, matrices


def chain(n=40):
    x, u = ca.SX.sym("x", n + 1), ca.SX.sym("u", n)
    g = ca.vertcat(x[0] - 1, ca.diff(x) - (u - x[:-1] ** 3) / 10)
    return ctopt.Problem({"x": ca.vertcat(x, u), "f": ca.sumsqr(x + 2) + ca.sumsqr(u), "g": g}, lbg=0, ubg=0, lbx=-1.5)


@pytest.mark.parametrize("tol", [1e-14, 1e-17, 1e-300])
def test_a_tolerance_below_rounding_means_rounding(tol):
    usual, tight = ctopt.solve(chain()), ctopt.solve(chain(), tol=tol)
    assert tight.success
    assert tight.x == pytest.approx(usual.x, abs=1e-12)
    assert tight.steps <= usual.steps + 3


def test_a_kink_is_blamed_with_its_row(nlp):
    rows = lambda x, y: (y, [x + y, y - ca.fabs(x - 1), ca.if_else(True, x * y, 0)])  # noqa: E731
    result = ctopt.solve(nlp(rows, [3, 5], lbg=[-9, 0, -9], names={"g": ["plain", "vee", "product"]}))
    assert not result.success
    assert "it has fabs in vee." in result.message


def test_a_kink_in_the_parameters_alone_is_not_blamed(family):
    result = ctopt.solve(family(lambda x, p: ca.log(x) * ca.fabs(p) + ca.if_else(p > 0, x, 0), [1], 1, lbx=0))
    assert not result.success
    assert "smooth" not in result.message


@pytest.mark.parametrize(
    ("define", "data"), [(ca.log, {"lbx": 0}), (lambda x: (x, [x**2]), {"lbg": -1, "ubg": -1}), (lambda x: -x, {})]
)
def test_a_smooth_model_is_never_called_rough(nlp, define, data):
    result = ctopt.solve(nlp(define, [1], **data))
    assert not result.success
    assert not re.search("smooth|fabs", result.message)


def test_a_conflict_is_reported_although_the_cost_is_unbounded_too(nlp):
    problem = nlp(lambda x, y, z: (-z, [x + y, x + y]), [0, 0, 0], lbg=[1, None], ubg=[None, 0.999])
    assert ctopt.solve(problem).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "newton", "successive"])
@pytest.mark.parametrize("allowed", [0, 1, 3])
def test_no_factorisation_begins_after_max_time(method, allowed):
    """The clock stands still, and jumps past the deadline during a chosen factorisation."""
    problem, begun, factorise = chain(12), [], matrices.DenseFactors
    with (
        mock.patch.object(matrices, "DenseFactors", lambda *given: begun.append(1) or factorise(*given)),
        mock.patch.object(clock, "perf_counter", lambda: np.inf if len(begun) >= allowed else -np.inf),
    ):
        result = ctopt.solve(problem, method, max_time=1e6)
    assert (result.status, len(begun)) == ("limit", allowed)
    assert "max_time" in result.message
