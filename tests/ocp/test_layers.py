"""Thin layers, brief pulses and deep dips. Each answer is from algebra or an integrator."""

import casadi as ca
import numpy as np
import pytest

import ocp


def test_brief_burns_on_a_long_coast_have_their_cost():
    model = ocp.Model(1000.0)
    push, brake = (model.control(name, bounds=(0, 1)) for name in ("push", "brake"))
    x, v = model.state("x", initial=0, final=1), model.state("v", initial=0, final=0)
    model.set_der(x, v)
    model.set_der(v, push - brake)
    model.minimize(model.integral(push + brake))
    solution = model.solve()
    assert solution.cost == pytest.approx(4 / (1000 + np.sqrt(1000**2 - 4)), rel=max(10 * solution.error, 1e-9))


def test_a_cost_that_the_first_mesh_misses_gives_no_scale():
    model = ocp.Model(1.0)
    model.set_der(model.state("x", initial=0), u := model.control("u"))
    model.minimize(model.integral(u**2 - 2 * u * ca.exp(-(((model.t - 0.437) / 1e-3) ** 2))))
    solution = model.solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(-1e-3 * np.sqrt(np.pi / 2), rel=1e-6))


@pytest.mark.parametrize("rate", [1e3, 1e4])
def test_a_thin_layer_is_no_impulse(rate):
    model = ocp.Model(1.0)
    x, u = model.state("x", initial=1), model.control("u")
    model.set_der(x, rate * x + u)
    model.minimize(model.integral(u**2 + x**2))
    solution = model.solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(rate + np.hypot(rate, 1), rel=1e-6))


@pytest.mark.filterwarnings("error")
def test_an_arc_that_vanishes_raises_no_warning():
    """Bryson and Denham's problem, whose cost is 4 / (9 l)."""
    model = ocp.Model(1.0)
    x, v = model.state("x", initial=0, final=0, bounds=(None, 1e-3)), model.state("v", initial=1, final=-1)
    model.set_der(x, v)
    model.set_der(v, u := model.control("u"))
    model.minimize(model.integral(u**2 / 2))
    assert model.solve().cost == pytest.approx(4000 / 9, rel=1e-6)


@pytest.mark.parametrize("depth", [20, 40, 60, 200])
def test_a_state_that_sinks_and_grows_again_is_right_or_no_success(depth):
    """It turns at a rate of 9, and its amplitude sinks to exp(−depth) and returns to 1."""
    model = ocp.Model(2.0)
    x, v = model.state("x", initial=1), model.state("v", initial=0)
    model.set_der(x, 2 * depth * (model.t - 1) * x + 9 * v)
    model.set_der(v, 2 * depth * (model.t - 1) * v - 9 * x)
    solution = model.solve()
    if solution.success or depth <= 40:
        assert (solution.status, solution.sample(x, 2.0)) == ("converged", pytest.approx(np.cos(18), abs=1e-5))
    else:
        assert (solution.status, "Make its logarithm the state" in solution.message) == ("stalled", True)


def test_a_state_that_grows_too_little_to_return_asks_for_no_intervals():
    model = ocp.Model(2.0)
    x = model.state("x", initial=1)
    model.set_der(x, 400 * (model.t - 1.6) * x)
    solution = model.solve()
    assert (solution.status, solution.sample(x, 2.0)) == ("converged", pytest.approx(0.0, abs=1e-12))
    assert solution.mesh.size < 100


def test_what_has_decayed_to_noise_is_no_seed():
    """Denbigh's reactions use up the first species. In the units of its noise, no later solve was certified."""
    model = ocp.Model(1000.0)
    x, heat = (
        model.state("x", size=3, initial=[1, 0, 0], bounds=(0, 1)),
        model.control("heat", bounds=(273, 415), guess=300),
    )
    slow, fast = ca.exp(-3000 / heat), 1e7 * ca.exp(-6000 / heat)
    model.set_der(
        x, ca.vertcat(-(1e3 * slow + fast) * x[0], 1e3 * slow * x[0] - (10 * slow + 1e-3) * x[1], 10 * slow * x[1])
    )
    model.maximize(model.at_tf(x[2]))
    solution = model.solve(max_steps=1000)
    assert solution.success
    assert solution.simulate().states["x"][-1, 2] == pytest.approx(solution.cost, abs=1e-6)


@pytest.mark.parametrize("lag", [1e-6, 1e-8])
def test_a_quick_actuator_is_no_impulse(lag):
    """The best u is a constant times 1 − exp((t − 1) / lag)."""
    model = ocp.Model(1.0)
    y, u = model.state("y", initial=-2), model.control("u")
    model.set_der(model.state("x", initial=0, final=1), y)
    model.set_der(y, (u - y) / lag)
    model.minimize(model.integral(u**2))
    solution = model.solve()
    assert (solution.status, solution.cost) == (
        "converged",
        pytest.approx((1 + 2 * lag) ** 2 / (1 - 1.5 * lag), rel=1e-8),
    )
