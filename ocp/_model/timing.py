"""The times at which a mesh must have an edge, as functions of the constants."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array, evaluate
from .draft import Draft
from .dynamics import Dynamics
from .expressions import brief, column
from .switching import MOST_BREAKPOINTS, Switching
from .symbols import CONSTANT_KINDS, Total

# Where no control and no time is free, measurements need no edges, and beyond this many they get none.
MOST_PINNED = 1000
ECHOES, MOST_ECHOES = 4, 200  # the generations of a kink that are knots, and a limit on those knots


class Times(NamedTuple):
    """Times, with a row of derivatives by the constants for each."""

    values: Array
    slopes: Array

    @classmethod
    def joined(cls, parts: Sequence["Times"]) -> "Times":
        return cls(np.concatenate([part.values for part in parts]), np.vstack([part.slopes for part in parts]))


class Timing:
    """`constants` are the entries of variables and parameters that any of those times depends on."""

    def __init__(self, draft: Draft, phases: list[Dynamics], constant: ca.SX, fits: list[Total]) -> None:
        """`constant` holds the expressions that belong to no phase."""
        symbols, schedule, self.series = draft.symbols, draft.schedule, dict(draft.series)
        leaves = symbols.leaves(column([constant, *(dynamics.outputs for dynamics in phases)]))
        self.moments = sorted(
            {leaf.instant.moment for leaf in leaves if leaf.instant and leaf.instant.moment is not None}
        )
        """The numbers of those that are in use."""
        self.lags = sorted({leaf.lag for leaf in leaves if leaf.role == "delayed"})
        """The numbers of those too."""
        late = {
            leaf.lag for leaf in leaves if leaf.role == "delayed" and symbols.quantities[leaf.name].kind == "control"
        }
        self.delays_control = np.array([number in late for number in self.lags], bool)
        """For each lag."""
        self._has_controls = any(item.kind == "control" for item in symbols.quantities.values())
        self._lag_names = [brief(symbols.lags[number]) for number in self.lags]
        spans = schedule.spans()
        parts = [
            schedule.boundaries(),
            column(span.expression for span in spans),
            schedule.in_constants(column(symbols.moments[number] for number in self.moments)),
            column(symbols.lags[number] for number in self.lags),
        ]
        outcomes = [mode.outcome for dynamics in phases for mode in dynamics.modes]
        self.constants = [
            leaf for leaf in symbols.leaves(column(parts + outcomes)) if symbols.kind(leaf) in CONSTANT_KINDS
        ]
        self.is_variable = np.array([symbols.kind(leaf) == "variable" for leaf in self.constants], bool)
        inputs, times = symbols.column(self.constants), column(parts)
        self._times = ca.Function("times", [inputs], [ca.densify(ca.horzcat(times, ca.jacobian(times, inputs)).T)])
        self._cuts = np.cumsum([part.numel() for part in parts[:-1]])
        self.latest = min(
            schedule.t0 + sum(span.upper for span in spans), schedule.end.upper if schedule.end else np.inf
        )
        self.switching = [Switching(schedule, item.modes, self.constants) if item.modes else None for item in phases]
        self.holds = [{name: d.hold for name, d in item.declarations.items() if d.hold} for item in phases]
        self._own = {name for name, declared in draft.declarations.items() if None not in declared}
        self.measured = np.unique(
            np.concatenate([np.zeros(0), *(fit.measurements.times for fit in fits if fit.measurements)])
        )
        if self.measured.size > MOST_PINNED and not self.constants and not any(item.controls for item in phases):
            self.measured = self.measured[[0, -1]]
        straight = not any(ca.which_depends(times, inputs, 2, True)) if self.constants else True
        self.is_plain = straight and not (
            self.moments or self.lags or self.series or outcomes or self.measured.size or any(self.holds)
        )
        """Whether the only knots are the ends of the phases, which are linear in the constants."""

    @property
    def keeps_order(self) -> bool:
        """Whether no solve can change the order of the knots."""
        return self.is_plain or not self.is_variable.any()

    def stated(self, constants: Array) -> list[Times]:
        """The boundaries of the phases, their durations, and the moments."""
        return self._parts(constants)[:3]

    def lengths_of_lags(self, constants: Array) -> Times:
        lags = self._parts(constants)[3]
        for name, length, slopes in zip(self._lag_names, *lags):
            if not length >= 0 and not slopes[self.is_variable].any():
                raise ValueError(f"The lag {name} must not be negative, but it is {length:g}.")
        return lags

    def _parts(self, constants: Array) -> list[Times]:
        table = evaluate(self._times, constants[None]).reshape(-1, constants.size + 1)
        return [Times(part[:, 0], part[:, 1:]) for part in np.split(table, self._cuts)]

    def fixed(self, times: Array) -> Times:
        return Times(times, np.zeros((times.size, len(self.constants))))

    def breakpoints(self, boundaries: Times, constants: Array) -> Times:
        """Of the data, the held controls, the modes and the lags. Some may lie outside the horizon."""
        parts = [self.fixed(np.zeros(0)), *(self.fixed(series.breakpoints) for series in self.series.values())]
        for k, (start, end) in enumerate(zip(boundaries.values, boundaries.values[1:])):
            if (switching := self.switching[k]) is not None:
                parts.append(Times(*switching.breakpoints(start, end, constants)))
            for name, hold in self.holds[k].items():
                origin = self.origin(name, k)
                first, last = ((time - boundaries.values[origin]) / hold for time in (start, end))
                if last - first > MOST_BREAKPOINTS:
                    raise ValueError(f"The hold of {name}, {hold:g}, makes more than {MOST_BREAKPOINTS:,} periods.")
                times = boundaries.values[origin] + hold * np.arange(np.ceil(first), np.floor(last) + 1)
                parts.append(Times(times, np.tile(boundaries.slopes[origin], (times.size, 1))))
        return self._with_echoes(Times.joined(parts), boundaries, constants) if self.lags else Times.joined(parts)

    def _with_echoes(self, kinks: Times, boundaries: Times, constants: Array) -> Times:
        """The kinks, and where the lags carry them and the moments: forward in the states, and back in the controls.

        Each time a kink gets smoother by one order, so a few generations will do. But a control may jump at any
        edge. Where one is delayed and the times move, all echoes are knots, so that the edges move in step.
        """
        lags, (start, end) = np.column_stack(self.lengths_of_lags(constants)), boundaries.values[[0, -1]]
        steps, found = np.vstack((lags, -lags)) if self._has_controls else lags, np.column_stack(kinks)
        latest = np.vstack((found, np.column_stack(boundaries), np.column_stack(self.stated(constants)[2])))
        seen: set[bytes] = set()
        for _ in range(MOST_ECHOES if self.delays_control.any() and self.constants else ECHOES):
            latest = (latest[:, None] + steps).reshape(-1, steps.shape[1])
            latest = latest[(latest[:, 0] > start) & (latest[:, 0] < end)]
            forms = (latest / np.r_[end - start, np.ones(constants.size)]).round(10) + 0.0
            new = {key: k for k, form in enumerate(forms) if (key := form.tobytes()) not in seen}
            latest, seen = latest[list(new.values())], seen | set(new)
            if not new or len(seen) > MOST_ECHOES + ECHOES * len(kinks.values) * len(steps):
                break
            found = np.vstack((found, latest))
        return Times(found[:, 0], found[:, 1:])

    def origin(self, name: str, phase: int) -> int:
        """The boundary from which a held control's periods are counted."""
        return phase if name in self._own else 0
