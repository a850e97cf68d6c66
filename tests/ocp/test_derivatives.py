"""Sensitivities and gains against algebra or differences of solves, and the uncertainty of fits against SciPy."""

import warnings

import casadi as ca
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import ocp


def bang_bang():
    model = ocp.Model(ocp.Free(3.0))
    given = model.parameter("given", [9.0, 1.0])
    x, v = model.state("x", initial=0, final=given[0]), model.state("v", initial=0, final=0)
    model.set_der(x, v)
    model.set_der(v, model.control("u", bounds=(-given[1], given[1])))
    model.minimize(model.tf)
    return model


def test_a_sensitivity_holds_the_time_fixed_while_the_switch_moves():
    solution = bang_bang().solve()
    assert solution.sensitivity("cost", "given") == pytest.approx([1 / 3, -3])
    assert solution.sensitivity("v", "given", [1.0, 5.0]) == pytest.approx(np.array([[0, 1], [1 / 3, -2]]), abs=1e-6)
    assert solution.sensitivity("u", "given", 4.0) == pytest.approx([0, -1], abs=1e-8)


def test_a_sensitivity_at_a_switch_is_nan_for_what_jumps_or_bends_there():
    solution = (model := bang_bang()).solve()
    with pytest.warns(UserWarning, match="NaN at t = 3"):
        found = solution.sensitivity([model["x"], model["v"], model["u"]], model["given"][0], 3.0)
    assert found == pytest.approx([0, np.nan, np.nan], nan_ok=True, abs=1e-6)


def test_a_sensitivity_at_a_kink_of_the_optimum_is_nan():
    model = ocp.Model(1.0)
    model.minimize((model.variable("a", bounds=(0, None)) - model.parameter("b", 0.0)) ** 2)
    with pytest.warns(UserWarning, match="zero multiplier"):
        assert np.isnan(model.solve().sensitivity("a", "b"))


def test_a_controls_sensitivity_is_accurate_between_junctions_that_move():
    model = ocp.Model(4.5)
    x, v = model.state("x", initial=-5, final=0), model.state("v", initial=-5, final=0)
    u, slope = model.control("u"), model.parameter("slope", 0.15)
    model.set_der(x, v)
    model.set_der(v, -x + v * (1.4 - 0.14 * v**2) + 4 * u)
    model.subject_to(u + slope * x <= 0)
    model.minimize(model.integral(u**2 + x**2))
    times = np.linspace(0.05, 4.4, 30)
    ahead, behind = (model.solve(p={slope: 0.15 + h}, mesh_tol=1e-9).sample(u, times) for h in (1e-4, -1e-4))
    expected = (ahead - behind) / 2e-4
    assert model.solve().sensitivity(u, slope, times) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


def with_a_coast(model, first, second, x, v, u):
    model.set_der(v, u - v**2)
    second.set_der(v, -(v**2))


def with_a_jump(model, first, second, x, v, u):
    model.set_der(v, u - ca.sin(x))
    second.jump(v, -0.5 * v)


def with_a_limit(model, first, second, x, v, u):
    model.set_der(v, u)
    second.subject_to(v <= 0.55)


@pytest.mark.parametrize("complete", [with_a_coast, with_a_jump, with_a_limit])
def test_sensitivities_with_phases_are_the_differences_of_solves(complete):
    model = ocp.Model()
    length = model.parameter("length", 1.2)
    first, second = model.phase("first", ocp.Free(1.0, (0.2, 3))), model.phase("second", length)
    x, v, u = model.state("x", initial=0, final=1.5), model.state("v", initial=0), model.control("u")
    model.set_der(x, v)
    complete(model, first, second, x, v, u)
    model.minimize(model.integral(u**2) + model.tf)
    solution, times, both = model.solve(), [0.1, 0.9, 1.3], ca.vertcat(x, v)
    low, high = (model.solve(p={length: 1.2 + step}, mesh_tol=1e-9) for step in (-1e-3, 1e-3))
    assert solution.sensitivity(both, length, times) == pytest.approx(
        (high.sample(both, times) - low.sample(both, times)) / 2e-3, abs=2e-5
    )
    assert solution.sensitivity(model.tf, length) == pytest.approx((high.tf - low.tf) / 2e-3, abs=2e-5)


def remaining(kind, start=0.0, state=(1.0, 0.5), budget=0.5, tf=3.0):
    model = ocp.Model(ocp.Free(tf) if kind == "free time" else tf, t0=start)
    final = 0 if kind in ("free time", "fixed end") else None
    x, v = model.state("x", initial=state[0], final=final), model.state("v", initial=state[1])
    u = model.control("u", bounds=(-0.5, 2) if kind == "bound" else None, hold=0.25 if kind == "held" else None)
    model.set_der(x, v)
    model.set_der(v, u - ca.sin(x))
    model.minimize(model.integral(x**2 + v**2 + 0.3 * u**2 + (kind == "free time")))
    if kind == "budget":
        model.subject_to(model.integral(u**2) <= budget)
    return model


@pytest.mark.parametrize(
    ("kind", "time"),
    [("plain", 0.83), ("bound", 1.9), ("free time", 0.4), ("fixed end", 1.1), ("held", 0.75), ("budget", 0.61)],
)
def test_the_gain_is_the_slope_of_the_first_control_of_the_problem_that_remains(kind, time):
    solution = (model := remaining(kind)).solve()
    state, grid = solution.sample([model["x"], model["v"]], time), np.linspace(time, 3, 4001)
    left = integrate.trapezoid(solution.sample("u", grid) ** 2, grid) if kind == "budget" else 0.0

    def first_control(change):
        return remaining(kind, time, state + change, left, solution.tf).solve(mesh_tol=1e-10).sample("u", time)

    slopes = [(first_control(step) - first_control(-step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    assert solution.gain(time)[0] == pytest.approx(slopes, rel=1e-3)


def test_the_gain_is_zero_on_a_bound_and_nan_at_a_switch_or_a_fixed_end():
    solution = bang_bang().solve()
    assert not solution.gain([1.0, 5.0]).any()
    with pytest.warns(UserWarning, match="u switches"):
        assert np.isnan(solution.gain(3.0)).all()
    with pytest.warns(UserWarning, match="no time is left"):
        assert np.isnan(remaining("fixed end").solve().gain([3.0])).all()


TIMES = np.linspace(0.3, 4, 12)
SEEN = 5 * np.exp(-0.7 * TIMES) + 0.1 * np.cos(7 * TIMES)


def decay(seen=SEEN, sigma=0.1, bounds=None, **keywords):
    model = ocp.Model(4.0)
    x, rate = model.state("x", guess=ocp.Line(5, 0)), model.variable("rate", guess=0.5, bounds=bounds)
    model.set_der(x, -rate * x)
    sigma = model.variable("noise", guess=1, bounds=(0, None)) if isinstance(sigma, str) else sigma
    model.minimize(model.fit(x, TIMES, seen, sigma, **keywords))
    return model


def curve(t, first, rate):
    return first * np.exp(-rate * t)


def test_the_standard_error_of_a_curve_follows_from_scipys_covariance():
    solution, times = decay(sigma=None).solve(), np.array([0.0, 0.77, 3.9])
    (first, rate), covariance = optimize.curve_fit(curve, TIMES, SEEN, (5, 0.7))
    slopes = np.column_stack((np.exp(-rate * times), -times * curve(times, first, rate)))
    assert solution.standard_error("x", times) == pytest.approx(
        np.sqrt(np.diag(slopes @ covariance @ slopes.T)), rel=1e-4
    )
    assert solution.standard_error("rate") == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-4)
    band = solution.plot().axes[0].collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(first + 2 * covariance[0, 0] ** 0.5, rel=1e-4)


@pytest.mark.parametrize("loss", ["soft_l1", "cauchy"])
def test_a_robust_loss_is_scipys(loss):
    seen = SEEN + 3.0 * (np.arange(12) == 4)
    solution = decay(seen, loss=loss).solve()
    best = optimize.least_squares(
        lambda z: (curve(TIMES, *z) - seen) / 0.1, (5, 0.7), loss=loss, xtol=1e-14, ftol=1e-14
    )
    assert (solution.value("rate"), solution.cost) == pytest.approx((best.x[1], 2 * best.cost), rel=1e-5)


def test_a_noise_that_is_fitted_is_the_residuals_size_with_fishers_error():
    solution = decay(sigma="fitted").solve()
    level = np.sqrt(np.mean((curve(TIMES, *optimize.curve_fit(curve, TIMES, SEEN)[0]) - SEEN) ** 2))
    assert (solution.value("noise"), solution.cost) == pytest.approx((level, 12 + 24 * np.log(level)), rel=1e-5)
    assert solution.standard_error("noise") == pytest.approx(level / np.sqrt(24), rel=1e-5)
    with pytest.raises(ValueError, match="cauchy"):
        decay(sigma="fitted", loss="cauchy")


@pytest.mark.parametrize("sigma", [0.4, None])
def test_an_interval_ends_where_the_profile_has_risen_enough(sigma):
    def profile(rate):
        shape = np.exp(-rate * TIMES)
        return SEEN @ SEEN - (shape @ SEEN) ** 2 / (shape @ shape)

    solution = decay(sigma=sigma).solve()
    least = profile(best := solution.value("rate"))
    rise = sigma**2 * stats.chi2.ppf(0.9, 1) if sigma else least / 10 * stats.f.ppf(0.9, 1, 10)
    ends = [optimize.brentq(lambda rate: profile(rate) - least - rise, best, far) for far in (0.1, 3)]
    assert solution.interval("rate", 0.9) == pytest.approx(ends, rel=1e-5)


def test_an_interval_says_where_the_data_set_no_limit():
    model = ocp.Model(3.0)
    y, rate = model.state("y", initial=0), model.variable("rate", guess=2, bounds=(1.0, None))
    model.set_der(y, rate * (1 - y))
    model.minimize(model.fit(y, [1, 2, 3], [0.9, 1.0, 1.0], sigma=0.2))
    with pytest.warns(UserWarning, match="The data set no") as caught:
        assert model.solve().interval(rate) == pytest.approx((1.0, np.inf))
    assert len(caught) == 2


def test_a_phases_own_fit_has_the_samples_on_its_ends():
    model = ocp.Model()
    before, after = model.phase("before", 1.0), model.phase("after", 1.0)
    x, dose = model.state("x", initial=1), model.variable("dose")
    model.set_der(x, 0)
    after.jump(x, x + dose)
    model.minimize(before.fit(x, [0.5, 1], [1, 1]) + after.fit(x, [1, 2], [4, 4]))
    solution = model.solve()
    assert (solution.value(dose), solution.cost) == pytest.approx((3, 0), abs=1e-9)
    with pytest.raises(ValueError, match="outside the phase before"):
        before.fit(x, [1.5], [1])


def test_the_rate_of_a_held_control_limits_its_moves():
    model = ocp.Model(2.0)
    u = model.control("u", hold=0.5)
    model.subject_to(model.der(u) <= 2)
    model.subject_to(model.at_t0(u) == 0)
    model.maximize(model.integral(u))
    solution, times = model.solve(), [0.2, 0.7, 1.2, 1.7]
    assert solution.sample([u, model.der(u)], times) == pytest.approx(
        np.array([[0, 0], [1, 2], [2, 2], [3, 2]]), abs=1e-7
    )


@pytest.mark.parametrize("value", [0.0, 1e-12, 0.1 + 0.2 - 0.3])
def test_the_sensitivity_to_a_parameter_that_is_all_but_zero(value):
    model = ocp.Model(tf=2.0)
    wind, x, u = model.parameter("wind", value), model.state("x", initial=1), model.control("u")
    model.set_der(x, u + wind)
    model.minimize(model.integral(x**2 + u**2))
    assert model.solve().sensitivity(model.at_tf(x) + wind, wind) == pytest.approx(np.tanh(2) + 1, rel=1e-7)


@pytest.mark.parametrize(("origin", "width"), [(1e5, 1.0), (0.0, 1e-7)])
def test_the_sensitivity_of_an_expression_whose_features_are_narrow(origin, width):
    model = ocp.Model(tf=1.0)
    p = model.parameter("p", origin + 0.5 * width)
    x, u = model.state("x", initial=p, scale=1.0), model.control("u")
    model.set_der(x, u)
    model.minimize(model.integral(u**2))
    found = model.solve().sensitivity(ca.sin((x - origin) / width), p, 0.5)
    assert found == pytest.approx(np.cos(0.5) / width, rel=1e-6)


@pytest.mark.parametrize(("offset", "t0"), [(1e4, 0.0), (0.0, 2020.0), (0.0, 86400.0)])
def test_the_arcs_and_the_gain_do_not_depend_on_origins(offset, t0):
    model = ocp.Model(tf=t0 + 2, t0=t0)
    x, u = model.state("x", initial=1), model.control("u", bounds=(offset - 0.6, None), guess=offset)
    model.set_der(x, u - offset)
    model.minimize(model.integral(x**2 + (u - offset) ** 2))
    solution, times = model.solve(), np.array([1, 1.5, 1.9])
    junction = optimize.brentq(lambda t: (1 - 0.6 * t) * np.tanh(2 - t) - 0.6, 0, 1)
    assert [(arc.kind, arc.end - t0) for arc in solution.arcs(u)] == [
        ("lower", pytest.approx(junction, abs=1e-5)),
        ("free", pytest.approx(2)),
    ]
    assert solution.gain(t0 + times).ravel() == pytest.approx(-np.tanh(2 - times), abs=1e-4)


@pytest.mark.parametrize("offset", [1e3, 1e4])
def test_an_interval_of_a_steep_function_is_right_or_unknown(offset):
    random, model = np.random.default_rng(0), ocp.Model(tf=4.0)
    times = np.sort(random.uniform(0, 4, 10))
    x, rate = model.state("x", guess=ocp.Line(5, 1)), model.variable("rate", guess=offset + 1)
    model.set_der(x, -(rate - offset) * (x - model.variable("level", guess=1)))
    model.minimize(model.fit(x, times, 1 + 4 * np.exp(-times) + 0.1 * random.normal(size=10), sigma=0.1))
    solution = model.solve()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = solution.interval(ca.exp(offset - rate))
    if caught:
        assert np.isnan(found).all() and "could not be followed" in str(caught[0].message)
    else:
        assert found == pytest.approx(np.exp(offset - np.array(solution.interval(rate)))[::-1], rel=1e-4)


def priced(prices, start=2.0):
    """x must be 1 from a given time on. Effort has a price, which may change at t = 2."""
    model = ocp.Model(tf=4)
    time, x, u = model.parameter("start", start), model.state("x", initial=0), model.control("u")
    model.set_der(x, u)
    model.subject_to(x >= 1, during=(time, time + 0.5))
    model.minimize(model.integral(model.data("price", [0, 2, 4], prices, kind="step") * u**2))
    return model.solve()


def test_the_sensitivity_to_a_time_that_lies_on_a_breakpoint():
    solution = priced([1, 1, 1])  # the cost is 1/start
    assert solution.sensitivity("cost", "start") == pytest.approx(-1 / 4, rel=1e-4)
    assert solution.sensitivity("x", "start", 1.0) == pytest.approx(-1 / 4, rel=1e-4)
    with pytest.warns(UserWarning, match="lies on a breakpoint"):
        assert np.isnan(priced([1, 3, 3]).sensitivity("cost", "start"))


def test_the_sensitivity_to_a_final_time_that_a_constraint_puts_on_a_jump():
    model = ocp.Model(tf=ocp.Free(2.0))
    end, x, u = model.parameter("end", 2.0), model.state("x", initial=0, final=1), model.control("u")
    model.set_der(x, u)
    model.subject_to(model.tf == end)
    model.minimize(model.integral(u**2 + model.data("fee", [0, 2, 4], [1, 3, 3], kind="step")))
    with pytest.warns(UserWarning, match="lies on a breakpoint"):
        assert np.isnan(model.solve().sensitivity("cost", end))


def test_the_sensitivity_to_a_time_on_a_breakpoint_beside_a_short_arc():
    model = ocp.Model(tf=4)  # the cost is 1/start, and the limit on w is reached only briefly
    time, x, u = model.parameter("start", 2.0), model.state("x", initial=0), model.control("u")
    w = model.control("w", bounds=(None, 0.9995))
    model.set_der(x, u)
    model.subject_to(x >= 1, during=(time, time + 0.5))
    model.minimize(model.integral(model.data("price", [0, 2, 4], np.ones(3)) * u**2 + (w - ca.sin(model.t)) ** 2))
    assert model.solve().sensitivity("cost", time) == pytest.approx(-1 / 4, rel=1e-4)
