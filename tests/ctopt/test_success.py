"""What `success` promises, on models whose units, origins or flatness invite a wrong answer."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq, isotonic_regression

import ctopt

UNIX = 1.7e9


def solved(problem, **options):
    result = ctopt.solve(problem, **options)
    assert result.success, result.message
    return result


@pytest.mark.parametrize("amperes", [1e-15, 1e-6, 1, 1e9])
@pytest.mark.parametrize("seconds", [1e-9, 1, 1e6])
def test_a_fit_in_any_units(nlp, amperes, seconds):
    t = np.linspace(0, 4, 25) * seconds
    data = 3 * amperes * np.exp(-1.3 * t / seconds)
    result = solved(nlp(lambda a, rate: ca.sumsqr(a * ca.exp(-rate * t) - data), [amperes, 0.5 / seconds]))
    assert result.x == pytest.approx([3 * amperes, 1.3 / seconds], rel=1e-9, abs=0)
    assert result.kind == "minimum"


@pytest.mark.parametrize(("origin", "width"), [(UNIX, 30), (UNIX, 0.05), (2460000.5, 0.01), (-1e12, 500)])
@pytest.mark.parametrize("hidden", [False, True])
def test_a_narrow_peak_far_from_the_origin(nlp, origin, width, hidden):
    """With `hidden`, the model adds the origin itself, so its rounding error shows in no variable."""
    t = origin + width * np.linspace(-6, 6, 41)
    centre, added = origin + 0.37 * width, origin * hidden
    data = np.exp(-(((t - centre) / width) ** 2))
    problem = nlp(
        lambda a, c, w: ca.sumsqr(a * ca.exp(-(((t - (c + added)) / w) ** 2)) - data),
        [0.7, origin - added - 0.2 * width, 1.3 * width],
    )
    result = solved(problem)
    assert [result.x[0], (result.x[1] + added - centre) / width, result.x[2] / width] == pytest.approx(
        [1, 0, 1], abs=1e-4
    )


@pytest.mark.parametrize("span", [10, 600, 86400])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_line_against_unix_time(nlp, span, noise):
    t = np.linspace(0, span, 30)
    data = 5 + 2 * t / span + noise * np.sin(np.arange(30) ** 2)
    result = solved(nlp(lambda a, b: ca.sumsqr(a + b * ca.DM(UNIX + t) - data), [0, 0]))
    line = np.polyval(np.polyfit(t, data, 1), t)
    assert result.x[0] + result.x[1] * (UNIX + t) == pytest.approx(line, abs=2e-3)


@pytest.mark.parametrize("product", [1e-10, 1e-18, 1e-36])
@pytest.mark.parametrize("start", [1e-3, 1e-7, 0])
def test_a_solubility_product(nlp, product, start):
    problem = nlp(lambda a, b: (0, [a * b**2, 2 * a - b]), [start, start], lbx=0, lbg=[product, 0], ubg=[product, 0])
    assert solved(problem).x == pytest.approx(np.array([1, 2]) * (product / 4) ** (1 / 3), rel=1e-9, abs=0)


@pytest.mark.parametrize("acid", [1e-9, 1e-3, 0.5])
def test_the_ph_of_a_weak_acid(nlp, acid):
    ka, kw = 6.2e-10, 1e-14
    rows = lambda h, oh, ha, a: (0, [h * oh - kw, h * a - ka * ha, ha + a - acid, h - oh - a])  # noqa: E731
    result = solved(nlp(rows, [1e-7, 1e-7, acid / 2, acid / 2], lbx=0, lbg=0, ubg=0))
    ph = brentq(lambda ph: 10**-ph - kw * 10**ph - acid * ka / (ka + 10**-ph), 0, 14, xtol=1e-13)
    assert -np.log10(result.x[0]) == pytest.approx(ph, abs=1e-9)


@pytest.mark.parametrize("trace", [1e-6, 1e-12, 1e-30])
@pytest.mark.parametrize("start", [0.5, 1e-13])
def test_a_trace_inside_a_logarithm(nlp, trace, start):
    row = nlp(lambda y: (0, [ca.log(y / trace)]), [start], lbx=0, ubx=1, lbg=0, ubg=0)
    gibbs = nlp(lambda y, z: (y * ca.log(y / trace) + z * ca.log(z), [y + z]), [start, 0.5], lbx=0, lbg=1, ubg=1)
    assert solved(row).x[0] == pytest.approx(trace, rel=1e-9, abs=0)
    assert solved(gibbs).x[0] == pytest.approx(trace / (1 + trace), rel=1e-6, abs=0)


@pytest.mark.parametrize("factor", [1e-7, 1e-14, 1e-25, 1e14])
def test_a_variable_that_a_framework_has_scaled(nlp, factor):
    result = solved(nlp(lambda a, raw: ((a - 2) ** 2 + ca.cosh(factor * raw - a), [a + factor * raw]), [0, 0], ubg=3))
    shares = result.x * [1, factor]
    assert [shares.sum(), 2 * (shares[0] - 2)] == pytest.approx([3, 2 * np.sinh(shares[1] - shares[0])])


@pytest.mark.parametrize("far", [1e3, 1e6, 1e12])
def test_a_saddle_beside_a_variable_that_is_far_from_its_guess(nlp, far):
    result = solved(nlp(lambda x, y: (x - far) ** 2 + y**4 - 8 * y**2, [0, 0]))
    assert np.abs(result.x) == pytest.approx([far, 2])


@pytest.mark.parametrize("power", [4, 6])
@pytest.mark.parametrize("target", [np.zeros(3), np.geomspace(1e-3, 1e4, 300)])
def test_singular_minima(power, target):
    x = ca.SX.sym("x", target.size)
    result = solved(ctopt.Problem({"x": x, "f": ca.sum1((x - target) ** power)}, x0=2))
    assert result.x == pytest.approx(target, rel=1e-9, abs=1e-9)
    assert result.steps < 100  # without pinning, it takes thousands


def test_violations_do_not_buy_a_lower_cost():
    """A convex fit: its rows are so ill-conditioned that violations of 1e-9 would lower the cost by percents.

    Concave data leave no convex fit better than the straight line.
    """
    t, x = np.linspace(0, 1, 4000), ca.SX.sym("x", 4000)
    data = np.sin(np.pi * t) + t
    result = solved(ctopt.Problem({"x": x, "f": ca.sumsqr(x - data), "g": ca.diff(x, 2)}, lbg=0))
    assert result.f == pytest.approx(np.sum((np.polyval(np.polyfit(t, data, 1), t) - data) ** 2), rel=1e-7)


def test_dependent_rows_with_huge_multipliers_hide_no_slope(nlp):
    problem = nlp(lambda x, y: (x + 2 * y, [x + y, x + y]), [1, 0], lbg=1, ubg=1, lbx=-5)
    warm = {"x": [1, 0], "lam_g": [1e18, -1e18]}
    assert solved(problem, warm_start=warm).x == pytest.approx([6, -5])
    result = ctopt.solve(problem, "newton", warm_start=warm)
    assert not result.success or result.x == pytest.approx([6, -5])


@pytest.mark.parametrize("seed", range(8))
def test_a_success_is_no_worse_than_a_feasible_start(nlp, seed):
    """The start lies in a narrow well beside a bound, and the push off that bound leaves the well."""
    random = np.random.default_rng(seed)
    place, width = random.uniform(0.002, 0.02), random.uniform(1e-3, 3e-3)
    cost = lambda x, y: (x - 0.6) ** 2 + (y - x) ** 2 - 2 * ca.exp(-(((x - place) / width) ** 2))  # noqa: E731
    start = [place + 0.5 * width, 0.3]
    assert solved(nlp(cost, start, lbx=0, ubx=1)).f <= cost(*start)


@pytest.mark.parametrize(("feed", "rate", "flow"), [(2, 1, 0.5), (40, 0.3, 1.2), (900, 6, 0.8)])
def test_a_tank_does_not_settle_for_no_flow(nlp, feed, rate, flow):
    """Without flow any product concentration is steady, and each such point is a local minimum."""
    tank = lambda q, a, b: ((q - flow) ** 2, [q * (feed - a) - rate * a, rate * a - q * b])  # noqa: E731
    result = solved(nlp(tank, [0.2, 0, 0], lbx=0, lbg=0, ubg=0))
    assert result.x == pytest.approx([flow, feed * flow / (flow + rate), feed * rate / (flow + rate)])


def test_a_plateau_is_no_success_and_names_its_variables(nlp):
    t = np.linspace(0, 1, 20)
    data = np.exp(-(((t - 0.5) / 0.1) ** 2))
    fit = lambda level, c: ca.sumsqr(level + ca.exp(-(((t - c) / 0.1) ** 2)) - data)  # noqa: E731
    result = ctopt.solve(nlp(fit, [0, 1e4], names={"x": ["level", "centre"]}), "simultaneous")
    assert result.status == "stalled"
    assert all(word in result.message for word in ("Cannot tell", "centre"))
    assert "level" not in result.message


def test_a_variable_that_is_switched_off_is_no_plateau(nlp, family):
    assert solved(nlp(lambda a, k: (a * ca.exp(-k) + 1) ** 2, [1, 1], lbx=[0, -1], ubx=[2, 1])).f == 1
    assert solved(family(lambda x, k, p: (x - 1) ** 2 + p * ca.exp(k), [0, 0], 0)).f == 0
    assert solved(nlp(lambda x: ca.fmax(x, 0) ** 2, [-3])).f == 0


@pytest.mark.parametrize("cost", [lambda x: ca.exp(-x), lambda x: 5 + ca.log1p(ca.exp(-x)), lambda x: 1 / (1 + x**2)])
def test_a_cost_that_is_least_only_at_infinity(nlp, cost):
    result = ctopt.solve(nlp(lambda x, y: cost(x) + (y - 1) ** 2, [1, 0], names={"x": ["drifts", "stays"]}))
    assert result.status == "stalled"
    assert "drifts" in result.message
    assert "stays" not in result.message


def test_a_feature_below_the_rounding_error_of_its_variable(nlp):
    result = ctopt.solve(nlp(lambda t: (0, [ca.sin(3e6 * (t - UNIX))]), [UNIX], lbg=2, ubg=2, names={"x": ["clock"]}))
    assert not result.success
    assert all(word in result.message for word in ("Cannot tell", "clock"))


@pytest.mark.parametrize(("origin", "frequency"), [(UNIX, 3e4), (1e6, 3e6), (1e4, 3e8), (100, 3e10)])
def test_a_steep_row_that_goes_nowhere_is_not_taken_for_a_nearly_dependent_one(nlp, origin, frequency):
    assert not ctopt.solve(nlp(lambda t: (0, [ca.sin(frequency * (t - origin))]), [origin], lbg=2, ubg=2)).success


def test_a_saddle_that_a_large_constant_hides_from_the_cost(nlp):
    assert abs(solved(nlp(lambda x, y: 1e20 + x**2 + (y**2 - 1) ** 2, [1, 0])).x[1]) == pytest.approx(1)


@pytest.mark.parametrize("value", [1e-9, 1e6, 1e15])
def test_a_variable_that_starts_at_0_and_ends_anywhere(nlp, value):
    heat = lambda x, h: ((x - 0.4) ** 2, [h - value * (x + x**2)])  # noqa: E731
    result = solved(nlp(heat, [0.3, 0], lbx=[0, None], ubx=[1, None], lbg=0, ubg=0))
    assert result.x == pytest.approx([0.4, 0.56 * value], rel=1e-9, abs=0)
    assert result.steps <= 15


def test_a_start_that_is_nearly_solved_takes_newtons_few_steps():
    x, data = ca.SX.sym("x", 200), np.sin(np.linspace(0, 9, 200)) + np.linspace(0, 3, 200)
    best = isotonic_regression(data).x
    nlp = {"x": x, "f": ca.sum1(ca.cosh(x - data)), "g": ca.diff(x)}
    cold = solved(ctopt.Problem(nlp, x0=best, lbg=0))
    again = solved(ctopt.Problem(nlp, x0=cold.x + 1e-5 * np.cos(np.arange(200) / 30), lbg=0))
    assert again.x == pytest.approx(cold.x, abs=1e-10)
    assert again.steps <= 3


def test_an_equality_qp_takes_one_step(nlp):
    result = solved(nlp(lambda x, y: (x**2 + 3 * y**2, [x + y]), [500, -7], lbg=4, ubg=4))
    assert (result.steps, result.x) == (1, pytest.approx([3, 1]))


@pytest.mark.parametrize("power", [0.5, 0.6, 0.9])
def test_a_concave_cost_ends_on_the_bound_where_its_slope_is_infinite(nlp, power):
    plants = lambda a, b: (3 * a**power + b**power, [a + b])  # noqa: E731
    result = solved(nlp(plants, [0.2, 1], lbx=0, lbg=2))
    assert (result.f, result.x) == (pytest.approx(2**power, rel=1e-8), pytest.approx([0, 2], abs=1e-9))
    assert result.steps < 100


@pytest.mark.parametrize("x_scale", [None, 1e6, [1e6, None], 1e-6])
def test_x_scale_is_a_hint_that_changes_no_answer(nlp, x_scale):
    result = solved(nlp(lambda x, y: ca.cosh(x / 1e6 - 2) + (y - x / 1e6) ** 2, [0, 0], x_scale=x_scale))
    assert result.x == pytest.approx([2e6, 2])


@pytest.mark.parametrize("a", [1e-6, 1.0, 30.0, 1e6])
@pytest.mark.parametrize("b", [1e-4, 1.0, 1e6])
def test_a_point_that_is_least_along_every_line_but_not_along_a_parabola(nlp, a, b):
    """On Peano's surface, the floor of the valley y = 3x²/2 has the height x⁶ − x⁴/4."""

    def peano(u, v):
        x, y = a * u, b * v
        return (y - x**2) * (y - 2 * x**2) + x**6

    assert solved(nlp(peano, [0, 0])).f == pytest.approx(-1 / 432)


@pytest.mark.parametrize("warm", [None, {"x": [0, 0]}])
@pytest.mark.parametrize("gain", [ca.fabs, lambda x: 2 * x * ca.fabs(x), lambda x: 2 * ca.fmax(x, 0) ** 2])
def test_a_start_on_a_kink_is_left_if_the_cost_falls_from_it(nlp, gain, warm):
    problem = nlp(lambda x, y: (y**2 - gain(x), [x - y]), [0, 0], lbg=0, ubg=0, lbx=-1, ubx=1)
    result = ctopt.solve(problem, warm_start=warm)
    assert (result.success, result.f) == (True, pytest.approx(-0.25 if gain is ca.fabs else -1))


def test_second_derivatives_do_not_decide_on_a_kink(nlp):
    assert ctopt.solve(nlp(lambda x: x**2 + ca.fabs(x), [0])).kind == "degenerate"


def test_a_system_without_a_cost_has_no_multipliers_whatever_the_start_brings():
    x = ca.SX.sym("x", 2)
    problem = ctopt.Problem({"x": x, "f": 7, "g": [x[0] ** 2 + x[1] ** 2 - 2, x[0] - x[1] ** 3]}, lbg=0, ubg=0)
    result = ctopt.solve(problem, warm_start={"x": [1.2, 0.9], "lam_g": [-50, 30]})
    assert (result.success, result.kind, result.steps) == (True, "minimum", 1)
    assert result.x == pytest.approx([1, 1], abs=1e-14)
    assert not result.lam_g.any()


def test_a_steep_start_leaves_no_multiplier_on_a_bound_that_is_not_reached():
    """Hock and Schittkowski's problem 80, from a cost of 5e10."""
    x, limits = ca.SX.sym("x", 5), np.array([2.3, 2.3, 3.2, 3.2, 3.2])
    rows = ca.vertcat(ca.sumsqr(x) - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1)
    cost = ca.exp(x[0] * x[1] * x[2] * x[3] * x[4])
    problem = ctopt.Problem({"x": x, "f": cost, "g": rows}, lbx=-limits, ubx=limits, lbg=0, ubg=0)
    result = ctopt.solve(problem, x0=np.random.default_rng(0).uniform(-limits, limits, (154, 5))[-1])
    assert result.success
    assert np.abs(result.lam_x) @ (limits - np.abs(result.x)) < 1e-7 * result.f


@pytest.mark.parametrize("size", [1e-7, 1e-9, 1e-11])
def test_a_vertex_far_smaller_than_the_start_is_reached(size):
    x = ca.SX.sym("x", 2)
    program = {"x": x, "f": -x[0] - x[1], "g": ca.vertcat(x[0] + 2 * x[1], 3 * x[0] + x[1])}
    result = ctopt.solve(ctopt.Problem(program, x0=1, lbx=0, ubg=[4 * size, 6 * size]))
    assert result.x / size == pytest.approx([1.6, 1.2])


def test_a_conflict_does_not_stand_where_another_start_is_feasible():
    """The violation has a local minimum at x = −1. All x above 2.11 are feasible, and there the cost has no minimum."""
    x = ca.SX.sym("x")
    result = ctopt.solve(ctopt.Problem({"x": x, "f": 1 / (1 + x**2), "g": x**3 - 3 * x}, x0=-1.2, lbg=3))
    assert result.status != "infeasible"
    assert result.x[0] > 2.1


def test_a_tiny_variable_beside_a_huge_one_gets_all_its_digits():
    """Brown's badly scaled function (Moré, Garbow and Hillstrom, 1981)."""
    x = ca.SX.sym("x", 2)
    problem = ctopt.Problem({"x": x, "f": (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2})
    for start in 1 + 0.03 * np.random.default_rng(0).normal(size=(60, 2)):
        assert ctopt.solve(problem, x0=start).x == pytest.approx([1e6, 2e-6], rel=5e-14, abs=0)


@pytest.mark.parametrize(("units", "weight", "start"), [([0.0089, 400], 0.0047, 189.5), ([0.03, 0.55], 0.018, 190.8)])
def test_a_row_that_was_steep_at_the_start_must_hold_at_the_end(nlp, units, weight, start):
    def define(x, y):
        return weight * (y / units[1]) ** 2, [ca.exp(x / units[0]) - y / units[1]]

    result = ctopt.solve(nlp(define, np.multiply(units, [start, 2]), lbg=1, ubg=1))
    assert result.success
    assert result.x / units == pytest.approx([0, 0], abs=1e-8)


def test_the_tail_of_an_exponential_is_no_minimum_in_any_units(nlp):
    random = np.random.default_rng(0)
    for units, start in zip(10 ** random.uniform(-4, -2, (12, 2)), random.uniform(-3, 3, (12, 2))):
        problem = nlp(lambda x, y, units=units: ca.exp(-x / units[0]) + (y / units[1]) ** 2, units * start)
        assert not ctopt.solve(problem).success


def test_a_cost_that_levels_off_names_the_variable_that_runs_away(nlp):
    result = ctopt.solve(nlp(lambda x, y: 1 / (1 + x**2) + (y - 1) ** 2, [1, 0], names={"x": ["runs", "stays"]}))
    assert result.status == "stalled"
    assert "run away while the cost levels off: runs" in result.message


@pytest.mark.parametrize(("units", "weight", "start"), [([3904, 0.479], 51.8, 137), ([0.814, 6482], 151, 74.8)])
def test_a_unit_that_a_far_start_made_huge_excuses_nothing(nlp, units, weight, start):
    def define(x, y):
        return weight * y / units[1], [ca.cosh(x / units[0]) - y / units[1]]

    result = ctopt.solve(nlp(define, np.multiply(units, [start, -1]), ubg=1))
    assert result.success
    assert result.x / units == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("start", [60, 120])
def test_a_start_high_on_an_exponential_leads_to_the_minimum_and_not_past_it(nlp, start):
    result = ctopt.solve(nlp(lambda x, y: (ca.exp(x) - 1) ** 2 + (y - x) ** 2, [start, 0]))
    assert (result.success, result.x) == (True, pytest.approx([0, 0], abs=1e-8))
