"""A model's sweep follows its arcs, says where they change, and ends where the model does."""

import pickle
from functools import cache

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ctopt
import ocp


def integrator(tf, start, end, **speed):
    model = ocp.Model(tf)
    x, v = model.state("x", initial=start[0], final=end[0]), model.state("v", initial=start[1], final=end[1], **speed)
    model.set_der(x, v)
    return model, x, v


def bryson_denham(wall):
    model, x, v = integrator(1.0, (0, 1), (0, -1))
    model.set_der(v, u := model.control("u"))
    model.subject_to(x <= model.parameter("l", wall), name="wall")
    model.minimize(model.integral(u**2) / 2)
    return model


def walled_cost(wall):
    return np.where(wall < 1 / 6, 4 / (9 * wall), 2 + 96 * np.maximum(0.25 - wall, 0) ** 2)


def story(path):
    return [(item.name, item.before, item.after) for item in path.transitions]


@pytest.mark.parametrize("way", [1, -1])
def test_a_touch_point_becomes_an_arc(way):
    first, last = (0.3, 0.05)[::way]
    path, kinds = (
        bryson_denham(first).sweep("l", last),
        [["free"], ["free", "touch", "free"], ["free", "active", "free"]][::way],
    )
    assert (path.success, path.error < 1e-6) == (True, True)
    assert [(event.kind, event.name) for event in path.events] == [("activation" if way > 0 else "release", "wall")] * 2
    assert story(path) == [("wall", *kinds[:2]), ("wall", *kinds[1:])]
    assert [item.p for item in path.transitions] == pytest.approx([1 / 4, 1 / 6][::way], abs=1e-7)
    assert np.all(np.diff(path.p) * way <= 0)
    assert path.cost == pytest.approx(walled_cost(path.p), rel=1e-7)
    for wall in *np.linspace(0.05, 0.3, 12), 1 / 6, 0.1668, 0.25:
        assert [solution.cost for solution in path.at(wall)] == pytest.approx([float(walled_cost(wall))], rel=1e-6)
    assert path.at(0.31) == []
    assert path.x.shape == (path.p.size, len(path.result.x_names))


@pytest.mark.parametrize("seed", range(6))
def test_the_transitions_do_not_depend_on_the_range(seed):
    first, last = np.random.default_rng(seed).uniform([0.04, 0.27], [0.12, 0.35])[:: 1 if seed % 3 else -1]
    path = bryson_denham(first).sweep("l", last)
    assert sorted(item.p for item in path.transitions) == pytest.approx([1 / 6, 1 / 4], abs=1e-6)


def test_a_path_of_several_meshes_is_saved_pickled_and_plotted(tmp_path):
    model = bryson_denham(0.2)
    (path := model.sweep("l", 0.1)).save(tmp_path / "path")
    bare, loaded = ocp.load(tmp_path / "path"), ocp.load(tmp_path / "path", model)
    for other in bare, loaded, pickle.loads(pickle.dumps(path)):
        assert (other.transitions, str(other)) == (path.transitions, str(path))
        assert np.array_equal(other.x, path.x)
        assert [text.get_text() for text in other.plot().axes[0].texts] == ["wall: free, active, free"]
    assert loaded.at(0.12)[0].arcs("wall")[1] == ("active", pytest.approx(0.36), pytest.approx(0.64))
    assert loaded.result.at(0.12)[0].f == pytest.approx(4 / 1.08)
    with pytest.raises(ValueError, match="needs the model"):
        bare.at(0.12)
    line = path.plot(model.integral(model["u"] ** 2)).axes[0].lines[0]
    assert line.get_ydata() == pytest.approx(2 * walled_cost(line.get_xdata()), rel=1e-6)
    with pytest.raises(ValueError, match="varies in time"):
        path.plot(model["u"])


def test_on_a_fixed_mesh_the_transitions_are_read_from_the_nodes():
    path = bryson_denham(0.3).sweep("l", 0.2, intervals=10)
    assert story(path) == [("wall", ["free"], ["free", "touch", "free"])]
    assert path.transitions[0].p == pytest.approx(0.25)
    assert not [line for line in path.plot().axes[0].lines if line.get_marker() == "s"]


@pytest.mark.parametrize("limit", [None, 0.8])
def test_from_least_time_to_least_fuel(limit):
    """The top speed is √((1 − w) / (1 + w)), unless a limit holds it."""
    model, _, v = integrator(ocp.Free(3, bounds=(0.1, 50)), (0, 0), (1, 0), bounds=(None, limit))
    weight, u = model.parameter("w", 0.0), model.control("u", size=2, bounds=(0, 1))
    model.set_der(v, u[0] - u[1])
    model.minimize((1 - weight) * model.tf + weight * model.integral(u[0] + u[1]))
    path = model.sweep(weight, 0.9)
    speeds = np.minimum(np.sqrt((1 - path.p) / (1 + path.p)), limit or 1)
    assert (path.success, path.error < 1e-6) == (True, True)
    assert path.cost == pytest.approx((1 - path.p) * (speeds + 1 / speeds) + 2 * path.p * speeds, rel=1e-6)
    assert [item.p for item in path.transitions if item.name == "v"] == pytest.approx([9 / 41] * bool(limit), abs=1e-6)
    assert path.at(0.8)[0].arcs(u, 0)[0].end == pytest.approx(1 / 3)


def goddard():
    model = ocp.Model(ocp.Free(0.2, bounds=(0.01, 1)))
    h, v = (
        model.state("h", initial=1, bounds=(1, None), guess=1),
        model.state("v", initial=0, bounds=(0, None), guess=0.05),
    )
    mass = model.state("mass", initial=1, final=0.6, bounds=(0.6, 1), guess=ocp.Line(1, 0.6))
    thrust = model.control("thrust", bounds=(0, model.parameter("limit", 3.5)), guess=1)
    model.set_der(h, v)
    model.set_der(v, (thrust - 310 * v * v * ca.exp(500 * (1 - h))) / mass - 1 / h**2)
    model.set_der(mass, -2 * thrust)
    model.maximize(model.at_tf(h))
    return model


@cache
def goddards_transitions():
    """By shooting: where the singular thrust ends at the limit, and where the switching function touches zero."""
    (h, v, m), u, costates = ca.vertsplit(x := ca.SX.sym("x", 3)), ca.SX.sym("u"), ca.SX.sym("costates", 3)
    drag = 310 * v * v * ca.exp(500 * (1 - h))
    rates, surface = ca.vertcat(v, (u - drag) / m - 1 / h**2, -2 * u), m / h**2 - drag * (1 + 2 * v)
    drift = ca.jtimes(surface, x, rates)
    singular = ca.Function("singular", [x], [-ca.substitute(drift, u, 0) / ca.jacobian(drift, u), surface])
    both = ca.Function("both", [ca.vertcat(x, costates), u], [ca.vertcat(rates, -ca.jtimes(rates, x, costates, True))])

    def flown(start, thrust, stop, span=(0, 1)):
        stop.terminal = True
        motion = lambda t, y: both(y, thrust(y)).full().ravel()  # noqa: E731
        return solve_ivp(motion, span, start, "DOP853", events=stop, rtol=1e-11, atol=1e-13, dense_output=True)

    def spare_thrust(limit):
        boost = flown([1, 0, 1, 0, 0, 0], lambda y: limit, lambda t, y: float(singular(y[:3])[1])).y[:, -1]
        return limit - float(singular(flown(boost, lambda y: singular(y[:3])[0], lambda t, y: y[2] - 0.6).y[:3, -1])[0])

    def least_switching(limit):
        burnt = flown([1, 0, 1, 0, 0, 0], lambda y: limit, lambda t, y: y[2] - 0.6).y[:, -1]
        top = flown(burnt, lambda y: 0, lambda t, y: y[1])
        end = flown([*top.y[:3, -1], 1, 0, 0], lambda y: 0, lambda t, y: 1, (top.t[-1], 0)).y[:, -1]
        end[5] = end[4] / (2 * end[2])
        y = flown(end, lambda y: limit, lambda t, y: 1, (0.2 / limit, 0)).sol(np.linspace(0.02, 0.07, 2000))
        return np.min(y[4] / y[2] - 2 * y[5])

    return brentq(spare_thrust, 2.9, 3.3, xtol=1e-7), brentq(least_switching, 2.3, 2.5, xtol=1e-7)


def test_goddards_rocket_against_its_thrust_limit():
    model = goddard()
    path = model.sweep("limit", 1.2)
    kinds = ["upper", "singular", "lower"], ["upper", "singular", "upper", "lower"], ["upper", "lower"]
    assert (path.success, path.error < 1e-6) == (True, True)
    assert story(path) == [("thrust", *kinds[:2]), ("thrust", *kinds[1:])]
    assert [item.p for item in path.transitions] == pytest.approx(goddards_transitions(), rel=5e-4)
    for limit in 3.3, 2.95, 2.6, 1.5:
        assert path.at(limit)[0].cost == pytest.approx(model.solve(p={"limit": limit}).cost, rel=1e-7)


@pytest.mark.parametrize(("start", "end"), [(2.232, 2.833), (2.184, 2.589), (3.038, 2.144)])
def test_arcs_that_only_stand_in_for_a_short_one_make_no_transition(start, end):
    model = goddard()
    model.set_value("limit", start)
    (transition,) = model.sweep("limit", end).transitions
    assert sorted([transition.before, transition.after]) == [
        ["upper", "lower"],
        ["upper", "singular", "upper", "lower"],
    ]
    assert transition.p == pytest.approx(goddards_transitions()[1], abs=1e-3 * abs(end - start))


@pytest.mark.parametrize("ends", [(2.994, 4.286), (4.135, 2.803), (3.797, 1.99), (3.05, 3.872)])
@pytest.mark.parametrize("way", [1, -1])
def test_an_arc_that_is_born_too_slight_to_be_solved_for_has_its_transition(ends, way):
    model, (start, end) = goddard(), ends[::way]
    model.set_value("limit", start)
    path = model.sweep("limit", end)
    expected = sorted(own for own in goddards_transitions() if own > min(ends))
    assert path.success
    assert sorted(item.p for item in path.transitions) == pytest.approx(expected, abs=1e-3 * abs(end - start))
    last = max(path.transitions, key=lambda item: item.p)
    assert sorted([last.before, last.after]) == [
        ["upper", "singular", "lower"],
        ["upper", "singular", "upper", "lower"],
    ]


@pytest.mark.parametrize(("start", "end"), [(1.666, 2.416), (1.3, 2.4255), (1.468, 2.4136), (2.395, 2.99)])
def test_a_transition_just_before_the_end_is_listed_and_none_beyond_it(start, end):
    model = goddard()
    model.set_value("limit", start)
    path = model.sweep("limit", end)
    assert story(path) == [("thrust", ["upper", "lower"], ["upper", "singular", "upper", "lower"])]
    assert path.transitions[0].p == pytest.approx(goddards_transitions()[1], abs=1e-3 * (end - start))


def test_a_sweep_arrives_where_a_singular_control_all_but_meets_its_bound():
    model = goddard()
    model.set_value("limit", 2.4877)
    path = model.sweep("limit", 3.054)
    assert (path.success, path.p[-1], list(path.transitions)) == (True, 3.054, [])
    assert path.cost[-1] == pytest.approx(model.solve(p={"limit": 3.054}).cost, rel=1e-7)


def brusselator(b):
    model = ocp.Model(ocp.Free(6.5))
    angle, b = 2 * np.pi * model.t / model.tf, model.parameter("b", b)
    x = model.state("x", guess=1 + 0.55 * ca.cos(angle))
    y = model.state("y", guess=2.3 - 0.55 * (ca.cos(angle) + ca.sin(angle)))
    model.set_der(x, 1 - (b + 1) * x + x * x * y)
    model.set_der(y, b * x - x * x * y)
    model.periodic()
    return model


@pytest.mark.parametrize("intervals", [None, 20])
def test_a_periodic_sweep_ends_at_its_hopf_point(intervals):
    path = brusselator(2.3).sweep("b", 1.9, intervals=intervals)
    assert (path.status, path.at(1.95)) == ("stalled", [])
    assert [(event.kind, event.p) for event in path.events] == [("hopf", pytest.approx(2, abs=1e-8))]
    assert path.at(2.0001)[0].tf == pytest.approx(2 * np.pi, rel=1e-4)
    assert [text.get_text() for text in path.plot("tf").axes[0].get_legend().get_texts()] == ["hopf"]


def test_a_hopf_point_behind_a_fold():
    """r' = r (μ + 2r² − r⁴), whose orbits turn at μ = −1 and vanish at 0."""
    model = ocp.Model(ocp.Free(6.0))
    angle, mu = 2 * np.pi * model.t / model.tf, model.parameter("mu", 0.5)
    z = model.state("z", size=2, guess=1.5 * ca.vertcat(ca.cos(angle), ca.sin(angle)))
    model.set_der(z, z * (mu + 2 * ca.sumsqr(z) - ca.sumsqr(z) ** 2) + ca.vertcat(-z[1], z[0]))
    model.periodic()
    path = model.sweep(mu, -2)
    assert [(event.kind, event.p) for event in path.events] == [
        ("fold", pytest.approx(-1)),
        ("hopf", pytest.approx(0, abs=1e-7)),
    ]
    for value in -0.75, -0.01:
        radii = [np.linalg.norm(solution.sample(z, 1)) for solution in path.at(value)]
        assert radii == pytest.approx(np.sqrt(1 + np.sqrt(1 + value) * np.array([1, -1])), rel=1e-5)


def test_no_verb_takes_rest_for_an_orbit():
    model = brusselator(1.5)
    report = model.compare(intervals=10)
    assert (report.result.success, model.sweep("b", 1.2).p.size, model.explore(max_time=1)) == (False, 0, [])


def test_a_sweep_ends_where_the_horizon_collapses():
    model = ocp.Model(ocp.Free(1.0))
    model.set_der(model.state("x", initial=0), 1)
    model.minimize((model.tf - model.parameter("goal", 1.0)) ** 2)
    path = model.sweep("goal", -1)
    assert (path.status, path.p[-1]) == ("unbounded", pytest.approx(0, abs=1e-5))


def test_until_ends_a_sweep_where_it_first_holds():
    path = bryson_denham(0.2).sweep("l", 0.05, until=lambda solution: solution.cost > 4)
    assert (path.success, path.p[-1], len(path.transitions)) == (True, pytest.approx(1 / 9, abs=1e-8), 1)
    with pytest.raises(TypeError, match="until"):
        bryson_denham(0.2).sweep("l", 0.05, until=4)


def test_one_branch_point_is_reported_once():
    model = ocp.Model(1.0)
    angle, bend = model.state("angle", initial=0), model.control("bend")
    model.set_der(angle, bend)
    model.minimize(model.integral(bend**2 / 2 + model.parameter("load", 1.0) * ca.cos(angle)))
    path = model.sweep("load", 5)
    assert [(event.kind, event.p) for event in path.events] == [("branch", pytest.approx(np.pi**2 / 4, abs=1e-8))]
    assert path.is_minimum.all()
    assert isinstance(path.result, ctopt.Path)


def test_a_sweep_ends_where_the_constraints_can_no_longer_be_met():
    """Braking from a speed of 2 within a distance of 1 takes a deceleration of 2."""
    model, x, v = integrator(ocp.Free(1, (0.1, 5)), (0, 2), (1, 0))
    brake = model.parameter("brake", 6)
    model.set_der(v, -model.control("u", bounds=(0, brake)))
    model.minimize(model.tf)
    path = model.sweep(brake, to=1)
    assert path.status == "infeasible"
    assert "ends at brake = 2, short of 1" in path.message
    assert "the bounds on u at" in path.message
    assert path.p[-1] == pytest.approx(2, abs=0.01)
    assert path.cost == pytest.approx(1 / path.p + 0.5, rel=1e-6)


def test_an_arc_that_is_born_between_the_nodes_is_followed():
    model = ocp.Model(tf=10)
    x, u, price = model.state("x", initial=0), model.control("u", bounds=(0, 1)), model.parameter("price", 11)
    model.set_der(x, u)
    model.maximize(model.integral(x - price * u))
    path = model.sweep(price, to=9)
    assert [own.p for own in path.transitions] == pytest.approx([10])
    assert path.at(9.96)[0].cost == pytest.approx(0.04**2 / 2)


@pytest.mark.parametrize("to", [3, 11])
def test_a_speed_limit_comes_into_play_where_algebra_says(to):
    limit = (model := ocp.Model(ocp.Free(20))).parameter("limit", 15)
    x, v = model.state("x", initial=0, final=100), model.state("v", initial=0, final=0, bounds=(0, limit))
    model.set_der(x, v)
    model.set_der(v, model.control("a", bounds=(-2, 1)))
    model.minimize(model.tf)
    found = [own.p for own in model.sweep(limit, to=to).transitions]
    assert found == pytest.approx([(400 / 3) ** 0.5] * 2, abs=2e-4 * (15 - to))


def test_a_sweep_that_no_mesh_follows_goes_on_by_single_solves():
    model = ocp.Model(tf=3)
    x, rate = model.state("x", initial=0), model.parameter("rate", 0.2)
    model.set_der(x, ca.sign(ca.sin(rate * model.t)))
    model.minimize(model.at_tf(x))
    path = model.sweep(rate, to=1.15)
    assert (path.success, "separate points" in path.message) == (True, True)
    assert path.cost == pytest.approx(np.minimum(3, 2 * np.pi / path.p - 3), abs=1e-6)
    assert path.at(1.1)[0].cost == pytest.approx(2 * np.pi / 1.1 - 3)


def test_a_singular_arc_makes_no_branch_points():
    """The best harvest is a most rapid approach to one stock, whatever the size of the fleet."""
    model = ocp.Model(8.0)
    stock, fleet = model.state("stock", initial=0.35), model.parameter("fleet", 1.3)
    effort = model.control("effort", bounds=(0, fleet), guess=0.1)
    model.set_der(stock, stock * (1 - stock - effort))
    model.maximize(model.integral(ca.exp(-0.04 * model.t) * (stock - 0.2) * effort))
    path = model.sweep(fleet, to=0.25)
    assert path.success and path.is_minimum.all()
    assert "branch" not in [event.kind for event in path.events]


def test_a_point_of_a_path_has_the_arcs_of_a_solve():
    model = ocp.Model(2.0)
    u, size = model.control("u", size=2, guess=[1, 0]), model.parameter("size", 1.0)
    model.subject_to(ca.sumsqr(u) - size <= 0, name="disc")
    model.maximize(model.integral(u[0] * ca.cos(size * model.t) + u[1] * ca.sin(size * model.t)))
    path = model.sweep(size, to=3)
    assert [path.at(value)[0].arcs("disc") for value in (1.3, 2.1, 2.8)] == [[("active", 0, 2)]] * 3


def test_a_state_that_has_become_zero_asks_for_no_intervals():
    model = ocp.Model(3.0)
    radius, around = model.parameter("radius", 0.8), ocp.Table([0, 1.5, 3], [[-2, 0], [0, 0.7], [2, 0]])
    p = model.state("p", size=2, initial=[-2, 0], final=[2, 0], guess=around)
    v, a = model.state("v", size=2, initial=0, final=0, guess=[1, 0]), model.control("a", size=2)
    model.set_der(p, v)
    model.set_der(v, a)
    model.subject_to(ca.sumsqr(p - ca.vertcat(0.2, -0.4)) >= radius**2)
    model.minimize(model.integral(ca.sumsqr(a)))
    path = model.sweep(radius, to=0.2)
    (straight,) = path.at(0.3)
    assert [item.p for item in path.transitions] == pytest.approx([0.4], abs=1e-5)
    assert (straight.cost, straight.mesh.size < 100) == (pytest.approx(12 * 16 / 27), True)


def test_a_sweep_whose_branch_ends_does_not_return_another_one():
    def ending(z, p, library):
        return (
            -0.682907 * library.sin(3.337517 * z + 0.580712)
            + 0.462732 * library.sin(3.367064 * z + 0.005352)
            - 0.7115 * p * z
        )

    model = ocp.Model(tf=2)
    p, x = model.parameter("p", 0.65), model.state("x", initial=0)
    u = model.control("u", bounds=(-1.5, 1 + 0.5 * p), guess=1.0)
    model.set_der(x, u)
    model.minimize(model.integral(0.2 * u**2) + ending(model.at_tf(x), p, ca))
    path, ends = model.sweep(p, to=-1), np.linspace(1.5, 2.4, 100_000)  # the best control is constant
    assert path.at(0.5)[0].cost == pytest.approx(np.min(ends**2 / 10 + ending(ends, 0.5, np)))
