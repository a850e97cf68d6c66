"""Tables that keep their shape, guards, fast inputs, and standard errors."""

import pickle
import warnings

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import ocp

SPEEDS, FLOWS = np.arange(6.0), np.array([0.2, 0.2, 0.2, 4, 4.1, 4.2])


def trip(flow):
    model = ocp.Model(tf=1.0)
    speed = model.control("speed", bounds=(0, 5), guess=1.5)
    model.set_der(model.state("place", initial=0, final=1.5), speed)
    model.minimize(model.integral(flow(speed) + 1e-3 * speed**2))
    return model


def test_an_answer_that_uses_an_overshoot_gets_a_warning():
    model = trip(ocp.table(SPEEDS, FLOWS))
    for own in model, pickle.loads(pickle.dumps(model)):
        with pytest.warns(UserWarning, match="overshoots the entries"):
            assert own.solve(intervals=5).cost < 0


def test_a_monotone_table_has_no_overshoot():
    with warnings.catch_warnings(action="error"):
        assert trip(ocp.table(SPEEDS, FLOWS, "monotone")).solve().cost == pytest.approx(0.2 + 1e-3 * 1.5**2)


def test_a_true_minimum_between_two_entries_is_no_overshoot():
    with warnings.catch_warnings(action="error"):
        assert trip(ocp.table(SPEEDS, 1 + (SPEEDS - 1.5) ** 2)).solve().cost == pytest.approx(1 + 1e-3 * 1.5**2)


@pytest.mark.parametrize("seed", range(5))
def test_monotone_is_fritsch_and_carlsons_curve_and_stays_in_range(seed):
    random = np.random.default_rng(seed)
    axes, values = [np.cumsum(random.uniform(0.1, 1, n)) for n in (6, 2 + seed)], random.exponential(size=(6, 2 + seed))
    points = [np.linspace(axis[0], axis[-1], 40) for axis in axes]
    line, surface = ocp.table(axes[0], values[:, 0], "monotone"), ocp.table(axes, values, "monotone")
    assert line(points[0]) == pytest.approx(PchipInterpolator(axes[0], values[:, 0])(points[0]))
    assert surface(axes[0][:, None], axes[1]) == pytest.approx(values)
    assert surface(points[0][:, None], points[1]).min() >= values.min() - 1e-12


def test_monotone_data_have_no_overshoot():
    model = ocp.Model(tf=5)
    model.set_der(model.state("fuel", initial=0), flow := model.data("flow", SPEEDS, FLOWS, "monotone"))
    times = np.linspace(0, 5, 41)
    assert model.solve().sample(flow, times) == pytest.approx(PchipInterpolator(SPEEDS, FLOWS)(times))


def test_nan_passes_through_a_table():
    surface, x = ocp.table([SPEEDS, SPEEDS], np.outer(FLOWS, FLOWS)), ca.SX.sym("x")
    assert np.isnan(surface([1, np.nan], 2)).tolist() == [False, True]
    assert np.isnan(float(ca.Function("f", [x], [surface(1, ca.log(x))])(-1)))


def test_a_users_function_may_be_named_table():
    model = ocp.Model(tf=1.0)
    x = model.state("x", initial=2)
    model.set_der(x, -ca.interpolant("table", "bspline", [SPEEDS], SPEEDS)(x))
    assert model.solve().sample(x, 1.0) == pytest.approx(2 / np.e)


@pytest.mark.parametrize(
    "guarded",
    [
        lambda t: ca.if_else(t == 0, 1, ca.sin(t) / t),
        lambda t: ca.if_else(t != 0, ca.sin(t) / t, 1),
        lambda t: (ca.sin(t) + (t == 0)) / (t + (t == 0)),
    ],
)
def test_a_guard_at_an_instant_is_accepted(guarded):
    from scipy.special import sici

    model = ocp.Model(tf=3.0)
    model.set_der(x := model.state("x", initial=0), guarded(model.t))
    assert model.solve().sample(x, 3.0) == pytest.approx(sici(3.0)[0])


def test_a_constraint_for_one_instant_is_refused():
    model = ocp.Model(tf=2.0)
    model.set_der(x := model.state("x", initial=0), model.control("u"))
    model.subject_to(ca.if_else(model.t == 0.73, x - 1, 0) == 0)
    with pytest.raises(ValueError, match="single instants"):
        model.solve()


@pytest.mark.parametrize("cycles", [2048, 3000])
def test_a_fast_square_wave_is_not_aliased(cycles):
    model = ocp.Model(tf=1)
    model.set_der(x := model.state("x", initial=0, guess=0), ca.sin(2 * ca.pi * cycles * model.t) > 0.5)
    assert model.solve(intervals=1, degree=1).sample(x, 1) == pytest.approx(1 / 3)


def test_a_fast_integrand_is_not_aliased():
    model = ocp.Model(tf=1)
    model.set_der(model.state("x", initial=0), 1)
    assert model.solve(intervals=1).value(model.integral(ca.sin(2048 * ca.pi * model.t) ** 2)) == pytest.approx(0.5)


def decay(start=1.0):
    model = ocp.Model(tf=10.0)
    x, rate = model.state("x", initial=start), model.variable("rate", guess=1.0)
    model.set_der(x, -rate * x)
    return model, x, rate


@pytest.mark.parametrize("true_rate", [0.5, 2.5])
def test_a_standard_error_over_many_decades(true_rate):
    (model, x, rate), times = decay(1e9), np.arange(1.0, 11)
    model.minimize(model.fit(ca.log(x), times, np.log(1e9) - true_rate * times + 0.1 * np.sin(times), sigma=0.2))
    assert model.solve().covariance(rate)[0, 0] == pytest.approx(0.2**2 / (times @ times), rel=1e-4)


@pytest.mark.parametrize("term", [lambda m: m["rate"] ** 2, lambda m: m.integral(m["x"]), lambda m: m.at(2, m["x"])])
def test_a_covariance_warns_of_other_terms(term):
    model, x, rate = decay()
    fit = model.fit(x, [1, 2], [0.4, 0.1], sigma=0.1)
    model.minimize(ca.sqrt(fit) / model.parameter("count", 2))
    with warnings.catch_warnings(action="error"):
        model.solve().covariance(rate)
    model.minimize(fit + term(model))
    with pytest.warns(UserWarning, match="other terms of the objective"):
        model.solve().covariance(rate)


def test_a_sample_on_a_jump_has_a_side():
    model = ocp.Model()
    model.phase("first", 1.0)
    second, (x, rate) = model.phase("second", 1.0), (model.state("x", initial=1), model.variable("rate", guess=1))
    model.set_der(x, -rate * x)
    second.jump(x, x + 1)
    model.minimize(model.fit(x, [1], [np.exp(-0.6)], sigma=0.1, side="left"))
    with warnings.catch_warnings(action="error"):
        solution = model.solve()
    assert (solution.value(rate), solution.covariance(rate)[0, 0]) == pytest.approx((0.6, 0.01 * np.exp(1.2)))
    model.minimize(model.fit(x, [1], [1.5]))
    with pytest.warns(UserWarning, match="t = 1 lies on a jump of x"):
        assert model.solve().value(rate) == pytest.approx(np.log(2))
