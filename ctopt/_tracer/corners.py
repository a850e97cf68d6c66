"""Changing piece at a corner, whatever the angle between the pieces."""

import numpy as np

from .._arrays import Array
from .corrector import start
from .cubics import cubic, end_slopes, interpolate
from .curve import Curve, Mark, Point

TIED = 1e-8  # corners this close coincide
STILL = 1e-7  # a gap that changes more slowly than this along a unit tangent does not change
CLEAR = 1e-4  # and one that changes faster than this shows the way beyond doubt
PROBE = 1e-6  # gaps are all but linear, so a difference quotient gives their rate
PIVOTS = 8
WITHIN = np.linspace(0.025, 0.975, 20)  # where in a step the cubics are looked at
SAMPLED = 8  # and where the gaps are: off the middle, which a periodic limit could pass unnoticed
DOUBT, DIP = 4.0, 1e-7  # a gap's cubic is trusted to so many times its error, and must not fall further below 0


def turn(point: Point) -> Point | None:
    """The same point on the next piece, heading so that the swapped gaps open (the paper's Lemma 4)."""
    tied = point.curve.gaps(point.z) <= TIED
    corner = next(mark.which for mark in point.marks if mark.kind == "corner")
    turned = _turn_all(point, tied) if np.count_nonzero(tied) > 1 else None
    beyond, corners = turned or (_turn_one(point, corner), np.array([corner]))
    if beyond is None:
        return None
    marks = [mark for mark in point.marks if mark.kind not in ("corner", "fold")]
    marks += [Mark("corner", int(which)) for which in corners]
    weight = point.curve.weights(point.z)[-1]
    rates = sorted((point.tangent[-1] * weight, beyond.tangent[-1] * weight))
    if rates[0] < -STILL and rates[1] > STILL:
        marks.append(Mark("fold"))
    return beyond._replace(marks=tuple(marks), arrival=point.tangent)


def gap_rates(point: Point) -> Array:
    """The derivative of each gap along the tangent; 0 for a gap that is infinite."""
    return _gaps_and_rates(point.curve, point.z, point.tangent)[1]


def may_hide_a_corner(start: Point, end: Point) -> bool:
    """Whether a gap that is open at both ends of a step may close within it.

    It may if its cubic does, or if the cubic misses a sample of it, as that of a fast-moving limit would.
    """
    (first, early), (last, late) = (
        _gaps_and_rates(start.curve, point.z, slope) for point, slope in zip((start, end), end_slopes(start, end))
    )
    watched = np.flatnonzero(np.isfinite(first) & (last >= -DIP))
    first, chord, t = first[watched], last[watched] - first[watched], WITHIN[:, None]
    cubics = cubic(first, chord, early[watched] - chord, late[watched] - chord, t)
    error = np.abs(start.curve.gaps(interpolate(start, end, WITHIN[SAMPLED]))[watched] - cubics[SAMPLED])
    return bool(np.any(cubics - DOUBT * (4 * t * (1 - t)) ** 2 * error < -DIP))


def _gaps_and_rates(curve: Curve, z: Array, direction: Array) -> tuple[Array, Array]:
    here, ahead = curve.gaps(z), curve.gaps(z + PROBE * direction)
    return here, np.subtract(ahead, here, out=np.zeros(here.size), where=np.isfinite(here)) / PROBE


def settle(point: Point) -> Point:
    """For a start that may be on corners: the piece along which the parameter moves the way it heads."""
    tied = point.curve.gaps(point.z) <= TIED
    turned = _turn_all(point, tied) if tied.any() else None
    return point if turned is None else turned[0]


def _turn_one(point: Point, corner: int) -> Point | None:
    beyond = start(point.curve.swapped(np.array([corner])), point.z, point.tangent)
    if beyond is None:
        return None
    rate, onward = gap_rates(beyond)[corner], beyond.tangent[-1] * point.tangent[-1]
    if abs(rate) <= CLEAR and onward:
        # The same rule by the sign of the determinant, for where the gap opens too slowly to tell.
        rate = onward * (-1) ** (beyond.inertia - point.inertia)
    return beyond.reversed() if rate < 0 else beyond


def _turn_all(point: Point, tied: Array) -> tuple[Point, Array] | None:
    """Swap coinciding corners in blocks until none closes, the parameter keeping its direction.

    If that fails the caller takes them one at a time, in steps of no length, as Lemke's method would.
    """
    heading = np.zeros(point.z.size)
    heading[-1] = point.tangent[-1]
    swapped = np.zeros(tied.size, dtype=bool)
    here: Point | None = point
    for _ in range(PIVOTS):
        if here is None or abs(here.tangent[-1]) * point.curve.weights(point.z)[-1] <= STILL:
            return None
        closing = tied & (gap_rates(here) < -STILL)
        if not closing.any():
            return (here, np.flatnonzero(swapped)) if swapped.any() else None
        swapped ^= closing
        here = start(here.curve.swapped(np.flatnonzero(closing)), point.z, heading)
    return None
