"""Phases: their problems with known answers, jumps and links, and all that a model of one phase can do."""

import pickle

import casadi as ca
import numpy as np
import pytest

import ctopt
import ocp
from benchmarks.phase_problems import KNOWN, ball, launcher, rocket_in_three_phases, two_burns
from ocp import Free


@pytest.mark.parametrize("make", KNOWN, ids=lambda make: make.__name__)
def test_known_problems(make):
    solution = make().solve()
    assert (solution.status, solution.kind) == ("converged", "minimum")
    assert solution.cost == pytest.approx(KNOWN[make], rel=1e-7)
    assert solution.simulate().error < 1e-5


@pytest.mark.parametrize("algebraic", [True, False])
def test_the_rockets_switching_times(algebraic):
    solution = rocket_in_three_phases(algebraic).solve()
    ends = [solution.phase(name).tf for name in ("boost", "singular", "coast")]
    assert ends == pytest.approx([13.751270, 21.987363, 42.887912], abs=2e-6)


def test_values_and_costates_jump_as_the_algebra_says():
    model = ball()
    solution = model.solve()
    bounce = solution.value(model.phases["fall"].tf)
    assert bounce == pytest.approx(0.47050456)
    assert solution.sample("v", bounce, side="left") == pytest.approx(-4.6401091)
    assert solution.sample("v", bounce) == pytest.approx(0.8 * 4.6401091)
    assert solution.phase("fall").sample("v", bounce) == pytest.approx(-4.6401091)
    assert solution.costate("v", bounce, side="left") == pytest.approx(-0.8 * solution.costate("v", bounce))
    assert np.ptp(solution.hamiltonian()) < 1e-8
    assert np.count_nonzero(solution.t == bounce) == 2
    assert solution.sample("v")[solution.t == bounce] == pytest.approx([-4.6401091, 0.8 * 4.6401091])


def test_a_quantity_of_some_phases():
    model = two_burns()
    solution = model.solve()
    durations = [solution.value(phase.duration) for phase in model.phases.values()]
    assert durations == pytest.approx([2.234797, 7.378579, 1.272355], abs=2e-6)
    coast = solution.phase("coast")
    assert solution.sample("a", coast.t0) == pytest.approx(solution.sample("a", coast.tf, side="left"))
    assert np.isnan(solution.sample("u")).sum() == coast.t.size
    for call in lambda: solution.sample("u", 5.0), lambda: coast.sample("u"), lambda: solution.costate("a", 5.0):
        with pytest.raises(ValueError, match="does not exist .* in the phase coast"):
            call()
    frame = solution.to_frame([1.0, 5.0])
    assert list(frame.columns) == ["phase", "s[0]", "s[1]", "s[2]", "s[3]", "a", "u"]
    assert frame["phase"].tolist() == ["first burn", "coast"]
    assert frame["u"].isna().tolist() == [False, True]


def relay(rest=None, t0=0.0, **control):
    """Go a distance at the cost ∫u², and then at the cost ∫4u², each for one unit of time: 4/5 distance²."""
    model = ocp.Model(t0=t0)
    easy = model.phase("easy", 1.0)
    pause = model.phase("pause", rest) if rest else None
    hard = model.phase("hard", model.parameter("time", 1.0))
    x = model.state("x", initial=0, final=model.parameter("distance", 1.0))
    u = model.control("u", **control)
    model.set_der(x, u)
    model.minimize(easy.integral(u**2) + hard.integral(4 * u**2) + (pause.integral(10 + u**2) if pause else 0))
    return model


@pytest.mark.parametrize("t0", [0, -3.5, 1.7e9])
def test_a_start_time(t0):
    model = ocp.Model(t0 + 2, t0=t0)
    x = model.state("x", initial=0)
    model.set_der(x, model.t - model.t0)
    solution = model.solve()
    assert (solution.status, solution.t0, solution.tf) == ("converged", t0, t0 + 2)
    assert solution.sample(x, t0 + np.array([1, 2])) == pytest.approx([0.5, 2])
    assert relay(t0=t0).solve().cost == pytest.approx(0.8)


@pytest.mark.parametrize("bounds", [None, (-2, 2)])
def test_a_duration_shrinks_to_zero(bounds):
    solution = relay(Free(1.0), bounds=bounds).solve()
    assert solution.success
    assert (solution.cost, solution.phase("pause").duration) == pytest.approx((0.8, 0))
    assert solution.sample("u", 1.0, side="left") == pytest.approx(0.8)
    assert solution.sample("u", 1.0) == pytest.approx(0.2)
    assert solution.simulate().error < 1e-8
    assert len(solution.plot().axes) == 2


def test_a_phase_of_no_length_grows_where_that_pays():
    """At rest, the phase only costs. With its control it pays, from u = 1 on."""
    model = ocp.Model()
    slow, fast = model.phase("slow", Free(1.0)), model.phase("fast", Free(0.0))
    x, u = model.state("x", initial=0, final=1), fast.control("u", bounds=(0, 3))
    slow.set_der(x, 1)
    fast.set_der(x, u)
    model.minimize(model.tf)
    solution = model.solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(1 / 3))


def test_a_series_for_each_phase():
    model = relay(basis=ocp.Chebyshev(3))
    for method in "auto", "successive":
        solution = model.solve(method)
        assert solution.cost == pytest.approx(0.8)
        assert solution.phase("hard").coefficients("u") == pytest.approx([0.2 * np.pi**0.5, 0, 0], abs=1e-7)
    with pytest.raises(ValueError, match="each of its phases"):
        solution.coefficients("u")


def test_sweeps_of_a_duration_and_of_an_end_value():
    model = relay()
    path = model.sweep("time", 4.0)
    assert path.success
    assert path.cost == pytest.approx(1 / (1 + path.p / 4))
    assert path.at(2.0)[0].tf == pytest.approx(3)
    assert model.sweep("distance", 2.0).cost[-1] == pytest.approx(3.2)
    assert model.solve().result.lam_p == pytest.approx([0.16, -1.6])


def test_a_sweep_of_the_payload_agrees_with_single_solves():
    model = launcher()
    path = model.sweep("payload", 4800)
    assert path.success
    for payload in 4300, 4800:
        assert path.at(payload)[0].cost == pytest.approx(model.solve(p={"payload": payload}).cost, rel=1e-7)


def test_explore_and_compare():
    model = ocp.Model()
    out, back = model.phase("out", 1.0), model.phase("back", 1.0)
    x, u = model.state("x", initial=0, final=0), model.control("u")
    model.set_der(x, u)
    model.minimize(model.integral(u**2) + (back.at_t0(x) ** 2 - 2) ** 2 + out.at_tf(x) / 10)
    peaks = [solution.sample(x, 1.0) for solution in model.explore(intervals=1, degree=2)]
    assert sorted(peaks) == pytest.approx(np.sort(np.roots([4, 0, -4, 0.1])))
    assert ball().compare().agree


def test_warm_starts_guesses_pickles_and_files(tmp_path):
    model = two_burns()
    solution = model.solve()
    solution.save(tmp_path / "burns")
    coast, times = model.phases["coast"], np.linspace(0, 2, 5)
    for other in pickle.loads(pickle.dumps(solution)), ocp.load(tmp_path / "burns"), ctopt.load(tmp_path / "burns"):
        assert other.sample(model["u"], times) == pytest.approx(solution.sample("u", times), abs=1e-14)
        assert other.value(coast.at_tf(model["s"]) + coast.duration + coast.t0) == pytest.approx(
            solution.value(coast.at_tf(model["s"]) + coast.tf)
        )
        assert other.phase(coast).costate("s") == pytest.approx(solution.phase("coast").costate("s"))
        assert model.solve(warm_start=other).result.steps == 1
        assert model.solve(guess=other).result.stages[0].f[0] == pytest.approx(solution.cost, rel=1e-3)
    assert ocp.load(tmp_path / "burns", two_burns()).simulate().error < 1e-5
    assert pickle.loads(pickle.dumps(model)).solve().cost == pytest.approx(solution.cost)
    with pytest.raises(ValueError, match="another model"):
        ocp.load(tmp_path / "burns", ball())


def test_a_free_start_and_limits_that_differ():
    model = ocp.Model()
    first, second, third = (model.phase(name, 1.0) for name in "abc")
    for phase, bounds in (first, (None, 5)), (second, (None, 1)), (third, None):
        x = phase.state("x", initial=0 if phase is first else None, bounds=bounds)
    model.set_der(x, u := model.control("u"))
    third.jump(x, None)
    model.minimize(model.integral(u**2) - 10 * first.at_tf(x) + (model.at_tf(x) - 7) ** 2)
    solution = model.solve()
    assert solution.sample(x, [1, 2.5]) == pytest.approx([1, 7])
    assert solution.simulate().error < 1e-7


@pytest.mark.parametrize("count", [3, 12])
def test_time_runs_on_through_free_phases(count):
    """The steps of a staircase under t are best when they are equally long."""
    model = ocp.Model(tf=1.0)
    phases = [model.phase(f"step {k}", Free(1.0 + k)) for k in range(count)]
    model.set_der(x := model.state("x", initial=0), model.t)
    model.minimize(sum(phase.integral((model.t - phase.t0) ** 2) for phase in phases))
    solution = model.solve()
    assert [solution.phase(phase).duration for phase in phases] == pytest.approx([1 / count] * count)
    assert solution.sample(x, [0.3, 1]) == pytest.approx([0.045, 0.5])


def test_meshes_of_ones_own():
    model = relay()
    assert model.solve(intervals=2).mesh == pytest.approx([0, 0.5, 1, 1.5, 2])
    assert model.solve(intervals={"easy": 1, model.phases["hard"]: 4}).mesh == pytest.approx([0, 1, 1.25, 1.5, 1.75, 2])
    assert model.solve(mesh=[0, 0.1, 1.7, 2]).mesh == pytest.approx([0, 0.1, 1, 1.7, 2])
    assert model.solve(mesh={"easy": [0, 0.2, 1], "hard": [1, 2]}).mesh == pytest.approx([0, 0.2, 1, 2])


def test_a_periodic_gait():
    """Up at 1 and down at 2, between 0 and 1."""
    model = ocp.Model()
    up, down = model.phase("up", Free(2.0)), model.phase("down", Free(2.0))
    x = model.state("x", initial=0)
    up.set_der(x, 1)
    down.set_der(x, -2)
    model.subject_to(up.at_tf(x) == 1)
    model.periodic()
    assert model.solve().tf == pytest.approx(1.5)


def test_the_figure_marks_phases_and_separates_sizes():
    model = ocp.Model()
    model.phase("$a$", 1.0)
    model.phase("b", 1.0)
    model.set_der(model.state("x", size=4, initial=[1e7, 0, 0, 0]), [1e6, 1, -1, 1e-6])
    figure = model.solve().plot()
    figure.canvas.draw()
    assert [(axes.get_ylabel(), len(axes.lines)) for axes in figure.axes] == [("x[0]", 1), ("x", 2), ("x[3]", 1)]
    assert [text.get_text() for text in figure.axes[0].texts] == ["$a$", "b"]


def two_phases():
    model = ocp.Model()
    burn, coast = model.phase("burn", 1.0), model.phase("coast", Free(1.0, bounds=(0, 2)))
    x, u = model.state("x", initial=0), burn.control("u")
    burn.set_der(x, u)
    coast.set_der(x, 0)
    return model, burn, coast


def too_long(duration):
    model = ocp.Model(tf=3.0)
    model.phase("first", 2.0)
    model.phase("second", duration)
    model.set_der(model.state("x", initial=0), 1)
    model.solve()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda m, burn, coast: burn.set_der(m.state("y"), 1), "y has no dynamics in the phase coast"),
        (lambda m, burn, coast: coast.set_der("x", m["u"]), "control u, which does not exist in the phase coast"),
        (lambda m, burn, coast: m.minimize(m.integral(m["u"] ** 2)), "control u, which does not exist in the phase"),
        (lambda m, burn, coast: m.subject_to(m["u"] <= 1), "control u, which does not exist in the phase coast"),
        (lambda m, burn, coast: m.minimize(m.at(1.5, burn.control("w", hold=1))), "w does not exist"),
        (lambda m, burn, coast: m.minimize(m.at_tf(burn.control("w", hold=1))), "w, which does not exist"),
        (lambda m, burn, coast: coast.set_guess("u", 1), "u belongs to the phase burn, not to coast"),
        (lambda m, burn, coast: coast.algebraic("z"), "z has no equation in the phase coast"),
        (lambda m, burn, coast: coast.state("u"), "'u' is taken by a control"),
        (lambda m, burn, coast: coast.state("x"), "'x' is taken"),
        (lambda m, burn, coast: burn.jump("x", 0), "first phase"),
        (lambda m, burn, coast: coast.jump("x", [1, 2]), "jump of x has 2 entries"),
        (lambda m, burn, coast: m.phase("burn", 1), "named 'burn' already"),
        (lambda m, burn, coast: m.phase("late", -1), "duration of late must be positive"),
        (lambda m, burn, coast: m.phase("late", m.parameter("T", -1)).set_der("x", 0), "duration of late is -1"),
        (lambda m, burn, coast: m.phase("late", m["x"]), "duration of late must be one number"),
        (lambda m, burn, coast: m.minimize(m.at(3.5, m["x"])), r"3.5.* outside the horizon \[0, 3\]"),
        (lambda m, burn, coast: too_long(2.0), "first, second add up to 4, but the horizon .* lasts 3"),
        (lambda m, burn, coast: too_long(Free(1, bounds=(0, 0.5))), "add up to between 2 and 2.5"),
        (lambda m, burn, coast: m.solve(intervals={"cost": 3}), "names 'cost'"),
        (lambda m, burn, coast: m.solve(mesh=[0, 2, 1]), "rising"),
        (lambda m, burn, coast: m.solve().phase("cost"), "no phase 'cost'"),
        (lambda m, burn, coast: m.solve().phase(burn).sample("x", 1.5), "outside the phase burn"),
        (lambda m, burn, coast: (other := ocp.Model()).variable("k") is None or other.solve(), "no horizon"),
    ],
)
def test_mistakes_are_named(mistake, words):
    model, burn, coast = two_phases()
    with pytest.raises((ValueError, TypeError), match=words):
        mistake(model, burn, coast)
        model.solve()


def test_a_model_prints_its_phases():
    model, burn, _ = two_phases()
    burn.subject_to(ca.fabs(model["u"]) <= 1, name="limit")
    assert str(model).splitlines() == [
        "Model on [0, tf, which is free]",
        "  phase burn, lasting 1",
        "  phase coast, lasting coast.duration",
        "  states: x",
        "  controls: u in burn",
        "  variables: coast.duration",
        "  minimize 0",
        "  subject to limit in burn",
    ]
