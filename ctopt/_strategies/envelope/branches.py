"""Stretches of minima along which the parameter rises, and the lowest of them at each value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ..._arrays import Array
from ..._results.path import Path
from ..._results.pieces import subdivided_path

TIED = 1e-7  # costs closer than this share of their range are equal
NARROW = 1e-8  # the share of the range below which a stretch has no length
SAMPLES = 4  # in each step, where the costs are compared


@dataclass(frozen=True, eq=False)
class Branch:
    """A path with no turn and no point that is not a minimum."""

    path: Path

    @property
    def span(self) -> tuple[float, float]:
        return float(self.path.p[0]), float(self.path.p[-1])

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """Values of the parameter, and the costs there."""
        return subdivided_path(self.path, SAMPLES)

    def cost(self, value: float) -> float:
        """Of the certified point, if there is one."""
        found = self.path.at(float(np.clip(value, *self.span)))
        return found[0].f if found else float(np.interp(value, *self.samples))


class Piece(NamedTuple):
    branch: Branch
    start: float
    end: float


def lowest(branches: Sequence[Branch], length: float) -> list[Piece]:
    """In rising order. Among equals the branch that was the lowest stays so."""
    if not branches:
        return []
    values = np.unique(np.concatenate([branch.samples[0] for branch in branches]))
    values = values[np.append(True, np.diff(values) > NARROW * length)]
    margin = TIED * max(np.ptp(np.concatenate([branch.samples[1] for branch in branches])), _noise(branches))
    cells = list(_cells(branches, values, margin, NARROW * length))
    groups = [list(own) for _, own in groupby(cells, key=lambda cell: cell.branch)]
    pieces = [own[0]._replace(end=own[-1].end) for group in groups for own in _connected(group)]
    return [piece for piece in pieces if piece.end - piece.start > NARROW * length]


def _noise(branches: Sequence[Branch]) -> float:
    return 1e-6 * max(np.abs(branch.path.f).max() for branch in branches)


def _connected(cells: list[Piece]) -> Iterator[list[Piece]]:
    breaks = [0, *(k for k in range(1, len(cells)) if cells[k].start != cells[k - 1].end), len(cells)]
    return (cells[first:last] for first, last in pairwise(breaks))


def _cells(branches: Sequence[Branch], values: Array, margin: float, slack: float) -> Iterator[Piece]:
    """Between two neighbouring values the same branches exist, and each is smooth."""
    rough = np.array([np.interp(values, *branch.samples) for branch in branches])
    doubts = np.array([_doubts(branch, values) for branch in branches])
    spans, holder = np.array([branch.span for branch in branches]), None
    for k, (start, end) in enumerate(pairwise(values.tolist())):
        exists = np.flatnonzero((spans[:, 0] <= start + slack) & (end - slack <= spans[:, 1]))
        if not exists.size:
            continue
        costs, doubt = rough[exists, k : k + 2], doubts[exists, k : k + 2]
        rivals = [branches[i] for i in exists[np.any(costs - doubt <= (costs + doubt).min(axis=0) + margin, axis=1)]]
        rivals.sort(key=lambda branch: branch is not holder)
        for piece in _contest(rivals, start, end, margin, slack):
            holder = piece.branch
            yield piece


def _doubts(branch: Branch, values: Array) -> Array:
    """Well above the error of straight lines between its samples, going by how they bend."""
    p, f = branch.samples
    shares = np.nan_to_num((p[1:-1] - p[:-2]) / (p[2:] - p[:-2]))
    bends = np.pad(np.abs(f[1:-1] - f[:-2] - shares * (f[2:] - f[:-2])), 1, "edge")
    return 2 * np.interp(values, p, bends)


def _contest(rivals: list[Branch], start: float, end: float, margin: float, slack: float) -> Iterator[Piece]:
    """The first of the `rivals` wins a tie."""
    if len(rivals) == 1:
        yield Piece(rivals[0], start, end)
        return
    costs = np.array([[branch.cost(start), branch.cost(end)] for branch in rivals])
    first, last = (int(np.argmax(own <= own.min() + margin)) for own in costs.T)
    if costs[first, 1] <= costs[last, 1] + margin:
        yield Piece(rivals[first], start, end)
        return
    crossing = start
    if costs[first, 0] < costs[last, 0]:
        crossing = scipy.optimize.brentq(
            lambda p: rivals[first].cost(p) - rivals[last].cost(p), start, end, xtol=slack / 1000
        )
    if len(rivals) > 2 and min(own.cost(crossing) for own in rivals) < rivals[first].cost(crossing) - margin:
        yield from _contest(rivals[:last] + rivals[last + 1 :], start, crossing, margin, slack)
        yield from _contest(rivals[:first] + rivals[first + 1 :], crossing, end, margin, slack)
    else:
        yield Piece(rivals[first], start, crossing)
        yield Piece(rivals[last], crossing, end)
