"""Failures that explain themselves, windows of time, other plants, tables and chosen plots."""

import time

import casadi as ca
import numpy as np
import pytest

import ocp


def mover(tf=4.0, **ends):
    model = ocp.Model(tf)
    x, u = model.state("x", initial=0, **ends), model.control("u")
    model.set_der(x, u)
    model.minimize(model.integral(u**2))
    return model, x, u


def test_violations_come_by_the_users_names_with_their_times():
    model, x, u = mover(guess=ocp.Line(0, 4))
    model.set_guess(u, 1)
    model.subject_to(x**2 <= 9, name="wall")
    model.subject_to(model.integral(u**2) <= 3.9, name="budget")
    start = model.solve(intervals=40, max_steps=0)
    wall, budget = start.violations()
    assert (wall.name, wall[1:]) == ("wall", pytest.approx((7, 3, 4), abs=0.05))
    assert (budget.name, budget.amount, np.isnan(budget.start)) == ("budget", pytest.approx(0.1), True)
    assert "wall" in start.message
    figure = start.plot("x")
    assert "breaks wall" in figure.get_suptitle()
    assert len(figure.axes[0].patches) == 1
    assert model.solve().violations() == []


def test_a_conflict_names_the_limit_that_causes_it_with_its_times():
    model = ocp.Model(10.0)
    x, v = model.state("x", initial=0, final=100), model.state("v", initial=0)
    model.set_der(x, v)
    model.set_der(v, model.control("push", bounds=(0, 1)))
    solution = model.solve(intervals=30)
    assert solution.status == "infeasible"
    assert "the bounds on push at t = 0.0" in solution.message
    assert "the final value of x (" in solution.message


def test_the_bar_shows_the_violation_and_the_cost_with_the_users_sign(capsys):
    model, x, u = mover(final=1)
    model.maximize(10 - model.integral(ca.cosh(u) + x**4))
    model.solve(intervals=400, progress=True, callback=lambda _: time.sleep(0.11))
    shown = capsys.readouterr().err
    assert "cost -" not in shown
    assert "violation" in shown


@pytest.mark.parametrize("relation", ["above", "level"])
def test_a_constraint_holds_during_its_window_alone(relation):
    model, x, _ = mover(final=0)
    wanted = model.subject_to(
        x >= 1 if relation == "above" else x == 1, during=(start := model.parameter("start", 0.5), start + 1.5)
    )
    for value in 0.5, 1.3:
        solution = model.solve(p={"start": value})
        assert solution.cost == pytest.approx(1 / value + 1 / (2.5 - value), rel=1e-6)
        arcs = solution.arcs(wanted)
        assert (arcs[0].kind, arcs[-1].kind) == ("free", "free")
        assert (arcs[0].end, arcs[-1].start) == pytest.approx(
            (value, value + 1.5), abs=1e-2 if relation == "above" else 1e-9
        )


def test_a_window_that_is_free_settles_in_the_middle():
    model, x, _ = mover(final=0)
    start = model.variable("start", guess=0.7, bounds=(0.1, 2.9))
    wanted = model.subject_to(x >= 1, during=(start, start + 1))
    solution = model.solve()
    assert (solution.value(start), solution.cost) == pytest.approx((1.5, 4 / 3), rel=1e-5)
    assert [arc.kind for arc in solution.arcs(wanted)] in (
        ["free", "active", "free"],
        ["free", "touch", "free", "touch", "free"],
    )


def test_a_window_may_limit_a_control_in_a_phase():
    model = ocp.Model()
    _, late = model.phase("early", 1.0), model.phase("late", 3.0)
    model.set_der(model.state("x", initial=0, final=1), u := model.control("u"))
    late.subject_to(u <= 0, during=(None, 3))
    model.minimize(model.integral(u**2))
    assert model.solve().cost == pytest.approx(1 / 2, rel=1e-6)


@pytest.mark.parametrize(("during", "words"), [(1, "pair"), ((2, 1), "after it starts"), ((0, "x"), "time in during")])
def test_a_bad_window_is_refused(during, words):
    model, x, _ = mover()
    with pytest.raises((TypeError, ValueError), match=words):
        model.subject_to(x >= 1, during=during)
    with pytest.raises(ValueError, match="does not vary"):
        model.subject_to(model.at_tf(x) >= 1, during=(0, 1))


def test_a_plan_is_tried_on_another_plant():
    model = ocp.Model(1.0)
    leak, first = model.parameter("leak", 0.0), model.parameter("first", 0.0)
    level, inflow = model.state("level", initial=first, final=1), model.control("inflow")
    model.set_der(level, inflow - leak * level)
    model.minimize(model.integral(inflow**2))
    solution = model.solve()
    run = solution.simulate(p={leak: 2, "first": 3})
    assert run.states["level"] == pytest.approx(0.5 + 2.5 * np.exp(-2 * run.t), rel=1e-7)
    assert solution.simulate().error < 1e-8
    with pytest.raises(ValueError, match="no parameter named 'mass'"):
        solution.simulate(p={"mass": 1})


def test_a_curve_is_a_table_and_names_stay_text():
    model = ocp.Model(ocp.Free(1.0))
    distance = model.parameter("<b>far</b>", 1.0)
    model.set_der(x := model.state("x", initial=0, final=distance), u := model.control("u"))
    model.minimize(model.tf + model.integral(u**2))
    path = model.sweep(distance, 3)
    assert path.value([model.at_tf(x), model.integral(u**2)]) == pytest.approx(np.outer(path.p, [1, 1]))
    table = path.to_frame()
    assert list(table) == ["<b>far</b>", "cost", "tf"]
    assert table.to_numpy() == pytest.approx(np.outer(path.p, [1, 2, 1]))
    assert "&lt;b&gt;far" in path._repr_html_()
    assert "<td>cost</td><td>2</td>" in model.solve()._repr_html_()
    assert "<th>cost</th>" in model.compare(intervals=4)._repr_html_()


def test_two_solutions_share_chosen_panels():
    model, x, u = mover(final=None)
    model.subject_to(model.at_tf(x) == model.parameter("goal", 1.0))
    figure = model.solve().plot(x, u**2, label="near")
    model.solve(p={"goal": 8}).plot(x, u**2, axes=figure.axes, label="$far")
    figure.canvas.draw()
    assert [[text.get_text() for text in own.get_legend().get_texts()] for own in figure.axes] == [["near", "$far"]] * 2
    assert figure.axes[1].lines[1].get_ydata() == pytest.approx(4)
    low, high = figure.axes[0].get_ylim()
    assert low <= 0 < 8 <= high
    with pytest.raises(ValueError, match="2 axes for the 1 panels"):
        model.solve().plot(x, axes=figure.axes)
