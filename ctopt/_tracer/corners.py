"""Changing piece at a corner, whatever the angle between the pieces."""

import numpy as np

from .._arrays import Array
from .corrector import parameter_axis, start
from .cubics import cubic, end_slopes, interpolate
from .curve import Mark, Point

TIED = 1e-11  # corners this close coincide
ZERO_RATE = 1e-7  # a gap that changes more slowly than this along a unit tangent does not change
CLEAR = 1e-4  # and one that changes faster than this shows the way beyond doubt
BLOCK_TRIALS, PIVOTS = 3, 4  # blocks that may fail to bring progress, and pivots for each corner
WITHIN = np.linspace(0.025, 0.975, 20)  # where in a step the cubics are looked at
SAMPLED = 8  # and where the gaps are: off the middle, which a periodic limit could pass unnoticed
DOUBT, DIP = 4.0, 1e-7  # a gap's cubic is trusted to so many times its error, and must not fall further below 0


def turn(point: Point) -> Point | None:
    """The same point on the next piece, heading so that the swapped gaps open (the paper's Lemma 4)."""
    corner = next(mark.which for mark in point.marks if mark.kind == "corner")
    tied = point.curve.gaps(point.z) <= TIED
    turned = _turn_all(point, tied) if np.count_nonzero(tied) > 1 else None
    beyond, corners = turned or (_turn_one(point, corner), np.array([corner]))
    if beyond is None:
        return None
    marks = [mark for mark in point.marks if mark.kind not in ("corner", "fold")]
    marks += [Mark("corner", int(which)) for which in corners]
    weight = point.curve.weights(point.z)[-1]
    rates = sorted((point.tangent[-1] * weight, beyond.tangent[-1] * weight))
    if rates[0] < -ZERO_RATE and rates[1] > ZERO_RATE:
        marks.append(Mark("fold"))
    return beyond._replace(marks=tuple(marks), arrival=point.tangent)


def gap_rates(point: Point) -> Array:
    """The derivative of each gap along the tangent; 0 for a gap that is infinite."""
    return point.curve.gap_rates(point.z, point.tangent)


def may_hide_a_corner(start: Point, end: Point) -> bool:
    """Whether a gap that is open at both ends of a step may close within it.

    It may if its cubic does, or if the cubic misses a sample of it, as that of a fast-moving limit would.
    """
    (first, early), (last, late) = (
        (start.curve.gaps(point.z), start.curve.gap_rates(point.z, slope))
        for point, slope in zip((start, end), end_slopes(start, end))
    )
    watched = np.flatnonzero(np.isfinite(first) & (last >= -DIP))
    first, chord = first[watched], last[watched] - first[watched]
    early, late = early[watched] - chord, late[watched] - chord
    sampled = start.curve.gaps(interpolate(start, end, WITHIN[SAMPLED]))[watched]
    error = np.abs(sampled - cubic(first, chord, early, late, WITHIN[SAMPLED]))
    near = np.minimum(first, first + chord) - np.abs(early) - np.abs(late) - DOUBT * error < -DIP
    if not near.any():
        return False
    t = WITHIN[:, None]
    cubics = cubic(first[near], chord[near], early[near], late[near], t)
    return bool(np.any(cubics - DOUBT * (4 * t * (1 - t)) ** 2 * error[near] < -DIP))


def settle(point: Point) -> Point:
    """For a start that may be on corners: the piece along which the parameter moves the way it heads."""
    tied = point.curve.gaps(point.z) <= TIED
    turned = _turn_all(point, tied) if tied.any() else None
    return point if turned is None else turned[0]


def _turn_one(point: Point, corner: int) -> Point | None:
    corners = np.array([corner])
    beyond = start(point.curve.swapped(corners), point.curve.onto(point.z, corners), point.tangent)
    if beyond is None:
        return None
    rate, onward = gap_rates(beyond)[corner], np.sign(beyond.tangent[-1]) * np.sign(point.tangent[-1])
    if onward and abs(rate) <= CLEAR:
        # The same rule by the sign of the determinant, for where the gap opens too slowly to tell.
        rate = onward * (-1) ** (beyond.inertia - point.inertia)
    return beyond.reversed() if rate < 0 else beyond


def _turn_all(point: Point, tied: Array) -> tuple[Point, Array] | None:
    """Swap coinciding corners until none closes, the parameter keeping its direction.

    That is the complementarity problem of the directional derivative. On a curve of minima its matrix is positive
    definite once regularised, so block pivots solve it, with Murty's least index wherever they stop making progress
    (Júdice and Pires). If they fail, the caller takes one corner at a time, as Lemke's method would.
    """
    heading = np.sign(point.tangent[-1]) * parameter_axis(point.z.size)
    swapped, seen = np.zeros(tied.size, dtype=bool), set()
    here: Point | None = point
    fewest, trials = tied.size + 1, 0
    for _ in range(PIVOTS * (np.count_nonzero(tied) + BLOCK_TRIALS)):
        if here is None or (here.inertia and abs(here.tangent[-1]) * point.curve.weights(point.z)[-1] <= ZERO_RATE):
            return None
        closing = np.flatnonzero((here.curve.gaps(here.z) <= TIED) & (gap_rates(here) < -ZERO_RATE))
        if not closing.size:
            return (here, np.flatnonzero(swapped)) if swapped.any() else None
        fewest, trials = (closing.size, 0) if closing.size < fewest else (fewest, trials + 1)
        if trials >= BLOCK_TRIALS:
            if (fewest, swapped.tobytes()) in seen:
                return None
            seen.add((fewest, swapped.tobytes()))
            closing = closing[:1]
        swapped[closing] ^= True
        here = start(here.curve.swapped(closing), here.curve.onto(here.z, closing), heading)
    return None
