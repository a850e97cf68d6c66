"""The covariance of fitted constants, from the weighted residuals' Jacobian on the directions that are free."""

from __future__ import annotations

import casadi as ca
import numpy as np
import scipy

import ctopt

from .._arrays import Array
from .._model.expressions import brief, column, entries
from .._model.losses import LOSSES
from .._model.numbers import warn
from .._model.statement import Fit, Statement
from .._solving.discretisation import Discretisation
from .._transcription.assembly import NOWHERE, Repeated
from .._transcription.collocation import ONCE
from .._transcription.mesh import Places
from .differences import STEP
from .linearised import Linearised, Reading

MOST_FREEDOMS = 1000
UNSEEN = 1e-7  # a direction with a smaller singular value than this share of the largest leaves no trace in the data
NO_EFFECT = 1e-11  # nor does one that moves the residuals by less than this share of what its own motion could
INVOLVED = 1e-4  # an entry takes part in such a direction if it has this share in it


class Likelihood:
    """The fits of a solution, linearised on the directions that its active constraints leave free."""

    def __init__(self, linearised: Linearised, what: str, warns: bool = True) -> None:
        self.linearised, discretisation, result = linearised, linearised.discretisation, linearised.result
        if not discretisation.statement.fits:
            raise ValueError(f"{what} needs a fit in the objective or in a constraint: see model.fit.")
        self.scale = _scales(discretisation, result)
        self.free = _free_directions(discretisation, result, self.scale)
        fits, self.factor = _weights(discretisation, result)
        """The largest of a fit in the Lagrangian."""
        residuals, self._jacobian, self._weights, self.is_scaled = _residuals(discretisation, result, self.scale, fits)
        self.squares, self._count = float(residuals @ residuals), residuals.size
        self.freedoms = self._count - self.free.shape[1]
        """Of the residuals. `spread` corrects it for the directions that leave no trace in them."""
        if warns:
            _warn_of_other_terms(discretisation.statement)

    def spread(self, gradients: scipy.sparse.csr_matrix) -> tuple[Array, Array]:
        """S with the covariance S Sᵀ for these gradients, and which of them the data cannot identify."""
        # In single unknowns, each with a column of length 1, the singular values do not depend on units.
        free = np.linalg.solve(self.free[_leading(self.free, gradients)].T, self.free.T).T
        columns, terms = self._jacobian @ free, np.linalg.norm(abs(self._jacobian).sum(axis=1))
        lengths = np.linalg.norm(columns, axis=0)
        lengths = np.where(lengths > NO_EFFECT * terms * np.abs(free).max(axis=0, initial=0.0), lengths, 0.0)
        units = 1 / np.where(lengths > 0, lengths, 1.0)
        triangle = np.linalg.qr(columns * units * (lengths > 0), mode="r")
        _, values, directions = np.linalg.svd(
            np.vstack((triangle, np.zeros((lengths.size - len(triangle), lengths.size))))
        )
        seen, slopes = values > UNSEEN * values.max(initial=0.0), gradients @ free
        slopes[np.abs(slopes) <= NO_EFFECT * np.asarray(abs(gradients).sum(axis=1))] = 0.0
        parts = (slopes * units) @ directions.T
        unseen = np.linalg.norm(parts[:, ~seen], axis=1) > INVOLVED * np.linalg.norm(parts, axis=1)
        unseen, factor = unseen | slopes[:, lengths == 0].any(axis=1), parts[:, seen] / values[seen]
        if self.is_scaled:  # weights that differ from those of sigma make it a sandwich
            filling = np.sqrt(self._weights)[:, None] * (columns * units) @ directions[seen].T / values[seen]
            return factor @ np.transpose(np.linalg.qr(filling, mode="r")), unseen
        self.freedoms = self._count - int(np.count_nonzero(seen))
        if self.freedoms < 1 and not unseen.any():
            raise ValueError(
                f"{self._count} measurements fit as many unknowns exactly, so they say nothing of the noise: "
                "give sigma."
            )
        return factor * np.sqrt(self.squares / max(self.freedoms, 1)), unseen

    def gradients(self, reading: Reading) -> scipy.sparse.csr_matrix:
        """Of whatever is read from a trajectory, as far as the free directions show them."""
        values = reading(self.linearised.trajectory).ravel()
        slopes = np.array([self.linearised.slope(reading, own * self.scale).ravel() for own in self.free.T])
        slopes = np.nan_to_num(slopes.reshape(-1, values.size).T)
        slopes[np.abs(slopes) <= NO_EFFECT / STEP * np.linalg.norm(slopes, axis=1, keepdims=True)] = 0.0
        return scipy.sparse.csr_matrix(slopes @ self.free.T)


def gradients_of(linearised: Linearised, expression: ca.SX, scale: Array) -> scipy.sparse.csr_matrix:
    """By the unknowns in units of their scales, for an expression of those that the transcription has."""
    return _jacobian(linearised.discretisation.collocation.of_constants(expression), linearised.result, scale)


def spread_of(linearised: Linearised, expression: ca.SX) -> Array:
    """S with the covariance S Sᵀ, for an expression that does not vary in time."""
    likelihood, names = Likelihood(linearised, "covariance"), np.array([brief(entry) for entry in entries(expression)])
    if linearised.discretisation.collocation.has_constants(expression):
        gradients = gradients_of(linearised, expression, likelihood.scale)
    else:
        gradients = likelihood.gradients(lambda moved: moved.constant(expression))
    spread, unseen = likelihood.spread(gradients)
    if unseen.any():
        raise ValueError(
            f"The data cannot identify {', '.join(names[unseen])}: some change leaves every residual as it "
            "is. Fix one of those, measure more, or ask for the covariance of the others or of a combination."
        )
    if (
        held := ~spread.any(axis=1) & (gradients.getnnz(axis=1) > 0)
    ).any() and likelihood.squares + likelihood.is_scaled:
        warn(f"The variance of {', '.join(names[held])} is 0 only because bounds or constraints hold it.")
    return spread


def standard_errors(linearised: Linearised, expression: ca.SX, places: Places, warns: bool = True) -> Array:
    """A row for each place. It is NaN where the data cannot identify the value."""
    likelihood, reading = Likelihood(linearised, "standard_error", warns), linearised.at_times(expression, places)
    spread, unseen = likelihood.spread(likelihood.gradients(reading))
    if unseen.any() and warns:
        warn(f"The standard error is NaN where the data cannot identify {brief(expression)}.")
    errors = np.where(unseen, np.nan, np.linalg.norm(spread, axis=1)).reshape(-1, expression.numel())
    return np.where(np.isnan(reading(linearised.trajectory)), np.nan, errors)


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


def _jacobian(nlp: ctopt.Assembly, result: ctopt.Result, scale: Array) -> scipy.sparse.csr_matrix:
    """By the unknowns in units of their scales."""
    return scipy.sparse.csr_matrix(nlp.derivatives["jac_g"](result.x, result.p)[1].tocsc() @ scipy.sparse.diags(scale))


def _residuals(
    discretisation: Discretisation, result: ctopt.Result, scale: Array, fits: list[tuple[Fit, float]]
) -> tuple[Array, scipy.sparse.csr_matrix, Array, bool]:
    """Those of these fits, without their gaps and times the roots of their fits' weights.

    Also their Jacobian, those weights, and whether sigma is known. A robust loss weighs each residual by its slope.
    A sigma that is fitted counts as given, and adds the rows that carry Fisher's information about itself.
    """
    collocation, statement = discretisation.collocation, discretisation.statement
    trajectory = discretisation.trajectory_of(result)
    parts: list[Repeated] = []
    weights: list[float] = []
    for fit, weight in fits:
        total = statement.symbols.totals[fit.total]
        for k, places, numbers in collocation.measurements(fit):
            known, precision = numbers["precision"] > 0, numbers["precision"] / trajectory.noise(total)
            misfits = precision * (trajectory.expression(total.expression, places, raw=True) - numbers["measured"])
            precision = precision * np.sqrt(weight * LOSSES[total.loss].slope(np.where(known, misfits, 0.0) ** 2))
            targets = np.where(known, len(weights) + np.cumsum(known).reshape(known.shape) - 1, NOWHERE)
            misfit = collocation.elements.misfit(fit, k, collocation.mesh.timeline)
            parts.append(
                collocation.repeated(misfit, places, targets, numbers | {"precision": precision}, are_samples=True)
            )
            weights += [weight] * int(known.sum())
        if total.noise is not None and total.measurements:
            counts = np.count_nonzero(total.measurements.weights, axis=0)
            rows = collocation.elements.compile(
                ca.DM(np.sqrt(2 * weight * counts)) * ca.log(total.noise), collocation.mesh.timeline
            )
            parts.append(collocation.repeated(rows, ONCE, len(weights) + np.arange(counts.size)[None]))
            weights += [weight] * counts.size
    given = {own.has_sigma for fit, _ in fits if (own := statement.symbols.totals[fit.total].measurements)}
    if len(given) > 1:
        raise ValueError("covariance needs sigma for all of the fits, or for none of them.")
    nlp = collocation.assembled(parts, len(weights))
    values = ca.Function("residuals", [nlp["x"], nlp["p"]], [nlp["g"]])(result.x, result.p).full().ravel()
    return values, _jacobian(nlp, result, scale), np.array(weights), given.pop()


def _weights(discretisation: Discretisation, result: ctopt.Result) -> tuple[list[tuple[Fit, float]], float]:
    """Each fit that has a positive factor in the Lagrangian, with that as a share of the largest; and the largest."""
    trajectory, fits = discretisation.trajectory_of(result), discretisation.statement.fits
    multipliers = np.append(1.0, result.lam_g[discretisation.collocation.rows.point[1:]])
    factors = [float(multipliers[fit.factors.numbers] @ trajectory.constant(fit.factors.values)) for fit in fits]
    if max(factors) <= 0:
        raise ValueError("covariance needs a fit that is minimised, but none has an effect on this solution.")
    return [(fit, factor / max(factors)) for fit, factor in zip(fits, factors) if factor > 0], max(factors)


def _free_directions(discretisation: Discretisation, result: ctopt.Result, scale: Array) -> Array:
    """An orthonormal basis of those that keep the active constraints, from projections of random ones."""
    problem = discretisation.problem.replace(p=result.p)
    moving = (problem.lbx < problem.ubx) & (result.lam_x == 0)
    active = _jacobian(discretisation.collocation.nlp, result, scale)[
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
