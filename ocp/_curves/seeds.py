"""The solutions from which a sweep's runs start, each with the arcs that hold at its own parameters."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._accuracy import arcs
from .._arrays import Array
from .._solving.ordering import is_in_order, settled
from .._solving.plan import FIRST_INTERVALS, Plan
from .._solving.solved import Settings, Solved
from .._solving.starts import Start
from .._solving.switches import PATIENCE, VANISHED, mesh_with, released
from .._solving.verbs import finished
from .._solving.warm import resume
from .._transcription.junctions import inequalities_of
from .._transcription.mesh import DEGREE, Mesh
from .._transcription.structure import LOWER, UPPER
from .._transcription.timeline import SWITCH
from .margins import Margins
from .runs import Traced
from .watch import Fault

SHORT = 0.02  # as a share of the horizon
SPECK = 0.01  # beside a singular arc, the cost does not decide a shorter one. The margins speak for it
ROUGHLY = 100.0  # the error of the cost on an even mesh may be this multiple of the tolerance


class Seed(NamedTuple):
    solved: Solved
    is_clear: bool
    """Whether it has a form that the tracer can follow."""
    holds: bool = False
    """Whether all its margins do. Where multipliers are not unique, they may not though the arcs are right."""


def beyond(run: Traced, p: Array, settings: Settings, start: Start) -> Iterator[Seed]:
    """Solutions at these parameters: with the arcs that the run's end suggests, and with those that a solve finds.

    A new arc may be worth less than any tolerance to the cost, so that a solve would leave it out.
    """
    if (run.fault is Fault.ARCS or _lengths(run.last).min() < SHORT) and (pivoted := _pivoted(run.last, p, settings)):
        yield Seed(pivoted, True, True)
    yield seed_of(solved_at(run.last, p, settings, start), settings)


def solved_at(known: Solved, p: Array, settings: Settings, start: Start | None = None) -> Solved:
    """With arcs of its own, from a solution nearby."""
    discretisation = known.discretisation
    if _lengths(known).min() < SHORT:  # the intervals of an arc that is vanishing would blur what takes its place
        plain, warm, _ = discretisation.moved_to(released(known, shortest=SHORT), known.result, p)
        if not plain.statement.timing.keeps_order or is_in_order(plain, warm["x"], p):
            solved = finished(settled(settings.solve(plain, "auto", warm_start=warm), settings), settings)
            if solved.success:
                return solved
    plan = Plan.read(discretisation.statement.phases, None, None, known.mesh.degree)
    solved = resume(discretisation, known.result, plan, p, "auto", settings, None)
    return finished(solved, settings, start and replace(start, p=p))


def seed_of(solved: Solved, settings: Settings) -> Seed:
    """The same solution in a form that the tracer can follow.

    Arcs whose margins fail are read anew, and imposed on an even mesh. So are singular ones: the shorter an interval,
    the less the cost says of their control in it.
    """
    assert settings.mesh_tol
    if solved.success and solved.discretisation.statement.timing.lags:
        return Seed(solved, True, True)
    if (lean := _bare(solved, settings)) is None:
        return Seed(solved, False)
    margins, has_speck = Margins(lean, settings.mesh_tol), _has_speck(lean)
    if margins.hold and not (lean.mesh.is_singular or has_speck):
        rests = [] if lean.mesh.structure else _resting(lean)
        return Seed((rests and _imposed(lean, rests, lean.result.p, settings)) or lean, True, True)
    other = _imposed(lean, stretches := _read(lean), lean.result.p, settings, is_even=True)
    if other and _is_as_good(other, lean, settings, ROUGHLY):
        return Seed(other, True, True)
    is_clear = bool(lean.mesh.structure or not stretches) and not (margins.lack_an_arc or has_speck)
    return Seed(lean, is_clear, margins.hold and not has_speck)


def _bare(solved: Solved, settings: Settings) -> Solved | None:
    """With nothing but its arcs: no anchor, no steps, and no redundant limits. None if it has no clear arcs."""
    mesh, structure = solved.mesh, solved.mesh.structure
    if not solved.success or (not structure and (mesh.rough or mesh.steps)):
        return None
    lean = replace(mesh, steps={}, rough=())
    if structure:
        structure = replace(structure, opened=np.zeros_like(structure.opened))
        lean = replace(lean, structure=structure)
        if reached := [contact[:2] for contact in _contacts(solved) if not contact.is_imposed]:
            other = solved.on(replace(lean, structure=replace(structure, dropped=reached)), settings, PATIENCE)
            excess = max((contact.excess for contact in _contacts(other)), default=0.0) if other.success else np.inf
            if excess <= (settings.mesh_tol or 0.0) and _is_as_good(other, solved, settings):
                return other
    if not (solved.discretisation.collocation.anchor or mesh.steps or (mesh.structure and mesh.structure.opened.any())):
        return solved
    other = solved.on(lean, settings, PATIENCE)
    return other if _is_as_good(other, solved, settings) else None


def _pivoted(last: Solved, p: Array, settings: Settings) -> Solved | None:
    """Without the arcs that have vanished, or else with one wherever the old arcs lead onto a limit."""
    if _lengths(last).min() <= SHORT:
        return _without_shortest(last, p, settings)
    if not (
        moved := settings.solve(last.discretisation, "simultaneous", PATIENCE, p=p, warm_start=last.result)
    ).success:
        return None
    other = _imposed(moved, _read(moved), p, settings)
    return other if other and _is_as_good(other, moved, settings, ROUGHLY) else None


def _without_shortest(known: Solved, p: Array, settings: Settings) -> Solved | None:
    collocation, lengths = known.discretisation.collocation, _lengths(known)
    knots, is_switch = collocation.knots(known.result.x, known.result.p), known.mesh.timeline.kinds == SWITCH
    for k in np.flatnonzero(lengths <= min(2 * lengths.min() + VANISHED, SHORT)):
        knots[k : k + 2] = knots[k] if is_switch[k + 1] else knots[k + 1]
    return _imposed(known, arcs.imposed(collocation, knots), p, settings, most=knots.size - 1)


def _read(solved: Solved) -> list[arcs.Stretch]:
    collocation = solved.discretisation.collocation
    found = arcs.read(collocation, solved.trajectory, solved.result, is_eager=bool(solved.mesh.structure))
    return [stretch for stretch in found if stretch.is_clear and stretch.turns]


def _resting(solved: Solved) -> list[arcs.Stretch]:
    """Those of linear controls that never leave a bound. Unless they are held, they would leave it node by node."""
    collocation = solved.discretisation.collocation
    leaves = [own.leaf for own in inequalities_of(collocation.elements)]
    return [
        own
        for own in arcs.read(collocation, solved.trajectory, solved.result)
        if leaves[own.column] in collocation.statement.dynamics[own.phase].linear
        and own.side in (LOWER, UPPER)
        and not own.turns
    ]


def _imposed(
    known: Solved,
    stretches: list[arcs.Stretch],
    p: Array,
    settings: Settings,
    is_even: bool = False,
    most: float = np.inf,
) -> Solved | None:
    """The solution with these arcs, if their margins hold. With at `most` so many knots, it may drop its specks."""
    assert settings.mesh_tol
    spacing, timeline = known.mesh, known.mesh.timeline
    if is_even or spacing.is_singular:
        spacing = Mesh.even(timeline, DEGREE, np.full(len(timeline.phases), FIRST_INTERVALS))
    discretisation, warm, _ = known.discretisation.moved_to(mesh_with(known, spacing, stretches), known.result, p)
    solved = settings.solve(discretisation, "simultaneous", PATIENCE, warm_start=warm)
    if not solved.success or not is_in_order(discretisation, solved.result.x, p):
        return None
    if _has_speck(solved):
        return _without_shortest(solved, p, settings) if solved.mesh.knots.size <= most else None
    lean = _bare(solved, settings)
    return lean if lean and Margins(lean, settings.mesh_tol).hold else None


def _has_speck(solved: Solved) -> bool:
    return bool(_lengths(solved).min() < (SPECK if solved.mesh.is_singular else VANISHED))


def _lengths(solved: Solved) -> Array:
    """Of the segments, as shares of the horizon. That of one without a switch counts as infinite."""
    switch = solved.mesh.timeline.kinds == SWITCH
    knots = solved.discretisation.collocation.knots(solved.result.x, solved.result.p)
    return np.where(switch[:-1] | switch[1:], np.diff(knots) / np.ptp(knots), np.inf)


def _contacts(solved: Solved) -> Iterator[arcs.Contact]:
    return arcs.contacts(solved.discretisation.collocation, solved.trajectory, solved.result)


def _is_as_good(other: Solved, solved: Solved, settings: Settings, slack: float = 1.0) -> bool:
    assert settings.mesh_tol
    return other.success and other.result.f - solved.result.f <= slack * settings.mesh_tol * solved.cost_scale
