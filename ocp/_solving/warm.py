"""Going on from an earlier solution."""

from dataclasses import replace
from typing import Any

import numpy as np

import ctopt

from .._accuracy.refinement import coarsened
from .._arrays import Array
from .._transcription.mesh import Mesh
from .._transcription.timeline import arrange
from .discretisation import Discretisation
from .ordering import is_in_order, mesh_on, settled
from .plan import FIRST_INTERVALS, Plan
from .solved import Settings, Solved

WORTH_REBUILDING = 0.75  # a coarser mesh is taken only if it has at most this share of the intervals


def resume(
    old: Discretisation,
    result: ctopt.Result,
    plan: Plan,
    p: Array,
    method: Any,
    settings: Settings,
    x0: Any,
    shift: float = 0.0,
) -> Solved:
    """On the solution's own mesh if that adapts, and else on the plan's. Its arcs hold for its own parameters only."""
    mesh, statement, in_order = old.mesh, old.statement, is_in_order(old, result.x, p)
    is_fitted = mesh.structure or mesh.steps or mesh.rough or old.collocation.anchor
    goes_on = (
        settings.mesh_tol and settings.finds_arcs and method == "auto" and np.array_equal(p, result.p) and not shift
    )
    if settings.mesh_tol and not np.array_equal(p, result.p):
        mesh = _thinned(old, result, settings.mesh_tol)
    if settings.mesh_tol and plan.degree > mesh.degree:
        mesh = replace(mesh, degree=plan.degree)
    if not settings.mesh_tol and (old.plan != plan or not in_order):
        planned = plan.mesh(statement, arrange(statement, old.constants(result.x, p)))
        mesh = mesh if planned.same_as(mesh) and in_order and not (is_fitted or mesh.widened) else planned
    elif (is_fitted and not goes_on) or not in_order:
        mesh = mesh_on(arrange(statement, old.constants(result.x, p)), mesh, old.collocation.knots(result.x, result.p))
    warm: Any
    discretisation, warm = (old, result) if mesh is old.mesh else old.moved_to(mesh, result, p)[:2]
    if shift:
        moved = discretisation.shift(warm["x"] if isinstance(warm, dict) else warm.x, result.p, shift)
        warm = moved.of(warm) if isinstance(warm, dict) else moved.of_result(warm)
    if not settings.mesh_tol:
        discretisation.plan = plan
    return settled(settings.solve(discretisation, method, x0=x0, p=p, warm_start=warm), settings)


def _thinned(discretisation: Discretisation, result: ctopt.Result, tolerance: float) -> Mesh:
    """The mesh less what earlier solutions needed and this one does not."""
    mesh = discretisation.mesh
    coarser = coarsened(mesh, discretisation.estimate(result, -np.inf).errors, tolerance, 1 / FIRST_INTERVALS)
    return coarser if mesh.structure or coarser.intervals <= WORTH_REBUILDING * mesh.intervals else mesh
