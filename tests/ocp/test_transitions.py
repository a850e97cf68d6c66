"""A sweep's transitions are the same in both directions, and lie where algebra or an integrator puts them."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ocp


def both_ways(model, name, ends):
    for start, end in ends, ends[::-1]:
        model.set_value(name, start)
        path = model.sweep(name, end)
        assert path.success
        yield path.transitions[:: 1 if start < end else -1]


def test_an_oscillator_gains_a_switch_on_each_circle_of_its_switching_curve():
    model = ocp.Model(ocp.Free(9.0, bounds=(0.1, 30)))
    x, v = model.state("x", initial=model.parameter("start", 1.0), final=0), model.state("v", initial=0.6, final=0)
    model.set_der(x, v)
    model.set_der(v, model.control("u", bounds=(-1, 1)) - x)
    model.minimize(model.tf)
    expected = np.sqrt(np.array([3, 5]) ** 2 - 0.6**2) - 1
    for found in both_ways(model, "start", (1.2, 4.6)):
        assert [own.p for own in found] == pytest.approx(expected, abs=1e-4)


def test_an_arc_in_the_middle_is_born_where_the_free_control_peaks():
    model = ocp.Model(2.0)
    x, u = model.state("x", initial=0), model.control("u", bounds=(None, model.parameter("most", 1.0)))
    model.set_der(x, u)
    model.minimize(model.integral((u - model.t * ca.exp(-model.t)) ** 2))
    for found in both_ways(model, "most", (0.2, 0.5)):
        assert [own.p for own in found] == pytest.approx([2 * np.exp(-2), np.exp(-1)], abs=1e-5)
        assert all(0 <= own.width < 1e-3 for own in found)
        assert len(tuple(found[0])) == 4


def test_an_epidemic_needs_measures_once_its_peak_passes_the_beds():
    """The measures end with a zero multiplier, and reach their limit where the beds first fill."""
    model = ocp.Model(100.0)
    well, ill = (
        model.state("S", initial=0.99),
        model.state("I", initial=0.01, bounds=(None, model.parameter("beds", 1))),
    )
    caught = 0.3 * (1 - (u := model.control("u", bounds=(0, 0.5)))) * well * ill
    model.set_der(well, -caught)
    model.set_der(ill, caught - 0.1 * ill)
    model.minimize(model.integral(u**2))
    peak = 1 - (1 + np.log(3 * 0.99)) / 3
    for found in both_ways(model, "beds", (0.12, 0.33)):
        assert [own.name for own in found].count("I") == 1
        saturation, *others = (own.p for own in found)
        assert others == pytest.approx([peak] * 2, abs=1e-5)
        highest = [model.solve(p={"beds": saturation + step}).sample(u).max() for step in (-2e-3, 2e-3)]
        assert highest[0] == pytest.approx(0.5) != highest[1]


def test_a_singular_arc_is_born_where_the_stock_first_reaches_its_best_level():
    model = ocp.Model(6.0)
    stock, fleet = model.state("stock", initial=0.3), model.parameter("fleet", 1.0)
    model.set_der(stock, stock * (1 - stock) - (effort := model.control("effort", bounds=(0, fleet))) * stock)
    model.maximize(model.integral(stock * effort))

    def spare_time(most):
        """The last arc starts at a stock of ½ with a costate of 1, and ends with one of 0."""

        def end(t, y):
            return y[1]

        end.terminal = True
        motion = lambda t, y: [y[0] * (1 - y[0] - most), -most - y[1] * (1 - 2 * y[0] - most)]  # noqa: E731
        last = solve_ivp(motion, (0, 50), [0.5, 1], events=end, rtol=1e-11, atol=1e-12).t[-1]
        return 6 - last - np.log(0.7 / 0.3)

    for found in both_ways(model, "fleet", (0.45, 0.9)):
        assert [own.p for own in found] == pytest.approx([brentq(spare_time, 0.501, 0.9)], abs=1e-4)


def test_the_labels_of_close_transitions_do_not_overprint():
    model = ocp.Model(1.0)
    most = model.parameter("most", 3.0)
    u = model.control("u", size=3, bounds=(None, most))
    model.minimize(model.integral(ca.sumsqr(u - ca.DM([1, 1.01, 1.02]) * (1 + model.t))))
    figure = model.sweep(most, 1.5).plot()
    figure.canvas.draw()
    texts = figure.axes[0].texts
    edges = np.sort([type(text).__mro__[1].get_window_extent(text).intervalx for text in texts], axis=0)
    assert len(texts) == 3
    assert np.all(edges[1:, 0] >= edges[:-1, 1])


def test_a_singular_arc_is_born_in_a_switch_where_the_state_reaches_zero():
    model = ocp.Model(2.0)
    x = model.state("x", initial=1, final=model.parameter("end", 1.4))
    model.set_der(x, model.control("u", bounds=(-1, 1)))
    model.minimize(model.integral(x**2))
    for found in both_ways(model, "end", (0.2, 1.4)):
        assert [own.p for own in found] == pytest.approx([1.0], abs=1e-5)


@pytest.mark.parametrize("width", [0.01, 0.05])
def test_an_arc_is_born_between_the_nodes_when_a_brief_gain_passes_its_price(width):
    model = ocp.Model(1.0)
    height, rate = model.parameter("height", 0.5), model.control("rate", bounds=(0, 1))
    model.set_der(model.state("bought", initial=0), rate)
    model.maximize(model.integral(rate * (height * ca.exp(-(((model.t - 0.437) / width) ** 2)) - 1)))
    for found in both_ways(model, "height", (0.5, 1.5)):
        assert [own.p for own in found] == pytest.approx([1.0], abs=1e-4)


def test_a_branch_on_which_a_far_control_is_better_says_so():
    """The two wells of the control change places at a tilt of 0."""
    model = ocp.Model(1.0)
    tilt, u = model.parameter("tilt", -0.3), model.control("u", bounds=(-2, 2))
    model.set_der(model.state("x", initial=0), u)
    model.minimize(model.integral((u**2 - 1) ** 2 + tilt * u))
    path = model.sweep(tilt, to=0.3)
    notes = ["lowers the Hamiltonian" in own.message for own in (*path.at(-0.2), *path.at(0.2), path)]
    assert notes == [False, True, True]


def double_well(depth, start, gain=1.0, decay=0.0, bound=np.inf):
    """The costate is l exp(decay (t − 1)), with l = p + depth y − y³ for y = x(1) / gain."""
    model = ocp.Model(tf=1)
    p, x, u = model.parameter("p", start), model.state("x", initial=0), model.control("u", bounds=(-bound, bound))
    model.set_der(x, gain * u - decay * x)
    y = model.at_tf(x) / gain
    model.minimize(model.integral(u**2 / 2) + y**4 / 4 - depth * y**2 / 2 - p * y)
    return model, y


def test_a_fold_is_no_branch_point_where_the_curvature_is_slight():
    path = double_well(1.28537, -0.12872, gain=0.004)[0].sweep("p", 0.41509)
    fold = 2 * (0.28537 / 3) ** 1.5
    assert [(event.kind, event.p) for event in path.events] == [
        ("fold", pytest.approx(fold)),
        ("fold", pytest.approx(-fold)),
    ]


@pytest.mark.parametrize(("depth", "bound", "reach"), [(3.8, 1.5, 3), (3.3, 1.3, 4), (3.3, 1.1, 4), (3.3, 1.3, -4)])
def test_a_sweep_stays_on_its_curve_when_an_arc_ends_beside_a_fold(depth, bound, reach):
    def curve(costates):
        weights = np.exp(np.linspace(-1, 0, 2001)[1::2])
        ends = (np.outer(costates, weights).clip(-bound, bound) * weights).mean(axis=1)
        return ends, costates + ends**3 - depth * ends

    model, y = double_well(depth, -reach, decay=1, bound=bound)
    path = model.sweep("p", reach)
    ends, values = curve(np.sign(reach) * np.linspace(-4.5, 4.5, 3001))
    crossings = np.flatnonzero(np.diff(np.sign(values - 0.2)))
    assert [solution.value(y) for solution in path.at(0.2)] == pytest.approx(ends[crossings], abs=2e-3)
    assert [event.kind for event in path.events].count("fold") == 2
    turns = curve(np.sign(reach) * bound * np.array([-np.e, -1, 1, np.e]))[1]
    assert [transition.p for transition in path.transitions] == pytest.approx(turns, rel=0.02)


def test_a_jerk_limited_move_whose_equations_become_singular():
    model = ocp.Model(ocp.Free(4))
    x = model.state("x", initial=0, final=model.parameter("distance", 6))
    v, a = (model.state(name, initial=0, final=0, bounds=own) for name, own in (("v", (None, 1.6)), ("a", (-1, 1))))
    model.set_der(x, v)
    model.set_der(v, a)
    model.set_der(a, model.control("u", bounds=(-1, 1)))
    model.minimize(model.tf)
    path = model.sweep("distance", 0.2)
    assert path.success
    assert path.cost[-1] == pytest.approx(4 * 0.1 ** (1 / 3))


def test_an_arc_that_vanishes_just_beyond_the_end_makes_no_transition():
    """u = max(−1, (t − 1) / weight), which is free for as long as the weight."""
    model = ocp.Model(tf=1)
    x, u = model.state("x", initial=0), model.control("u", bounds=(-1, 1))
    model.set_der(x, u)
    model.minimize(model.integral(x + model.parameter("weight", 3) * u**2 / 2))
    assert [transition.p for transition in model.sweep("weight", 1e-4).transitions] == pytest.approx([1], abs=1e-3)


@pytest.mark.parametrize(("start", "end"), [(3.01, 2), (3.1, 2), (4, 2.94), (2.94, 4)])
def test_a_singular_arc_that_is_born_at_the_end_of_the_horizon(start, end):
    """x falls at its fastest, and from below 3 it reaches 0 in time."""
    model = ocp.Model(3.0)
    x = model.state("x", initial=model.parameter("height", start))
    model.set_der(x, model.control("u", bounds=(-1, 1)))
    model.minimize(model.integral(x**2))
    path = model.sweep("height", end)
    (transition,) = path.transitions
    assert (path.success, path.error < 1e-6, transition.p) == (True, True, pytest.approx(3, abs=1e-6))
    assert sorted([transition.before, transition.after]) == [["lower"], ["lower", "singular"]]
    assert path.cost == pytest.approx((path.p**3 - (path.p - 3).clip(0) ** 3) / 3, rel=1e-6)
