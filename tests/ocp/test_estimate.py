"""The error estimate against known solutions: on every success, the true error is at most ten times mesh_tol."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erf

import ocp


def growth(random):
    """Logistic, from a seed of down to 1e-12 of the capacity."""
    seed, rate = 10 ** random.uniform(-12, -2), random.uniform(30, 90)
    return [seed], lambda x, u, t: rate * x * (1 - x), lambda t: [1 / (1 + (1 / seed - 1) * np.exp(-rate * t))]


def epidemic(random):
    seed, rate = 10 ** random.uniform(-10, -4), random.uniform(60, 300)

    def rates(x, u, t):
        return [-rate * x[0] * x[1], rate * x[1] * (x[0] - 0.25)]

    run = solve_ivp(lambda t, x: rates(x, 0, t), (0, 1), [1, seed], "DOP853", rtol=1e-13, atol=1e-40, dense_output=True)
    return [1, seed], rates, run.sol


def stiffness(random):
    """Prothero and Robinson's, from off the slow solution."""
    rate, frequency = 10 ** random.uniform(1, 7), random.uniform(1, 20)
    return (
        [1.0],
        lambda x, u, t: -rate * (x - ca.sin(frequency * t)) + frequency * ca.cos(frequency * t),
        lambda t: [np.sin(frequency * t) + np.exp(-rate * t)],
    )


def oscillation(random):
    frequency = random.uniform(10, 250)
    return (
        [1, 0],
        lambda x, u, t: [frequency * x[1], -frequency * x[0]],
        lambda t: [np.cos(frequency * t), -np.sin(frequency * t)],
    )


def jumps(random):
    """A lag behind a pulse, a staircase, a square wave or a sawtooth."""
    start, width, count = random.uniform(0.1, 0.8), 10 ** random.uniform(-4, -1), random.uniform(2, 9)
    forcing, edges = [
        (lambda t: ca.if_else(ca.logic_and(t > start, t < start + width), 1, 0), [start, start + width]),
        (lambda t: (t - start) ** 2 < width**2, [start - width, start + width]),
        (lambda t: ca.floor(count * t), np.arange(1, 10) / count),
        (lambda t: ca.sign(ca.sin(np.pi * count * t)), np.arange(1, 10) / count),
        (lambda t: ca.fmod(count * t, 1), np.arange(1, 10) / count),
        (lambda t: ca.fmax(0, width - ca.fabs(t - start)), [start - width, start, start + width]),
    ][random.integers(6)]
    edges = np.unique(np.clip([0, *edges, 1], 0, 1))

    def exact(times):
        values, x = np.zeros(times.size), 0.0
        for a, b in zip(edges, edges[1:]):
            first, second = (float(forcing(ca.DM(a + share * (b - a)))) for share in (1 / 3, 2 / 3))
            level, slope = 2 * first - second, 3 * (second - first) / (b - a)
            own, since = times >= a, np.append(times[times >= a], b) - a
            fading = -np.expm1(-3 * since)
            found = x + (level / 3 - x) * fading + slope * (3 * since - fading) / 9
            values[own], x = found[:-1], found[-1]
        return [values]

    return [0.0], lambda x, u, t: forcing(t) - 3 * x, exact


def pulse(random):
    """Smooth, and far shorter than an interval of the first mesh."""
    middle, width = random.uniform(0.1, 0.9), 10 ** random.uniform(-3.7, -2)
    return (
        [0.0],
        lambda x, u, t: ca.exp(-(((t - middle) / width) ** 2)) / width,
        lambda t: [np.pi**0.5 / 2 * (1 + erf((t - middle) / width))],
    )


def regulator(random):
    """x' = a x + u at the cost ∫x² + u², where a may be so unstable that no simulation could follow it."""
    a, scale = random.uniform(-1, 2), 10 ** random.uniform(0, 2)
    root = np.hypot(a, 1)
    ratio = (a + root) / (root - a)

    def exact(t):
        return [
            (np.exp(-root * scale * t) + ratio * np.exp(root * scale * (t - 2)))
            / (1 + ratio * np.exp(-2 * root * scale))
        ]

    return [1.0], lambda x, u, t: scale * (a * x + u), exact, lambda x, u, t: x**2 + u**2


def tracking(random):
    """The dynamics are trivial, and all that must be resolved is in the control."""
    frequency = random.uniform(5, 80)
    return (
        [0.0],
        lambda x, u, t: u,
        lambda t: [np.sin(frequency * t) / frequency],
        lambda x, u, t: 7 + (u - ca.cos(frequency * t)) ** 2,
    )


def singular(random):
    """A control that enters linearly follows a path, on one singular arc."""
    frequency = random.uniform(2, 25)
    return [0.0], lambda x, u, t: u, lambda t: [np.sin(frequency * t)], lambda x, u, t: (x - ca.sin(frequency * t)) ** 2


def coupled(random):
    matrix = random.standard_normal((4, 4)) * 10 ** random.uniform(0, 1)
    start, (rates, modes) = random.standard_normal(4), np.linalg.eig(matrix)
    return (
        start,
        lambda x, u, t: matrix @ x,
        lambda t: ((modes * np.linalg.solve(modes, start)) @ np.exp(np.outer(rates, t))).real,
    )


KINDS = growth, epidemic, stiffness, oscillation, jumps, pulse, regulator, tracking, singular, coupled


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_the_true_error_in_any_units_and_from_any_origin(kind, seed):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    start, rates, exact, *cost = kind(random)
    size, tolerance = len(start), [1e-6, 1e-4, 1e-7][seed % 3]
    horizon, units = 10 ** random.uniform(-6, 6), 10 ** random.uniform(-9, 9, size)
    spans = np.minimum(np.ptp(exact(np.linspace(0, 1, 300)), axis=1), 1.0)
    origins = units * spans * 10 ** random.uniform(0, 5, size) * (seed % 2 and kind not in (growth, epidemic))
    model = ocp.Model(horizon)
    state = model.state("x", size=size, initial=origins + units * start)
    own = (state - origins) / units, model.control("u") if cost else 0, model.t / horizon
    model.set_der(
        state,
        units * ca.vertcat(*np.atleast_1d(found) if isinstance(found := rates(*own), list) else [found]) / horizon,
    )
    if cost:
        model.minimize(model.integral(cost[0](*own)))
    solution = model.solve(mesh_tol=tolerance)
    assert solution.success, solution.message
    times = np.union1d(np.linspace(0, 1, 300), (solution.mesh[:-1] + 0.37 * np.diff(solution.mesh)) / horizon)
    found, true = (
        (solution.sample(state, horizon * times).reshape(-1, size) - origins) / units,
        np.transpose(exact(times)),
    )
    assert (np.abs(found - true).max(axis=0) / np.ptp(true, axis=0)).max() <= 10 * tolerance


def test_a_decay_keeps_its_relative_accuracy():
    model, times = ocp.Model(1.0), np.linspace(0, 1, 200)
    x = model.state("x", initial=1)
    model.set_der(x, -20 * x)
    assert model.solve().sample(x, times) == pytest.approx(np.exp(-20 * times), rel=2e-3, abs=0)


def test_the_estimate_on_a_fixed_mesh_follows_the_growth():
    """Each interval is accurate, and the phase drifts."""
    model, times = ocp.Model(300.0), np.linspace(0, 300, 5000)
    x = model.state("x", size=2, initial=[1, 0])
    model.set_der(x, [x[1], -x[0]])
    solution = model.solve(intervals=150)
    assert 0.5 < np.abs(solution.sample(x[0], times) - np.cos(times)).max() / 2 / solution.error < 2


def test_the_error_that_chaos_makes_of_small_defects_is_estimated():
    def lorenz(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    model, times = ocp.Model(15.0), np.linspace(0, 15, 600)
    state = model.state("s", size=3, initial=[1, 1, 20])
    model.set_der(state, lorenz(0, state))
    solution = model.solve(intervals=500)
    exact = solve_ivp(lorenz, (0, 15), [1, 1, 20], "DOP853", times, rtol=1e-13, atol=1e-13).y.T
    error = (np.abs(solution.sample(state, times) - exact) / np.ptp(exact, axis=0)).max()
    assert solution.success and error > 1e-6 and solution.error > error / 10


@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("form", ["squares", "distance", "bump"])
def test_a_path_keeps_clear_of_a_narrow_obstacle(offset, form):
    model, centre = ocp.Model(20.0), offset + np.array([470, -0.2])
    p, v = model.state("p", size=2, initial=offset, final=[offset + 1000, offset]), model.control("v", size=2)
    model.set_der(p, v)
    squares = ca.sumsqr(p - centre)
    model.subject_to(
        {"squares": squares >= 4, "distance": ca.sqrt(squares) >= 2, "bump": 1 / (1 + squares) <= 0.2}[form]
    )
    model.minimize(model.integral(ca.sumsqr(v)))
    solution = model.solve()
    assert solution.success
    assert np.linalg.norm(solution.sample(p, np.linspace(9, 10, 100_000)) - centre, axis=1).min() == pytest.approx(
        2, abs=1e-4
    )


def test_a_constraint_on_controls_holds_between_the_nodes():
    model, times = ocp.Model(3.0), np.linspace(0, 3, 9999)
    u = model.control("u", size=2, guess=[1, 0])
    model.subject_to(ca.sumsqr(u) <= 1)
    model.minimize(model.integral(ca.sumsqr(u - model.t * ca.vertcat(ca.cos(5 * model.t), ca.sin(5 * model.t)))))
    assert np.linalg.norm(model.solve().sample(u, times), axis=1).max() < 1 + 1e-5


@pytest.mark.parametrize("kind", ["parameter", "variable"])
def test_a_jump_in_time_that_moves(kind):
    model = ocp.Model(2.0)
    stop = model.parameter("stop", 0.7) if kind == "parameter" else model.variable("stop", guess=0.2)
    model.set_der(x := model.state("x", initial=0), model.t**2 < stop)
    model.minimize((model.at_tf(x) - 1.3) ** 2)
    solution = model.solve()
    assert solution.value(model.at_tf(x)) == pytest.approx(0.7**0.5 if kind == "parameter" else 1.3)
    if kind == "parameter":
        assert solution.result.lam_p == pytest.approx([(1.3 - 0.7**0.5) / 0.7**0.5])
        assert model.solve(p={stop: 1.44}, warm_start=solution).cost == pytest.approx(0.01)


@pytest.mark.parametrize("instant", [lambda t: t == 0.73, lambda t: ca.sin(t) != 0.5])
def test_an_equality_in_time_is_refused(instant):
    model = ocp.Model(2.0)
    model.set_der(model.state("x", initial=0), instant(model.t))
    with pytest.raises(ValueError, match=r"model\.at\("):
        model.solve()


def test_an_equality_of_a_rounded_time_is_a_jump():
    model = ocp.Model(5.0)
    model.set_der(x := model.state("x", initial=0), ca.floor(model.t / 1.3) == 2)
    assert model.solve().sample(x, 5) == pytest.approx(1.3)


def test_a_condition_on_one_value_of_a_control_warns():
    model = ocp.Model(1.0)
    u, held = model.control("u"), model.control("held", hold=0.5)
    model.subject_to(model.at_tf(held) == 1)
    for value in model.at_t0(u), model.at(0.3, u):
        with pytest.warns(UserWarning, match="u is free to jump"):
            model.subject_to(value == 0)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_numpy_functions_treat_symbols_as_plain_sx():
    model = ocp.Model(2.0)
    x = model.state("x", initial=0)
    for function in (
        np.sin,
        np.sum,
        lambda s: np.where(s > 1, s, 2),
        lambda s: np.clip(s, 0, 1),
        lambda s: np.hstack([s, s]),
    ):
        assert str(function(x)) == str(function(ca.SX(x)))
    model.set_der(x, np.interp(model.t, [0, 0.77, 2], [0, 2, 0]))
    assert model.solve().sample(x, 2) == pytest.approx(2, rel=1e-12)


def test_a_tail_that_the_cost_cannot_see_is_owned_up_to():
    model = ocp.Model(100.0)
    x, u = model.state("x", initial=1), model.control("u")
    model.set_der(x, u)
    model.minimize(model.integral(ca.exp(-model.t / 2) * (u**2 + (x - ca.sin(model.t)) ** 2)))
    solution = model.solve()
    assert (solution.kind, "states may be" in solution.message) == ("degenerate", True)


@pytest.mark.parametrize(("horizon", "most"), [(200.0, 10.0), (50.0, 100.0), (1000.0, 4.0)])
def test_a_brief_burst_before_a_deadline_is_resolved(horizon, most):
    """What is stored leaks away, so the heater runs at full power, as late as it can."""
    model = ocp.Model(horizon)
    heat, power = model.state("heat", initial=0, final=1), model.control("power", bounds=(0, most))
    model.set_der(heat, power - heat)
    model.minimize(model.integral(power))
    solution = model.solve()
    assert solution.success
    assert solution.cost == pytest.approx(most * np.log(most / (most - 1)), rel=1e-5)


@pytest.mark.parametrize("bounds", [(None, 1), (-1, None)])
def test_a_control_that_grows_to_an_impulse_is_no_success(bounds):
    model = ocp.Model(ocp.Free(3.0, bounds=(0.1, 10)))
    place, speed = model.state("place", initial=0, final=1), model.state("speed", initial=0, final=0)
    model.set_der(place, speed)
    model.set_der(speed, model.control("force", bounds=bounds))
    model.minimize(model.tf)
    solution = model.solve()
    assert solution.status == "stalled"
    assert "force grows to an impulse" in solution.message
