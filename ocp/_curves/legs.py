"""A leg of a sweep: the stretch of its curve that one mesh serves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import ctopt

from .._arrays import Array
from .._solving.discretisation import Discretisation


class Row(NamedTuple):
    p: float
    f: float
    x: Array
    lam_x: Array
    lam_g: Array
    number: int
    """Among the points of its path."""


class Leg(NamedTuple):
    """The `discretisation` is None if it is from a file, and no model was given."""

    discretisation: Discretisation | None
    path: ctopt.Path
    error: float
    is_reversed: bool = False
    """Whether it was followed against the direction of the sweep."""
    kept: int | None = None
    """The path's first points that belong to the leg, if not all do."""
    end: float | None = None
    """The parameter's value at which it ends, if that is between two points."""

    def at(self, value: float) -> list[ctopt.Result]:
        found = self.path.at(value)
        if self.kept is None:
            return found
        signs = np.sign(np.append(self.path.p[: self.kept], [] if self.end is None else self.end) - value)
        return found[: np.count_nonzero(signs[:-1] * signs[1:] < 0) + np.count_nonzero(signs == 0)]

    def within(self, first: Row, second: Row, share: float) -> ctopt.Result | None:
        """So far along the step between them. Of the points with that value of the parameter, it is the nearest."""
        x, found = first.x + share * (second.x - first.x), self.at(first.p + share * (second.p - first.p))
        return min(found, key=lambda result: np.abs(result.x - x).sum(), default=None)

    def points(self) -> list[Row]:
        """In the direction of the sweep."""
        path, kept = self.path, self.path.p[: self.kept].size
        rows = [Row(path.p[k], path.f[k], path.x[k], path.lam_x[k], path.lam_g[k], k) for k in range(kept)]
        if self.end is not None:
            rows += [Row(self.end, own.f, own.x, own.lam_x, own.lam_g, kept) for own in path.at(self.end)[:1]]
        return rows[:: -1 if self.is_reversed else 1]


def results_at(legs: Sequence[Leg], value: float) -> list[tuple[Leg, ctopt.Result]]:
    """In curve order. Where two legs meet, the first serves."""
    found: list[tuple[Leg, ctopt.Result]] = []
    for leg in legs:
        own = leg.at(value)[:: -1 if leg.is_reversed else 1]
        is_joint = bool(found and own) and abs(leg.points()[0].p - value) <= 1e-9 * np.ptp(leg.path.p)
        found += [(leg, result) for result in own[int(is_joint) :]]
    return found
