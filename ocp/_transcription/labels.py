"""The names of an NLP's variables and rows, made when they are read: a fine mesh has too many to make them all."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from .mesh import Mesh, Places

Group = tuple[str, Places | int | None]
"""A name with its places, as in "x at t=0.25", or with its number of terms, as in "u_3", or alone."""


class Labels(Sequence[str]):
    def __init__(self, groups: Iterable[Group], mesh: Mesh) -> None:
        self._groups, self._mesh = list(groups), mesh
        sizes = (1 if at is None else at if isinstance(at, int) else at.interval.size for _, at in self._groups)
        self._offsets = [0, *accumulate(sizes)]

    def __len__(self) -> int:
        return self._offsets[-1]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        index = range(len(self))[index]
        group = bisect_right(self._offsets, index) - 1
        (name, at), k = self._groups[group], index - self._offsets[group]
        if at is None or isinstance(at, int):
            return name if at is None else f"{name}_{k}"
        return f"{name} at {self._mesh.describe(at.interval[k], at.local[k])}"
