"""Finding the first event within a step, to the precision of the corrector."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, length
from .corners import WITHIN, may_hide_a_corner
from .corrector import Correction, correct
from .cubics import end_slopes, interpolate, is_straight
from .curve import Mark, Point

# A gap must fall this far below 0 to count, so that a gap that is 0 along a whole piece causes no events.
CORNER_MARGIN = 1e-11
LOCATED = 1e-11  # the length of curve within which an event is pinned down
FLAT = 1e-9  # a component of a unit tangent below this has no sign
HESITATION, SHORT = 0.25, 1e-5  # a step longer than SHORT is redone if the rate within it falls to this share
APART = 1e-5  # curves that come nearer to each other than this may be taken to cross
SKEW = 0.02  # by this angle a tangent may leave the chord of a step that looks straight
SEARCHES = 60
CROSSINGS = 12  # of coinciding events only so many are told apart: the corners among them are turned together


class Watch(NamedTuple):
    """A vector function along the curve. Each change of sign in an entry is an event of this kind."""

    kind: str
    function: Callable[[Point], Array]
    noise: float = 0.0
    """Values smaller than this have no sign."""
    parameter: float | None = None
    """For a watch on the parameter itself, the value on which to land exactly."""


def target(value: float, kind: str = "target", noise: float = 0.0) -> Watch:
    return Watch(kind, lambda point: point.z[-1:] - value, noise, value)


def closes(origin: Point, point: Point) -> bool:
    """Whether a curve with a watch `target(origin.parameter, "return")` is back where it began."""
    return point.has("return") and length((point.z - origin.z) * point.curve.weights(point.z)) < 1e-6


_FOLD = Watch("fold", lambda point: point.tangent[-1:] * point.curve.weights(point.z)[-1], FLAT)


class Lookout:
    """Remembers the sign of every watched value, so that each crossing is reported once."""

    def __init__(self, point: Point, watches: Sequence[Watch]) -> None:
        self._watches = [*watches, _FOLD]
        values = [watch.function(point) for watch in self._watches]
        self._marks = [Mark(w.kind, i) for w, value in zip(self._watches, values) for i in range(value.size)]
        self._owners = [w for w, value in zip(self._watches, values) for _ in range(value.size)]
        self._noise = np.array([watch.noise for watch in self._owners])
        self._signs = np.zeros(len(self._marks))
        self._inertia: int | None = None
        self.arrive(point)

    def arrive(self, point: Point) -> None:
        """Take note of a point that the tracer has accepted."""
        values = self._watched(point)
        signs = np.where(np.abs(values) > self._noise, np.sign(values), self._signs)
        for mark in point.marks:
            if mark in self._marks and not (mark.kind == "fold" and point.has("corner")):
                entry = self._marks.index(mark)
                signs[entry] = -self._signs[entry]
        if point.has("branch"):
            signs[-1] = 0.0
        self._signs = signs
        singular = point.has("branch") or point.has("fold") or abs(values[-1]) <= FLAT
        self._inertia = None if singular or not point.curve.has_inertia else point.inertia

    def first_event(self, start: Point, end: Point) -> Point | None:
        """The first marked point from `start` to `end`, else `end`. None asks for a shorter step."""
        found = self._search(start, end)
        if found is not None and not _is_on_step(start, end, found):
            return None
        return None if found is None or may_hide_a_corner(start, found) or _may_hide_folds(start, found) else found

    def _search(self, start: Point, end: Point) -> Point | None:
        found = end
        done: list[int] = []
        for _ in range(CROSSINGS):
            crossed = [entry for entry in np.flatnonzero(self._clearances(found) < 0).tolist() if entry not in done]
            if not crossed:
                return self._with_branch(start, end, found)
            before, after = self._clearances(start)[crossed], self._clearances(found)[crossed]
            entry = crossed[int(np.argmin(before / (before - after)))]
            located = self._locate(start, found, entry)
            if located is None:
                return None
            same_place = length((located.z - found.z) * found.curve.weights(found.z)) <= 100 * LOCATED
            marks, done = (found.marks, done) if same_place else ((), [])
            found = located._replace(marks=(*marks, self._mark(entry)))
            done.append(entry)
        return found

    def _watched(self, point: Point) -> Array:
        return np.concatenate([watch.function(point) for watch in self._watches])

    def _clearances(self, point: Point) -> Array:
        """Positive until an event has happened: the watched values, and then the gaps."""
        watched = np.where(self._signs == 0, np.inf, self._signs * self._watched(point) + self._noise)
        return np.concatenate((watched, point.curve.gaps(point.z) + CORNER_MARGIN))

    def _mark(self, entry: int) -> Mark:
        count = len(self._marks)
        return self._marks[entry] if entry < count else Mark("corner", int(entry - count))

    def _locate(self, start: Point, end: Point, entry: int) -> Point | None:
        # A corner is put where its gap is 0, unless that may be at the start of a step that comes back to it.
        is_exact = entry >= len(self._owners) and self._clearances(start)[entry] > 2 * CORNER_MARGIN
        located = locate(start, end, lambda point: float(self._clearances(point)[entry]) - CORNER_MARGIN * is_exact)
        value = self._owners[entry].parameter if entry < len(self._owners) else None
        if located is None or value is None:
            return located
        return located._replace(z=np.append(located.z[:-1], value))

    def _with_branch(self, start: Point, end: Point, found: Point) -> Point | None:
        """The inertia changes by one at a fold. Any other change, or none at a fold, is a branch point."""
        if self._inertia is None:
            return found
        is_fold = found.has("fold")
        if (end.inertia != self._inertia or len(found.marks) > 1) if is_fold else found.inertia == self._inertia:
            return found
        if start.curve.sharpen(start.z):
            return None
        if is_fold:
            return found._replace(marks=(Mark("branch"),))
        located, gap = _change_of_inertia(start, found, self._inertia)
        if gap > APART:  # the step has jumped to another curve, as it can beside an imperfect branch point
            return None
        if located is None or length((located.z - found.z) * found.curve.weights(found.z)) <= 100 * LOCATED:
            return found if found.marks else found._replace(marks=(Mark("branch"),))
        return located._replace(marks=(Mark("branch"),))


def _change_of_inertia(start: Point, end: Point, inertia: int) -> tuple[Point | None, float]:
    """The first point with another inertia, by bisection, and how far the nearest points of the two kinds are apart."""
    nearest = {True: start, False: end}

    def clearance(point: Point) -> float:
        nearest[point.inertia == inertia or point is start] = point
        return 1.0 if point.inertia == inertia else -1.0

    located = locate(start, end, clearance, bisect=True)
    return located, length((nearest[False].z - nearest[True].z) * start.curve.weights(start.z))


def _is_on_step(start: Point, end: Point, found: Point) -> bool:
    """Beside a singular point, the search may end far away."""
    weights = start.curve.weights(start.z)
    return found is end or length((found.z - start.z) * weights) <= 2 * length((end.z - start.z) * weights)


def _may_hide_folds(start: Point, end: Point) -> bool:
    """Whether the parameter, which moves the same way at both ends of a step, nearly stops on the cubic between."""
    early, late = end_slopes(start, end)[:, -1]
    weights, mean = start.curve.weights(start.z), end.parameter - start.parameter
    least, span = min(abs(early), abs(late)), length((end.z - start.z) * weights)
    if early * late <= 0 or least * weights[-1] <= 10 * FLAT * span or span <= SHORT:
        return False
    slopes = (
        6 * WITHIN * (1 - WITHIN) * mean + (1 - WITHIN) * (1 - 3 * WITHIN) * early + WITHIN * (3 * WITHIN - 2) * late
    )
    return bool((slopes * np.sign(early)).min() < HESITATION * least)


def locate(start: Point, end: Point, clearance: Callable[[Point], float], bisect: bool = False) -> Point | None:
    """The point between two at which `clearance` falls through zero: secant steps within a bracket.

    The tangent is not defined at a branch point. One that leaves the chord by far more than those of the ends do is
    replaced by the chord's.
    """
    chord, weights = end.z - start.z, start.curve.weights(start.z)
    span = length(chord * weights)
    low, high = (0.0, clearance(start), start), (1.0, clearance(end), end)
    if low[1] <= 0 or span <= LOCATED:
        return start

    def skew(point: Point) -> float:
        return length((point.tangent - chord / span) * weights)

    most_skew = 2 * max(skew(start), skew(end)) + SKEW
    older, newer, straight = low, high, is_straight(start, end) and not bisect
    for count in range(SEARCHES):
        slope = (newer[1] - older[1]) / (newer[0] - older[0])
        fraction = newer[0] - newer[1] / slope if slope and not bisect else -1.0
        if count and abs(fraction - newer[0]) * span <= LOCATED or (high[0] - low[0]) * span <= LOCATED:
            break
        if not low[0] < fraction < high[0] or count % 8 == 7:
            fraction = (low[0] + high[0]) / 2
        guess = interpolate(low[2], high[2], (fraction - low[0]) / (high[0] - low[0]))
        correction = (
            Correction(end._replace(z=guess, marks=()), 0.0) if straight else correct(start.curve, guess, chord)
        )
        if correction is None:
            # Newton's method fails right at a singular point, and then the bracket is as good as it gets.
            return high[2] if (high[0] - low[0]) * span <= LOCATED**0.5 else None
        point = correction.point
        if skew(point) > most_skew:
            point = point._replace(tangent=chord / span)
        older, newer = newer, (fraction, clearance(point), point)
        low, high = (newer, high) if newer[1] > 0 else (low, newer)
    return high[2] if bisect else newer[2]
