"""Switching times, singular arcs, junctions and touch points, found without help."""

import pickle

import casadi as ca
import numpy as np
import pytest

import ocp
from benchmarks.control_problems import goddard
from benchmarks.phase_problems import FULL_THRUST, battery, rocket
from ocp import Free
from ocp._solving import switches


def kinds(arcs):
    return [arc.kind for arc in arcs]


def ends(arcs):
    return [arc.end for arc in arcs]


def integrator(tf, start, end=(0, 0), speeds=None, **control):
    model = ocp.Model(tf)
    x, v = (
        model.state("x", initial=start[0], final=end[0]),
        model.state("v", initial=start[1], final=end[1], bounds=speeds),
    )
    model.set_der(x, v)
    model.set_der(v, model.control("u", **control))
    return model


def test_goddards_rocket_finds_its_three_arcs():
    model = ocp.Model(Free(45.0, bounds=(0, 300)))
    rocket(model, model.control("thrust", bounds=(0, FULL_THRUST)))
    solution = model.solve()
    arcs = solution.arcs("thrust")
    assert (solution.kind, kinds(arcs)) == ("minimum", ["upper", "singular", "lower"])
    assert ends(arcs) == pytest.approx([13.751270, 21.987363, 42.887912], abs=1e-5)
    assert solution.cost == pytest.approx(18550.87186, rel=1e-9)
    assert solution.mesh.size <= 61


def test_an_empty_tank_on_the_coast_does_not_upset_the_check_of_signs():
    assert kinds(goddard().solve().arcs("thrust")) == ["upper", "singular", "lower"]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("as_rows", [False, True])
def test_the_double_integrators_switch(seed, as_rows):
    random = np.random.default_rng(seed)
    x, v = random.uniform(0.6, 3), random.uniform(-1, 1)
    model = integrator(Free(3.0), (x, v), bounds=None if as_rows else (-1, 1))
    if as_rows:
        brake, _ = (
            model.subject_to(-2 * model["u"] <= 2 * model.parameter("most", 1.0)),
            model.subject_to(model["u"] <= 1),
        )
    model.minimize(model.tf)
    solution, root = model.solve(), np.sqrt(x + v**2 / 2)
    assert kinds(solution.arcs("u")) == ["lower", "upper"]
    assert ends(solution.arcs("u")) == pytest.approx([v + root, v + 2 * root], abs=1e-10)
    assert set(solution.sample("u", np.linspace(0, solution.tf, 999)).round(12)) == {-1, 1}
    if as_rows:
        assert kinds(solution.arcs(brake)) == ["active", "free"]
        assert solution.multiplier(brake, 0.1) > 0


def bryson_denham(wall):
    model = integrator(1.0, (0, 1), (0, -1))
    model.subject_to(model["x"] <= model.parameter("l", wall), name="wall")
    model.minimize(model.integral(model["u"] ** 2) / 2)
    return model


@pytest.mark.parametrize("wall", [0.012, 0.02, 0.0377, 0.057, 0.07, 1 / 9, 0.14, 0.16])
def test_bryson_and_denhams_junctions(wall):
    solution = bryson_denham(wall).solve()
    assert kinds(solution.arcs("wall")) == ["free", "active", "free"]
    assert ends(solution.arcs("wall")) == pytest.approx([3 * wall, 1 - 3 * wall, 1], abs=1e-9)
    assert solution.cost == pytest.approx(4 / (9 * wall), rel=1e-11)
    jump = solution.costate("x", 3 * wall - 1e-6) - solution.costate("x", 3 * wall + 1e-6)
    assert jump == pytest.approx(2 / (9 * wall**2), rel=1e-5)


def test_a_touch_point_and_an_idle_constraint():
    touching, idle = (bryson_denham(wall).solve().arcs("wall") for wall in (0.2, 0.3))
    assert (kinds(touching), ends(touching)) == (["free", "touch", "free"], pytest.approx([0.5, 0.5, 1]))
    assert idle == [("free", 0, 1)]


def test_a_speed_limit_between_two_bangs():
    model = integrator(Free(5.0), (0, 0), (3, 0), speeds=(None, 0.8), bounds=(-2, 1))
    model.minimize(model.tf)
    solution = model.solve()
    assert kinds(solution.arcs("u")) == ["upper", "free", "lower"]
    assert kinds(solution.arcs("v")) == ["free", "upper", "free"]
    assert ends(solution.arcs("u")) == pytest.approx([0.8, 3.95, 4.35], abs=1e-10)


def test_a_control_that_saturates_smoothly():
    model = ocp.Model(3.0)
    u = model.control("u", bounds=(-0.5, 0.8))
    model.set_der(model.state("x", initial=0), u)
    model.minimize(model.integral((u - ca.sin(2 * model.t)) ** 2))
    arcs, up, down = model.solve().arcs(u), np.arcsin(0.8) / 2, np.pi / 12
    assert kinds(arcs) == ["free", "upper", "free", "lower", "free"]
    assert ends(arcs) == pytest.approx([up, np.pi / 2 - up, np.pi / 2 + down, np.pi - down, 3], abs=1e-5)


def test_catalyst_mixing():
    """Jackson's problem, whose singular control is constant."""
    model = ocp.Model(1.0)
    a, b, u = model.state("a", initial=1), model.state("b", initial=0), model.control("u", bounds=(0, 1))
    model.set_der(a, u * (10 * b - a))
    model.set_der(b, u * (a - 10 * b) - (1 - u) * b)
    model.minimize(model.at_tf(a + b) - 1)
    solution = model.solve()
    assert ends(solution.arcs(u)) == pytest.approx([0.136299, 0.725230, 1], abs=2e-6)
    assert solution.sample(u, [0.2, 0.7]) == pytest.approx(0.227142, abs=2e-6)


def test_many_switches_of_an_oscillator():
    model = ocp.Model(Free(15.0))
    x, v, u = (
        model.state("x", initial=12, final=0),
        model.state("v", initial=1, final=0),
        model.control("u", bounds=(-1, 1)),
    )
    model.set_der(x, v)
    model.set_der(v, u - x)
    model.minimize(model.tf)
    assert np.diff(ends(model.solve().arcs(u))[:-1]) == pytest.approx([np.pi] * 6, abs=1e-5)


def test_fullers_chattering_ends_at_the_tolerance():
    model = integrator(300.0, (0, 1), bounds=(-0.01, 0.01))
    model.minimize(model.integral(model["x"] ** 2))
    solution, shape = model.solve(), np.sqrt((np.sqrt(33) - 1) / 24)
    assert solution.success
    assert solution.cost == pytest.approx(268393.83057, rel=1e-7)
    assert solution.arcs("u")[0].end == pytest.approx(100 + 100 / np.sqrt(1 + 2 * shape), abs=1e-3)
    assert solution.mesh.size < 100
    assert "only as exactly as the cost needs" in solution.message


def test_an_arc_that_was_missed_shows_in_the_switching_function(monkeypatch):
    read = switches.arcs.read

    def short_sighted(*arguments):
        monkeypatch.undo()
        return [stretch._replace(turns=stretch.turns[:1]) for stretch in read(*arguments)]

    monkeypatch.setattr(switches.arcs, "read", short_sighted)
    model = ocp.Model(1.0)
    u = model.control("u", bounds=(-1, 1))
    model.minimize(model.integral(u * (model.t - 0.21) * (model.t - 0.62) * (model.t - 0.73)))
    assert ends(model.solve().arcs(u)) == pytest.approx([0.21, 0.62, 0.73, 1], abs=1e-8)


def test_where_no_arcs_can_be_imposed_the_mesh_alone_gives_the_cost(monkeypatch):
    monkeypatch.setattr(switches, "proposed", lambda *arguments: [])
    model = integrator(Free(3.0), (1, 0.3), bounds=(-1, 1))
    model.minimize(model.tf)
    solution = model.solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(0.3 + 2 * np.sqrt(1.045), rel=1e-6))
    assert solution.simulate().error < 1e-6


def test_switches_between_breakpoints():
    model = ocp.Model(3.0)
    x, u = model.state("x", initial=0), model.control("u", bounds=(-1, 1))
    model.set_der(x, u)
    model.subject_to(x <= model.data("cap", [0, 1, 2], [1.5, 0.5, 1.5], "step"))
    model.maximize(model.integral(x))
    arcs = model.solve().arcs(u)
    assert (kinds(arcs), ends(arcs)) == (["upper", "lower", "free", "upper"], pytest.approx([0.75, 1, 2, 3]))
    assert [arc for arc in battery().solve().arcs("power") if arc.kind != "free"] == [("lower", 17, 17.1)]


def test_a_solution_with_arcs_is_saved_and_resumed(tmp_path):
    model = bryson_denham(0.1)
    solution = model.solve()
    solution.save(tmp_path / "wall")
    for other in ocp.load(tmp_path / "wall"), ocp.load(tmp_path / "wall", model), pickle.loads(pickle.dumps(solution)):
        assert other.arcs("wall") == solution.arcs("wall")
        assert model.solve(warm_start=other).result.steps == 1
    assert ends(model.solve(p={"l": 0.13}, warm_start=solution).arcs("wall")) == pytest.approx([0.39, 0.61, 1])
    assert kinds(model.solve(p={"l": 0.22}, warm_start=solution).arcs("wall")) == ["free", "touch", "free"]
    assert model.solve(intervals=10, warm_start=solution).mesh == pytest.approx(np.linspace(0, 1, 11))
    assert model.sweep("l", 0.12, warm_start=solution).at(0.11)[0].cost == pytest.approx(4 / 0.99, rel=1e-9)


def test_an_anchored_solution_is_saved_and_resumed(tmp_path):
    model = integrator(300.0, (0, 1), bounds=(-0.01, 0.01))
    model.minimize(model.integral(model["x"] ** 2))
    (solution := model.solve()).save(tmp_path / "fuller")
    loaded = ocp.load(tmp_path / "fuller", model)
    assert (loaded.kind, loaded.simulate().error < 1e-6) == ("degenerate", True)
    assert model.solve(warm_start=loaded).cost == pytest.approx(solution.cost, rel=1e-9)


@pytest.mark.parametrize(
    ("question", "words"),
    [
        (("u",), "2 entries"),
        (("nothing",), "not among the constraints"),
        (("k",), "must be a control"),
        (("w",), "bounds of w"),
    ],
)
def test_mistakes_are_named(question, words):
    model = ocp.Model(1.0)
    u, w = model.control("u", size=2), model.control("w", basis=ocp.Chebyshev(2))
    model.minimize(model.integral(ca.sumsqr(u) + w**2) + model.variable("k") ** 2)
    solution = model.solve()
    assert solution.arcs(u[1]) == solution.arcs("u", entry=0) == [("free", 0, 1)]
    with pytest.raises(ValueError, match=words):
        solution.arcs(*question)


def test_an_end_on_a_bound_is_no_arc():
    model = ocp.Model(Free(0.5))
    model.set_der(height := model.state("height", initial=1, final=0, bounds=(0, None)), -9.81 * model.t)
    assert kinds(model.solve().arcs(height)) == ["free"]


@pytest.mark.parametrize("middle", [0.0, 0.013, 0.52, 0.7777])
@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_an_arc_between_the_nodes_is_found(middle, unit):
    model = ocp.Model(tf=1)
    x, u = model.state("x", initial=0), model.control("u", bounds=(-unit, unit))
    model.set_der(x, u / unit)
    model.minimize(model.integral(((model.t - middle) ** 2 - 0.004**2) * u))
    length = (model.solve().sample(x, 1) + 1) / 2
    if middle:
        assert length == pytest.approx(0.008, rel=1e-6)
    else:  # the cost changes by the cube of this arc's length, and so places its end only roughly
        assert length == pytest.approx(0.004, rel=0.05)


def test_a_long_arc_on_a_bound_is_named_beside_a_short_dip():
    model = ocp.Model(tf=1)
    wish, u = model.data("wish", [0, 0.3, 0.6, 1], [3, 0.97, 3, 3]), model.control("u", bounds=(-1, 1))
    model.minimize(model.integral((u - wish) ** 2))
    arcs = model.solve().arcs(u)
    assert [arc.kind for arc in arcs] == ["upper", "free", "upper"]
    assert 0.3 - 0.009 / 2.03 - 1e-6 < arcs[1].start < 0.3  # it is read from the nodes
    assert arcs[1].end == pytest.approx(0.3 + 0.009 / 2.03)


@pytest.mark.parametrize("wall", [0.0035, 0.0075])
def test_a_state_that_rests_on_its_bound_without_a_multiplier(wall):
    """Bryson and Denham's problem, whose multipliers are two impulses."""
    model = ocp.Model(tf=1)
    x, v = model.state("x", initial=0, final=0, bounds=(None, wall)), model.state("v", initial=1, final=-1)
    model.set_der(x, v)
    model.set_der(v, u := model.control("u"))
    model.minimize(model.integral(u**2) / 2)
    resting = [arc for arc in model.solve().arcs(x) if arc.kind == "upper"]
    assert sum(arc.end - arc.start for arc in resting) == pytest.approx(1 - 6 * wall, abs=1e-5)
