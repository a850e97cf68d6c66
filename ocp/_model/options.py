"""The small objects that describe a horizon, a guess and a basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array

MOST_TERMS = 200


@dataclass(frozen=True)
class Free:
    """A final time to be optimised, from a positive guess."""

    guess: float
    bounds: tuple[float | None, float | None] = (None, None)


@dataclass(frozen=True)
class Line:
    """A guess that runs straight from `start` at t = 0 to `end` at the final time."""

    start: Any
    end: Any


@dataclass(frozen=True)
class Chebyshev:
    """A control as a sum of `terms` functions on the horizon: φ₀ = 1/√π and φₖ = √(2/π) Tₖ."""

    terms: int

    def __post_init__(self) -> None:
        whole_number("The number of Chebyshev terms", self.terms, MOST_TERMS)

    def _basis(self, fractions: Array) -> Array:
        """A row for each fraction of the horizon."""
        norms = np.sqrt(np.where(np.arange(self.terms) == 0, 1.0, 2.0) / np.pi)
        return np.polynomial.chebyshev.chebvander(2 * fractions - 1, self.terms - 1) * norms


def whole_number(name: str, value: Any, limit: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not 1 <= value <= limit:
        raise ValueError(f"{name} must be from 1 to {limit:,}, not {value:,}.")
    return int(value)
