"""Sweeping and exploring on meshes that are accurate enough."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import ctopt

from .._arrays import Array
from .._transcription.errors import refined
from .adaptive import MOST_ADAPTED, Settings, Solved, refine
from .discretisation import Discretisation

# A junction that moves with the parameter calls for a fine mesh wherever it passes, and every node that
# it passes is an event. So the mesh of a curve has tighter limits than that of a point.
SWEEP_ROUNDS, SWEEP_EVENTS = 4, 300
CHECKED_POINTS = 40
SAME_SOLUTION = 1e-3


def sweep(
    start: Solved, parameter: str, to: float, max_step: float | None, settings: Settings
) -> tuple[Discretisation, ctopt.Path, float]:
    """The curve on one mesh, refined for the worst of its points, and the largest error that is left."""
    discretisation, first = start.discretisation, start.result
    warm: Any = first
    problem = discretisation.problem.replace(p=first.p)
    follow = partial(ctopt.sweep, parameter=parameter, to=to, max_step=max_step)
    path = follow(problem, warm_start=warm if first.success else None, **settings.keywords())
    errors, tolerance = _errors(discretisation, path, first.p), settings.mesh_tol or np.inf
    for _ in range(SWEEP_ROUNDS):
        if errors.max() <= tolerance or path.status in (ctopt.Status.LIMIT, ctopt.Status.STOPPED):
            break
        mesh = refined(discretisation.mesh, errors, tolerance)
        events = len(path.events) * mesh.intervals / discretisation.mesh.intervals
        if events > SWEEP_EVENTS or mesh.intervals > MOST_ADAPTED:
            break
        finer, warm = start.discretisation.moved_to(mesh, first)
        better = follow(finer.problem, warm_start=warm, **settings.keywords())
        if not better.p.size or (path.success and not better.success):
            break
        discretisation, path, errors = finer, better, _errors(finer, better, first.p)
    if errors.max() > tolerance:
        note = (
            f" Its mesh has an error estimate of {errors.max():.1e}, above mesh_tol; at() refines each point further."
        )
        path = replace(path, message=path.message + note)
    return discretisation, path, float(errors.max())


def _errors(discretisation: Discretisation, path: ctopt.Path, p: Array) -> Array:
    worst, p = np.zeros(discretisation.mesh.intervals), p.copy()
    index = list(discretisation.problem.p_names).index(path.parameter)
    for k in np.unique(np.linspace(0, path.p.size - 1, min(path.p.size, CHECKED_POINTS)).round().astype(int)):
        p[index] = path.p[k]
        worst = np.maximum(worst, discretisation.errors(path.x[k], p))
    return worst


def refined_points(discretisation: Discretisation, found: list[ctopt.Result], settings: Settings) -> list[Solved]:
    """Each point on a mesh of its own. Points that only a coarse mesh has fail here, or merge with others."""
    solved = [refine(discretisation, result, settings) for result in found]
    kept: list[tuple[Solved, Array]] = []
    for item in sorted((item for item in solved if item.status == "converged"), key=lambda item: item.result.f):
        shape = np.concatenate(list(_samples(item, discretisation)))
        if not any(np.abs(shape - other).max() <= SAME_SOLUTION * max(np.abs(shape).max(), 1.0) for _, other in kept):
            kept.append((item, shape))
    return [item for item, _ in kept]


def _samples(solved: Solved, reference: Discretisation) -> Iterator[Array]:
    """The states and constants in common units. A piecewise control shows in the states."""
    trajectory = solved.discretisation.trajectory(solved.result.x, solved.result.p)
    blocks = trajectory.layout.blocks
    for name in [name for name in blocks if blocks[name].form != "piecewise"] or blocks:
        yield (trajectory.values(name, reference.mesh.edges) / reference.scales[name]).ravel()
