"""Algebraic variables whose equations have several solutions. The NLP may take another one at each node."""

from dataclasses import replace

import numpy as np

import ctopt

from .._arrays import Array
from .._transcription.consistency import point_of
from .._transcription.smoothing import ROUGH
from .solved import Settings, Solved
from .starts import PATIENCE


def on_one_branch(solved: Solved, settings: Settings) -> Solved:
    """Solved again from the branch on which they start, if they have left it by a jump."""
    if (followed := _followed(solved)) is None:
        return solved
    x, name, time = followed
    other = solved._replace(result=replace(solved.result, x=x)).on(solved.mesh, settings, PATIENCE)
    if other.success and _followed(other) is None:
        return other
    message = f"{name} jumps to another solution of its equation near t = {time:.6g}."
    if settings.is_halted:
        return solved.failing(other.status, f"{message} {other.message}")
    return solved.failing(ctopt.Status.STALLED, f"{message} Give it bounds that leave only the branch that is meant.")


def _followed(solved: Solved) -> tuple[Array, str, float] | None:
    """The unknowns with the first such jump undone, and what has jumped, and when."""
    trajectory, statement, mesh = solved.trajectory, solved.discretisation.statement, solved.mesh
    for k, dynamics in enumerate(statement.dynamics):
        own = [i for i, leaf in enumerate(dynamics.algebraics) if statement.symbols.kind(leaf) == "algebraic"]
        if not (own and dynamics.bent_algebraics):
            continue
        leaves, intervals = [dynamics.algebraics[i] for i in own], mesh.of_phase(k)
        if not any(trajectory.smoothing(leaf.name).jumps[intervals, leaf.entry].max() > ROUGH for leaf in leaves):
            continue
        columns = [trajectory.layout.blocks[leaf.name].columns(leaf.entry, intervals).ravel() for leaf in leaves]
        nodes, places, x = mesh.nodes(intervals), np.transpose(columns), solved.result.x.copy()
        along, nearest = (point_of(dynamics, trajectory.bounds, k) for _ in range(2))
        apart, first = ROUGH * np.ptp(x[places], axis=0) + ROUGH**2 * np.abs(x[places]).max(axis=0), None
        with np.errstate(all="ignore"):
            for node, inputs in enumerate(trajectory.columns(dynamics.inputs, nodes, raw=True)):
                if not (
                    along.move_to(inputs) and (jumps := abs(along.algebraics[own] - x[places[node]]) > apart).any()
                ):
                    continue
                if nearest.start_at(inputs):  # the errors of the mesh move a value too, but not to another solution
                    jumps = abs(along.algebraics - nearest.algebraics)[own] > apart
                if jumps.any():
                    x[places[node]], first = along.algebraics[own], first or (leaves[jumps.argmax()], node)
        if first:
            return x, statement.symbols.label(first[0]), float(nodes.among(trajectory.edges)[first[1]])
    return None
