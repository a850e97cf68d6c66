"""Predictive control: shifted starts, limits on steps, and measured states."""

import casadi as ca
import numpy as np
import pytest

import ctopt
import ocp
from examples.quadrotor_mpc import fly


def pendulum(**form):
    model = ocp.Model(2.0)
    now = model.parameter("now", [2.0, 0.0])
    angle, spin = model.state("angle", initial=now[0]), model.state("spin", initial=now[1])
    torque = model.control("torque", bounds=(-1.5, 1.5), **form)
    model.set_der(angle, spin)
    model.set_der(spin, torque - ca.sin(angle))
    model.minimize(model.integral(angle**2 + 0.1 * torque**2))
    return model


@pytest.mark.parametrize(
    ("form", "shift", "error"),
    [({"hold": 0.1}, 0.3, 1e-9), ({}, 0.13, 0.05), ({"basis": ocp.Chebyshev(9)}, 0.05, 0.05)],
)
def test_a_shifted_start_is_the_last_solution_at_later_times(form, shift, error):
    last = (model := pendulum(**form)).solve(intervals=20)
    now = [last.sample(name, shift) for name in ("angle", "spin")]
    start = model.solve(intervals=20, p={"now": now}, warm_start=last, shift=shift, max_steps=0)
    times = np.arange(20 if "hold" in form else 19) / 10 + 0.05
    assert (start.status, start.result.steps) == ("limit", 0)
    for name in "angle", "torque":
        assert start.sample(name, times) == pytest.approx(last.sample(name, np.minimum(times + shift, 2)), abs=error)


def test_a_shift_moves_the_multipliers_too():
    last = (model := pendulum(hold=0.1)).solve(intervals=20)
    start, times = model.solve(intervals=20, warm_start=last, shift=0.2, max_steps=0), np.arange(17) / 10 + 0.05
    assert start.costate("spin", times) == pytest.approx(last.costate("spin", times + 0.2))


def test_a_shift_changes_no_answer_on_a_mesh_that_adapts():
    last = (model := pendulum()).solve()
    p = {"now": [last.sample(name, 0.2) for name in ("angle", "spin")]}
    assert model.solve(p=p, warm_start=last, shift=0.2).cost == pytest.approx(model.solve(p=p).cost, rel=1e-6)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_short_solves_in_a_row_reach_the_solution_within_the_bounds(steps):
    model, solution = pendulum(hold=0.1), None
    for _ in range(60):
        solution = model.solve(intervals=20, warm_start=solution, max_steps=steps)
        assert solution.result.steps <= steps
        assert np.abs(solution.sample("torque")).max() <= 1.5
        if solution.success:
            break
        assert f"max_steps = {steps}" in solution.message
    assert (solution.success, solution.cost) == (True, pytest.approx(model.solve(intervals=20).cost))


def test_the_limit_on_steps_covers_all_meshes():
    solution = pendulum().solve(max_steps=6, mesh_tol=1e-9)
    assert (solution.status, solution.result.steps <= 6) == ("limit", True)
    assert "max_steps = 6" in solution.message


def test_three_steps_a_sample_fly_as_a_full_solve_does():
    full, short = (np.array([now for _, now, _ in fly(25, **limits)]) for limits in ({}, {"max_steps": 3}))
    assert short[:, :3] == pytest.approx(full[:, :3], abs=0.01)


def test_a_start_of_plain_numbers_reuses_the_transcription():
    last = (model := pendulum(hold=0.1)).solve(intervals=20)
    numbers = {key: getattr(last.result, key) for key in ("x", "lam_x", "lam_g")}
    again = model.solve(intervals=20, warm_start=numbers, p={"now": [1.9, 0]})
    assert again.result.x_names is last.result.x_names
    assert again.cost == pytest.approx(model.solve(intervals=20, p={"now": [1.9, 0]}).cost)


@pytest.mark.parametrize(
    ("keywords", "error"),
    [({"shift": -1}, ValueError), ({"max_steps": -1}, ValueError), ({"max_steps": 1.5}, ValueError)],
)
def test_bad_limits_are_refused_by_name(keywords, error):
    with pytest.raises(error, match=next(iter(keywords))):
        pendulum().solve(intervals=5, **keywords)


def cruise(is_bound):
    model = ocp.Model(3.0)
    speed = model.state("speed", initial=model.parameter("now", 4.0), bounds=(0, 5) if is_bound else None)
    model.set_der(speed, push := model.control("push", hold=0.3, bounds=(-2, 2)))
    if not is_bound:
        model.subject_to(speed**2 <= 25, name="limit")
    model.minimize(model.integral((speed - 6) ** 2 + 0.1 * push**2))
    return model


@pytest.mark.parametrize("is_bound", [True, False])
def test_a_state_that_is_measured_a_rounding_error_past_its_limit_gives_a_move(is_bound):
    last = (model := cruise(is_bound)).solve(intervals=10, p={"now": 5})
    solution = model.solve(intervals=10, p={"now": 5 + 1e-8}, warm_start=last)
    assert (solution.success, solution.result.steps <= 10) == (True, True)
    assert solution.sample("push", 0) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("intervals", [10, None])
def test_a_state_that_truly_breaks_a_limit_is_named_before_any_step(intervals):
    steps = []
    solution = cruise(False).solve(intervals=intervals, p={"now": 5.01}, callback=steps.append)
    assert (solution.status, steps, "limit at t=0" in solution.message) == ("infeasible", [], True)
    with pytest.raises(ValueError, match="initial value of speed"):
        cruise(True).solve(intervals=intervals, p={"now": 5.01})


def test_a_plain_problem_is_cut_short_with_its_multipliers():
    x = ca.SX.sym("x", 2)
    problem = ctopt.Problem({"x": x, "f": x[0] + 2 * x[1], "g": ca.sumsqr(x)}, x0=[-3, -3], lbg=5, ubg=5, lbx=-4)
    short = ctopt.solve(problem, max_steps=2)
    (broken,) = short.violations()
    assert (short.status, short.steps <= 2, short.lam_g[0] > 0) == ("limit", True, True)
    assert (broken.name, broken.amount) == ("g[0]", pytest.approx(abs(short.x @ short.x - 5)))
    whole = ctopt.solve(problem, warm_start=short)
    assert (whole.x, whole.violations()) == (pytest.approx([-1, -2]), [])
