"""Process models, which need the structure of their equalities."""

from itertools import pairwise
from unittest import mock

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

import ctopt
from benchmarks import flowsheets
from ctopt._kkt.reduced import Reduced
from ctopt._kkt.surface import Surface
from ctopt._problem.layers import layers

TRAINS = [368.0, 366.0], [369.0, 367.0, 365.0], [369.0, 367.5, 366.0, 364.0]


def flashed(temperatures):
    """The drums' cost and last purity in closed form, without smoothing."""
    flows, duty = np.array([0.5, 0.5]), 0.0
    for temperature in temperatures:
        k = np.exp(flowsheets.VOLATILITY * (1 - flowsheets.BOILING / temperature))
        x = np.array([1 - k[1], k[0] - 1]) / (k[0] - k[1])
        flows = np.linalg.solve(np.transpose([x, k * x]), flows)[1] * k * x
        duty += 9e4 * flows.sum()
    return duty - 1e6 * flows[0], flows[0] / flows.sum()


@pytest.mark.parametrize("count", [1, 3, 8])
def test_reactors_guessed_cold_are_sized_in_few_steps(count):
    result = ctopt.solve(flowsheets.reactors(count, 4e4))
    converted = 1 - 0.7 ** np.arange(1, count + 1)
    temperatures = np.sqrt(1800**2 + 8e5 * converted) - 1000
    assert result.success
    assert result.steps < 60
    assert result.x[::5] == pytest.approx(3 / 7 / (6e10 * np.exp(-4e4 / temperatures)), rel=1e-8)


@pytest.mark.parametrize("temperatures", TRAINS)
def test_a_simulation_with_traces_and_a_cost(temperatures):
    result = ctopt.solve(flowsheets.drums(temperatures, free=False))
    assert result.success
    assert result.f == pytest.approx(flashed(temperatures)[0], rel=5e-3)


@pytest.mark.parametrize("temperatures", TRAINS)
def test_a_simulated_flowsheet_is_optimised(temperatures):
    problem, seen = flowsheets.drums(temperatures, free=True), []
    result = ctopt.solve(problem, callback=lambda progress: seen.append(progress.x))
    purity = {"type": "ineq", "fun": lambda at: 100 * flashed(at)[1] - 80}
    best = minimize(lambda at: flashed(at)[0] / 1e3, temperatures, constraints=purity, tol=1e-12)
    assert result.success
    assert result.steps < 150
    assert result.f == pytest.approx(1e3 * best.fun, rel=1e-5)
    assert all(np.all((problem.lbx <= x) & (x <= problem.ubx)) for x in seen)


def test_a_flowsheet_that_cannot_meet_its_purity_fails_quietly_wherever_it_is_cut_short(capfd):
    problem = flowsheets.drums(TRAINS[2], free=True)
    lbg = np.append(problem.lbg[:-1], 0.2)
    for steps in 5, 30, 120:
        assert ctopt.solve(problem.replace(lbg=lbg), max_steps=steps).status in ("limit", "infeasible", "stalled")
    assert capfd.readouterr() == ("", "")


def test_layers_follow_the_dependences_and_merge():
    x = ca.SX.sym("x", 5)
    rows = ca.vertcat(x[0] * x[4] - 1, x[1] + x[2] - x[4], x[1] * x[2] - 1, x[3] - x[1] * x[0], x[4] ** 3 - 27)
    problem = ctopt.Problem({"x": x, "g": rows}, lbg=0, ubg=0)._canonical
    found = [(variables.tolist(), sorted(rows)) for variables, rows in layers(problem, 9)]
    assert found == [([4], [4]), ([0, 1, 2], [0, 1, 2]), ([3], [3])]
    assert [variables.tolist() for variables, _ in layers(problem, 2)] == [[0, 1, 2, 4], [3]]


def test_the_reduced_problem_has_the_derivatives_of_the_eliminated_one():
    x = ca.SX.sym("x", 4)
    nlp = {"x": x, "f": x[2] * x[3] + x[0] ** 2, "g": ca.vertcat(x[2] - ca.exp(x[0] * x[1]), x[3] * x[2] - x[0])}
    problem = ctopt.Problem(nlp, lbx=[0, 0, -ca.inf, -9], ubx=[1, 1, ca.inf, 9], lbg=0, ubg=0)._canonical
    reduced = Reduced(Surface.through(problem, np.ones(6), np.array([0.5, 0.5, 1.2, 0.4]))).problem
    symbols, row = x[[problem.x_names.index(name) for name in reduced.x_names]], x[0] * ca.exp(-x[0] * x[1])
    hessian, gradient = ca.hessian(x[0] + x[0] ** 2 + 2 * row, symbols)
    expected = ca.Function("expected", [symbols], [row, gradient, ca.triu(hessian), ca.jacobian(row, symbols)])
    found = [*reduced.functions.first([0.7, 0.2], [], 1, 2)[1:], *reduced.functions.second([0.7, 0.2], [], 1, 2)]
    for ours, exact in zip(found, expected([0.7, 0.2])):
        assert ours.full() == pytest.approx(exact.full(), abs=1e-12)


def test_an_interrupt_on_the_equalities_reaches_the_caller(capfd):
    problem = flowsheets.drums(TRAINS[2], free=True)
    with mock.patch.object(Surface, "balanced", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        ctopt.solve(problem)
    assert capfd.readouterr() == ("", "")


def test_a_small_failure_spends_no_steps_on_the_equalities(nlp):
    chain = nlp(lambda *x: (x[0], [b - ca.tanh(a) for a, b in pairwise(x)] + [x[-1]]), [0] * 12, lbg=0, ubg=0)
    result = ctopt.solve(chain.replace(lbg=[0] * 11 + [2], ubg=[0] * 11 + [3]))
    assert not result.success
    assert "on the equalities" not in [stage.name for stage in result.stages]


def test_a_later_row_may_be_undefined_while_an_earlier_layer_is_solved():
    sheet, y = flowsheets.reactors(3, 4e4), ca.SX.sym("y", 3)
    nlp, free = sheet.nlp, np.full(3, np.inf)
    rows = ca.vertcat(nlp["g"], y[0] ** 3 - 1, y[1] - y[0] + 0.5, y[2] - ca.log(y[0] - y[1]))
    limits = {"lbx": np.append(sheet.lbx, -free), "ubx": np.append(sheet.ubx, free), "lbg": 0, "ubg": 0}
    result = ctopt.solve(ctopt.Problem({"x": ca.vertcat(nlp["x"], y), "g": rows}, x0=[*sheet.x0, 10, 5, 0], **limits))
    assert result.x[-3:] == pytest.approx([1, 0.5, np.log(0.5)])
    assert result.success and result.counts["factorisations"] < 100
