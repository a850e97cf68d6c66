"""Where each quantity stands among the unknowns of a transcription."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Array
from .._model.options import Chebyshev
from .mesh import Mesh


class Block(NamedTuple):
    """A quantity's unknowns: `per_entry` consecutive ones for each of its `size` entries, from `offset`.

    `form` is state, piecewise, chebyshev or constant.
    """

    name: str
    form: str
    size: int
    per_entry: int
    offset: int

    @property
    def places(self) -> slice:
        return slice(self.offset, self.offset + self.size * self.per_entry)

    def entry_name(self, entry: int) -> str:
        return self.name if self.size == 1 else f"{self.name}[{entry}]"


class Layout:
    def __init__(self, mesh: Mesh, quantities: Iterable[tuple[str, str, int, int]]) -> None:
        """Each quantity is (name, form, size, terms), with the terms of a series or of a control's polynomials."""
        self.mesh, self.quantities = mesh, [(name, form, size, terms) for name, form, size, terms in quantities]
        self.blocks: dict[str, Block] = {}
        self.size = 0
        for name, form, size, terms in self.quantities:
            count = {
                "state": mesh.nodes.size + 1,
                "piecewise": mesh.intervals * terms,
                "chebyshev": terms,
            }.get(form, 1)
            self.blocks[name] = Block(name, form, size, count, self.size)
            self.size += size * count

    def mesh_of(self, block: Block) -> Mesh:
        """The same intervals, with this block's number of nodes in each."""
        return self.mesh.of_degree(block.per_entry // self.mesh.intervals) if block.form == "piecewise" else self.mesh

    def basis(self, block: Block, fractions: Array) -> Any:
        """The matrix from one entry's unknowns to its values at these fractions of the horizon."""
        if block.form == "chebyshev":
            return Chebyshev(block.per_entry)._basis(fractions)
        if block.form == "constant":
            return np.ones((fractions.size, 1))
        return self.mesh_of(block).interpolation(fractions, block.form == "state")

    def unknowns(self, block: Block, x: Array) -> Array:
        """A column for each entry."""
        return x[block.places].reshape(block.size, block.per_entry).T

    def own_fractions(self, block: Block) -> Array:
        """Where a state's or a piecewise control's unknowns are its values."""
        return self.mesh.state_nodes if block.form == "state" else self.mesh_of(block).nodes

    def transfer(self, other: "Layout") -> sparse.csr_matrix:
        """The matrix from these unknowns to the same functions on another mesh."""
        parts = []
        for block in self.blocks.values():
            meshed = block.form in ("state", "piecewise")
            part = (
                self.basis(block, other.own_fractions(other.blocks[block.name]))
                if meshed
                else sparse.identity(block.per_entry)
            )
            parts += [part] * block.size
        return sparse.block_diag(parts, format="csr")


class Labels(Sequence[str]):
    """Names such as "x(t=0.25)", made when they are read: a fine mesh has too many to make them all."""

    def __init__(self, groups: Iterable[tuple[str, Any]], horizon: float | None) -> None:
        """A group is a name with its fractions of the horizon, or its number of terms, or None."""
        self._groups, self._horizon = list(groups), horizon
        sizes = (1 if where is None else where if isinstance(where, int) else len(where) for _, where in self._groups)
        self._offsets = [0, *accumulate(sizes)]

    def __len__(self) -> int:
        return self._offsets[-1]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        index = range(len(self))[index]
        group = bisect_right(self._offsets, index) - 1
        (name, where), k = self._groups[group], index - self._offsets[group]
        if where is None or isinstance(where, int):
            return name if where is None else f"{name}_{k}"
        return (
            f"{name} at t={where[k]:.6g}·tf" if self._horizon is None else f"{name} at t={where[k] * self._horizon:.6g}"
        )
