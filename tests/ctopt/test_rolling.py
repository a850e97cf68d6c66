"""A flat model that repeats itself is rolled up into elements. CasADi's own derivatives of it are the reference."""

import pickle

import casadi as ca
import numpy as np
import pytest
import scipy

import ctopt
from ctopt._problem.assembled import Assembled

UNARY = ca.sin, ca.tanh, ca.atan, lambda a: -a, lambda a: a * a, lambda a: 2 * a, lambda a: ca.sqrt(a * a + 1), ca.fabs
BINARY = (
    *(ca.plus, ca.minus, ca.times) * 3,
    lambda a, b: a / (2 + b * b),
    lambda a, b: (1 + a * a) ** ca.sin(b),
    lambda a, b: (1 + a * a) ** 0.3 * b,
    lambda a, b: ca.if_else(a < b, a, 3 * b),
    ca.fmax,
)


def random_model(seed):
    """Stages of one random form, with data of their own, in rows and in long sums, and with an odd end."""
    random, stages, width = np.random.default_rng(seed), 100, 3
    x, p = ca.SX.sym("x", width, stages + 1), ca.SX.sym("p", 2)
    inputs = ca.SX.sym("z", 2 * width + 4)
    pool = inputs.elements() + [ca.SX(0.5)]
    for _ in range(40):
        a, b = (pool[k] for k in (random.integers(len(pool)), -random.integers(1, 6)))
        is_unary = random.random() < 0.3
        pool.append(UNARY[random.integers(len(UNARY))](b) if is_unary else BINARY[random.integers(len(BINARY))](a, b))
    stage = ca.Function("stage", [inputs], [ca.vertcat(*pool[-12::3], pool[-1])])
    data = random.normal(size=(stages, 2)).round(1 + seed % 4)  # some are 0 or 1, or coincide
    outputs = [stage(ca.vertcat(x[:, k], x[:, k + 1], p, data[k])) for k in range(stages)]
    rows = [x[:, k + 1] - x[:, k] - 0.1 * own[:width] for k, own in enumerate(outputs)]
    rows += [
        ca.dot(data[:, 0], x[0, 1:].T) - p[0],
        ca.sum2(x[1, :]) / 3,
        x[0, 0],
        ca.SX(4),
        x[0, 1] * p[1] - x[2, 7] ** 3,
    ]
    rows.append(-sum(own[3] * weight for own, weight in zip(outputs, data[:, 1])))
    cost = 0.3 * sum(own[4] for own in outputs) - ca.sumsqr(x - 1) / 7 + ca.exp(x[0, -1] * p[0]) + 2
    return {"x": ca.vec(x), "p": p, "f": cost, "g": ca.vertcat(*rows)}


def is_rolled(problem):
    return isinstance(problem._canonical.functions, Assembled)


def assert_casadis_numbers(nlp, problem, seed=0):
    x, p, g, random = nlp["x"], nlp.get("p", ca.SX(0, 1)), nlp["g"], np.random.default_rng(seed)
    at, values, multipliers, direction = (random.normal(size=own.numel()) for own in (x, p, g, p))
    lagrangian = nlp["f"] + ca.dot(multipliers, g)
    hessian, gradient = ca.hessian(lagrangian, x)
    outputs = [nlp["f"], g, gradient, ca.vertcat(ca.triu(hessian), ca.jacobian(g, x))]
    evaluator = problem._canonical.evaluator
    found = [np.copy(own) for own in evaluator.first(at, values, 1.0, multipliers)]
    nonzeros = evaluator.second(at, values, 1.0, multipliers)
    found.append(scipy.sparse.coo_array((nonzeros, evaluator.places), outputs[3].shape).toarray())
    if p.numel():
        outputs += [ca.gradient(lagrangian, p), ca.jtimes(ca.vertcat(gradient, g), p, ca.SX(direction))]
        found.append(evaluator.parameter_gradient(at, values, multipliers))
        found.append(evaluator.along_parameters(at, values, multipliers, direction))
    for ours, theirs in zip(found, ca.Function("reference", [x, p], outputs)(at, values), strict=True):
        np.testing.assert_allclose(np.ravel(ours), theirs.full().ravel(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_random_stages_have_casadis_values_and_derivatives(seed):
    problem = ctopt.Problem(nlp := random_model(seed))
    assert is_rolled(problem) or seed % 4 == 0  # data that are often 0 or 1 leave too many forms
    assert_casadis_numbers(nlp, problem, seed)


def pendulum(scheme, stages=150, offset=0.0):
    """From rest to an angle p, by least effort."""
    x, u, p, h = ca.SX.sym("x", 2, stages + 1), ca.SX.sym("u", stages), ca.SX.sym("p"), 3 / stages

    def rate(state, push):
        return ca.vertcat(state[1], push - ca.sin(state[0] - offset) - 0.1 * ca.tanh(state[1]))

    def step(state, push):
        return h * rate(state + h / 2 * rate(state, push), push)

    if scheme == "single":
        states = [x[:, 0]]
        for push in u.elements():
            states.append(states[-1] + step(states[-1], push))
        rows = [x[:, k] - states[k] for k in range(1, stages + 1)]
    elif scheme == "multiple":
        rows = [x[:, k + 1] - x[:, k] - step(x[:, k], u[k]) for k in range(stages)]
    else:  # each rate is shared by two intervals
        rates = [rate(x[:, k], u[min(k, stages - 1)]) for k in range(stages + 1)]
        rows = [x[:, k + 1] - x[:, k] - h / 2 * (rates[k] + rates[k + 1]) for k in range(stages)]
    rows += [x[:, 0] - [offset, 0], x[0, -1] - offset - p]
    return {"x": ca.veccat(x, u), "p": p, "f": h * ca.sumsqr(u), "g": ca.vertcat(*rows)}


@pytest.mark.parametrize("scheme", ["single", "multiple", "trapezoid"])
def test_solutions_and_sensitivities_are_ipopts(scheme):
    nlp, data = pendulum(scheme, 70 if scheme == "single" else 150), {"lbg": 0, "ubg": 0, "p": 1.0}
    problem = ctopt.Problem(nlp, **data)
    assert is_rolled(problem) is (scheme != "single")
    solver = ca.nlpsol("ipopt", "ipopt", nlp, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    ends = [solver(**data | {"p": p}) for p in (1 - 1e-4, 1.0, 1 + 1e-4)]
    result = ctopt.solve(pickle.loads(pickle.dumps(problem)))
    assert result.x == pytest.approx(ends[1]["x"].full().ravel(), abs=1e-6)
    assert result.lam_p == pytest.approx(float(ends[1]["lam_p"]), rel=1e-6)
    assert np.ravel(result.sensitivity()) == pytest.approx(
        (ends[2]["x"] - ends[0]["x"]).full().ravel() / 2e-4, abs=1e-4
    )


def test_short_rows_round_as_they_were_written():
    nlp = pendulum("multiple", offset=1e9)
    at = np.random.default_rng(0).normal(size=nlp["x"].numel())
    at[:302:2] += 1e9
    problem = ctopt.Problem(nlp, x0=at, p=0.3)
    assert is_rolled(problem)
    expected = ca.Function("g", [nlp["x"], nlp["p"]], [nlp["g"]])(at, 0.3)
    assert np.array_equal(ctopt.solve(problem, max_steps=0).g, expected.full().ravel())


def test_rows_that_are_all_linear_need_no_element():
    x, matrix = ca.SX.sym("x", 40), np.random.default_rng(0).normal(size=(60, 40))
    problem = ctopt.Problem(nlp := {"x": x, "f": ca.sum1(x), "g": ca.mtimes(matrix, x)}, lbg=-1, ubg=1)
    assert_casadis_numbers(nlp, problem)
    expected = scipy.optimize.linprog(np.ones(40), np.vstack((matrix, -matrix)), np.ones(120), bounds=(None, None))
    assert (is_rolled(problem), ctopt.solve(problem).f) == (True, pytest.approx(expected.fun))


def test_a_constraint_that_cannot_be_met_and_a_nan_are_named():
    nlp = pendulum("multiple")
    limits = np.append(np.full(302, np.inf), np.full(150, 0.01))
    assert ctopt.solve(ctopt.Problem(nlp, p=1, lbg=0, ubg=0, lbx=-limits, ubx=limits)).status == "infeasible"
    with pytest.raises(ValueError, match=r"g\[303\] holds a NaN constant"):
        ctopt.Problem(nlp | {"g": ca.vertcat(nlp["g"], np.nan * nlp["x"][0])})


def test_terms_that_cancel_in_a_long_sum_still_do():
    x, offsets, row = ca.SX.sym("x", 400), np.random.default_rng(0).uniform(1e9, 2e9, 400), 0
    for entry, offset in zip(x.elements(), offsets):
        row = row + (offset + entry * ca.sin(entry)) - offset
    at = np.linspace(0, 1, 400)
    problem = ctopt.Problem({"x": x, "f": ca.sumsqr(x), "g": row}, x0=at)
    assert is_rolled(problem)
    assert ctopt.solve(problem, max_steps=0).g[0] == float(ca.Function("row", [x], [row])(at))
