"""Reading from a solution where each inequality is active, and how its arcs join."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

import ctopt

from .._arrays import Array
from .._model.inequalities import Inequality
from .._model.symbols import Leaf
from .._transcription.collocation import Collocation
from .._transcription.junctions import Active, inequalities_of, places_of
from .._transcription.polynomials import quadrature, radau
from .._transcription.structure import FREE, LOWER, UPPER
from .._transcription.timeline import SWITCH
from .._transcription.trajectory import Trajectory
from .effects import cost_scale
from .local import Linearisation
from .turns import ON_BOUND, Nodes, Turn, of_linear_control, of_other, runs, throughout, with_early_arc

WEAK = 1e-4  # a gap and a multiplier that are both below this share of their sizes are both zero
SHALLOW = 1e-3  # two contacts of a state with its limit lie on one arc if it stays this near in between


class Stretch(NamedTuple):
    """The arcs of one inequality between two knots that are no switches."""

    column: int
    phase: int
    number: int
    """Of the knot that it starts at, among those that are no switches."""
    start: float
    end: float
    side: int
    turns: tuple[Turn, ...]
    is_clear: bool = True
    """False if the mesh is too coarse to tell, or if such arcs cannot be imposed."""
    is_tidied: bool = False
    """True if it says more than the solution does, so that it is worth imposing even without a turn."""


class Contact(NamedTuple):
    segment: int
    column: int
    is_imposed: bool
    """Whether the arc there was chosen to be off the limit."""
    nodes: int
    """How many of them a multiplier holds."""
    excess: float
    """How far the limit is passed, as a share of the variation."""
    pull: float
    """Σ multiplier × variation, which bounds what the limit decides of the cost."""


def read(
    collocation: Collocation,
    trajectory: Trajectory,
    result: ctopt.Result,
    shallow: float = SHALLOW,
    is_eager: bool = False,
) -> list[Stretch]:
    """The stretches in which an inequality is active anywhere, or is a control.

    If it `is_eager`, a linear control is on a bound in each interval in which one of its nodes is.
    """
    statement, mesh, found = collocation.statement, collocation.mesh, []
    fixed = mesh.knots[mesh.timeline.kinds != SWITCH]
    for phase, dynamics in enumerate(statement.dynamics):
        intervals = mesh.of_phase(phase)
        edges = fixed[(fixed >= intervals[0]) & (fixed <= intervals[-1] + 1)]
        for column, inequality in enumerate(inequalities_of(collocation.elements)):
            if (
                not inequality.is_in(statement, phase)
                or (nodes := nodes_of(collocation, trajectory, result, inequality, phase)) is None
            ):
                continue
            cuts, is_linear = np.searchsorted(nodes.intervals, edges), inequality.leaf in dynamics.linear
            for k, (first, last) in enumerate(zip(cuts, cuts[1:])):
                number, (start, end) = int(np.searchsorted(fixed, edges[k])), trajectory.edges[edges[k : k + 2]]
                own = nodes.part(slice(first, last))
                if is_eager and is_linear:
                    own.sides[:] = np.sign(np.bincount(own.intervals, own.sides))[own.intervals]
                # Where the switching function ends at zero, nothing holds the last node.
                if is_tidied := bool(
                    is_linear and own.sides.size > 2 and own.sides[-3] == own.sides[-2] not in (FREE, own.sides[-1])
                ):
                    own.sides[-1] = own.sides[-2]
                if np.all(own.sides == own.sides[0]) or end <= start:
                    side, turns, is_clear = throughout(own, is_linear)
                elif is_linear:
                    side, turns, is_clear = of_linear_control(own)
                else:
                    active = Active(inequality, phase, int(own.sides[own.sides != FREE][0]))
                    side, turns, is_clear = of_other(collocation, trajectory, active, own, shallow)
                if side == FREE and not is_linear and inequality.leaf in dynamics.controls and end > start:
                    side, turns = with_early_arc(trajectory, inequality.leaf, own, turns)
                found.append(Stretch(column, phase, number, start, end, side, tuple(turns), is_clear, is_tidied))
    return found


def size_of(leaf: Leaf, trajectory: Trajectory, phase: int) -> float:
    """Its variation, or if it hardly varies, the room that it has. A scale that only reaches the bound is an offset."""
    variation = np.ptp(trajectory.layout.blocks[leaf.name].unknowns(trajectory.x)[:, leaf.entry])
    scale = trajectory.scales[leaf.name][leaf.entry] if leaf.name in trajectory.scales else 1.0
    lower, upper = trajectory.bounds[leaf.name][phase, leaf.entry]
    room = upper - lower if upper - lower < np.inf else max(scale - min(abs(lower), abs(upper)), SHALLOW * scale)
    room = min(room, scale) or scale
    return float(variation if variation > SHALLOW * room else room)


def _only_rests(nodes: Nodes, size: float, cost: float) -> Array:
    """Where a control lies on a bound that does not hold it. No junction is there, and the contact comes and goes."""
    gaps = np.abs(nodes.values[:, None] - nodes.limits).min(axis=1) / size
    with np.errstate(all="ignore"):
        pulls = np.abs(nodes.multipliers) * size * nodes.weights.sum() / (nodes.weights * cost)
    is_idle = np.zeros(gaps.size, bool)
    for is_near, first, last in runs(gaps < 100 * WEAK):
        own = slice(first, last)
        is_idle[own] = is_near and nodes.weights[own] @ ((gaps + pulls)[own] < WEAK) > nodes.weights[own].sum() / 2
    return is_idle & (not is_idle.all())


def _only_leaves(nodes: Nodes, size: float, cost: float) -> Array:
    """The first nodes of a state that starts on a bound, and leaves it so slowly that they seem to be on it."""
    side, _, last = next(runs(nodes.sides))
    gaps = np.abs(nodes.values[:last] - nodes.limits[int(side > 0)])
    is_idle = (
        side
        and (last <= 2 or np.all(np.diff(gaps) > 0))
        and np.abs(nodes.multipliers[:last]).sum() * size < WEAK * cost
    )
    return (np.arange(nodes.sides.size) < last) & bool(is_idle)


def contacts(collocation: Collocation, trajectory: Trajectory, result: ctopt.Result) -> Iterator[Contact]:
    """Wherever a limit is reached in a segment whose arc does not hold it."""
    mesh, structure = collocation.mesh, collocation.mesh.structure
    for column, inequality in enumerate(inequalities_of(collocation.elements)):
        for phase in range(len(collocation.statement.dynamics)):
            is_in = inequality.is_in(collocation.statement, phase)
            if not is_in or (nodes := nodes_of(collocation, trajectory, result, inequality, phase)) is None:
                continue
            beyond = np.maximum(nodes.limits[0] - nodes.values, nodes.values - nodes.limits[1])
            segments = mesh.segment[nodes.intervals]
            for segment, count in enumerate(np.bincount(segments, nodes.sides != FREE).tolist()):
                if count and not (structure and structure.sides[segment, column] in (LOWER, UPPER)):
                    excess = float(beyond[segments == segment].max() / (nodes.variation or 1.0))
                    pulls = np.abs(nodes.sides * nodes.multipliers)[segments == segment] * (nodes.variation or 1.0)
                    is_imposed = bool(structure and structure.imposed[segment, column])
                    yield Contact(segment, column, is_imposed, int(np.count_nonzero(pulls)), excess, float(pulls.sum()))


def nodes_of(
    collocation: Collocation, trajectory: Trajectory, result: ctopt.Result, inequality: Inequality, phase: int
) -> Nodes | None:
    statement, mesh, leaf = collocation.statement, collocation.mesh, inequality.leaf
    limits = collocation.limits_of(inequality, phase, trajectory.bounds)
    is_linear = leaf in statement.dynamics[phase].linear
    if not (np.isfinite(limits).any() or is_linear):
        return None
    places, intervals = places_of(collocation.layout, collocation.rows, inequality, mesh.of_phase(phase))
    values, multipliers = (result.x[places], result.lam_x[places]) if leaf else (result.g[places], result.lam_g[places])
    variation = float(np.ptp(values))
    # A solution without an exact active set keeps a gap wherever a multiplier is slight.
    near = np.where(is_linear & (multipliers != 0), 10 * SHALLOW, ON_BOUND) * variation
    near += 1e-12 * np.abs(values)
    gaps = np.abs(values[:, None] - limits).min(axis=1)
    if leaf is None and np.any((multipliers != 0) & (gaps > near)):  # a row that is active throughout has no variation
        terms = _terms_of_rows(trajectory, phase)[:, statement.dynamics[phase].path.numbers.index(inequality.row or 0)]
        near += (multipliers != 0) * ON_BOUND * terms
    sides = np.where(values <= limits[0] + near, LOWER, np.where(values >= limits[1] - near, UPPER, FREE))
    if leaf and statement.symbols.kind(leaf) == "algebraic":  # it may be decades below its variation, and free
        sides *= (multipliers != 0) | np.isin(values, limits)
    if not (sides.any() or leaf in statement.dynamics[phase].controls):
        return None
    counts = np.bincount(intervals - intervals[0]).tolist()
    local, weights = (np.concatenate([table(count) for count in counts]) for table in (radau, quadrature))
    widths = np.diff(trajectory.edges)[intervals]
    times = trajectory.edges[intervals] + local * widths
    nodes = Nodes(times, weights * widths, intervals, values, multipliers, sides, limits, variation)
    if leaf and not is_linear and sides.any():
        is_idle = _only_rests if leaf in statement.dynamics[phase].controls else _only_leaves
        sides[is_idle(nodes, size_of(leaf, trajectory, phase), cost_scale(collocation, result))] = FREE
    if mesh.structure and mesh.structure.dropped:  # such a limit has no multiplier to show that it is reached
        column = inequalities_of(collocation.elements).index(inequality)
        dropped = np.isin(mesh.segment[intervals], [k for k, own in mesh.structure.dropped if own == column])
        return nodes._replace(multipliers=np.where(dropped, sides * max(np.abs(multipliers).max(), 1.0), multipliers))
    return nodes


@lru_cache(maxsize=1)  # each row of a phase asks in turn
def _terms_of_rows(trajectory: Trajectory, phase: int) -> Array:
    """At each node, how far each path row moves with the variations of the unknowns."""
    assert trajectory.statement
    dynamics, mesh = trajectory.statement.dynamics[phase], trajectory.mesh
    samples = Linearisation(dynamics, trajectory, mesh.nodes(mesh.of_phase(phase)))
    return samples.effect(np.ptp(samples.free, axis=0) + ON_BOUND * np.abs(samples.free))[:, dynamics.part("path")]


def imposed(collocation: Collocation, knots: Array) -> list[Stretch]:
    """The stretches of a mesh's own structure, when its knots have these times."""
    timeline, structure, found = collocation.mesh.timeline, collocation.mesh.structure, []
    fixed = np.flatnonzero(timeline.kinds != SWITCH).tolist()
    for number, (first, last) in enumerate(zip(fixed, fixed[1:])) if structure else ():
        assert structure
        for column in np.flatnonzero(structure.imposed[first]).tolist():
            sides, joints = structure.sides[:, column].tolist(), structure.joints[:, column].tolist()
            turns = [
                Turn(knots[k], sides[k], joints[k])
                for k in range(first + 1, last)
                if sides[k] != sides[k - 1] or joints[k]
            ]
            found.append(
                Stretch(
                    column,
                    timeline.phase_of[first],
                    number,
                    knots[first],
                    knots[last],
                    sides[first],
                    tuple(turns),
                    is_tidied=True,
                )
            )
    return found
