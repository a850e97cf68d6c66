"""A trajectory as the plain data that a file holds. See docs/files.md."""

from typing import Any

import casadi as ca

from .._arrays import Array
from .._model.symbols import Symbols
from .._transcription.layout import Layout
from .._transcription.mesh import Mesh
from .._transcription.trajectory import Trajectory


def trajectory_record(trajectory: Trajectory, symbols: Symbols) -> dict[str, Any]:
    layout = trajectory.layout
    known = {*layout.blocks, *trajectory.parameters}
    return {
        "edges": layout.mesh.edges,
        "degree": layout.mesh.degree,
        "blocks": layout.quantities,
        "symbols": [(q.name, q.kind, q.size) for q in symbols.quantities.values() if q.name in known],
        "tf": trajectory.tf,
        "parameters": trajectory.parameters,
        "bounds": trajectory.bounds,
    }


def read_trajectory(content: dict[str, Any], x: Array) -> tuple[Trajectory, Symbols]:
    symbols = Symbols(restored=True)
    for name, kind, size in content["symbols"]:
        symbols.declare(name, kind, size)
    symbols.tf = ca.SX(content["tf"])
    layout = Layout(Mesh(content["edges"], content["degree"]), content["blocks"])
    return Trajectory(layout, x, content["tf"], content["parameters"], content["bounds"]), symbols
