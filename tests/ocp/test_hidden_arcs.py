"""Arcs that lie between the nodes of the first mesh. Each answer is from algebra or a quadrature."""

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
