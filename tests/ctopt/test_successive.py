"""The paper's method on its motivating example and on the sphere. Numbers are recomputed from the paper's."""

import casadi as ca
import numpy as np
import pytest

import ctopt

x = ca.SX.sym("x", 2)
EXAMPLE = ctopt.Problem(
    {"x": x, "f": (x[0] - 2) ** 2 + 2 * (x[1] - 1) ** 2, "g": [x[0] + 4 * x[1] - 3, x[1] - x[0]]}, ubg=0
)
HOLD_Y = ctopt.Successive(monitors={"y": x[1]}, fixed=["y"])


def assert_answer(result):
    assert (result.status, result.kind) == ("converged", "minimum")
    assert [*result.x, result.f, *result.lam_g] == pytest.approx([5 / 3, 1 / 3, 1, 2 / 3, 0], abs=1e-8)


def visits(result, wanted):
    """Whether these (kind, x, multipliers) occur among the events, in this order."""
    events = iter(event for stage in result.stages for event in stage.events)
    return all(
        any(event.kind == kind and np.allclose([*event.x, *event.lam_g], [*point, *sigma], 0, 1e-6) for event in events)
        for kind, point, sigma in wanted
    )


@pytest.mark.parametrize(
    ("x0", "method", "points"),
    [
        ((3, 1), "successive", [("fold", (19 / 9, 11 / 9), (0, 0)), ("target", (2.099745, 1.199490), (-0.199490, 0))]),
        ((3, 1), ctopt.Successive(fold=0), [("activation", (1.4, 1.4), (0, 0))]),
        (
            (-4, 0),
            "successive",
            [("activation", (-2.6, 1.4), (0, 0)), ("target", (-0.226171, 0.806543), (1.045234, -3.407107))],
        ),
        (
            (1, 2),
            "successive",
            [("target", (1.748703, 1.747905), (-0.497806, -1.000399)), ("target", (1, 0.5), (0.8, -1.2))],
        ),
        ((1, -2), HOLD_Y, [("fold", (2, -2), (0, 0)), ("activation", (2, 0.25), (0, 0))]),
    ],
)
def test_the_papers_starts(x0, method, points):
    result = ctopt.solve(EXAMPLE, method, x0=x0)
    assert_answer(result)
    assert visits(result, points)


def test_random_starts():
    for x0 in np.random.default_rng(1).uniform(-5, 5, (200, 2)):
        assert_answer(ctopt.solve(EXAMPLE, "successive", x0=x0))


@pytest.mark.parametrize("x0", [(1.4, 0.4), (0.6, 0.6), (-1, -1), (-1, 1), (2, 2), (5 / 3, 1 / 3), (2, 1)])
def test_starts_on_constraints(x0):
    assert_answer(ctopt.solve(EXAMPLE, "successive", x0=x0))


def test_the_order_of_the_kappas():
    result = ctopt.solve(EXAMPLE, ctopt.Successive(kappa_order=[1, "g[0]"]), x0=(1, 2))
    assert_answer(result)
    assert [stage.name for stage in result.stages] == ["nu_f to 1", "kappa_g[1] to 0", "kappa_g[0] to 0"]


def test_as_many_fixed_monitors_as_freedoms_needs_no_fold():
    result = ctopt.solve(EXAMPLE, ctopt.Successive(fixed=["x_1", "x_0"]), x0=(1, -2))
    assert_answer(result)
    assert [stage.name for stage in result.stages] == ["nu_f to 1", "nu_x_1 to 0", "nu_x_0 to 0"]


def test_more_violated_constraints_than_freedoms(nlp):
    problem = nlp(lambda a, b: ((a - 3) ** 2 + (b - 3) ** 2, [a, b, a + b, a**2 + b**2]), [4, 5], ubg=[1, 2, 2.5, 9])
    assert ctopt.solve(problem, "successive").x == pytest.approx([1, 1.5])


def test_a_constraint_is_released_at_a_corner(nlp):
    problem = nlp(lambda a, b: ((a - b) ** 2 + (b + 2) ** 2, [a]), [0, 3], ubg=1)
    result = ctopt.solve(problem, ctopt.Successive(fixed=["x_1"]))
    assert result.x == pytest.approx([-2, -2])
    assert visits(result, [("activation", (1, 3), (0,)), ("release", (1, 1), (0,))])


def test_the_sphere_one_coordinate_at_a_time(nlp):
    problem = nlp(lambda *y: (-sum(y), [sum(v**2 for v in y)]), [1, 0, 0, 0, 0], lbg=1, ubg=1)
    result = ctopt.solve(problem, ctopt.Successive(fixed=["x_2", "x_3", "x_4"]))
    assert [-stage.f[-1] for stage in result.stages[-4:]] == pytest.approx(np.sqrt([2, 3, 4, 5]), abs=1e-8)


def test_a_start_off_the_equalities_is_corrected_first(nlp):
    result = ctopt.solve(nlp(lambda a, b: (a + b, [a**2 + b**2]), [3, 1], lbg=2, ubg=2), "successive")
    assert result.stages[0].name == "meet the equalities"
    assert result.x == pytest.approx([-1, -1])


def test_the_choice_of_fold(nlp):
    problem = nlp(lambda a: a**4 / 4 - a**2 / 2 + 0.1 * a, [0.5])
    found = [ctopt.solve(problem, ctopt.Successive(fold=fold, domain={"f": (None, 3)})) for fold in range(3)]
    assert [result.kind for result in found] == ["minimum", "minimum", "maximum"]
    assert sorted(result.x[0] for result in found) == pytest.approx(sorted(np.roots([1, 0, -1, 0.1])))
    assert "3 folds" in ctopt.solve(problem, ctopt.Successive(fold=3, domain={"f": (None, 3)})).message


def test_a_domain_that_excludes_the_answer_is_a_dead_end():
    result = ctopt.solve(EXAMPLE, ctopt.Successive({"y": x[1]}, ["y"], domain={"y": (-3, 0)}), x0=(1, -2))
    assert result.status == "stalled"
    assert visits(result, [("boundary", (2, 0), (0, 0))])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"fixed": ["z"]}, "'z'"),
        ({"fixed": []}, "needs 1 or 2"),
        ({"monitors": {"y": x}}, "'y' has 2 entries"),
        ({"monitors": {"a": x[0], "b": 2 * x[0]}, "fixed": ["a", "b"]}, "'b' cannot be fixed"),
        ({"domain": {"w": (0, 1)}}, "'w'"),
        ({"kappa_order": [7]}, "7"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ValueError, match=words):
        ctopt.solve(EXAMPLE, ctopt.Successive(**settings), x0=(1, -2))


def test_stages_by_hand():
    hand = ctopt.Continuation(EXAMPLE.replace(x0=(3, 1)), {"x": x[0]}, fixed=["x"])
    assert (hand["kappa_g[0]"], hand["xi_g[0]"], hand["nu_f"]) == pytest.approx((8, 4, 0))
    fold, corner = hand.run("mu_x", direction=-1).events
    assert not hand.result().success

    hand.go_to(corner)
    hand.fix("nu_x")
    assert hand.run("nu_f", until={"nu_f": 1}).ending == "found no curve to follow"

    hand.go_to(fold)
    hand.fix("nu_x")
    hand.run("nu_f", until={"nu_f": 1})
    hand.fix("xi_g[0]")
    hand.run("xi_g[0]", until={"xi_g[0]": 2})
    assert hand["mu_x"] == pytest.approx(17 / 9)
    hand.fix("kappa_g[0]")
    hand.run("kappa_g[0]", until={"kappa_g[0]": 0})
    assert_answer(hand.result())
    with pytest.raises(ValueError, match="mu_x is free"):
        hand.run("mu_x")


def test_too_many_degrees_of_freedom_are_refused_with_the_limit(nlp):
    with pytest.raises(ValueError, match="has 501, and the limit is 500"):
        ctopt.solve(nlp(lambda *x: ca.sumsqr(ca.vertcat(*x)), np.ones(501)), "successive")


def test_an_angle_needs_no_domain():
    k, force, angle = ca.SX.sym("k"), ca.SX.sym("force"), ca.SX.sym("angle")
    cost = force * (ca.cos(angle) + (1 - k) * ca.sin(angle)) / ((k - 1) ** 2 + 1)
    problem = ctopt.Problem({"x": [k, force, angle], "f": cost, "g": force}, x0=[1, 2, 4], ubg=1)
    result = ctopt.solve(problem, "successive")
    assert result.x == pytest.approx([1, 1, np.pi], abs=1e-6)
    assert result.stages[0].ending == "found a fold"
    assert result.steps < 100


def test_a_variable_may_have_the_name_of_the_cost():
    f, y = ca.SX.sym("f"), ca.SX.sym("y")
    result = ctopt.solve(ctopt.Problem({"x": [f, y], "f": (f - 1) ** 2 + (y - 2) ** 2}), "successive")
    assert result.x == pytest.approx([1, 2])


@pytest.mark.parametrize("x0", [(3, 1), (-4, 0), (1, 2), (1, -2)])
def test_dependent_active_constraints(x0):
    rows = [x[0] + 4 * x[1] - 3, 2 * x[0] + 8 * x[1] - 6, x[1] - x[0], x[0] - 5 / 3]
    problem = ctopt.Problem({"x": x, "f": (x[0] - 2) ** 2 + 2 * (x[1] - 1) ** 2, "g": rows}, x0=x0, ubg=0)
    result = ctopt.solve(problem, "successive")
    assert result.success
    assert result.x == pytest.approx([5 / 3, 1 / 3], abs=1e-8)
