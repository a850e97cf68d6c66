"""Solving on meshes that are refined until the error estimate meets the tolerance."""

import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

import ctopt

from .._arrays import Array
from .._transcription.errors import coarsened, refined
from .._transcription.mesh import Mesh
from .._transcription.multipliers import carried_over
from .discretisation import Discretisation

MOST_ADAPTED = 4000  # intervals
ROUNDS = 25
WORTH_REBUILDING = 0.75  # a coarser mesh is taken only if it has at most this share of the intervals


@dataclass
class Settings:
    """`mesh_tol` is None on a fixed mesh. `options` are those that all of ctopt's verbs take."""

    mesh_tol: float | None
    max_time: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    began: float = field(default_factory=time.perf_counter)

    def keywords(self) -> dict[str, Any]:
        """For the next call of ctopt, with the time that is left. An invalid limit is left for ctopt to refuse."""
        limit = self.max_time
        if isinstance(limit, int | float) and limit > 0:
            limit = max(limit - (time.perf_counter() - self.began), 0.0)
        return self.options | {"max_time": limit}


class Solved(NamedTuple):
    discretisation: Discretisation
    result: ctopt.Result
    status: ctopt.Status
    message: str


def refine(discretisation: Discretisation, result: ctopt.Result, settings: Settings) -> Solved:
    """Carry a result to finer meshes. A point that is no minimum is followed by Newton's method alone."""
    tolerance = settings.mesh_tol
    for number in range(ROUNDS + 1):
        if tolerance is None or not result.success:
            break
        errors = discretisation.errors(result.x, result.p)
        if errors.max() <= tolerance:
            break
        mesh = refined(discretisation.mesh, errors, tolerance)
        short = f"The error estimate is {errors.max():.1e}, above mesh_tol = {tolerance:g}"
        if mesh.intervals > MOST_ADAPTED or number == ROUNDS:
            limit = f"{MOST_ADAPTED} intervals" if number < ROUNDS else f"{ROUNDS} refinements"
            message = f"{short}, but the mesh has reached its limit of {limit}. Raise mesh_tol, or fix intervals=."
            return Solved(discretisation, result, ctopt.Status.LIMIT, message)
        finer, warm = discretisation.moved_to(mesh, result)
        method = "newton" if result.kind in (ctopt.Kind.SADDLE, ctopt.Kind.MAXIMUM) else "auto"
        better = ctopt.solve(finer.problem, method, warm_start=warm, **settings.keywords())
        if not better.success:
            message = (
                f"{short}, and the solve on the next mesh, of {mesh.intervals} intervals, failed. {better.message}"
            )
            return Solved(discretisation, result, better.status, message)
        discretisation, result = (
            finer,
            replace(better, stages=(*_restaged(discretisation, finer, result), *better.stages)),
        )
    return Solved(discretisation, result, result.status, result.message)


def thinned(discretisation: Discretisation, result: ctopt.Result, tolerance: float, widest: float) -> Mesh:
    """The mesh for a warm start, less what earlier solutions needed and this one does not."""
    mesh = discretisation.mesh
    coarser = coarsened(mesh, discretisation.errors(result.x, result.p), tolerance, widest)
    return coarser if coarser.intervals <= WORTH_REBUILDING * mesh.intervals else mesh


def _restaged(old: Discretisation, new: Discretisation, result: ctopt.Result) -> list[ctopt.Stage]:
    """The earlier stages in terms of the new mesh, so that the result tells the whole way."""
    transfer = old.collocation.layout.transfer(new.collocation.layout)

    def moved(event: ctopt.Event) -> ctopt.Event:
        at_event = replace(result, x=event.x, lam_x=event.lam_x, lam_g=event.lam_g)
        parts: dict[str, Array] = carried_over(old.collocation, new.collocation, at_event)
        return replace(event, x=parts["x"], lam_x=parts["lam_x"], lam_g=parts["lam_g"])

    return [
        replace(stage, x=np.ascontiguousarray((transfer @ stage.x.T).T), events=tuple(map(moved, stage.events)))
        for stage in result.stages
    ]
