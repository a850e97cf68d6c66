"""Where each quantity stands among the unknowns of a transcription."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._model.symbols import Shape, entry_name
from .mesh import Mesh, Places
from .polynomials import chebyshev_basis, family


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

    @cached_property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def per_entry(self) -> int:
        return int((self.first + self.terms).max())

    @cached_property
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
        if self.form in ("state", "piecewise"):
            return Places(*family(self.form == "state").places(self.first, self.terms))
        ends = np.maximum.accumulate(self.first + self.terms)
        return Places(ends.searchsorted(np.arange(self.per_entry), "right"), np.full(self.per_entry, 0.5))

    def own_weights(self, edges: Array) -> Array:
        """The share of a quadrature, over the coordinate of these edges, that each unknown of an entry stands for."""
        return family(self.form == "state").weights(self.first, self.terms, edges)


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

        A Chebyshev series lies on the phase as the `knots` have it. Only it has a `derivative`, by that fraction.
        """
        if block.form != "chebyshev":
            return family(block.form == "state").basis(block.first, block.terms, *places)
        at = places.among(self.mesh.positions(knots)) - self.mesh.phase[places.interval]
        terms = block.terms[places.interval, None]
        orders = np.arange(terms.max(initial=1))
        columns = np.minimum(block.first[places.interval, None] + orders, block.per_entry - 1)
        return columns, chebyshev_basis(orders.size, at, derivative) * (orders < terms)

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
