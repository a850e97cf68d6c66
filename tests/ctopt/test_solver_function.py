"""ctopt.nlpsol as a casadi.Function, and the ways in which its derivatives can be built."""

import copy
import gc
import pickle
import shutil

import casadi as ca
import numpy as np
import pytest

import ctopt

x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 2)
NLP = {"x": x, "p": p, "f": (x[0] - p[0]) ** 2 + ca.cosh(x[1] - 2) + p[1] * x[2], "g": ca.vertcat(x[0] * x[1], x[2])}
DATA = {"x0": 1, "p": [3, 1], "lbx": [-5, -5, 0.5], "ubg": [2, 9]}
QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12}}


def in_a_graph():
    """Of the parameters, a lower bound and an upper one."""
    data = ca.MX.sym("data", 4)
    answer = ctopt.nlpsol("solver", NLP)(x0=1, p=data[:2], lbx=ca.vertcat(-5, -5, data[2]), ubg=ca.vertcat(data[3], 9))
    return data, ca.vertcat(*answer.values())


def test_derivatives_of_all_outputs_are_those_of_differences():
    data, answer = in_a_graph()
    gc.collect()
    weights = np.arange(answer.numel())
    parts = answer, ca.jacobian(answer, data), ca.jtimes(answer, data, weights, True), ca.hessian(answer[0], data)[0]
    function, here = ca.Function("function", [data], parts), np.array([3, 1, 0.5, 2])
    _, jacobian, backward, hessian = (own.full() for own in function(here))
    ahead, behind = ([function(here + sign * 1e-5 * step) for step in np.eye(4)] for sign in (1, -1))
    assert jacobian == pytest.approx(np.hstack([(a[0] - b[0]).full() for a, b in zip(ahead, behind)]) / 2e-5, abs=1e-7)
    assert backward.ravel() == pytest.approx(weights @ jacobian)
    assert hessian == pytest.approx(
        np.vstack([(a[1] - b[1]).full()[0] for a, b in zip(ahead, behind)]) / 2e-5, abs=1e-6
    )


@pytest.mark.parametrize("way", ["serial", "thread"])
def test_a_map_keeps_the_default_bounds(way):
    y, q = ca.SX.sym("y"), ca.SX.sym("q")
    mapped = ctopt.nlpsol("solver", {"x": y, "p": q, "f": (y - q) ** 2}).map(3, way)
    gc.collect()
    assert mapped(p=np.array([[1, -2, 3]]))["x"].full().ravel() == pytest.approx([1, -2, 3])


def test_functions_and_stats_are_casadis():
    ours, theirs = ctopt.nlpsol("solver", "ipopt", NLP, QUIET), ca.nlpsol("solver", "ipopt", NLP, QUIET)
    assert isinstance(ours, ca.Function)
    assert (ours.name_in(), ours.name_out()) == (theirs.name_in(), theirs.name_out())
    for name in theirs.get_function():
        inputs = [
            np.arange(1.0, 1 + theirs.get_function(name).nnz_in(k)) for k in range(theirs.get_function(name).n_in())
        ]
        for first, second in zip(*(own.get_function(name).call(inputs) for own in (ours, theirs)), strict=True):
            assert first.full() == pytest.approx(second.full())
    answer, _ = ours(**DATA), theirs(**DATA)
    stats = ours.stats()
    assert stats.keys() >= theirs.stats().keys()
    assert stats["iterations"].keys() == theirs.stats()["iterations"].keys()
    assert stats["iterations"]["obj"][-1] == float(answer["f"])
    assert len(stats["iterations"]["inf_pr"]) == stats["iter_count"] + 1 <= stats["n_call_nlp_f"]


def test_pickles_and_copies_keep_the_last_result():
    (solver := ctopt.nlpsol("solver", NLP, {"ipopt.tol": 1e-9}))(**DATA)
    for other in pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver):
        assert (other.stats()["status"], other.result.f) == ("converged", solver.result.f)
        assert float(other(**DATA)["f"]) == pytest.approx(solver.result.f)


class Watcher(ca.Callback):
    def __init__(self):
        super().__init__()
        self.costs = []
        self.construct("watcher", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index):
        return ca.Sparsity.dense(*{"x": (3, 1), "f": (1, 1)}.get(ca.nlpsol_out(index), (0, 0)))

    def eval(self, arguments):
        self.costs.append(float(arguments[1]))
        return [len(self.costs) == 2]


def test_an_iteration_callback_can_stop_the_solve():
    solver = ctopt.nlpsol("solver", NLP, {"iteration_callback": (watcher := Watcher())})
    solver(**DATA)
    assert (solver.stats()["return_status"], len(watcher.costs)) == ("User_Requested_Stop", 2)


def test_no_iteration_evaluates_the_start():
    solver = ctopt.nlpsol("solver", NLP, {"ipopt.max_iter": 0, "detect_simple_bounds": True})
    assert solver(**DATA)["x"].full().ravel().tolist() == [1, 1, 1]
    assert solver.stats()["return_status"] == "Maximum_Iterations_Exceeded"
    best = ctopt.nlpsol("solver", NLP)(**DATA)
    solver(**DATA | {"x0": best["x"], "lam_x0": best["lam_x"], "lam_g0": best["lam_g"]})
    assert solver.stats()["success"]


class Slope(ca.Callback):
    def __init__(self, name, box):
        super().__init__()
        self.box = box
        self.construct(name, {})

    def get_n_in(self):
        return 2

    def get_sparsity_in(self, index):
        return ca.Sparsity.dense(1 if index else self.box.size)

    def get_sparsity_out(self, index):
        return ca.Sparsity.dense(1, self.box.size)

    def eval(self, arguments):
        self.box.gradients += 1
        return [self.box.slope(arguments[0]).T]


class Box(ca.Callback):
    """It knows its gradient, and no more."""

    def __init__(self, y, cost):
        super().__init__()
        self.size, self.gradients = y.numel(), 0
        self.cost, self.slope = (ca.Function("part", [y], [own]) for own in (cost, ca.gradient(cost, y)))
        self.construct("box", {})

    def get_sparsity_in(self, index):
        return ca.Sparsity.dense(self.size)

    def eval(self, arguments):
        return [self.cost(arguments[0])]

    def has_jacobian(self):
        return True

    def get_jacobian(self, name, *_):
        self.jacobian_ = Slope(name, self)
        return self.jacobian_


@pytest.mark.parametrize("size", [2, 10, 40, 80])
@pytest.mark.parametrize("constrained", [False, True])
def test_a_model_without_second_derivatives(size, constrained):
    y, z = ca.SX.sym("y", size), ca.MX.sym("z", size)
    mixed = ca.DM(np.random.default_rng(size).normal(size=(size, size)) / size**0.5) @ y
    box = Box(y, cost := ca.sum1(ca.exp(mixed) - 2 * mixed) + ca.sumsqr(y - 1) + ca.sumsqr(y[1:] - y[:-1] ** 2))
    limits = {"ubg": size / 4 if constrained else None, "ubx": 0.9 if constrained else None}
    exact = ctopt.solve(ctopt.Problem({"x": y, "f": cost, "g": ca.sumsqr(y)}, **limits))
    result = ctopt.solve(ctopt.Problem({"x": z, "f": box(z), "g": ca.sumsqr(z)}, **limits))
    assert (result.success, result.kind) == (True, "unexamined")
    assert "not examined" in result.message
    assert result.x == pytest.approx(exact.x, abs=1e-7)
    assert size < 80 or box.gradients < 6 * size


def test_limited_memory_leaves_a_saddle():
    options = {"ipopt.hessian_approximation": "limited-memory"}
    solver = ctopt.nlpsol("solver", {"x": x, "f": ca.sumsqr(x[:2]) + (x[2] ** 2 - 1) ** 2}, options)
    assert abs(float(solver(x0=[1, 1, 0])["x"][2])) == pytest.approx(1)
    assert solver.result.kind == "unexamined"


def test_expand_false_is_honoured():
    y = ca.MX.sym("y", 3)
    nlp = {"x": y, "f": ca.sumsqr(ca.sin(y) - 0.5)}
    kinds = [ctopt.nlpsol("solver", nlp, options).oracle().n_instructions() for options in ({"expand": False}, {})]
    assert ctopt.Problem(nlp, derivatives={"expand": False}).nlp["x"].type_name() == "MX"
    assert kinds[0] < kinds[1]


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs a compiler")
def test_jit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain, compiled = (ctopt.nlpsol("solver", NLP, options)(**DATA)["x"].full() for options in ({}, {"jit": True}))
    assert compiled == pytest.approx(plain)
    with pytest.warns(UserWarning, match="runs uncompiled"):
        solver = ctopt.nlpsol("solver", NLP, {"jit": True, "jit_options": {"compiler": "no-such-compiler"}})
    assert solver(**DATA)["x"].full() == pytest.approx(plain)


@pytest.mark.parametrize("unit", [1, 1e5, 1e9])
def test_derivatives_keep_active_constraints_in_any_units(unit):
    x, p, given = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.MX.sym("given")
    rows = ca.vertcat((x[0] - p) / unit, (x[1] - p) * unit)
    solver = ctopt.nlpsol("solver", {"x": x, "p": p, "f": ca.sumsqr(x - 2), "g": rows})
    slope = ca.Function("slope", [given], [ca.jacobian(solver(p=given, ubg=0)["x"], given)])
    assert slope(1).full().ravel() == pytest.approx([1, 1])


@pytest.mark.parametrize("is_exact", [True, False])
def test_a_gauss_newton_hessian_does_not_certify_a_maximum(is_exact, recwarn):
    """It leaves its unused inputs empty, too."""
    x, weight, nothing = ca.SX.sym("x"), ca.SX.sym("weight"), ca.SX(0, 1)
    hessian = ca.Function(
        "hessian", [x, nothing, weight, nothing], [weight * (12 * x**2 - 4 if is_exact else 8 * x**2 + 1)]
    )
    solver = ctopt.nlpsol("solver", {"x": x, "f": (x**2 - 1) ** 2, "g": x**3}, {"hess_lag": hessian})
    nlp_without_rows = ctopt.nlpsol("solver", {"x": x, "f": (x**2 - 1) ** 2}, {"hess_lag": hessian})
    assert abs(float(nlp_without_rows(x0=0)["x"])) == pytest.approx(1)
    assert any("not the exact Hessian" in str(own.message) for own in recwarn) != is_exact
    assert float(solver(x0=0, lbg=8)["x"]) == pytest.approx(2)
