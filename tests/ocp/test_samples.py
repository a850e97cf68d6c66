"""Files that earlier releases wrote. Those of version 1 are in test_model.py."""

from pathlib import Path

import numpy as np
import pytest

import ocp

SAMPLES = Path(__file__).parents[1] / "data"


def delivery():
    """The samples of version 2 were written from this model, which has one of all that the format holds."""
    model = ocp.Model(t0=1.0)
    out, back = model.phase("out", ocp.Free(2.0)), model.phase("back", 1.0)
    x, v = model.state("x", initial=0), model.state("v", initial=0)
    u, held, z = out.control("u", bounds=(-1, 1)), back.control("held", hold=0.5), back.algebraic("z")
    gains, wind = model.variable("gains", shape=(2, 2)), model.data("wind", [0, 1.4, 99], [0, 0.2, 0.2], "step")
    model.set_der(x, v)
    out.set_der(v, u + wind)
    back.set_der(v, z)
    back.subject_to(z == 2 * held, name="link")
    back.jump(x, x - 1)
    model.subject_to(out.at_tf(x) == model.parameter("reach", 1.0))
    model.subject_to(out.at_tf(v) == 0)
    misfit = model.fit(gains[0, 1] + model.t, [1.1, 1.2], [3.1, 3.2], sigma=0.1)
    rest = gains[0, 0] ** 2 + gains[1, 0] ** 2 + gains[1, 1] ** 2
    model.minimize(out.duration + back.integral((z - 1) ** 2) + misfit + rest)
    return model


def test_the_solution_of_version_2():
    model, file = delivery(), SAMPLES / "solution_v2.ctopt"
    fresh = model.solve()
    for loaded in ocp.load(file), ocp.load(file, model):
        assert (loaded.success, loaded.cost) == (True, pytest.approx(fresh.cost))
        assert [arc.kind for arc in loaded.arcs("u")] == ["upper", "lower"]
        assert loaded.arcs("u")[0].end == pytest.approx(fresh.arcs("u")[0].end)
        assert loaded.value("gains") == pytest.approx(np.array([[0, 2], [0, 0]]))
        assert loaded.phase("back").sample("x", loaded.tf) == pytest.approx(0.5)
        assert loaded.to_frame([1.5]).loc[1.5, ["phase", "wind"]].tolist() == ["out", 0.2]
        assert loaded.costate("v", 1.2) == pytest.approx(fresh.costate("v", 1.2))
        assert model.solve(warm_start=loaded).result.steps == 1
        assert loaded.plot().axes
    assert loaded.simulate().error < 1e-9
    assert loaded.covariance(model["gains"][0, 1]) == pytest.approx(0.005)


def wall():
    model = ocp.Model(tf=1)
    bound, place = model.parameter("bound", 0.3), model.state("place", initial=0, final=0)
    speed, push = model.state("speed", initial=1, final=-1), model.control("push")
    model.set_der(place, speed)
    model.set_der(speed, push)
    model.minimize(model.integral(push**2) / 2)
    model.subject_to(place <= bound, name="wall")
    return model


def test_the_path_of_version_2():
    file = SAMPLES / "model_path_v2.ctopt"
    for loaded in ocp.load(file), ocp.load(file, wall()):
        assert [own.p for own in loaded.transitions] == pytest.approx([1 / 4, 1 / 6], abs=1e-4)
        assert (loaded.success, loaded.cost[-1]) == (True, pytest.approx(4 / 0.9))
        assert loaded.plot().axes
    assert [loaded.at(bound)[0].cost for bound in (0.27, 0.12)] == pytest.approx([2, 4 / (9 * 0.12)])


def pump():
    """The solution of version 3 was written from this model, and its path from `wall`."""
    model = ocp.Model(tf=4.0)
    level = model.state("level", initial=0, final=3)
    model.set_der(level, model.control("speed", values=[0, 1, 2], switches=1, dwell=0.5))
    model.minimize(model.integral(level))
    return model


def test_the_solution_of_version_3():
    file = SAMPLES / "solution_v3.ctopt"
    for loaded in ocp.load(file), ocp.load(file, pump()):
        assert [(arc.value, arc.end) for arc in loaded.arcs("speed")] == [(0, pytest.approx(2.5)), (2, 4)]
        assert (loaded.cost, loaded.relaxed.cost) == pytest.approx((2.25, 2.25))
        assert loaded.plot().axes
    assert loaded.simulate().error < 1e-9


def test_the_path_of_version_3():
    file = SAMPLES / "model_path_v3.ctopt"
    for loaded in ocp.load(file), ocp.load(file, wall()):
        assert [own.p for own in loaded.transitions] == pytest.approx([1 / 4, 1 / 6], abs=1e-4)
        assert all(0 <= own.width < 1e-3 for own in loaded.transitions)
    assert loaded.at(0.12)[0].cost == pytest.approx(4 / (9 * 0.12))
