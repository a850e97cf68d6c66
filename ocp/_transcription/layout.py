"""Where each quantity stands among the unknowns of a transcription."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._model.symbols import Shape, entry_name
from .mesh import Mesh, Places
from .polynomials import chebyshev_basis, lagrange, points, quadrature


@dataclass(frozen=True, eq=False)
class Block:
    """A quantity's unknowns: `per_entry` consecutive ones for each of its entries, from `offset`.

    In an interval, an entry has `terms` of them, from its `first`. It has none where it does not exist. Intervals
    share unknowns where a state is continuous, a control is held, or a Chebyshev series spans them.
    """

    name: str
    form: str
    shape: Shape
    first: Array
    terms: Array
    offset: int = 0

    @classmethod
    def constant(cls, name: str, shape: Shape, mesh: Mesh) -> "Block":
        return cls(name, "constant", shape, np.broadcast_to(0, mesh.intervals), np.broadcast_to(1, mesh.intervals))

    @classmethod
    def in_turn(cls, name: str, form: str, shape: Shape, terms: Array, new: Array) -> "Block":
        """Each interval brings `new` unknowns, and has those before them for the rest of its terms."""
        return cls(name, form, shape, np.where(terms > 0, np.cumsum(new) - terms, 0), terms)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def per_entry(self) -> int:
        return int((self.first + self.terms).max())

    @property
    def places(self) -> slice:
        return slice(self.offset, self.offset + self.size * self.per_entry)

    @cached_property
    def intervals(self) -> Array:
        return np.flatnonzero(self.terms)

    def entry_name(self, entry: int) -> str:
        return entry_name(self.name, self.shape, entry)

    def columns(self, entry: int, intervals: Array) -> Array:
        """The places in x of an entry's unknowns, a row for each of these intervals. They have equally many."""
        return self.offset + entry * self.per_entry + self.first[intervals, None] + np.arange(self.terms[intervals[0]])

    def unknowns(self, x: Array) -> Array:
        """A column for each entry."""
        return x[self.places].reshape(self.size, self.per_entry).T

    @cached_property
    def own_places(self) -> Places:
        """Where each unknown of an entry is its value. One that a state shares belongs to the earlier interval."""
        interval, local = np.zeros(self.per_entry, int), np.full(self.per_entry, 0.5)
        for terms in set(self.terms[self.intervals].tolist()):
            chosen = np.flatnonzero(self.terms == terms)[::-1]
            columns = self.first[chosen, None] + np.arange(terms)
            interval[columns] = chosen[:, None]
            if self.form in ("state", "piecewise"):
                local[columns] = points(terms, self.form == "state")
        return Places(interval, local)

    def own_weights(self, edges: Array) -> Array:
        """The share of a quadrature, over the coordinate of these edges, that each unknown of an entry stands for."""
        weights, widths, start = np.zeros(self.per_entry), np.diff(edges), int(self.form == "state")
        for terms in set(self.terms[self.intervals].tolist()):
            chosen = np.flatnonzero(self.terms == terms)
            np.add.at(
                weights,
                self.first[chosen, None] + np.arange(start, terms),
                np.outer(widths[chosen], quadrature(terms - start)),
            )
        return weights


class Layout:
    def __init__(self, mesh: Mesh, blocks: Iterable[Block]) -> None:
        self.mesh, self.size = mesh, 0
        self.blocks: dict[str, Block] = {}
        for block in blocks:
            self.blocks[block.name] = block = replace(block, offset=self.size)
            self.size = block.places.stop

    def basis(
        self, block: Block, places: Places, knots: Array | None = None, derivative: int = 0
    ) -> tuple[Array, Array]:
        """Which of an entry's unknowns give its value at each place, and with what weights.

        A Chebyshev series lies on the phase as the `knots` have it, and a derivative is by the fraction of that.
        Any other derivative is by the fraction of the interval.
        """
        terms = block.terms[places.interval]
        counts = np.flatnonzero(np.bincount(terms, minlength=1))
        width = max(counts[-1] if counts.size else 0, 1)
        weights = np.zeros((terms.size, width))
        for count in counts[counts > 0].tolist():
            chosen = terms == count if counts.size > 1 else slice(None)
            if block.form == "chebyshev":
                fractions = (
                    places.part(chosen).among(self.mesh.positions(knots)) - self.mesh.phase[places.interval[chosen]]
                )
                weights[chosen, :count] = chebyshev_basis(count, fractions, derivative)
            else:
                weights[chosen, :count] = (
                    lagrange(count, block.form == "state", places.local[chosen], derivative)
                    if count > 1
                    else not derivative
                )
        return np.minimum(block.first[places.interval, None] + np.arange(width), block.per_entry - 1), weights

    def moves(self, block: Block, places: Places, holds: Array) -> tuple[Array, Array]:
        """As `basis`, for a held control's move at the start of its period, over the `holds` of the phases."""
        own = block.first[places.interval]
        start = block.own_places.interval[own]
        rates = np.where((start > 0) & (block.terms[start - 1] > 0), 1 / holds[self.mesh.phase[places.interval]], 0.0)
        return np.column_stack((own, np.maximum(own - 1, 0))), np.column_stack((rates, -rates))

    def where_all_exist(self, names: Iterable[str], places: Places) -> tuple[Places, Array]:
        """The places, each moved across its edge if that helps, and whether the quantities exist there."""
        exists = np.pad(np.ones(self.mesh.intervals, bool), 1)
        for name in names:
            exists[1:-1] &= self.blocks[name].terms > 0
        interval, local = places
        step = np.where(
            exists[interval + 1], 0, (local == 1) * exists[interval + 2] - 1 * (local == 0) * exists[interval]
        )
        return Places(interval + step, local - step), exists[interval + step + 1]
