"""Solving with the switching and junction times as unknowns, and checking that the arcs were read rightly.

After Agamawi, Hager and Rao (arXiv 1905.11895) and Pager and Rao (arXiv 2104.12247).
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from .._accuracy import arcs
from .._accuracy.arcs import Stretch
from .._accuracy.refinement import refined, steppable
from .._accuracy.turns import Turn
from .._arrays import Array
from .._transcription.junctions import chain, inequalities_of
from .._transcription.mesh import Mesh, positions_of
from .._transcription.structure import JUMP, LOWER, UPPER, Structure
from .._transcription.timeline import SWITCH, arrange
from . import signs
from .ordering import is_in_order
from .solved import Settings, Solved

MOST_TRIALS, MOST_FAILURES, MOST_REPEATS, MOST_REPAIRS = 10, 3, 2, 3
FLAT_TRIAL = 3  # one in a flat problem counts as so many, as it is slow and gains little
BLURRED = 1e-3  # after a failure, the arcs are not read again while the error elsewhere is above this
# A structure that is right makes progress within so many steps. The effort is steps × intervals.
PATIENCE, LEAST_PATIENCE, EFFORT = 40, 15, 4000
EARLIER = 0.005  # as a share of the arc
PILE = 8  # intervals on each side
VANISHED = 1e-6  # as a share of the horizon
SHALLOWER = 0.03  # each trial asks a state to stay this much nearer to its limit along an arc


class Detection:
    """What has been tried in one solve."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._trials, self._failures = settings, 0, 0
        self._tried: Counter[Hashable] = Counter()
        self._last: tuple[Hashable, int] | None = None

    @property
    def has_failed(self) -> bool:
        return self._failures > 0

    def structured(self, solved: Solved, errors: Array, error: float | None) -> Solved | None:
        """The solution with the arcs that this one shows, unless it has them already or they fail.

        They fail too if they raise the cost by more than the solution's `error` explains, which is None if its
        cost has settled.
        """
        if (
            self._trials >= MOST_TRIALS
            or self._failures >= MOST_FAILURES
            or not self._settings.finds_arcs
            or solved.is_saddle
        ):
            return None
        discretisation, result = solved.discretisation, solved.result
        trajectory = discretisation.trajectory(result.x, result.p)
        shallow = arcs.SHALLOW * SHALLOWER ** min(self._trials, 2)
        least = (self._settings.mesh_tol or 0.0) * solved.cost_scale * bool(self._settings.anchoring)
        found = arcs.read(discretisation.collocation, trajectory, result, shallow, least)
        found = [_without_vanished(stretch, np.ptp(trajectory.knots)) for stretch in found if stretch.is_clear]
        own = arcs.imposed(discretisation.collocation, trajectory.knots)
        held = {(stretch.column, stretch.number) for stretch in own}
        stretches = [item for item in found if item.turns or item.is_tidied or (item.column, item.number) in held]
        pattern = signature(stretches)
        if not stretches or (pattern, solved.mesh.intervals) == self._last:
            return None
        if own and not _has_vanished(solved):
            if pattern == signature(own):
                return None
            if _touches(stretches) >= _touches(own) and not self._has_more_to_gain(solved):
                return None
        if self._tried[pattern] >= MOST_REPEATS or sum(len(item.turns) for item in stretches) > solved.mesh.intervals:
            return None
        if self.has_failed and errors[~_near_turns(solved, stretches)].max(initial=0.0) > BLURRED:
            return None
        self._tried[pattern] += 1
        self._trials, self._last = (
            self._trials + (FLAT_TRIAL if self._settings.anchoring else 1),
            (pattern, solved.mesh.intervals),
        )
        kept = {signature([stretch]): stretch for stretch in own}
        stretches = [kept.get(signature([stretch]), stretch) for stretch in _joined(stretches, solved)]
        trial = self._solved(solved, stretches, errors)
        if trial and trial.result.f - result.f <= self._slack(solved, trial, error):
            return trial
        self._failures += 1
        return None

    def separated(self, solved: Solved, errors: Array) -> Solved | None:
        """With a time of its own for each control that should not switch together with another, if that gains."""
        assert self._settings.mesh_tol
        if self._trials >= MOST_TRIALS or not (late := signs.late_turns(solved, self._settings.mesh_tol)):
            return None
        self._trials += 1
        knots = solved.discretisation.collocation.knots(solved.result.x, solved.result.p)
        earlier = {(column, knots[k]): knots[k] - EARLIER * (knots[k] - knots[k - 1]) for column, k in late}
        stretches = [
            item._replace(turns=tuple(t._replace(time=earlier.get((item.column, t.time), t.time)) for t in item.turns))
            for item in arcs.imposed(solved.discretisation.collocation, knots)
        ]
        trial = self._solved(solved, stretches, errors)
        return trial if trial and trial.result.f < solved.result.f else None

    def _slack(self, solved: Solved, trial: Solved, error: float | None) -> float:
        """Near the edge of what is feasible the costates are large, and a coarse mesh gains much by its errors."""
        assert self._settings.mesh_tol
        if error is None:
            return 10 * self._settings.mesh_tol * solved.cost_scale
        is_sound = signs.opened(trial, self._settings.mesh_tol) is None
        return error * max(solved.cost_scale, trial.effect_of_states * is_sound)

    def _has_more_to_gain(self, solved: Solved) -> bool:
        """Whether the limits that are active without being held matter to the cost. So chattering comes to an end."""
        assert self._settings.mesh_tol and solved.mesh.structure
        is_opened = bool(solved.mesh.structure.opened.any())
        return is_opened or signs.unheld_leverage(solved) > self._settings.mesh_tol * signs.leverage(solved)

    def _solved(self, solved: Solved, stretches: list[Stretch], errors: Array) -> Solved | None:
        """An arc that vanishes is dropped. Switches that meet become one."""
        assert self._settings.mesh_tol
        spacing = refined(solved.mesh, np.where(_near_turns(solved, stretches), 0.0, errors), self._settings.mesh_tol)
        for _ in range(MOST_REPAIRS + 1):
            mesh = mesh_with(solved, spacing, stretches)
            solved = solved.on(mesh, self._settings, np.clip(EFFORT // mesh.intervals, LEAST_PATIENCE, PATIENCE))
            discretisation, result = solved.discretisation, solved.result
            if not solved.success or not is_in_order(discretisation, result.x, result.p):
                return None
            if not _has_vanished(solved):
                return solved
            knots = discretisation.collocation.knots(result.x, result.p)
            spacing, stretches = mesh, arcs.imposed(discretisation.collocation, knots)
        return None


def released(solved: Solved, shortest: float = VANISHED) -> Mesh:
    """The same edges without any structure, less those of arcs within the `shortest` share of the horizon."""
    discretisation, result, mesh = solved.discretisation, solved.result, solved.mesh
    timeline = arrange(discretisation.statement, discretisation.constants(result.x, result.p))
    trajectory = discretisation.trajectory(result.x, result.p)
    plain = Mesh.through(timeline, mesh.degree, _positions(mesh, trajectory.knots, shortest), exactly=True)
    # Beside an edge that was a switch, a polynomial would ring.
    switches = np.searchsorted(
        plain.positions(), trajectory.positions[mesh.knots[mesh.timeline.kinds == SWITCH]] - 1e-8
    )
    beside = np.isin(np.arange(plain.intervals), [switches - 1, switches])
    return replace(
        plain,
        steps={name: beside & own for name, own in steppable(discretisation.statement, plain).items()},
    )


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
    knots, switch = (
        solved.discretisation.collocation.knots(solved.result.x, solved.result.p),
        solved.mesh.timeline.kinds == SWITCH,
    )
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
    edges = solved.discretisation.trajectory(solved.result.x, solved.result.p).edges
    own = np.searchsorted(edges, [turn.time for stretch in stretches for turn in stretch.turns]) - 1
    near = np.isin(np.arange(solved.mesh.intervals), own[:, None] + np.arange(-1, 2))
    middles = (edges[:-1] + edges[1:]) / 2
    for stretch in stretches:
        near |= (middles > stretch.start) & (middles < stretch.end) & (_sides(stretch, middles) > UPPER)
    return near


def _sides(stretch: Stretch, times: Array) -> Array:
    sides = np.array([stretch.side, *(turn.side for turn in stretch.turns)])
    return sides[np.searchsorted([turn.time for turn in stretch.turns], times)]


def _joined(stretches: list[Stretch], solved: Solved) -> list[Stretch]:
    """A control that reaches or leaves a bound beside the junction of a constraint does so at that junction."""
    discretisation, edges = (
        solved.discretisation,
        solved.discretisation.trajectory(solved.result.x, solved.result.p).edges,
    )
    leaves = [inequality.leaf for inequality in inequalities_of(discretisation.collocation.elements)]
    of_control = [leaves[item.column] in discretisation.statement.dynamics[item.phase].controls for item in stretches]
    others = np.array(
        [t.time for item, own in zip(stretches, of_control) for t in item.turns if not own and t.joint == JUMP]
    )

    def moved(turn: Turn, before: int) -> Turn:
        if not others.size or turn.joint != JUMP or before * turn.side == LOWER * UPPER:
            return turn
        nearest, k = others[np.abs(others - turn.time).argmin()], np.searchsorted(edges[:-1], turn.time)
        return turn._replace(time=nearest) if abs(nearest - turn.time) <= edges[k] - edges[k - 1] else turn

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
    statement, trajectory = discretisation.statement, discretisation.trajectory(result.x, result.p)
    horizon = np.ptp(trajectory.knots)
    stretches = [_without_vanished(item, horizon) for item in stretches]
    times = np.unique([turn.time for stretch in stretches for turn in stretch.turns])
    times = times[np.diff(times, prepend=-np.inf) > VANISHED * horizon]
    timeline = arrange(statement, discretisation.constants(result.x, result.p)).with_switches(times)
    columns = inequalities_of(discretisation.collocation.elements)
    sides, joints = np.zeros((2, timeline.times.size, len(columns)), int)
    imposed, owners = np.zeros(sides.shape, bool), np.zeros((len(statement.phases), len(columns), 2), int)
    switches = np.flatnonzero(timeline.kinds == SWITCH)
    for stretch in stretches:
        own = np.flatnonzero((timeline.probes > stretch.start) & (timeline.probes < stretch.end))
        sides[own, stretch.column], imposed[own, stretch.column] = _sides(stretch, timeline.probes[own]), True
        for turn in stretch.turns:
            joints[switches[np.abs(times - turn.time).argmin()], stretch.column] = turn.joint
        if leaf := columns[stretch.column].leaf:
            owners[stretch.phase, stretch.column] = statement.owners(result.p).get((leaf, stretch.phase), 0)
    positions, switching = _positions(spacing, trajectory.knots), positions_of(timeline, timeline.times)[switches]
    mesh = Mesh.through(timeline, spacing.degree, _cleared(positions, switching[~np.isin(times, trajectory.knots)]))
    # An arc that is read again needs two intervals, or it would be taken for a switch.
    beside = (timeline.kinds[:-1] == SWITCH) | (timeline.kinds[1:] == SWITCH)
    mesh = mesh.split(1 + (beside[mesh.segment] & (mesh.shares == 1)))
    return replace(
        mesh,
        structure=Structure(sides[:-1], joints, imposed[:-1], owners, np.zeros((mesh.intervals, len(columns)), bool)),
    )
