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


class Terms(NamedTuple):
    """The nonzeros of a sparse matrix. Those in one place add up."""

    rows: Array
    columns: Array
    factors: Array

    @classmethod
    def none(cls) -> "Terms":
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0))

    @classmethod
    def joined(cls, parts: Sequence["Terms"]) -> "Terms":
        return cls(*map(np.concatenate, zip(*parts)))

    def below(self, offset: int) -> "Terms":
        return self._replace(rows=self.rows + offset)

    def matrix(self, rows: int, columns: int) -> sparse.csr_matrix:
        """Of the terms within so many columns."""
        kept = self.columns < columns
        return sparse.csr_matrix((self.factors[kept], (self.rows[kept], self.columns[kept])), (rows, columns))


class Element:
    """outputs(unknowns, givens, parameters), with its Jacobian and Hessian by the unknowns."""

    def __init__(self, outputs: ca.SX, unknowns: ca.SX, givens: ca.SX, parameters: ca.SX) -> None:
        weights = ca.SX.sym("weights", outputs.numel())
        jacobian = ca.jacobian(outputs, unknowns)
        hessian = ca.triu(ca.hessian(ca.dot(weights, outputs), unknowns)[0]) if unknowns.numel() else ca.SX(0, 0)
        self.size, self.widths = outputs.numel(), (unknowns.numel(), givens.numel())
        self.jacobian_places, self.hessian_places = (
            np.array(m.sparsity().get_triplet(), int) for m in (jacobian, hessian)
        )
        arguments, options = [unknowns, givens, parameters], {"cse": True}
        self.values = ca.Function("values", arguments, [ca.densify(outputs)], options)
        self.jacobian = ca.Function("jacobian", arguments, [ca.vec(jacobian.nz[:])], options)
        self.hessian = ca.Function("hessian", [*arguments, weights], [ca.vec(hessian.nz[:])], options)


class Repeated(NamedTuple):
    """An element at several points. Its inputs are numbered point by point, and are linear in z = (x, p, 1)."""

    element: Element
    unknowns: Terms
    givens: Terms
    targets: Array
    """The row of g that each output is added to, a row for each point: COST for f, and NOWHERE for none."""


COST, NOWHERE = -1, -2


def assemble(
    linear: Terms, parts: Sequence[Repeated], sizes: tuple[int, int, int]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `nlp` and `derivatives` for ctopt.Problem, where g = linear @ z + the parts' outputs.

    `sizes` are those of x, p and g. The parts are stacked, so that their number adds nothing to the work on each.
    """
    n, parameters, m = sizes
    x, p = ca.MX.sym("x", n), ca.MX.sym("p", parameters)
    lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", m)
    counts = [len(part.targets) for part in parts]
    unknown_cuts, given_cuts, output_cuts = (
        np.cumsum(
            [0, *(count * (*part.element.widths, part.element.size)[k] for count, part in zip(counts, parts))]
        ).tolist()
        for k in range(3)
    )
    unknowns = Terms.joined([part.unknowns.below(cut) for part, cut in zip(parts, unknown_cuts)])
    givens = Terms.joined([part.givens.below(cut) for part, cut in zip(parts, given_cuts)])
    gather, targets = unknowns.matrix(unknown_cuts[-1], n), np.concatenate([part.targets.ravel() for part in parts])
    added = np.flatnonzero(targets != NOWHERE)
    scatter = Terms(added, targets[added] + 1, np.ones(added.size)).matrix(targets.size, 1 + m)
    inputs = (
        ca.vertsplit(_affine(unknowns, unknown_cuts[-1], x, p), unknown_cuts),
        ca.vertsplit(_affine(givens, given_cuts[-1], x, p), given_cuts),
        ca.vertsplit(ca.densify(ca.mtimes(_dm(scatter), ca.vertcat(lam_f, lam_g))), output_cuts),
    )
    values, slopes, curvatures, jacobian_places, hessian_places = [], [], [], [], []
    for k, ((element, *_), count) in enumerate(zip(parts, counts)):
        own, given, weights = (ca.reshape(whole[k], whole[k].numel() // count, count) for whole in inputs)
        arguments, width = (own, given, p[: element.values.numel_in(2), 0]), element.widths[0]
        values.append(ca.vec(element.values.map(count)(*arguments)))
        slopes.append(ca.vec(element.jacobian.map(count)(*arguments)))
        curvatures.append(ca.vec(element.hessian.map(count)(*arguments, weights)))
        jacobian_places.append(
            _tiled(element.jacobian_places, (element.size, width), count, (output_cuts[k], unknown_cuts[k]))
        )
        hessian_places.append(_tiled(element.hessian_places, (width, width), count, (unknown_cuts[k],) * 2))
    total = _affine(linear.below(1), 1 + m, x, p) + ca.mtimes(_dm(scatter.T), ca.vertcat(*values))
    f, g = ca.vertsplit(ca.densify(total), [0, 1, 1 + m])

    fixed, (outputs, arguments) = linear.matrix(m, n).tocoo(), np.hstack(jacobian_places)
    jacobian = [
        (fixed.row, fixed.col, fixed.data, np.zeros(fixed.nnz, int), ca.MX(1)),
        (*_products(scatter[:, 1:], outputs, gather, arguments), ca.vertcat(*slopes)),
    ]
    first, second = np.hstack(hessian_places)
    i, j, factors, sources = _products(gather, first, gather, second)
    # An entry above an element's diagonal stands for its mirror image too.
    mirrored = (first != second)[sources]
    keep = mirrored | (i <= j)
    factors = np.where(mirrored & (i == j), 2 * factors, factors)
    hessian = [(np.minimum(i, j)[keep], np.maximum(i, j)[keep], factors[keep], sources[keep], ca.vertcat(*curvatures))]
    derivatives = {
        "jac_g": ca.Function("jac_g", [x, p], [_summed(jacobian, (m, n))]),
        "hess_lag": ca.Function("hess_lag", [x, p, lam_f, lam_g], [_summed(hessian, (n, n))]),
    }
    return {"x": x, "p": p, "f": f, "g": g}, derivatives


def _affine(terms: Terms, rows: int, x: ca.MX, p: ca.MX) -> ca.MX:
    """terms @ z, without the parts of z that it does not use."""
    total, offset = ca.MX(rows, 1), 0
    for symbols in x, p:
        if (kept := (terms.columns >= offset) & (terms.columns < offset + symbols.numel())).any():
            places = terms.rows[kept], terms.columns[kept] - offset
            total += ca.mtimes(_dm(sparse.csc_matrix((terms.factors[kept], places), (rows, symbols.numel()))), symbols)
        offset += symbols.numel()
    if (kept := terms.columns == offset).any():
        total += ca.DM(np.bincount(terms.rows[kept], terms.factors[kept], rows).tolist())
    return ca.densify(total)


def _tiled(places: Array, shape: tuple[int, int], count: int, corner: tuple[int, ...]) -> Array:
    """The rows and columns of the nonzeros in `count` copies of a pattern, along a diagonal from a corner."""
    steps = np.arange(count)[:, None]
    return np.array([(start + steps * size + index).ravel() for index, size, start in zip(places, shape, corner)])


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
