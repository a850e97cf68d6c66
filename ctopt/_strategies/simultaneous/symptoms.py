"""What can be the matter at the end of a stage. `remedies.py` says what is done about it."""

from enum import Enum
from typing import NamedTuple

from ..._kkt.system import Iterate
from ..._results.records import Status
from ..._results.result import Result


class Symptom(Enum):
    """Each value is the `ending` of a stage that shows the symptom."""

    NONE = "reached a KKT point"
    COLD_START = "has not begun"
    WARM_START = "has multipliers to begin with"
    NOT_A_MINIMUM = "stopped being a curve of minima"
    NO_STEP = "found no acceptable step"
    NO_PROGRESS = "made no progress"
    SLOW_BARRIER = "met its limits one at a time"
    LARGE_MULTIPLIERS = "ended with very large multipliers"
    OUTGROWN = "outgrew its scaling"
    BAD_SCALING = "needs a new scaling"
    UNCERTIFIED = "ended short of a KKT point"
    INFEASIBILITY = "could not reduce the violation"
    DIVERGENCE = "ran away"
    LOWER_POINT = "reached a KKT point, but a feasible point is lower"
    INCURABLE = "failed"


class Finding(NamedTuple):
    """A symptom, and the point to go on from."""

    symptom: Symptom
    iterate: Iterate
    result: Result | None = None
    """The certified KKT point, if one was reached."""
    verdict: tuple[Status, str] | None = None
    """For an incurable symptom."""
