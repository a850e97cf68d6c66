"""Sequences of a control's choices: rounded from their shares, and changed one stretch at a time."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._model.choices import Choices

DEFICITS = 0.5 ** np.arange(1, 9, 0.5)  # at which a rounding switches, as shares of the horizon
SHORT = 0.01  # the length of a new stretch, as a share of the horizon
PURE = 0.95  # the choices count as not mixed if the largest shares have this mean
VANISHED = 1e-6


class Stretches(NamedTuple):
    """Each of the `choices` lasts from its edge to the next."""

    edges: Array
    choices: tuple[int, ...]

    def at(self, times: Array) -> Array:
        return np.array(self.choices)[(np.searchsorted(self.edges, times, "right") - 1).clip(0, len(self.choices) - 1)]

    def tidied(self) -> "Stretches":
        """Without those that have vanished, and with equal neighbours as one."""
        kept = np.flatnonzero(np.diff(self.edges) > VANISHED * np.ptp(self.edges))
        kept = kept[np.diff(np.array(self.choices)[kept], prepend=-1) != 0]
        return Stretches(
            np.r_[self.edges[0], self.edges[kept[1:]], self.edges[-1]], tuple(self.choices[k] for k in kept)
        )

    def overwritten(self, start: float, end: float, choice: int) -> "Stretches":
        edges = np.union1d(self.edges, np.clip([start, end], *self.edges[[0, -1]]))
        middles = (edges[:-1] + edges[1:]) / 2
        return Stretches(
            edges, tuple(np.where((middles > start) & (middles < end), choice, self.at(middles)).tolist())
        ).tidied()

    def fits(self, limits: Choices, longest: float) -> bool:
        """Whether some times for these choices can meet the limits, on a horizon of at most this length."""
        return len(self.choices) <= limits.switches + 1 and len(self.choices) * limits.dwell <= longest * (1 + VANISHED)


def roundings(edges: Array, shares: Array, knots: Array, limits: Choices) -> list[Stretches]:
    """Sum-up rounding with a dead band, for bands that get ever narrower. `shares` has a row for each cell.

    The choice changes when another has fallen behind its share by the band. Each change is then moved back by as
    much, so that the integrals agree in the mean. One that lands beside a knot goes onto it, as a constraint may begin
    there. If the choices are hardly mixed, the last rounding takes the largest share of each cell.
    """
    found: dict[tuple[int, ...], Stretches] = {}
    widths, horizon = np.diff(edges), np.ptp(edges)
    for band in DEFICITS * horizon:
        deficits, starts, choices = np.zeros(shares.shape[1]), [edges[0]], []
        choices.append(int((widths @ (shares * (edges[:-1] < edges[0] + max(band, limits.dwell))[:, None])).argmax()))
        for end, width, own in zip(edges[1:], widths, shares):
            deficits += own * width
            deficits[choices[-1]] -= width
            if deficits.max() > band and (start := end - band) >= starts[-1] + limits.dwell and start > starts[-1]:
                deficits[[choices[-1], behind := int(deficits.argmax())]] += band, -band
                starts, choices = [*starts, start], [*choices, behind]
        times = np.array(starts)
        nearest = knots[np.abs(times[:, None] - knots).argmin(axis=1)]
        times = np.maximum.accumulate(np.where(np.abs(nearest - times) <= 2 * widths.max(), nearest, times))
        rounded = _within(Stretches(np.append(times, edges[-1]), tuple(choices)), limits)
        found[rounded.choices] = found.get(rounded.choices, rounded)
    plain = Stretches(edges, tuple(shares.argmax(axis=1).tolist()))
    return [*found.values(), *([_within(plain, limits)] if shares.max(axis=1) @ widths > PURE * horizon else [])]


def _within(known: Stretches, limits: Choices) -> Stretches:
    """Without its shortest stretches, as far as the limits ask."""
    known = known.tidied()
    while len(known.choices) > limits.switches + 1 or (
        len(known.choices) > 1 and np.diff(known.edges).min() < limits.dwell / 2
    ):
        known = next(without_one(known))
    return known


def without_one(known: Stretches) -> Iterator[Stretches]:
    """Each stretch in turn given to a neighbour, the shortest first."""
    for k in np.argsort(np.diff(known.edges)).tolist() if len(known.choices) > 1 else ():
        yield known.overwritten(known.edges[k], known.edges[k + 1], known.choices[k - 1 if k else 1])


def with_one_more(
    known: Stretches, times: Array, gains: Array, limits: Choices
) -> Iterator[tuple[Stretches, Stretches]]:
    """With a short stretch where another choice gains most, and with that choice in place of the one that is there.

    `gains` has a row for each time, by choice.
    """
    found, length = [], max(limits.dwell, SHORT * np.ptp(known.edges))
    for start, end in pairwise(known.edges):
        own = np.flatnonzero((times > start) & (times <= end))
        for choice in np.flatnonzero(gains[own].max(axis=0, initial=0.0) > 0).tolist():
            best = own[gains[own, choice].argmax()]
            first = np.clip(times[best] - length / 2, known.edges[0], known.edges[-1] - length)
            found.append((-gains[best, choice], first, choice, start, end))
    last = 0.0, known.edges[-1] - length, int(gains[-1].argmax()), known.edges[-2], known.edges[-1]
    for _, first, choice, start, end in [*sorted(found), last]:
        yield known.overwritten(first, first + length, choice), known.overwritten(start, end, choice)


def moved_past(known: Stretches, knots: Array) -> Iterator[Stretches]:
    """With a switch that lies on one of these other knots, which it cannot pass by itself, on either side of it."""
    horizon = np.ptp(known.edges)
    for k in (
        np.flatnonzero(np.abs(known.edges[1:-1, None] - knots).min(axis=1, initial=np.inf) <= VANISHED * horizon) + 1
    ):
        yield known.overwritten(known.edges[k], known.edges[k] + SHORT * horizon, known.choices[k - 1])
        yield known.overwritten(known.edges[k] - SHORT * horizon, known.edges[k], known.choices[k])
