"""Meshes and trajectories as the plain data that a file holds, in each version of the format. See docs/files.md."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import ctopt

from .._arrays import Array
from .._curves.joined import is_whole
from .._curves.legs import Leg
from .._model.series import Series
from .._model.symbols import Symbols
from .._solving.discretisation import Discretisation
from .._transcription.layout import Block, Layout
from .._transcription.mesh import Mesh
from .._transcription.structure import Structure
from .._transcription.timeline import Timeline
from .._transcription.trajectory import Trajectory


def is_first_version(content: dict[str, Any]) -> bool:
    return "edges" in content


def mesh_record(mesh: Mesh) -> dict[str, Any]:
    return {"mesh": asdict(mesh)}


def read_mesh(content: dict[str, Any]) -> Mesh:
    if is_first_version(content):
        left = content["edges"][:-1]
        return Mesh(Timeline.plain(0.0, content.get("tf", 1.0)), content["degree"], np.zeros(left.size, int), left)
    timeline, structure = content["mesh"]["timeline"], content["mesh"]["structure"]
    timeline = Timeline(**timeline | {"phases": tuple(timeline["phases"])})
    return Mesh(**content["mesh"] | {"timeline": timeline, "structure": structure and Structure(**structure)})


def as_bytes(saved: Any) -> Array:
    """The file that its `save` writes, to be kept within another."""
    with TemporaryDirectory() as folder:
        saved.save(file := os.path.join(folder, "inner"))
        return np.fromfile(file, np.uint8)


@contextmanager
def as_file(content: Array) -> Iterator[str]:
    with TemporaryDirectory() as folder:
        content.tofile(file := os.path.join(folder, "inner"))
        yield file


def legs_record(legs: list[Leg]) -> dict[str, Any]:
    """A path of one leg is its own file. Each of several is a file within it."""
    assert legs[0].discretisation
    records = []
    for leg in () if is_whole(legs) else legs:
        assert leg.discretisation
        own = {key: getattr(leg, key) for key in Leg._fields[2:]}
        records.append(mesh_record(leg.discretisation.mesh) | own | {"file": as_bytes(leg.path)})
    return mesh_record(legs[0].discretisation.mesh) | {"legs": records, "p": legs[0].discretisation.problem.p}


def read_leg(record: dict[str, Any], discretisation: Discretisation | None) -> Leg:
    with as_file(record["file"]) as file:
        path = ctopt.load(file, discretisation.problem if discretisation else None)
    return Leg(discretisation, path, *(record[key] for key in Leg._fields[2:]))


def trajectory_record(trajectory: Trajectory) -> dict[str, Any]:
    blocks = trajectory.layout.blocks
    known = [q for q in trajectory.symbols.quantities.values() if q.name in blocks or q.name in trajectory.given]
    return mesh_record(trajectory.mesh) | {
        "blocks": [
            (b.name, b.form, b.shape, *((b.first, b.terms) if b.form != "constant" else ())) for b in blocks.values()
        ],
        "symbols": [(q.name, q.kind, q.shape, q.hidden) for q in known],
        "knots": trajectory.knots,
        "given": trajectory.given,
        "series": [(series.name, series.kind, series.times, series.shape) for series in trajectory.series.values()],
        "bounds": trajectory.bounds,
        "scales": trajectory.scales,
    }


def read_trajectory(content: dict[str, Any], x: Array) -> Trajectory:
    mesh, symbols = read_mesh(content), Symbols(restored=True)
    content = _migrated(content, mesh) if is_first_version(content) else content
    for name, kind, shape, hidden in content["symbols"]:
        symbols.declare(name, kind, tuple(shape), hidden)
    blocks = [
        Block(name, form, tuple(shape), *rest) if rest else Block.constant(name, tuple(shape), mesh)
        for name, form, shape, *rest in content["blocks"]
    ]
    series = {name: Series(name, kind, times, tuple(shape)) for name, kind, times, shape in content["series"]}
    knots, given, bounds, scales = (content[key] for key in ("knots", "given", "bounds", "scales"))
    return Trajectory(symbols, Layout(mesh, blocks), x, knots, given, series, bounds, lifted={}, scales=scales)


def _migrated(content: dict[str, Any], mesh: Mesh) -> dict[str, Any]:
    """Version 1 has one phase, no matrices, and the same number of terms in each interval."""
    steps, blocks = np.arange(mesh.intervals), []
    for name, form, size, terms in content["blocks"]:
        stride, count = {"state": (mesh.degree, mesh.degree + 1), "piecewise": (terms, terms)}.get(form, (0, terms))
        blocks.append(
            (name, form, (size, 1), *((stride * steps, np.full(steps.size, count)) if form != "constant" else ()))
        )
    return {
        "blocks": blocks,
        "symbols": [(name, kind, (size, 1), False) for name, kind, size in content["symbols"]],
        "knots": mesh.timeline.times,
        "given": content["parameters"],
        "series": [],
        "bounds": {name: bounds[None] for name, bounds in content["bounds"].items()},
        "scales": {},
    }
