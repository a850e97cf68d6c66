"""An assembly against the same NLP written out in SX."""

import pickle

import casadi as ca
import numpy as np
import pytest

import ctopt

N, PARAMETERS, ROWS = 12, 2, 5


def random_map(random, height, columns):
    count = 2 * height
    return random.integers(0, height, count), random.choice(columns, count), random.uniform(-1, 1, count)


def applied(terms, height, z):
    matrix = np.zeros((height, z.numel()))
    np.add.at(matrix, terms[:2], terms[2])
    return ca.sparsify(ca.DM(matrix)) @ z


def both_forms(seed):
    """Parts with few points and with many, which CasADi and the kernel evaluate."""
    random, a, b = np.random.default_rng(seed), ca.SX.sym("a", 3), ca.SX.sym("b", 2)
    outputs = ca.vertcat(ca.sumsqr(a - b[0]) + ca.cos(a[0] * a[2]) / 9, a[1] + ca.sin(a[0] * b[1]) * a[2] / 9, b[0])
    x, p = ca.SX.sym("x", N), ca.SX.sym("p", PARAMETERS)
    z, element, parts = ca.vertcat(x, p, 1), ctopt.Element(outputs, a, b), []
    linear = random_map(random, ROWS + 1, np.arange(z.numel()))
    sums = applied(linear, ROWS + 1, z)
    for count in 3, 21:
        unknowns = random_map(random, 3 * count, np.arange(z.numel()))
        givens = random_map(random, 2 * count, np.arange(N, z.numel()))
        targets = np.column_stack((np.full(count, -1), random.integers(-2, ROWS, (count, 2))))
        inputs = (ca.reshape(applied(own, size * count, z), size, count) for own, size in ((unknowns, 3), (givens, 2)))
        values = ca.Function("values", [a, b], [outputs])(*inputs)
        for point, output in np.argwhere(targets > -2).tolist():
            sums[int(targets[point, output]) + 1] += values[output, point]
        parts.append((element, unknowns, givens, targets))
    assembly = ctopt.Assembly((N, PARAMETERS, ROWS), parts, (linear[0] - 1, *linear[1:]))
    return assembly, {"x": x, "p": p, "f": sums[0], "g": sums[1:]}


@pytest.mark.parametrize("seed", range(5))
def test_its_graphs_are_those_of_the_written_problem(seed):
    assembly, nlp = both_forms(seed)
    random = np.random.default_rng(seed)
    x, p, weight, multipliers = (random.normal(size=size) for size in (N, PARAMETERS, 1, ROWS))
    hessian = ca.triu(ca.hessian(weight * nlp["f"] + ca.dot(multipliers, nlp["g"]), nlp["x"])[0])
    written = ca.Function(
        "written", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"], ca.jacobian(nlp["g"], nlp["x"]), hessian]
    )
    values = ca.Function("values", [assembly["x"], assembly["p"]], [assembly["f"], assembly["g"]])(x, p)
    slopes = assembly.derivatives["jac_g"](x, p)[1], assembly.derivatives["hess_lag"](x, p, weight, multipliers)
    for found, expected in zip((*values, *slopes), written(x, p), strict=True):
        assert found.full() == pytest.approx(expected.full(), abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_it_has_the_solution_and_the_sensitivities_of_the_written_problem(seed):
    found, expected = (ctopt.solve(ctopt.Problem(nlp, p=[0.3, -0.4], lbg=0, ubg=0)) for nlp in both_forms(seed))
    assert found.success and expected.success
    for name in "x", "lam_g", "lam_p":
        assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=1e-7)
    assert found.sensitivity() == pytest.approx(expected.sensitivity(), abs=1e-6)


def test_a_pickled_problem_takes_the_same_steps():
    problem = ctopt.Problem(both_forms(0)[0], p=[0.3, -0.4], lbg=0, ubg=0)
    assert np.array_equal(ctopt.solve(pickle.loads(pickle.dumps(problem))).x, ctopt.solve(problem).x)


def test_linear_terms_alone_make_a_linear_program():
    nlp = ctopt.Assembly((2, 0, 1), [], ([-1, -1, 0, 0], [0, 1, 0, 1], [1, 2, 1, 1]))
    problem = ctopt.Problem(nlp, lbx=0, lbg=1)
    assert ctopt.solve(problem).x == pytest.approx([1, 0], abs=1e-9)
    assert ctopt.compare(problem).agree


A, B = ca.SX.sym("a"), ca.SX.sym("b")
ONE = [0], [0], [1.0]


def test_a_root_of_a_given_that_is_always_zero_leaves_the_sensitivity_finite():
    part = ctopt.Element((A - ca.sqrt(B)) ** 2, A, B), ([0, 0], [0, 1], [1.0, -1.0]), None, [[-1]]
    result = ctopt.solve(ctopt.Problem(ctopt.Assembly((1, 1, 0), [part]), p=2.0))
    assert (result.x[0], result.sensitivity()[0, 0]) == pytest.approx((2, 1))


def test_ipopt_takes_its_derivatives():
    nlp, data = both_forms(0)[0], {"p": [0.3, -0.4], "lbg": 0, "ubg": 0}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    answer = ca.nlpsol("solver", "ipopt", dict(nlp), nlp.derivatives | quiet)(**data)
    assert float(answer["f"]) == pytest.approx(ctopt.solve(ctopt.Problem(nlp, **data)).f)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ctopt.Element(A * B, A), "uses b"),
        (lambda: ctopt.Element(A, A, A), "distinct symbols"),
        (lambda: ctopt.Element(A, 2 * A), "distinct symbols"),
        (lambda: ctopt.Element(ca.MX.sym("a"), A), "must be SX"),
        (lambda: ctopt.Assembly((1, 0), []), "sizes"),
        (lambda: ctopt.Assembly(5, []), "sizes"),
        (lambda: ctopt.Assembly((0, 0, 0), []), "sizes"),
        (lambda: ctopt.Assembly((1, 0, 0), [], ONE), "rows of linear"),
        (lambda: ctopt.Assembly((1, 0, 1), [], ([0], [0, 1], [1])), "three lists"),
        (lambda: ctopt.Assembly((1, 0, 1), [(A, ONE, ONE, [[0]])]), "ctopt.Element"),
        (lambda: ctopt.Assembly((1, 0, 1), [(ctopt.Element(A * B, A, B), ONE, ONE, [[0]])]), "columns of the givens"),
        (lambda: ctopt.Assembly((1, 0, 1), [(ctopt.Element(A * B, A, B), ONE, ONE, [0])]), "shape"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
