"""One more degree for a piecewise quantity between its nodes, from the nearest node of a neighbouring interval.

The polynomial through an interval's own nodes is least accurate at its start, and jumps there. Where that jump is
only an error of interpolation, adding a multiple of the polynomial that vanishes at the nodes removes it. This is
the reconstruction of discontinuous Galerkin methods, and it makes a control as accurate as the states.
"""

import numpy as np

from .._arrays import Array
from .layout import Block
from .mesh import Mesh, Places
from .polynomials import family, lagrange, radau

BENDS = 60.0  # pieces of degree 2 miss a cubic by h³u‴/60 at their edges, and the bend of a spline jumps by h u‴
LIMITER = 0.5  # a larger jump, as a share of the variation within the interval, is a real one
ROUGH = 0.02  # a larger jump, as a share of the whole variation, is not resolved
NOISE = 1e-9  # an entry that varies by less than this share of its size, and is rough all over, is rounding error
ZERO = 1e-70  # a linear solve leaves less than this share of its scale in an entry that nothing drives


class Smoothing:
    """Each array has a row for each interval, and a column for each entry."""

    def __init__(self, mesh: Mesh, edges: Array, block: Block, unknowns: Array, scale: Array | float) -> None:
        self._terms, shape = block.terms, (mesh.intervals, block.size)
        starts, ends, firsts, spread = np.zeros((4, *shape))
        for terms in (counts := set(block.terms[block.intervals].tolist())):
            chosen = np.flatnonzero(block.terms == terms)
            values = unknowns[block.first[chosen, None] + np.arange(terms)]
            starts[chosen] = lagrange(terms, False, np.zeros(1))[0] @ values
            ends[chosen], firsts[chosen], spread[chosen] = values[:, -1], values[:, 0], np.ptp(values, axis=1)
        inner = (mesh.left > 0) & (block.terms > 0)
        self.variation = np.ptp(unknowns, axis=0)
        jumps = np.where(inner[:, None], np.roll(ends, 1, axis=0) - starts, 0.0)
        tiny = self.variation <= NOISE * np.maximum(np.abs(unknowns).max(axis=0), scale)
        rounding = self.variation <= 1e-4 * NOISE * np.abs(unknowns).max(axis=0) + ZERO * scale
        if inner.any() and (rounding | tiny).any():
            jumps[:, rounding | (tiny & (np.median(np.abs(jumps[inner]), axis=0) > ROUGH / 10 * self.variation))] = 0.0
        sizes = np.abs(jumps)
        if mesh.structure and mesh.structure.has_splines and mesh.is_singular:
            sizes = np.where(rounding, sizes, np.maximum(sizes, _of_splines(mesh, block, unknowns)))
        self.jumps = np.maximum(sizes, np.roll(sizes, -1, axis=0)) / np.where(self.variation > 0, self.variation, 1.0)
        """The larger of the jumps at an interval's two ends, as a share of the variation. Knots have none."""
        usable = np.abs(jumps) <= LIMITER * spread
        self._amounts = np.where(usable, jumps, 0.0)
        for terms in counts:  # the first interval of a segment looks ahead
            chosen = np.flatnonzero((block.terms == terms) & ~inner & np.roll(inner, -1) & (np.diff(edges) > 0))
            beyond = 1 + radau(terms)[0] * mesh.shares[chosen + 1] / mesh.shares[chosen]
            values = unknowns[block.first[chosen, None] + np.arange(terms)]
            misses = firsts[chosen + 1] - np.einsum("ik,ike->ie", lagrange(terms, False, beyond), values)
            amounts = misses / lagrange(terms + 1, True, beyond)[:, :1]
            sound = (np.abs(amounts) <= 4 * np.abs(jumps[chosen + 1])) & (block.terms[chosen + 1] == terms)[:, None]
            amounts = np.where(
                sound,
                amounts,
                jumps[chosen + 1] * (mesh.shares[chosen] / mesh.shares[chosen + 1]).clip(0, 1)[:, None] ** terms,
            )
            self._amounts[chosen] = np.where(
                usable[chosen + 1] & (np.abs(amounts) <= LIMITER * spread[chosen]), amounts, 0.0
            )
        # A control of lower degree may be singular. It rings for many intervals around a jump that is not at a knot.
        ringing = np.maximum.reduceat(self.jumps, mesh.knots[:-1])[mesh.segment] > ROUGH
        self._amounts[ringing & (block.terms < mesh.degree)[:, None]] = 0.0

    def at(self, places: Places) -> Array:
        """The polynomial that is 1 at the start and 0 at the nodes is the first of a state's basis."""
        return family(True).basis(self._terms, self._terms + 1, *places)[1][:, :1] * self._amounts[places.interval]


def _of_splines(mesh: Mesh, block: Block, unknowns: Array) -> Array:
    """A spline's error shows in the jumps of its second derivative. These are the jumps of value that match them."""
    sizes, terms = np.zeros((mesh.intervals, block.size)), mesh.degree - 1
    after = np.flatnonzero((mesh.left > 0) & (block.terms == terms) & (np.roll(block.terms, 1) == terms) & (terms > 2))
    if after.size:
        ends, starts = (
            lagrange(terms, False, np.array([at]), 2)[0]
            @ unknowns[block.first[own, None] + np.arange(terms)]
            / mesh.shares[own, None] ** 2
            for at, own in ((1.0, after - 1), (0.0, after))
        )
        sizes[after] = np.abs(ends - starts) * (mesh.shares[after] * mesh.shares[after - 1])[:, None] / BENDS
    return sizes
