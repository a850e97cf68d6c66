"""The sums of the first-order certificate. `_kkt/terms.py` and `_certificate/residuals.py` say what they mean."""

from collections.abc import Callable
from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import (
    Doubles,
    Index,
    clamp,
    data,
    empty,
    floats,
    larger,
    reading,
    size_of,
    smaller,
    zeros,
)
from cython.cimports.ctopt._kernels.pattern import Pattern
from cython.cimports.libc.float import DBL_EPSILON, DBL_MIN
from cython.cimports.libc.math import NAN, fabs, isfinite

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]
_ROUNDING = cython.declare(cython.double, 32 * DBL_EPSILON)


def term_sizes(
    pattern: Pattern,
    problem: Any,
    scaling: Any,
    point: tuple,
    cost_hessian: Callable[[], Array],
    caps: tuple,
    least_share: float,
) -> tuple:
    """The fields of `Terms`. `point` has x, the variables' units there, lam_g, g, ∇f + Jᵀλ and the nonzeros.

    `caps` are the multiples of the cost's terms that those of the multipliers may count for, in the tolerance and in
    rounding error. `cost_hessian` is called only where they are large enough for a cap.
    """
    n, size, m = pattern.variables, pattern.order, pattern.order - pattern.variables
    held = [floats(part) for part in (*point, problem.x0, problem.lbx, problem.ubx, problem.x_scale, scaling.units)]
    x, units, lam_g, g = reading(held[0], n), reading(held[1], n), reading(held[2], m), reading(held[3], m)
    slope, nonzeros, start = reading(held[4], n), reading(held[5], pattern.entries), reading(held[6], n)
    lower = reading(held[7], n)
    upper = reading(held[8], n)
    x_scale = reading(held[9], n)
    first_units = reading(held[10], size)
    given = floats(problem.given_scale)
    stride, given_scale = cython.cast(Index, size_of(given) > 1), reading(given, n if size_of(given) != 1 else 1)
    balance: float = caps[0]
    amplification: float = caps[1]
    cost_unit: float = scaling.cost_unit
    has_cost: cython.bint = problem.functions.has_cost
    outputs, scratch = (zeros(size), zeros(size + 1), zeros(size + 1), empty(m)), zeros(7 * n)
    balanced, own, least, ordinary = data(outputs[0]), data(outputs[1]), data(outputs[2]), data(outputs[3])
    gradient = data(scratch)
    magnitudes, floors, slightest, moving = gradient + n, gradient + 2 * n, gradient + 3 * n, gradient + 4 * n
    curvatures, room = gradient + 5 * n, gradient + 6 * n

    for k in range(pattern.curvatures, pattern.entries):
        pull = nonzeros[k] * lam_g[pattern.rows[k] - n]
        gradient[pattern.columns[k]] += pull
        balanced[pattern.columns[k]] += fabs(pull)
    level = 0.0
    for k in range(n):
        magnitudes[k], moving[k] = fabs(x[k]), units[k] * (lower[k] < upper[k])
        room[k] = smaller(x[k] - lower[k], upper[k] - x[k])
        # Toward a bound the derivatives may grow without limit, as those of y log y do, so they hold only that far.
        slightest[k] = least_share * smaller(units[k], x_scale[k]) * (room[k] > 0)
        floors[k] = smaller(clamp(larger(magnitudes[k], fabs(x[k] - start[k])), slightest[k], units[k]), room[k])
        gradient[k] = fabs(slope[k] - gradient[k])
        balanced[k] += gradient[k]
        gradient[k] *= has_cost and gradient[k] > _ROUNDING * balanced[k]
        level = larger(level, gradient[k] * moving[k])

    _add_hessian_terms(pattern, nonzeros, magnitudes, floors, own, least)
    needs_cap: cython.bint = False
    is_capped: cython.bint = False
    for k in range(n):
        own[k] += balanced[k]
        needs_cap = needs_cap or (own[k] + least[k] > amplification * (level / units[k]) and room[k] > 0)
    is_ordinary: cython.bint = True
    for k in range(m):
        is_ordinary = is_ordinary and not fabs(lam_g[k]) > balance * level / first_units[n + k]
    of_cost = floats(cost_hessian()) if m and (needs_cap or not is_ordinary) else None
    hessian = nonzeros if of_cost is None else reading(of_cost, pattern.curvatures)
    for k in range(pattern.curvatures):
        if pattern.mirrors[k] == size:
            curvatures[pattern.rows[k]] = fabs(hessian[k])
    if m and needs_cap:
        more = zeros(2 * size + 2)
        own_cap, least_cap = data(more), data(more) + size + 1
        _add_hessian_terms(pattern, hessian, magnitudes, floors, own_cap, least_cap)
        for k in range(n):
            uncapped, cap = own[k] + least[k], amplification * (level / units[k])
            own[k], least[k] = smaller(own[k], own_cap[k] + cap), smaller(least[k], least_cap[k] + cap)
            is_capped = is_capped or (own[k] + least[k] < uncapped / 2 and room[k] > 0)

    greatest = cost = cost_total = 0.0
    for k in range(n):
        least[k] = smaller(least[k], cost_unit / first_units[k])
        greatest = larger(greatest, (own[k] + least[k]) * moving[k])
        balanced[k] = smaller(balanced[k], balance * (level / units[k]))
        # A slope holds only as far as its curvature lets it. That of √x near 0 says nothing of the cost's size.
        reach = gradient[k] / curvatures[k] if gradient[k] / curvatures[k] < moving[k] else moving[k]
        cost += gradient[k] * smaller(larger(fabs(x[k] - start[k]), given_scale[k * stride]), reach)
        cost_total += gradient[k] * (magnitudes[k] + reach if moving[k] > 0 else reach)
        floors[k] = larger(floors[k], slightest[k])
    for k in range(m):
        ordinary[k] = smaller(greatest, cost_unit) / first_units[n + k] * (lam_g[k] != 0)
        own[n + k] = fabs(g[k])
    for k in range(pattern.curvatures, pattern.entries):
        row, column, entry = pattern.rows[k], pattern.columns[k], fabs(nonzeros[k])
        least[column] += entry * ordinary[row - n]
        own[row] += entry * magnitudes[column]
        least[row] += entry * floors[column]
    for k in range(n, size):
        least[k], ordinary[k - n] = smaller(least[k], first_units[k]), balance * level / first_units[k]
    for k in range(size):
        own[k] += least[k]
    return outputs[0], outputs[1][:size], outputs[2][:size], cost, cost_total, held[1], outputs[3], bool(is_capped)


@cython.cfunc
def _add_hessian_terms(
    pattern: Pattern, entries: Doubles, first: Doubles, second: Doubles, of_first: Doubles, of_second: Doubles
) -> cython.void:
    """|H| times two vectors, into sums that have a place to spare at `pattern.order`."""
    for k in range(pattern.curvatures):
        row, column, mirror, entry = pattern.rows[k], pattern.columns[k], pattern.mirrors[k], fabs(entries[k])
        of_first[row] += entry * first[column]
        of_first[mirror] += entry * first[row]
        of_second[row] += entry * second[column]
        of_second[mirror] += entry * second[row]


def allowance(tolerance: float, balanced: Array, total: Array) -> Array:
    size = size_of(total)
    allowed, cancelling, terms = empty(size), reading(balanced, size), data(total)
    into = data(allowed)
    for k in range(size):
        into[k] = tolerance * cancelling[k] + _ROUNDING * terms[k] + DBL_MIN
    return allowed


def balancing(problem: Any, x: Array, lam_x: Array, slope: Array) -> Array:
    """The bounds' multipliers. One on a bound, or not 0 already, balances the slope if that has the right sign."""
    held = floats(x), floats(lam_x), floats(slope), floats(problem.lbx), floats(problem.ubx)
    n = size_of(held[0])
    multipliers = empty(n)
    at, given, slopes, into = data(held[0]), reading(held[1], n), reading(held[2], n), data(multipliers)
    lower, upper = reading(held[3], n), reading(held[4], n)
    for k in range(n):
        downhill = lower[k] if slopes[k] > 0 else upper[k]
        into[k] = 0.0 - slopes[k] if at[k] == downhill or (given[k] != 0 and isfinite(downhill)) else given[k]
    return multipliers


def shortfalls(problem: Any, iterate: Any, f: float, g: Array, slope: Array, total: Array) -> tuple[Array, Array, Any]:
    """The `defects`, the `gaps` and the `cost_at_stake` of a `Measurement`, where the terms have this `total`."""
    held = [floats(part) for part in (*iterate, g, slope, problem.lbx, problem.ubx, problem.lbg, problem.ubg)]
    n, m = size_of(held[0]), size_of(held[3])
    outputs, terms, stake = (empty(n + m), empty(n + m)), reading(total, n + m), 0.0
    defects, gaps, slopes = data(outputs[0]), data(outputs[1]), reading(held[4], n)
    values, multipliers, lower, upper = data(held[0]), reading(held[1], n), reading(held[5], n), reading(held[6], n)
    for k in range(n):
        defects[k] = fabs(slopes[k] + multipliers[k]) if isfinite(f) else NAN
        gaps[k] = _gap(values[k], multipliers[k], lower[k], upper[k])
        stake += fabs(multipliers[k]) * larger(gaps[k] - _ROUNDING * fabs(values[k]), 0.0)
    values, multipliers, lower, upper = data(held[3]), reading(held[2], m), reading(held[7], m), reading(held[8], m)
    for k in range(m):
        defects[n + k] = larger(larger(lower[k] - values[k], values[k] - upper[k]), 0.0)
        gaps[n + k] = _gap(values[k], multipliers[k], lower[k], upper[k])
        stake += fabs(multipliers[k]) * larger(gaps[n + k] - _ROUNDING * terms[n + k], 0.0)
    return outputs[0], outputs[1], stake


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _gap(value: float, multiplier: float, lower: float, upper: float) -> float:
    return fabs((upper if multiplier > 0 else lower if multiplier < 0 else value) - value)


def is_within(defects: Array, allowed: Array) -> bool:
    """NaN is not."""
    size = size_of(defects)
    found, limits = data(defects), reading(allowed, size)
    for k in range(size):  # noqa: SIM110
        if not found[k] <= limits[k]:
            return False
    return True
