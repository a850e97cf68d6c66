import casadi as ca
import numpy as np
import pytest

import ocp


def among_discs(discs):
    model = ocp.Model(tf=1)
    place = model.state("place", size=2, initial=[0, 0], final=[10, 0], guess=ocp.Line([0, 0], [10, 0]))
    speed = model.control("speed", size=2, guess=[10, 0])
    model.set_der(place, speed)
    model.minimize(model.integral(ca.sumsqr(speed)))
    for across, up in discs(model):
        model.subject_to(ca.sumsqr(place - ca.vertcat(across, up)) >= 0.64)
    return model


def test_explore_finds_every_way_past_two_discs():
    discs = (3, 0.3), (7, -0.2)
    ways = set()
    for solution in among_discs(lambda model: discs).explore(
        intervals=10, callback=lambda progress: progress.step >= 60
    ):
        x, y = solution.sample("place", np.linspace(0, 1, 200)).T
        ways.add(tuple(np.interp(a, x, y) > b for a, b in discs))
    assert len(ways) == 4


@pytest.fixture(scope="module")
def two_ends():
    """The end may be near either of two places. Its best values are a polynomial's roots."""
    model = ocp.Model(tf=1)
    tilt, x, u = model.parameter("tilt", 1.5), model.state("x", initial=0), model.control("u")
    model.set_der(x, u)
    model.minimize(model.integral(u**2) + (model.at_tf(x) ** 2 - 2) ** 2 + (tilt - 0.25) * model.at_tf(x))
    return model


def test_an_envelope_jumps_where_the_costs_cross(two_ends, tmp_path):
    made = two_ends.envelope("tilt", -1)
    made.save(tmp_path / "path")
    for path in made, ocp.load(tmp_path / "path", two_ends):
        assert path.success
        assert [(event.kind, round(event.p, 7)) for event in path.events] == [("jump", 0.25)]
        assert np.all(np.diff(path.p) <= 1e-9)
        for tilt in 1.5, 0.3, 0.2, -1:
            roots = np.roots([4, 0, -6, tilt - 0.25]).real
            (solution,) = path.at(tilt)
            assert solution.sample("x", 1.0) == pytest.approx(roots[np.abs(roots).argmax()], abs=1e-6)
    line = made.plot(two_ends.at_tf(two_ends["x"])).axes[0].lines[0]
    assert np.count_nonzero(np.isnan(line.get_ydata())) == 1


def test_an_envelope_names_the_values_without_a_solution():
    model = ocp.Model(tf=1)
    goal, x, u = model.parameter("goal", 0), model.state("x", initial=0), model.control("u")
    model.set_der(x, u)
    model.minimize(model.integral(u**2))
    model.subject_to(ca.tanh(model.at_tf(x)) == 0.5)
    model.subject_to(model.at_tf(x) <= 2 - goal)
    path = model.envelope(goal, 3, intervals=4)
    assert path.status == "stalled"
    assert f"from {2 - np.arctanh(0.5):.5f}"[:-1] in path.message
    assert (len(path.at(1)), path.at(2)) == (1, [])


def test_an_envelope_without_time_is_empty(two_ends):
    path = two_ends.envelope("tilt", -1, max_time=0)
    assert (path.status, path.p.size) == ("limit", 0)
