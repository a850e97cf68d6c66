"""Each kernel against NumPy or CasADi, on random numbers with special values among them, and on bad input."""

import threading
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import ctopt
from ctopt._kernels import active, certificate, programs, units, vectors
from ctopt._kernels.compressed import Compressed, distinct
from ctopt._kernels.dense_factors import DenseFactors, Square
from ctopt._kernels.doubled_factors import DoubledFactors
from ctopt._kernels.elimination import Elimination
from ctopt._kernels.evaluation import Memory
from ctopt._kernels.interior import Condensed, Point, Sides
from ctopt._kernels.pattern import Pattern
from ctopt._kernels.repeats import Graph
from ctopt._kernels.sparse_factors import BlockFactors, SparseFactors
from ctopt._kkt.scaling import Scaling
from ctopt._kkt.system import LEAST_SLOPE, KKTSystem
from ctopt._problem.buffers import Buffered
from ctopt._problem.operations import is_arithmetic
from ctopt._problem.tapes import program_of

SPECIAL = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, 1.0, -1.0])
seeds = pytest.mark.parametrize("seed", range(12))
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def numbers(random, size, special=0.15):
    return np.where(random.random(size) < special, random.choice(SPECIAL, size), random.normal(size=size))


def agree(actual, expected, rtol=1e-11):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=1e-13)


def kkt(random, n, m, density=0.3):
    """A symmetric matrix, and the places of its lower triangle with the Hessian's first."""
    lower = np.tril(random.normal(size=(n + m, n + m)) * (random.random((n + m, n + m)) < density))
    lower[n:, n:] = 0.0
    return lower + np.tril(lower, -1).T, np.nonzero(lower)


def limits(random, size):
    lower = np.where(random.random(size) < 0.3, -np.inf, -1 - random.random(size))
    upper = np.where(random.random(size) < 0.3, np.inf, 1 + random.random(size))
    is_fixed = random.random(size) < 0.25
    return np.where(is_fixed, 0.5, lower), np.where(is_fixed, 0.5, upper)


@seeds
def test_norms_and_sums(seed):
    random = np.random.default_rng(seed)
    a, b = (numbers(random, 2 * seed, 0.1 * (seed % 2))[::2] for _ in range(2))
    agree(vectors.largest(a), np.abs(a).max(initial=0))
    agree([vectors.total(a), vectors.dot(a, b), vectors.length(a)], [np.abs(a).sum(), a @ b, np.sqrt(a @ a)])
    agree(vectors.add_to(a.copy(), 3.0, b), a + 3 * b)


@seeds
def test_products_with_a_pattern(seed):
    random, n, m = np.random.default_rng(seed), 1 + seed, seed % 5
    matrix, places = kkt(random, n, m)
    pattern, (vector, diagonal) = Pattern(*places, n, n + m), random.normal(size=(2, n + m))
    moving = random.integers(0, 2, n + m).astype(float)
    agree(pattern.multiply(matrix[places], vector, moving, diagonal), matrix @ (moving * vector) + diagonal * vector)
    agree(pattern.hessian_sizes(matrix[places][: pattern.curvatures], vector[:n]), np.abs(matrix[:n, :n]) @ vector[:n])
    sizes = np.abs(matrix) @ moving
    sizes[n:] = (np.abs(matrix[n:, :n]) @ np.where(sizes > 0, moving / np.sqrt(sizes), 0)[:n]) ** 2
    agree(pattern.equation_sizes(matrix[places], moving), np.where(sizes > 0, np.minimum(sizes, 1), 1))


@seeds
def test_products_with_a_compressed_matrix(seed):
    random, shape = np.random.default_rng(seed), (seed % 7 + 1, seed + 1)
    places, dense = tuple(random.integers(0, size, 3 * seed) for size in shape), np.zeros(shape)
    entries, vector = random.choice([0.0, -1.5, 1e-300, np.inf, 7.0], 3 * seed), random.normal(size=shape[1])
    np.add.at(dense, places, entries)
    with np.errstate(invalid="ignore"):
        agree(Compressed(*places, entries, *shape).multiply(vector, np.ones(shape[0])), dense @ vector)


@seeds
def test_the_distinct_places_of_terms(seed):
    rows, columns = np.random.default_rng(seed).integers(0, [[4], [1 + seed]], (2, 5 * seed))
    keys, numbers = np.unique(4 * columns + rows, return_inverse=True)
    for found, expected in zip(distinct(rows, columns, 4, 1 + seed), (numbers, keys % 4, keys // 4)):
        np.testing.assert_array_equal(found, expected)


def factors(kind, places, sequence, matrix, diagonal):
    shape = Square(*places, sequence) if kind is DenseFactors else Elimination(*places, sequence, np.inf)
    return kind(shape, matrix[places], diagonal, np.zeros(3))


@seeds
@pytest.mark.parametrize("kind", [DenseFactors, SparseFactors, BlockFactors, DoubledFactors])
def test_factors_in_any_sequence(seed, kind):
    random, n, m = np.random.default_rng(seed), 2 + 3 * seed, seed
    (matrix, places), diagonal, rhs = kkt(random, n, m), random.normal(size=n + m), random.normal(size=n + m)
    found, whole = factors(kind, places, random.permutation(n + m), matrix, diagonal), matrix + np.diag(diagonal)
    assert found.negatives == np.count_nonzero(np.linalg.eigvalsh(whole) < 0)
    agree(found.solve(rhs), np.linalg.solve(whole, rhs), 1e-6)
    assert not np.isfinite(found.solve(rhs * np.nan)).any()


@pytest.mark.parametrize("density", [0.005, 0.02, 1.0])
@pytest.mark.parametrize("kind", [SparseFactors, BlockFactors, DoubledFactors])
def test_factors_with_long_and_padded_columns(kind, density):
    random, n, m = np.random.default_rng(0), 200, 130
    (matrix, places), rhs = kkt(random, n, m, density), random.normal(size=n + m)
    diagonal = np.repeat([50.0, -1.0], [n, m])
    found, whole = factors(kind, places, random.permutation(n + m), matrix, diagonal), matrix + np.diag(diagonal)
    assert found.negatives == np.count_nonzero(np.linalg.eigvalsh(whole) < 0)
    agree(found.solve(rhs), np.linalg.solve(whole, rhs), 1e-8)
    for broken in 0 * diagonal, np.nan * diagonal:
        assert np.isnan(factors(kind, places, np.arange(n + m), 0 * matrix, broken).solve(rhs)).all()


@seeds
@pytest.mark.parametrize("kind", [DenseFactors, DoubledFactors])
def test_stable_factors_need_no_diagonal(seed, kind):
    random, n = np.random.default_rng(seed), 8
    matrix, rhs = np.zeros((2 * n, 2 * n)), random.normal(size=2 * n)
    matrix[n:, :n] = random.normal(size=(n, n)) + 4 * np.eye(n)
    diagonal, places = np.repeat([1e-11, -1e-11], n), np.nonzero(matrix)
    found = factors(kind, places, random.permutation(2 * n), matrix, diagonal)
    assert found.negatives == n
    agree(found.solve(rhs), np.linalg.solve(matrix + matrix.T + np.diag(diagonal), rhs), 1e-7)


@seeds
@pytest.mark.parametrize("kind", [DenseFactors, SparseFactors, BlockFactors, DoubledFactors])
def test_a_matrix_with_special_values_has_no_finite_solution_or_the_right_one(seed, kind):
    random = np.random.default_rng(seed)
    (matrix, places), diagonal = kkt(random, 6, 3), numbers(random, 9, 0.3)
    solution = factors(kind, places, random.permutation(9), matrix, diagonal).solve(np.ones(9))
    kept = np.abs(diagonal) != np.inf
    assert not np.isfinite(solution).all() or (matrix @ solution + diagonal * solution)[kept] == pytest.approx(1)


UNARY = [
    getattr(ca, name)
    for name in [
        "sqrt",
        "sin",
        "cos",
        "tan",
        "exp",
        "log",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "acosh",
    ]
]
UNARY += [ca.atanh, ca.erf, ca.log1p, ca.expm1, ca.fabs, ca.sign, ca.floor, ca.ceil, ca.logic_not]
UNARY += [lambda a: -a, lambda a: a**2, lambda a: 2 * a, lambda a: 1 / a, lambda a: a**np.pi]
BINARY = [ca.plus, ca.minus, ca.times, lambda a, b: a / b, ca.power, ca.atan2, ca.hypot, ca.fmin, ca.fmax, ca.lt, ca.le]
BINARY += [ca.eq, ca.ne, ca.logic_and, ca.logic_or, lambda a, b: ca.if_else(a, b, 0)]


@seeds
def test_a_tape_gives_casadis_numbers_to_the_last_digit(seed):
    random, x, p = np.random.default_rng(seed), ca.SX.sym("x", 5), ca.SX.sym("p", 3)
    nodes = [*x.elements(), *p.elements(), ca.SX(random.normal())]
    for operation in random.permutation(2 * (UNARY + BINARY)):
        operands = random.integers(0, 9 if random.random() < 0.6 else len(nodes), 1 + (operation in BINARY))
        nodes.append(operation(*(nodes[k] for k in operands)))
    function = ca.Function("f", [x, p], [ca.vertcat(*nodes[::2]), ca.diag(ca.vertcat(*nodes[1::2]))])
    inputs = [np.ones(5), np.ones(3)]
    reference, fast = Buffered(function, inputs, True), Buffered(function, inputs, True)
    fast()
    fast.speed_up()
    assert isinstance(fast.compute, programs.Program)
    for _ in range(30):
        inputs[0][:], inputs[1][:] = numbers(random, 5, 0.3), numbers(random, 3, 0.3)
        np.testing.assert_array_equal(fast(), reference())


@seeds
def test_a_mapped_tape_gives_casadis_numbers_to_the_last_digit(seed):
    random, x, p = np.random.default_rng(seed), ca.SX.sym("x", 4), ca.SX.sym("p", seed % 3)
    nodes, count = [*x.elements(), *p.elements(), ca.SX(random.normal())], 8 + 3 * seed
    for operation in random.permutation(UNARY + BINARY):
        nodes.append(operation(*(nodes[k] for k in random.integers(0, len(nodes), 1 + (operation in BINARY)))))
    inner = ca.Function("f", [x, p], [ca.vertcat(*nodes[::2]), ca.diag(ca.vertcat(*nodes[1::2])), x[0]])
    z, q = ca.MX.sym("z", 4 * count), ca.MX.sym("q", p.numel())
    first, second, _ = inner.map(count)(ca.reshape(2 * z, 4, count), q)
    function = ca.Function("graph", [z, q], [first, second, ca.gradient(ca.sum2(first[3, :]), z)])
    inputs = [np.ones(4 * count), np.ones(p.numel())]
    reference, fast = Buffered(function, inputs), Buffered(function, inputs)
    fast()
    slow = fast.compute
    fast.speed_up()
    assert fast.compute is not slow and not is_arithmetic(fast._rebuilt.function)
    for _ in range(10):
        inputs[0][:], inputs[1][:] = numbers(random, 4 * count, 0.2), numbers(random, p.numel(), 0.2)
        np.testing.assert_array_equal(fast(), reference())


@pytest.mark.parametrize(
    ("count", "inputs", "outputs"), [(3, [6], [2]), (3, [5], [3]), (-1, [0], [0]), (3, [], [3]), (3, [6], [3, 3])]
)
def test_a_mapped_tape_refuses_vectors_of_the_wrong_size(count, inputs, outputs):
    x = ca.SX.sym("x", 2)
    program = program_of(ca.Function("f", [x], [x[0] * x[1]]), [np.zeros(2)], np.zeros(1), [0])
    with pytest.raises(ValueError, match="wrong"):
        programs.AtPoints(program, count, list(map(np.zeros, inputs)), list(map(np.zeros, outputs)))()


def test_a_tape_with_an_unknown_operation_stays_with_casadi():
    x = ca.SX.sym("x")
    buffered = Buffered(ca.Function("f", [x], [ca.erfinv(x)]), [np.array([0.3])])
    before = buffered().copy()
    buffered.speed_up()
    assert not isinstance(buffered.compute, programs.Program) and buffered() == before


def test_a_long_loop_of_solves_gives_the_same_answers_throughout():
    x = ca.SX.sym("x", 30)
    nlp = {"x": x, "f": ca.sum1(ca.cosh(x - 1)), "g": ca.sin(x[1:]) + x[:-1] ** 2}
    problem = ctopt.Problem(nlp, ubg=1)
    results = [ctopt.solve(problem) for _ in range(16)]
    assert isinstance(problem._canonical.evaluator.first_function.compute, programs.Program)
    assert results[0].success and all(np.array_equal(result.x, results[0].x) for result in results)


def test_the_last_two_outputs_are_remembered():
    inputs, tally = np.zeros(1), np.zeros(3)
    memory = Memory(1, lambda: np.copyto(memory.output, 2 * inputs), True, tally)
    for inputs[0], calls in zip([1, 2, 1, 1, 2, 3, 1, np.nan], [1, 2, 2, 2, 2, 3, 4, 5]):
        agree(memory.at(inputs), 2 * inputs)
        assert memory.calls == tally[2] == calls


@seeds
def test_pairs(seed):
    random, size, n = np.random.default_rng(seed), 3 * seed, seed
    (lower, upper), unknowns = limits(random, size), 2 * numbers(random, size)
    sides = active.sides_of(unknowns, lower, upper)
    agree(sides, np.where((unknowns < lower) | (lower == upper), -1, unknowns > upper))
    values, multipliers, free, held = active.held_on(sides, unknowns, lower, upper)
    agree(values, np.where(lower == upper, lower, np.clip(unknowns, lower, upper)))
    agree([multipliers, free, held], [unknowns - values, sides == 0, sides != 0])
    moving, trailing = np.r_[free[:n], held[n:]], np.r_[held[:n], -free[n:]]
    divisors = np.maximum(moving, 1e-80)
    expected = moving, divisors, trailing + 0.3 * moving, trailing / divisors + 0.3
    agree(active.symmetric_form(n, free, held, 0.3, 1e-80), expected)
    agree(active.relative_move(n, unknowns, values, free)[0], (unknowns * free / np.maximum(np.abs(values), 1))[:n])
    corners = np.minimum(np.minimum(np.abs(unknowns - lower), np.abs(unknowns - upper)), 1)
    agree(active.margins(n, unknowns, lower, upper, free), np.where(lower == upper, 1, corners / 2) * np.abs(trailing))


@seeds
def test_units_and_sizes(seed):
    random, n, m = np.random.default_rng(seed), 2 + seed, seed % 4
    (lower, upper), x, move = limits(random, n), numbers(random, n), numbers(random, n)
    problem = SimpleNamespace(lbx=lower, ubx=upper, x_scale=random.random(n))
    sizes, ahead = np.maximum(np.abs(x), problem.x_scale), x + move
    agree(units.nominal_units(problem, x), np.where(lower < upper, np.minimum(sizes, upper - lower), sizes))
    agree(
        units.nudged(problem, x, move),
        np.where((lower < ahead) & (ahead < upper), ahead, (x - move).clip(lower, upper)),
    )
    agree(units.finite_sizes(x, move), np.nan_to_num(np.abs(np.r_[x, move]), posinf=0))
    (matrix, places), gradient, unit = kkt(random, n, m, 0.6), random.random(n), 1 + random.random(n)
    matrix, moving = np.abs(matrix), unit * (lower < upper)
    sample = np.r_[gradient, matrix[places]]
    found = units.Sizes(Pattern(*places, n, n + m), problem, unit, sample, sample, 0.2, 0.01)
    agree(found.row_units, [row.max() or 1 for row in matrix[n:, :n] * moving])
    agree(found.cost_unit, max((gradient * moving).max(), 0.2 * (matrix[:n, :n] * np.outer(moving, moving)).max()) or 1)
    of_cost = gradient @ moving + moving @ np.tril(matrix[:n, :n]) @ moving
    agree(found.per_function(sample), np.r_[matrix[n:, :n] @ moving, of_cost])


def test_a_ballot_finds_levels_that_satisfy_every_vote():
    random = np.random.default_rng(0)
    of_rows, of_columns = np.append(random.normal(size=4), 0), np.append(random.normal(size=5), 0)
    rows, columns = (np.ravel(part) for part in np.indices((5, 6)))
    ballot = units.Ballot(rows, columns, of_rows[rows] - of_columns[columns], np.ones(30), 4, 5)
    assert [ballot.sweep(0.0, 1.0) for _ in range(300)][-1] < 1e-9
    assert ballot.levels == pytest.approx(of_columns, abs=1e-7)


@seeds
def test_the_certificates_sums(seed):
    random, n, m = np.random.default_rng(seed), 2 + seed, seed % 4
    (lower, upper), total, slope = limits(random, n + m), random.random(n + m), numbers(random, n)
    values, multipliers = numbers(random, n + m), numbers(random, n + m)
    problem = SimpleNamespace(lbx=lower[:n], ubx=upper[:n], lbg=lower[n:], ubg=upper[n:])
    iterate = values[:n], multipliers[:n], multipliers[n:]
    defects, gaps, stake = certificate.shortfalls(problem, iterate, 1.0, values[n:], slope, total)
    violations = np.maximum(np.maximum(lower - values, values - upper), 0)
    agree(defects, np.r_[np.abs(slope + multipliers[:n]), violations[n:]])
    agree(gaps, np.abs(np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, values)) - values))
    agree(
        stake, np.abs(multipliers) @ np.maximum(gaps - 32 * np.finfo(float).eps * np.r_[abs(values[:n]), total[n:]], 0)
    )
    assert certificate.is_within(defects, 5 * total) == np.all(defects <= 5 * total)


@seeds
def test_the_terms_of_an_ordinary_point(seed):
    random, n, m = np.random.default_rng(seed), 2 + seed, 1 + seed % 4
    (matrix, places), x, lam_g = kkt(random, n, m, 0.6), 1 + random.random(n), random.normal(size=m)
    gradient, g, jacobian, free = 1 + random.random(n), random.normal(size=m), matrix[n:, :n], np.full(n, np.inf)
    functions, scaling = SimpleNamespace(has_cost=True), SimpleNamespace(units=np.ones(n + m), cost_unit=1.0)
    problem = SimpleNamespace(x0=x, lbx=-free, ubx=free, x_scale=np.ones(n), given_scale=0.0, functions=functions)
    point = x, np.ones(n), lam_g, g, gradient + lam_g @ jacobian, matrix[places]
    pattern = Pattern(*places, n, n + m)
    balanced, total, least, *_ = certificate.term_sizes(pattern, problem, scaling, point, None, (1e2, 1e9), 1e-6)
    agree(balanced[:n], gradient + np.abs(lam_g) @ np.abs(jacobian))
    agree(total - least, np.r_[balanced[:n], np.abs(g)] + np.abs(matrix[:, :n]) @ x)


def interior_point(random, n, m):
    x, (matrix, _), (lower, upper) = ca.SX.sym("x", n), kkt(random, n, m, 0.5), limits(random, n + m)
    nlp = {"x": x, "f": ca.bilin(matrix[:n, :n] + 9 * np.eye(n), x, x) / 2, "g": matrix[n:, :n] @ x + x[0]}
    problem = ctopt.Problem(nlp, lbx=lower[:n], ubx=upper[:n], lbg=lower[n:], ubg=upper[n:])._canonical
    system = KKTSystem(problem, Scaling(random.normal(size=n + m), 1 + random.random(n + m), 3.0, np.ones(n)))
    layout, values = Sides(system, LEAST_SLOPE), system.scaled(random.uniform(-0.9, 0.9, n + m))
    return Point(layout, layout.packed(values, random.normal(size=n + m), 0.2))


@seeds
def test_a_step_solves_the_linearised_homotopy(seed):
    """For a QP, only slack × multiplier is not linear."""
    point = interior_point(np.random.default_rng(seed), 4 + seed, seed % 3)
    layout, system = point.layout, point.layout.system
    derivative = Condensed(point, system.matrix(point.leading, point.leading), 0.0, 1e-12)
    derivative.factors = system.factoriser.factor(derivative.matrix, derivative.diagonal)
    step, _ = derivative.direction(point.residual, 0.05, (1e-9, 1e-9))
    slacks, multipliers = np.split(point.z[layout.size :], 2)
    moves, changes = np.split(step[layout.size :], 2)
    agree(slacks * multipliers + slacks * changes + multipliers * moves, 0.05, 1e-9)
    assert Point(layout, point.z + step).residual == pytest.approx(0, abs=1e-7)
    agree([point.logarithms, point.violation], [np.log(slacks).sum(), np.abs(point.residual[layout.variables :]).sum()])
    reach = min(*point.reach(step), 1e3)
    assert reach == 1e3 or (point.z + reach * step)[layout.size :].min() == pytest.approx(0, abs=1e-12)
    ahead, behind = (Point(layout, point.z + t * step) for t in (1e-6, -1e-6))
    change = (ahead.f - behind.f) / 3 - 0.05 * (ahead.logarithms - behind.logarithms)
    assert derivative.slope(step, 0.05) == pytest.approx(change / 2e-6, rel=1e-5, abs=1e-6)


def test_no_bad_argument_gets_past_a_door():
    random = np.random.default_rng(0)
    (matrix, places), point, one, tally = kkt(random, 4, 2, 0.9), interior_point(random, 4, 2), np.ones(6), np.zeros(3)
    pattern, shape, square = (
        Pattern(*places, 4, 6),
        Elimination(*places, np.arange(6), 1e9),
        Square(*places, np.arange(6)),
    )
    table, system = programs.parse(b"@0 = input[0][5];\n@0 = sq(@0);\noutput[0][5] = @0;"), point.layout.system
    calls = [
        (Pattern, *places, 4, 6),
        (pattern.multiply, matrix[places], one, one, one),
        (Compressed, *places, matrix[places], 6, 6),
        (Compressed(*places, matrix[places], 6, 6).multiply, one, one.copy()),
        (distinct, *places, 6, 6),
        (Elimination, *places, np.arange(6), 1e9),
        (Square, *places, np.arange(6)),
        *((kind, shape, matrix[places], one, tally) for kind in (SparseFactors, BlockFactors, DoubledFactors)),
        (DenseFactors, square, matrix[places], one, tally),
        (SparseFactors(shape, matrix[places], one, tally).solve, one),
        (vectors.dot, one, one),
        (vectors.refinement, one, np.copy, np.copy, 1e-3, one),
        (active.held_on, np.zeros(6, np.int8), one, one, one),
        (active.margins, 4, one, one, one, one),
        (certificate.allowance, 1e-8, one, one),
        (system.evaluate, one, one),
        (Point, point.layout, point.z),
        (point.moved, point.z, 0.1, 0.1, point.z, 0.1),
        (programs.Program, table, np.zeros(0), [one], one.copy(), [0]),
        (Graph, table, np.ones(3)),
        (lambda nodes: Graph(table, np.ones(3)).forms(nodes, np.array([2])), np.array([0, 1])),
    ]
    for call, *arguments in calls:
        call(*arguments)
        for k, good in enumerate(arguments):
            wrong = ["text", object()]
            if isinstance(good, np.ndarray) and good.size:
                wrong += [good[:-1]] if good is not table else []
                wrong += [good + 10**6, good - 10**6] if good.dtype.kind == "i" and good.itemsize > 1 else []
            for bad in wrong:
                with pytest.raises((TypeError, ValueError, IndexError, AttributeError)):
                    call(*arguments[:k], bad, *arguments[k + 1 :])


def test_another_thread_runs_during_a_factorisation():
    order, stop, turns = 900, threading.Event(), [0]
    places = np.tril_indices(order)
    shape, matrix = Elimination(*places, np.arange(order), np.inf), np.ones(places[0].size)
    arguments = shape, matrix, np.ones(order), np.zeros(3)

    def count():
        while not stop.wait(1e-4):
            turns[0] += 1

    (other := threading.Thread(target=count)).start()
    before, _, after = turns[0], SparseFactors(*arguments), turns[0]
    stop.set()
    other.join()
    assert after > before + 1  # with the GIL held, it would get one turn at most
