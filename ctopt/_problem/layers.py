"""The order in which the equalities of a square system determine its variables: its block-triangular form."""

from __future__ import annotations

from graphlib import TopologicalSorter

import numpy as np
import scipy

from .._arrays import Array
from .canonical import Canonical


def layers(problem: Canonical, most: int) -> list[tuple[Array, Array]]:
    """The variables and rows of each. A layer's rows hold no variable of a later one. Empty unless it is square."""
    variables, rows = (problem.lbx < problem.ubx).nonzero()[0], (problem.lbg == problem.ubg).nonzero()[0]
    if rows.size != variables.size or not rows.size:
        return []
    places = (problem.evaluator.jacobian_rows, problem.evaluator.jacobian_columns)
    shape = (problem.lbg.size, problem.x0.size)
    pattern = scipy.sparse.csr_matrix((np.ones(places[0].size), places), shape)[rows][:, variables]
    if (owners := scipy.sparse.csgraph.maximum_bipartite_matching(pattern)).min() < 0:
        return []
    depths = _depths(pattern[owners].tocoo())
    depths = depths * min(most, count := depths.max() + 1) // count
    return [(variables[depths == depth], rows[owners[depths == depth]]) for depth in range(depths.max() + 1)]


def _depths(needs: scipy.sparse.coo_matrix) -> Array:
    """How long a chain of blocks each variable waits for. Its row of `needs` holds those in its equation."""
    count, blocks = scipy.sparse.csgraph.connected_components(needs, connection="strong")
    earlier: list[set[int]] = [set() for _ in range(count)]
    for block, other in zip(blocks[needs.row].tolist(), blocks[needs.col].tolist()):
        earlier[block].update({other} - {block})
    depths = [0] * count
    for block in TopologicalSorter(dict(enumerate(earlier))).static_order():
        depths[block] = max((depths[other] + 1 for other in earlier[block]), default=0)
    return np.array(depths)[blocks]


def layer_alone(problem: Canonical, x: Array, variables: Array, rows: Array) -> Canonical:
    """The problem with the other variables fixed at x, the other rows free, and no cost."""
    lbx, ubx, free = x.copy(), x.copy(), np.full(problem.lbg.size, np.inf)
    lbx[variables], ubx[variables], free[rows] = problem.lbx[variables], problem.ubx[variables], 0.0
    functions = problem.functions.without_cost if problem.functions.has_cost else problem.functions
    return problem.variant(functions, x0=x, lbx=lbx, ubx=ubx, lbg=problem.lbg - free, ubg=problem.ubg + free)
