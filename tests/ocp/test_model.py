"""Modelling: guesses, scales, mistakes, printing, pickles and files."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import ctopt
import ocp

SAMPLES = Path(__file__).parents[1] / "data"


def tank():
    """The samples of format version 1 were written from this model. Its control is constant, 1 or √E."""
    model = ocp.Model(1.0)
    x = model.state("$x_1$", initial=0, guess=lambda t: t)
    u = model.control("u", bounds=(0, 1))
    model.set_der(x, u)
    model.maximize(model.at_tf(x))
    model.subject_to(model.integral(u**2) <= model.parameter("E", 0.25), name="energy")
    return model


def start_of(model, name):
    problem = model.transcribe(4)
    return np.array([value for label, value in zip(problem.x_names, problem.x0) if label.startswith(name + " ")])


def test_states_without_guesses_are_simulated_or_else_straight():
    for rate, expected in (lambda x: -x, np.exp(-2)), (lambda x: x**2, 1.0):
        model = ocp.Model(2.0)
        x = model.state("x", initial=1)
        model.set_der(x, rate(x))
        assert start_of(model, "x")[[0, -1]] == pytest.approx([1, expected], rel=1e-5)


@pytest.mark.parametrize("guess", [lambda m: 3 * m.t, lambda m: lambda t: 3 * t, lambda m: ocp.Line(0, 6)])
def test_kinds_of_guess(guess):
    model = ocp.Model(2.0)
    model.set_der(model.state("x", guess=guess(model)), model.control("u", basis=ocp.Chebyshev(3), guess=guess(model)))
    assert start_of(model, "x")[::4] == pytest.approx([0, 1.5, 3, 4.5, 6])
    assert model.transcribe(4).x0[-3:] == pytest.approx([3 * np.pi**0.5, 3 * (np.pi / 2) ** 0.5, 0])


def test_scales_come_from_guesses_and_bounds_unless_given():
    model = ocp.Model(1.0)
    for name, options in {
        "a": {"guess": 1e5},
        "b": {"bounds": (0, 1e-3)},
        "c": {"guess": 2, "scale": 7},
        "d": {},
    }.items():
        model.variable(name, **options)
    assert model.transcribe().x_scale.tolist() == [1e5, 1e-3, 7, 1]


def test_the_assembled_derivatives_are_casadis():
    model = ocp.Model(ocp.Free(1.0))
    y, k = model.state("y", size=2, guess=1), model.variable("k", guess=2)
    u, w = model.control("u", basis=ocp.Chebyshev(3)), model.control("w")
    model.set_der(y, [k * y[1] * u + w * model.t, ca.sin(y[0] * w) * model.at_tf(y[1] * u)])
    model.minimize(k * model.integral(u**2 * y[0]) + model.integral(w * y[1]) ** 2 + model.at_t0(w * y[0]))
    model.subject_to([y[0] * u <= 3, y[1] * w >= -9])
    problem, random = model.transcribe(3, degree=2), np.random.default_rng(0)
    point = random.random(problem.x0.size), [], 0.7, random.standard_normal(problem.lbg.size)
    seconds = (own._canonical.functions.second(*point) for own in (problem, ctopt.Problem(problem.nlp)))
    for ours, theirs in zip(*seconds):
        assert ours.full() == pytest.approx(theirs.full())


def test_parameters_change_for_one_call_or_for_good():
    model = tank()
    first = model.solve()
    assert model.solve(p={model["E"]: 0.36}, warm_start=first).cost == pytest.approx(0.6)
    assert model.solve().cost == pytest.approx(0.5)
    model.set_value("E", 0.49)
    model.subject_to(model.variable("later") == 1)
    assert model.solve(warm_start=first).cost == pytest.approx(0.7)
    assert first.value(model["E"]) == 0.25
    with pytest.raises(ValueError, match="added after the solve"):
        first.value("later")


OTHER = tank()


def with_unset_dynamics(model):
    model.state("idle", size=2)
    model.solve()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (with_unset_dynamics, "idle has no dynamics"),
        (lambda m: m.minimize(m.integral(OTHER["u"])), "u, which belongs to another model"),
        (lambda m: m.set_der(m["$x_1$"], ca.SX.sym("stray")), "stray, which is not a symbol"),
        (lambda m: m.set_der(m["$x_1$"], math.nan * m["u"]), "holds NaN"),
        (lambda m: m.set_der(m["u"], 1), "must be a state"),
        (lambda m: m.set_der(m["$x_1$"], [1, 2]), "2 entries"),
        (lambda m: m.subject_to(1 <= 2), "Python bool"),
        (lambda m: m.subject_to(0 <= m["u"] <= 1), "chained comparison"),
        (lambda m: m.subject_to((m["u"] >= 0) <= m["E"]), "chained comparison"),
        (lambda m: m.subject_to(m["u"]), "not a comparison"),
        (lambda m: m.minimize(m["u"] ** 2), "varies in time"),
        (lambda m: m.state("y", size=3, guess=[1, 2]), "guess of y has 2 entries"),
        (lambda m: m.state("y", guess=np.nan), "guess of y must be finite"),
        (lambda m: m.state("y", initial=2, bounds=(0, 1)), "initial value of y, 2, is outside"),
        (lambda m: m.state("y", bounds=(1, 0)), "lower bound of y"),
        (lambda m: m.state("y", initial=m["u"]), "numbers or parameters"),
        (lambda m: m.state("u"), "'u' is taken"),
        (lambda m: m.control("w", basis=ocp.Chebyshev(2), coefficients=[1, 2, 3]), "coefficients of w"),
        (lambda m: m.periodic(m["u"], phase=False) and ocp.Model(ocp.Free(1)).periodic(), "no states"),
        (lambda m: ocp.Model(0), "tf must be positive"),
        (lambda m: ocp.Model(ocp.Free(-1)), "tf must be positive"),
        (lambda m: ocp.Chebyshev(10**6), "1 to 200"),
        (lambda m: m.solve(intervals=10**9), "1 to 100,000"),
        (lambda m: m.solve(intervals=2.5), "integer"),
        (lambda m: m.solve(mesh_tol=0), "mesh_tol"),
        (lambda m: m.solve().sample("u", 1.5), r"1.5 is outside the horizon \[0, 1\]"),
        (lambda m: m.solve().value(m["u"]), "use sample"),
        (lambda m: m.solve().multiplier("power"), "energy"),
        (lambda m: m.sweep(m["u"], 1), "must be a parameter"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mistake(tank())


def test_an_infeasible_model_names_its_own_constraints():
    model = tank()
    model.subject_to(model.at_tf(model["$x_1$"]) >= 0.9, name="full")
    solution = model.solve()
    assert solution.status == "infeasible"
    assert all(name in solution.message for name in ("energy", "full"))


def test_printing_and_plotting_use_the_users_names():
    model = tank()
    assert str(model).splitlines()[1:] == [
        "  states: $x_1$",
        "  controls: u",
        "  parameters: E = 0.25",
        "  maximize $x_1$(tf)",
        "  subject to energy",
    ]
    solution = model.solve()
    assert "cost = 0.5" in str(solution)
    figure = solution.plot()
    figure.canvas.draw()
    assert [(axes.get_ylabel(), len(axes.lines)) for axes in figure.axes] == [("$x_1$", 1), ("u", 3)]


def test_models_and_solutions_pickle_under_spawn():
    model = tank()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        solution, path = pool.submit(model.solve).result(), pool.submit(model.sweep, "E", 0.5).result()
    assert solution.value(model.integral(model["u"] ** 3)) == pytest.approx(0.125)
    assert solution.simulate().error < 1e-8
    assert model.solve(warm_start=solution).result.steps == 1
    assert path.at(0.36)[0].cost == pytest.approx(0.6)
    assert pickle.loads(pickle.dumps(model)).sweep(model["E"], 0.49).cost[-1] == pytest.approx(0.7)


@pytest.mark.parametrize("sample", [False, True])
def test_a_saved_solution_comes_back_whole(tmp_path, sample):
    file, model = SAMPLES / "solution_v1.ctopt" if sample else tmp_path / "solution", tank()
    if not sample:
        model.solve().save(file)
    for loaded in ocp.load(file), ctopt.load(file):
        assert (loaded.success, loaded.cost, loaded.multiplier("energy")) == (
            True,
            pytest.approx(0.5),
            pytest.approx(1),
        )
        assert [loaded.sample(model["$x_1$"], 0.3), loaded.costate("$x_1$", 0.3)] == pytest.approx([0.15, 1])
        assert loaded.value(model.integral(model["u"] ** 2)) == pytest.approx(0.25)
        assert model.solve(warm_start=loaded).result.steps == 1
        assert model.solve(guess=loaded).cost == pytest.approx(0.5)
        assert len(loaded.plot().axes) == 2
    assert ocp.load(file, model).simulate().error < 1e-8
    other = ocp.Model(2.0)
    other.set_der(other.state("$x_1$", guess=loaded), 0)
    assert start_of(other, "$x_1$")[-1] == pytest.approx(0.5)


@pytest.mark.parametrize("sample", [False, True])
def test_a_saved_path_comes_back_whole(tmp_path, sample):
    file = SAMPLES / "model_path_v1.ctopt" if sample else tmp_path / "path"
    if not sample:
        tank().sweep("E", 0.81, intervals=3).save(file)
    loaded = ocp.load(file)
    assert loaded.cost == pytest.approx(np.sqrt(loaded.p))
    assert ocp.load(file, tank()).at(0.49)[0].sample("u", 0.5) == pytest.approx(0.7)


def test_an_orbit_that_collapses_to_rest_is_no_success():
    model = ocp.Model(ocp.Free(6.3))
    x, y = model.state("x", guess=0.5 * ca.cos(model.t)), model.state("y", guess=-0.5 * ca.sin(model.t))
    model.set_der(x, y)
    model.set_der(y, (1 - x**2) * y - x)
    model.periodic()
    solution = model.solve()
    assert not solution.success
    assert "equilibrium" in solution.message


def test_a_final_time_that_shrinks_to_zero_is_unbounded():
    model = ocp.Model(ocp.Free(3))
    model.set_der(model.state("x", initial=0, final=1), model.control("u"))
    model.minimize(model.tf)
    assert model.solve().status == "unbounded"


def test_warm_starts_do_not_pile_up_intervals():
    model = ocp.Model(5)
    start = model.parameter("start", [2, 0])
    x, u = model.state("x", size=2, initial=start), model.control("u", bounds=(-1, 1))
    model.set_der(x, ca.vertcat(x[1], u))
    model.minimize(model.integral(ca.sumsqr(x) + 0.1 * u**2))
    first = solution = model.solve()
    for value in np.random.default_rng(0).uniform(-2, 2, (15, 2)):
        solution = model.solve(p={start: value}, warm_start=solution)
        assert solution.success
    assert solution.mesh.size < 2 * first.mesh.size


def test_the_sign_of_an_equalitys_multiplier_is_as_the_manual_says():
    found = []
    for relation in lambda a, b: 2 * a - b == 0, lambda a, b: 2 * a == (2 * b) / 2, lambda a, b: 2 * a == b:
        model = ocp.Model(tf=1)
        a, b = model.variable("a"), model.variable("b")
        model.minimize((a - 3) ** 2 + b**2)
        found.append((model.subject_to(relation(a, b)), model))
    assert [model.solve().multiplier(own) for own, model in found] == pytest.approx([2.4, 2.4, -2.4])


def test_a_bound_that_counts_as_none_is_not_passed_with_success():
    model = ocp.Model(1.0)
    density, fuel = model.state("density", initial=0), model.control("fuel", bounds=(0, 5e19))
    model.set_der(density, fuel)
    model.minimize(model.integral((density / 1e19 - 10) ** 2 + 0.01 * (fuel / 1e19) ** 2))
    solution = model.solve()
    assert (solution.status, "5e+19 counts as none, and fuel" in solution.message) == ("stalled", True)
