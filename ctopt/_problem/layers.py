"""The order in which the equalities of a square system determine its variables: its block-triangular form."""

from __future__ import annotations

from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
import scipy

from .._arrays import Array
from .canonical import Canonical
from .functions import Graphed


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
    """Those rows in those variables, with no cost and the other variables at x. Nothing is differentiated again."""
    whole, columns, lines = problem.functions, variables.tolist(), rows.tolist()
    inputs = [ca.MX.sym(name, size) for name, size in (("x", len(columns)), ("p", 0), ("w", 1), ("lam", len(lines)))]
    point, multipliers = ca.MX(ca.DM(x)), ca.MX.zeros(whole.rows)
    point[columns], multipliers[lines] = inputs[0], inputs[3]
    _, g, gradient = whole.first(point, problem.p, 0, multipliers)
    hessian, jacobian = whole.second(point, problem.p, 0, multipliers)
    functions = Graphed(
        ca.Function("model", inputs[:2], [0, whole.model(point, problem.p)[1][lines]]),
        ca.Function("first", inputs, [0, g[lines], gradient[columns]]),
        ca.Function("second", inputs, [hessian[columns, columns], jacobian[lines, columns]]),
        is_approximate=whole.is_approximate,
    )
    return problem.part(functions, x, problem.x_scale, variables, rows + x.size)
