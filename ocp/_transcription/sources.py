"""The inputs of the elements as linear functions of z = (x, p, 1)."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy

from .._arrays import Array
from .._model.statement import Statement
from .._model.symbols import Leaf
from .assembly import Terms
from .clock import Clock
from .elements import TIMES
from .layout import Layout
from .mesh import Places
from .past import Windows
from .unknowns import CLOCK, total_name

BENT = 1e-11  # a smaller share of a factor of the clock is rounding error


class _Combination(NamedTuple):
    """At each place, the sum of weights × z[columns + stride × entry]."""

    columns: Array
    weights: Array
    stride: int = 0

    def terms(self, places: int) -> Terms:
        """Those of the first entry, with a row for each place. One row of columns or of weights may serve all."""
        columns, weights = (own if len(own) == places else own.repeat(places, axis=0) for own in self[:2])
        point, term = weights.nonzero()
        return Terms(point, columns[point, term], weights[point, term])


class Sources:
    def __init__(self, statement: Statement, layout: Layout, clock: Clock) -> None:
        self._statement, self._layout, self._clock, self._mesh = statement, layout, clock, layout.mesh
        self._known_windows: dict[float, Windows] = {}
        sizes = {quantity.name: quantity.size for quantity in statement.parameters}
        sizes |= {name: int(np.prod(series.table_shape)) for name, series in statement.series.items()}
        self.in_p = {name: slice(end - sizes[name], end) for name, end in zip(sizes, accumulate(sizes.values()))}
        self._offsets = {name: layout.size + place.start for name, place in self.in_p.items()}
        self.parameters = sum(sizes.values())
        self.one = layout.size + self.parameters
        """The place of the 1 in z."""
        own = (layout.blocks[CLOCK].offset if clock.size else 0) + np.arange(clock.size)
        self.of_timing = np.array([self._column(leaf) for leaf in statement.timing.constants], int)
        """The places in z of the constants that the times depend on."""
        self.of_clock = np.array([*self.of_timing, *own, self.one], int)
        """The places in z that the clock's forms are factors of."""

    def gather(
        self,
        leaves: Sequence[Leaf],
        places: Places,
        numbers: Mapping[str, Array] | None = None,
        are_samples: bool = False,
    ) -> Terms:
        """A row for each leaf at each place in turn. `numbers` has a table for each role that only the caller knows.

        Places that `are_samples`, as a fit's are, read the past at one time and not through their interval's window.
        """
        parts = [Terms.none()]
        shared: dict[Leaf, tuple[Terms, int]] = {}
        for k, leaf in enumerate(leaves):
            key = leaf._replace(entry=0) if leaf.role in ("value", "coefficient", "delayed") else leaf
            if key not in shared:
                if numbers and leaf.role in numbers:
                    own = self._given(numbers[leaf.role][:, leaf.entry])
                elif leaf.instant:
                    own = self._combination(leaf, self.place(leaf), True)
                else:
                    own = self._combination(leaf, places, are_samples)
                shared[key] = own.terms(places.interval.size), own.stride
            (points, columns, weights), stride = shared[key]
            parts.append(Terms(points * len(leaves) + k, columns + stride * leaf.entry, weights))
        return Terms.joined(parts)

    def place(self, leaf: Leaf) -> Places:
        """That of a leaf with an instant."""
        assert leaf.instant
        mesh, timeline, (side, _, moment) = self._mesh, self._mesh.timeline, leaf.instant
        if moment is None:
            end = side == "end"
            place = Places(mesh.boundaries[[leaf.instant.place(timeline.phases) + end]] - end, np.array([1.0 * end]))
            return mesh.past_the_end(place) if leaf.instant.phase is None else place
        time = timeline.moments[[self._statement.timing.moments.index(moment)]]
        return self.existing([leaf], self.located(time, side), "at")

    def located(self, times: Array, side: str = "right") -> Places:
        """The places of times that the timeline knows. Each is on its knot, if it has one."""
        knots = self._mesh.timeline.times
        after = np.searchsorted(knots, times).clip(1, knots.size - 1)
        nearest = knots[after - (times - knots[after - 1] < knots[after] - times)]
        times = np.where(np.abs(nearest - times) <= 2 * self._mesh.timeline.resolution, nearest, times)
        places = self._mesh.locate(self._mesh.edges(knots), times, side)
        return self._mesh.past_the_end(places) if side == "right" else places

    def existing(self, leaves: Sequence[Leaf], places: Places, user: str) -> Places:
        for name in (names := [leaf.name for leaf in leaves if leaf.name in self._layout.blocks and leaf.lag < 0]):
            if not (exists := self._layout.where_all_exist([name], places)[1]).all():
                time = places.among(self._mesh.edges(self._mesh.timeline.times))[~exists][0]
                raise ValueError(
                    f"{user} uses {name} at t = {time:.10g}, but {name} does not exist in the phase of that time."
                )
        return self._layout.where_all_exist(names, places)[0]

    def _column(self, constant: Leaf) -> int:
        block = self._layout.blocks.get(constant.name)
        return (block.offset if block else self._offsets[constant.name]) + constant.entry

    def _given(self, values: Array) -> _Combination:
        return _Combination(np.array([[self.one]]), values[:, None])

    def _combination(self, leaf: Leaf, places: Places, is_sample: bool) -> _Combination:
        mesh, timeline = self._mesh, self._mesh.timeline
        segment, phase = mesh.segment[places.interval], mesh.phase[places.interval]
        if leaf.name not in self._statement.series:
            places = places._replace(local=np.minimum(places.local, 1.0))
        if leaf.lag >= 0:
            return self._of_the_past(leaf, places, is_sample)
        if leaf.role in TIMES:
            return _Combination(self.of_clock[None], self._forms(leaf.role, places))
        if leaf.role == "reference":
            return self._given(places.among(mesh.edges(timeline.times)))
        if leaf.role == "mode":
            return self._given(timeline.modes[phase[0]][segment - timeline.boundaries[phase], leaf.entry])
        if leaf.role == "total":
            return _Combination(
                np.array([[self._layout.blocks[total_name(self._statement, leaf.entry)].offset]]), np.ones((1, 1))
            )
        if series := self._statement.series.get(leaf.name):
            pieces, (_, powers, size) = series.piece(mesh.probes_of(places, timeline.times)), series.table_shape
            weights = series.weights(pieces, places.among(mesh.edges(timeline.times)), leaf.order)
            return _Combination(
                self._offsets[leaf.name] + (powers * pieces[:, None] + np.arange(powers)) * size, weights, 1
            )
        if leaf.name in self.in_p:
            return _Combination(np.array([[self._offsets[leaf.name]]]), np.ones((1, 1)), 1)
        block = self._layout.blocks[leaf.name]
        if leaf.role == "coefficient":
            columns = block.first[places.interval, None] + leaf.order
            weights = 1.0 * (block.terms[places.interval, None] > leaf.order)
        elif leaf.order and block.form == "held":
            columns, weights = self._layout.moves(block, places, self._statement.presence.holds(leaf.name))
        else:
            columns, weights = self._layout.basis(block, places)
        return _Combination(block.offset + columns, weights, block.per_entry)

    def _of_the_past(self, leaf: Leaf, places: Places, is_sample: bool) -> _Combination:
        """From the window of each place's interval. A single sample is the value in the interval that holds it."""
        mesh, timing = self._mesh, self._statement.timing
        lag = timing.lengths_of_lags(mesh.timeline.constants).values[timing.lags.index(leaf.lag)]
        edges = mesh.edges(mesh.timeline.times)
        times, source = places.among(edges) - lag, mesh.earlier(edges, places, lag)
        windows, places = (self._windows(0.0), source) if is_sample else (self._windows(lag), places)
        if leaf.role == "delayed":
            block = self._layout.blocks[leaf.name]
            if (missing := (block.terms[source.interval] == 0) & (times > edges[0] + mesh.timeline.resolution)).any():
                raise ValueError(f"A delay reads {leaf.name} at t = {times[missing][0]:.10g}, where it does not exist.")
            columns, weights = windows.series(partial(self._layout.basis, block), places, leaf.order)
            return _Combination(block.offset + columns, weights, block.per_entry)
        start, end = (self._forms("time", own) for own in windows.ends(places.interval))
        if leaf.role == "source":
            return _Combination(self.of_clock[None], self._time_in(windows, places, start, end))
        horizon = self._clock.times[-1] - self._clock.times[0]  # any span will do for a series that is constant
        return _Combination(
            self.of_clock[None], np.where(windows.is_empty[places.interval, None], horizon, end - start)
        )

    def _time_in(self, windows: Windows, places: Places, start: Array, end: Array) -> Array:
        """The time itself, read as any quantity is. The edges within a window need not move in line with its ends."""

        def between_edges(own: Places) -> tuple[Array, Array]:
            return own.interval[:, None] + [0, 1], np.column_stack((1 - own.local, own.local))

        every = np.arange(self._mesh.intervals)
        edges = np.vstack((self._forms("time", Places(every, 0.0 * every)), self._clock.times[-1]))
        columns, weights = windows.series(between_edges, places, 0)
        rows = np.arange(len(weights)).repeat(weights.shape[1])
        reading = scipy.sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (len(weights), len(edges)))
        line = start + places.local[:, None] * (end - start)
        bend = reading @ edges - weights.sum(axis=1, keepdims=True) * line
        return (
            line + bend * (np.abs(bend) > BENT * np.abs(edges).max(axis=0)) * ~windows.is_empty[places.interval, None]
        )

    def _windows(self, lag: float) -> Windows:
        if lag not in self._known_windows:
            self._known_windows[lag] = Windows(self._mesh, lag)
        return self._known_windows[lag]

    def _forms(self, role: str, places: Places) -> Array:
        mesh, clock, (interval, local) = self._mesh, self._clock, places
        segment, phase = mesh.segment[interval], mesh.phase[interval]
        if role == "width":
            return mesh.shares[interval, None] * clock.lengths[segment]
        if role != "time":
            return clock.durations[phase] if role == "duration" else clock.times[mesh.timeline.boundaries[phase]]
        fractions = (mesh.left[interval] + local * mesh.shares[interval])[:, None]
        return np.where(
            fractions > 1 - 1e-14, clock.times[segment + 1], clock.times[segment] + fractions * clock.lengths[segment]
        )
