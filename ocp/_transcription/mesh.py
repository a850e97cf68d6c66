"""Meshes: each segment of a timeline in intervals, which keep their shares of it when its ends move."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .polynomials import quadrature, radau
from .structure import SINGULAR, Structure
from .timeline import BOUNDARY, Timeline, resolution

DEGREE, HIGHEST_DEGREE = 4, 9
MOST_INTERVALS = 100_000
CROWDED = 0.25  # an edge that is nearer to a knot than this share of its own interval gives way to it


class Places(NamedTuple):
    """Points in time, each as an interval and a fraction of that."""

    interval: Array
    local: Array

    @classmethod
    def within(cls, intervals: Array, points: Array) -> "Places":
        """These points of the unit interval, in each interval in turn."""
        return cls(intervals.repeat(points.size), points[None].repeat(intervals.size, axis=0).ravel())

    def part(self, chosen: Array | slice) -> "Places":
        return Places(self.interval[chosen], self.local[chosen])

    @classmethod
    def of(cls, times: Array, intervals: Array, edges: Array) -> "Places":
        """The nearest to each time within its interval."""
        with np.errstate(all="ignore"):
            return cls(intervals, np.nan_to_num((times - edges[intervals]) / np.diff(edges)[intervals]).clip(0.0, 1.0))

    def among(self, edges: Array) -> Array:
        """Their times, or their values in any other coordinate that the `edges` are given in."""
        left, right = edges[self.interval], edges[self.interval + 1]
        return np.where(self.local == 1, right, left + self.local * (right - left))


@dataclass(frozen=True, eq=False)
class Mesh:
    """On each interval a state is a polynomial of `degree`, which meets its equation at as many Radau nodes."""

    timeline: Timeline
    degree: int
    segment: Array
    """For each interval."""
    left: Array
    """Where each interval starts, as a fraction of its segment."""
    structure: Structure | None = None
    steps: Mapping[str, Array] = field(default_factory=dict)
    """For some controls, the intervals in which they are constant."""
    rough: Sequence[str] = ()
    """The controls whose finer detail the cost does not determine. They are reported without smoothing."""
    widened: Sequence[Sequence[Any]] = ()
    """The bounds that hold by themselves, as a state's name, its entry, a phase, a side, and the room beyond it."""

    @classmethod
    def even(cls, timeline: Timeline, degree: int, counts: Array) -> "Mesh":
        """With so many intervals in each phase, or else one for each of its segments, as equal as the knots allow."""
        pieces, lengths = np.ones(timeline.phase_of.size, int), np.diff(timeline.times)
        for count, first, last in zip(counts, timeline.boundaries, timeline.boundaries[1:]):
            own, shares = pieces[first:last], lengths[first:last] / lengths[first:last].sum()
            own[:] = np.maximum((count - own.size) * shares, 1)
            for _ in range(count - own.sum()):
                own[np.argmax(shares / own)] += 1
        return cls(timeline, degree, np.arange(pieces.size), np.zeros(pieces.size)).split(pieces)

    @classmethod
    def through(cls, timeline: Timeline, degree: int, positions: Array, exactly: bool = False) -> "Mesh":
        """With edges at the knots and at these rising `positions`. Unless `exactly`, none crowds a knot."""
        knots = positions_of(timeline, timeline.times)
        gaps, least = np.diff(positions), 1e-9
        room = np.maximum(CROWDED * np.minimum(gaps[:-1], gaps[1:]) * (not exactly), least)
        inner = positions[1:-1]
        segment = (np.searchsorted(knots, inner, "right") - 1).clip(0, knots.size - 2)
        kept = (inner - knots[segment] > room) & (knots[segment + 1] - inner > room) & (gaps[:-1] > least)
        segment = segment[kept]
        left = np.append(np.zeros(knots.size - 1), (inner[kept] - knots[segment]) / np.diff(knots)[segment])
        segment = np.append(np.arange(knots.size - 1), segment)
        order = np.lexsort((left, segment))
        return cls(timeline, degree, segment[order], left[order])

    @property
    def intervals(self) -> int:
        return self.segment.size

    @cached_property
    def shares(self) -> Array:
        """Each interval's share of its segment."""
        following = np.append(self.left[1:], 0.0)
        return np.where(following > 0, following, 1.0) - self.left

    @cached_property
    def phase(self) -> Array:
        return self.timeline.phase_of[self.segment]

    @cached_property
    def knots(self) -> Array:
        """The number of the edge at each knot."""
        return np.append(np.flatnonzero(self.left == 0), self.intervals)

    @cached_property
    def boundaries(self) -> Array:
        """The number of the edge at each end of a phase."""
        return self.knots[self.timeline.boundaries]

    @property
    def is_singular(self) -> bool:
        """Whether any of its arcs is."""
        return bool(self.structure and (self.structure.sides == SINGULAR).any())

    @property
    def is_chosen(self) -> bool:
        """Whether its switches are those of controls that have values."""
        return bool(self.structure and self.structure.values)

    def of_phase(self, phase: int) -> Array:
        return np.arange(*self.boundaries[phase : phase + 2])

    def nodes(self, intervals: Array | None = None) -> Places:
        return Places.within(np.arange(self.intervals) if intervals is None else intervals, radau(self.degree))

    def weights(self, edges: Array) -> Array:
        """Those of the nodes in a quadrature over the coordinate of these edges."""
        return np.outer(np.diff(edges), quadrature(self.degree)).ravel()

    def edges(self, knots: Array) -> Array:
        """The times of the edges, given those of the knots."""
        starts = knots[self.segment]
        return np.concatenate((starts + self.left * (knots[self.segment + 1] - starts), knots[-1:]))

    def positions(self, knots: Array | None = None) -> Array:
        """The edges as the number of the phase plus the fraction of it. They rise even where no time passes."""
        if knots is None:
            return self._positions
        times = self.timeline.times
        return self.edges(positions_of(self.timeline, knots - knots[0] + 1e-10 * (times - times[0])))

    def locate(self, edges: Array, times: Array, side: str, phase: int | None = None) -> Places:
        """The places of these times, within one phase if that is given.

        At a knot `side` decides between the two intervals. Any other edge ends its interval, where it is a node.
        """
        first, last = self.boundaries[[0, -1] if phase is None else [phase, phase + 1]]
        knots, close = self.knots[(self.knots >= first) & (self.knots <= last)], resolution(edges) / 100
        interval = (np.searchsorted(edges, times) - 1).clip(first, last - 1)
        local = Places.of(times, interval, edges).local
        if side == "left":
            edge = knots[np.searchsorted(edges[knots], times - close).clip(0, knots.size - 1)]
        else:
            edge = knots[(np.searchsorted(edges[knots], times + close, "right") - 1).clip(0)]
        on, ends = np.abs(edges[edge] - times) <= close, edge > first if side == "left" else edge == last
        return Places(np.where(on, edge - ends, interval), np.where(on, 1.0 * ends, local))

    def earlier(self, edges: Array, places: Places, lag: float) -> Places:
        """The places of the times that are so much earlier, or of the start. One on an edge keeps to its own side."""
        inward = places._replace(local=places.local.clip(1e-6, 1 - 1e-6)).among(edges)
        interval = (np.searchsorted(edges, inward - lag) - 1).clip(0, self.intervals - 1)
        return Places.of(places.among(edges) - lag, interval, edges)

    def into(self, phase: str | None, places: Places) -> Places:
        """With those on the ends of this phase on its side of them."""
        if phase is None:
            return places
        first, last = self.boundaries[self.timeline.phases.index(phase) :][:2]
        step = 1 * ((places.interval == first - 1) & (places.local == 1)) - (
            (places.interval == last) & (places.local == 0)
        )
        return Places(places.interval + step, places.local - step)

    def split(self, pieces: Array, toward: Array | None = None) -> "Mesh":
        """Each interval in so many pieces. They are equal, or halve `toward` its start (−1) or its end (1)."""
        source = np.repeat(np.arange(self.intervals), pieces)
        steps, counts = np.arange(source.size) - (np.cumsum(pieces) - pieces)[source], pieces[source]
        starts = steps / counts
        if toward is not None:
            graded = [starts, 1 - 0.5**steps, 0.5 ** (counts - steps) * (steps > 0)]
            starts = np.choose(toward[source] % 3, graded)
        return self.resampled(source, self.left[source] + starts * self.shares[source])

    def resampled(self, source: Array, left: Array) -> "Mesh":
        """With intervals that start at `left`, each within the interval of this mesh that is its `source`."""
        steps = {name: own[source] for name, own in self.steps.items()}
        structure = self.structure and replace(self.structure, opened=self.structure.opened[source])
        return replace(self, segment=self.segment[source], left=left, steps=steps, structure=structure)

    def on(self, timeline: Timeline) -> "Mesh":
        """For a timeline with the same knots."""
        return replace(self, timeline=timeline)

    def same_as(self, other: "Mesh") -> bool:
        return (
            self.degree == other.degree
            and np.array_equal(self.segment, other.segment)
            and np.allclose(self.left, other.left, rtol=0.0, atol=1e-14)
        )

    def past_the_end(self, places: Places) -> Places:
        """With those on the end of the horizon one digit beyond, where data that step there have their next value."""
        is_end = (places.interval == self.intervals - 1) & (places.local > 1 - 1e-12)
        return places._replace(local=np.where(is_end, np.nextafter(1.0, 2.0), places.local))

    def probes_of(self, places: Places, knots: Array) -> Array:
        """For each place, a time that has the same piece of data."""
        is_past = (places.local > 1) & (places.interval == self.intervals - 1)
        return np.where(
            is_past, knots[-1] + self.timeline.resolution, self.timeline.probes[self.segment[places.interval]]
        )

    def describe(self, interval: int, local: float) -> str:
        """A place in words, as far as it is known before the solve."""
        timeline, place = self.timeline, Places(np.array([interval]), np.array([local]))
        segment, phase = self.segment[interval], self.phase[interval]
        own = slice(segment, segment + 2)
        if not (timeline.moves and (timeline.slopes[own].any() or (timeline.kinds[own] > BOUNDARY).any())):
            return f"t={place.among(self._edges)[0]:.6g}"
        fraction, name = place.among(self.positions())[0] - phase, timeline.phases[phase]
        if name or timeline.times[0]:
            return f"{fraction:.6g} of {name or 'the horizon'}"
        return {0: "t=0", 1: "t=tf"}.get(fraction, f"t={fraction:.6g}·tf")

    @cached_property
    def _edges(self) -> Array:
        return self.edges(self.timeline.times)

    @cached_property
    def _positions(self) -> Array:
        positions = self.edges(positions_of(self.timeline, self.timeline.times))
        positions.flags.writeable = False
        return positions


def positions_of(timeline: Timeline, knots: Array) -> Array:
    ends, phase = knots[timeline.boundaries], timeline.phase_of
    return np.append(phase + (knots[:-1] - ends[phase]) / np.diff(ends)[phase], len(timeline.phases))
