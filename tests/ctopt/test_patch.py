"""patch_ipopt and the command line, with the real IPOPT as the independent check."""

import contextlib
import subprocess
import sys

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from casadi import nlpsol as imported_earlier
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import ctopt
from ctopt._interfaces.casadi_patch import replace_ipopt
from ctopt._interfaces.replacements import Replacements
from ctopt._interfaces.survey import Survey

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}
pytestmark = pytest.mark.filterwarnings("ignore:IPOPT is still in use.*made before the patch")


@pytest.fixture
def patched():
    with ctopt.patch_ipopt() as patch:
        yield patch


def is_ctopt():
    y = ca.SX.sym("y")
    (solver := imported_earlier("solver", "ipopt", {"x": y, "f": y**2}, QUIET))()
    return "status" in solver.stats()


def test_a_patch_holds_until_the_last_is_undone():
    before = dict(vars(ca.Opti)), dict(vars(type(pyo.SolverFactory("ipopt"))))
    assert not is_ctopt()
    outer = ctopt.patch_ipopt()
    with ctopt.patch_ipopt():
        assert is_ctopt()
        y = ca.SX.sym("y")
        assert ctopt.compare(ctopt.Problem({"x": y, "f": ca.cosh(y - 1)})).ipopt.iterations > 1
    assert is_ctopt()
    outer.undo()
    outer.undo()
    assert not is_ctopt()
    assert before == (dict(vars(ca.Opti)), dict(vars(type(pyo.SolverFactory("ipopt")))))


def stated():
    opti = ca.Opti()
    matrix, y, unused, limit = opti.variable(2, 2), opti.variable(), opti.variable(), opti.parameter()
    opti.set_value(limit, 2)
    opti.set_initial(unused, 7)
    opti.set_linear_scale(y, 10, 1)
    opti.minimize(ca.sumsqr(matrix - ca.DM([[0, 2], [9, 2]])) + y**4, 3)
    constraints = [y >= limit, opti.bounded(1, ca.vec(matrix), 3 * limit), matrix[3] == 2 * y]
    opti.subject_to(constraints[0], 5)
    opti.subject_to(constraints[1:])
    opti.solver("ipopt", QUIET)
    return opti, matrix, y, limit, constraints


def story():
    opti, matrix, y, limit, constraints = stated()
    first = opti.solve()
    opti.set_initial(opti.x, first.value(opti.x))
    opti.set_initial(opti.lam_g, first.value(opti.lam_g))
    opti.set_value(limit, 1.5)
    second = opti.solve()
    opti.subject_to(matrix[0] >= 1.25)
    third = opti.solve()
    values = [own.value(item) for own in (first, second, third, opti, opti.debug) for item in (matrix, y, opti.f)]
    values += [own.value(opti.dual(constraint)) for own in (first, second) for constraint in constraints]
    values.append(first.value(y * limit, [limit == 4]))
    assert isinstance(first, ca.OptiSol)
    return np.concatenate([np.array(own).ravel() for own in values]), third.stats(), opti


def test_a_function_from_an_opti_is_in_the_users_units(patched):
    """With IPOPT, CasADi returns a variable that has a linear scale in the scaled units, so algebra is the check."""
    opti, _, y, limit, constraints = stated()
    function = opti.to_function("f", [limit, y], [y, opti.dual(constraints[0])], ["limit", "guess"], ["y", "dual"])
    answer = function(limit=1.7, guess=3)
    assert (float(answer["y"]), float(answer["dual"])) == pytest.approx((1.7, 4 * 1.7**3 + 4 * (2 * 1.7 - 2)))


def test_opti_gives_what_it_gives_with_ipopt():
    theirs, _, _ = story()
    with ctopt.patch_ipopt():
        ours, stats, opti = story()
        assert (stats["status"], opti.stats()["status"], opti.debug.return_status()) == (
            "converged",
            "converged",
            "Solve_Succeeded",
        )
    assert ours == pytest.approx(theirs, abs=1e-5)


def test_opti_raises_on_failure_and_keeps_the_last_point(patched, capsys):
    opti, _, y, _, _ = stated()
    opti.subject_to(ca.cosh(y) <= 2)
    with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected"):
        opti.solve()
    assert opti.debug.value(y) == pytest.approx(2)
    opti.debug.show_infeasibilities(1e-6)
    assert "cosh(y) <= 2" in capsys.readouterr().out


def test_opti_callbacks_and_limits(patched):
    opti, _, y, _, _ = stated()
    seen = []
    opti.callback(lambda step: seen.append((step, opti.debug.value(y))))
    opti.solver("ipopt", {}, {"max_iter": 3})
    assert opti.solve_limited().stats()["return_status"] == "Maximum_Iterations_Exceeded"
    assert [step for step, _ in seen] == [0, 1, 2, 3]
    assert len({value for _, value in seen}) == 4
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
        opti.solve()


def test_ipopt_is_never_left_in_use_silently():
    y, opti = ca.SX.sym("y"), stated()[0]
    earlier = ca.nlpsol("solver", "ipopt", {"x": y, "f": y**2}, QUIET)
    with pytest.warns(RuntimeWarning, match="made before the patch"):
        patch = ctopt.patch_ipopt()
    with patch:
        with pytest.warns(RuntimeWarning, match="chose it before the patch"):
            opti.solve()
        with pytest.warns(RuntimeWarning, match="inside 'nlpsol'"):
            ca.rootfinder("root", "nlpsol", {"x": y, "g": y - 1}, {"nlpsol": "ipopt", "nlpsol_options": QUIET})
    assert earlier.class_name() == "IpoptInterface"


def model(limit=1):
    m = pyo.ConcreteModel()
    m.y = pyo.Var(bounds=(0, None))
    m.profit = pyo.Objective(expr=-((m.y - 2) ** 2), sense=pyo.maximize)
    m.cap = pyo.Constraint(expr=m.y**3 <= limit)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize(
    "make", [lambda: pyo.SolverFactory("ipopt"), lambda: pyo.SolverFactory("ipopt_v2"), lambda: NewFactory("ipopt")]
)
def test_both_of_pyomos_factories(make):
    solver, m = make(), model()
    with ctopt.patch_ipopt():
        assert solver.available()
        assert pyo.check_optimal_termination(solver.solve(m))
    assert (m.y.value, m.dual[m.cap]) == pytest.approx((1, 2 / 3))


def test_the_newer_factorys_results(patched):
    results = NewFactory("ipopt").solve(m := model(), load_solutions=False, solver_options={"tol": 1e-9})
    assert (m.y.value, results.incumbent_objective) == (None, pytest.approx(-1))
    assert results.solution_loader.get_duals() == {m.cap: pytest.approx(2 / 3)}
    with pytest.raises(NoOptimalSolutionError):
        NewFactory("ipopt").solve(model(-1))
    assert pyo.SolverFactory("ipopt").solve(model(-1)).solver.termination_condition == "infeasible"


SCRIPT = """
import sys
from casadi import *
import pyomo.environ as pyo
quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
y = SX.sym("y")
solver = nlpsol("easy", "ipopt", {"x": y, "f": (y - 1) ** 2}, quiet)
print(round(float(solver()["x"]), 6), sys.argv[1:], __name__, "status" in solver.stats())
nlpsol("from_zero", "ipopt", {"x": y, "f": y - log(y)}, quiet | {"show_eval_warnings": False})()
opti = Opti()
opti.minimize(((z := opti.variable()) - 3) ** 2)
opti.solver("ipopt", quiet)
m = pyo.ConcreteModel("plant")
m.y = pyo.Var()
m.cost = pyo.Objective(expr=(m.y - 2) ** 2)
pyo.SolverFactory("ipopt").solve(m)
print(round(opti.solve().value(z), 6), round(m.y.value, 6))
sys.exit(7)
"""


@pytest.mark.parametrize("compares", [False, True])
def test_the_command_line(tmp_path, compares):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "ctopt", *["--compare"] * compares, script, "--compare", "-h"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout) == (7, f"1.0 ['--compare', '-h'] __main__ {not compares}\n3.0 2.0\n")
    if compares:
        lines = done.stderr.strip().splitlines()
        assert [line.split()[1] for line in lines[-5:-1]] == ["from_zero", "easy", "plant", "Opti"]
        assert "only ctopt solves it" in lines[-5]
        assert "agree on 3 of 4" in lines[-1]


def test_bounds_are_relaxed_only_for_a_script_that_asked_for_ipopt_and_has_no_other_solution(patched):
    y = ca.SX.sym("y", 2)
    nlp = {"x": y, "f": 0, "g": ca.vertcat(y[0] + y[1] - 1, y[0] - 1e-13 * y[1])}
    numbers = {"x0": 0.5, "lbx": 1e-12, "lbg": 0, "ubg": 0}
    (strict := ctopt.nlpsol("strict", nlp))(**numbers)
    assert not strict.stats()["success"]
    solver = ca.nlpsol("solver", "ipopt", nlp, QUIET)
    with pytest.warns(UserWarning, match="bound_relax_factor"):
        assert float(solver(**numbers)["x"][0]) == pytest.approx(1e-13, rel=1e-9, abs=0)
    assert "beyond its bound" in solver.stats()["message"]
    assert float(ca.nlpsol("solver", "ipopt", {"x": y, "f": y[0] + y[1]}, QUIET)(lbx=1e-12)["x"][0]) == 1e-12


@pytest.mark.parametrize(("unit", "excess", "is_solved"), [(1, 5e-9, True), (1, 1e-6, False), (1e-9, 0.5, False)])
def test_a_measured_state_may_start_just_past_its_bound(patched, recwarn, unit, excess, is_solved):
    opti = ca.Opti()
    states = opti.variable(3)
    opti.minimize(ca.sumsqr(states - 2 * unit))
    opti.subject_to([states[0] == unit * (1 + excess), opti.bounded(-unit, states, unit)])
    opti.solver("ipopt", QUIET)
    with contextlib.suppress(RuntimeError):
        opti.solve()
    assert opti.stats()["success"] == is_solved
    assert [own.filename for own in recwarn] == [__file__] * is_solved


def test_redundant_rows_with_rounded_data_pass_as_with_ipopt(patched):
    y = ca.SX.sym("y", 3)
    nlp, sums = {"x": y, "f": ca.sumsqr(y), "g": ca.vertcat(y[0] + y[1], y[2], ca.sum1(y))}, [0.666666667, 1 / 3, 1]
    with pytest.warns(UserWarning, match="bound_relax_factor"):
        answer = ca.nlpsol("solver", "ipopt", nlp, QUIET)(lbg=sums, ubg=sums)
    assert answer["x"].full() == pytest.approx(1 / 3, abs=2e-8)


@pytest.mark.parametrize("compares", [False, True])
def test_an_optis_callback_sees_the_start_and_the_answer(compares):
    opti, seen, replacements = ca.Opti(), [], Replacements()
    Survey().watch(replacements) if compares else replace_ipopt(replacements)
    try:
        opti.minimize(ca.cosh((y := opti.variable()) - 2))
        opti.callback(lambda step: seen.append(opti.debug.value(y)))
        opti.solver("ipopt", QUIET)
        opti.solve()
    finally:
        replacements.undo()
    assert (seen[0], seen[-1]) == pytest.approx((0, 2))


def test_the_outputs_come_in_casadis_order():
    x = ca.SX.sym("x")
    theirs = ca.nlpsol("solver", "ipopt", {"x": x, "f": x**2}, {"ipopt.print_level": 0, "ipopt.sb": "yes"})(x0=1)
    with ctopt.patch_ipopt():
        assert list(ca.nlpsol("solver", "ipopt", {"x": x, "f": x**2})(x0=1)) == list(theirs)
