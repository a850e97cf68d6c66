"""The first mesh, as the keywords of a verb describe it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._model.numbers import whole_number
from .._model.phase import Phase
from .._model.series import read_times
from .._model.statement import Statement
from .._transcription.mesh import HIGHEST_DEGREE, MOST_INTERVALS, Mesh
from .._transcription.timeline import Timeline

FIRST_INTERVALS, LEAST_INTERVALS = 20, 5  # over the horizon, and in each phase

Spacing = int | tuple[float, ...] | None
"""A phase's number of intervals, or their edges as fractions of it, or None for the default."""


@dataclass(frozen=True)
class Plan:
    degree: int
    spacings: tuple[Spacing, ...]
    edges: tuple[float, ...] = ()
    """As fractions of the horizon, in place of the spacings."""

    @classmethod
    def read(cls, phases: list[str], intervals: Any, mesh: Any, degree: Any) -> "Plan":
        degree = whole_number("degree", degree, HIGHEST_DEGREE)
        if mesh is not None and intervals is not None:
            raise ValueError("Give either intervals or mesh.")
        if mesh is not None and not isinstance(mesh, Mapping):
            return cls(degree, (None,) * len(phases), _fractions(mesh, "mesh"))
        if mesh is not None:
            return cls(
                degree,
                tuple(None if own is None else _fractions(own, "mesh") for own in _by_phase(phases, mesh, "mesh")),
            )
        counts = _by_phase(phases, intervals, "intervals")
        return cls(
            degree, tuple(None if own is None else whole_number("intervals", own, MOST_INTERVALS) for own in counts)
        )

    @property
    def is_given(self) -> bool:
        return bool(self.edges) or any(spacing is not None for spacing in self.spacings)

    def mesh(self, statement: Statement, timeline: Timeline) -> Mesh:
        ends = timeline.times[timeline.boundaries]
        shares = (ends - ends[0]) / np.ptp(ends)
        if self.edges:
            return Mesh.through(
                timeline, self.degree, np.interp(self.edges, shares, np.arange(ends.size)), exactly=True
            )
        counts = np.maximum(np.round(FIRST_INTERVALS * np.diff(shares)), LEAST_INTERVALS).astype(int)
        for k, (spacing, dynamics) in enumerate(zip(self.spacings, statement.dynamics)):
            terms = max((declaration.terms for declaration in dynamics.declarations.values()), default=0)
            counts[k] = spacing if isinstance(spacing, int) else max(counts[k], terms)
        mesh = Mesh.even(timeline, self.degree, counts)
        if not any(isinstance(spacing, tuple) for spacing in self.spacings):
            return mesh
        parts = [
            k + np.array(own[:-1]) if isinstance(own, tuple) else mesh.positions()[mesh.of_phase(k)]
            for k, own in enumerate(self.spacings)
        ]
        return Mesh.through(timeline, self.degree, np.concatenate([*parts, [len(parts)]]), exactly=True)


def _by_phase(phases: list[str], given: Any, keyword: str) -> list[Any]:
    if isinstance(given, list | tuple) and phases != [""]:
        if len(given) != len(phases):
            raise ValueError(f"{keyword} has {len(given)} entries, but the model has {len(phases)} phases.")
        return list(given)
    if not isinstance(given, Mapping):
        return [given] * len(phases)
    named = {key.name if isinstance(key, Phase) else key: value for key, value in given.items()}
    if unknown := [name for name in named if name not in phases]:
        raise ValueError(
            f"{keyword} names {unknown[0]!r}, but the model's phases are {[name for name in phases if name]}."
        )
    return [named.get(phase) for phase in phases]


def _fractions(given: Any, keyword: str) -> tuple[float, ...]:
    times: Array = read_times(given, f"The times in {keyword}")
    if np.any(np.diff(times) < 0) or not np.ptp(times) or times.size > MOST_INTERVALS + 1:
        raise ValueError(f"{keyword} must be from 2 to {MOST_INTERVALS + 1:,} rising times, from the start to the end.")
    return tuple(np.unique((times - times[0]) / np.ptp(times)).tolist())
