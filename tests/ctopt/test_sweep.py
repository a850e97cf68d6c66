import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import ctopt


def story(path):
    return [(event.kind, event.name, pytest.approx(event.p, abs=1e-8)) for event in path.events]


def test_folds_are_rounded_and_every_crossing_is_returned(family):
    path = ctopt.sweep(family(lambda x, p: x**4 / 4 - x**2 / 2 - p * x, [0], -1), "p", 1)
    assert path.success
    assert story(path) == [("fold", "", 2 / 27**0.5), ("fold", "", -2 / 27**0.5)]
    assert path.x[:, 0] ** 3 - path.x[:, 0] == pytest.approx(path.p)
    first, second = (event.index for event in path.events)
    assert path.is_minimum.tolist() == [not first <= k < second for k in range(path.p.size)]
    for clone in path, pickle.loads(pickle.dumps(path)):
        found = [(result.kind, result.x[0]) for result in clone.at(0)]
        assert found == [
            ("minimum", pytest.approx(-1)),
            ("maximum", pytest.approx(0, abs=path.tol)),
            ("minimum", pytest.approx(1)),
        ]
    assert [len(path.at(p)) for p in (-1, 0.3849, 0.385, 1, 1.1)] == [1, 3, 1, 1, 0]


def test_a_pitchfork_is_followed_along_minima_both_ways(family):
    problem = family(lambda x, p: x**4 / 4 + p * x**2 / 2, [1], 1)
    down, up = ctopt.sweep(problem, "p", -1), ctopt.sweep(problem.replace(p=-1), "p", 1)
    for path, end in (down, 1), (up, 0):
        assert path.success
        assert story(path) == [("branch", "", 0)]
        assert abs(path.x[-1, 0]) == pytest.approx(end)
        assert path.is_minimum.all()
    assert [abs(down.at(p)[0].x[0]) for p in (-1e-5, -0.01, -0.25)] == pytest.approx([1e-5**0.5, 0.1, 0.5])


@pytest.mark.parametrize("start", [0.0, 0.05, 0.1, 0.3])
def test_a_transcritical_branch_point(family, start):
    """The search for it lands on it exactly, where the curve has no tangent."""
    path = ctopt.sweep(family(lambda x, p: x**3 / 3 - p * x**2 / 2, [start], -1), "p", 1)
    assert story(path) == [("branch", "", 0)]
    assert path.x[-1] == pytest.approx([1])


def test_where_no_minimum_branches_off_the_curve_goes_on_dashed(family):
    path = ctopt.sweep(family(lambda x, p: p * x**2 / 2 - x**4 / 4, [0], 1), "p", -1)
    assert path.success
    assert path.is_minimum.tolist() == (path.p > 1e-6).tolist()
    assert path.at(-0.5)[0].kind == "maximum"


def test_activations_and_releases(family):
    problem = family(lambda x, y, p: (x - ca.sin(p)) ** 2 + y**2, [0, 0], 0.2, ubx=[0.5, None])
    path = ctopt.sweep(problem, "p", 7)
    assert story(path) == [
        ("activation", "x_0", np.pi / 6),
        ("release", "x_0", 5 * np.pi / 6),
        ("activation", "x_0", 13 * np.pi / 6),
    ]
    for p in np.linspace(0.2, 7, 60):
        (result,) = path.at(p)
        assert result.x[0] == pytest.approx(min(np.sin(p), 0.5), abs=1e-7)
        assert result.x[0] <= 0.5
        assert result.lam_x[0] >= 0


def test_a_parameter_in_a_bound(family):
    path = ctopt.sweep(family(lambda x, p: (x - 1) ** 2, [0], 2, ubx=lambda p: p**3), "p", -1)
    assert story(path) == [("activation", "x", 1)]
    (result,) = path.at(0.5)
    assert (result.x[0], result.lam_p[0], result.sensitivity()[0, 0]) == pytest.approx((0.125, 1.3125, 0.75))


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_hundreds_of_events_together_or_apart(spread):
    x, p, limits = ca.SX.sym("x", 200), ca.SX.sym("p"), 1 + spread * np.linspace(0, 1, 200)
    path = ctopt.sweep(ctopt.Problem({"x": x, "p": p, "f": ca.sumsqr(x - p)}, p=0, ubx=limits), p, 3)
    assert path.success
    assert [event.p for event in path.events] == pytest.approx(limits)


def test_a_linear_program_jumps_between_vertices(family):
    problem = family(lambda x, y, p: (-p * x - y, [x + y]), [0, 0], 0.5, lbx=0, ubg=1)
    path = ctopt.sweep(problem, "p", 2)
    assert path.success
    assert story(path) == [("release", "x_0", 1), ("activation", "x_1", 1)]
    assert path.x[[0, -1]] == pytest.approx(np.array([[0, 1], [1, 0]]), abs=1e-9)


def test_one_constraint_takes_over_from_another(family):
    path = ctopt.sweep(family(lambda x, p: (-x, [x, x + p]), [0], 0, ubg=[1, 2]), "p", 3)
    assert story(path) == [("activation", "g[1]", 1), ("release", "g[0]", 1)]
    assert path.x[-1] == pytest.approx([-1])


def test_a_start_on_a_corner(family):
    problem = family(lambda x, p: (x - p) ** 2, [0], 0, lbx=0)
    assert [ctopt.sweep(problem, "p", to).x[-1, 0] for to in (1, -1)] == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("define", "data", "last", "words"),
    [
        (lambda x, p: (x, [x**2 - p]), {"ubg": 0}, 0, "multiplier of g"),
        (lambda x, p: p * x**2 - x, {}, 0, "x grows without bound"),
        (lambda x, p: (x - ca.sqrt(p)) ** 2, {}, 0, "ends at"),
        (lambda x, p: x**3 / 3 - p * x, {}, None, "turns back"),
        (lambda x, p: x**3 / 3 + ((p - 1) ** 2 - 1) * x, {}, 1, "closed loop"),
    ],
)
def test_a_curve_that_ends_early_comes_back_with_the_reason(family, define, data, last, words):
    path = ctopt.sweep(family(define, [1], 1, **data), "p", -1)
    assert not path.success
    assert words in path.message
    assert last is None or path.p[-1] == pytest.approx(last, abs=1e-4)
    assert path.at(0.5)


def test_no_starting_point(family):
    path = ctopt.sweep(family(lambda x, p: (x, [x**2 + p]), [1], 1, ubg=0), "p", 2)
    assert (path.status, path.p.size, path.at(1)) == ("infeasible", 0, [])


def test_only_a_parameter_can_be_swept():
    x, p = ca.MX.sym("x"), ca.MX.sym("p", 2)
    problem = ctopt.Problem({"x": x, "p": p, "f": (x - p[0] - 2 * p[1]) ** 2}, p=[1, 0])
    assert ctopt.sweep(problem, p[1], 1).x[-1] == pytest.approx([3])
    for wrong in x, p, 2 * p[0], "q":
        with pytest.raises(ValueError, match="parameter"):
            ctopt.sweep(problem, wrong, 1)


def test_sensitivity_beside_an_inactive_bound(family):
    result = ctopt.solve(family(lambda x, y, p: (x - ca.sin(p)) ** 2 + y**2, [0, 0], 0.2, ubx=[0.5, None]))
    assert result.sensitivity() == pytest.approx(np.array([[np.cos(0.2)], [0]]), abs=1e-10)


def test_sensitivity_and_lam_p_on_an_active_constraint(family):
    result = ctopt.solve(family(lambda x, y, p: (x + y, [x**2 + y**2 - p**2]), [1, 0], 3, ubg=0))
    assert result.sensitivity().ravel() == pytest.approx([-(0.5**0.5)] * 2)
    assert result.lam_p == pytest.approx([2**0.5])


@pytest.mark.parametrize(
    ("define", "data", "words"),
    [
        (lambda x, p: (x - p) ** 2, {"lbx": 0}, "x is active with a zero multiplier"),
        (lambda x, p: x**4 - p * x, {}, "curvature vanishes"),
        (lambda x, p: (x, [x, x - p]), {"lbg": 0, "ubg": 0}, "dependent"),
    ],
)
def test_where_the_derivative_does_not_exist(family, define, data, words):
    with pytest.raises(ValueError, match=words):
        ctopt.solve(family(define, [0], 0, **data)).sensitivity()


def test_each_point_has_its_own_kind_and_max_step_finds_close_branch_points(family):
    problem = family(lambda x, p: x**4 / 4 + (p - 2.3) * (p - 2.9) * x**2 / 2, [0], 0)
    path = ctopt.sweep(problem, "p", 10)
    for value in 1, 2.6:
        (result,) = path.at(value)
        assert (result.kind == "minimum") == (3 * result.x[0] ** 2 + (value - 2.3) * (value - 2.9) > 0)
    fine = ctopt.sweep(problem, "p", 10, max_step=0.2)
    assert [event.p for event in fine.events] == pytest.approx([2.3, 2.9])
    assert np.diff(fine.p).max() <= 0.2 * 1.01


def test_a_limit_that_moves_fast_is_not_stepped_over(family):
    path = ctopt.sweep(family(lambda x, p: (x - 1) ** 2, [0], 0, ubx=lambda p: 1.9 + ca.sin(p)), "p", 200)
    assert [event.kind for event in path.events] == ["activation", "release"] * 32


def test_bounds_that_cross_for_a_short_while_end_the_curve(family):
    path = ctopt.sweep(family(lambda x, p: (x + 1) ** 2, [0], -2, lbx=0, ubx=lambda p: p**2 - 0.01), "p", 2)
    assert (path.status, path.p[-1]) == ("infeasible", pytest.approx(-0.1))
    assert path.at(0) == []


def test_bounds_that_start_equal(family):
    problem = family(lambda x, p: (x - 1) ** 2, [0], 0, lbx=0, ubx=lambda p: p)
    assert story(ctopt.sweep(problem, "p", 2)) == [("release", "x", 1)]
    assert ctopt.solve(problem).sensitivity() == pytest.approx(1)


def test_a_gap_that_stays_zero_does_not_shorten_the_steps(family):
    def qp(x, y, z, p):
        return (x**2 + y**2 + z**2) / 2 - x + 2 * y + z - p * (x + y + z), [x + y - z, 2 * y + z - x]

    path = ctopt.sweep(family(qp, [0, 0, 0], 0, lbx=-1, ubx=1, ubg=0), "p", 3)
    assert path.success
    assert path.p.size < 100


def test_a_long_strut_buckles(family):
    def energy(*unknowns):
        angles, load = ca.vertcat(*unknowns[:-1]), unknowns[-1]
        return (ca.sumsqr(301 * ca.diff(ca.vertcat(0, angles, 0))) / 2 + load * ca.sum1(ca.cos(angles))) / 301

    path = ctopt.sweep(family(energy, np.zeros(300), 5), "p", 15)
    assert [(event.kind, event.p) for event in path.events] == [("branch", pytest.approx(np.pi**2, rel=1e-4))]
    assert path.is_minimum.all()


def test_a_square_system_has_folds(family):
    path = ctopt.sweep(family(lambda x, p: (0, [x**3 - x - p]), [-1], -1, lbg=0, ubg=0), "p", 1)
    assert story(path) == [("fold", "", 2 / 27**0.5), ("fold", "", -2 / 27**0.5)]


def test_a_large_value_is_no_runaway(family):
    assert ctopt.sweep(family(lambda x, p: (x - p) ** 2, [0], 0), "p", 1e11).x[-1] == pytest.approx(1e11)


@pytest.mark.parametrize("cost", [lambda x: 0, lambda x: x])
@pytest.mark.parametrize(("width", "reach"), [(0.1, 100), (1e-3, 1e3), (3, 5)])
def test_folds_of_a_square_system_that_are_close_together(family, cost, width, reach):
    path = ctopt.sweep(family(lambda x, p: (cost(x), [x**3 - width * x - p]), [-1], -reach, lbg=0, ubg=0), "p", reach)
    fold = 2 * (width / 3) ** 1.5
    assert (path.success, story(path)) == (True, [("fold", "", fold), ("fold", "", -fold)])
    assert [result.x[0] for result in path.at(0)] == pytest.approx(np.sqrt(width) * np.array([-1, 0, 1]), abs=1e-7)


def test_a_square_system_has_branch_points(family):
    path = ctopt.sweep(family(lambda x, y, p: (0, [x * (p - 1) - x**3, y - p]), [0, 0], 0, lbg=0, ubg=0), "p", 3)
    assert (path.success, story(path)) == (True, [("branch", "", 1)])
    assert [text.get_text() for text in path.plot(1).axes[0].get_legend().get_texts()] == ["branch"]


def test_until_is_located(family):
    problem = family(lambda x, p: (x - p**2) ** 2, [0], 0, ubx=1.5)
    path = ctopt.sweep(problem, "p", 3, until=lambda result: result.x[0] > 1.21)
    assert (path.success, path.p[-1], path.events) == (True, pytest.approx(1.1, abs=1e-8), ())
    assert ctopt.sweep(problem, "p", 3, until=lambda result: True).p.tolist() == [0]


def test_a_plot_keeps_to_the_range_that_was_asked_for(family):
    path = ctopt.sweep(family(lambda x, p: x**3 / 3 - p * x, [1], 1), "p", -1)
    assert path.p.max() > 5
    assert path.plot().axes[0].get_xlim() == pytest.approx((-1.1, 1.1))


def test_a_kink_in_the_parameter_is_crossed(family):
    path = ctopt.sweep(family(lambda x, p: (x - 5 * ca.fabs(p)) ** 2, [0], -1), "p", 1)
    assert (path.success, path.x[:, 0]) == (True, pytest.approx(5 * np.abs(path.p), abs=1e-8))


@pytest.mark.parametrize("lean", [1e-2, 1e-4, -1e-4, 1e-6, -1e-7])
@pytest.mark.parametrize("to", [3, 10, 40])
def test_an_imperfect_column_falls_to_the_side_that_it_leans_to(lean, to):
    angle, load = ca.SX.sym("angle"), ca.SX.sym("load")
    problem = ctopt.Problem({"x": angle, "p": load, "f": (angle - lean) ** 2 / 2 + load * ca.cos(angle)}, p=0.1)
    path = ctopt.sweep(problem, load, to=to)
    end = np.sign(lean) * brentq(lambda x: x - abs(lean) - to * np.sin(x), 1, np.pi)
    assert (path.success, path.events, path.x[-1, 0]) == (True, (), pytest.approx(end))


def sine_curve(**keywords):
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    return ctopt.sweep(ctopt.Problem({"x": x, "p": p, "f": (x - ca.sin(p)) ** 2}, p=0.1), p, 7, **keywords)


def test_the_zeros_of_a_users_functions_are_located_in_their_order():
    path = sine_curve(events={"half": lambda result: result.x[0] - 0.5, "pair": lambda result: result.p - [1, 1.001]})
    names, values = zip(*((event.name, event.p) for event in path.events if event.kind == "zero"))
    assert names == ("half", "pair[0]", "pair[1]", "half", "half")
    assert values == pytest.approx([np.pi / 6, 1, 1.001, 5 * np.pi / 6, 13 * np.pi / 6], abs=1e-9)
    assert (path.success, path.p[-1]) == (True, 7)
    assert path.at(1.0005)[0].x == pytest.approx(np.sin(1.0005))


def test_a_terminal_event_ends_the_sweep():
    def falling(result):
        return result.x[0] + 0.5

    falling.terminal = True
    path = sine_curve(events={"low": falling})
    assert (path.success, path.p[-1], path.events[-1].name) == (True, pytest.approx(7 * np.pi / 6), "low")


@pytest.mark.parametrize("way", [1, -1])
def test_zeros_in_one_place_are_each_listed_once(family, way):
    problem = family(lambda x, p: x**4 / 4 - x**2 / 2 - p * x, [1.1 * way], way, ubx=1.25)
    path = ctopt.sweep(problem, "p", -way, events={"x": lambda own: own.x[0], "p": lambda own: own.p[0]})
    assert sorted(event.name for event in path.events if event.kind == "zero") == ["p", "p", "p", "x"]


@pytest.mark.parametrize("events", [[abs], {"a": 1}, {"a": lambda result: True}])
def test_events_must_be_named_functions_of_numbers(events):
    with pytest.raises(TypeError, match="event"):
        sine_curve(events=events)


@pytest.mark.parametrize(
    ("unit", "origin", "others"), [(0.03, 0, 0), (0.03, 0, 1), (10, 300, 1), (1e-7, 0, 0), (1e4, 1e7, 0)]
)
def test_a_reactors_folds_do_not_depend_on_its_unit(unit, origin, others):
    """Beside it, another variable may move by the whole of its own unit."""
    both, p = ca.SX.sym("both", 2), ca.SX.sym("p")
    x = (both[0] - origin) / unit
    rows = ca.vertcat(p * (1 - x) * ca.exp(6 * x) - x, both[1] - 2 * p * others)
    path = ctopt.sweep(ctopt.Problem({"x": both, "p": p, "f": 0, "g": rows}, x0=[origin, 0], p=0, lbg=0, ubg=0), p, 0.5)
    turns = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    assert [event.p for event in path.events] == pytest.approx(turns / (1 - turns) * np.exp(-6 * turns), rel=1e-6)
    assert len(path.at(0.05)) == 3


def test_a_double_well_of_a_micrometre_has_its_three_points():
    place, p = ca.SX.sym("place"), ca.SX.sym("p")
    x = place / 1e-6
    path = ctopt.sweep(ctopt.Problem({"x": place, "p": p, "f": x**4 / 4 - x**2 / 2 - p * x}, x0=-1e-6, p=-1), p, 1)
    assert [result.x[0] / 1e-6 for result in path.at(0)] == pytest.approx([-1, 0, 1], abs=1e-6)


@pytest.mark.parametrize("scale", [{}, {"x_scale": 1}])
@pytest.mark.parametrize("origin", [300, 1e4])
def test_folds_of_a_variable_that_is_far_from_zero_and_starts_on_its_bound(family, origin, scale):
    def cost(x, p):
        return (x - origin) ** 4 / 4 - (x - origin) ** 2 / 2 - p * (x - origin)

    path = ctopt.sweep(family(cost, [origin + 1.1], 1, ubx=origin + 1.2267, **scale), "p", -1)
    assert [event.p for event in path.events] == pytest.approx([1.2267**3 - 1.2267, -2 / 27**0.5, 2 / 27**0.5])
