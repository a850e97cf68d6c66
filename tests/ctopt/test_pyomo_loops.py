"""Solving one Pyomo model again and again, and the less usual things that a model can hold."""

import math

import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.dae import ContinuousSet

import ctopt.pyomo  # noqa: F401
from ctopt._interfaces import pyomo_runs
from examples.pyomo_dae import pendulum


def model():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.c.fix()
    m.goal, m.top = pyo.Param(initialize=3, mutable=True), pyo.Param(initialize=math.inf, mutable=True)
    m.miss = pyo.Expression(expr=m.a - m.goal)
    m.cost = pyo.Objective(expr=m.miss**2 + (m.b - m.c) ** 2)
    m.cap = pyo.Constraint(expr=m.a + m.b <= 2 * m.c)
    m.roof = pyo.Constraint(expr=pyo.inequality(-9, m.b, m.top))
    m.spare = pyo.Block()
    m.spare.floor = pyo.Constraint(expr=m.b >= 0.75)
    m.spare.deactivate()
    return m


def answer(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("ctopt").solve(m))
    return m.a.value, m.b.value, m.c.value


NUMBERS = [
    lambda m: m.goal.set_value(5),
    lambda m: m.c.fix(2),
    lambda m: m.a.setub(1.5),
    lambda m: m.b.setlb(m.goal / 9),
]
STRUCTURES = [
    lambda m: m.c.unfix(),
    lambda m: m.a.fix(0.5),
    lambda m: m.cap.deactivate(),
    lambda m: m.spare.activate(),
    lambda m: m.cap.set_value(m.a + 2 * m.b <= 1),
    lambda m: m.miss.set_value(m.a + m.goal),
    lambda m: m.cost.set_value(m.a**2 + m.b**2),
    lambda m: m.top.set_value(-1),
    lambda m: m.add_component("more", pyo.Constraint(expr=m.a == m.b)),
    lambda m: (m.cost.set_sense(pyo.maximize), m.a.setlb(0), m.a.setub(0.5)),
]


@pytest.mark.parametrize("change", NUMBERS + STRUCTURES)
def test_every_change_is_noticed_and_only_a_new_structure_is_converted(change, monkeypatch):
    m, conversions, convert = model(), [], pyomo_runs.PyomoModel
    before = answer(m)
    change(m)
    expected = answer(m.clone())
    monkeypatch.setattr(
        pyomo_runs, "PyomoModel", lambda *given, **named: conversions.append(1) or convert(*given, **named)
    )
    assert answer(m) == pytest.approx(expected, abs=1e-7)
    assert expected != pytest.approx(before, abs=1e-3)
    assert len(conversions) == (change in STRUCTURES)


def test_a_model_without_free_variables_is_only_checked():
    m = model()
    m.a.fix(), m.b.fix()
    assert answer(m) == (1, 1, 1)
    m.a.fix(5)
    assert pyo.SolverFactory("ctopt").solve(m).solver.termination_condition == "infeasible"


def test_external_functions():
    def power(arguments, order, fixed):
        name, a, b = arguments
        assert name == "cube"
        return a**3 * b, [0, 3 * a * a * b, a**3], [0, 0, 6 * a * b, 0, 3 * a * a, 0]

    m = model()
    m.power, m.double = pyo.ExternalFunction(fgh=power), pyo.ExternalFunction(lambda value: 2 * value)
    plain = m.clone()
    m.link = pyo.Constraint(expr=m.power("cube", m.a, m.b + 1) <= m.double(m.goal))
    plain.link = pyo.Constraint(expr=plain.a**3 * (plain.b + 1) <= 2 * plain.goal)
    for goal in 3, 2.5:
        m.goal = plain.goal = goal
        assert answer(m) == pytest.approx(answer(plain))


def test_what_ipopts_interface_accepts():
    m, block = model(), kernel.block()
    m.time = ContinuousSet(bounds=(0, 1))
    solver = pyo.SolverFactory("ctopt")
    solver.config.writer_config["linear_presolve"] = True
    with pytest.warns(UserWarning, match="ma57_automatic_scaling, resto.tol"):
        solver.solve(m, options={"OF_ma57_automatic_scaling": "yes", "resto.tol": 1}, skip_trivial_constraints=True)
    assert (m.a.value, m.b.value) == pytest.approx((2, 0), abs=1e-9)
    block.y, block.dual = kernel.variable(), kernel.suffix(direction=kernel.suffix.IMPORT)
    block.cost, block.cap = kernel.objective((block.y - 2) ** 2), kernel.constraint(block.y <= 1)
    for limit in 1, 0:
        block.cap.ub = limit
        solver.solve(block)
        assert (block.y.value, block.dual[block.cap]) == pytest.approx((limit, 2 * (limit - 2)))


def test_a_solve_from_the_last_solution_takes_its_multipliers():
    m, solver = pendulum(), pyo.SolverFactory("ctopt")
    solver.solve(m)
    m.E = 2.1
    expected = ctopt.compare(ctopt.Problem.from_pyomo(m)).ipopt.f
    solver.solve(m)
    assert [stage.name for stage in solver.result.stages] == ["warm start"]
    assert pyo.value(m.cost) == pytest.approx(expected, rel=1e-6)
    m.u[0].value += 1
    solver.solve(m)
    assert solver.result.stages[0].name == "simultaneous"


def test_the_kernels_parameters_are_noticed():
    block, solver, shifts = kernel.block(), pyo.SolverFactory("ctopt"), [0]
    block.y, block.goal, block.shift = (
        kernel.variable(),
        kernel.parameter(1),
        kernel.functional_value(lambda: shifts[-1]),
    )
    block.cost = kernel.objective((block.y - block.goal - block.shift) ** 2)
    for goal, shift in (1, 0), (2, 0), (2, 5):
        block.goal.value = goal
        shifts.append(shift)
        solver.solve(block)
        assert block.y.value == pytest.approx(goal + shift)
