"""Arcs that lie between the nodes of the first mesh. Each answer is from algebra or a quadrature."""

import re

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import erf

import ocp


def buying(price):
    """Buys at the full rate while the price is negative."""
    model = ocp.Model(1.0)
    rate = model.control("rate", bounds=(0, 1))
    model.set_der(model.state("bought", initial=0), rate)
    model.minimize(model.integral(rate * price(model.t)))
    return model, rate


@pytest.mark.parametrize(("height", "width"), [(1.5, 0.01), (1.01, 0.03), (2.0, 0.001)])
def test_a_brief_chance_between_the_nodes_is_taken(height, width):
    model, rate = buying(lambda t: 1 - height * ca.exp(-(((t - 0.437) / width) ** 2)))
    half = width * np.sqrt(np.log(height))
    solution = model.solve()
    assert solution.cost == pytest.approx(2 * half - height * width * np.sqrt(np.pi) * erf(half / width), rel=1e-6)
    assert [arc.end for arc in solution.arcs(rate)] == pytest.approx([0.437 - half, 0.437 + half, 1.0], abs=1e-6)


@pytest.mark.parametrize(("height", "periods"), [(1.001, 7), (1.0001, 5), (1.003, 13), (1.05, 31)])
def test_each_of_many_brief_chances_is_taken(height, periods):
    model, rate = buying(lambda t: 1 + height * ca.cos(2 * np.pi * periods * t))
    half = np.arccos(1 / height)
    solution = model.solve()
    assert solution.cost == pytest.approx((half - height * np.sin(half)) / np.pi, rel=1e-6)
    assert [arc.kind for arc in solution.arcs(rate)].count("upper") == periods


@pytest.mark.parametrize("seed", range(12))
def test_a_control_that_rests_throughout_on_the_first_mesh_finds_its_arc(seed):
    random, times = np.random.default_rng(seed), np.linspace(0, 1, 400_001)
    waves, decay = random.uniform((-1, 3, 0), (1, 90, 6), (3, 3)).tolist(), random.uniform(0, 3)

    def bonus(t, cos=ca.cos):
        return sum(height * cos(pace * t + phase) for height, pace, phase in waves)

    worth = 2 * np.exp(-decay * (1 - times)) + bonus(times, np.cos)
    price = worth.max() - 10 ** random.uniform(-3, -1)
    model = ocp.Model(1.0)
    stock, rate = model.state("stock", initial=0), model.control("rate", bounds=(0, 1))
    model.set_der(stock, rate - decay * stock)
    model.maximize(2 * model.at(1.0, stock) + model.integral(rate * (bonus(model.t) - price)))
    assert model.solve().cost == pytest.approx(trapezoid(np.maximum(worth - price, 0), times), rel=1e-5, abs=1e-10)


@pytest.mark.parametrize(("first", "last"), [(0.3, 0.002), (0.3, 0.0065), (0.0035, 0.3)])
def test_an_arc_between_a_singular_one_and_an_end_that_is_too_short_for_any_node(first, last):
    model = ocp.Model(tf=1)
    x, u = model.state("x", initial=first, final=last), model.control("u", bounds=(-1, 1))
    model.set_der(x, u)
    model.minimize(model.integral(x**2))
    arcs = model.solve().arcs(u)
    assert [arc.kind for arc in arcs] == ["lower", "singular", "upper"]
    assert [arc.end for arc in arcs] == pytest.approx([first, 1 - last, 1])


def test_switches_under_a_discount_are_right_until_the_time_that_the_message_gives():
    """The terms in y add up to 0.6 u under the discount, so u is 1 where sin t < −0.6."""
    model = ocp.Model(tf=18.4)
    y, u = model.state("y", initial=0), model.control("u", bounds=(0, 1))
    model.set_der(y, u - y)
    running = ca.exp(-1.1 * model.t) * (u * ca.sin(model.t) + 0.6 * 2.1 * y)
    model.minimize(model.integral(running) + 0.6 * np.exp(-1.1 * 18.4) * model.at_tf(y))
    solution = model.solve()
    times = np.linspace(0, float(re.search(r"From t = (\S+) on", solution.message)[1]), 200)
    assert times[-1] > 12
    assert solution.sample(u, times) == pytest.approx(1.0 * (np.sin(times) < -0.6))


@pytest.mark.parametrize(
    ("horizon", "rate", "price", "degree", "has_more"),
    [
        *((*own, 4, more) for own in [(12.68, 2.96, 0.972), (16, 2.7, 0.988), (11, 3, 0.99)] for more in (False, True)),
        (13.38, 2.64, 0.81, 2, False),
        (19, 3, 0.928, 2, False),
    ],
)
def test_pulses_that_only_a_well_resolved_costate_shows(horizon, rate, price, degree, has_more):
    """A push pays where sin(rate × the time left) exceeds its price. Until one is found, the states are zero."""
    model = ocp.Model(horizon)
    x, v, u = model.state("x", initial=0), model.state("v", initial=0), model.control("u", bounds=(0, 1))
    model.set_der(x, rate * v)
    model.set_der(v, force := model.algebraic("force") if has_more else u - rate * x)
    if has_more:  # an equation, and an active constraint that has nothing to do with the push
        model.subject_to(force == u - rate * x)
        model.subject_to((other := model.control("other")) ** 2 <= 1)
        model.minimize(price * model.integral(u) - model.at_tf(x) + 1e-3 * model.integral(1 - other))
    else:
        model.minimize(price * model.integral(u) - model.at_tf(x))
    exact = np.minimum(price - np.sin(rate * (np.arange(10**6) + 0.5) * horizon / 10**6), 0).mean() * horizon
    solution = model.solve(degree=degree)
    assert (solution.status, solution.cost) == ("converged", pytest.approx(exact, rel=1e-5))


@pytest.mark.parametrize("length", [0.02, 0.05, 0.08])
def test_a_short_last_arc_after_a_singular_one_that_curves(length):
    """x falls to 0, is held there against a current, and rises to its end in the given time."""
    model = ocp.Model(3.0)
    x = model.state("x", initial=1, final=length + (np.sin(6) - np.sin(2 * (3 - length))) / 4)
    model.set_der(x, (u := model.control("u", bounds=(-1, 1))) + ca.cos(2 * model.t) / 2)
    model.minimize(model.integral(x**2))
    solution = model.solve()
    assert [arc.kind for arc in solution.arcs(u)] == ["lower", "singular", "upper"]
    assert solution.arcs(u)[-1].start == pytest.approx(3 - length, abs=1e-4)
    assert "singular controls" in solution.message


def test_a_switching_function_that_is_only_noise_asks_for_no_intervals():
    """Once the epidemic has passed its peak, the costates and the control are zero."""
    model = ocp.Model(100.0)
    well, ill = model.state("well", initial=0.99), model.state("ill", initial=0.01, bounds=(None, 0.28771247604149847))
    cases = 0.3 * (1 - (u := model.control("u", bounds=(0, 0.5)))) * well * ill
    model.set_der(well, -cases)
    model.set_der(ill, cases - 0.1 * ill)
    model.minimize(model.integral(u**2))
    solution = model.solve(max_steps=500)
    assert solution.success and solution.mesh.size < 100
