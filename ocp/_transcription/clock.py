"""The times of a timeline's knots, and the lengths of its segments, in terms of an NLP's unknowns."""

import numpy as np

from .._arrays import Array
from .timeline import BOUNDARY, SWITCH, Timeline

LONGEST_SUM = 2  # a knot's time that depends on more variables gets an unknown, so that no element depends on many


class Clock:
    """Affine forms, as rows of factors of (the timeline's constants, the clock's own unknowns, 1).

    A segment that is only a part of its phase, and whose length can vary, has that length as an unknown. Its
    bound of 0 keeps the knots in order. `links` are the forms that must be zero for all times to agree.
    """

    def __init__(self, timeline: Timeline) -> None:
        switch, count = timeline.kinds == SWITCH, timeline.constants.size
        whole = (timeline.kinds[:-1] == BOUNDARY) & (timeline.kinds[1:] == BOUNDARY)
        slopes = timeline.slopes[:, timeline.is_variable]
        self.own_lengths = np.flatnonzero(
            ~whole & (switch[:-1] | switch[1:] | (np.abs(np.diff(slopes, axis=0)) > 1e-12).any(axis=1))
        )
        own_times = np.flatnonzero(switch | (np.count_nonzero(slopes, axis=1) > LONGEST_SUM))
        self.size = self.own_lengths.size + own_times.size
        self._own_times, own = own_times, np.eye(self.size, count + self.size + 1, count)

        def forms(values: Array, factors: Array) -> Array:
            return np.column_stack((factors, np.zeros((values.size, self.size)), values - factors @ timeline.constants))

        stated = forms(timeline.times, timeline.slopes)
        self.durations = forms(timeline.durations[:, 0], timeline.durations[:, 1:])
        self.lengths = np.diff(stated, axis=0)
        self.lengths[whole] = self.durations[timeline.phase_of[whole]]
        self.lengths[self.own_lengths] = own[: self.own_lengths.size]
        self.times = stated.copy()
        self.times[own_times] = own[self.own_lengths.size :]
        fixed = np.flatnonzero(~switch)
        runs = np.unique(np.searchsorted(fixed, self.own_lengths, "right") - 1)
        closing = [self.lengths[a:b].sum(axis=0) - stated[b] + stated[a] for a, b in zip(fixed[runs], fixed[runs + 1])]
        self.links = np.vstack(
            [self.times[own_times] - self.times[own_times - 1] - self.lengths[own_times - 1], *closing]
        )

    def start(self, knots: Array) -> Array:
        """The clock's unknowns when the knots have these times."""
        return np.append(np.diff(knots)[self.own_lengths], knots[self._own_times])
