"""The small objects that describe a length of time, a guess and a basis."""

from dataclasses import dataclass
from typing import Any

from .numbers import whole_number

MOST_TERMS = 200


@dataclass(frozen=True)
class Free:
    """A final time or a duration to be optimised, from a guess."""

    guess: float
    bounds: tuple[float | None, float | None] = (None, None)


@dataclass(frozen=True)
class Line:
    """A guess that runs straight from `start` to `end`, over the horizon or over the phase that it is given to."""

    start: Any
    end: Any


@dataclass(frozen=True, eq=False)
class Table:
    """A guess that runs straight between `values`, a row for each of `times`, and is level beyond them."""

    times: Any
    values: Any


@dataclass(frozen=True)
class Chebyshev:
    """A control as a sum of `terms` functions on each phase: φ₀ = 1/√π and φₖ = √(2/π) Tₖ."""

    terms: int

    def __post_init__(self) -> None:
        whole_number("The number of Chebyshev terms", self.terms, MOST_TERMS)
