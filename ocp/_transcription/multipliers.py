"""The multipliers of a transcription as functions of time, and carried over to another mesh."""

import numpy as np

import ctopt

from .._arrays import Array
from .collocation import Collocation
from .mesh import Mesh


def costates(collocation: Collocation, lam_g: Array) -> Array:
    """λ of H = L + λᵀf for the minimised cost: a row for each node, a column for each state."""
    mesh = collocation.mesh
    return (
        -lam_g[: collocation.defects].reshape(-1, mesh.nodes.size).T
        / np.tile(mesh.unit_weights, mesh.intervals)[:, None]
    )


def relation_multipliers(collocation: Collocation, lam_g: Array, tf: float) -> dict[str, Array]:
    """By name: a vector for a point relation, and for a path relation a density with a row for each node."""
    mesh, columns = collocation.mesh, {}  # type: ignore[var-annotated]
    relations = [*collocation.statement.path, *collocation.statement.point]
    equalities = [equal for relation in relations for equal in relation.lower == relation.upper]
    for rows, equality in zip(collocation.rows, equalities):
        first = rows.offset + rows.at_start
        value = lam_g[first : first + mesh.nodes.size] / (tf * mesh.weights) if rows.at_nodes else lam_g[first]
        columns.setdefault(rows.name, []).append(value if equality else np.abs(value))
    return {name: np.array(values).T for name, values in columns.items()}


class _Densities:
    """Moves multipliers at the nodes, each a density times the node's weight, to another mesh."""

    def __init__(self, old: Mesh, new: Mesh) -> None:
        self._old, self._new = old, new
        self.onto = old.interpolation(new.nodes, continuous=False)
        self._nearest = np.searchsorted(old.nodes, new.nodes).clip(0, old.nodes.size - 1)

    def __call__(self, values: Array, signed: bool) -> Array:
        moved = self.onto @ (values / self._old.weights) * self._new.weights
        # A polynomial through an inequality's multipliers changes sign where they are zero.
        return moved if signed else np.where(moved * values[self._nearest] > 0, moved, 0.0)


def carried_over(old: Collocation, new: Collocation, result: ctopt.Result) -> dict[str, Array]:
    """A warm start on the new mesh."""
    density = _Densities(old.mesh, new.mesh)
    lam_x = np.zeros(new.layout.size)
    for before, after in zip(old.layout.blocks.values(), new.layout.blocks.values()):
        values = old.layout.unknowns(before, result.lam_x).T
        if before.form == "piecewise":
            own = _Densities(old.layout.mesh_of(before), new.layout.mesh_of(after))
            values = np.array([own(entry, False) for entry in values])
        elif before.form == "state":  # the multipliers at the two ends are point masses
            values = np.array(
                [np.r_[entry[0], density(np.append(entry[1:-1], 0.0), False)[:-1], entry[-1]] for entry in values]
            )
        lam_x[after.places] = values.ravel()

    lam_g = np.zeros(new.size)
    unit_weights = np.tile(new.mesh.unit_weights, new.mesh.intervals)[:, None]
    lam_g[: new.defects] = (-(density.onto @ costates(old, result.lam_g)) * unit_weights).T.ravel()
    signed = [equal for relation in old.statement.path for equal in relation.lower == relation.upper]
    for k, (source, target) in enumerate(zip(old.rows, new.rows)):
        lam_g[target.offset] = result.lam_g[source.offset]
        if source.at_nodes:
            values = result.lam_g[source.offset + source.at_start :][: old.mesh.nodes.size]
            lam_g[target.offset + target.at_start :][: new.mesh.nodes.size] = density(values, signed[k])
    return {"x": old.layout.transfer(new.layout) @ result.x, "lam_x": lam_x, "lam_g": lam_g}
