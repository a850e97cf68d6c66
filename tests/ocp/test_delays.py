"""Delays, against the method of steps, exact optima, and the costs of Göllmann, Kern and Maurer (2009)."""

import pickle
from math import factorial

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import lambertw

import ocp


def by_steps(t, lag):
    """The solution of x' = −x(t − lag) with the history 1."""
    return sum((-1) ** k * np.maximum(t - (k - 1) * lag, 0.0) ** k / factorial(k) for k in range(1, 60)) + 1


def decay(lag, tf=4.0):
    model = ocp.Model(tf)
    x = model.state("x", initial=1)
    model.set_der(x, -model.delay(x, lag(model) if callable(lag) else lag, history=1))
    return model, x


def late_input(lag=0.7, tf=3.0):
    """Nothing acts before the lag, so the least cost is lag + tanh(tf − lag)."""
    model = ocp.Model(tf)
    x, u = model.state("x", initial=1), model.control("u")
    model.set_der(x, model.delay(u, model.parameter("lag", lag), history=0))
    model.minimize(model.integral(x**2 + u**2))
    return model


def two_delays(tf):
    model = ocp.Model(tf)
    x, u = model.state("x", initial=1), model.control("u")
    model.set_der(x, model.delay(x, 1.0, history=1) * model.delay(u, 2.0, history=0))
    model.minimize(model.integral(x**2 + u**2))
    return model, x, u


@pytest.mark.parametrize("lag", [0.3, 1.0, np.sqrt(2), 5.0])
def test_a_simulation_follows_the_method_of_steps(lag):
    solution, times = decay(lag)[0].solve(), np.linspace(0, 4, 41)
    assert solution.success and solution.sample("x", times) == approx(by_steps(times, lag), abs=3e-6)
    assert solution.simulate().error < 1e-5


def test_a_lag_may_be_far_shorter_than_an_interval():
    """Soon only the slowest root of s = −exp(−s lag) is left."""
    solution, times, root = decay(0.01)[0].solve(), np.linspace(0.5, 4, 8), lambertw(-0.01).real / 0.01
    assert solution.sample("x", times) == approx(-np.exp(root * times) / (root * (1 + 0.01 * root)), abs=3e-6)
    assert solution.mesh.size < 100 and solution.simulate().error < 1e-5


def test_a_history_may_depend_on_time_and_lags_need_share_no_measure():
    model = ocp.Model(t0=1.0, tf=9.0)
    x, history = model.state("x", initial=np.sin(1.0)), ca.sin(model.t)
    weights = np.linalg.solve([[np.cos(1), np.cos(2**0.5)], [-np.sin(1), -np.sin(2**0.5)]], [0, 1])
    model.set_der(x, weights[0] * model.delay(x, 1.0, history) + weights[1] * model.delay(x, 2**0.5, history))
    solution, times = model.solve(), np.linspace(1, 9, 30)
    assert solution.sample(x, times) == approx(np.sin(times), abs=1e-5)
    assert solution.sample(model.delay(x, 1.0, history), times) == approx(np.sin(times - 1), abs=1e-5)


def test_an_expression_of_vectors_is_delayed_as_a_whole_and_delays_nest():
    model = ocp.Model(3.0)
    x, y = model.state("x", size=2, initial=[0, 1]), model.state("y", size=3, initial=0)
    model.set_der(x, [1, 0])
    late = model.delay(x**2 + model.t, 1.0, history=[0, 5])
    model.set_der(y, ca.vertcat(late, model.delay(late[1], 0.5, history=7)))
    assert model.solve().sample(y, 3.0) == approx([8 / 3 + 2, 5 + 2 + 2, 3.5 + 5 + 1.5 + 1.125], abs=1e-8)


def test_the_exact_optimum_with_two_delays_and_its_costate():
    solution, times = two_delays(3.0)[0].solve(), np.linspace(0.05, 0.95, 10)
    assert solution.success and solution.cost == approx(2 + np.tanh(1), abs=1e-7)
    assert solution.sample("u", times) == approx(-np.sinh(1 - times) / np.cosh(1), abs=1e-4)
    assert solution.costate("x", times + 2) == approx(2 * np.sinh(1 - times) / np.cosh(1), abs=1e-4)


def test_a_mixed_constraint_with_two_delays():
    model, x, u = two_delays(6.0)
    model.subject_to(x + u >= 0.3)
    solution = model.solve()
    assert solution.success and solution.cost == approx(3.108122, abs=2e-6)
    assert solution.sample(u, 0.0) == approx(-0.7, abs=1e-4) and solution.simulate().error < 1e-5


@pytest.mark.parametrize("guess", [10.0, 20.0])
def test_a_free_final_time(guess):
    model = ocp.Model(ocp.Free(guess))
    x, u = model.state("x", initial=2, bounds=(2, None), guess=3), model.control("u", bounds=(0, None), guess=2)
    model.set_der(x, 3 * x * (1 - model.delay(x, 0.5, history=2) / 5) - u)
    model.minimize(model.integral(ca.exp(-0.05 * model.t) * (0.2 * u**3 / x - 2 * u)) + 0.1 * model.tf**2)
    solution = model.solve()
    assert solution.success and solution.cost == approx(-26.1452, abs=1e-4) and solution.tf == approx(12.24, abs=5e-3)


def test_a_delayed_control_is_right_on_a_mesh_that_the_lag_does_not_map_onto_itself():
    solution = late_input(lag=1 / np.pi).solve(intervals=17)
    assert solution.cost == approx(1 / np.pi + np.tanh(3 - 1 / np.pi), abs=1e-7)


def test_a_delayed_control_may_switch_between_its_bounds():
    model = ocp.Model(ocp.Free(3.0))
    x, v = model.state("x", initial=1, final=0), model.state("v", initial=0, final=0)
    model.set_der(x, v)
    model.set_der(v, model.delay(model.control("u", bounds=(-1, 1)), 0.3, history=0))
    model.minimize(model.tf)
    solution = model.solve()
    assert solution.success and solution.tf == approx(2.3, abs=1e-5)


def test_a_lag_that_is_a_parameter_is_changed_swept_and_differentiated():
    model = late_input()
    assert model.solve(p={"lag": 1.9}).cost == approx(1.9 + np.tanh(1.1), abs=1e-7)
    assert model.solve(p={"lag": 0.0}).cost == approx(np.tanh(3), abs=1e-7)
    moved = model.solve().sensitivity("x", "lag", [2.5])
    assert moved == approx([np.cosh(0.5) * np.sinh(2.3) / np.cosh(2.3) ** 2], abs=1e-4)
    path = model.sweep("lag", 2.5)
    assert path.success and path.cost == approx(path.p + np.tanh(3 - path.p), abs=1e-5)
    assert path.at(1.5)[0].cost == approx(1.5 + np.tanh(1.5), abs=1e-6)


@pytest.mark.parametrize("guess", [0.5, 1.3])
def test_a_lag_is_fitted(guess):
    model, x = decay(lambda model: model.variable("lag", guess=guess))
    times = np.linspace(0.25, 4, 16)
    model.minimize(model.fit(x, times, by_steps(times, 0.9)))
    solution = model.solve()
    assert solution.success and solution.value("lag") == approx(0.9, abs=1e-5)


def test_a_delayed_value_at_an_instant_is_the_value_at_the_earlier_one():
    model = ocp.Model(2.0)
    x, u = model.state("x", initial=0, final=0), model.control("u")
    model.set_der(x, u)
    model.minimize(model.integral(u**2))
    model.subject_to(model.at(1.5, model.delay(x, 0.7, history=0)) == 1)
    solution = model.solve()
    assert (solution.cost, solution.sample(x, 0.8)) == approx((1 / 0.8 + 1 / 1.2, 1), abs=1e-9)


def test_the_lag_of_a_sensor_is_fitted_with_its_variance():
    model, times = ocp.Model(4.0), np.linspace(0.2, 4, 15)
    lag, x = model.variable("lag", guess=0.5), model.state("x", initial=0)
    model.set_der(x, 1 - x)
    slopes = np.exp(0.75 - times) * (times > 0.75)
    model.minimize(model.fit(model.delay(x, lag, history=0), times, (1 - slopes) * (times > 0.75), sigma=0.01))
    solution = model.solve()
    assert solution.value(lag) == approx(0.75, abs=1e-6)
    assert solution.covariance(lag)[0, 0] == approx(1e-4 / np.sum(slopes**2), rel=1e-4)


def test_a_state_that_a_delayed_control_holds_on_its_limit_is_judged_by_what_drives_it():
    model = ocp.Model(60.0)
    well, ill = model.state("well", initial=0.99), model.state("ill", initial=0.01, bounds=(None, 0.1))
    u = model.control("u", bounds=(0, 0.8))
    model.set_der(well, -(infections := 0.4 * (1 - u) * well * ill))
    model.set_der(ill, model.delay(infections, 4.3, history=0.002) - 0.1 * ill)
    model.minimize(model.integral(u**2))
    solution = model.solve()
    assert solution.success and solution.simulate().error < 1e-5
    assert solution.sample(ill, np.linspace(0, 60, 2000)).max() == approx(0.1, abs=1e-6)


def test_a_delay_reads_across_phases():
    model = ocp.Model()
    phases = model.phase("a", duration=1.5), model.phase("b", duration=2.5)
    x = model.state("x", initial=1)
    for phase in phases:
        phase.set_der(x, -model.delay(x, 1.0, history=1))
    assert model.solve().sample(x, 4.0) == approx(by_steps(4.0, 1.0), abs=1e-6)


def test_a_solution_with_delays_is_saved_and_its_model_is_pickled(tmp_path):
    model, times = late_input(), np.linspace(0, 3, 7)
    (solution := model.solve()).save(tmp_path / "late.ctopt")
    assert ocp.load(tmp_path / "late.ctopt").sample("x", times) == approx(solution.sample("x", times))
    loaded = ocp.load(tmp_path / "late.ctopt", late_input())
    assert loaded.simulate().error < 1e-5
    assert pickle.loads(pickle.dumps(model)).solve(warm_start=loaded).cost == approx(solution.cost)


def test_bad_delays_name_their_cause():
    model, x = decay(1.0)
    with pytest.raises(ValueError, match="must not be negative"):
        model.delay(x, -1, history=0)
    with pytest.raises(ValueError, match="needs history"):
        model.delay(x, 1)
    with pytest.raises(ValueError, match=r"history of x may hold time.* uses x"):
        model.delay(x, 1, history=x)
    with pytest.raises(ValueError, match="lag of x"):
        model.delay(x, x, history=0)
    with pytest.raises(ValueError, match="must not be negative"):
        late_input().solve(p={"lag": -0.1})


@pytest.mark.parametrize("lag", [0.002, 0.05])
def test_the_slope_by_a_lag_that_is_shorter_than_the_intervals(lag):
    model = ocp.Model(tf=3)
    length, x, u = model.parameter("lag", lag), model.state("x", initial=1), model.control("u")
    model.set_der(x, u - model.delay(x, length, history=1))
    model.minimize(model.integral(x**2 + u**2))
    shorter, longer = (model.solve(p={"lag": lag * share}, mesh_tol=1e-9).cost for share in (0.99, 1.01))
    assert model.solve().sensitivity("cost", length) == pytest.approx((longer - shorter) / (0.02 * lag), rel=1e-5)


def delayed_regulator(horizon, declare):
    """Its least cost is lag + tanh(horizon − lag), and the price of the lag."""
    model = ocp.Model(tf=horizon)
    (lag, price), x, u = declare(model), model.state("x", initial=1), model.control("u")
    model.set_der(x, model.delay(u, lag, history=0))
    model.minimize(model.integral(x**2 + u**2) + price)
    return model.solve()


def test_the_slope_by_a_lag_of_a_control_with_too_many_echoes():
    solution = delayed_regulator(3, lambda model: (model.parameter("lag", 0.005), 0))
    assert solution.sensitivity("cost", "lag") == pytest.approx(np.tanh(2.995) ** 2, rel=1e-6)


def test_a_free_lag_passes_the_value_at_which_its_echoes_meet():
    horizon, wanted = 3.324746238161794, 1.4110297018662268
    solution = delayed_regulator(
        horizon, lambda model: (lag := model.variable("lag", guess=0.81442863, bounds=(0, 3)), 3 * (lag - wanted) ** 2)
    )
    best = brentq(lambda lag: np.tanh(horizon - lag) ** 2 + 6 * (lag - wanted), 0, 3)
    assert (solution.success, solution.value("lag")) == (True, pytest.approx(best, abs=1e-5))
