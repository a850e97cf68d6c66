"""Sweeping and exploring on meshes that are accurate enough."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

import ctopt

from .._accuracy.estimate import Estimate
from .._accuracy.refinement import refined
from .._arrays import Array
from .._transcription.mesh import Places
from .adaptive import MOST_ADAPTED
from .discretisation import Discretisation
from .ordering import is_in_order, is_pressed, settled
from .solved import Settings, Solved
from .verbs import finished

# A junction that moves with the parameter calls for a fine mesh wherever it passes, and every node that
# it passes is an event. So the mesh of a curve has tighter limits than that of a point.
SWEEP_ROUNDS, SWEEP_EVENTS = 4, 300
CHECKED_POINTS = 40
SAME_SOLUTION = 1e-3
SEARCH_SHARE = 0.6  # of max_time; the rest is for refining what was found


def sweep(
    start: Solved, parameter: str, to: float, max_step: float | None, settings: Settings
) -> tuple[Discretisation, ctopt.Path, float]:
    """The curve on one mesh, refined for the worst of its points, and the largest error that is left."""
    discretisation, first = start.discretisation, start.result

    def follow(own: Discretisation, warm: Any, end: float = to) -> ctopt.Path:
        return ctopt.sweep(
            own.problem.replace(p=first.p), parameter, end, max_step=max_step, warm_start=warm, **settings.keywords()
        )

    warm: Any = first if first.success else None
    path, note = follow(discretisation, warm), ""
    if (last := _last_in_order(discretisation, path, first.p)) is not None:
        note = (
            f"The sweep ends at {parameter} = {last:.8g}, short of {to:g}. Just beyond, a time that moves meets a "
            "breakpoint, and the mesh needs other edges: solve there, and sweep on from that solution."
        )
        path, to = follow(discretisation, warm, last), last
    errors, tolerance = _errors(discretisation, path, first.p), settings.mesh_tol or np.inf
    for _ in range(SWEEP_ROUNDS):
        if errors.max() <= tolerance or path.status in (ctopt.Status.LIMIT, ctopt.Status.STOPPED):
            break
        mesh = refined(discretisation.mesh, errors, tolerance)
        events = len(path.events) * mesh.intervals / discretisation.mesh.intervals
        if events > SWEEP_EVENTS or mesh.intervals > MOST_ADAPTED:
            break
        finer, warm = start.discretisation.moved_to(mesh, first)
        better = follow(finer, warm, to)
        if (
            not better.p.size
            or (path.success and not better.success)
            or _last_in_order(finer, better, first.p) is not None
        ):
            break
        discretisation, path, errors = finer, better, _errors(finer, better, first.p)
    path = replace(path, message=settings.worded(path.message))
    if note:
        path = replace(path, status=ctopt.Status.STALLED, message=note)
    if errors.max() > tolerance:
        note = (
            f" Its mesh has an error estimate of {errors.max():.1e}, above mesh_tol; at() refines each point further."
        )
        path = replace(path, message=path.message + note)
    return discretisation, path, float(errors.max())


def _points(discretisation: Discretisation, path: ctopt.Path, p: Array, most: int) -> Iterator[tuple[int, Array]]:
    """Up to so many of the path's points, each with all its parameters."""
    swept = np.arange(p.size) == discretisation.problem.p_names.index(path.parameter)
    for k in np.unique(np.linspace(0, path.p.size - 1, min(path.p.size, most)).round().astype(int)):
        yield k, np.where(swept, path.p[k], p)


def _last_in_order(discretisation: Discretisation, path: ctopt.Path, start: Array) -> float | None:
    """The parameter at the last point before the knots change places, or None if they never do."""
    for k, p in _points(discretisation, path, start, path.p.size) if discretisation.statement.timing.constants else ():
        if not is_in_order(discretisation, path.x[k], p) or is_pressed(discretisation, path.lam_x[k]):
            return float(path.p[max(k - 1, 0)])
    return None


def _errors(discretisation: Discretisation, path: ctopt.Path, start: Array) -> Array:
    worst = np.zeros(discretisation.mesh.intervals)
    for k, p in _points(discretisation, path, start, CHECKED_POINTS):
        worst = np.maximum(worst, Estimate(discretisation.collocation, discretisation.trajectory(path.x[k], p)).errors)
    return worst


def explore(
    discretisation: Discretisation, settings: Settings, seed: int, executor: Executor | None, callback: Any
) -> list[Solved]:
    """Each point on a mesh of its own, the best first. Those that only a coarse mesh has fail, or merge with others."""
    keywords = settings.keywords()
    if settings.mesh_tol and isinstance(keywords["max_time"], float):
        keywords["max_time"] *= SEARCH_SHARE
    found = ctopt.explore(discretisation.problem, seed=seed, executor=executor, callback=callback, **keywords)
    solved: list[Solved] = []
    for result in found:
        if solved and settings.mesh_tol and settings.is_spent:
            break
        solved.append(finished(settled(Solved.of(discretisation, result), settings), settings))
    kept: list[tuple[Solved, Array]] = []
    for item in sorted((item for item in solved if item.success), key=lambda item: item.result.f):
        shape = np.concatenate(list(_samples(item, discretisation)))
        if not any(np.abs(shape - other).max() <= SAME_SOLUTION * max(np.abs(shape).max(), 1.0) for _, other in kept):
            kept.append((item, shape))
    return [item for item, _ in kept]


def _samples(solved: Solved, reference: Discretisation) -> Iterator[Array]:
    """The states and constants in common units. A piecewise control shows in the states."""
    trajectory = solved.discretisation.trajectory(solved.result.x, solved.result.p)
    positions = Places.within(np.arange(reference.mesh.intervals), np.array([0.01, 0.99])).among(
        reference.mesh.positions()
    )
    places, lives = trajectory.at_positions(positions), reference.statement.lives
    for name in [name for name in lives.declarations if lives.form(name) != "piecewise"] or lives.declarations:
        yield np.nan_to_num(trajectory.values(name, places) / reference.scales[name]).ravel()
