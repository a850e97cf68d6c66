"""Data in time, tables, values at interior times, kinds of control, and matrices."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.linalg import expm

import ocp
from benchmarks.phase_problems import battery, waypoint
from examples.battery import HOURS
from ocp import Free


def test_the_tariff_is_exact():
    model = battery()
    middles = np.array(HOURS) + 0.05
    for solution in model.solve(), model.solve(intervals=6):
        assert solution.sample("power", middles) == pytest.approx([6 / 13, -31 / 42, 11 / 42, -2, -7 / 6, 7 / 12])
        assert np.abs(solution.mesh[:, None] - HOURS).min(axis=0) == pytest.approx(0)
        assert solution.mesh.size <= 31
    assert [solution.sample("price", 17), solution.sample("price", 17, side="left")] == [12, 2]


def test_new_values_rebuild_nothing(monkeypatch, tmp_path):
    model = battery()
    first = model.solve(intervals=6)
    monkeypatch.setattr(ca, "Function", None)
    model.set_value("price", 3)
    flat = model.solve(intervals=6, warm_start=first)
    other = model.solve(intervals=6, warm_start=first, p={"price": [1, 1, 1, 1, 1, 1.1]})
    monkeypatch.undo()
    assert (flat.cost, other.cost) == pytest.approx((0, -0.0025 * 21 * 3 / 24), abs=1e-12)
    assert (first.sample("price", 7), flat.sample("price", 7)) == (4, 3)
    first.save(tmp_path / "battery")
    assert ocp.load(tmp_path / "battery").sample("price", 7) == 4
    assert ocp.load(tmp_path / "battery", model).simulate().error < 1e-9


KNOTS, LEVELS = np.array([0, 0.7, 1.1, 2.5, 3, 4]), np.array([1, -1, 2, 0.5, 3, 1])


@pytest.mark.parametrize("kind", ["linear", "cubic"])
@pytest.mark.parametrize("free", [False, True])
def test_data_follow_their_curve(kind, free):
    from scipy.interpolate import make_interp_spline

    curve = CubicSpline(KNOTS, LEVELS) if kind == "cubic" else make_interp_spline(KNOTS, LEVELS, 1)
    model, order = ocp.Model(Free(1.0) if free else 3.3), [3, 0, 5, 1, 1, 2, 4]
    d = model.data("d", pd.Series([*KNOTS[order], 2.0]), [*LEVELS[order], None], kind)
    model.set_der(x := model.state("x", size=2, initial=0), [d, model.der(d)])
    model.minimize((model.tf - 3.3) ** 2)
    solution, times = model.solve(), np.linspace(0, 3.3, 50)
    assert solution.success
    assert solution.sample(x, times) == pytest.approx(np.c_[curve.antiderivative()(times), curve(times) - 1], abs=1e-9)
    assert solution.value(model.at_tf(d)) == pytest.approx(curve(3.3))


def shift(guess, prices, effort):
    """Deliver one unit at the cost effort/T, and pay the price until T."""
    model = ocp.Model(Free(guess))
    price = model.data("price", np.arange(len(prices)) / 4, prices, "step")
    x, u = model.state("x", initial=0, final=1), model.control("u")
    model.set_der(x, u)
    model.minimize(model.integral(price + model.parameter("effort", effort) * u**2))
    return model


@pytest.mark.parametrize("guess", [0.1, 2.0, 2.6, 9.0])
@pytest.mark.parametrize(("effort", "best"), [(2.25, 1.5), (9, 2.0), (36, 3.0), (38.44, 3.1)])
def test_a_free_final_time_passes_breakpoints(guess, effort, best):
    """With a price of 1 until 2, and 4 after, the best time may be the kink itself."""
    solution = shift(guess, [1] * 8 + [4] * 40, effort).solve()
    assert (solution.status, solution.tf) == ("converged", pytest.approx(best))
    assert solution.cost == pytest.approx(effort / best + best + 3 * max(best - 2, 0))


@pytest.mark.parametrize("guess", [0.3, 5.0])
def test_a_boundary_passes_breakpoints_to_become_feasible(guess):
    model = ocp.Model(tf=8.0)
    fill, _ = model.phase("fill", Free(guess)), model.phase("rest", Free(8 - guess))
    inflow = model.data("inflow", np.arange(8), np.arange(1, 9), "step")
    model.set_der(x := model.state("x", initial=0), 0)
    fill.set_der(x, inflow)
    model.subject_to(model.at_tf(x) == 8)
    assert model.solve().phase(fill).tf == pytest.approx(3.5)


@pytest.mark.parametrize("intervals", [None, 8])
def test_a_sweep_passes_breakpoints_unless_its_mesh_is_fixed(intervals):
    path = shift(1.1, [1] * 8, 1.21).sweep("effort", 3.0, intervals=intervals)
    assert (path.success, "breakpoint" in path.message) == (not intervals, bool(intervals))
    assert path.p[-1] == pytest.approx(1.5625 if intervals else 3)
    assert path.cost == pytest.approx(2 * np.sqrt(path.p))


def test_a_limit_that_steps_holds_on_both_sides():
    model = ocp.Model(3.0)
    cap = model.data("cap", [0, 1, 2], [3, 1, 3], "step")
    x, u = model.state("x", initial=0), model.control("u", bounds=(-1, 1))
    model.set_der(x, u)
    model.subject_to(x <= cap / 2)
    model.maximize(model.integral(x))
    solution = model.solve()
    assert solution.sample(x, [0.75, 1, 2, 3]) == pytest.approx([0.75, 0.5, 0.5, 1.5], abs=1e-5)


def test_the_waypoints_control_and_costate_jump():
    solution = waypoint().solve()
    sides = [solution.sample("u", 0.75, side=side) for side in ("left", "right")]
    assert sides == pytest.approx([0.2009, -0.7057], abs=1e-4)
    jump = solution.costate("x", 0.75, side="left") - solution.costate("x", 0.75)
    assert [jump, solution.multiplier("waypoint")] == pytest.approx([2 * (sides[1] - sides[0])] * 2, rel=1e-6)


@pytest.mark.parametrize("kind", ["parameter", "variable"])
def test_a_moment_that_moves(kind):
    """Reaching 1 at T and 0 again at 1 costs 1/T + 1/(1 − T)."""
    model = ocp.Model(1.0)
    time = model.parameter("T", 0.3) if kind == "parameter" else model.variable("T", guess=0.3)
    x, u = model.state("x", initial=0, final=0), model.control("u")
    model.set_der(x, u)
    model.subject_to(model.at(time, x) == 1)
    model.minimize(model.integral(u**2))
    solution = model.solve()
    assert solution.cost == pytest.approx(4 if kind == "variable" else 1 / 0.21)
    if kind == "parameter":
        assert solution.result.lam_p == pytest.approx([1 / 0.09 - 1 / 0.49])
        assert model.solve(p={"T": 0.8}, warm_start=solution).cost == pytest.approx(6.25)
        assert model.sweep("T", 0.8).at(0.5)[0].cost == pytest.approx(4)


def test_a_series_keeps_its_shape_while_knots_move_in_its_phase():
    model = ocp.Model(Free(1.0))
    x, u = model.state("x", initial=0), model.control("u", basis=ocp.Chebyshev(3))
    model.set_der(x, u)
    model.subject_to([model.at(0.5, x) == 0.125, model.at_tf(model.der(u)) == 12])
    model.minimize(model.integral((u - 3 * model.t**2) ** 2) + (model.tf - 2) ** 2)
    solution = model.solve()
    assert solution.sample([u, model.der(u)], [0.3, 1.7]) == pytest.approx(np.array([[0.27, 1.8], [8.67, 10.2]]))


def test_a_held_control_is_the_discrete_regulator():
    model = ocp.Model(2.2)
    x, u = model.state("x", initial=1), model.control("u", hold=0.5)
    model.set_der(x, u)
    model.minimize(model.integral(u**2) + model.at_tf(x) ** 2 + model.at(0.75, x) ** 2)
    lengths, early = np.array([0.5] * 4 + [0.2]), np.array([0.5, 0.25, 0, 0, 0])
    best = -np.linalg.solve(np.diag(lengths) + np.outer(lengths, lengths) + np.outer(early, early), lengths + early)
    for method in "auto", "successive":
        assert model.solve(method).sample(u, [0, 0.49, 0.5, 1.2, 1.7, 2.2]) == pytest.approx(best[[0, 0, 1, 2, 3, 4]])


def test_a_held_control_under_a_free_final_time():
    model = ocp.Model(Free(1.0))
    x, u = model.state("x", initial=0, final=1), model.control("u", hold=0.3)
    model.set_der(x, u)
    model.minimize(model.integral(1 + 5 * u**2))
    assert model.solve().cost == pytest.approx(2 * np.sqrt(5))


@pytest.mark.parametrize("limit", ["bounds", "comparisons"])
def test_a_rate_limit(limit):
    """From rest to rest with a limit of 1 on the jerk takes (32 distance)^(1/3)."""
    model = ocp.Model(Free(3.0))
    x, v = model.state("x", initial=0, final=1), model.state("v", initial=0, final=0)
    a = model.control("a", continuous=True)
    model.set_der(x, v)
    model.set_der(v, a)
    model.subject_to([model.at_t0(a) == 0, model.at_tf(a) == 0])
    if limit == "bounds":
        model.subject_to(model.der(a), bounds=(-1, 1))
    else:
        model.subject_to([model.der(a) <= model.parameter("most", 1.0), -model.der(a) <= 1])
    model.minimize(model.tf)
    solution = model.solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(32 ** (1 / 3), rel=1e-6))
    times = np.linspace(0, solution.tf, 2000)
    assert np.abs(np.diff(solution.sample(a, times)) / np.diff(times)).max() < 1 + 1e-4


def test_a_continuous_control_is_as_good_where_the_best_one_is_smooth():
    model = ocp.Model(1.0)
    x, u = model.state("x", initial=1), model.control("u", continuous=True)
    model.set_der(x, u)
    model.minimize(model.integral(x**2 + u**2))
    solution, times = model.solve(), np.linspace(0, 1, 99)
    assert solution.kind == "minimum"
    assert solution.sample(u, times) == pytest.approx(-np.sinh(1 - times) / np.cosh(1), abs=1e-7)
    assert list(solution.to_frame().columns) == ["x", "u"]


def test_the_rate_of_an_expression_of_states():
    model = ocp.Model(Free(1.0))
    x, u = model.state("x", initial=1, final=3), model.control("u")
    model.set_der(x, u)
    model.subject_to(model.der(x**2) <= 2)
    model.minimize(model.tf)
    solution = model.solve()
    assert solution.cost == pytest.approx(4)
    assert solution.sample(model.der(x), 1.5) == pytest.approx(0.5, rel=1e-5)


def test_matrices_keep_their_shape():
    model, matrix, start = ocp.Model(1.0), np.array([[0, 1.0], [-4, -0.5]]), np.array([[1, 2, 3], [4, 5, 6.0]])
    a = model.parameter("A", matrix, shape=(2, 2))
    x = model.state("X", shape=(2, 3), initial=start, guess=start.tolist(), bounds=(None, (start + 9).tolist()))
    gain = model.variable("K", shape=(2, 2), guess=np.eye(2))
    model.set_der(x, a @ x)
    model.minimize(ca.sumsqr(gain @ start - model.at_tf(x)))
    solution = model.solve()
    assert solution.sample(x, [0, 1]) == pytest.approx(np.array([start, expm(matrix) @ start]), abs=1e-6)
    assert solution.value(gain) == pytest.approx(expm(matrix), abs=1e-6)
    assert solution.to_frame([0.0]).loc[0.0, "X[0,1]"] == pytest.approx(2)
    assert model.solve(p={"A": matrix.T}, guess=solution).value("K") == pytest.approx(expm(matrix.T), abs=1e-6)


def test_a_flattened_matrix_keeps_its_order_and_warns():
    model = ocp.Model(1.0)
    with pytest.warns(UserWarning, match="row by row") as caught:
        model.parameter("A", np.array([[1, 2], [3, 4]]))
    assert caught[0].filename == __file__
    model.variable("k")
    assert model.solve().value("A").tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_a_table_agrees_with_scipy_and_goes_straight_on(kind):
    random = np.random.default_rng(0)
    grid = [np.sort(random.random(size)) for size in (5, 7, 4)]
    values, points = random.random((5, 7, 4)), np.column_stack([random.uniform(g[0], g[-1], 20) for g in grid])
    expected = RegularGridInterpolator(grid, values, kind if kind == "linear" else "cubic_legacy")(points)
    assert ocp.table(grid, values, kind)(*points.T) == pytest.approx(expected, abs=1e-8)
    square = ocp.table([2, 0, 1], [4, 0, 1], kind)
    with pytest.warns(UserWarning, match=r"outside its grid \[0, 2\]"):
        assert square([-1, 5]) == pytest.approx([0, 16] if kind == "cubic" else [-1, 13], abs=1e-8)


def test_a_model_reads_a_table():
    heights = np.linspace(0, 2, 9)
    lookup = ocp.table([heights, heights], np.outer(heights**2, heights))
    model = ocp.Model(1.0)
    x, u = model.state("x", initial=model.parameter("start", 1.0)), model.control("u")
    model.set_der(x, u * ca.if_else(model.t < 2, 1, 0))
    model.minimize(model.integral(lookup(x, 1) + u**2))
    assert pickle.loads(pickle.dumps(model)).solve().cost == pytest.approx(np.tanh(1))
    with pytest.warns(UserWarning, match=r"table at x = 2\.\d+, outside its grid \[0, 2\]"):
        assert "outside its grid" in model.solve(p={"start": 3 - 1e-3}).message


def test_a_table_of_guesses():
    model = ocp.Model(4.0, t0=1.0)
    model.set_der(model.state("x", size=2, guess=ocp.Table([3, 2, 2], [[4, np.nan], [1, 5], [3, 5]])), 0)
    assert model.transcribe(6, degree=1).x0 == pytest.approx([2, 2, 2, 3, 4, 4, 4, *[5] * 7])


def test_a_free_horizon_beyond_the_data_is_no_success():
    model = ocp.Model(Free(0.5))
    model.set_der(model.state("x", initial=0, final=3), model.data("inflow", [0, 1], [1, 1]))
    solution = model.solve()
    assert not solution.success
    assert "inflow end at t = 1" in solution.message


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda m: m.set_der("x", m.data("d", [0, 0.5], [1, 2])), "d end at t = 0.5, but .* t = 1"),
        (lambda m: m.set_der("x", m.data("d", [0.2], [1], "step")), "d begin at t = 0.2"),
        (lambda m: m.data("d", [0, 1], [1, 2, 3]), "values of d have length 3, but there are 2 times"),
        (lambda m: m.data("d", [0, 0, 1], [1, 2, 3]), "different values at the same time"),
        (lambda m: m.data("d", [0, 1], [np.nan, 2]), "gap at t = 0"),
        (lambda m: m.data("d", [0], [1]), "two different times"),
        (lambda m: m.data("d", [0, 1], [1, 2], "smooth"), "'step' or 'linear' or 'cubic'"),
        (lambda m: m.data("d", pd.date_range("2026-01-01", periods=2), [1, 2]), "times of d are dates"),
        (lambda m: m.set_value(m.data("d", [0, 1], [1, 2]), [1, 2, 3]), "length 3"),
        (lambda m: m.at(1.5, m["x"]), r"1.5, is outside the horizon \[0, 1\]"),
        (lambda m: m.at(m["x"], m["x"]), "expression of constants"),
        (lambda m: m.der(m["u"]), "u may jump.*continuous=True"),
        (lambda m: m.subject_to(m.der(m.der(m["x"])) <= 1), r"der\(x\) may jump"),
        (lambda m: m.set_der("x", m.der(m["x"]) / 2), "depends on itself"),
        (lambda m: m.control("w", hold=0), "hold of w must be positive"),
        (lambda m: m.control("w", hold=1e-9), "hold of w.*periods"),
        (lambda m: m.control("w", hold=1, continuous=True), "only one of"),
        (lambda m: m.state("y", shape=(2, 3), guess=np.ones((3, 2))), r"shape \(3, 2\), but \(2, 3\)"),
        (lambda m: m.state("y", shape=(2, 3), size=5), "size=5"),
        (lambda m: m.state("y", guess=ocp.Table([0, 1], [1])), "length 1"),
        (lambda m: ocp.table([0, 1], [1, 2, 3]), r"shape \(3,\)"),
        (lambda m: ocp.table([0, 0, 1], [1, 2, 3]), "twice"),
        (lambda m: ocp.table([0, 1], [1, np.nan]), "every point"),
        (lambda m: ocp.table([0, 1], [1, 2])(m["x"], m["u"]), "takes 1 argument, not 2"),
    ],
)
def test_mistakes_are_named(mistake, words):
    model = ocp.Model(1.0)
    model.set_der(model.state("x", initial=0), model.control("u"))
    with pytest.raises((ValueError, TypeError), match=words):
        mistake(model)
        model.solve()


@pytest.mark.parametrize(("guess", "best", "rate"), [(1, 5, 4), (5, 1, 1)])
@pytest.mark.parametrize("as_data", [False, True])
def test_a_whole_phase_passes_a_jump(guess, best, rate, as_data):
    model = ocp.Model()
    wait, run = model.phase("wait", ocp.Free(guess)), model.phase("run", 1)
    wait.set_der(x := model.state("x", initial=0), 0)
    run.set_der(x, model.data("d", [0, 3], [1, 4], "step") if as_data else ca.if_else(model.t < 3, 1, 4))
    model.minimize((wait.duration - best) ** 2)
    assert model.solve().value(model.at_tf(x)) == pytest.approx(rate)


def test_a_jump_that_is_passed_over_from_either_side():
    model = ocp.Model(1.0)
    stop = model.variable("stop", guess=4)
    model.set_der(x := model.state("x", initial=0), model.t < stop)
    model.minimize((stop - 3.5 + 6 * model.at_tf(x)) ** 2)
    assert model.solve().value(stop) == pytest.approx(0.5)


@pytest.mark.parametrize("intervals", [None, 4])
def test_a_receding_horizon_passes_a_jump_and_a_waypoint_its_breakpoints(intervals):
    model, solution = ocp.Model(1.0), None
    now, u = model.parameter("now", 0), model.control("u")
    model.minimize(model.integral((u - ca.if_else(model.t + now < 3, 1, 2)) ** 2))
    for value in range(6):
        solution = model.solve(p={now: value}, warm_start=solution, intervals=intervals)
        assert solution.sample(u, 0.5) == pytest.approx(1 + (value >= 3))
    model = ocp.Model(3.0)
    when, x = model.parameter("when", 1), model.state("x")
    model.set_der(x, model.data("d", [0, 1, 2], [1, 1, 1], "step"))
    model.subject_to(model.at(when, x) == 0)
    assert model.solve(p={when: 2}, warm_start=model.solve(), intervals=intervals).sample(x, 0) == pytest.approx(-2)


def test_symbols_among_numbers_and_doubled_bounds_are_refused():
    model = ocp.Model(2.0)
    x, p = model.state("x"), model.parameter("p", 1)
    for mistake in lambda: model.data("d", [0, 1], [0, p]), lambda: model.fit([x, x], [0, 1], [[1, 1], [p, 1]]):
        with pytest.raises(TypeError, match="the expression p"):
            mistake()
    with pytest.raises(ValueError, match="is a comparison"):
        model.subject_to(x <= 1, bounds=(0, None))


def test_a_warm_start_from_a_file_with_other_values(tmp_path):
    model = ocp.Model(2.0)
    model.set_der(x := model.state("x", initial=model.parameter("p", 1)), 1)
    model.solve().save(tmp_path / "first")
    assert model.solve(p={"p": 7}, warm_start=ocp.load(tmp_path / "first")).sample(x, 2) == pytest.approx(9)


@pytest.mark.parametrize("guess", [0, 3])
def test_a_jump_that_starts_on_an_end_of_the_horizon_can_move_in(guess):
    model = ocp.Model(tf=3)
    start, x = model.variable("start", bounds=(0, 3), guess=guess), model.state("x", initial=0)
    model.set_der(x, model.t > start)
    model.minimize((model.at_tf(x) - 1) ** 2 + start / 10)
    assert model.solve().value(start) == pytest.approx(1.95)


def test_a_step_at_the_final_time_counts_there_but_not_in_an_integral():
    model = ocp.Model(tf=2)
    level, gain = model.data("level", [0, 1, 2], [1, 2, 3], kind="step"), model.variable("gain")
    last = model.variable("last")
    model.subject_to(last == model.at_tf(level))
    model.minimize(model.fit(gain * level, [0, 1, 2], [2, 4, 6]) + model.integral(level))
    solution = model.solve()
    assert (solution.value(gain), solution.value(last), solution.cost) == pytest.approx((2, 3, 3))
    assert (solution.sample(level, 2), solution.sample(level, 2, side="left")) == (3, 2)
    assert solution.value(model.at_tf(level)) == solution.value(model.at(2, level)) == 3


def test_an_integral_that_the_mesh_was_not_made_for():
    model = ocp.Model(tf=10)
    model.set_der(x := model.state("x", initial=0), 1)
    solution = model.solve()
    assert solution.value(model.integral(x > 9.9)) == pytest.approx(0.1, rel=1e-8)
    assert solution.value(model.integral(ca.sin(25 * model.t) ** 2)) == pytest.approx(5 - np.sin(500) / 100, rel=1e-8)


@pytest.mark.parametrize("guess", [0.7, 3.4])
def test_a_free_waypoint_passes_breakpoints_though_the_control_jumps_there(guess):
    model = ocp.Model(tf=4)  # the cost is 1/time + 1/(4 − time)
    time = model.variable("time", guess=guess, bounds=(0.4, 3.8))
    x, u = model.state("x", initial=0, final=0), model.control("u")
    model.set_der(x, u)
    model.subject_to(model.at(time, x) == 1)
    model.minimize(model.integral(u**2 * model.data("price", [0, 1, 1.5, 2.5, 3, 4], np.ones(6))))
    solution = model.solve()
    assert (solution.success, solution.value(time), solution.cost) == (True, pytest.approx(2), pytest.approx(1))
