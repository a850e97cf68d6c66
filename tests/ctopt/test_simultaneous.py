"""The default method on standard problems, and on each kind of trouble."""

from unittest import mock

import casadi as ca
import numpy as np
import pytest

import ctopt
from benchmarks.small_problems import PROBLEMS

# From their standard starts these lead to another local minimum. `explore` finds the best.
OTHER_MINIMUM = (2, 20, 55)


def assert_minimum(result, f, x=None):
    assert result.success, result.message
    assert result.f == pytest.approx(f, rel=1e-7, abs=1e-7)
    if x is not None:
        assert result.x == pytest.approx(x, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_schittkowski(number):
    nlp, data, best = PROBLEMS[number]
    with mock.patch.object(ca, "nlpsol", side_effect=AssertionError):
        problem = ctopt.Problem(nlp, **data)
        result = ctopt.explore(problem)[0] if number in OTHER_MINIMUM else ctopt.solve(problem)
    assert_minimum(result, best)
    lagrangian = nlp["f"] + ca.dot(ca.DM(result.lam_g), nlp["g"])
    gradient = result.value(ca.gradient(lagrangian, nlp["x"]))
    assert gradient + result.lam_x == pytest.approx(0, abs=1e-6 * max(1, abs(result.f)))
    assert np.all((problem.lbx <= result.x) & (result.x <= problem.ubx))


def test_stages_start_at_s_1_and_end_at_s_0(nlp):
    result = ctopt.solve(nlp(lambda x, y: (x + y, [x**2 + y**2]), [1, 0.5], ubg=2), "simultaneous")
    first, last = result.stages[0], result.stages[-1]
    assert (first.name, first.p[0], last.p[-1]) == ("simultaneous", 1, 0)
    assert first.x[0] == pytest.approx([1, 0.5])
    assert np.array_equal(last.x[-1], result.x)
    assert (result.kind, result.lam_g[0]) == ("minimum", pytest.approx(0.5))


def test_a_feasible_set_that_linearisations_cannot_reach(nlp):
    problem = nlp(lambda x, y, z: (x, [x**2 - y, x - z]), [-4, 1, 1], lbx=[None, 0, 0], lbg=[1, 2], ubg=[1, 2])
    assert_minimum(ctopt.solve(problem), 2)


@pytest.mark.parametrize(
    ("define", "x0", "data", "f"),
    [
        (lambda x, y: x**2 - y**2 + y**4, [0, 0], {}, -0.25),
        (lambda x, y: x**2 - y**2 + y**4, [1, 0], {}, -0.25),
        (lambda x, y: (x**2 + y**2 - 1) ** 2, [0, 0], {}, 0),
        (lambda x, y: (x, [x**2 + y**2]), [1, 0], {"lbg": 1, "ubg": 1}, -1),
        (lambda x, y: x * y, [0, 0], {"lbx": -1, "ubx": 1}, -1),
        (lambda x, y: -x * y, [0, 0], {"lbx": 0, "ubx": 1}, -1),
        (lambda x, y: (-(x**2) - y**2, [x + y]), [1, 1], {"lbx": 0, "ubg": 3}, -9),
        (lambda x: x**6 - x**4, [0], {}, -4 / 27),
        (lambda x: x**3, [1], {"lbx": -2}, -8),
        (lambda x, y: x**3 - 3 * x * y**2 + (x**2 + y**2) ** 2, [0, 0], {}, -27 / 256),
    ],
)
def test_saddles_maxima_and_inflections_are_left(nlp, define, x0, data, f):
    assert_minimum(ctopt.solve(nlp(define, x0, **data)), f)


@pytest.mark.parametrize(
    ("define", "x0", "data", "f"),
    [
        (lambda x, y: (ca.sqrt(x**2 + y**2), [x + y]), [0, 0], {"lbg": 1, "ubg": 1}, 0.5**0.5),
        (lambda x, y: (x * ca.log(x) + y * ca.log(y), [x + y]), [0, 0], {"lbx": 0, "lbg": 1, "ubg": 1}, -np.log(2)),
        (lambda x: x - ca.log(x), [30], {}, 1),
        (lambda x: x - ca.log(x), [0], {}, 1),
        (lambda x, y: x**1.5 + x + (y - 1) ** 2, [1, 2], {"lbx": [0, None]}, 0),
        (lambda x, y: ca.sqrt(x) + (y - 1) ** 2, [1, 3], {"lbx": [0, None]}, 0),
    ],
)
def test_undefined_and_infinite_derivatives(nlp, define, x0, data, f):
    assert_minimum(ctopt.solve(nlp(define, x0, **data)), f)


def test_no_point_leaves_the_bounds(nlp):
    result = ctopt.solve(nlp(lambda x, y: 50 * x - ca.log(x) + ca.sqrt(2 - y), [5, -9], lbx=[0, -1], ubx=[9, 1.5]))
    points = np.vstack([stage.x for stage in result.stages])
    assert np.all((points >= [0, -1]) & (points <= [9, 1.5]))
    assert result.x.tolist() == [pytest.approx(0.02), 1.5]


@pytest.mark.parametrize(
    ("define", "x0", "data", "f"),
    [
        (lambda x, y: (x**2 + y**2, [x + y, 2 * x + 2 * y, -x - y]), [5, 0], {"lbg": [2, 4, -2], "ubg": [2, 4, -2]}, 2),
        (lambda x, y: (x**2 + y**2, [x + y, -x - y]), [3, 3], {"lbg": [1, -1]}, 0.5),
        (lambda x, y: (x + y, [x]), [0, 0], {"lbx": [1, 2], "ubx": [1, 2], "lbg": 0}, 3),
        (lambda x, y: (x + y, [x**2 + y**2]), [0, 0], {"lbg": 2, "ubg": 2}, -2),
        (lambda x, y: (x**2 + 2 * y**2, [x**2 + y**2]), [0, 0], {"lbg": 1}, 1),
        (lambda x, y: ((x - 1) ** 2 + y**2, [y**2]), [1, 1], {"lbg": 0, "ubg": 0}, 0),
        (lambda x, y: ((x - 1) ** 2 + (y - 1) ** 2, [x * y]), [1, 1], {"lbx": 0, "lbg": 0, "ubg": 0}, 1),
        (lambda x, y: (0, [x**2 + y**2, x * y]), [2, 1], {"lbg": [25, 9], "ubg": [25, 9]}, 0),
        (lambda x: (0, [x**3 - 2 * x]), [0], {"lbg": -2, "ubg": -2}, 0),
        (lambda x, y: (0, [x + y]), [0, 0], {"lbg": 1}, 0),
        (lambda x, y: (x - 1) ** 2, [0, 0], {}, 0),
    ],
)
def test_degenerate_constraints_and_missing_parts(nlp, define, x0, data, f):
    assert_minimum(ctopt.solve(nlp(define, x0, **data)), f)


@pytest.mark.parametrize(
    ("define", "x0", "data", "x"),
    [
        (lambda x: -3e11 * x, [2e-11], {"lbx": 1e-11, "ubx": 4e-11}, [4e-11]),
        (lambda x, y: (x / 1e6 - 1) ** 2 + (y * 1e6 - 1) ** 2, [1, 1], {}, [1e6, 1e-6]),
        (lambda x, y: 1e-12 * ((x - 1) ** 2 + (y - 2) ** 2), [0, 0], {}, [1, 2]),
        (lambda x: ca.exp(x - 1) - x, [50], {}, [1]),
        (lambda x: -x, [0], {"ubx": 1e12}, [1e12]),
    ],
)
def test_bad_scales(nlp, define, x0, data, x):
    result = ctopt.solve(nlp(define, x0, **data))
    assert result.success
    assert result.x == pytest.approx(x, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("define", "x0", "kind"),
    [
        (lambda x, y: x**2 + y**2, [0, 0], "minimum"),
        (lambda x, y: x**2 - y**2, [0, 0], "saddle"),
        (lambda x, y: -(x**2) - y**2, [0, 0], "maximum"),
        (lambda x, y: x**2 + y**4, [0, 0], "degenerate"),
        (lambda x, y: x**2 + y**3, [0, 1e-6], "degenerate"),
    ],
)
def test_kinds(nlp, define, x0, kind):
    assert ctopt.solve(nlp(define, x0), "newton").kind == kind


def test_negative_curvature_out_of_a_weakly_active_bound_is_no_saddle(nlp):
    assert ctopt.solve(nlp(lambda x, y: x * y, [0, 0], lbx=0), "newton").kind == "degenerate"
    assert ctopt.solve(nlp(lambda x, y: -x * y, [0, 0], lbx=0), "newton").kind == "saddle"


def test_a_guess_that_is_worse_than_none():
    """The only root is 0, as both terms have the sign of x. The violation has a local minimum in every period."""
    x = ca.SX.sym("x", 12)
    rows = 0.05 * x + ca.tanh(x) * ca.sin(ca.DM(np.arange(3, 15)) * x) ** 2
    problem = ctopt.Problem({"x": x, "f": 0, "g": rows}, x0=30, lbg=0, ubg=0)
    assert not ctopt.solve(problem, "simultaneous").success
    result = ctopt.solve(problem)
    assert result.success
    assert result.x == pytest.approx(0, abs=1e-9)


def test_infeasible_names_the_conflict_alone(nlp):
    names = {"g": ["inside $1", "idle", "far right"]}
    problem = nlp(lambda x, y: (y, [x**2 + y**2, y, x]), [0, 1], lbg=[None, -9, 2], ubg=[1, 9, None], names=names)
    result = ctopt.solve(problem)
    assert (result.status, result.success, result.kind) == ("infeasible", False, None)
    assert all(word in result.message for word in ("inside $1", "far right", "local"))
    assert "idle" not in result.message
    assert result.stages


@pytest.mark.parametrize(
    ("define", "x0", "data"),
    [
        (lambda x, y: (x**2, [x + y, x + y]), [0, 0], {"lbg": [1, 2], "ubg": [1, 2]}),
        (lambda x, y: (x, [x + y]), [0, 0], {"lbx": 0, "ubx": 1, "lbg": 3}),
        (lambda x, y: (x + y, [x**2 + y**2]), [1, 1], {"lbg": -1, "ubg": -1}),
        (lambda x, y: (x + y, [x**2 + y**2, x]), [1, 1], {"lbg": [None, 1.0001], "ubg": [1, None]}),
        (lambda x, y: (-y, [x, x]), [1, 1], {"lbg": [1, None], "ubg": [None, 0]}),
        (lambda x: (x, [1e-10 * x]), [0], {"ubx": 0, "lbg": 1e-10}),
    ],
)
def test_infeasible(nlp, define, x0, data):
    assert ctopt.solve(nlp(define, x0, **data)).status == "infeasible"


@pytest.mark.parametrize(
    ("define", "data"),
    [
        (lambda x, y: (x - 1) ** 2 - y, {}),
        (lambda x, y: (x - 1) ** 2 - y**2, {}),
        (lambda x, y: x**2 - ca.log(y), {"lbx": 0}),
        (lambda x, y: (-y, [x * y]), {"lbg": 1, "ubg": 1}),
    ],
)
def test_unbounded_names_the_runaway(nlp, define, data):
    result = ctopt.solve(nlp(define, [1, 1], names={"x": ["stays", "runs"]}, **data))
    assert result.status == "unbounded"
    assert "runs" in result.message
    assert "stays" not in result.message


def test_persistent_nan_names_the_row(nlp):
    result = ctopt.solve(nlp(lambda x: (x, [x, ca.sqrt(-1 - x**2)]), [0], lbg=0, names={"g": ["fine", "root"]}))
    assert result.status == "invalid_number"
    assert result.message.startswith("root")


def test_a_kink_at_the_optimum_is_no_false_success(nlp):
    result = ctopt.solve(nlp(lambda x: ca.fmax(x - 0.3, 2 * (0.3 - x)), [1]))
    assert not result.success
    assert result.x == pytest.approx([0.3], abs=1e-3)


def test_thousands_of_inequalities():
    x, target = ca.SX.sym("x", 3000), np.sin(np.linspace(0, 9, 3000))
    result = ctopt.solve(ctopt.Problem({"x": x, "f": ca.sumsqr(x - target), "g": ca.diff(x)}, lbg=0))
    from scipy.optimize import isotonic_regression

    assert result.success
    assert result.x == pytest.approx(isotonic_regression(target).x, abs=1e-5)


def test_a_chain_of_limits_with_large_multipliers_is_not_met_one_at_a_time():
    """The cam of the COPS set (Dolan, Moré and Munson): convexity rows whose multipliers grow with the mesh."""
    n = 400
    r, angle = ca.SX.sym("r", n), 2 * np.pi / (5 * (n + 1))
    radii = ca.vertcat(1, 1, r, 2, r[-1])
    left, middle, right = radii[:-2], radii[1:-1], radii[2:]
    convexity = 2 * left * right * np.cos(angle) - middle * (left + right)
    nlp = {"x": r, "f": -np.pi * ca.sum1(r) / n, "g": ca.vertcat(convexity, ca.diff(middle))}
    slopes = np.full(n + 1, 1.5 * angle)
    lbg, ubg = np.r_[np.full(n + 2, -np.inf), -slopes], np.r_[np.zeros(n + 2), slopes]
    result = ctopt.solve(ctopt.Problem(nlp, x0=1.5, lbx=1, ubx=2, lbg=lbg, ubg=ubg))
    assert_minimum(result, -4.2756885)
    assert sum(len(stage.p) for stage in result.stages) < 150


@pytest.mark.parametrize("cost", [ca.log, lambda x: -1 / x])
def test_a_slope_that_levels_off_uphill_is_no_success(nlp, cost):
    result = ctopt.solve(nlp(cost, [1], lbx=0))
    assert result.status == "stalled"
    assert result.f < -100


def test_unbounded_needs_a_falling_cost_and_an_open_side(nlp):
    assert ctopt.solve(nlp(lambda x: (x**2, [1 / x]), [1], ubg=0), "simultaneous").status == "stalled"
    assert ctopt.solve(nlp(lambda x, y: y**2 - ca.exp(x), [0, 0], lbx=-1, ubx=[95, 1])).status != "unbounded"


def test_a_shallow_ridge_is_left_beside_a_steep_or_a_large_term(nlp):
    assert_minimum(ctopt.solve(nlp(lambda x, y: 1e4 * (x - 1) ** 2 + 0.01 * (y**2 - 1) ** 2, [0, 0])), 0)
    assert abs(ctopt.solve(nlp(lambda x: 1e8 + (x**2 - 1) ** 2, [0])).x) == pytest.approx(1)


def test_a_minimum_where_the_jacobian_vanishes_is_not_called_a_saddle(nlp):
    result = ctopt.solve(nlp(lambda x, y: (x**2 + y**2 - 4 * x * y, [x * y]), [0, 0], lbg=0, ubg=0))
    assert (result.kind, result.f) == ("degenerate", 0)


def test_an_integrator_whose_adjoint_and_jacobian_differ_by_its_own_error():
    x, u, inputs = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.MX.sym("inputs", 4)
    dynamics = {"x": x, "p": u, "ode": ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0])}
    step, state = ca.integrator("step", "cvodes", dynamics, 0, 0.5), ca.DM([0, 1])
    for k in range(4):
        state = step(x0=state, p=inputs[k])["xf"]
    result = ctopt.solve(ctopt.Problem({"x": inputs, "f": ca.sumsqr(inputs), "g": state}, lbg=0, ubg=0), max_time=20)
    assert result.success
    assert result.value(state) == pytest.approx(0, abs=1e-7)


def test_a_start_on_a_ridge_inside_a_ball_with_a_flat_direction(nlp):
    assert_minimum(ctopt.solve(nlp(lambda x, y, z: (z**2 - 3 * y**2, [x**2 + y**2 + z**2]), [0, 0, 0], ubg=4)), -12)


@pytest.mark.parametrize("as_result", [True, False])
@pytest.mark.parametrize("limit", [1.3, 9, 400])
def test_a_warm_start_follows_a_limit_that_moves_away(limit, as_result):
    """The limit's multiplier is far smaller than the gap that opens, in scaled terms."""
    x, p = ca.SX.sym("x", 400), ca.SX.sym("p")
    problem = ctopt.Problem({"x": x, "p": p, "f": ca.sumsqr(x - 4), "g": ca.sumsqr(x) / 400 - p}, p=1, ubg=0)
    first = ctopt.solve(problem)
    warm = first if as_result else {"x": first.x, "lam_g": first.lam_g}
    result = ctopt.solve(problem, p=limit, warm_start=warm)
    assert result.success
    assert result.x == pytest.approx(min(limit**0.5, 4))
    assert result.steps <= (1 if as_result and limit < 2 else 12)


def test_a_cost_unit_from_a_steep_start_is_renewed_once_it_hides_the_slope():
    """Atoms that start almost on top of each other, in units that no fit may change."""
    atoms = ca.SX.sym("atoms", 2, 7)
    inverses = [1 / ca.sumsqr(atoms[:, i] - atoms[:, j]) ** 3 for i in range(7) for j in range(i)]
    x0, held = 0.15 * np.random.default_rng(0).standard_normal(14), np.where(np.arange(14) < 3, 0, np.inf)
    nlp = {"x": ca.vec(atoms), "f": sum(inverse**2 - 2 * inverse for inverse in inverses)}
    result = ctopt.solve(ctopt.Problem(nlp, lbx=-held, ubx=held), warm_start={"x": x0, "x_scale": 1})
    assert result.success
    assert min(abs(result.f - known) for known in (-12.534867, -11.501291, -11.476907, -11.403419)) < 1e-6


def test_a_long_way_down_over_ripples_takes_few_factorisations():
    x = ca.SX.sym("x", 2)
    cost = (ca.sin(15 * x[0]) * ca.sin(15 * x[1])) ** 2 + 0.05 * ca.sumsqr(x)
    result = ctopt.solve(ctopt.Problem({"x": x, "f": cost}, x0=[300, -310.3]))
    assert result.success and result.x == pytest.approx([0, 0], abs=1e-8)
    assert result.counts["factorisations"] < 500


@pytest.mark.parametrize(("size", "most"), [(1e3, 20), (1e4, 20), (1e6, 200)])
def test_a_fit_whose_rates_and_inner_states_start_at_zero(size, most):
    """As Pyomo's collocation poses it. The implicit midpoint rule makes the data, so the fit is exact.

    The first Newton step shows sizes of up to about 1e5. Beyond that, the units have to grow on the way.
    """
    count, step, true = 30, 0.2, np.array([0.7, 0.3])
    matrix = np.array([[-true[0], 0], [true[0], -true[1]]]) * step / 2
    ahead = np.linalg.solve(np.eye(2) - matrix, np.eye(2) + matrix)
    data = np.column_stack([np.linalg.matrix_power(ahead, k) @ [size, size / 2] for k in range(count + 1)])
    k, ends = ca.SX.sym("k", 2), ca.SX.sym("ends", 2, count + 1)
    middles, rates = ca.SX.sym("middles", 2, count), ca.SX.sym("rates", 2, count)
    laws = ca.vertcat(-k[0] * middles[0, :], k[0] * middles[0, :] - k[1] * middles[1, :])
    rows = ca.veccat(ends[:, :-1] + step / 2 * rates - middles, ca.diff(ends, 1, 1) - step * rates, laws - rates)
    nlp = {"x": ca.veccat(k, ends, middles, rates), "f": ca.sumsqr(ends - data), "g": rows}
    start = np.concatenate(([0, 0], data.T.ravel(), np.zeros(4 * count)))
    lower = np.where(np.arange(start.size) < 2, 0, -np.inf)
    result = ctopt.solve(ctopt.Problem(nlp, x0=start, lbx=lower, lbg=0, ubg=0))
    assert result.success and result.x[:2] == pytest.approx(true)
    assert result.counts["factorisations"] < most
