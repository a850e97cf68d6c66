"""Seeded problems with planted answers, in units from 1e-10 to 1e10 and with origins up to 1e9 units away.

Every answer is judged in the first units, against what was planted.
"""

import os

import casadi as ca
import numpy as np
import pytest

import ctopt
from ctopt._kkt.system import Iterate
from ctopt._results.verdict import measured

SEEDS = range(int(os.environ.get("CTOPT_SEEDS", 60)))
EPS = np.finfo(float).eps


class Disguise:
    """Other units and origins for the variables, the rows and the cost."""

    def __init__(self, random, variables, rows, decades=10, shift=9):
        self.units, self.row_units, (self.cost_unit,) = (
            10 ** random.uniform(-decades, decades, size) for size in (variables, rows, 1)
        )
        self.origins, self.row_origins, (self.cost_origin,) = (
            10 ** random.uniform(0, shift, size) * random.choice([-1, 0, 0, 1], size) for size in (variables, rows, 1)
        )
        self.resolution = EPS * max(np.abs(self.origins).max(), np.abs(self.row_origins).max(initial=0))

    def hide(self, x):
        return (x + self.origins) / self.units

    def reveal(self, y):
        return y * self.units - self.origins

    def problem(self, define, x0, lbx=-np.inf, ubx=np.inf, lbg=0.0, ubg=0.0):
        y = ca.SX.sym("y", self.units.size)
        f, g = define(y * self.units - self.origins)
        g = (ca.vertcat(ca.SX(0, 1), g) + self.row_origins) / self.row_units if self.row_units.size else None
        lbg, ubg = ((limit + self.row_origins) / self.row_units for limit in (lbg, ubg))
        nlp = {"x": y, "f": (f + self.cost_origin) / self.cost_unit, "g": g}
        return ctopt.Problem(nlp, x0=self.hide(x0), lbx=self.hide(lbx), ubx=self.hide(ubx), lbg=lbg, ubg=ubg)


def planted(random):
    """A strictly convex cost, convex inequalities, linear equalities and bounds, and their one minimiser."""
    n = int(random.integers(1, 8))
    equalities, inequalities = int(random.integers(0, (n + 1) // 2)), int(random.integers(0, 4))
    m, best = equalities + inequalities, random.standard_normal(n)
    root, rows, ridge = random.standard_normal((n, n)), random.standard_normal((m, n)), random.standard_normal(n) / 2
    bends = np.append(np.zeros(equalities), random.uniform(0, 0.5, inequalities) * (random.random(inequalities) < 0.6))
    active = np.zeros(n + inequalities, dtype=bool)
    active[random.permutation(n + inequalities)[: random.integers(0, n - equalities + 1)]] = True
    pulls = random.uniform(0.2, 2, n + inequalities) * active
    sides, lam_g = random.choice([-1, 1], n), np.append(random.standard_normal(equalities), pulls[n:])
    slope = -rows.T @ lam_g - sides * pulls[:n]

    def define(x):
        d = x - best
        f = ca.dot(slope, d) + ca.sumsqr(ca.DM(root) @ d) / (2 * n) + ca.sumsqr(d) / 4 + ca.cosh(ca.dot(ridge, d))
        return f, ca.DM(rows) @ d + bends * ca.sumsqr(d) if m else ca.SX(0, 1)

    room = np.where(random.random((2, n)) < 0.5, np.inf, random.uniform(0.2, 3, (2, n)))
    data = {
        "x0": np.where(random.random(n) < 0.3, 0.0, best + random.standard_normal(n)),
        "lbx": best - np.where(active[:n] & (sides < 0), 0.0, room[0]),
        "ubx": best + np.where(active[:n] & (sides > 0), 0.0, room[1]),
        "lbg": np.append(np.zeros(equalities), np.full(inequalities, -np.inf)),
        "ubg": np.append(np.zeros(equalities), random.uniform(0.2, 2, inequalities) * ~active[n:]),
    }
    return define, data, Iterate(best, sides * pulls[:n], lam_g)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_planted_minimum_is_found_in_any_units(seed):
    random = np.random.default_rng(seed)
    define, data, (best, _, lam_g) = planted(random)
    disguise = Disguise(random, best.size, lam_g.size)
    result = ctopt.solve(disguise.problem(define, **data))
    assert result.success, result.message
    assert disguise.reveal(result.x) == pytest.approx(best, abs=1e-7 + 1e3 * disguise.resolution)


@pytest.mark.parametrize("seed", SEEDS)
@np.errstate(all="ignore")
def test_the_verdict_on_a_point_is_the_same_in_any_units(seed):
    """The planted point passes, and no point 1e-5 away from it does."""
    random = np.random.default_rng([1, seed])
    define, data, (best, lam_x, lam_g) = planted(random)
    near = (best + 1e-5 * random.choice([-1, 1], best.size)).clip(data["lbx"], data["ubx"])
    for disguise in Disguise(random, best.size, lam_g.size, 0, 0), Disguise(random, best.size, lam_g.size, 8, 5):
        problem = disguise.problem(define, **data)
        multipliers = lam_x * disguise.units / disguise.cost_unit, lam_g * disguise.row_units / disguise.cost_unit
        verdicts = [
            measured(problem._canonical, Iterate(disguise.hide(x), *multipliers)).holds(1e-8) for x in (best, near)
        ]
        assert verdicts == [True, np.array_equal(near, best)]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("feasible", [False, True])
def test_a_schedule_that_misses_its_deadline_by_a_little(seed, feasible):
    """A chain of jobs, beside a variable of its own. The margin is as little as 1e-12 of the offset."""
    random = np.random.default_rng([2, seed])
    jobs, offset = int(random.integers(1, 6)), 10 ** random.uniform(3, 9)
    durations, margin = random.uniform(0.5, 2, jobs), offset * 10 ** random.uniform(-12, -9) * (1 if feasible else -1)
    bend = random.choice([0, 0.1])

    def define(x):
        times, other = x[: jobs + 1] - offset, x[-1]
        gaps = ca.diff(times) - durations
        rows = ca.vertcat(times[0], gaps + bend * gaps**3, durations.sum() + margin - times[-1], 3 - other - gaps[0])
        return times[-1] + (other - 1) ** 2, rows

    disguise = Disguise(random, jobs + 2, jobs + 3, shift=0)
    x0 = np.append(np.full(jobs + 1, offset * (bend > 0 or seed % 2)), 0.0)
    result = ctopt.solve(disguise.problem(define, x0, ubg=np.inf))
    assert result.status == ("converged" if feasible else "infeasible"), result.message
    if feasible:
        allowed = 300 * EPS * offset + 1e-8 * durations.sum() + 1e-10 * (offset - x0[0])
        assert disguise.reveal(result.x)[jobs] - offset == pytest.approx(durations.sum(), abs=allowed)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_square_system_from_a_start_that_is_right_but_for_one_variable(seed):
    """That variable starts at 0, and its value may be of any size. The others are fractions between bounds."""
    random = np.random.default_rng([3, seed])
    n, size = int(random.integers(2, 10)), 10 ** random.uniform(-8, 8)
    root = np.append(size, random.uniform(0.02, 0.98, n - 1) ** 3)
    linear = random.standard_normal((n, n)) * (random.random((n, n)) < 0.5) / 2 + 3 * np.eye(n)
    pairs = random.integers(0, n, (2, n)).tolist()
    x = ca.SX.sym("x", n)
    d = x / root - 1
    g = (ca.DM(linear) @ d + 0.4 * d[pairs[0]] * d[pairs[1]]) * 10 ** random.uniform(-8, 8, n)
    bounds = {"lbx": [None] + [0] * (n - 1), "ubx": [None] + [1] * (n - 1)}
    result = ctopt.solve(ctopt.Problem({"x": x, "g": g}, x0=[0, *root[1:]], lbg=0, ubg=0, **bounds))
    assert result.success, result.message
    assert result.x == pytest.approx(root, rel=1e-9, abs=0)
    assert result.steps <= 6


def saturating_traces(seed):
    """A square system on which full Newton steps overshoot, and a start that is pushed off its bounds is lost."""
    random = np.random.default_rng(seed)
    n = int(random.integers(3, 12))
    root, x = 10 ** random.uniform(-8, -0.1, n), ca.SX.sym("x", n)
    mixing = random.standard_normal((n, n)) * (random.random((n, n)) < 0.4) / 2 + 2 * np.eye(n)
    z = ca.DM(mixing) @ (ca.log(x / root) if seed % 2 else x / root - 1)
    x0 = [min(root[0] * 10 ** random.uniform(-2, 1.5), 1), *root[1:]]
    return ctopt.Problem({"x": x, "g": ca.atan(z) + 0.2 * ca.sin(3 * z)}, x0=x0, lbx=0, ubx=1, lbg=0, ubg=0), root


def test_most_square_systems_on_which_newtons_method_overshoots_are_solved_quickly():
    """Not all of these are solved, as their violation has local minima. Those that are must be right."""
    count = 0
    for problem, root in map(saturating_traces, range(100)):
        result = ctopt.solve(problem, "simultaneous", callback=lambda progress: progress.step > 15)
        assert not result.success or result.x == pytest.approx(root, rel=1e-9, abs=0)
        count += result.success
    assert count >= 52  # what the second release solved
