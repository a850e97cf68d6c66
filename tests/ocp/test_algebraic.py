"""Algebraic variables of index 1, 2 and 3."""

import casadi as ca
import numpy as np
import pytest

import ocp
from benchmarks.phase_problems import KNOWN, pendulum

TIMES = np.linspace(0, 3, 1000)


@pytest.mark.parametrize("index", [1, 2, 3])
@pytest.mark.parametrize("final", [(0, None, 0, None), (0, -1, 0, 0)])
def test_the_pendulum_in_any_index(index, final):
    if index < 3 and None not in final:  # these forms hold the rod's length only up to the error
        final = (0, None, 0, 0 if index == 2 else None)
    solution = pendulum(index, final).solve()
    assert solution.success
    assert solution.cost == pytest.approx(KNOWN[pendulum], rel=1e-7)
    x, y, p, q = solution.sample("s", TIMES).T
    assert x**2 + y**2 == pytest.approx(1, abs=5e-6)
    assert solution.sample("z", TIMES) == pytest.approx((p**2 + q**2 - 9.81 * y) / 2, abs=1e-4)
    assert solution.simulate().error < 1e-5


def swing(initial):
    model = ocp.Model(1.0)
    state, z = model.state("s", size=4, initial=initial, guess=[0.6, -0.8, 0, 0]), model.algebraic("z")
    x, y, p, q = ca.vertsplit(state)
    model.set_der(state, [p, q, -z * x, -1 - z * y])
    model.subject_to(x**2 + y**2 == 1, name="rod")
    return model


def test_the_start_is_made_consistent():
    solution = swing([0.6, None, 0.4, None]).solve()
    assert solution.sample("s", 0) == pytest.approx([0.6, -0.8, 0.4, 0.3])
    assert solution.sample("z", 0) == pytest.approx(0.25 + 0.8, rel=1e-5)


@pytest.mark.parametrize(("initial", "name"), [([0.6, -0.7, 0, 0], "rod"), ([0.6, -0.8, 1, 0], "the rate of rod")])
def test_an_inconsistent_start_is_named(initial, name):
    solution = swing(initial).solve(intervals=4)
    assert solution.status == "infeasible"
    assert f"{name} at t=0" in solution.message


def test_the_mesh_follows_an_algebraic_variable_alone():
    model = ocp.Model(3.0)
    x, z = model.state("x", initial=0), model.algebraic("z")
    model.set_der(x, 1)
    model.subject_to(ca.sinh(z) == ca.sin(15 * x))
    assert model.solve(intervals=20).error > 1e-3
    assert model.solve().sample(z, TIMES) == pytest.approx(np.arcsinh(np.sin(15 * TIMES)), abs=1e-5)


def test_two_equations_for_one_variable_define_another():
    model = ocp.Model(3.0)
    x, level, flow = model.state("x", initial=0), model.algebraic("level"), model.algebraic("flow")
    model.set_der(x, flow)
    model.subject_to([level == 2 * x, level == ca.sin(model.t)])
    solution = model.solve()
    assert solution.sample(flow, TIMES) == pytest.approx(np.cos(TIMES) / 2, abs=1e-5)
    assert solution.simulate().error < 1e-6


def test_a_variable_that_jumps_with_a_control():
    model = ocp.Model(ocp.Free(3.0))
    x, v = model.state("x", initial=0, final=1), model.state("v", initial=0, final=0)
    u, force = model.control("u", bounds=(-1, 2)), model.algebraic("force")
    model.subject_to(force + force**3 == u + u**3)
    model.set_der(x, v)
    model.set_der(v, force)
    model.minimize(model.tf)
    solution = model.solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(np.sqrt(3)))


@pytest.mark.parametrize(
    "equations",
    [
        lambda x, y, z: [],
        lambda x, y, z: [y + z == x],
        lambda x, y, z: [y == x, z <= 1],
        lambda x, y, z: [y == 1, x == 0],
    ],
)
def test_a_variable_without_an_equation_is_named(equations):
    model = ocp.Model(1.0)
    x, y, z = model.state("x", initial=0), model.algebraic("y"), model.algebraic("z")
    model.set_der(x, 0)
    for equation in equations(x, y, z):
        model.subject_to(equation)
    with pytest.raises(ValueError, match="algebraic variable (y|z|y, z) has no equation"):
        model.solve()


def test_equations_that_say_the_same_are_no_success():
    model = ocp.Model(1.0)
    x, y, z = model.state("x", initial=1), model.algebraic("y"), model.algebraic("z")
    model.set_der(x, y)
    model.subject_to([y + z == x, 2 * y + 2 * z == 2 * x])
    solution = model.solve()
    assert not solution.success
    assert "do not determine" in solution.message


@pytest.mark.parametrize(("first", "last", "unit"), [(-0.35, 1, 10), (-0.36, 1.27, 1), (-0.28, 0.44, 1)])
def test_an_algebraic_variable_stays_on_its_branch_though_the_cost_is_blind_to_it(first, last, unit):
    model = ocp.Model(tf=1)
    x, u = model.state("x", initial=first, final=last), model.control("u")
    z = model.algebraic("z", guess=unit) / unit
    model.set_der(x, u)
    model.subject_to(z**3 - z == x)
    model.minimize(model.integral(u**2))
    solution, times = model.solve(), np.linspace(0, 1, 41)
    roots = [np.roots([1, 0, -1, -value]).real.max() for value in first + (last - first) * times]
    assert solution.success
    assert solution.sample(z, times) == pytest.approx(roots, abs=1e-5)
