"""Points and multipliers, carried from one mesh to another."""

from collections.abc import Hashable
from functools import cached_property, reduce

import numpy as np

from .._arrays import Array
from .._kernels.pieces import combined
from .collocation import Collocation
from .layout import Block
from .mesh import Mesh, Places
from .polynomials import quadrature
from .rows import RowBlock
from .unknowns import CLOCK

LARGEST = 1e100


class Transfer:
    """A value keeps its fraction of its segment, or of its phase if the timelines differ."""

    def __init__(self, old: Collocation, new: Collocation, knots: Array) -> None:
        """`knots` are the times of the old ones at the point that is carried."""
        self._old, self._new = old, new
        self._algebraics = {quantity.name for quantity in new.statement.symbols.of_kind("algebraic")}
        self._same = old.mesh.timeline is new.mesh.timeline
        self._edges = old.mesh.positions(None if self._same else knots), new.mesh.positions()
        self._known: dict[Hashable, tuple[Array, Array]] = {}

    def points(self, x: Array) -> Array:
        """A point, or a row for each of several."""
        moved = np.zeros((*x.shape[:-1], self._new.layout.size))
        for name, after in self._new.layout.blocks.items():
            if name == CLOCK and not self._same:
                moved[..., after.places] = self._new.clock.start(self._new.mesh.timeline.times)
                continue
            before = self._old.layout.blocks[name]
            values = x[..., before.places].reshape(-1, before.per_entry)
            if name in self._bases:
                values = (_in_decades if name in self._algebraics else _combined)(values, *self._bases[name])
            moved[..., after.places] = values.reshape(*x.shape[:-1], -1)
        if not self._same:
            timeline = self._new.mesh.timeline
            moved[..., self._new.sources.of_timing[timeline.is_variable]] = timeline.constants[timeline.is_variable]
        return moved

    def warm_start(self, x: Array, lam_x: Array, lam_g: Array) -> dict[str, Array]:
        moved, of_bounds = self.points(x), self._of_bounds(lam_x)
        for outer, inner in () if self._same else self._new.junctions.singular_ends(self._new.layout):
            moved[outer], of_bounds[outer] = moved[inner].mean(), 0.0  # the old mesh has blurred the jump there
        return {"x": moved, "lam_x": of_bounds, "lam_g": self._of_rows(lam_g)}

    @cached_property
    def _bases(self) -> dict[str, tuple[Array, Array]]:
        old, blocks = self._old.layout, self._new.layout.blocks.values()
        meshed = [block for block in blocks if block.form in ("state", "piecewise", "held")]
        bases = {block.name: self._basis(old.blocks[block.name], block) for block in meshed}
        linear = (
            {leaf.name for dynamics in self._new.statement.dynamics for leaf in dynamics.unbent}
            if self._new.mesh.steps
            else set()
        )
        # Across a jump, a polynomial may break a control's constraints. A step takes the nearest node's value.
        for name in self._new.mesh.steps.keys() - linear:
            (columns, weights), block = bases[name], self._new.layout.blocks[name]
            nearest = np.arange(weights.shape[1]) == weights.argmax(axis=1)[:, None]
            bases[name] = columns, np.where(block.terms[block.own_places.interval, None] == 1, nearest, weights)
        return bases

    def _basis(self, before: Block, after: Block) -> tuple[Array, Array]:
        """Of an old block, at the places of a new one. Most blocks are alike, and share it."""
        key = tuple((b.form, b.first.tobytes(), b.terms.tobytes()) for b in (before, after))
        if key not in self._known:
            (old, new), (interval, local) = self._edges, after.own_places
            inward, ends = Places(interval, local.clip(1e-6, 1 - 1e-6)).among(new), self._old.mesh.boundaries
            phase, times = self._new.mesh.phase[interval], after.own_places.among(new)
            found = (old.searchsorted(inward) - 1).clip(ends[phase], ends[phase + 1] - 1)
            fractions = (times - old[found]) / np.maximum(old[found + 1] - old[found], 1e-300)
            self._known[key] = self._old.layout.basis(before, Places(found, fractions.clip(0.0, 1.0)))
        return self._known[key]

    def _densities(self, values: Array, before: Block, after: Block, signed: bool) -> Array:
        """For multipliers that are each a density times a weight."""
        if not values.any():
            return np.zeros((len(values), after.per_entry))
        weights = before.own_weights(self._edges[0])
        is_sound = np.abs(values) < LARGEST * weights  # dependent limits may have multipliers of any size
        densities, (columns, factors) = values / np.where(is_sound, weights, np.inf), self._basis(before, after)
        moved = _combined(densities, columns, factors)
        nearest = densities[:, columns[np.arange(len(columns)), np.abs(factors).argmax(axis=1)]]
        # A polynomial through an inequality's multipliers changes sign where they are zero.
        return np.where(signed | (np.sign(moved) == np.sign(nearest)), moved, 0.0) * after.own_weights(self._edges[1])

    def _of_bounds(self, lam_x: Array) -> Array:
        moved, meshes = np.zeros(self._new.layout.size), (self._old.mesh, self._new.mesh)
        for name, after in self._new.layout.blocks.items():
            if name == CLOCK and not self._same:
                continue
            before = self._old.layout.blocks[name]
            values, own = before.unknowns(lam_x).T, after.unknowns(moved).T
            if not values.any():
                continue
            if after.form == "state":  # the multipliers at the ends of a phase are point masses
                old_ends, new_ends = map(_ends, (before, after), meshes)
                old_nodes, new_nodes = (
                    b.first[b.intervals, None] + np.arange(1, m.degree + 1) for b, m in zip((before, after), meshes)
                )
                spread = values.copy()
                spread[:, old_ends] = 0.0
                old, new = map(_nodes, meshes, (before.intervals, after.intervals))
                own[:, new_nodes.ravel()] = self._densities(spread[:, old_nodes.ravel()], old, new, signed=False)
                own[:, new_ends] = values[:, old_ends]
            else:
                own[:] = self._densities(values, before, after, False) if name in self._bases else values
        return moved

    def _of_rows(self, lam_g: Array) -> Array:
        old, new = self._old, self._new
        moved = np.zeros(new.size)

        def blocks(before: RowBlock, after: RowBlock) -> tuple[Block, Block]:
            return _nodes(old.mesh, before.intervals), _nodes(new.mesh, after.intervals)

        for block in (block for block in new.layout.blocks.values() if block.form == "state"):
            first = next(leaf for leaf in new.rows.defects if leaf.name == block.name)
            before, after = old.rows.defects[first], new.rows.defects[first]
            costates = lam_g[before.offset :][: block.size * before.intervals.size * before.degree].reshape(
                -1, before.degree
            ) / quadrature(before.degree)
            values = _combined(costates.reshape(block.size, -1), *self._basis(*blocks(before, after)))
            moved[after.offset :][: values.size] = (values.reshape(-1, after.degree) * quadrature(after.degree)).ravel()
        for row, before, after in zip(new.statement.path, old.rows.path, new.rows.path):
            moved[after.at_nodes] = self._densities(
                lam_g[None, before.at_nodes], *blocks(before, after), row.lower == row.upper
            )[0]
            if before.starts.size == after.starts.size:
                moved[after.offset : after.at_nodes.start] = lam_g[before.offset : before.at_nodes.start]
        moved[new.rows.point[1:]] = lam_g[old.rows.point[1:]]
        if self._same:
            links = len(new.clock.links)
            moved[new.rows.size :][:links] = lam_g[old.rows.size :][:links]
        return moved


def _combined(values: Array, columns: Array, weights: Array) -> Array:
    """For each row of `values`: the sums of some of its columns, with weights."""
    return combined(values.T, columns, weights).T


def _in_decades(values: Array, columns: Array, weights: Array) -> Array:
    """Interpolated. Where positive values span decades a polynomial would turn negative, so their logarithms are."""
    lowest, highest = (reduce(end, (values[:, own] for own in columns.T)) for end in (np.minimum, np.maximum))
    with np.errstate(all="ignore"):
        geometric = np.exp(_combined(np.log(values), columns, weights)).clip(lowest, highest)
    return np.where((lowest > 0) & (highest > 100 * lowest), geometric, _combined(values, columns, weights))


def _nodes(mesh: Mesh, intervals: Array) -> Block:
    """A block with a value at each node of these intervals."""
    first, terms = np.zeros((2, mesh.intervals), int)
    first[intervals], terms[intervals] = mesh.degree * np.arange(intervals.size), mesh.degree
    return Block("", "piecewise", (1, 1), first, terms)


def _ends(state: Block, mesh: Mesh) -> Array:
    """The unknowns of an entry at the start and at the end of each of its phases."""
    phases = np.flatnonzero(state.terms[mesh.boundaries[:-1]])
    return np.append(state.first[mesh.boundaries[phases]], state.first[mesh.boundaries[phases + 1] - 1] + mesh.degree)
