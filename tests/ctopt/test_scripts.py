"""What unchanged CasADi and Pyomo scripts ask of a solver, beside the answer."""

import copy
import gc
import warnings

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

import ctopt

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
X, P = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
NLP = {"x": X, "p": P, "f": ca.sumsqr(X - P), "g": ca.sum1(X)}


pytestmark = pytest.mark.filterwarnings("ignore:IPOPT is still in use")


@pytest.fixture(autouse=True, scope="module")
def without_leftovers():
    """A later patch would warn of this file's IPOPT solvers."""
    yield
    gc.collect()


@pytest.fixture
def patched():
    with ctopt.patch_ipopt():
        yield


def both(nlp, options=QUIET):
    theirs = ca.nlpsol("solver", "ipopt", nlp, options)
    with ctopt.patch_ipopt():
        return theirs, ca.nlpsol("solver", "ipopt", nlp, options)


@pytest.mark.parametrize(
    "inputs",
    [
        {"p": np.array([[1.0, 2, 3], [4, 5, 6]])},
        {"p": ca.DM([[1, 2], [3, 4]]), "ubg": ca.DM([[1, 2]]), "lbx": [0.2, -1]},
        {"p": [1, 2], "ubg": np.array([[1.0, 2, 9]])},
        {"p": np.array([[1.0, 2]])},
    ],
)
def test_columns_of_inputs_are_cases(inputs):
    theirs, ours = (solver(**inputs) for solver in both(NLP))
    for key, value in theirs.items():
        assert ours[key].full() == pytest.approx(value.full(), abs=1e-6), key


@pytest.mark.parametrize("inputs", [{"lbx": 1, "ubx": 0}, {"lbg": np.nan}, {"x0": [1, 2, 3]}, {"start": 0}])
def test_bad_inputs_raise_runtime_errors(inputs):
    for solver in both(NLP):
        with pytest.raises(RuntimeError):
            solver(**inputs)


def test_an_undefined_start_fails_without_raising():
    for solver in both(NLP, QUIET | {"show_eval_warnings": False}):
        solver(x0=ca.DM([np.nan, 0]))
        assert solver.stats()["return_status"] == "Invalid_Number_Detected"


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_parameters_need_not_be_finite(missing):
    nlp = {"x": X[0], "p": P, "f": ca.sumsqr(ca.if_else(P < 1e30, P, X[0]) - X[0])}
    assert float(both(nlp)[1](p=[3, missing])["x"]) == pytest.approx(3)


@pytest.mark.parametrize("limit", [1, 3])
def test_a_problem_without_variables_is_only_checked(limit):
    solvers = both({"x": ca.SX.sym("x", 0), "p": P, "f": P[0], "g": P[1]})
    theirs, ours = (solver(p=[5, 2], ubg=limit) for solver in solvers)
    assert (ours["x"].shape, float(ours["f"]), float(ours["g"])) == (theirs["x"].shape, 5, 2)
    assert solvers[0].stats()["return_status"] == solvers[1].stats()["return_status"]


def disc():
    opti = ca.Opti()
    y, need = opti.variable(2), opti.parameter()
    opti.minimize(ca.sumsqr(y - 2) + ca.sumsqr(opti.variable(0)) + ca.sumsqr(opti.parameter(0)))
    opti.subject_to([ca.sumsqr(y) <= 1, y[0] + y[1] >= need])
    opti.set_value(need, 0)
    opti.solver("ipopt")
    return opti, y, need


def test_copies_of_an_opti_have_their_own_stats(patched):
    opti, y, need = disc()
    solution = opti.solve()
    failing, idle = opti.copy(), opti.copy()
    failing.set_value(need, 5)
    with pytest.raises(RuntimeError):
        failing.solve()
    assert [own.stats()["success"] for own in (opti, failing, idle)] == [True, False, True]
    opti.set_value(need, 5)
    with pytest.raises(RuntimeError):
        opti.solve()
    assert [own.stats()["success"] for own in (opti, idle, idle.copy(), solution)] == [False, True, True, True]
    assert idle.solve().value(y) == pytest.approx([0.5**0.5] * 2)


def test_a_graph_has_the_stats_of_its_solver(patched):
    opti, y, need = disc()
    limit, solver = ca.MX.sym("limit"), ca.nlpsol("solver", "ipopt", NLP)
    own = ca.Function("own", [limit], [solver(lbg=limit, ubx=1)["x"]])
    for law in opti.to_function("law", [need], [y]), own:
        assert [(law(value), law.stats()["success"])[1] for value in (0.5, 5)] == [True, False]
    (plain := ca.Function("plain", [limit], [limit**2]))(1)
    assert "success" not in plain.stats()


def test_a_copy_of_a_solver_has_its_own_stats(patched):
    solver = ca.nlpsol("solver", "ipopt", NLP)
    solver()
    (other := copy.copy(solver))(lbg=5, ubx=1)
    assert (solver.stats()["success"], other.stats()["success"]) == (True, False)


def test_a_callback_reads_the_history_so_far(patched):
    (opti, *_), seen = disc(), []
    opti.callback(lambda step: seen.append((opti.debug.stats()["iterations"]["obj"], float(opti.debug.value(opti.f)))))
    opti.solve()
    assert [len(history) for history, _ in seen] == list(range(1, len(seen) + 1))
    assert seen[-1][0] == pytest.approx([cost for _, cost in seen])


def test_ipopt_is_asked_about_a_name_that_is_not_listed(monkeypatch):
    from ctopt._interfaces import option_names

    monkeypatch.setattr(option_names, "IPOPT", frozenset())
    with pytest.warns(UserWarning, match="suppress_all_output, mu_init"):
        ctopt.nlpsol("solver", NLP, {"ipopt": {"suppress_all_output": "yes", "mu_init": "0.5"}})
    with pytest.raises(ValueError, match="Unknown option"):
        ctopt.nlpsol("solver", NLP, {"ipopt.mu_start": 1.0})


def bowl():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(initialize=0)
    m.cost = pyo.Objective(expr=pyo.cosh(m.y - 2))
    m.cap = pyo.Constraint(expr=m.y <= 1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_the_file_of_options_prevails(patched, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("# a comment\nmax_iter 0  # and another\ntol 1d-7\n")
    (tmp_path / "other.opt").write_text("max_iter 100")
    for options, succeeds in ({"max_iter": 50}, False), ({"option_file_name": "other.opt"}, True):
        (solver := ca.nlpsol("solver", "ipopt", NLP, {"ipopt": options}))(p=1)
        assert solver.stats()["success"] == succeeds
        assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt").solve(bowl(), options=options)) == succeeds
    (solver := ctopt.nlpsol("solver", NLP))(p=1)
    assert solver.stats()["success"]
    (tmp_path / "ipopt.opt").write_text("max_iter")
    with pytest.raises(RuntimeError, match="ipopt.opt must hold"):
        ca.nlpsol("solver", "ipopt", NLP)


def test_pyomo_takes_its_own_keywords_and_empty_components(patched):
    m = bowl()
    m.rules, m.sets = pyo.LogicalConstraintList(), pyo.SOSConstraint([], rule=lambda m: pyo.SOSConstraint.Skip, sos=1)
    pyo.SolverFactory("ipopt").solve(m, use_signal_handling=False, select=0, available=True, row_order=None)
    assert m.y.value == pytest.approx(1)
    m.rules.add(pyo.BooleanVar())
    with pytest.raises(ValueError, match="rules is a LogicalConstraint"):
        NewFactory("ipopt").solve(m)


def test_a_stored_solution_can_be_loaded_again(patched):
    results = pyo.SolverFactory("ipopt").solve(m := bowl())
    m.solutions.store_to(results)
    m.y.value, m.dual[m.cap] = 7, 7
    m.solutions.load_from(results)
    assert (m.y.value, m.dual[m.cap]) == pytest.approx((1, -np.sinh(1)))


def test_a_weight_of_zero_switches_a_logarithm_off(family):
    problem = family(lambda x, y, p: (-ca.log(x) - p * ca.log(y), [x + y]), [1, 1], 0, lbx=0, ubg=4)
    with warnings.catch_warnings(action="error"):
        for weight in 0, 1, 0:
            assert ctopt.solve(problem, p=weight).x == pytest.approx(np.array([4, 4 * weight]) / (1 + weight))
