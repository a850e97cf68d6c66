"""The deadline of the run in progress. Every factorisation looks at it, so none begins after it."""

from collections.abc import Callable
from contextvars import ContextVar
from math import inf
from time import perf_counter
from typing import NamedTuple


class Deadline(NamedTuple):
    moment: float
    error: Callable[[], Exception]


_NEVER = Deadline(inf, TimeoutError)
deadline = ContextVar("deadline", default=_NEVER)


def check_deadline() -> None:
    moment, error = deadline.get()
    if perf_counter() >= moment:
        raise error()
