"""Warm starts, limits, callbacks and output."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ctopt
from ctopt._strategies import run


@pytest.fixture
def valley(family):
    return family(lambda x, y, p: (100 * (y - x**2) ** 2 + (p - x) ** 2, [x**2 + y**2]), [-1.2, 1], 1, ubg=1.5)


@pytest.mark.parametrize("p", [1.0, 1.05, 0.95])
def test_a_warm_start_takes_a_step_or_two(valley, p):
    warm, cold = ctopt.solve(valley, p=p, warm_start=ctopt.solve(valley)), ctopt.solve(valley, p=p)
    assert warm.x == pytest.approx(cold.x)
    assert warm.steps <= 2 < cold.steps


def test_a_poor_warm_start_still_converges(valley):
    result = ctopt.solve(valley, warm_start={"x": [-3, 7], "lam_g": -50})
    assert result.x == pytest.approx(ctopt.solve(valley).x)


def test_a_warm_start_of_another_size_is_refused(valley, nlp):
    with pytest.raises(ValueError, match="warm_start has 1 variables"):
        ctopt.solve(valley, warm_start=ctopt.solve(nlp(lambda x: x**2, [1])))


@pytest.mark.parametrize("method", ["auto", "successive"])
def test_a_callback_sees_each_step_and_can_stop(valley, method):
    seen = []
    result = ctopt.solve(valley, method, callback=lambda progress: seen.append(progress) or progress.step == 3)
    assert (result.status, result.success, result.steps) == ("stopped", False, 3)
    assert [progress.step for progress in seen] == [1, 2, 3]
    assert any(np.allclose(result.x, progress.x) for progress in seen)


@pytest.mark.parametrize("method", ["auto", "successive"])
def test_max_time(valley, method):
    result = ctopt.solve(valley, method, max_time=1e-9)
    assert (result.status, result.steps) == ("limit", 0)
    assert "max_time" in result.message


def test_ctrl_c_is_raised_and_harms_nothing(valley):
    def interrupt(progress):
        raise KeyboardInterrupt

    before = np.geterr()
    with pytest.raises(KeyboardInterrupt):
        ctopt.solve(valley, callback=interrupt)
    assert np.geterr() == before
    assert ctopt.solve(valley).success


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"), [(False, None, False), (True, None, True), (True, False, False)]
)
def test_a_long_run_shows_a_bar_only_in_a_terminal(valley, capsys, monkeypatch, terminal, progress, shown):
    monkeypatch.setattr(run, "QUIET_SECONDS", 1e-9)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    ctopt.solve(valley, progress=progress)
    out, err = capsys.readouterr()
    assert (out, "ctopt" in err) == ("", shown)


def test_one_problem_in_several_threads(valley):
    values = np.linspace(0.5, 2, 16)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda p: ctopt.solve(valley, p=p).f, values))
    assert together == [ctopt.solve(valley, p=p).f for p in values]
