"""The covariance of fitted constants, from the weighted residuals' Jacobian on the directions that are free."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import scipy

import ctopt

from .._arrays import Array
from .._model.expressions import brief, column, entries
from .._model.numbers import warn
from .._model.statement import Fit, Statement
from .._solving.discretisation import Discretisation
from .._transcription.assembly import NOWHERE, Repeated

MOST_FREEDOMS = 1000
UNSEEN = 1e-7  # a direction with a smaller singular value than this share of the largest leaves no trace in the data
NO_EFFECT = 1e-11  # nor does one that moves the residuals by less than this share of what its own motion could
INVOLVED = 1e-4  # an entry takes part in such a direction if it has this share in it


def covariance(discretisation: Discretisation, result: ctopt.Result, expression: ca.SX) -> Array:
    collocation, statement, scale = (
        discretisation.collocation,
        discretisation.statement,
        _scales(discretisation, result),
    )
    if not statement.fits:
        raise ValueError("covariance needs a fit in the objective or in a constraint: see model.fit.")
    gradients = _jacobian(collocation.of_constants(expression)[1], result, scale)
    free = _free_directions(discretisation, result, scale)
    residuals, jacobian, weights, is_scaled = _residuals(discretisation, result, scale)
    _warn_of_other_terms(statement)
    # In terms of single unknowns, each with a column of length 1, the singular values do not depend on units.
    leading = _leading(free, gradients)
    free = np.linalg.solve(free[leading].T, free.T).T
    columns = jacobian @ free
    lengths = np.linalg.norm(columns, axis=0)
    lengths = np.where(
        lengths > NO_EFFECT * np.linalg.norm(abs(jacobian).sum(axis=1)) * np.abs(free).max(axis=0, initial=0.0),
        lengths,
        0.0,
    )
    units = 1 / np.where(lengths > 0, lengths, 1.0)
    triangle = np.linalg.qr(columns * units * (lengths > 0), mode="r")
    _, values, directions = np.linalg.svd(np.vstack((triangle, np.zeros((lengths.size - len(triangle), lengths.size)))))
    seen, slopes = values > UNSEEN * values.max(initial=0.0), gradients @ free
    slopes[np.abs(slopes) <= NO_EFFECT * np.asarray(abs(gradients).sum(axis=1))] = 0.0
    names, parts = [brief(entry) for entry in entries(expression)], (slopes * units) @ directions.T
    unseen = np.linalg.norm(parts[:, ~seen], axis=1) > INVOLVED * np.linalg.norm(parts, axis=1)
    if (unseen := unseen | slopes[:, lengths == 0].any(axis=1)).any():
        raise ValueError(
            f"The data cannot identify {', '.join(np.array(names)[unseen])}: some change leaves every residual as it "
            "is. Fix one of those, measure more, or ask for the covariance of the others or of a combination."
        )
    if (held := ~slopes.any(axis=1) & (gradients.getnnz(axis=1) > 0)).any():
        warn(f"The variance of {', '.join(np.array(names)[held])} is 0 only because bounds or constraints hold it.")
    factor = parts[:, seen] / values[seen]
    if is_scaled:  # weights that differ from those of sigma make it a sandwich
        spread = np.sqrt(weights)[:, None] * (columns * units) @ directions[seen].T / values[seen] @ factor.T
        return spread.T @ spread
    if (freedoms := residuals.size - np.count_nonzero(seen)) < 1:
        raise ValueError(
            f"{residuals.size} measurements fit as many unknowns exactly, so they say nothing of the noise: give sigma."
        )
    return factor @ factor.T * (residuals @ residuals / freedoms)


def _scales(discretisation: Discretisation, result: ctopt.Result) -> Array:
    """A quantity that keeps its sign is measured by its own size in each interval, as it may span many decades."""
    scale = discretisation.problem.x_scale.copy()
    for block in discretisation.collocation.layout.blocks.values():
        for entry in range(block.size if block.form in ("state", "piecewise") else 0):
            places = block.offset + entry * block.per_entry + np.arange(block.per_entry)
            values = result.x[places]
            if np.all(values > 0) or np.all(values < 0):
                scale[places] = scipy.ndimage.maximum_filter1d(np.abs(values), 2 * discretisation.mesh.degree + 1)
    return scale


def _warn_of_other_terms(statement: Statement) -> None:
    """Nothing tells whether such a term is a measurement, a prior or a price, and each would count differently."""
    symbols, factors = statement.symbols, [fit.factors.values[0] for fit in statement.fits if 0 in fit.factors.numbers]
    fits = {number for number in statement.lifted if symbols.totals[number].measurements}
    terms = [
        leaf for leaf in symbols.leaves(column([statement.terminal[0], *factors])) if symbols.kind(leaf) != "parameter"
    ]
    names = [symbols.symbol(leaf).name() for leaf in terms if not (leaf.role == "total" and leaf.entry in fits)]
    names += ["an integral"] * any(0 in dynamics.running.numbers for dynamics in statement.dynamics)
    if names:
        warn(
            f"The covariance is that of the fits alone. It leaves out the other terms of the objective, in "
            f"{brief(', '.join(names))}. State a prior or a single measurement as a fit too."
        )


def _jacobian(derivatives: dict[str, Any], result: ctopt.Result, scale: Array) -> scipy.sparse.csr_matrix:
    """By the unknowns in units of their scales."""
    return scipy.sparse.csr_matrix(derivatives["jac_g"](result.x, result.p).tocsc() @ scipy.sparse.diags(scale))


def _residuals(
    discretisation: Discretisation, result: ctopt.Result, scale: Array
) -> tuple[Array, scipy.sparse.csr_matrix, Array, bool]:
    """Those of the fits that decide the estimate, without their gaps and times the roots of their fits' weights.

    Also their Jacobian, those weights, and whether sigma is known.
    """
    collocation, statement, fits = (
        discretisation.collocation,
        discretisation.statement,
        _weights(discretisation, result),
    )
    parts: list[Repeated] = []
    weights: list[float] = []
    for fit, weight in fits:
        for k, places, numbers in collocation.measurements(fit):
            known = numbers["precision"] > 0
            targets = np.where(known, len(weights) + np.cumsum(known).reshape(known.shape) - 1, NOWHERE)
            misfit, precision = collocation.elements.misfit(fit, k, collocation.mesh.timeline), numbers["precision"]
            parts.append(
                collocation.repeated(misfit, places, targets, numbers | {"precision": precision * weight**0.5})
            )
            weights += [weight] * int(known.sum())
    given = {own.has_sigma for fit, _ in fits if (own := statement.symbols.totals[fit.total].measurements)}
    if len(given) > 1:
        raise ValueError("covariance needs sigma for all of the fits, or for none of them.")
    nlp, derivatives = collocation.assembled(parts, len(weights))
    values = ca.Function("residuals", [nlp["x"], nlp["p"]], [nlp["g"]])(result.x, result.p).full().ravel()
    return values, _jacobian(derivatives, result, scale), np.array(weights), given.pop()


def _weights(discretisation: Discretisation, result: ctopt.Result) -> list[tuple[Fit, float]]:
    """Each fit that has a positive factor in the Lagrangian, with that factor as a share of the largest."""
    trajectory, fits = discretisation.trajectory(result.x, result.p), discretisation.statement.fits
    multipliers = np.append(1.0, result.lam_g[discretisation.collocation.rows.point[1:]])
    factors = [float(multipliers[fit.factors.numbers] @ trajectory.constant(fit.factors.values)) for fit in fits]
    if max(factors) <= 0:
        raise ValueError("covariance needs a fit that is minimised, but none has an effect on this solution.")
    return [(fit, factor / max(factors)) for fit, factor in zip(fits, factors) if factor > 0]


def _free_directions(discretisation: Discretisation, result: ctopt.Result, scale: Array) -> Array:
    """An orthonormal basis of those that keep the active constraints, from projections of random ones."""
    problem = discretisation.problem.replace(p=result.p)
    moving = (problem.lbx < problem.ubx) & (result.lam_x == 0)
    active = _jacobian(discretisation.collocation.derivatives, result, scale)[
        (problem.lbg == problem.ubg) | (result.lam_g != 0)
    ][:, moving]
    norms = np.asarray(abs(active).max(axis=1).todense()).ravel() if active.nnz else np.zeros(active.shape[0])
    active = scipy.sparse.diags(1 / norms[norms > 0]) @ active[norms > 0]
    m, n = active.shape
    # The small weight of the identity keeps the condition that of the rows, not its square. They may be dependent.
    factors = scipy.sparse.linalg.splu(
        scipy.sparse.bmat(
            [[1e-6 * scipy.sparse.identity(n), active.T], [active, -1e-14 * scipy.sparse.identity(m)]], format="csc"
        )
    )
    random, count = np.random.default_rng(0), max(n - m, 0) + 4
    while count <= 2 * MOST_FREEDOMS and n - m <= MOST_FREEDOMS:
        block = random.standard_normal((n, count))
        for _ in range(3):
            block = 1e-6 * factors.solve(np.vstack((block, np.zeros((m, count)))))[:n]
        basis, values, _ = np.linalg.svd(block, full_matrices=False)
        if (rank := np.count_nonzero(values > 1e-3)) < count:
            free = np.zeros((moving.size, rank))
            free[moving] = basis[:, :rank]
            return free
        count *= 2
    raise ValueError(
        f"covariance handles {MOST_FREEDOMS:,} degrees of freedom, and this model has more: hold its controls."
    )


def _leading(free: Array, gradients: scipy.sparse.csr_matrix) -> Array:
    """Unknowns that serve as coordinates of the free directions, by preference those that were asked about."""
    weights = np.where(gradients.getnnz(axis=0) > 0, 1e4, 1.0)
    return (
        scipy.linalg.qr(free.T * weights, mode="r", pivoting=True)[1][: free.shape[1]]
        if free.size
        else np.zeros(0, int)
    )
