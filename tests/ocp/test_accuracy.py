"""Solutions against algebra and published costs."""

import casadi as ca
import numpy as np
import pytest

import ocp
from benchmarks.control_problems import KNOWN, bryson_denham, goddard, hypersensitive, moon_lander, van_der_pol
from ocp._solving import adaptive

TIMES = np.linspace(0, 1, 41)


def regulator(basis=None, sense=1):
    """x' = u with cost ∫(x² + u²)/2: x = cosh(1 − t)/cosh 1, and the costate is −u."""
    model = ocp.Model(1.0)
    x, u = model.state("x", initial=model.parameter("start", 1.0)), model.control("u", basis=basis)
    model.set_der(x, u)
    (model.minimize if sense > 0 else model.maximize)(sense * model.integral(x**2 + u**2) / 2)
    return model


@pytest.mark.parametrize("make", KNOWN, ids=lambda make: make.__name__)
def test_standard_problems(make):
    solution, (cost, precision) = make().solve(), KNOWN[make]
    assert solution.success, solution.message
    assert solution.error <= 1e-6
    assert solution.cost == pytest.approx(cost, rel=precision)


@pytest.mark.parametrize("sense", [1, -1])
def test_costates_of_a_linear_quadratic_problem(sense):
    solution = regulator(sense=sense).solve()
    assert solution.cost == pytest.approx(sense * np.tanh(1) / 2)
    assert solution.sample("x", TIMES) == pytest.approx(np.cosh(1 - TIMES) / np.cosh(1), abs=1e-8)
    assert solution.costate("x", TIMES) == pytest.approx(sense * np.sinh(1 - TIMES) / np.cosh(1), abs=1e-6)
    assert solution.hamiltonian(TIMES) == pytest.approx(sense / 2 / np.cosh(1) ** 2)
    assert solution.result.lam_p == pytest.approx([-np.tanh(1)])
    assert solution.simulate().error < 1e-8


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_order_of_convergence(degree):
    errors = [abs(regulator().solve(intervals=n, degree=degree).cost - np.tanh(1) / 2) for n in (8, 16)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree - 1, abs=0.15)


def test_spectral_convergence_in_the_chebyshev_terms():
    exact = -np.sinh(1 - TIMES) / np.cosh(1)
    errors = [np.abs(regulator(ocp.Chebyshev(n)).solve().sample("u", TIMES) - exact).max() for n in (2, 4, 6, 8)]
    gains = -np.diff(np.log10(errors))
    assert errors[-1] < 1e-8
    assert np.all(np.diff(gains) > 0)


def test_the_hamiltonian_of_an_autonomous_problem_is_constant():
    assert np.ptp(van_der_pol().solve(mesh_tol=1e-8).hamiltonian()) < 1e-5


def test_a_bang_bang_switching_time():
    solution, switch = moon_lander().solve(), (np.sqrt(17) - 2) / 1.5
    before, after = np.linspace(0, switch - 1e-3, 50), np.linspace(switch + 1e-3, solution.tf, 50)
    assert solution.sample("u", before) == pytest.approx(0, abs=1e-3)
    assert solution.sample("u", after) == pytest.approx(3, abs=1e-3)


def test_a_singular_arc_does_not_chatter():
    thrust = goddard().solve().sample("thrust", np.linspace(0.03, 0.065, 300))
    assert np.all((thrust > 1) & (thrust < 3.5))
    assert np.abs(np.diff(thrust)).sum() < 2 * np.ptp(thrust)


def test_a_state_bound_holds_between_the_nodes():
    assert bryson_denham().solve().sample("x", np.linspace(0, 1, 5000)).max() <= (1 + 2e-6) / 9


def test_a_chebyshev_controls_bounds_hold_between_the_nodes():
    model = ocp.Model(1.0)
    u = model.control("u", basis=ocp.Chebyshev(12), bounds=(-1, 1))
    model.minimize(model.integral((u - 3 * ca.sin(7 * model.t)) ** 2))
    dense = np.linspace(0, 1, 20_001)
    assert np.abs(model.solve(intervals=10).sample(u, dense)).max() > 1 + 1e-4
    assert np.abs(model.solve().sample(u, dense)).max() < 1 + 2e-6


def test_the_mesh_is_refined_where_the_error_is_and_cheaply():
    solution = hypersensitive().solve()
    widths = np.diff(solution.mesh)
    assert widths[widths.size // 2] > 10 * widths[0]
    assert [stage.name for stage in solution.result.stages][-2:] == ["warm start"] * 2
    assert {stage.x.shape[1] for stage in solution.result.stages} == {solution.result.x.size}


def test_the_error_estimate_follows_the_true_error():
    model = ocp.Model(3.0)
    x = model.state("x", initial=1)
    model.set_der(x, ca.cos(3 * model.t) * x)
    times = np.linspace(0, 3, 500)
    for intervals in (5, 10, 20):
        solution = model.solve(intervals=intervals)
        true = np.abs(solution.sample(x, times) - np.exp(np.sin(3 * times) / 3)).max()
        assert 0.3 < true / solution.error < 3


def test_the_limit_of_the_mesh_is_reported(monkeypatch):
    monkeypatch.setattr(adaptive, "MOST_ADAPTED", 30)
    solution = hypersensitive().solve()
    assert (solution.status, solution.success) == ("limit", False)
    assert "limit of 30 intervals" in solution.message


def test_a_path_multiplier_is_a_density():
    model = ocp.Model(2.0)
    u = model.control("u")
    model.minimize(model.integral((u - model.t) ** 2))
    cap, floor = model.subject_to(u <= 1.5), model.subject_to(u >= 0.5)
    solution = model.solve()
    assert solution.multiplier(cap, [1, 1.8]) == pytest.approx([0, 0.6])
    assert solution.multiplier(floor, [0.2, 1]) == pytest.approx([0.6, 0])


def test_the_forced_oscillators_resonance():
    model = ocp.Model(2 * np.pi)
    x, v = model.state("x"), model.state("v")
    k, phase = model.variable("k", guess=2), model.variable("phase", guess=0.5)
    model.set_der(x, v)
    model.set_der(v, ca.cos(model.t + phase) - v - k * x)
    model.periodic()
    model.maximize(model.at_t0(v))
    solution = model.solve()
    assert [solution.cost, solution.value(k), np.sin(solution.value(phase) / 2)] == pytest.approx([1, 1, 0], abs=1e-6)


@pytest.mark.parametrize("own_phase", [False, True])
def test_a_free_period(own_phase):
    model = ocp.Model(ocp.Free(6.0))
    y = model.state("y", size=2, guess=lambda t: [2 * np.cos(t * np.pi / 3), -2 * np.sin(t * np.pi / 3)])
    model.set_der(y, [y[1], (1 - y[0] ** 2) * y[1] - y[0]])
    model.periodic(phase=model.at_t0(y[1]) == 0 if own_phase else None)
    solution = model.solve()
    assert (solution.kind, solution.tf) == ("minimum", pytest.approx(6.6632868593))
    assert solution.sample(y, [0, 1, 2]).shape == (3, 2)


def test_nonlinear_and_nested_integrals():
    """The least Rayleigh quotient with zero mean is π², whatever the amplitude."""
    model = ocp.Model(1.0)
    x, u = model.state("x", guess=ocp.Line(1, -0.5)), model.control("u", guess=-1)
    model.set_der(x, u)
    model.minimize(model.integral(u**2) / model.integral((x - model.integral(x)) ** 2))
    model.subject_to([model.at_t0(x) - model.at_tf(x) == 2, model.at_t0(x) == 5])
    solution = model.solve()
    assert (solution.cost, solution.value(model.integral(x))) == pytest.approx((np.pi**2, 4))


def test_a_sweep_through_the_events_of_a_path_constraint():
    model = ocp.Model(1.0)
    x, v, u = model.state("x", initial=0, final=0), model.state("v", initial=1, final=-1), model.control("u")
    wall = model.parameter("wall", 0.3)
    model.set_der(x, v)
    model.set_der(v, u)
    model.subject_to(x <= wall)
    model.minimize(model.integral(u**2) / 2)
    path = model.sweep(wall, to=0.08)
    assert path.success, path.message
    assert path.events[0].p == pytest.approx(0.25)
    for limit in (0.15, 0.1, 0.08):
        (solution,) = path.at(limit)
        assert solution.success
        assert solution.cost == pytest.approx(4 / (9 * limit), rel=1e-5)
