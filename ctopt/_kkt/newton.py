"""Newton's method on the KKT conditions themselves, which ends every curve. It goes on to rounding error."""

from math import inf
from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Array, clipped, dot, largest, length
from .._tracer.linear import solve_square
from .pairs import Pairs, pairs_on, sides_of
from .system import Iterate, Jacobian, KKTSystem, projection
from .terms import terms_at

ACCURACY = 1e-4  # of each linear solve
CLOSE = 1e-9  # from this scaled residual on, each equation is judged by its own terms
FAST = 0.02  # with a contraction below this, reusing the factors is quicker than renewing them
SINGULAR = 0.45  # at a singular solution the contraction is ½ or more,
STALLED = 0.95  # and above this there is none
MULTIPLIER_GROWTH = 100.0  # multipliers that grow by more belong to a wrong active set, with dependent rows
TO_BOUNDARY, LEAST_DAMPING = 0.01, 0.3
LEAP = 1.0  # a relative step beyond this leaves the neighbourhood
STEPS = 200


class Polished(NamedTuple):
    unknowns: Array
    close: bool = False
    """Whether the residual is small enough for the certificate to be worth trying."""
    regular: bool = False
    """Whether the steps contracted as they do only at a regular point."""
    jacobian: Jacobian | None = None
    trail: tuple[tuple[Array, float], ...] = ()
    """x and f at the start and wherever the factors were renewed."""


def polish(system: KKTSystem, unknowns: Array, tolerance: float, patience: int, tentative: bool = False) -> Polished:
    """Iterate, choosing the active set anew each time, until `patience` factorisations have brought no contraction.

    A `tentative` iteration looks for a minimum, and has a curve to fall back on. It gives up at negative
    curvature, and at multipliers that leap.
    """
    return _Newton(system, tolerance, patience, tentative).run(unknowns)


class _Step(NamedTuple):
    change: Array
    move: Array
    """The relative change of the variables."""
    size: float
    contraction: float
    """The size as a share of the last step's, or 0 for the first."""


class _Newton:
    def __init__(self, system: KKTSystem, tolerance: float, patience: int, tentative: bool) -> None:
        self.system, self.tolerance, self.patience, self.tentative = system, tolerance, patience, tentative
        self.jacobian: Jacobian | None = None
        self.trail: list[tuple[Array, float]] = []
        self.regular, self.square = False, tentative and system.is_square
        self.best: tuple[float, Array | None] = inf, None
        """The least excess so far, and where."""
        self._factored = self._nonzeros = self._allowed = np.empty(0)

    def run(self, unknowns: Array) -> Polished:
        plain = self._iterate(unknowns, extrapolate=True)
        if plain is not None and self.best[0] > 1:
            self._iterate(plain, extrapolate=False)
        excess, found = self.best
        if found is None:
            return Polished(unknowns)
        if excess > 1 and self.system.rows:
            pairs = pairs_on(
                sides_of(found, self.system.lower, self.system.upper), found, self.system.lower, self.system.upper
            )
            found = settle(self.system, pairs.values, pairs.multipliers, pairs.value_slopes) + pairs.multipliers
        return Polished(found, True, self.regular and excess <= 1, self.jacobian, tuple(self.trail))

    def _iterate(self, unknowns: Array, extrapolate: bool) -> Array | None:
        """Returns where the plain step would have led that the first extrapolation replaced, if there was one."""
        system, n = self.system, self.system.variables
        last = before_last = _Step(unknowns, unknowns[:n], inf, 0.0)
        plain, ceiling = None, inf
        for _ in range(STEPS):
            sides = sides_of(unknowns, system.lower, system.upper)
            pairs = pairs_on(sides, unknowns, system.lower, system.upper)
            f, residual = system.evaluate(pairs.values, pairs.multipliers)
            error, multipliers = largest(residual), largest(pairs.multipliers)
            if not error < inf or (self.tentative and multipliers > ceiling):
                break
            ceiling = MULTIPLIER_GROWTH * max(multipliers, 1.0)
            noise = None
            if min(error, last.size * (last.contraction or 1.0) ** self.regular) <= CLOSE:
                noise, own_noise = self._noise(unknowns, pairs)
                excess = largest(residual / noise)
                if excess < self.best[0] or excess <= 1:
                    self.best = excess, unknowns
                settled = last.size * (last.contraction or 1.0) <= self.tolerance or last.contraction > SINGULAR
                # A variable that is small beside its unit gains digits of its own from one more step.
                exact = last.contraction > FAST or last.size <= ROUNDING or largest(residual / own_noise) <= 1
                if excess == 0 or (excess <= 1 and settled and exact):
                    break
                if largest(residual[n:] / noise[n:]) <= 1 < excess:  # only the multipliers are left to find
                    residual[n:] *= pairs.value_slopes[n:]
            same = self._factored.size > 0 and not (sides != self._factored).any()
            step = self._step(pairs, residual, noise, last) if same and last.contraction <= FAST else None
            if step is None or not (step.contraction <= FAST or step.size <= ROUNDING):
                self.patience -= not same or last.contraction > STALLED
                if self.patience < 0 or not self._factorise(sides, pairs, f):
                    break
                step = self._step(pairs, residual, noise, last)
            if not step.size <= max(before_last.size, self.tolerance) or (
                self.tentative and not self.square and step.size > LEAP
            ):
                break
            if step.size > ROUNDING and step.contraction:
                self.regular = step.contraction <= FAST or (self.regular and step.size <= self.tolerance)
            elif last.size < inf:
                self.regular |= step.contraction <= FAST
                self.patience -= last.size <= ROUNDING
                if self.patience < 0:
                    break
            unknowns = _kept_inside(system, unknowns, step.change) if self.square else unknowns - step.change
            before_last, last = last, step
            if extrapolate and same and _is_steady(before_last, step, pairs):
                # At a root of multiplicity k, each step covers 1/k of the way.
                plain = unknowns if plain is None else plain
                unknowns = unknowns - (round(1 / (1 - step.contraction)) - 1) * step.change
        return plain

    def _step(self, pairs: Pairs, residual: Array, noise: Array | None, last: _Step) -> _Step:
        assert self.jacobian is not None
        change = solve_square(self.jacobian, residual, ACCURACY, noise)
        # Redundant rows leave the multipliers free to drift, so only the variables' step is measured.
        move = (change * pairs.value_slopes / np.maximum(np.abs(pairs.values), 1.0))[: self.system.variables]
        size = largest(move)
        return _Step(change, move, size, size / last.size if last.size else 0.0)

    def _factorise(self, sides: Array, pairs: Pairs, f: float) -> bool:
        system = self.system
        self.trail.append((system.x(pairs.values), f))
        self._factored, self._allowed = sides, np.empty(0)
        self._nonzeros = system.nonzeros(pairs.values, pairs.multipliers)
        matrix, pivoted = system.assemble(self._nonzeros), self.jacobian is not None and self.jacobian.pivoted
        self.jacobian = Jacobian(system, matrix, pairs, shares=relative_shares(system, matrix, pairs), pivoted=pivoted)
        return not (self.tentative and self.jacobian.inertia > 0)

    def _noise(self, unknowns: Array, pairs: Pairs) -> tuple[Array, Array]:
        """The scaled residuals that Newton's method may leave, which are well within what the certificate allows."""
        system = self.system
        iterate = system.iterate(pairs.values, pairs.multipliers)
        _, g, slope = system.evaluator.first(iterate.x, system.problem.p, 1.0, iterate.lam_g)
        nonzeros = self._nonzeros if self.regular else system.nonzeros(pairs.values, pairs.multipliers)
        terms = terms_at(system.problem, system.scaling, iterate, g, slope, nonzeros)
        noise = terms.allowed(self.tolerance / 100) * system.residual_scales / 4 + 1e-300
        # The value of an inactive row and the multiplier of a bound matter only for the side that they are on.
        own = np.where(system.is_variable, pairs.multiplier_slopes, pairs.value_slopes)
        noise += own * np.minimum(np.minimum(np.abs(unknowns - system.lower), np.abs(unknowns - system.upper)), 1.0) / 2
        noise += own * (system.lower == system.upper)
        if terms.cost_total == 0 and largest(pairs.multipliers) <= CLOSE:  # the certificate takes them for 0
            noise[: system.variables] += CLOSE
        return noise, noise - (1 - 1e-6) * ROUNDING / 4 * terms.least * system.residual_scales


def _kept_inside(system: KKTSystem, unknowns: Array, change: Array) -> Array:
    """Where the equalities determine the variables, no bound can become active. The step stops short of them."""
    n = system.variables
    x, lower, upper = unknowns[:n], system.lower[:n], system.upper[:n]
    gaps = np.where(change[:n] > 0, x - lower, upper - x)
    crossing = (np.abs(change[:n]) > gaps) & (lower < upper) & (lower <= x) & (x <= upper)
    if not crossing.any():
        return unknowns - change
    reach = np.min(gaps[crossing] / np.abs(change[:n][crossing]))
    ahead = unknowns - (change if reach > 1 - TO_BOUNDARY else change * max((1 - TO_BOUNDARY) * reach, LEAST_DAMPING))
    # What still crosses is reflected, so that a solution on a bound is reached as fast as any other.
    bounded = clipped(ahead[:n], lower, upper)
    back = clipped(bounded - ahead[:n], -TO_BOUNDARY * gaps, TO_BOUNDARY * gaps)
    ahead[:n] = np.where(crossing, bounded + back, ahead[:n])
    return ahead


def settle(system: KKTSystem, values: Array, multipliers: Array, give: Array) -> Array:
    """Values that meet the constraints to rounding error, for a point that is stationary already.

    Where the solution is not isolated, or the active set is not clear, Newton's steps wander and each leaves a
    violation of second order. This is the shortest step instead. `give` says how freely each value may change.
    """
    jacobian = projection(system, Pairs(values, multipliers, give, 1 - give))
    for _ in range(2):
        violation = system.residual(values, multipliers) * ~system.is_variable
        values = values - solve_square(jacobian, violation, ACCURACY) * give
    return values


def _is_steady(last: _Step, step: _Step, pairs: Pairs) -> bool:
    """Whether the steps shrink by one factor along one line, and the multipliers' with them."""
    if not (SINGULAR < step.contraction < STALLED and abs(step.contraction - last.contraction) < 0.02):
        return False
    parallel = dot(step.move, last.move) > 0.99 * length(step.move) * length(last.move)
    return parallel and largest(step.change * pairs.multiplier_slopes) <= largest(last.change * pairs.multiplier_slopes)


def relative_shares(system: KKTSystem, matrix: Array, pairs: Pairs) -> Array:
    """Shares of the regularisation that keep it small beside each equation, even one whose derivatives vanish."""
    sizes, n = np.abs(matrix), system.variables
    moving = np.where(system.is_variable, pairs.value_slopes, pairs.multiplier_slopes)
    columns = system.storage.multiply(sizes, moving)
    if system.rows:  # the diagonal of J H⁻¹ Jᵀ, roughly
        inverse_roots = np.where(columns > 0, moving / np.sqrt(columns), 0.0) * system.is_variable
        columns[n:] = system.storage.multiply(sizes, inverse_roots)[n:] ** 2
    return np.where(columns > 0, np.minimum(columns, 1.0), 1.0)


def iterate_at(system: KKTSystem, unknowns: Array) -> Iterate:
    """The point that these unknowns stand for. A variable at a bound is at it exactly."""
    problem, n = system.problem, system.variables
    values = clipped(unknowns, system.lower, system.upper)
    x, lam_x, lam_g = system.iterate(values, unknowns - values)
    x = np.where(unknowns[:n] >= system.upper[:n], problem.ubx, np.minimum(x, problem.ubx))
    x = np.where(unknowns[:n] <= system.lower[:n], problem.lbx, np.maximum(x, problem.lbx))
    return Iterate(x, lam_x, lam_g)


def unknowns_at(system: KKTSystem, iterate: Iterate) -> Array:
    """The unknowns for a point and multipliers that need not be complementary."""
    values = np.where(system.lower == system.upper, system.lower, system.values_at(iterate.x))
    return values + system.multipliers_of(iterate)
