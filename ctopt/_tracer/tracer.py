"""The one tracer: pseudo-arclength steps and located events, as an iterator."""

from collections.abc import Iterator, Sequence

from .close_steps import CloseSteps
from .curve import Point, Tracking
from .events import Watch


def trace(point: Point, tracking: Tracking, watches: Sequence[Watch] = ()) -> Iterator[Point]:
    """The points after `point`, along its tangent. The iterator ends only if no further step succeeds.

    Folds, branch points, corners and the zeros of `watches` are among the points, with their marks. At a
    corner the tracer changes piece; at a branch point it goes straight on.
    """
    steps = CloseSteps(point, watches)
    step = tracking.first_step
    while taken := steps.take(point, min(step, tracking.longest_step)):
        point, step = taken
        yield point
