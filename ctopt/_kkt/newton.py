"""Newton's method on the KKT conditions themselves, which ends every curve. It goes on to rounding error."""

from collections.abc import Callable
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Array, clipped, dot, has_any, largest, length
from .._kernels.active import margins, relative_move
from .._tracer.linear import solve_square
from .pairs import Pairs, pairs_at, pairs_on, sides_of
from .system import Iterate, Jacobian, KKTSystem, projection, relative_shares, usual_shares
from .terms import terms_at

ACCURACY = 1e-4  # of each linear solve
CLOSE = 1e-9  # from this scaled residual or step on, each equation is judged by its own terms
# The contraction is a step's size as a share of the last one's.
FAST = 0.02  # below this, the point is regular, and reusing the factors is quicker than renewing them
SINGULAR = 0.45  # at a singular solution it is ½ or more
STALLED = 0.95
LONGEST_STEP = 1.0  # a relative step beyond this leaves the neighbourhood
TO_BOUNDARY, LEAST_DAMPING = 0.01, 0.3
WORTH_PIVOTING = 1e-7  # above this residual, a tentative iteration gives up rather than pay for pivoting
CHORDS = 5  # the factors are kept if so many steps with them promise to finish
EXACT, NOISE = 5e-17, 1e-11  # relative steps: one that changes no digit, and one that may be all rounding error
MOST_STEPS = 200
SETTLING = 4  # the steps that move a point back onto its active constraints


class Polished(NamedTuple):
    unknowns: Array
    close: bool = False
    """Whether the residual is small enough for the certificate to be worth trying."""
    regular: bool = False
    """Whether the steps contracted as they do only at a regular point."""
    trail: tuple[tuple[Array, float], ...] = ()
    """x and f wherever the matrix was factorised."""


def polish(
    system: KKTSystem,
    unknowns: Array,
    tolerance: float,
    patience: int,
    tentative: bool = False,
    before_factors: Callable[[Array], None] | None = None,
) -> Polished:
    """Iterate, choosing the active set anew each time, until `patience` steps have brought no contraction.

    A `tentative` iteration looks for a minimum, and has a curve to fall back on. It gives up at negative
    curvature, and where the variables change by too much. `before_factors` gets the unknowns before each factorisation.
    """
    if not system.problem.functions.has_cost and system.is_square:  # multipliers would only lend it false curvature
        unknowns = clipped(unknowns, system.lower, system.upper)
    newton = _Newton(system, tolerance, patience, tentative)
    newton.before_factors = before_factors
    plain = newton.iterate(unknowns, extrapolate=True)
    if plain is not None and newton.excess > 1:
        newton.iterate(plain, extrapolate=False)
    if newton.best is not None and newton.excess > 1:
        newton.try_limit()
    if (best := newton.best) is None:
        return Polished(unknowns)
    if newton.excess > 1 and system.rows:
        best = _settled(system, pairs_at(best, system.lower, system.upper))
    return Polished(best, True, newton.regular and newton.excess <= 1, tuple(newton.trail))


def _settled(system: KKTSystem, pairs: Pairs) -> Array:
    """Unknowns that meet the constraints to rounding error, for a point that is stationary already.

    Where the solution is not isolated, Newton's steps wander and each leaves a violation of second order. This is the
    shortest step instead.
    """
    values, multipliers, give, _ = pairs
    jacobian = projection(system, pairs)
    for _ in range(SETTLING):
        violation = system.residual(values, multipliers) * ~system.is_variable
        values = values - solve_square(jacobian, violation, ACCURACY) * give
        if largest(violation) <= NOISE:
            break
    return values + multipliers


class _Step(NamedTuple):
    change: Array
    move: Array
    """The relative change of the variables. Redundant rows leave the multipliers free to drift."""
    size: float
    contraction: float
    """0 for the first step."""
    is_fresh: bool = False
    """Whether its factors were new."""

    @property
    def next_contraction(self) -> float:
        """That of a further step with the same factors. New ones are out of date by just this step."""
        return min(self.contraction, self.size) if self.is_fresh and self.contraction < SINGULAR else self.contraction

    @property
    def next_size(self) -> float:
        return self.size * (self.contraction or 1.0)


class _Newton:
    def __init__(self, system: KKTSystem, tolerance: float, patience: int, tentative: bool) -> None:
        self.system, self.tolerance, self.patience, self.tentative = system, tolerance, patience, tentative
        self.trail: list[tuple[Array, float]] = []
        self.before_factors: Callable[[Array], None] | None = None
        self.regular = False
        self.best: Array | None = None
        self.excess = inf
        """The largest residual at the best point, as a multiple of what Newton's method should leave."""
        self._latest = np.empty(0)
        """The last unknowns that were judged."""
        self._small = tolerance + system.resolution
        self._limited = system.has_inequalities
        self._singular = False
        self._square = self._inside = tentative and system.is_square
        self._jacobian: Jacobian | None = None
        self._factored = b""
        """The active set that was last factorised."""

    def iterate(self, unknowns: Array, extrapolate: bool) -> Array | None:
        """Returns where the plain step would have led that the first extrapolation replaced, if there was one."""
        system = self.system
        last = before_last = _Step(unknowns, unknowns, inf, 0.0)
        plain, former = None, unknowns
        for _ in range(MOST_STEPS):
            sides = sides_of(unknowns, system.lower, system.upper)
            pairs = pairs_on(sides, unknowns, system.lower, system.upper)
            f, residual = system.evaluate(pairs.values, pairs.multipliers)
            if not isfinite(error := largest(residual)) and last.size < inf and not self._inside:
                # The model is undefined on a bound. Take that step again, and the later ones, short of the bounds.
                self._inside, unknowns = True, _kept_inside(system, former, last.change)
                continue
            if not error < inf:
                break
            converges_fast, noise = error > 0 and self._promises_to_finish(sides, last), None
            close = not converges_fast and min(error, last.size) <= CLOSE + system.resolution
            if close and (noise := self._judge(unknowns, pairs, residual, last)) is None:
                break
            step = self._step(sides, pairs, f, residual, noise, last)
            if step is None or not self._goes_on(step, last, before_last):
                break
            former = unknowns
            unknowns = _kept_inside(system, unknowns, step.change) if self._inside else unknowns - step.change
            if self._is_final(step, unknowns):
                self.best, self.excess = unknowns, 0.0
                break
            if extrapolate and _is_steady(last, step, pairs):
                # At a root of multiplicity k, each step covers 1/k of the way.
                plain, self._singular = unknowns if plain is None else plain, True
                unknowns = unknowns - (round(1 / (1 - step.contraction)) - 1) * step.change
            before_last, last = last, step
        return plain

    def try_limit(self) -> None:
        """Where all the terms of an equation vanish, as at a zero cost, each step gains digits and none reaches 0."""
        system, limit = self.system, self._latest * (np.abs(self._latest) > EXACT)
        if has_any(limit != self._latest):
            pairs = pairs_at(limit, system.lower, system.upper)
            residual = system.residual(pairs.values, pairs.multipliers)
            if (excess := largest(residual / self._noise(limit, pairs)[0])) <= 1:
                self.best, self.excess = limit, excess

    def _promises_to_finish(self, sides: Array, last: _Step) -> bool:
        """Whether the factors at hand should gain digits fast, so that this point need not be judged."""
        is_under_way = self.regular or not last.contraction or (last.is_fresh and last.size > CLOSE)
        return is_under_way and last.next_contraction <= FAST and self._factored in (b"", sides.tobytes())

    def _is_final(self, step: _Step, unknowns: Array) -> bool:
        """Whether fast contraction leaves nothing to gain, or has ended in noise, so that no terms need be judged."""
        if not (self.regular and (step.next_size <= EXACT or (step.contraction > FAST and step.size <= NOISE))):
            return False
        # A variable that is small beside its unit, and clearly not 0, may have digits of its own still to gain.
        sizes, moves = np.abs(unknowns[: step.move.size]), np.abs(step.move)
        contraction = step.contraction if step.contraction <= FAST else FAST * (step.size <= ROUNDING)
        if has_any((sizes > moves) & (moves * (32 / ROUNDING * contraction) > sizes)):
            return False
        return sides_of(unknowns, self.system.lower, self.system.upper).tobytes() == self._factored

    def _judge(self, unknowns: Array, pairs: Pairs, residual: Array, last: _Step) -> Array | None:
        """None if this point ends the iteration. Otherwise the residuals that the next step may leave."""
        n = self.system.variables
        self._latest, (noise, own_noise) = unknowns, self._noise(unknowns, pairs)
        excess = largest(residual / noise)
        if excess < self.excess or excess <= 1:
            self.excess, self.best = excess, unknowns
        if excess == 0:
            return None
        if excess <= 1:
            settled = last.next_size <= self._small or last.contraction > SINGULAR
            # A variable that is small beside its unit gains digits of its own from further steps. Old factors would
            # pass the rounding error of the others on to it.
            exact = (last.contraction > SINGULAR and last.is_fresh) or largest(residual / own_noise) <= 1
            return None if settled and exact else noise
        if (
            largest(residual[n:] / noise[n:]) <= 1
        ):  # at a cusp of the constraints, the multipliers settle only if x does
            residual[n:] *= pairs.value_slopes[n:]
        return noise

    def _noise(self, unknowns: Array, pairs: Pairs) -> tuple[Array, Array]:
        """Scaled residuals well within the certificate, and the same with hardly any help from the units."""
        system = self.system
        iterate = system.iterate(pairs.values, pairs.multipliers)
        _, g, slope = system.evaluator.first(iterate.x, system.problem.p, 1.0, iterate.lam_g)
        nonzeros = system.nonzeros(pairs.values, pairs.multipliers).copy()
        terms = terms_at(system.problem, system.scaling, iterate, g, slope, nonzeros)
        noise = terms.allowed(self.tolerance / 100) * system.residual_scales / 4 + 1e-300
        noise += margins(system.variables, unknowns, system.lower, system.upper, pairs.value_slopes)
        if terms.cost_total == 0 and largest(pairs.multipliers) <= CLOSE:  # the certificate takes them for 0
            noise[: system.variables] += CLOSE
        return noise, noise - (1 - 1e-6) * ROUNDING / 4 * terms.least * system.residual_scales

    def _step(
        self, sides: Array, pairs: Pairs, f: float, residual: Array, noise: Array | None, last: _Step
    ) -> _Step | None:
        """With the present factors if they still contract fast, and otherwise with new ones."""
        same, expected = sides.tobytes() == self._factored, last.next_contraction
        if same and expected <= FAST and (not expected or last.size * expected**CHORDS <= 2 * EXACT):
            step = self._solve(pairs, residual, noise, last)
            if step.contraction <= FAST or step.size <= NOISE * self.regular + self.system.resolution:
                return step
        self.patience -= not same or last.contraction > STALLED
        if self.patience < 0:
            return None
        system = self.system
        if self.before_factors:
            self.before_factors(pairs.values + pairs.multipliers)
        self.trail.append((system.x(pairs.values), f))
        self._factored, matrix = sides.tobytes(), system.matrix(pairs.values, pairs.multipliers)
        pivoted = self._jacobian is not None and self._jacobian.pivoted
        never_pivots = self.tentative and self._limited and not self._square and largest(residual) > WORTH_PIVOTING
        shares = relative_shares(system, matrix, pairs) * np.minimum(usual_shares(system, pairs), 1.0)
        self._jacobian = Jacobian(system, matrix, pairs, 0.0, shares, pivoted, never_pivots, may_firm=True)
        if self.tentative and self._jacobian.inertia > 0:
            return None
        return self._solve(pairs, residual, noise, last)._replace(is_fresh=True)

    def _solve(self, pairs: Pairs, residual: Array, noise: Array | None, last: _Step) -> _Step:
        assert self._jacobian is not None
        change = solve_square(self._jacobian, residual, ACCURACY, noise)
        move, size = relative_move(self.system.variables, change, pairs.values, pairs.value_slopes)
        return _Step(change, move, size, size / last.size if last.size else 0.0)

    def _goes_on(self, step: _Step, last: _Step, before_last: _Step) -> bool:
        is_too_long = (
            self.tentative and not self._square and step.size > LONGEST_STEP and (self._limited or last.size < inf)
        )
        if is_too_long or not step.size <= max(before_last.size, self._small):
            return False
        if last.size < inf:
            fast = step.contraction <= FAST and last.size > 100 * self.system.resolution and not self._singular
            self.regular = fast or (self.regular and step.size <= self._small)
        self.patience -= max(step.size, last.size) <= self.system.resolution
        return self.patience >= 0


def _kept_inside(system: KKTSystem, unknowns: Array, change: Array) -> Array:
    """A step that stops short of the bounds: none can be active in a square system, or where the model is undefined."""
    n = system.variables
    x, lower, upper = unknowns[:n], system.lower[:n], system.upper[:n]
    gaps = np.where(change[:n] > 0, x - lower, upper - x)
    crossing = (np.abs(change[:n]) > gaps) & (lower < upper) & (lower <= x) & (x <= upper)
    if not crossing.any():
        return unknowns - change
    reach = np.min(gaps[crossing] / np.abs(change[:n][crossing]))
    ahead = unknowns - change * (1.0 if reach > 1 - TO_BOUNDARY else max((1 - TO_BOUNDARY) * reach, LEAST_DAMPING))
    # What still crosses is reflected, so that a solution on a bound is reached as fast as any other.
    bounded = clipped(ahead[:n], lower, upper)
    back = clipped(bounded - ahead[:n], -TO_BOUNDARY * gaps, TO_BOUNDARY * gaps)
    ahead[:n] = np.where(crossing, bounded + back, ahead[:n])
    return ahead


def _is_steady(last: _Step, step: _Step, pairs: Pairs) -> bool:
    """Whether the steps shrink by one factor along one line, and those of the multipliers do not grow."""
    if not (SINGULAR < step.contraction < STALLED and abs(step.contraction - last.contraction) < 0.02):
        return False
    parallel = dot(step.move, last.move) > 0.99 * length(step.move) * length(last.move)
    return parallel and largest(step.change * pairs.multiplier_slopes) <= largest(last.change * pairs.multiplier_slopes)


def iterate_at(system: KKTSystem, unknowns: Array) -> Iterate:
    """The point that these unknowns stand for. A variable at a bound is at it exactly."""
    problem, n = system.problem, system.variables
    values = clipped(unknowns, system.lower, system.upper)
    x, lam_x, lam_g = system.iterate(values, unknowns - values)
    np.putmask(x, (unknowns[:n] >= system.upper[:n]) | (x > problem.ubx), problem.ubx)
    np.putmask(x, (unknowns[:n] <= system.lower[:n]) | (x < problem.lbx), problem.lbx)
    return Iterate(x, lam_x, lam_g)


def unknowns_at(system: KKTSystem, iterate: Iterate, held: Array | None = None) -> Array:
    """The unknowns for a point and multipliers that need not be complementary.

    What is `held` goes to the limit that its multiplier belongs to.
    """
    values = np.where(system.is_fixed, system.lower, system.values_at(iterate.x))
    multipliers = system.multipliers_of(iterate)
    if held is not None and system.has_inequalities:
        limits = np.where(multipliers > 0, system.upper, system.lower)
        np.putmask(values, held & (multipliers != 0) & np.isfinite(limits), limits)
    return values + multipliers
