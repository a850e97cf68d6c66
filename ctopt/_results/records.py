"""Statuses, and the record of the runs that led to a result."""

from dataclasses import dataclass, field
from enum import StrEnum
from math import nan

from .._arrays import Array


class Status(StrEnum):
    """Why a run stopped."""

    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INVALID_NUMBER = "invalid_number"
    STALLED = "stalled"
    LIMIT = "limit"
    STOPPED = "stopped"


class Halt(Exception):  # noqa: N818
    """Ends a run from within. The strategy catches it and returns what it has."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


@dataclass(frozen=True, eq=False)
class Event:
    """A located point of a curve.

    `kind` is `activation` or `release` (the corners), `fold`, `branch`, `hopf`, `jump`, `zero`, `target` or
    `boundary`. `name` is the constraint, parameter or function concerned. `p` is the value of the parameter that
    the curve varies, and `index` is the point's place in the arrays of its stage or path.
    """

    kind: str
    name: str
    p: float
    f: float
    index: int
    x: Array = field(repr=False)
    lam_x: Array = field(repr=False)
    lam_g: Array = field(repr=False)


@dataclass(frozen=True)
class Violation:
    """A row of g that is beyond its limits by `amount`, in the user's units."""

    name: str
    amount: float
    index: int


@dataclass(frozen=True, eq=False)
class Stage:
    """One run of the tracer, which varied `parameter` through the values `p`. `x` has a row for each."""

    name: str
    parameter: str
    ending: str
    """Why the run ended, in words."""
    p: Array
    x: Array
    f: Array
    events: tuple[Event, ...] = ()

    def __repr__(self) -> str:
        return f"Stage({self.name!r}, {self.f.size} points, {len(self.events)} events, {self.ending})"


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback receives after each step. The callback returns True to stop the run."""

    stage: str
    step: int
    seconds: float
    x: Array
    f: float
    p: float = nan
    """The stage's parameter. In the default method that is s, which falls from 1 to 0 with the error."""
