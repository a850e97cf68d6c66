"""Exploring a model, with each point that is found refined on a mesh of its own."""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

import ctopt

from .._arrays import Array
from .._solving.discretisation import Discretisation
from .._solving.ordering import settled
from .._solving.solved import Settings, Solved
from .._solving.verbs import finished
from .._transcription.mesh import Places
from .variations import variations

SAME_SOLUTION = 1e-3
SEARCH_SHARE = 0.6  # of max_time; the rest is for refining what was found


def explore(
    discretisation: Discretisation, settings: Settings, seed: int, executor: Executor | None, callback: Any
) -> list[Solved]:
    """Each point on a mesh of its own, the best first. Those that only a coarse mesh has fail, or merge with others."""
    keywords = settings.keywords()
    if settings.mesh_tol and isinstance(keywords["max_time"], float):
        keywords["max_time"] *= SEARCH_SHARE
    keywords |= {"vary": variations(discretisation), "callback": callback}
    found = ctopt.explore(discretisation.problem, seed=seed, executor=executor, **keywords)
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
    trajectory = solved.trajectory
    positions = Places.within(np.arange(reference.mesh.intervals), np.array([0.01, 0.99])).among(
        reference.mesh.positions()
    )
    places, presence = trajectory.at_positions(positions), reference.statement.presence
    for name in [name for name in presence.declarations if presence.form(name) != "piecewise"] or presence.declarations:
        yield np.nan_to_num(trajectory.values(name, places) / reference.scales[name]).ravel()
