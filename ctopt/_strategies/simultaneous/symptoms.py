"""What can be the matter at the end of a stage. `remedies.py` says what is done about it."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from ..._kkt.system import Iterate
from ..._problem.canonical import Canonical
from ..._results.records import Status
from ..._results.result import Result

Verdict = Callable[[Canonical, Iterate], tuple[Status, str]]
"""The status and message of a failure at a point. They are worked out only if no remedy helps."""


class Symptom(Enum):
    """The value is the `ending` of a stage that shows the symptom."""

    NONE = "reached a KKT point"
    COLD_START = "has not begun"
    WARM_START = "has multipliers to begin with"
    NOT_A_MINIMUM = "stopped being a curve of minima"
    NO_STEP = "found no acceptable step"
    ASTRAY = "still needed a new anchor after many steps"
    CENTRED = "met the constraints away from their limits"
    NO_PROGRESS = "made no progress"
    SLOW_BARRIER = "met its limits one at a time"
    LARGE_MULTIPLIERS = "ended with very large multipliers"
    OUTGROWN = "outgrew its scaling"
    STALE_SCALING = "needed a new scaling"
    STILL_MOVING = "was still moving when s was spent"
    UNCERTIFIED = "ended short of a KKT point"
    INFEASIBILITY = "could not reduce the violation"
    DIVERGENCE = "ran away"
    LOWER_POINT = "reached a KKT point above a known feasible point"
    NO_INTERIOR = "reached a KKT point where a variable has no effect"
    FAILURE = "has no remedy left"


class Finding(NamedTuple):
    """A symptom, and the point to go on from."""

    symptom: Symptom
    iterate: Iterate
    result: Result | None = None
    """The certified KKT point, if one was reached."""
    verdict: Verdict | None = None
    """What to report if nothing helps, where that is more than a stall."""


def failed(iterate: Iterate, verdict: Verdict) -> Finding:
    return Finding(Symptom.FAILURE, iterate, verdict=verdict)
