import subprocess
import sys

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import ctopt
import ctopt.pyomo
from examples.pyomo_dae import pendulum

SUFFIXES = ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out")


def cost(a, b, c, d):
    return (a - 3) ** 2 + (b - 2) ** 2 + a * b / 4 + (c + 1) ** 2 + (d - 4) ** 2


def model(sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.limit = pyo.Param(range(4), initialize=dict(enumerate([2.0, 0.5, 0.0, 1.0])), mutable=True)
    m.a, m.b = pyo.Var(), pyo.Var(initialize=1)
    m.c, m.d = pyo.Var(bounds=(m.limit[2], None)), pyo.Var(bounds=(-9, m.limit[3]))
    m.total = pyo.Constraint(expr=pyo.inequality(-7, m.a + m.b, m.limit[0]))
    m.gap = pyo.Constraint(expr=m.a - m.b == m.limit[1])
    m.cost = pyo.Objective(expr=sense * cost(m.a, m.b, m.c, m.d), sense=sense)
    for name in SUFFIXES:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def solve(m, **options):
    results = pyo.SolverFactory("ctopt").solve(m, **options)
    pyo.assert_optimal_termination(results)
    return results


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_dict_opti_and_pyomo_agree_in_their_own_signs(sense):
    x = ca.SX.sym("x", 4)
    nlp = {"x": x, "f": cost(*ca.vertsplit(x)), "g": [x[0] + x[1], x[0] - x[1]]}
    plain = ctopt.solve(ctopt.Problem(nlp, lbx=[None, None, 0, -9], ubx=[None] * 3 + [1], lbg=[-7, 0.5], ubg=[2, 0.5]))
    assert plain.x == pytest.approx([1.25, 0.75, 0, 1])

    opti = ca.Opti()
    y = opti.variable(4)
    opti.minimize(cost(*ca.vertsplit(y)))
    opti.subject_to(rows := [y[0] + y[1] <= 2, y[0] - y[1] == 0.5, y[2] >= 0, y[3] <= 1])
    result = ctopt.solve(ctopt.Problem.from_opti(opti))
    assert result.value(y) == pytest.approx(plain.x)
    assert [result.value(opti.dual(row)) for row in rows] == pytest.approx([*plain.lam_g, *np.abs(plain.lam_x[2:])])

    solve(m := model(sense))
    assert [v.value for v in (m.a, m.b, m.c, m.d)] == pytest.approx(plain.x)
    assert [m.dual[m.total], m.dual[m.gap]] == pytest.approx(-sense * plain.lam_g)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_each_dual_is_the_objectives_rate_with_its_bound(sense):
    solve(m := model(sense))
    duals, before = [m.dual[m.total], m.dual[m.gap], m.ipopt_zL_out[m.c], m.ipopt_zU_out[m.d]], pyo.value(m.cost)
    assert [m.rc[m.c], m.rc[m.d], m.ipopt_zU_out[m.c]] == [*duals[2:], 0]
    for k, dual in enumerate(duals):
        m.limit[k].value += 1e-6
        solve(m)
        assert (pyo.value(m.cost) - before) / 1e-6 == pytest.approx(dual, rel=1e-4)
        m.limit[k].value -= 1e-6


def test_blocks_fixed_variables_named_expressions_and_inactive_parts():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block([1, 2, 3])
    m.flag, m.idle = pyo.Var(domain=pyo.Binary), pyo.Var(initialize=8)
    m.flag.fix(1)
    for k, block in m.unit.items():
        block.x = pyo.Var(domain=pyo.NonNegativeReals)
        block.miss = pyo.Expression(expr=block.x - k * m.flag)
        block.cap = pyo.Constraint([0, 1], rule=lambda b, i: b.x <= 1.5 + i)
    m.unit[2].cap[0].deactivate()
    m.off = pyo.Block()
    m.off.never = pyo.Constraint(expr=m.idle <= -1)
    m.off.deactivate()
    m.cost, m.other = pyo.Objective(expr=sum(b.miss**2 for b in m.unit.values())), pyo.Objective(expr=m.idle)
    m.other.deactivate()
    problem = ctopt.Problem.from_pyomo(m)
    assert ctopt.solve(problem).value([m.unit[3].miss, m.idle]) == pytest.approx([-1.5, 8])
    assert [event.name for event in ctopt.sweep(problem, m.flag, 0.1).events] == ["unit[3].cap[0]"]
    solve(m)
    assert [block.x.value for block in m.unit.values()] == pytest.approx([1, 2, 1.5])


def test_every_intrinsic_has_pyomos_value():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.3)
    m.cost = pyo.Objective(expr=(m.x - 0.3) ** 2)
    names = [
        "exp",
        "log",
        "log10",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "atanh",
    ]
    expressions = [getattr(pyo, name)(m.x) for name in names] + [
        pyo.acosh(1 + m.x),
        abs(-m.x),
        2**m.x,
        m.x**m.x,
        1 / m.x,
    ]
    expressions += [pyo.Expr_if(m.x >= 1, pyo.log(m.x), m.x**2), pyo.Expr_if(pyo.inequality(0, m.x, 1), 5, m.x)]
    assert ctopt.solve(ctopt.Problem.from_pyomo(m)).value(expressions) == pytest.approx(
        [pyo.value(e) for e in expressions]
    )


def test_a_mutable_param_is_swept():
    m = model()
    path = ctopt.sweep(ctopt.Problem.from_pyomo(m), m.limit[3], 6)
    assert [(event.kind, event.name, event.p) for event in path.events] == [("release", "d", pytest.approx(4))]


def test_load_solutions_false_leaves_the_solution_for_later():
    results = solve(m := model(), load_solutions=False)
    assert (m.a.value, len(m.dual)) == (None, 0)
    m.solutions.load_from(results)
    assert (m.a.value, m.ipopt_zL_out[m.c], m.dual[m.total]) == pytest.approx((1.25, 2, -2.75))


@pytest.mark.parametrize(
    ("options", "condition"),
    [({}, "infeasible"), ({"options": {"max_iter": 1}}, "maxIterations"), ({"timelimit": 1e-9}, "maxTimeLimit")],
)
def test_a_failed_solve_leaves_the_values_alone(options, condition):
    m = model()
    m.clash = pyo.Constraint(expr=m.a + m.b >= 5)
    results = pyo.SolverFactory("ctopt").solve(m, **options)
    assert results.solver.termination_condition == condition
    assert not pyo.check_optimal_termination(results)
    assert (m.a.value, m.b.value) == (None, 1)
    assert bool(options) or "clash" in results.solver.message


def test_tee_and_solver_options(capsys):
    solver = pyo.SolverFactory("ctopt")
    solver.solve(model(), tee=True)
    assert "converged" in capsys.readouterr().out
    solver.options["toll"] = 1e-6
    with pytest.raises(ValueError, match="toll"):
        solver.solve(model())


def add_integer(m):
    m.a.domain = pyo.Integers


def add_objective(m):
    m.second = pyo.Objective(expr=m.a)


def add_external(m):
    m.black_box = pyo.ExternalFunction(lambda value: value)
    m.uses_it = pyo.Constraint(expr=m.black_box(m.a) <= 1)


def add_time(m):
    m.time = dae.ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.time)
    m.rate = dae.DerivativeVar(m.level)


def add_sos(m):
    m.pair = pyo.Var([0, 1], bounds=(0, 1))
    m.one_of = pyo.SOSConstraint(var=m.pair, sos=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (add_integer, "a is an integer"),
        (add_objective, "cost, second"),
        (add_external, "uses_it.*black_box"),
        (add_time, "rate has not been"),
        (add_sos, "one_of"),
    ],
)
def test_what_cannot_be_solved_is_named(change, words):
    change(m := model())
    with pytest.raises(ValueError, match=words):
        solve(m)


def test_the_dae_pendulum_agrees_with_ipopt():
    m = pendulum()
    report = ctopt.compare(ctopt.Problem.from_pyomo(m))
    solve(m)
    assert report.verdict == "IPOPT agrees."
    assert pyo.value(m.cost) == pytest.approx(report.ipopt.f, rel=1e-6)
    assert max(abs(pyo.value(c.body) - c.ub) for c in m.component_data_objects(pyo.Constraint)) < 1e-7


def test_long_sums_and_deep_nests():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), initialize=0.5)
    nest = m.x[0]
    for _ in range(5000):
        nest = pyo.sin(nest)
    m.nest = pyo.Constraint(expr=nest >= -1)
    m.cost = pyo.Objective(expr=sum((m.x[k % 10] - k % 7) ** 2 for k in range(100_000)))
    assert ctopt.solve(ctopt.Problem.from_pyomo(m)).x == pytest.approx(3, abs=1e-3)


def test_without_pyomo_the_rest_works_and_the_import_says_what_to_install():
    script = """
import sys
sys.modules["pyomo"] = None
import casadi, ctopt, ocp
x = casadi.SX.sym("x")
assert ctopt.solve(ctopt.Problem({"x": x, "f": (x - 1) ** 2})).success
assert "matplotlib" not in sys.modules
import ctopt.pyomo
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert "pip install pyomo" in run.stderr.splitlines()[-1]


def test_options_as_text():
    solver = pyo.SolverFactory("ctopt")
    solver.set_options("max_iter=1")
    assert solver.solve(model()).solver.termination_condition == "maxIterations"
    with pytest.warns(UserWarning, match="halt_on_ampl_error"):
        pyo.assert_optimal_termination(solver.solve(model(), options_string="max_iter=99 halt_on_ampl_error=yes"))


def scaled_model(factor):
    model = pyo.ConcreteModel()
    model.unit = pyo.Block()
    model.unit.pressure, model.fraction = pyo.Var(initialize=0), pyo.Var(initialize=0)
    model.cost = pyo.Objective(expr=pyo.cosh(model.unit.pressure / 1e6 - 2) + (model.fraction - 0.5) ** 2)
    model.unit.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.unit.scaling_factor[model.unit.pressure] = factor
    return model


def test_a_scaling_factor_on_a_block_gives_the_size_of_its_variable():
    model = scaled_model(1e-6)
    problem = ctopt.Problem.from_pyomo(model)
    assert dict(zip(problem.x_names, problem.x_scale)) == {"unit.pressure": pytest.approx(1e6), "fraction": 1}
    pyo.assert_optimal_termination(pyo.SolverFactory("ctopt").solve(model))
    assert (model.unit.pressure.value, model.fraction.value) == pytest.approx((2e6, 0.5))


@pytest.mark.parametrize("factor", [0, float("inf"), float("nan"), "large"])
def test_a_scaling_factor_that_is_no_size_is_named(factor):
    with pytest.raises(ValueError, match=r"scaling_factor of unit\.pressure"):
        ctopt.Problem.from_pyomo(scaled_model(factor))


@pytest.mark.parametrize("as_row", [False, True])
def test_a_power_of_a_unit_that_is_switched_off(as_row):
    model = pyo.ConcreteModel()
    model.built, model.size = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 10), initialize=1)
    model.built.fix(0)
    model.spare = pyo.Var(bounds=(None, None) if as_row else (0, 0), initialize=0)
    if as_row:
        model.off = pyo.Constraint(expr=model.spare == 0)
    model.cost = pyo.Objective(expr=(model.built * model.size) ** 0.6 + model.spare**0.6 + (model.size - 3) ** 2)
    pyo.assert_optimal_termination(pyo.SolverFactory("ctopt").solve(model))
    assert (model.size.value, model.spare.value) == pytest.approx((3, 0))
