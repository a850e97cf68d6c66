"""Convex problems, whose one minimum IPOPT finds on a fine mesh."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad

import ocp

STEPS = 3000


class Tracking:
    """x follows a sine, under x' = u − drag·x or x'' = u − drag·x' − spring·x. `limit(t, x, u)` is at most 0."""

    def __init__(self, horizon, waves, phase, effort, *, order=1, drag=0.0, spring=0.0, ends=(None, None), most=None):
        self.horizon, self.order, self.ends, self.most = horizon, order, ends, most
        self.cost = lambda t, x, u: (x - 1.3 * ca.sin(2 * np.pi * waves * t / horizon + phase)) ** 2 + effort * u**2
        self.rates = lambda x, u: [u - drag * x[0]] if order == 1 else [x[1], u - drag * x[1] - spring * x[0]]

    def model(self):
        model = ocp.Model(self.horizon)
        states = [model.state("x", initial=self.ends[0], final=self.ends[1])]
        states += [model.state("v", initial=self.ends[0] and 0, final=self.ends[1] and 0)] if self.order > 1 else []
        u = model.control("u", bounds=(self.most and -self.most, self.most))
        for state, rate in zip(states, self.rates(states, u)):
            model.set_der(state, rate)
        model.minimize(model.integral(self.cost(model.t, states[0], u)))
        return model, states[0], u

    def by_ipopt(self, limits):
        """By the midpoint rule. `limits` takes x at the edges, and x and u at the middles."""
        opti, width = ca.Opti(), self.horizon / STEPS
        edges, u = opti.variable(STEPS + 1, self.order), opti.variable(STEPS)
        middles = ca.horzsplit((edges[1:, :] + edges[:-1, :]) / 2)
        opti.subject_to(ca.vec(ca.diff(edges) - width * ca.horzcat(*self.rates(middles, u))) == 0)
        for k, end in zip((0, -1), self.ends):
            if end is not None:
                opti.subject_to(edges[k, :].T - ca.DM([end, 0][: self.order]) == 0)
        opti.subject_to(
            [*limits(edges[:, 0], middles[0], u), *([opti.bounded(-self.most, u, self.most)] if self.most else [])]
        )
        opti.minimize(ca.sum1(self.cost(ca.DM(width * (np.arange(STEPS) + 0.5)), middles[0], u)))
        opti.solver("ipopt", {"print_time": 0}, {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0})
        return pytest.approx(width * opti.solve().value(opti.f), rel=2e-5)


@pytest.mark.parametrize(
    ("case", "ceiling"),
    [
        (Tracking(9.87, 1, 3.49, 0.0, order=2, drag=0.24, spring=1.29, most=1.5), 0.82857),
        (Tracking(10.87, 1, 4.07, 0.046, order=2, drag=0.7, spring=0.41, ends=(0.08, -0.15)), 0.52),
    ],
)
def test_an_arc_leaves_its_limit_before_its_window_ends(case, ceiling):
    model, x, _ = case.model()
    model.subject_to(x <= ceiling, during=(0.3 * case.horizon, 0.7 * case.horizon))
    assert model.solve().cost == case.by_ipopt(
        lambda x, *_: [x[round(0.3 * STEPS) : round(0.7 * STEPS) + 1] <= ceiling]
    )


def test_an_arc_leaves_its_limit_before_the_horizon_ends():
    case = Tracking(10.1, 2, 5.71, 0.021, ends=(-0.05, None))
    model, x, _ = case.model()
    band = model.parameter("band", 0.37)
    model.subject_to(x <= band)
    model.subject_to(x >= -band)
    path = model.sweep(band, to=1.35)
    for value in 0.82, 0.93:
        expected = case.by_ipopt(lambda x, *_, value=value: [x <= value, x >= -value])
        assert [path.at(value)[0].cost, model.solve(p={band: value}).cost] == [expected, expected]


@pytest.mark.parametrize(
    ("case", "limit"),
    [
        (Tracking(6.03, 1, 0.49, 0.0, order=2, spring=0.72, ends=(0.08, 0.14), most=1.5), 0.22),
        (Tracking(5.23, 2, 5.43, 0.0, most=1.5), 0.95),
        (Tracking(9.38, 2, 5.87, 0.0, most=1.5), 1.37),
    ],
)
def test_a_control_that_keeps_a_moving_limit_is_no_step(case, limit):
    model, x, u = case.model()
    model.subject_to(u + x <= limit)
    assert model.solve().cost == case.by_ipopt(lambda _, x, u: [u + x <= limit])


@pytest.mark.parametrize(
    "case",
    [
        Tracking(8.47, 2, 2.35, 0.013, ends=(-0.04, None), most=1.18),
        Tracking(8.99, 1, 2.5, 0.013, order=2, ends=(-0.07, None), most=0.25),
    ],
)
def test_a_steep_passage_between_the_bounds(case):
    solution = case.model()[0].solve()
    assert (solution.status, solution.cost) == ("converged", case.by_ipopt(lambda *_: []))


@pytest.mark.parametrize(("place", "width"), [(0.87015, 0.01082), (0.67102, 0.0065)])
def test_a_speed_limit_with_a_brief_dip(place, width):
    def limit(x):
        return 1 - 0.384 * ca.exp(-(((x - place) / width) ** 2))

    model = ocp.Model(ocp.Free(1.3))
    x, u = model.state("x", initial=0, final=1), model.control("u", bounds=(0, 1))
    model.set_der(x, u)
    model.subject_to(u <= limit(x))
    model.minimize(model.tf)
    assert model.solve().cost == pytest.approx(
        quad(lambda x: 1 / limit(x), 0, 1, points=[place - 0.05, place, place + 0.05])[0], rel=1e-6
    )


def test_a_brief_arc_beside_a_touch_is_found_where_the_control_stays_just_inside_its_bound():
    case = Tracking(7.12, 2, 2.57, 0.0, order=2, drag=0.0, spring=0.0, most=1.5)
    model, x, _ = case.model()
    model.subject_to(x, bounds=(-0.59, 0.59))
    assert model.solve().cost == case.by_ipopt(lambda x, *_: [x <= 0.59, x >= -0.59])
