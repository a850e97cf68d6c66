"""Checking imposed arcs against the signs of their multipliers, which for a control is its switching function."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import ctopt

from .._accuracy.refinement import steppable
from .._accuracy.sizes import ROUNDING
from .._accuracy.turns import ON_BOUND
from .._arrays import Array
from .._transcription.junctions import Held, inequalities_of
from .._transcription.mesh import Mesh
from .._transcription.timeline import SWITCH
from .solved import Solved

MARGIN, NOISY_MARGIN = 1.0, 100.0  # the wrong signs that a mesh explains, as multiples of its tolerance
MOST_WRONG = 0.02


class _Pulls(NamedTuple):
    """Multiplier × variation where a limit is held, which is positive if the sign is right."""

    held: Held
    values: Array
    is_noisy: Array
    """At a junction, where the exact one is zero, and for a limit on states."""
    wrong: float
    """The sum of those with the wrong sign, before any averaging."""


def leverage(solved: Solved) -> float:
    """How much of the cost the held limits decide."""
    return sum(float(np.abs(pulls.values).sum()) for pulls in _pulls(solved))


def unheld_leverage(solved: Solved) -> float:
    """The same for the inequalities that are left to the solver."""
    collocation, result, problem = solved.discretisation.collocation, solved.result, solved.discretisation.problem
    total = 0.0
    for block in collocation.layout.blocks.values():
        pulls = block.unknowns(result.lam_x * (problem.lbx < problem.ubx))
        total += np.abs(pulls).sum(axis=0) @ np.ptp(block.unknowns(result.x), axis=0)
    for run in collocation.rows.path:
        own = run.at_nodes
        total += np.abs(result.lam_g[own]) @ (problem.lbg[own] < problem.ubg[own]) * np.ptp(result.g[own])
    return float(total)


def riding(solved: Solved) -> dict[str, Array]:
    """For some controls, the intervals within an arc on which they keep a constraint that moves."""
    collocation, problem, g = solved.discretisation.collocation, solved.discretisation.problem, solved.result.g
    mesh = solved.mesh
    found: dict[str, Array] = {}
    for k, dynamics in enumerate(collocation.statement.dynamics):
        for row in dynamics.rows_of_controls.keys() - set().union(*dynamics.rows_of_controls_alone.values()):
            own = collocation.rows.path[dynamics.path.numbers[row]].node_rows(intervals := mesh.of_phase(k))
            gaps = np.minimum(g[own] - problem.lbg[own], problem.ubg[own] - g[own]).reshape(-1, mesh.degree)
            touches = np.pad(gaps.min(axis=1) <= ON_BOUND * np.ptp(g[own]) + ROUNDING * np.abs(g[own]).max(), 1, "edge")
            for name in {dynamics.controls[i].name for i in dynamics.rows_of_controls[row]}:
                found.setdefault(name, np.zeros(mesh.intervals, bool))[intervals] |= (
                    touches[:-2] & touches[1:-1] & touches[2:]
                )
    return found


def opened(solved: Solved, tolerance: float) -> Mesh | None:
    """The mesh with its arcs opened wherever a sign is wrong, or None if none is, as far as the tolerance goes."""
    mesh, everything, total = solved.mesh, list(_pulls(solved)), min(leverage(solved), solved.cost_scale or np.inf)
    assert mesh.structure
    wrong = np.zeros_like(mesh.structure.opened)
    for is_noisy, margin in (False, MARGIN), (True, NOISY_MARGIN):
        gains = [np.maximum(-pulls.values, 0.0) * (pulls.is_noisy == is_noisy) for pulls in everything]
        if sum(own.sum() for own in gains) > min(margin * tolerance, MOST_WRONG) * total:
            for (held, *_), own in zip(everything, gains):
                wrong[held.intervals[own > 0], held.column] = True
    if not (wrong & ~mesh.structure.opened).any():
        return None
    # In steps, a linear control cannot gain by leaving its bounds between the nodes.
    collocation, steps = solved.discretisation.collocation, dict(mesh.steps)
    linear = steppable(collocation.statement, mesh)
    for (leaf, _), own in zip(inequalities_of(collocation.elements), wrong.T):
        if leaf and leaf.name in linear and own.any():
            steps[leaf.name] = steps.get(leaf.name, False) | (own & linear[leaf.name])
    mesh = replace(mesh, steps=steps, structure=replace(mesh.structure, opened=mesh.structure.opened | wrong))
    return mesh.split(np.where(wrong.any(axis=1), mesh.degree - 1, 1).clip(1))


def are_right(solved: Solved, tolerance: float) -> bool:
    """Whether the multipliers have the right sign at every node, and no spline holds a singular control back."""
    rows, columns, factors = solved.discretisation.collocation.splines
    forces = np.bincount(columns, factors * solved.result.lam_g[rows], solved.result.x.size)
    smoothing = np.abs(forces) @ solved.discretisation.problem.x_scale
    return bool(smoothing + sum(pulls.wrong for pulls in _pulls(solved)) <= tolerance * solved.cost_scale)


def holds_a_state(solved: Solved) -> bool:
    return any(pulls.is_noisy.all() and pulls.wrong for pulls in _pulls(solved))


def has_reversed_arc(solved: Solved) -> bool:
    """Whether a control's multipliers have the wrong sign over a whole arc, be it too short to matter to the cost.

    Such an arc stands in for a singular one. At a degenerate point they may all be noise.
    """
    statement = solved.discretisation.statement
    return solved.result.kind is ctopt.Kind.MINIMUM and any(
        values.sum() < -np.abs(values).sum() / 2
        for held, values, *_ in _pulls(solved)
        if held.active.inequality.leaf in statement.dynamics[held.active.phase].linear
    )


def late_turns(solved: Solved, tolerance: float) -> list[tuple[int, int]]:
    """The column and the knot of each control that switches together with another, and should do so earlier.

    Its switching function misses zero there. If by a share δ of its size, the cost can gain δ² of what the arc decides.
    """
    mesh, collocation, found = solved.mesh, solved.discretisation.collocation, []
    if mesh.structure is None:
        return []
    symbols, leaves = collocation.statement.symbols, [own.leaf for own in inequalities_of(collocation.elements)]
    turns = (np.diff(mesh.structure.sides, axis=0) != 0) & [
        bool(leaf and symbols.kind(leaf) == "control") for leaf in leaves
    ]
    shared = np.flatnonzero((turns.sum(axis=1) > 1) & (mesh.timeline.kinds[1:-1] == SWITCH))
    for held, values, *_ in _pulls(solved) if shared.size else ():
        segment, leaf = mesh.segment[held.intervals[-1]], held.active.inequality.leaf
        if leaf and values[-1] < 0 and segment in shared and turns[segment, held.column]:
            block = collocation.layout.blocks[leaf.name]
            densities = values / block.own_weights(mesh.positions())[(held.places - block.offset) % block.per_entry]
            if (densities[-1] / np.abs(densities).max()) ** 2 * np.abs(values).sum() > tolerance * leverage(solved):
                found.append((held.column, segment + 1))
    return found


def _pulls(solved: Solved) -> Iterator[_Pulls]:
    """The multipliers of a limit on states swing from node to node, so they are averaged over each interval."""
    collocation, result = solved.discretisation.collocation, solved.result
    for held in collocation.held:
        (leaf, row), phase, side = held.active
        if leaf:
            block = collocation.layout.blocks[leaf.name]
            values, multipliers, is_state = block.unknowns(result.x)[:, leaf.entry], result.lam_x, block.form == "state"
        else:
            assert row is not None
            values, multipliers = result.g[collocation.rows.path[row].at_nodes], result.lam_g
            dynamics = collocation.statement.dynamics[phase]
            is_state = dynamics.at_edges[dynamics.path.numbers.index(row)]
        pulls, own, size = side * multipliers[held.places], held.intervals - held.intervals[0], np.ptp(values)
        if leaf:  # what is held throughout has no variation
            size = size or solved.discretisation.scales[leaf.name][leaf.entry]
        elif size <= 2 * np.ptp(result.g[held.places]):
            size = (solved.cost_scale or 1.0) / (np.abs(pulls).sum() or 1.0)
        wrong = float(np.maximum(-(pulls := pulls * size), 0.0).sum())
        if is_state:
            pulls = np.bincount(own, pulls)[own] / np.bincount(own)[own]
        yield _Pulls(held, pulls, is_state | (np.arange(pulls.size) % max(pulls.size - 1, 1) == 0), wrong)
