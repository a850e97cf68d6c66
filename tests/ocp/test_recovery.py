"""First solves that fail, horizons that collapse, and the limit on time."""

import time

import casadi as ca
import numpy as np
import pytest

import ocp
from benchmarks.control_problems import hypersensitive
from benchmarks.phase_problems import launcher
from ocp._solving import adaptive


@pytest.mark.parametrize("capacity", [1e6, 1e12])
@pytest.mark.parametrize("guess", [None, 1.0])
def test_an_initial_value_problem_is_never_infeasible(capacity, guess):
    model = ocp.Model(100.0)
    x = model.state("x", initial=1, guess=guess)
    model.set_der(x, x * (1 - x / capacity))
    assert model.solve().sample(x, np.log(capacity - 1)) == pytest.approx(capacity / 2, rel=1e-5)


@pytest.mark.parametrize("intervals", [2, 3, 6, 7])
@pytest.mark.parametrize(("margin", "status"), [(1e-5, "converged"), (-1e-2, "infeasible")])
def test_a_horizon_near_the_least_time(margin, status, intervals):
    """Some of these meshes cannot reach the end at all, and others do so by their errors."""
    model = ocp.Model((0.5 + 2 * np.sqrt(1.125)) * (1 + margin))
    x, v, u = (
        model.state("x", initial=1, final=0),
        model.state("v", initial=0.5, final=0),
        model.control("u", bounds=(-1, 1)),
    )
    model.set_der(x, v)
    model.set_der(v, u)
    model.minimize(model.integral(u**2))
    assert model.solve(intervals=intervals, mesh_tol=1e-6).status == status


def test_a_poor_guess_is_mended_on_a_coarser_mesh():
    assert launcher().solve(p={"payload": 4500}).cost == pytest.approx(7574.88, abs=0.01)


def test_a_collapsed_horizon_is_recovered_from():
    """The cost falls to 0 with the horizon, and beyond a hump it has a true minimum."""
    model = ocp.Model(ocp.Free(0.3))
    model.set_der(x := model.state("x", initial=0), 1)
    model.minimize(model.integral((x - 1) * (x - 2)))
    assert model.solve().tf == pytest.approx(2)


def test_a_failure_at_a_collapsed_horizon_names_it():
    model = ocp.Model(ocp.Free(1.0))
    model.set_der(model.state("x", initial=0, final=-1), 1)
    solution = model.solve()
    assert not solution.success
    assert "horizon has collapsed" in solution.message


def test_a_refinement_that_cannot_finish_names_the_quantity_and_the_time(monkeypatch):
    monkeypatch.setattr(adaptive, "MOST_ADAPTED", 100)
    model = ocp.Model(1.0)
    model.set_der(model.state("calm", initial=0), 1)
    wild, burst = model.state("wild", initial=0, guess=0), ca.exp(-(((model.t - 0.65) / 0.01) ** 2))
    model.set_der(wild, burst * ca.sin(1e5 * model.t))
    assert "the dynamics of wild, near t = 0.6" in model.solve().message


@pytest.mark.parametrize("verb", ["solve", "sweep", "explore"])
def test_max_time_bounds_the_whole_verb(verb, monkeypatch):
    """On a clock that advances by itself whenever it is read."""
    model, ticks = hypersensitive(), iter(range(10**9))
    model.subject_to(model.at_tf(model["x"]) <= model.parameter("cap", 5.0))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    found = getattr(model, verb)(*["cap", 9.0] * (verb == "sweep"), max_time=25, mesh_tol=1e-11)
    assert next(ticks) < 60
    assert found == [] if verb == "explore" else (found.status, "max_time = 25 s" in found.message) == ("limit", True)


def test_a_callback_stops_every_attempt():
    model, counted, steps = launcher(), [], []
    model.solve(p={"payload": 4500}, callback=counted.append)
    last = len(counted) * 3 // 4
    solution = model.solve(p={"payload": 4500}, callback=lambda progress: steps.append(progress) or len(steps) >= last)
    assert (solution.status, len(steps)) == ("stopped", last)


@pytest.mark.parametrize("angle", [0.5, 2.0])
def test_a_conserved_length_may_be_given_at_both_ends(angle):
    """A steady turn is the cheapest, as the rate's integral is the angle."""
    model = ocp.Model(3.0)
    arm = model.state("arm", size=2, initial=[1, 0], final=[np.cos(angle), np.sin(angle)])
    rate = model.control("rate", guess=0.1)
    model.set_der(arm, rate * ca.vertcat(-arm[1], arm[0]))
    model.minimize(model.integral(rate**2))
    solution = model.solve()
    assert solution.success
    assert solution.cost == pytest.approx(angle**2 / 3, rel=1e-6)


def test_a_discounted_sum_of_squares_is_not_unbounded():
    model = ocp.Model(1000.0)
    x, y, u = model.state("x", initial=1), model.state("y", initial=0), model.control("u")
    model.set_der(x, u - x)
    model.set_der(y, u)
    model.minimize(model.integral(ca.exp(-model.t / 2) * (x**2 + y**2 + u**2)))
    from scipy.linalg import solve_continuous_are

    exact = solve_continuous_are(np.diag([-1.25, -0.25]), np.ones((2, 1)), np.eye(2), np.eye(1))[0, 0]
    assert model.solve().cost == pytest.approx(exact, rel=1e-6)


def test_a_simulation_finds_an_algebraic_variable_from_a_guess_at_which_newtons_method_diverges():
    model = ocp.Model(1.0)
    x, y = model.state("x", initial=5), model.algebraic("y", guess=0)
    model.set_der(x, -y)
    model.subject_to(ca.atan(y - x) == 0)
    assert model.solve(intervals=10, max_steps=0).sample(x, 1.0) == pytest.approx(5 / np.e, rel=1e-5)


@pytest.mark.parametrize("origin", [1e5, 5e6])
def test_a_short_move_far_from_the_origin(origin):
    model = ocp.Model(ocp.Free(25.8))
    x = model.state("x", initial=origin, final=origin + 7)
    v = model.state("v", initial=0, final=0, bounds=(None, 2.3))
    model.set_der(x, v)
    model.set_der(v, model.control("u", bounds=(-4, 5)))
    model.minimize(model.tf)
    assert model.solve().cost == pytest.approx(7 / 2.3 + 2.3 * (1 / 5 + 1 / 4) / 2, rel=1e-6)


@pytest.mark.parametrize("guess", [0.3, 0.5])
def test_a_horizon_that_is_guessed_within_one_period_of_a_held_control(guess):
    model = ocp.Model(ocp.Free(guess))
    x, v = model.state("x", initial=0, final=1), model.state("v", initial=0, final=0)
    model.set_der(x, v)
    model.set_der(v, model.control("u", hold=0.5, bounds=(-1, 1)))
    model.minimize(model.tf)
    solution = model.solve()
    assert (solution.success, solution.cost) == (True, pytest.approx(2))
