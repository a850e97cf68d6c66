"""The arcs with which a sweep goes on: those of a solution alone, and those that follow from how a run has ended."""

from dataclasses import replace

import numpy as np

from .._accuracy import arcs
from .._arrays import Array
from .._solving import signs
from .._solving.ordering import is_in_order
from .._solving.solved import Settings, Solved
from .._solving.switches import PATIENCE, mesh_with
from .._transcription.structure import LOWER, SINGULAR, UPPER
from .._transcription.timeline import SWITCH
from .watch import PASSED, contacts, shortest_arc


def bare(solved: Solved, settings: Settings) -> Solved | None:
    """With nothing but its arcs: no anchor, no steps, and no redundant limits. None if it has no clear arcs."""
    mesh, structure = solved.mesh, solved.mesh.structure
    if not solved.success or (not structure and (mesh.rough or mesh.steps)):
        return None
    lean = replace(mesh, steps={}, rough=())
    if structure:
        structure = replace(structure, opened=np.zeros_like(structure.opened))
        lean = replace(lean, structure=structure)
        if reached := [contact[:2] for contact in contacts(solved) if not contact.is_imposed]:
            other = solved.on(replace(lean, structure=replace(structure, dropped=reached)), settings, PATIENCE)
            if _is_as_good(other, solved, settings) and all(contact.excess <= PASSED for contact in contacts(other)):
                return other
    if not (solved.discretisation.collocation.anchor or mesh.steps or (mesh.structure and mesh.structure.opened.any())):
        return solved
    other = solved.on(lean, settings, PATIENCE)
    return other if _is_as_good(other, solved, settings) else None


def is_singular(solved: Solved) -> bool:
    return bool(solved.mesh.structure and (solved.mesh.structure.sides == SINGULAR).any())


def without_shortest_arc(last: Solved, p: Array, settings: Settings) -> Solved | None:
    """The solution at these parameters, beyond where that arc has vanished."""
    collocation, switch = last.discretisation.collocation, last.mesh.timeline.kinds == SWITCH
    knots = collocation.knots(last.result.x, last.result.p)
    k = int(np.where(switch[:-1] | switch[1:], np.diff(knots), np.inf).argmin())
    knots[k : k + 2] = knots[k + 1] if not switch[k + 1] else knots[k]
    return _imposed(last, arcs.imposed(collocation, knots), p, settings)


def with_reached_limits(last: Solved, p: Array, settings: Settings) -> Solved | None:
    """The solution at these parameters, with an arc wherever the old arcs lead onto a limit there.

    The arc may be worth less than any tolerance to the cost, so that `solve` would leave it out.
    """
    discretisation = last.discretisation
    moved = settings.solve(discretisation, "auto", PATIENCE, p=p, warm_start=last.result)
    if not moved.success:
        return None
    found = arcs.read(discretisation.collocation, discretisation.trajectory(moved.result.x, p), moved.result)
    return _imposed(moved, [stretch for stretch in found if stretch.is_clear and stretch.turns], p, settings)


def _imposed(known: Solved, stretches: list[arcs.Stretch], p: Array, settings: Settings) -> Solved | None:
    """None unless the solution has all those arcs, and multipliers of the right signs."""
    assert settings.mesh_tol
    discretisation, warm = known.discretisation.moved_to(mesh_with(known, known.mesh, stretches), known.result, p)
    solved = settings.solve(discretisation, "auto", PATIENCE, warm_start=warm)
    if not solved.success or not is_in_order(discretisation, solved.result.x, p) or shortest_arc(solved) < 1e-6:
        return None
    # An arc of a state that vanishes may leave a touch, which a node then holds unasked.
    assert solved.mesh.structure
    touched = np.nonzero(np.isin(solved.mesh.structure.joints, (LOWER, UPPER)))[1]
    if not is_singular(solved) and any(
        own.is_imposed and own.nodes and own.column not in touched for own in contacts(solved)
    ):
        return None
    lean = bare(solved, settings)
    if lean is None or signs.opened(lean, settings.mesh_tol) or signs.late_turns(lean, settings.mesh_tol):
        return None
    return lean


def _is_as_good(other: Solved, solved: Solved, settings: Settings) -> bool:
    assert settings.mesh_tol
    return other.success and other.result.f - solved.result.f <= settings.mesh_tol * solved.cost_scale
