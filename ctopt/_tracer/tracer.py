"""The one tracer: pseudo-arclength steps and located events, as an iterator."""

from collections.abc import Iterator, Sequence

from .close_steps import CloseSteps
from .curve import DescentCurve, Point, Tracking
from .events import Watch
from .loose_steps import LooseSteps


def trace(point: Point, tracking: Tracking, watches: Sequence[Watch] = ()) -> Iterator[Point]:
    """The points after `point`, along its tangent. The iterator ends only if no further step succeeds.

    Folds, branch points, corners and the zeros of `watches` are among the points, with their marks. At a
    corner the tracer changes piece; at a branch point it goes straight on. A DescentCurve, whose end is all
    that matters, is tracked loosely instead: the points are only near it, and no event is located.
    """
    steps = LooseSteps(point) if isinstance(point.curve, DescentCurve) else CloseSteps(point, watches)
    step = tracking.first_step
    while taken := steps.take(point, min(step, tracking.longest_step)):
        point, step = taken
        yield point
