"""Threads, pools and files are left as they were found."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import ctopt
import ocp


class Square(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("square", {"enable_fd": True})

    def eval(self, arguments):
        return [arguments[0] ** 2]


def test_a_pool_survives_a_problem_that_does_not_pickle():
    square, x = Square(), ca.MX.sym("x")
    problem = ctopt.Problem({"x": x, "f": square(x**2 - 1) + 0.1 * x}, x0=0.5)
    with ProcessPoolExecutor(1) as pool:
        with pytest.warns(RuntimeWarning, match="goes on in this process"):
            found = ctopt.explore(problem, executor=pool, callback=lambda progress: progress.f < 0)
        assert pool.submit(abs, -1).result() == 1
    assert found[0].x == pytest.approx([-1.0123], abs=1e-3)


def test_a_worker_compiles_a_problem_once(tmp_path):
    script = """if True:
        import os, casadi, ctopt
        from concurrent.futures import ProcessPoolExecutor
        x = casadi.SX.sym("x")
        problem = ctopt.Problem({"x": x, "f": (x**2 - 1) ** 2}, x0=0.5, derivatives={"jit": True})
        own = len(os.listdir())
        with ProcessPoolExecutor(1) as pool:
            ctopt.explore(problem, executor=pool, callback=lambda progress: progress.step >= 10)
        assert len(os.listdir()) <= 2 * own
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_an_executor_that_refuses_tasks_is_given_up(nlp):
    class Closed:
        def submit(self, *arguments):
            raise ConnectionError("closed")

    with pytest.warns(RuntimeWarning, match="closed"):
        found = ctopt.explore(nlp(lambda x: (x**2 - 1) ** 2, [0.5]), executor=Closed())
    assert sorted(result.x[0] for result in found) == pytest.approx([-1, 0, 1], abs=1e-8)


def test_a_continuation_runs_in_any_thread():
    size, random = 1100, np.random.default_rng(1)
    (tails, heads), x = random.integers(size, size=(2, 4 * size)).tolist(), ca.SX.sym("x", size)
    problem = ctopt.Problem({"x": x, "f": ca.sumsqr(x[tails] - x[heads]) + ca.sumsqr(x - 1)})
    stages = ctopt.Continuation(problem, {"first": x[0]}, ["first"])
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(stages.run, "mu_first", {"mu_first": 0.5})
        assert ctopt.solve(problem).x == pytest.approx(np.ones(size))
        running.result()
    assert stages["mu_first"] == pytest.approx(0.5)


def test_no_call_touches_the_warning_filters(monkeypatch):
    model = ocp.Model(tf=1.0)
    x, u = model.state("x", initial=1), model.control("u")
    model.set_der(x, u - x**3)
    model.minimize(model.integral(x**2 + u**2))
    model.solve().simulate()  # the libraries that are imported on the way add filters of their own
    changes = []
    monkeypatch.setattr(warnings, "_filters_mutated", lambda: changes.append(list(warnings.filters)))
    assert model.solve().simulate().error < 1e-5
    assert not changes


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_save_keeps_a_files_mode(nlp, tmp_path, mode):
    result = ctopt.solve(nlp(lambda x: (x - 1) ** 2, [0]))
    result.save(file := tmp_path / "result.ctopt")
    file.chmod(mode)
    result.save(file)
    assert file.stat().st_mode & 0o777 == mode


def test_a_model_past_the_limit_on_size_is_refused():
    model = ocp.Model(tf=1.0)
    model.set_der(x := model.state("x", size=200, initial=1), -x)
    with pytest.raises(ValueError, match="the limit is 2,000,000"):
        model.solve(intervals=50_000)


def test_max_time_ends_the_first_simulation(monkeypatch):
    import scipy.integrate

    calls, original = [], scipy.integrate.solve_ivp
    monkeypatch.setattr(scipy.integrate, "solve_ivp", lambda *a, **k: calls.append(1) or original(*a, **k))
    model = ocp.Model(tf=1.0)
    model.set_der(x := model.state("x", initial=1), -x)
    assert model.solve(intervals=500, max_time=1e-9).status == "limit"
    assert len(calls) < 5
