"""The knots of the horizon in their order: the ends of phases, breakpoints, moments and switching times.

Each knot's time is affine in the constants, about the values at which the order was found. So a free duration
moves some knots and leaves others, and the problem stays smooth as long as no two change places.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._model.schedule import SAME_TIME
from .._model.statement import Statement
from .._model.timing import Times, Timing

NUDGE = 1e-7  # as a share of the horizon: how far apart two knots are set that coincide but move differently
NUDGES = 50
PROBE = 0.43  # where in a segment its modes and pieces of data are read: not the middle, which a double root favours
BOUNDARY, MOMENT, BREAKPOINT, SWITCH = range(4)
"""The kinds of knot. A moment must lie within the horizon, and a switch is an unknown of its own."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """Numbers alone, so that it can be saved. A segment runs from one knot to the next."""

    phases: tuple[str, ...]
    times: Array
    kinds: Array
    constants: Array
    is_variable: Array
    slopes: Array
    """The derivatives of the knots' times by the constants."""
    durations: Array
    """A row for each phase: its duration, and then the derivatives of that."""
    moments: Array
    modes: list[Array]
    """For each phase, a row for each of its segments."""

    @classmethod
    def plain(cls, start: float, end: float) -> "Timeline":
        """One phase with no knots but its ends."""
        nothing, times = np.zeros(0), np.array([start, end])
        return cls(
            ("",), times, np.zeros(2, int), nothing, nothing > 0, np.zeros((2, 0)), np.diff(times)[None], nothing, []
        )

    @cached_property
    def boundaries(self) -> Array:
        """The numbers of the knots that are the ends of phases."""
        return np.flatnonzero(self.kinds == BOUNDARY)

    @cached_property
    def phase_of(self) -> Array:
        """For each segment."""
        return np.cumsum(self.kinds == BOUNDARY)[:-1] - 1

    @cached_property
    def probes(self) -> Array:
        """A time within each segment."""
        return self.times[:-1] + PROBE * np.diff(self.times)

    @cached_property
    def moves(self) -> bool:
        """Whether any knot depends on an unknown."""
        return bool(self.slopes[:, self.is_variable].any() or (self.kinds == SWITCH).any())

    @cached_property
    def warps(self) -> bool:
        """Whether a knot may change its place within its phase."""
        return self.times.size > self.boundaries.size and bool(self.moves or self.slopes.any())

    @property
    def resolution(self) -> float:
        return resolution(self.times)

    def times_at(self, constants: Array) -> Array:
        return self.times + self.slopes @ (constants - self.constants)

    def with_switches(self, times: Array) -> "Timeline":
        if not times.size:
            return self
        places = np.searchsorted(self.times, times)
        segments = np.insert(np.arange(self.times.size), places, places - 1)[:-1]
        modes = [
            table[segments[self.phase_of[segments] == k] - self.boundaries[k]] for k, table in enumerate(self.modes)
        ]
        return replace(
            self,
            times=np.insert(self.times, places, times),
            kinds=np.insert(self.kinds, places, SWITCH),
            slopes=np.insert(self.slopes, places, 0.0, axis=0),
            modes=modes,
        )


def contents(timing: Timing, timeline: Timeline, knots: Array, constants: Array) -> Array:
    """What holds in each segment when the knots have these times: its modes, pieces of data and periods of holds.

    Two orders can have the same knots and differ in these, as when a whole phase has passed a jump.
    """
    probes, ends, tables = knots[:-1] + PROBE * np.diff(knots), knots[timeline.boundaries], []
    for k, switching in enumerate(timing.switching):
        own = probes[timeline.phase_of == k]
        columns = [series.piece(own) for series in timing.series.values()]
        columns += [np.floor((own - ends[timing.origin(name, k)]) / hold) for name, hold in timing.holds[k].items()]
        tables.append(
            np.column_stack((0 * own, *columns, *([switching.outcomes(own, constants)] if switching else [])))
        )
    width = max(table.shape[1] for table in tables)
    return np.vstack([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables])


def resolution(times: Array) -> float:
    """Times that are closer than this are the same."""
    return float(SAME_TIME * np.ptp(times) + 4 * np.spacing(np.abs(times).max()))


def arrange(statement: Statement, constants: Array) -> Timeline:
    """The order of the knots at these values of the timing's constants, or at values very near."""
    timing = statement.timing
    for _ in range(NUDGES):
        boundaries, durations, moments = timing.stated(constants)
        if (push := _to_positive_durations(statement, boundaries)) is None:
            required = Times.joined([moments, timing.fixed(timing.measured)])
            if (push := _to_cover(timing, boundaries, required)) is None:
                knots, kinds = _merged(timing, boundaries, required, timing.breakpoints(boundaries, constants))
                if (push := _to_untie(timing, knots, kinds)) is None:
                    break
        constants = constants + push
    else:
        raise ValueError("The ends of the phases and the times given to at cannot be put in order at the guesses.")
    first, last = np.flatnonzero(kinds == BOUNDARY)[[0, -1]]
    inside = slice(first, last + 1)
    timeline = Timeline(
        tuple(statement.phases),
        knots.values[inside],
        kinds[inside],
        constants,
        timing.is_variable,
        knots.slopes[inside],
        np.column_stack(durations),
        moments.values,
        [],
    )
    for k, switching in enumerate(timing.switching):
        probes = timeline.probes[timeline.phase_of == k]
        timeline.modes.append(switching.outcomes(probes, constants) if switching else np.zeros((probes.size, 0)))
    return timeline


def push_along(slopes: Array, distance: float) -> Array:
    """The least change of the constants that moves a time with these slopes so far."""
    return slopes * (distance / (slopes @ slopes))


def _to_positive_durations(statement: Statement, boundaries: Times) -> Array | None:
    lengths, slopes = np.diff(boundaries.values), np.diff(boundaries.slopes, axis=0)
    span = np.abs(lengths).sum() or 1.0
    if not (short := np.flatnonzero(~(lengths > resolution(boundaries.values)))).size:
        return None
    for k in short:
        if not (slopes[k] * statement.timing.is_variable).any() and not (lengths[k] >= 0 and slopes[k].any()):
            phase = statement.phases[k]
            what = f"The duration of {phase}" if phase else "The horizon"
            raise ValueError(f"{what} is {lengths[k]:g}, but it must be positive, and not tiny beside the horizon.")
    moved = [
        row * statement.timing.is_variable if row[statement.timing.is_variable].any() else row for row in slopes[short]
    ]
    return np.sum([push_along(row, NUDGE * span - lengths[k]) for row, k in zip(moved, short)], axis=0)


def _to_cover(timing: Timing, boundaries: Times, required: Times) -> Array | None:
    """Moves a free horizon so that it holds the moments and the measurements."""
    if not required.values.size:
        return None
    start, end = boundaries.values[[0, -1]]
    for sign, side in (-1, 0), (1, -1):
        k = np.argmax(sign * required.values)
        excess = sign * (required.values[k] - boundaries.values[side])
        slopes = boundaries.slopes[side] - required.slopes[k]
        if excess > resolution(boundaries.values):
            beyond_reach = required.values[k] > timing.latest and not required.slopes[k].any()
            if beyond_reach or not slopes[timing.is_variable].any():
                raise ValueError(
                    f"The time {required.values[k]:.10g}, of a measurement or given to at, is outside the horizon "
                    f"[{start:.10g}, {timing.latest if beyond_reach else end:.10g}]."
                )
            return push_along(sign * slopes * timing.is_variable, excess + NUDGE * (end - start))
    return None


def _merged(timing: Timing, boundaries: Times, required: Times, breakpoints: Times) -> tuple[Times, Array]:
    """In order of time. Of knots that stay together whatever the variables, the first kind is kept."""
    parts, close = [boundaries, required, breakpoints], resolution(boundaries.values)
    knots = Times.joined(parts)
    kinds = np.repeat([BOUNDARY, MOMENT, BREAKPOINT], [part.values.size for part in parts])
    order = np.argsort(knots.values, kind="stable")
    clusters = np.empty(order.size, int)
    clusters[order] = np.cumsum(np.diff(knots.values[order], prepend=-np.inf) > close)
    keys = np.column_stack((clusters, knots.slopes[:, timing.is_variable].round(9)))
    _, kept, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    # A moment on a breakpoint is a breakpoint too.
    breaks = np.bincount(groups.ravel(), kinds == BREAKPOINT) > 0
    ranks = kinds[kept]
    order = np.lexsort((ranks, clusters[kept]))
    kinds = np.where(
        breaks & (ranks == MOMENT) & (knots.values[kept] < boundaries.values[-1] - close), BREAKPOINT, ranks
    )
    return Times(knots.values[kept][order], knots.slopes[kept][order]), kinds[order]


def _to_untie(timing: Timing, knots: Times, kinds: Array) -> Array | None:
    """Parts the first two knots that coincide. A moment stays within the horizon, and a breakpoint leaves it."""
    first, last = np.flatnonzero(kinds == BOUNDARY)[[0, -1]]
    span = knots.values[last] - knots.values[first]
    tied = np.flatnonzero(np.diff(knots.values) <= resolution(knots.values[[first, last]]))
    for k in tied[(tied >= first) & (tied <= last)]:
        slopes = (knots.slopes[k + 1] - knots.slopes[k]) * timing.is_variable
        if slopes.any():
            swapped = (k == last and kinds[k + 1] == MOMENT) or (k == first and kinds[k + 1] == BREAKPOINT)
            return push_along(slopes, NUDGE * span * (-1 if swapped else 1))
    return None
