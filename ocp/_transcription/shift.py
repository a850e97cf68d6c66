"""A point and its multipliers moved on in time, on the same mesh, with the end held."""

from dataclasses import replace

import numpy as np
from scipy import sparse

import ctopt

from .._arrays import Array
from .assembly import Terms
from .collocation import Collocation
from .layout import Block
from .mesh import Places
from .polynomials import chebyshev_basis, chebyshev_points


class Shift:
    """Values are interpolated. A multiplier takes the density of the nearest node, and so keeps its sign."""

    def __init__(self, collocation: Collocation, knots: Array, amount: float) -> None:
        self._collocation, self._knots, self._amount = collocation, knots, amount
        mesh, layout = collocation.mesh, collocation.layout
        self._edges = mesh.edges(knots)
        blocks = layout.blocks.values()
        self._values = Terms.joined([self._of_values(block) for block in blocks]).matrix(layout.size, layout.size)
        self._of_x, self._x_factors = np.arange(layout.size), np.ones(layout.size)
        for block in (block for block in blocks if block.form in ("state", "piecewise", "held")):
            own = np.arange(block.per_entry)
            if block.form == "state":  # the multipliers at the ends of a phase are point masses
                own = own[(block.own_places.local > 0) & ~self._ends_phase(block.own_places)]
            nearest, factors = self._nearest(block.own_places.part(own), block.own_weights(self._edges)[own])
            offsets = block.offset + block.per_entry * np.arange(block.size)[:, None]
            self._of_x[offsets + own], self._x_factors[offsets + own] = offsets + own[nearest], factors
        self._of_g, self._g_factors = np.arange(collocation.size), np.ones(collocation.size)
        for run in (*collocation.rows.defects.values(), *collocation.rows.path):
            # The rows of the dynamics hold the width of their interval already.
            is_path = any(run is own for own in collocation.rows.path)
            weights = mesh.weights(self._edges if is_path else np.arange(mesh.intervals + 1.0)).reshape(-1, mesh.degree)
            nearest, factors = self._nearest(mesh.nodes(run.intervals), weights[run.intervals].ravel())
            self._of_g[run.at_nodes], self._g_factors[run.at_nodes] = run.at_nodes.start + nearest, factors

    def serves(self, knots: Array, amount: float) -> bool:
        return amount == self._amount and np.array_equal(knots, self._knots)

    def of_result(self, result: ctopt.Result) -> ctopt.Result:
        """As a warm start, it keeps the scaling that the result brings."""
        moved = self.of({"x": result.x, "lam_x": result.lam_x, "lam_g": result.lam_g})
        return replace(result, x=moved["x"], g=result.g[self._of_g], lam_x=moved["lam_x"], lam_g=moved["lam_g"])

    def of(self, warm: dict[str, Array]) -> dict[str, Array]:
        lam_x, lam_g = warm["lam_x"][self._of_x] * self._x_factors, warm["lam_g"][self._of_g] * self._g_factors
        return warm | {"x": self._values @ warm["x"], "lam_x": lam_x, "lam_g": lam_g}

    def _ends_phase(self, places: Places) -> Array:
        return (places.local == 1) & np.isin(places.interval + 1, self._collocation.mesh.boundaries)

    def _nearest(self, places: Places, weights: Array) -> tuple[Array, Array]:
        """For each of these places the one whose multiplier it takes, and the ratio of their weights."""
        times = places.among(self._edges)
        nearest = np.searchsorted((times[:-1] + times[1:]) / 2, times + self._amount)
        return nearest, weights / np.maximum(weights[nearest], 1e-300)

    def _later(self, block: Block, places: Places) -> Places:
        """Where the quantity does not exist by then, the last place before at which it does."""
        mesh, inward = self._collocation.mesh, places._replace(local=places.local.clip(1e-9, 1 - 1e-9))
        ahead = np.searchsorted(self._edges, inward.among(self._edges) + self._amount) - 1
        interval = block.intervals[
            (np.searchsorted(block.intervals, ahead.clip(0, mesh.intervals - 1), "right") - 1).clip(0)
        ]
        with np.errstate(all="ignore"):
            local = (places.among(self._edges) + self._amount - self._edges[interval]) / np.diff(self._edges)[interval]
        return Places(interval, np.nan_to_num(local).clip(0.0, 1.0))

    def _of_values(self, block: Block) -> Terms:
        layout, mesh = self._collocation.layout, self._collocation.mesh
        if block.form == "constant":
            matrix = sparse.identity(1)
        elif block.form == "chebyshev":  # the basis is orthonormal at its points
            phases, parts = np.unique(mesh.phase[block.intervals]), []
            for k, terms in zip(phases, block.terms[mesh.boundaries[phases]].tolist()):
                fractions, duration = chebyshev_points(2 * terms), np.ptp(self._edges[mesh.boundaries[k : k + 2]])
                later = chebyshev_basis(terms, np.minimum(fractions + self._amount / (duration or 1.0), 1.0))
                parts.append(chebyshev_basis(terms, fractions).T @ later * (np.pi / fractions.size))
            matrix = sparse.block_diag(parts)
        else:
            columns, weights = layout.basis(block, self._later(block, block.own_places))
            rows = np.repeat(np.arange(block.per_entry), columns.shape[1])
            matrix = Terms(rows, columns.ravel(), weights.ravel()).matrix(block.per_entry, block.per_entry)
        whole = sparse.kron(sparse.identity(block.size), matrix, format="coo")
        return Terms(whole.row + block.offset, whole.col + block.offset, whole.data)
