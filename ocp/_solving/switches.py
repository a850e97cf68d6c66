"""Solving with the switching and junction times as unknowns, and checking that the arcs were read rightly.

After Agamawi, Hager and Rao (arXiv 1905.11895) and Pager and Rao (arXiv 2104.12247).
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

import ctopt

from .._accuracy import arcs
from .._accuracy.arcs import Stretch
from .._accuracy.effects import effect_of_states
from .._accuracy.refinement import SAFETY, refined
from .._accuracy.turns import Turn
from .._arrays import Array
from .._transcription.junctions import chain, inequalities_of
from .._transcription.mesh import Mesh, positions_of
from .._transcription.structure import JUMP, LOWER, SMOOTH, UPPER, Structure
from .._transcription.timeline import SWITCH, arrange
from . import signs
from .ordering import is_in_order, settled
from .solved import Settings, Solved
from .starts import COARSE

PATIENCE = 40  # arcs that are right make progress within so many steps
NO_GAIN = 1e-3  # a gain below this share of the tolerance is none
GAIN = 3.0  # with nothing imposed, the errors of the mesh may gain up to this multiple of the tolerance
EARLIER = 0.005  # as a share of the arc
PILE = 8  # intervals on each side
VANISHED = 1e-6  # as a share of the horizon


def proposed(solved: Solved, errors: Array, tolerance: float, legible: float) -> list[Stretch]:
    """The arcs that a solution shows. There are none if it has them already, or does not follow the dynamics.

    Two contacts of a state with its limit make one arc if the dip between them is less than `legible`.
    """
    collocation, result, trajectory = solved.discretisation.collocation, solved.result, solved.trajectory
    own = arcs.imposed(collocation, trajectory.knots)
    found = arcs.read(collocation, trajectory, result, np.clip(legible, tolerance, arcs.SHALLOW))
    found = [_without_vanished(stretch, np.ptp(trajectory.knots)) for stretch in found if stretch.is_clear]
    held = {(stretch.column, stretch.number) for stretch in own}
    stretches = [item for item in found if item.turns or item.is_tidied or (item.column, item.number) in held]
    # A free arc that rests on a limit has an end in the wrong place, or lacks an arc.
    contacts = arcs.contacts(collocation, trajectory, result) if own else ()
    misplaced = {item.column for item in contacts if item.is_imposed and item.nodes}
    if own and not _has_vanished(solved):
        is_same = signature(stretches) == signature(own) and not misplaced
        if is_same or (_touches(stretches) >= _touches(own) and not _has_more_to_gain(solved, tolerance)):
            return []
    if errors[~_near_turns(solved, stretches)].max(initial=0.0) > COARSE:
        return []
    kept = {signature([stretch]): stretch for stretch in own if stretch.column not in misplaced}
    return [kept.get(signature([stretch]), stretch) for stretch in _joined(stretches, solved)]


def solved_with(solved: Solved, stretches: list[Stretch], errors: Array, settings: Settings) -> Solved | None:
    """With these arcs, on a mesh that is refined for the errors that they will not remove. None if that fails.

    An arc that vanishes is dropped, and switches that meet become one. That changes only the mesh, so a cost that
    then rises by more than the square of the errors belongs to another local minimum.
    """
    assert settings.mesh_tol
    spacing = refined(solved.mesh, _left_by(solved, stretches, errors, settings.mesh_tol), settings.mesh_tol)
    ceiling, share = np.inf, max(errors.max() ** 2, 10 * settings.mesh_tol)
    while True:
        solved = solved.on(spacing := mesh_with(solved, spacing, stretches), settings, PATIENCE)
        collocation, result = solved.discretisation.collocation, solved.result
        if not solved.success or result.f > ceiling or not is_in_order(solved.discretisation, result.x, result.p):
            return None
        if not _has_vanished(solved):
            return solved
        stretches = arcs.imposed(collocation, collocation.knots(result.x, result.p))
        ceiling = min(ceiling, result.f + share * solved.cost_scale)
        if mesh_with(solved, spacing, stretches).knots.size >= spacing.knots.size:
            return None


def is_as_cheap(trial: Solved, solved: Solved, error: float | None, settings: Settings) -> bool:
    """Whether it is dearer by no more than the `error` of `solved` explains, which is None if its cost has settled.

    Near the edge of what is feasible the costates are large, and a coarse mesh gains much by its errors.
    """
    assert settings.mesh_tol
    excess = trial.result.f - solved.result.f
    if error is None:
        return excess <= 10 * settings.mesh_tol * solved.cost_scale
    error = max(error, settings.mesh_tol)
    return excess <= error * solved.cost_scale or (
        excess <= error * effect_of_states(trial.discretisation.collocation, trial.result)
        and signs.opened(trial, settings.mesh_tol) is None
    )


def corrected(solved: Solved, errors: Array, settings: Settings) -> Solved | None:
    """A cheaper solution, if the multipliers of the arcs lead to one. Without one, the arcs are verified.

    Where constraints are redundant the multipliers are not unique, so only a gain in cost proves a sign wrong.
    """
    assert settings.mesh_tol
    share = 1.0 if solved.result.kind is ctopt.Kind.DEGENERATE else NO_GAIN  # flat directions gain from any error
    ceiling = solved.result.f - share * settings.mesh_tol * solved.cost_scale
    if (late := signs.late_turns(solved, settings.mesh_tol)) and (
        (other := solved_with(solved, _separated(solved, late), errors, settings)) and other.result.f < ceiling
    ):
        return other
    other = solved if (mesh := signs.opened(solved, settings.mesh_tol)) is None else solved.on(mesh, settings, PATIENCE)
    if other.success and other.result.f < ceiling:
        return other
    if other.success:
        return cheaper_without_arcs(solved, settings.mesh_tol, settings)
    if (other := settled(solved.on(released(solved), settings), settings)).success:
        return other
    message = f"The arcs that were found do not hold, and a solve without them failed. {other.message}"
    return solved.failing(other.status, message)


def cheaper_without_arcs(solved: Solved, tolerance: float, settings: Settings) -> Solved | None:
    """The solution on the same mesh with nothing imposed, if a multiplier has the wrong sign and that gains.

    Those of a limit on states swing from node to node, and hold impulses. No average of them is proof. A gain
    that fades on a finer mesh was owed to the errors of this one.
    """
    if signs.are_right(solved, tolerance):
        return None
    other, gain = solved.on(released(solved), settings, PATIENCE), np.inf
    while other.success and (found := solved.result.f - other.result.f) > GAIN * tolerance * solved.cost_scale:
        errors = other.discretisation.estimate(other.result, -np.inf).errors
        if found > gain / GAIN or errors.max() <= tolerance:
            return other
        other, gain = other.on(refined(other.mesh, errors, tolerance), settings, PATIENCE), found
    return None


def _separated(solved: Solved, late: list[tuple[int, int]]) -> list[Stretch]:
    """Its arcs, with a time of its own for each of these turns."""
    knots = solved.discretisation.collocation.knots(solved.result.x, solved.result.p)
    earlier = {(column, knots[k]): knots[k] - EARLIER * (knots[k] - knots[k - 1]) for column, k in late}
    return [
        item._replace(turns=tuple(t._replace(time=earlier.get((item.column, t.time), t.time)) for t in item.turns))
        for item in arcs.imposed(solved.discretisation.collocation, knots)
    ]


def _has_more_to_gain(solved: Solved, tolerance: float) -> bool:
    """Whether the limits that are active without being held matter to the cost. So chattering comes to an end."""
    assert solved.mesh.structure
    is_opened = bool(solved.mesh.structure.opened.any())
    return is_opened or signs.unheld_leverage(solved) > tolerance * signs.leverage(solved)


def released(solved: Solved, mesh: Mesh | None = None, shortest: float = VANISHED) -> Mesh:
    """Its mesh, or this finer one, with no structure and no arcs within the `shortest` share of the horizon."""
    discretisation, result, mesh = solved.discretisation, solved.result, mesh or solved.mesh
    timeline = arrange(discretisation.statement, discretisation.constants(result.x, result.p))
    positions = _positions(mesh, discretisation.trajectory_of(result).knots, shortest)
    return replace(Mesh.through(timeline, mesh.degree, positions, exactly=True), widened=solved.mesh.widened)


def opened_for_steps(solved: Solved, mesh: Mesh) -> Mesh:
    """A control that is constant cannot keep a constraint active at every node, so that is an inequality there."""
    if mesh.structure is None:
        return mesh
    elements, opened = solved.discretisation.collocation.elements, mesh.structure.opened.copy()
    for active, column, _, intervals in solved.discretisation.collocation.held:
        if active.inequality.leaf not in (dynamics := elements.statement.dynamics[active.phase]).controls:
            for name in {leaf.name for leaf in dynamics.stated.piecewise(chain(elements, active)[-1])} & set(
                mesh.steps
            ):
                opened[intervals, column] |= mesh.steps[name][intervals]
    return replace(mesh, structure=replace(mesh.structure, opened=opened))


def _has_vanished(solved: Solved) -> bool:
    knots = solved.discretisation.collocation.knots(solved.result.x, solved.result.p)
    switch = solved.mesh.timeline.kinds == SWITCH
    return bool(np.any((np.diff(knots) <= VANISHED * np.ptp(knots)) & (switch[:-1] | switch[1:])))


def _positions(mesh: Mesh, knots: Array, shortest: float = VANISHED) -> Array:
    """Those of its edges, less those in segments that have vanished."""
    switch = mesh.timeline.kinds == SWITCH
    is_kept = np.diff(knots) > np.where(switch[:-1] & switch[1:], shortest, VANISHED) * np.ptp(knots)
    return mesh.positions(knots)[np.append(is_kept[mesh.segment], True)]


def _cleared(positions: Array, switches: Array) -> Array:
    """Without the short intervals that have piled up at these switches. A switch can move only by about one."""
    widths, kept = np.diff(positions), np.ones(positions.size, bool)
    for switch, k in zip(switches, np.searchsorted(positions, switches)):
        wide = widths[max(k - PILE, 0) : k + PILE].max()
        kept[1:-1] &= (np.abs(positions[1:-1] - switch) > wide / 2) | (np.maximum(widths[:-1], widths[1:]) > wide / 8)
    return positions[kept]


def signature(stretches: list[Stretch]) -> Hashable:
    return tuple(
        sorted((item.column, item.number, item.side, tuple(turn[1:] for turn in item.turns)) for item in stretches)
    )


def _touches(stretches: list[Stretch]) -> int:
    """Two of them may turn out to be the ends of an arc."""
    return sum(turn.joint in (LOWER, UPPER) for stretch in stretches for turn in stretch.turns)


def _near_turns(solved: Solved, stretches: list[Stretch]) -> Array:
    """The intervals whose errors the new knots will remove."""
    edges = solved.trajectory.edges
    own = np.searchsorted(edges, [turn.time for stretch in stretches for turn in stretch.turns]) - 1
    near = np.isin(np.arange(solved.mesh.intervals), own[:, None] + np.arange(-1, 2))
    middles = (edges[:-1] + edges[1:]) / 2
    for stretch in stretches:
        near |= (middles > stretch.start) & (middles < stretch.end) & (_sides(stretch, middles) > UPPER)
    return near


def _left_by(solved: Solved, stretches: list[Stretch], errors: Array, tolerance: float) -> Array:
    """The errors that these arcs will leave. Near a turn the neighbours suggest them, for one halving at most."""
    near, powers = _near_turns(solved, stretches), np.diff(solved.mesh.positions()) ** (solved.mesh.degree + 1)
    if 2 * (others := np.flatnonzero(~near & (powers > 0))).size < near.size:  # too few to speak for the rest
        return np.where(near, 0.0, errors)
    lent = powers * np.interp(np.arange(near.size), others, errors[others] / powers[others])
    return np.where(near, np.minimum(SAFETY * lent, errors).clip(max=tolerance), errors)


def _sides(stretch: Stretch, times: Array) -> Array:
    sides = np.array([stretch.side, *(turn.side for turn in stretch.turns)])
    return sides[np.searchsorted([turn.time for turn in stretch.turns], times)]


def _joined(stretches: list[Stretch], solved: Solved) -> list[Stretch]:
    """A control that reaches or leaves a bound beside the junction of a constraint does so at that junction."""
    discretisation = solved.discretisation
    edges = solved.trajectory.edges
    leaves = [inequality.leaf for inequality in inequalities_of(discretisation.collocation.elements)]
    of_control = [leaves[item.column] in discretisation.statement.dynamics[item.phase].controls for item in stretches]
    others = [
        t for item, own in zip(stretches, of_control) for t in item.turns if not own and t.joint in (JUMP, SMOOTH)
    ]

    def moved(turn: Turn, before: int) -> Turn:
        nearest = min(others, key=lambda other: abs(other.time - turn.time), default=None)
        if nearest is None or before * turn.side == LOWER * UPPER:
            return turn
        # A control that is continuous there passes from its own bound to the constraint, or back.
        is_relay = nearest.joint == SMOOTH and bool(turn.side) != bool(nearest.side)
        k = np.searchsorted(edges[:-1], turn.time)
        is_near = abs(nearest.time - turn.time) <= edges[k] - edges[k - 1]
        return (
            Turn(nearest.time, turn.side, JUMP)
            if is_near and (is_relay or turn.joint == nearest.joint == JUMP)
            else turn
        )

    return [
        item._replace(turns=tuple(map(moved, item.turns, [item.side, *(turn.side for turn in item.turns)])))
        if own
        else item
        for item, own in zip(stretches, of_control)
    ]


def _without_vanished(stretch: Stretch, horizon: float) -> Stretch:
    side, close = stretch.side, VANISHED * horizon
    turns: list[Turn] = []
    for turn in stretch.turns:
        if turn.time - stretch.start <= close:
            side = turn.side
        elif turns and turn.time - turns[-1].time <= close:
            turns.pop()
            turns += [turn._replace(joint=JUMP)] * (turn.side != (turns[-1].side if turns else side))
        elif stretch.end - turn.time > close:
            turns.append(turn)
    return stretch._replace(side=side, turns=tuple(turns))


def mesh_with(solved: Solved, spacing: Mesh, stretches: list[Stretch]) -> Mesh:
    """With a knot at each turn, and elsewhere the edges of `spacing`, which is on the solution's timeline."""
    discretisation, result = solved.discretisation, solved.result
    statement, trajectory = discretisation.statement, discretisation.trajectory_of(result)
    horizon = np.ptp(trajectory.knots)
    stretches = [_without_vanished(item, horizon) for item in stretches]
    times = np.unique([turn.time for stretch in stretches for turn in stretch.turns])
    times = times[np.diff(times, prepend=-np.inf) > VANISHED * horizon]
    timeline = arrange(statement, discretisation.constants(result.x, result.p)).with_switches(times)
    columns = inequalities_of(discretisation.collocation.elements)
    sides, joints = np.zeros((2, timeline.times.size, len(columns)), int)
    imposed, owners = np.zeros(sides.shape, bool), np.zeros((len(statement.phases), len(columns), 2), int)
    switches = np.flatnonzero(timeline.kinds == SWITCH)
    jumps = np.zeros(timeline.times.size, bool)
    for stretch in stretches:
        own = np.flatnonzero((timeline.probes > stretch.start) & (timeline.probes < stretch.end))
        sides[own, stretch.column], imposed[own, stretch.column] = _sides(stretch, timeline.probes[own]), True
        for turn in stretch.turns:
            joints[knot := switches[np.abs(times - turn.time).argmin()], stretch.column] = turn.joint
            jumps[knot] |= turn.joint == JUMP
        if leaf := columns[stretch.column].leaf:
            owners[stretch.phase, stretch.column] = statement.owners(result.p).get((leaf, stretch.phase), 0)
    # Where switches have met, a control need not be continuous if another jumps.
    are_controls = [bool(leaf and statement.symbols.kind(leaf) == "control") for leaf, _ in columns]
    joints[np.outer(jumps, are_controls) & (joints == SMOOTH)] = JUMP
    positions, switching = _positions(spacing, trajectory.knots), positions_of(timeline, timeline.times)[switches]
    mesh = Mesh.through(timeline, spacing.degree, _cleared(positions, switching[~np.isin(times, trajectory.knots)]))
    # An arc that is read again needs two intervals, or it would be taken for a switch.
    beside = (timeline.kinds[:-1] == SWITCH) | (timeline.kinds[1:] == SWITCH)
    mesh = mesh.split(1 + (beside[mesh.segment] & (mesh.shares == 1)))
    return replace(
        mesh,
        widened=solved.mesh.widened,
        structure=Structure(
            sides[:-1], joints, imposed[:-1], owners, np.zeros((mesh.intervals, len(columns)), bool), (), True
        ),
    )
