"""What the mesh loop refines, and what it leaves alone. Each answer is from algebra or from SciPy."""

import re

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import ocp


def kinds(arcs):
    return [arc.kind for arc in arcs]


@pytest.mark.parametrize("form", ["angle", "unit vector"])
@pytest.mark.parametrize("heading", [0.3, 0.93, 2.5])
def test_a_direction_without_thrust_asks_for_no_intervals(form, heading):
    """Burn, coast and burn along a straight line of length 1."""
    model, way = ocp.Model(3.0), np.array([np.cos(heading), np.sin(heading)])
    x, v = model.state("x", size=2, initial=0, final=way), model.state("v", size=2, initial=0, final=0)
    throttle = model.control("throttle", bounds=(0, 1), guess=0.5)
    if form == "angle":
        angle = model.control("angle", guess=ocp.Line(heading, heading + 3))
        direction = ca.vertcat(ca.cos(angle), ca.sin(angle))
    else:
        turning = np.linspace(heading, heading + 3, 9)
        guess = ocp.Table(np.linspace(0, 3, 9), np.column_stack((np.cos(turning), np.sin(turning))))
        model.subject_to(ca.sumsqr(direction := model.control("direction", size=2, guess=guess)) == 1)
    model.set_der(x, v)
    model.set_der(v, throttle * direction)
    model.minimize(model.integral(throttle))
    solution = model.solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(3 - 5**0.5, rel=1e-6))
    assert solution.mesh.size < 100


def test_an_angle_that_is_guessed_at_several_turns_is_unwrapped():
    model = ocp.Model(1.0)
    angle = model.control("angle", guess=lambda t: t + 2 * np.pi * np.round(np.sin(40 * t)))
    model.set_der(x := model.state("x", initial=0), ca.cos(angle - model.t))
    model.maximize(model.at_tf(x))
    solution, times = model.solve(), np.linspace(0, 1, 200)
    assert np.ptp(solution.sample(angle, times) - times) < 1e-6
    assert solution.mesh.size < 40


def test_shares_that_the_cost_leaves_open_end_the_refinement():
    """Any shares serve that hold x at 1 from t = 1/2 on."""
    model = ocp.Model(3.0)
    x, share = model.state("x", initial=0), model.control("share", size=3, bounds=(0, 1), guess=1 / 3)
    model.set_der(x, 2 * share[0] + share[1] - share[2])
    model.subject_to(ca.sum1(share) == 1)
    model.minimize(model.integral((x - 1) ** 2))
    solution = model.solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(1 / 6, rel=1e-6))
    assert solution.simulate().error < 1e-6


@pytest.mark.parametrize(("back", "intervals"), [(8, 20), (9, 20), (10.5, 20), (12, 20), (23, 45), (26, 60), (4, 90)])
def test_a_singular_arc_keeps_its_value_up_to_its_ends(back, intervals):
    """Jackson's catalyst, whose singular control and last arc are known in closed form."""
    model = ocp.Model(1.0)
    a, b, u = model.state("a", initial=1), model.state("b", initial=0), model.control("u", bounds=(0, 1))
    model.set_der(a, u * (back * b - a))
    model.set_der(b, u * (a - back * b) - (1 - u) * b)
    model.minimize(model.at_tf(a + b))
    solution, root = model.solve(intervals=intervals, mesh_tol=1e-6), back**-0.5
    assert kinds(arcs := solution.arcs(u)) == ["upper", "singular", "lower"]
    assert 1 - arcs[1].end == pytest.approx(np.log(1 + root), abs=2e-6)
    times = np.linspace(arcs[1].start, arcs[1].end, 50)[1:-1]
    assert solution.sample(u, times) == pytest.approx(root * (1 + root) / (1 / back + (1 + root) ** 2), abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("end", [0.002, 0.004])
def test_an_arc_that_ends_before_the_first_node_is_named(end, sign):
    model = ocp.Model(1.0)
    u = model.control("u", bounds=(-1, 1))
    model.minimize(model.integral((u - sign * (1 + end - model.t)) ** 2))
    arcs = model.solve().arcs(u)
    assert (kinds(arcs), arcs[0].end) == (["upper" if sign > 0 else "lower", "free"], pytest.approx(end, abs=1e-8))


@pytest.mark.parametrize("turn", [0.3, 0.62])
def test_a_far_control_with_a_lower_hamiltonian_is_found(turn):
    """The cost has a well near −1 and one near 1. The guess lies in the first, which is the deeper only early on."""
    model = ocp.Model(1.0)
    u = model.control("u", bounds=(-2, 2), guess=-0.9)
    model.minimize(model.integral((u**2 - 1) ** 2 - (model.t - turn) * u))
    solution, times = model.solve(), np.linspace(0.01, 0.99, 40)
    assert solution.success
    assert np.array_equal(solution.sample(u, times) > 0, times > turn)


def test_a_problem_whose_best_control_chatters_says_so():
    model = ocp.Model(1.0)
    x, u = model.state("x", initial=0), model.control("u", bounds=(-1, 1), guess=0.5)
    model.set_der(x, u)
    model.minimize(model.integral(x**2 - u**2))
    assert "chattering may be cheaper" in model.solve().message


def oscillator(start, guess):
    model = ocp.Model(ocp.Free(guess, bounds=(0.1, 40)))
    x, v = model.state("x", initial=start, final=0), model.state("v", initial=0, final=0)
    model.set_der(x, v)
    model.set_der(v, model.control("u", bounds=(-1, 1)) - x)
    model.minimize(model.tf)
    return model


@pytest.mark.parametrize("guess", [1.0, 3.0, 5.0])
def test_a_short_guess_of_the_horizon_is_no_conflict(guess):
    """The first arc has radius 6 and the last has radius 1, with two half turns between."""
    least = np.arccos(71 / 72) + 2 * np.pi + np.arccos(1 / 12)
    assert oscillator(5, guess).solve().cost == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("guess", [1.0, 3.0, 5.0])
def test_a_cost_that_goes_as_the_root_of_the_errors(guess):
    """From 6, three half turns just reach the origin."""
    assert oscillator(6, guess).solve().cost == pytest.approx(3 * np.pi, rel=1e-6)


def test_the_message_says_from_when_a_discount_hides_the_controls():
    model = ocp.Model(100.0)
    x, u = model.state("x", initial=0), model.control("u")
    model.set_der(x, u - x)
    model.minimize(model.integral(ca.exp(-model.t / 2) * ((x - 2) ** 2 + u**2)))
    solution = model.solve()
    blind = float(re.search(r"From t = (\S+) on", solution.message)[1])
    assert blind > 30
    assert solution.sample(u, np.linspace(15, blind, 50)) == pytest.approx(2 / 2.5, abs=1e-3)


@pytest.mark.parametrize("acid", [1e-3, 1e-7])
def test_an_algebraic_variable_is_right_through_many_decades(acid):
    def balance(h, base):
        return h + base - 1e-14 / h - 0.01 * acid / (acid + h)

    model, times = ocp.Model(1.0), np.linspace(0, 1, 201)
    base, h = model.state("base", initial=0), model.algebraic("h", bounds=(0, None), guess=1e-4)
    model.set_der(base, 0.023)
    model.subject_to(balance(h, base) == 0)
    exact = [brentq(lambda ph, t=t: balance(10**-ph, 0.023 * t), 0, 14) for t in times]
    assert -np.log10(model.solve().sample(h, times)) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_an_algebraic_variable_stays_on_the_branch_where_it_starts(side):
    """The two branches of z² = x² + 1e-8 all but meet at x = 0, where a long step would go straight on."""
    model, times = ocp.Model(2.0), np.linspace(0, 2, 101)
    x, z = model.state("x", initial=-0.87), model.algebraic("z", guess=side)
    model.set_der(x, 1)
    model.subject_to(z**2 == x**2 + 1e-8)
    assert model.solve().sample(z, times) == pytest.approx(side * np.hypot(times - 0.87, 1e-4), abs=1e-5)


def test_a_simulation_of_many_orbits_closes():
    model = ocp.Model(60 * np.pi)
    q, v = model.state("q", size=2, initial=[0.4, 0]), model.state("v", size=2, initial=[0, 2])
    model.set_der(q, v)
    model.set_der(v, -q / ca.norm_2(q) ** 3)
    solution = model.solve()
    assert (solution.status, solution.sample(q, 60 * np.pi)) == ("converged", pytest.approx([0.4, 0], abs=1e-5))


def test_a_relaxation_oscillator_keeps_its_phase():
    model = ocp.Model(2000.0)
    x = model.state("x", size=2, initial=[2, 0])
    model.set_der(x, [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]])
    solution = model.solve()
    run = solve_ivp(
        lambda t, x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]], (0, 2000), [2, 0], "LSODA", rtol=1e-12, atol=1e-12
    )
    assert (solution.status, solution.sample(x[0], 2000)) == ("converged", pytest.approx(run.y[0, -1], abs=1e-6))


def test_a_smooth_solution_gets_a_higher_degree_and_a_layer_gets_halvings():
    smooth, steep = ocp.Model(30.0), ocp.Model(1.0)
    smooth.set_der(x := smooth.state("x", initial=0), smooth.control("u"))
    smooth.minimize(smooth.integral((x - ca.sin(smooth.t)) ** 2 + (smooth["u"] - ca.cos(smooth.t)) ** 2))
    solution, times = smooth.solve(), np.linspace(0, 30, 500)
    assert solution.sample(x, times) == pytest.approx(np.sin(times), abs=1e-5)
    assert solution.t.size > 5 * (solution.mesh.size - 1)
    steep.set_der(y := steep.state("y", initial=1, guess=0), -1e5 * y)
    solution = steep.solve()
    assert solution.sample(y, 1e-5) == pytest.approx(np.exp(-1), abs=1e-5)
    assert solution.mesh.size < 120


def test_a_better_control_is_sought_in_the_intervals_in_which_it_is_constant():
    """Zhukov and Lebedev's solar sail, whose thrust and its slope vanish on both bounds. The time is IPOPT's."""
    model, mars = ocp.Model(ocp.Free(6, bounds=(1, 20))), 1.52368
    radius = model.state("radius", initial=1, final=mars, guess=ocp.Line(1, mars))
    climb = model.state("climb", initial=0, final=0, guess=0)
    speed = model.state("speed", initial=1, final=mars**-0.5, guess=ocp.Line(1, mars**-0.5))
    angle = model.control("angle", bounds=(-np.pi / 2, np.pi / 2), guess=0.6)
    thrust = (ca.cos(angle) / radius) ** 2 / 5.93008
    model.set_der(radius, climb)
    model.set_der(climb, speed**2 / radius - 1 / radius**2 + thrust * ca.cos(angle))
    model.set_der(speed, thrust * ca.sin(angle) - climb * speed / radius)
    model.minimize(58.1324 * model.tf)
    assert model.solve().cost == pytest.approx(407.70772, rel=1e-6)


def test_a_bound_that_a_state_only_approaches_holds_no_control_back():
    """Denbigh's reactions. The yield is that of the exact solution under 100 steps of temperature and a free jump."""
    model = ocp.Model(1000.0)
    x = model.state("x", size=3, initial=[1, 0, 0], bounds=(0, 1))
    slow = ca.exp(-3000 / model.control("temperature", bounds=(273, 415), guess=300))
    useful, wasted, onward = 1e3 * slow * x[0], 1e7 * slow**2 * x[0], 10 * slow * x[1]
    model.set_der(x, ca.vertcat(-useful - wasted, useful - onward - 1e-3 * x[1], onward))
    model.maximize(model.at_tf(x[2]))
    solution = model.solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(0.66939, abs=1e-5))
    assert solution.sample(x, np.linspace(0, 1000, 5000)).min() > -1e-6
    assert [arc.kind for arc in solution.arcs(x, entry=0)] == ["free"]


@pytest.mark.parametrize("beds", [0.31, 0.33, 0.5])
def test_a_control_that_is_not_needed_is_exactly_zero_and_asks_for_no_intervals(beds):
    """The epidemic's peak is 0.304."""
    model = ocp.Model(100.0)
    well, ill = model.state("S", initial=0.99), model.state("I", initial=0.01, bounds=(None, beds))
    caught = 0.3 * (1 - (u := model.control("u", bounds=(0, 0.5)))) * well * ill
    model.set_der(well, -caught)
    model.set_der(ill, caught - 0.1 * ill)
    model.minimize(model.integral(u**2))
    solution = model.solve()
    assert (solution.message, solution.cost) == ("Found a local minimum.", 0)
    assert solution.mesh.size < 50


def substrate(saturation, horizon):
    model = ocp.Model(horizon)
    x, u = model.state("x", initial=1, bounds=(0, None)), model.control("u", bounds=(0, 5))
    model.set_der(x, -(1 + u) * x / (saturation + x))
    model.minimize(model.integral(50 * x**2 + u**2))
    return model


@pytest.mark.parametrize(("saturation", "horizon"), [(0.02, 3.0), (0.015, 2.0), (0.005, 1.0)])
def test_a_bound_that_guards_a_pole_is_widened_only_short_of_it(saturation, horizon):
    """The substrate is gone long before the end, so the Hamiltonian is 0, and u = √(1 + 50 x²) − 1 up to its bound."""

    def cost_by_x(x):
        u = min(np.sqrt(1 + 50 * x**2) - 1, 5)
        return (50 * x**2 + u**2) * (saturation + x) / (x * (1 + u))

    solution = substrate(saturation, horizon).solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(quad(cost_by_x, 0, 1)[0], rel=1e-6))
    assert solution.sample("x", solution.t).min() > -1e-6


def test_a_widened_bound_is_saved_but_holds_again_on_a_fixed_mesh(tmp_path):
    model = substrate(0.02, 3.0)
    (solution := model.solve()).save(tmp_path / "substrate.npz")
    loaded = ocp.load(tmp_path / "substrate.npz", model)
    assert model.solve(warm_start=loaded).cost == pytest.approx(solution.cost, rel=1e-6)
    coarse = model.solve(intervals=8, warm_start=solution, max_steps=50)
    assert coarse.sample("x", coarse.t).min() > -1e-12


def test_a_control_that_hardly_varies_asks_for_no_intervals():
    """It steps by 2e-7 at t = 0.37, and no state feels that."""
    model = ocp.Model(1.0)
    x, clock = model.state("x", initial=0), model.state("clock", initial=0)
    u = model.control("u")
    model.set_der(x, u)
    model.set_der(clock, 1)
    model.minimize(model.integral(clock + (u - 1 - 1e-7 * ca.tanh(1e4 * (clock - 0.37))) ** 2))
    solution = model.solve()
    assert solution.success and len(solution.mesh) == 21
    assert solution.cost == pytest.approx(0.5, abs=1e-12)


def test_controls_that_jump_along_a_curved_constraint_meet_it_beside_the_jump():
    """The size of any one mesh depends on where the jump falls among its nodes."""
    assert (
        np.median([edges_for_a_jump_along_a_parabola(start) for start in (0.2, 0.25, 0.3, 0.35, 0.41, 0.45, 0.5)]) <= 50
    )


def edges_for_a_jump_along_a_parabola(start):
    """The controls go from where a circle cuts it to its vertex."""
    model = ocp.Model(1.0)
    y, u = model.state("y", initial=start), model.control("u", size=2, guess=[0.5, -0.5])
    model.set_der(y, u[1])
    model.subject_to(ca.sumsqr(u) <= 1)
    model.subject_to(u[0] >= u[1] ** 2 - 0.5)
    model.minimize(model.integral(y**2 + 1e-6 * u[0]))
    solution, across = model.solve(), (3**0.5 - 1) / 2
    arrival = start / (across + 0.5) ** 0.5
    assert solution.success
    assert solution.cost == pytest.approx(start**2 * arrival / 3 + 1e-6 * ((across + 0.5) * arrival - 0.5), rel=1e-5)
    excess = solution.sample(u[1] ** 2 - 0.5 - u[0], np.linspace(0, 1, 20001)).clip(0)
    assert excess.mean() < 1e-6 and np.mean(excess > 1e-5) < 1e-3  # the interval of the jump counts by its width
    return len(solution.mesh)


@pytest.mark.parametrize("most", [10, 15, 30])
def test_a_control_may_jump_where_its_junction_has_met_another_switch(most):
    """The least absolute work: push, coast and brake. The two parts of the power switch with the force."""
    model = ocp.Model(1.0)
    x, v = model.state("x", initial=0, final=1, guess=ocp.Line(0, 1)), model.state("v", initial=0, final=0, guess=0)
    force, power = model.control("force", bounds=(-most, most)), model.control("power", size=2, bounds=(0, None))
    model.set_der(x, v)
    model.set_der(v, force)
    model.subject_to(power[0] - power[1] == force * v)
    model.minimize(model.integral(ca.sum1(power)))
    solution, speed = model.solve(), (most - np.sqrt(most**2 - 4 * most)) / 2
    assert solution.cost == pytest.approx(speed**2, rel=1e-8)
    assert solution.arcs(force)[0].end == pytest.approx(speed / most, abs=1e-6)


def test_the_mesh_is_not_refined_for_a_well_that_is_left_later():
    """The guess leads to a jump from the shallower well to the deeper, and the best control is constant."""
    model = ocp.Model(1.0)
    u = model.control("u", bounds=(-2, 2), guess=ocp.Line(-0.9, 1.2))
    model.minimize(model.integral((u**2 - 1) ** 2 - 0.3 * u))
    solution, best = model.solve(), np.roots([4, 0, -4, -0.3]).max()
    assert solution.success and len(solution.mesh) == 21
    assert solution.cost == pytest.approx((best**2 - 1) ** 2 - 0.3 * best, abs=1e-10)


def test_an_error_that_moves_on_to_the_next_interval_is_not_chased():
    """Under a discount and at an odd degree, the error shows only where the intervals change their width."""
    model = ocp.Model(12.0)
    x, y, u = model.state("x", initial=1), model.state("y", initial=0), model.control("u")
    model.set_der(x, u - 0.3 * x)
    model.set_der(y, u)
    model.minimize(model.integral(ca.exp(-model.t) * (0.01 * x**2 + (u - 1) ** 2 + 0.01 * y * u)))
    solution = model.solve(degree=3)
    assert solution.success and len(solution.result.stages) <= 5  # one for each mesh
    assert solution.cost == pytest.approx(model.solve(intervals=100, degree=6).cost, rel=1e-7)


def test_a_warm_start_of_a_lower_degree_takes_the_degree_of_the_call():
    model = ocp.Model(2.0)
    x, u = model.state("x", initial=1), model.control("u")
    model.set_der(x, u)
    model.minimize(model.integral(x**2 + u**2))
    solution = model.solve(warm_start=model.solve(degree=1, intervals=12))
    assert (solution.status, solution.cost) == ("converged", pytest.approx(np.tanh(2), rel=1e-9))
    assert solution.mesh.size < 30
