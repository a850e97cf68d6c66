"""The order in which the equalities of a square system determine its variables: its block-triangular form."""

from __future__ import annotations

from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
import scipy

from .._arrays import Array
from .canonical import Canonical
from .functions import Functions, Graphed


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
    limits = {"lbx": lbx, "ubx": ubx, "lbg": problem.lbg - free, "ubg": problem.ubg + free}
    p = np.concatenate((problem.p, lbx < ubx, free == 0))
    return problem.variant(problem.functions.workspace(_masked), x0=x, p=p, **limits)


def _masked(whole: Functions) -> Functions:
    """With no cost, and a further parameter for each variable and row. Where that is 0, so are all its outputs.

    A later row may be undefined while some of its variables have been solved for and others are still guesses.
    """
    n, m = whole.variables, whole.rows
    x, data, _, multipliers = inputs = [
        ca.MX.sym(name, size) for name, size in (("x", n), ("p", whole.parameters + n + m), ("w", 1), ("lam", m))
    ]
    p, counts = ca.vertsplit(data, [0, whole.parameters, data.numel()])

    def kept(matrix: ca.MX, first_row: int, by_columns: bool = False) -> ca.MX:
        if not matrix.nnz():
            return matrix
        rows, columns = matrix.sparsity().get_triplet()
        mask = counts[[first_row + row for row in rows]] * (counts[columns] if by_columns else 1)
        return ca.sparsity_cast(ca.if_else(ca.vec(mask), ca.vec(matrix.nz[:]), 0), matrix.sparsity())

    _, g, gradient = whole.first(x, p, 0, multipliers)
    hessian, jacobian = whole.second(x, p, 0, multipliers)
    return Graphed(
        ca.Function("model", inputs[:2], [0, kept(whole.model(x, p)[1], n)]),
        ca.Function("first", inputs, [0, kept(g, n), kept(gradient, 0)]),
        ca.Function("second", inputs, [kept(hessian, 0, True), kept(jacobian, n, True)]),
        is_approximate=whole.is_approximate,
    )
