"""nlpsol, Opti and compare, with IPOPT as the independent check."""

import warnings

import casadi as ca
import numpy as np
import pytest

import ctopt

x, p = ca.SX.sym("x", 3), ca.SX.sym("p")
NLP = {"x": x, "p": p, "f": (x[0] - p) ** 2 + (x[1] - 2) ** 4 + x[2], "g": ca.vertcat(x[0] + x[1], x[0] * x[1])}
DATA = {"x0": 1, "p": 3, "lbx": [-5, -5, 0.5], "ubg": [2, 9], "lbg": [-ca.inf, -9]}
QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}


def test_nlpsol_returns_what_casadi_does():
    solver = ctopt.nlpsol("solver", NLP, QUIET)
    ours, theirs = solver(**DATA), ca.nlpsol("solver", "ipopt", NLP, QUIET)(**DATA)
    assert ours.keys() == theirs.keys()
    for key, value in theirs.items():
        assert isinstance(ours[key], ca.DM)
        assert ours[key].full() == pytest.approx(value.full(), abs=1e-6)
    stats = solver.stats()
    assert (stats["success"], stats["return_status"]) == (True, "Solve_Succeeded")
    assert stats["iter_count"] > 1
    assert stats["t_wall_total"] > 0


def test_empty_outputs_have_casadis_shapes():
    answer = ctopt.nlpsol("solver", "ipopt", {"x": p, "f": (p - 1) ** 2})()
    assert {key: value.shape for key, value in answer.items() if value.is_empty()} == dict.fromkeys(
        ("g", "lam_g", "lam_p"), (0, 1)
    )


def test_nlpsol_in_a_loop_uses_the_multipliers_and_forgets_the_bounds():
    solver = ctopt.nlpsol("solver", NLP)
    answer = solver(**DATA)
    answer = solver(**DATA | {"p": 3.1, "x0": answer["x"], "lam_x0": answer["lam_x"], "lam_g0": answer["lam_g"]})
    assert solver.stats()["iter_count"] == 1
    assert float(solver(p=3, lbx=0)["x"][0]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("opts", "status"),
    [
        ({"ipopt.max_iter": 2}, "Maximum_Iterations_Exceeded"),
        ({"ipopt": {"max_iter": 2}}, "Maximum_Iterations_Exceeded"),
        ({"ipopt.max_wall_time": 1e-9}, "Maximum_WallTime_Exceeded"),
    ],
)
def test_limits(opts, status):
    solver = ctopt.nlpsol("solver", NLP, opts)
    solver(**DATA)
    assert (solver.stats()["success"], solver.stats()["return_status"]) == (False, status)
    with pytest.raises(RuntimeError, match="solver failed"):
        ctopt.nlpsol("solver", NLP, opts | {"error_on_fail": True})(**DATA)


def test_print_level(capsys):
    ctopt.nlpsol("solver", NLP)(**DATA)
    assert capsys.readouterr().out == ""
    ctopt.nlpsol("solver", NLP, {"ipopt.print_level": 5})(**DATA)
    assert "converged" in capsys.readouterr().out


def test_unused_options_get_one_warning_and_misspelt_ones_an_error():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ctopt.nlpsol("solver", NLP, {"ipopt.mu_strategy": "adaptive", "ipopt": {"linear_solver": "ma57"}})(**DATA)
    assert [("mu_strategy" in str(w.message), "linear_solver" in str(w.message)) for w in caught] == [(True, True)]
    for opts, meant in ({"ipopt.max_itre": 5}, "max_iter"), ({"print_tme": 0}, "print_time"):
        with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
            ctopt.nlpsol("solver", NLP, opts)


def test_opti_values_and_duals_are_ipopts():
    opti = ca.Opti()
    matrix, y, unused, limit = opti.variable(2, 2), opti.variable(), opti.variable(), opti.parameter()
    opti.set_value(limit, 2)
    opti.set_initial(matrix, ca.DM([[1, 2], [3, 4]]))
    opti.set_initial(unused, 7)
    opti.set_linear_scale(y, 10, 1)
    opti.minimize(ca.sumsqr(matrix - ca.DM([[0, 2], [9, 2]])) + y**2)
    constraints = [y >= limit, opti.bounded(1, ca.vec(matrix), 3 * limit), matrix[3] == 2 * y]
    opti.subject_to(constraints[0], 5)
    opti.subject_to(constraints[1:])
    problem = ctopt.Problem.from_opti(opti)
    assert problem.x0.tolist() == [1, 3, 2, 4, 0]
    result = ctopt.solve(problem)
    opti.solver("ipopt", QUIET)
    theirs = opti.solve()
    for expression in matrix, y * limit, opti.f, opti.lam_g, *map(opti.dual, constraints):
        assert result.value(expression) == pytest.approx(theirs.value(expression), abs=1e-6)
    assert result.value(unused + y) == pytest.approx(9)
    path = ctopt.sweep(problem, limit, 0.4)
    # y comes to rest at 0.8. Then the upper limit 3 * limit meets the entries at 2 and at 2y.
    assert [event.kind for event in path.events] == ["release", "activation", "activation"]
    assert [event.p for event in path.events] == pytest.approx([0.8, 2 / 3, 1.6 / 3])


def test_opti_mistakes_are_named():
    opti = ca.Opti()
    y, q = opti.variable(), opti.parameter()
    opti.minimize((y - q) ** 2)
    with pytest.raises(ValueError, match=f"{q.name()}.*has no value"):
        ctopt.Problem.from_opti(opti)
    opti.set_value(q, 1)
    opti.set_domain(y, "integer")
    with pytest.raises(ValueError, match=f"{y.name()}.*integer"):
        ctopt.Problem.from_opti(opti)


def test_compare_agrees():
    report = ctopt.compare(ctopt.Problem(NLP, **DATA))
    assert (report.agree, report.verdict) == (True, "IPOPT agrees.")
    assert all(word in str(report) for word in ("cost", "point", "multipliers", "time"))


def test_compare_tells_another_optimum_and_a_failure_from_a_disagreement(nlp):
    wells = nlp(lambda a: a**4 / 4 - a**2 / 2 + 0.1 * a, [0.8])
    report = ctopt.compare(wells, method=ctopt.Successive(fold=0, domain={"f": (None, 3)}))
    assert report.agree
    assert "another local optimum" in report.verdict
    report = ctopt.compare(nlp(lambda a: a - ca.log(a), [0]))
    assert report.agree
    assert "IPOPT failed from this start" in report.verdict
    report = ctopt.compare(wells, max_time=0)
    assert not report.agree
    report = ctopt.compare(nlp(lambda a: (a, [a**2]), [1], ubg=-1))
    assert (report.agree, report.ipopt_from_answer) == (True, None)


def test_compare_reports_a_true_disagreement(nlp, monkeypatch):
    """The answer to another problem stands in for a wrong one."""
    problem, wrong = nlp(lambda a: (a - 1) ** 4 + a, [5]), ctopt.solve(nlp(lambda a: (a - 3) ** 2, [5]))
    monkeypatch.setattr("ctopt._interfaces.compare.solve", lambda problem: wrong)
    report = ctopt.compare(problem)
    assert report.result.success
    assert not report.agree
    assert "disagree" in report.verdict
    assert np.abs(report.ipopt.x - report.result.x).max() > 0.1


def test_opti_with_row_vectors_names_lines_and_takes_parameters_by_symbol():
    opti = ca.Opti()
    row, targets, limit = opti.variable(1, 3), opti.parameter(1, 3), opti.parameter()
    opti.set_value(targets, [1, 2, 3])
    opti.set_value(limit, 5)
    opti.minimize(ca.sumsqr(row - targets))
    opti.subject_to(row <= limit)
    problem = ctopt.Problem.from_opti(opti)
    assert ctopt.solve(problem, p={limit: 2.5}).value(row) == pytest.approx([1, 2, 2.5])
    assert problem.g_names[2].startswith("g[2] (line ")


def test_nlpsol_takes_a_function_and_structs():
    from casadi.tools import entry, struct_symSX

    start = struct_symSX([entry("x", shape=3)])(1)
    solver = ctopt.nlpsol("solver", "ipopt", ca.Function("nlp", [x, p], [NLP["f"], NLP["g"]]))
    expected = ctopt.nlpsol("solver", NLP)(**DATA)["x"].full()
    assert solver(**DATA | {"x0": start})["x"].full() == pytest.approx(expected)


def test_maximising_by_a_negative_scaling_factor_is_refused():
    with pytest.raises(ValueError, match="Negate the cost"):
        ctopt.nlpsol("solver", NLP, {"ipopt.obj_scaling_factor": -1})
