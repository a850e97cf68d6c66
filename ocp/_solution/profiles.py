"""Confidence intervals from the profile likelihood: a sweep of one constant, up to where the cost has risen enough."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import scipy

import ctopt

from .._accuracy.estimate import Estimate
from .._accuracy.refinement import refined
from .._model.expressions import brief
from .._model.numbers import warn
from .._solving.adaptive import MOST_ADAPTED
from .._solving.ordering import is_in_order, is_pressed
from .._solving.solved import Settings, Solved
from .._solving.switches import released
from .covariance import Likelihood, gradients_of
from .linearised import Linearised

FIRST_REACH = 1.5  # as a multiple of the interval that the curvature gives
GROWTH, LEGS = 4.0, 16  # each leg of a sweep goes so many times as far as the last
LEVEL = 1e-3  # the profile has levelled off if a leg brings less than this share of the rise that is missing
ACCURATE, MESHES = 1e-5, 6


def interval(solved: Solved, expression: ca.SX, level: float) -> tuple[float, float]:
    likelihood = Likelihood(Linearised(solved), "interval")
    gradient = gradients_of(likelihood.linearised, expression, likelihood.scale)
    rise, (factor, is_unseen) = _rise(likelihood, level), likelihood.spread(gradient)
    size = float(np.abs(gradient).sum())  # how far it moves with a unit of the unknowns
    spread = size if is_unseen[0] else min(float(np.linalg.norm(factor)) or size, size)
    reach = FIRST_REACH * spread * float(scipy.stats.norm.ppf((1 + level) / 2))
    low, high = (_end(solved, expression, rise, side * reach) for side in (-1, 1))
    return low, high


def _rise(own: Likelihood, level: float) -> float:
    """That of the cost. Without sigma, the noise is estimated too, which gives Fisher's F in place of χ²."""
    if own.is_scaled:
        return own.factor * float(scipy.stats.chi2.ppf(level, 1))
    return own.factor * own.squares / own.freedoms * float(scipy.stats.f.ppf(level, 1, own.freedoms))


def _end(solved: Solved, expression: ca.SX, rise: float, reach: float) -> float:
    """On a mesh that is refined until it serves at that end too."""
    side, settings = "upper" if reach > 0 else "lower", Settings(ACCURATE)
    if solved.mesh.structure and not solved.mesh.is_chosen:
        solved = solved.on(released(solved), settings)
    for _ in range(MESHES):
        if not solved.success:
            reason = solved.message
            break
        end, path = _swept(solved, expression, rise, reach)
        discretisation, p = solved.discretisation, solved.result.p
        if (
            np.isnan(end)
            or not is_in_order(discretisation, path.x[-1], p)
            or is_pressed(discretisation, path.lam_x[-1])
        ):
            reason = path.message if np.isnan(end) else "A time that moves meets a breakpoint on the way."
            break
        errors = Estimate(discretisation.collocation, discretisation.trajectory(path.x[-1], p)).errors
        mesh, reason = refined(solved.mesh, errors, ACCURATE), "No mesh follows the model that far."
        if np.isinf(end) or errors.max() <= ACCURATE:
            if np.isinf(end) or not any(event.kind == "zero" for event in path.events):
                bound = "" if np.isinf(end) else f", but the constraints do, at {end:.8g}"
                warn(f"The data set no {side} limit to {brief(expression)}{bound}.")
            return end
        if mesh.intervals > MOST_ADAPTED:
            break
        solved = solved.on(mesh, settings)
    warn(f"The {side} end of the interval of {brief(expression)} is NaN. {reason}")
    return np.nan


def _swept(solved: Solved, expression: ca.SX, rise: float, reach: float) -> tuple[float, ctopt.Path]:
    """The end, and the last leg of the way there."""
    result, discretisation = solved.result, solved.discretisation
    origin = float(discretisation.trajectory_of(result).constant(expression)[0])
    problem, cost = _holding(solved, expression, origin), result.f
    warm: Any = {"x": result.x, "lam_x": result.lam_x, "lam_g": np.append(result.lam_g, 0.0)}

    def excess(point: ctopt.Result) -> float:
        return point.f - result.f - rise

    excess.terminal = True  # type: ignore[attr-defined]
    for leg in range(LEGS):
        to, events = origin + reach * GROWTH**leg, {"rise": excess}
        path = ctopt.sweep(problem, problem.p_names[-1], to, events=events, warm_start=warm, progress=False)
        if not path.p.size or path.f.min() < result.f - 1e-3 * rise:
            message = "The profile passes a lower cost, so this is no best fit." if path.p.size else path.message
            return np.nan, replace(path, message=message)
        if any(event.kind == "zero" for event in path.events):
            return _confirmed(path, abs(path.f[-1] - result.f - rise) <= LEVEL * rise)
        if path.status is ctopt.Status.INFEASIBLE:
            beyond = np.append(result.p, path.p[-1] + LEVEL * (path.p[-1] - origin + reach))
            return _confirmed(path, not ctopt.solve(problem, x0=path.x[-1], p=beyond, progress=False).success)
        if not path.success:
            return np.nan, path
        if leg > 1 and path.f[-1] - cost < LEVEL * (result.f + rise - path.f[-1]):
            break
        problem, cost = problem.replace(p=np.append(result.p, to)), path.f[-1]
        warm = {"x": path.x[-1], "lam_x": path.lam_x[-1], "lam_g": path.lam_g[-1]}
    return np.copysign(np.inf, reach), path


def _confirmed(path: ctopt.Path, is_true_end: bool) -> tuple[float, ctopt.Path]:
    message = "The profile could not be followed. Measure the variables from an origin near their values."
    return (float(path.p[-1]), path) if is_true_end else (np.nan, replace(path, message=message))


def _holding(solved: Solved, expression: ca.SX, value: float) -> ctopt.Problem:
    """The transcription with one more row, which holds the expression at one more parameter."""
    collocation, problem = solved.discretisation.collocation, solved.discretisation.problem.replace(p=solved.result.p)
    x, p = ca.MX.sym("x", problem.x0.size), ca.MX.sym("p", problem.p.size + 1)
    weight, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", problem.lbg.size + 1)
    parts = [(nlp, nlp.derivatives) for nlp in (collocation.nlp, collocation.of_constants(expression))]
    given = p[: problem.p.size]
    (f, g), (_, row) = (ca.Function("part", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]])(x, given) for nlp, _ in parts)
    jacobian = ca.vertcat(*(own["jac_g"](x, given)[1] for _, own in parts))
    hessian = parts[0][1]["hess_lag"](x, given, weight, lam_g[:-1]) + parts[1][1]["hess_lag"](x, given, 0, lam_g[-1])
    return ctopt.Problem(
        {"x": x, "p": p, "f": f, "g": ca.vertcat(g, row - p[-1])},
        x0=solved.result.x,
        p=np.append(problem.p, value),
        lbx=problem.lbx,
        ubx=problem.ubx,
        lbg=np.append(problem.lbg, 0.0),
        ubg=np.append(problem.ubg, 0.0),
        x_scale=problem.x_scale,
        derivatives={
            "jac_g": ca.Function("jac_g", [x, p], [jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, p, weight, lam_g], [hessian]),
        },
    )
