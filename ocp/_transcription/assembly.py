"""An NLP and its derivatives from small functions that are repeated at many points.

CasADi differentiates each small function once. A mesh only adds constant sparse matrices around it, so a
new mesh costs no AD, and time and memory are linear in its size even with dense rows and columns.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from .._arrays import Array


class Element:
    """outputs(inputs, data, p), with its Jacobian and Hessian by those of `candidates` that it uses."""

    def __init__(self, outputs: ca.SX, candidates: ca.SX, data: ca.SX, p: ca.SX) -> None:
        present = {symbol.element_hash() for symbol in ca.symvar(outputs)}
        self.used = [k for k, entry in enumerate(candidates.elements()) if entry.element_hash() in present]
        inputs, weights = candidates[self.used, 0], ca.SX.sym("weights", outputs.numel())
        jacobian = ca.jacobian(outputs, inputs)
        hessian = ca.triu(ca.hessian(ca.dot(weights, outputs), inputs)[0]) if self.used else ca.SX(0, 0)
        self.size = outputs.numel()
        self.jacobian_places, self.hessian_places = (
            np.array(m.sparsity().get_triplet(), int) for m in (jacobian, hessian)
        )
        arguments, options = [inputs, data, p], {"cse": True}
        self.values = ca.Function("values", arguments, [ca.densify(outputs)], options)
        self.jacobian = ca.Function("jacobian", arguments, [ca.vec(jacobian.nz[:])], options)
        self.hessian = ca.Function("hessian", [*arguments, weights], [ca.vec(hessian.nz[:])], options)


class Repeated(NamedTuple):
    """An element at several points. Inputs and outputs are numbered point by point."""

    element: Element
    data: Array
    """A row for each point."""
    gather: sparse.csr_matrix
    """From the unknowns to the inputs."""
    scatter: sparse.csc_matrix
    """From the outputs to (f, g), to which they are added."""


def assemble(
    linear: sparse.csr_matrix, parts: Sequence[Repeated], parameters: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `nlp` and `derivatives` for ctopt.Problem, where (f, g) = linear @ x + the parts' outputs."""
    rows, n = linear.shape
    x, p = ca.MX.sym("x", n), ca.MX.sym("p", parameters)
    lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", rows - 1)
    total, fixed = ca.mtimes(_dm(linear), x), linear[1:].tocoo()
    jacobian = [(fixed.row, fixed.col, fixed.data, np.zeros(fixed.nnz, int), ca.MX(1))]
    hessian = []
    for element, data, gather, scatter in parts:
        count, width = len(data), len(element.used)
        arguments = [ca.reshape(ca.densify(ca.mtimes(_dm(gather), x)), width, count), ca.DM(data.T), p]
        weights = ca.reshape(ca.densify(ca.mtimes(_dm(scatter.T), ca.vertcat(lam_f, lam_g))), element.size, count)
        total += ca.mtimes(_dm(scatter), ca.vec(element.values.map(count)(*arguments)))

        outputs, inputs = _tiled(element.jacobian_places, (element.size, width), count)
        terms = _products(scatter[1:].T.tocsr(), outputs, gather, inputs)
        jacobian.append((*terms, ca.vec(element.jacobian.map(count)(*arguments))))

        first, second = _tiled(element.hessian_places, (width, width), count)
        i, j, factors, sources = _products(gather, first, gather, second)
        # An entry above an element's diagonal stands for its mirror image too.
        mirrored = (first != second)[sources]
        keep = mirrored | (i <= j)
        factors = np.where(mirrored & (i == j), 2 * factors, factors)
        terms = np.minimum(i, j)[keep], np.maximum(i, j)[keep], factors[keep], sources[keep]
        hessian.append((*terms, ca.vec(element.hessian.map(count)(*arguments, weights))))
    f, g = ca.vertsplit(ca.densify(total), [0, 1, rows])
    derivatives = {
        "jac_g": ca.Function("jac_g", [x, p], [_summed(jacobian, (rows - 1, n))]),
        "hess_lag": ca.Function("hess_lag", [x, p, lam_f, lam_g], [_summed(hessian, (n, n))]),
    }
    return {"x": x, "p": p, "f": f, "g": g}, derivatives


def _tiled(places: Array, shape: tuple[int, int], count: int) -> list[Array]:
    """The rows and columns of the nonzeros in `count` copies of a pattern along a diagonal."""
    return [(np.arange(count)[:, None] * size + index).ravel() for index, size in zip(places, shape)]


def _products(left: Any, left_rows: Array, right: Any, right_rows: Array) -> tuple[Array, Array, Array, Array]:
    """The nonzeros of the outer products of left[left_rows[k]] and right[right_rows[k]], each with its k."""
    heights, widths = np.diff(left.indptr)[left_rows], np.diff(right.indptr)[right_rows]
    counts = heights * widths
    sources = np.repeat(np.arange(counts.size), counts)
    down, across = np.divmod(np.arange(sources.size) - (np.cumsum(counts) - counts)[sources], widths[sources])
    a, b = left.indptr[left_rows][sources] + down, right.indptr[right_rows][sources] + across
    return left.indices[a], right.indices[b], left.data[a] * right.data[b], sources


def _summed(groups: Sequence[tuple[Any, ...]], shape: tuple[int, int]) -> ca.MX:
    """The sparse matrix with factor × values[source] added at (row, column), for each group of such terms."""
    offsets = np.cumsum([0, *(group[4].numel() for group in groups)])
    rows, columns, factors = (np.concatenate([group[k] for group in groups]) for k in range(3))
    sources = np.concatenate([group[3] + offset for group, offset in zip(groups, offsets)])
    keys, places = np.unique(columns.astype(np.int64) * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
    pattern = ca.Sparsity(*shape, starts.tolist(), (keys % max(shape[0], 1)).tolist())
    if not keys.size:
        return ca.MX(*shape)
    spread = sparse.csc_matrix((factors, (places, sources)), (keys.size, offsets[-1]))
    return ca.sparsity_cast(ca.densify(ca.mtimes(_dm(spread), ca.vertcat(*(group[4] for group in groups)))), pattern)


def _dm(matrix: Any) -> ca.DM:
    matrix = sparse.csc_matrix(matrix)
    matrix.sum_duplicates()
    # By way of lists, this takes a tenth of the time of DM(matrix).
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, ca.DM(matrix.data.tolist())) if matrix.nnz else ca.DM(pattern)
