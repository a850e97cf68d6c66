"""The zeros of a user's own functions along a sweep."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._results.result import Result
from ..._tracer.curve import Point
from ..._tracer.events import locate
from .log import Log

Events = Mapping[str, Callable[[Result], Any]]


class Zero(NamedTuple):
    name: str
    """With the entry, if the function has several."""
    is_terminal: bool
    point: Point
    result: Result


class _Sample(NamedTuple):
    point: Point
    result: Result
    values: Array


class Crossings:
    """Remembers the last sign of each entry. A value of 0 or NaN leaves that as it is."""

    def __init__(self, events: Events, log: Log) -> None:
        self._events, self._log = events, log
        self._names: list[tuple[str, bool]] = []

    def begin(self, first: Result) -> None:
        parts = self._parts(first)
        self._names = [
            (f"{name}[{k}]" if part.size > 1 else str(name), bool(getattr(function, "terminal", False)))
            for (name, function), part in zip(self._events.items(), parts)
            for k in range(part.size)
        ]
        self._last = first, np.concatenate([np.zeros(0), *parts])
        self._signs = np.nan_to_num(np.sign(self._last[1]))

    def within(self, last: Point, point: Point, result: Result | None) -> Iterator[Zero]:
        """The zeros on a step, in their order. Each is located only when it is asked for."""
        if not self._names:
            return
        start, result = _Sample(last, *self._last), result or self._log.unchecked(point)
        end = _Sample(point._replace(curve=last.curve, marks=()), result, self._at(result))
        listed = np.zeros(self._signs.size, bool)
        while (due := end.values * self._signs < 0).any():
            found, tried = end, listed & ~due  # beside its zero, noise decides the sign of one that is listed
            while (crossed := (found.values * self._signs < 0) & ~tried).any():
                before, after = self._signs * start.values, self._signs * found.values
                entry = int(np.where(crossed, np.nan_to_num(before / (before - after)), np.inf).argmin())
                found, tried[entry] = found if point.has("restart") else self._located(start, found, entry), True
            if not found.result.success:
                return
            self._signs[entry], listed[entry] = -self._signs[entry], True
            yield Zero(*self._names[entry], *(start := found)[:2])
        if not result.success:
            return
        self._last = result, end.values
        self._signs = np.where(np.abs(end.values) > 0, np.sign(end.values), self._signs)

    def _located(self, start: _Sample, end: _Sample, entry: int) -> _Sample:
        """Where the certificate fails on the way, the nearest point beyond the zero serves."""
        samples = {id(own.point): own for own in (start, end)}

        def clearance(trial: Point) -> float:
            if id(trial) not in samples and (result := self._log.certified(trial)):
                samples[id(trial)] = _Sample(trial, result, self._at(result))
            return float(np.nan_to_num(self._signs[entry] * samples.get(id(trial), end).values[entry]))

        return samples.get(id(locate(start.point, end.point, clearance)), end)

    def _at(self, result: Result) -> Array:
        if (values := np.concatenate(self._parts(result))).size != len(self._names):
            raise ValueError(
                f"The events had {len(self._names)} entries at the start, but now they have {values.size}."
            )
        return values

    def _parts(self, result: Result) -> list[Array]:
        parts = []
        for name, function in self._events.items():
            if (part := np.asarray(returned := function(result))).dtype.kind not in "iuf":
                raise TypeError(f"The event {name!r} must return numbers that change sign, not {returned!r}.")
            parts.append(part.astype(float).ravel())
        return parts
