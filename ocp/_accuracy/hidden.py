"""Arcs that lie between the nodes: where a control's switching function changes sign and back, unseen by any node.

On a bound, a control's multipliers are its switching function times the quadrature weights. Between the nodes, the
model's own slopes add what no polynomial through those shows, as a price that peaks while nothing is bought.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import ctopt

from .._arrays import Array, finite
from .._model.symbols import Leaf
from .._transcription.collocation import Collocation
from .._transcription.junctions import inequalities_of
from .._transcription.layout import Block
from .._transcription.mesh import Mesh, Places
from .._transcription.polynomials import lagrange, quadrature
from .._transcription.smoothing import ROUGH
from .._transcription.trajectory import Trajectory
from .arcs import nodes_of
from .effects import cost_scale
from .local import Linearisation
from .turns import ON_BOUND

SAMPLES, LEAST_SAMPLES = 1000, 9  # over the horizon, and in each interval
CLEARLY = 3.0  # a wrong sign counts if it is this many times the error of the interpolation
NOISE = 1e-9  # as a share of the largest value


class _Sampled(NamedTuple):
    """A control's switching function, at even places in each interval in which some control rests on a bound."""

    leaf: Leaf
    sides: Array
    places: Places
    spacing: Array
    curve: Array


def hidden_arcs(collocation: Collocation, trajectory: Trajectory, result: ctopt.Result) -> dict[Leaf, Array]:
    """For some controls, by interval: the share of the horizon on which they should leave their bounds.

    Where the costates are too coarse to tell, that counts too, by no more than their error.
    Where a control is a step, its detail is given up, and an arc counts by no more than its share of the cost.
    """
    mesh, found = collocation.mesh, {}
    with np.errstate(all="ignore"):
        for leaf, sides, places, spacing, curve in _sampled(collocation, trajectory, result):
            lengths, depths, doubts = _dips(mesh, places, sides, curve)
            shares = np.bincount(places.interval, lengths * spacing, mesh.intervals) / np.ptp(trajectory.edges)
            if (is_step := trajectory.layout.blocks[leaf.name].terms == 1).any():
                ranges = np.ptp(trajectory.bounds[leaf.name][mesh.phase, leaf.entry], axis=1)
                gains = np.bincount(places.interval, lengths * spacing * depths, mesh.intervals) * ranges
                shares = np.where(is_step, np.fmin(shares, gains / cost_scale(collocation, result)), shares)
            doubts *= ~mesh.steps.get(leaf.name, np.zeros(mesh.intervals, bool))[places.interval]
            if doubts.any():  # a function that decides next to none of the cost is noise
                stake = np.abs(curve).max() * trajectory.scales[leaf.name][leaf.entry] * np.ptp(trajectory.edges)
                doubts *= np.fmin(stake / np.float64(cost_scale(collocation, result)), 1.0)
                doubts *= ~_constrained(collocation, trajectory, result, leaf)[places.interval]
                unknown = np.bincount(places.interval, (doubts > 0) * spacing) / np.ptp(trajectory.edges)
                np.maximum.at(shares, places.interval, np.minimum(unknown[places.interval], doubts))
            found[leaf] = shares
    return found


def _constrained(collocation: Collocation, trajectory: Trajectory, result: ctopt.Result, control: Leaf) -> Array:
    """The intervals near a constraint that acts on this control or on states. Its multipliers jump by rights."""
    statement, mesh, found = collocation.statement, collocation.mesh, np.zeros(collocation.mesh.intervals, bool)
    for k, dynamics in enumerate(statement.dynamics):
        rows = dynamics.rows_of_controls.items()
        apart = {dynamics.path.numbers[row] for row, own in rows if control not in [dynamics.controls[i] for i in own]}
        for own in inequalities_of(collocation.elements):
            acts = own.is_in(statement, k) and own.leaf not in dynamics.controls and own.row not in apart
            if acts and (nodes := nodes_of(collocation, trajectory, result, own, k)):
                found[nodes.intervals[nodes.sides != 0]] = True
        equalities = sum(statement.path[row].lower == statement.path[row].upper for row in dynamics.path.numbers)
        stated = sum(statement.symbols.kind(leaf) == "algebraic" for leaf in dynamics.algebraics)
        found[mesh.phase == k] |= equalities > stated
    return np.convolve(found, np.ones(5))[2:-2] > 0


def blur_of_multipliers(collocation: Collocation, trajectory: Trajectory, result: ctopt.Result) -> Array:
    """For each interval within an arc, where that may hide a zero: how far the polynomial through a control's
    multipliers is from its switching function, as a share of the largest value of that."""
    found = np.zeros(collocation.mesh.intervals)
    with np.errstate(all="ignore"):
        for leaf, sides, places, _, curve in _sampled(collocation, trajectory, result):
            block, firsts = trajectory.layout.blocks[leaf.name], np.flatnonzero(places.local == 0)
            seen = _interpolated(trajectory, block, block.unknowns(result.lam_x)[:, leaf.entry], places)
            own, changes = places.interval[firsts], np.pad(np.diff(sides) != 0, 1)
            misses = np.maximum.reduceat(np.abs(curve - seen), firsts)
            matters = np.minimum.reduceat(np.abs(curve), firsts) < 2 * misses
            matters &= ((sides != 0) & ~changes[:-1] & ~changes[1:])[own]
            found[own] = np.fmax(found[own], matters * misses / np.abs(curve).max())
    return found


def _sampled(collocation: Collocation, trajectory: Trajectory, result: ctopt.Result) -> Iterator[_Sampled]:
    """It is the slope of the Hamiltonian, and a polynomial through what else the multipliers hold."""
    mesh, layout, widths = collocation.mesh, trajectory.layout, np.diff(trajectory.edges)
    leaves = dict.fromkeys(leaf for own in collocation.statement.dynamics for leaf in own.controls)
    if not (sides := {leaf: own for leaf in leaves if (own := _sides(trajectory, leaf, result.lam_x)).any()}):
        return
    chosen = np.flatnonzero(np.any(list(sides.values()), axis=0))
    counts = np.maximum(SAMPLES * widths[chosen] / widths.sum(), LEAST_SAMPLES).astype(int)
    order = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    nodes, places = mesh.nodes(chosen), Places(np.repeat(chosen, counts), order / np.repeat(counts - 1, counts))
    slopes = hamiltonian_slopes(collocation, trajectory, result, Places(*map(np.append, nodes, places)))
    weights = np.outer(widths[chosen], quadrature(mesh.degree)).ravel()
    for leaf, own in sides.items():
        block, (at_nodes, between) = layout.blocks[leaf.name], np.split(slopes[leaf], [weights.size])
        columns, basis = layout.basis(block, nodes)
        known = np.bincount(columns.ravel(), (basis * (weights * at_nodes)[:, None]).ravel(), block.per_entry)
        rest = _interpolated(trajectory, block, block.unknowns(result.lam_x)[:, leaf.entry] - known, places)
        yield _Sampled(leaf, own, places, np.repeat(widths[chosen] / (counts - 1), counts), between + rest)


def _interpolated(trajectory: Trajectory, block: Block, multipliers: Array, places: Places) -> Array:
    densities = finite(multipliers / block.own_weights(trajectory.edges))
    columns, basis = trajectory.layout.basis(block, places)
    return (basis * densities[columns]).sum(axis=1)


def _sides(trajectory: Trajectory, leaf: Leaf, lam_x: Array) -> Array:
    """For each interval: −1 or 1 if the control's polynomial rests on that bound, and else 0.

    It is 0 too where every multiplier has the wrong sign. Such an arc is no longer hidden, and the arcs' check applies.
    """
    block, mesh = trajectory.layout.blocks[leaf.name], trajectory.mesh
    interval, values = block.own_places.interval, block.unknowns(trajectory.x)[:, leaf.entry]
    lower, upper = trajectory.bounds[leaf.name][mesh.phase[interval], leaf.entry].T
    near = ON_BOUND * np.ptp(values)  # a solution without an exact active set stays just inside
    sides = 1.0 * (values >= upper - near) - (values <= lower + near)
    counts = np.bincount(interval, sides, mesh.intervals)
    is_held = np.bincount(interval, sides * block.unknowns(lam_x)[:, leaf.entry] > 0, mesh.intervals) > 0
    is_held &= (np.abs(counts) == block.terms) & (np.diff(trajectory.edges) > 0)
    return np.sign(counts) * is_held


def hamiltonian_slopes(
    collocation: Collocation, trajectory: Trajectory, result: ctopt.Result, places: Places
) -> dict[Leaf, Array]:
    """Those of the Hamiltonian by each control, from the rates and the integrands."""
    mesh, rows = collocation.mesh, collocation.rows
    found: dict[Leaf, Array] = defaultdict(lambda: np.zeros(places.interval.size))
    for k, dynamics in enumerate(collocation.statement.dynamics):
        if not (dynamics.controls and (inside := mesh.phase[places.interval] == k).any()):
            continue
        own, intervals = places.part(inside), mesh.of_phase(k)
        samples = Linearisation(dynamics, trajectory, own)
        factors, basis = np.zeros(samples.outputs.shape), lagrange(mesh.degree, False, own.local)
        for i, leaf in enumerate(dynamics.states):
            multipliers = result.lam_g[rows.defects[leaf].node_rows(intervals)].reshape(-1, mesh.degree)
            factors[:, i] = (basis * (multipliers / quadrature(mesh.degree))[own.interval - intervals[0]]).sum(axis=1)
        factors[:, dynamics.part("running")] = -np.append(1.0, result.lam_g[rows.point[1:]])[dynamics.running.numbers]
        for leaf in dynamics.controls:
            terms = samples.columns == dynamics.free.index(leaf)
            found[leaf][inside] = (factors[:, samples.rows[terms]] * samples.slopes[:, terms]).sum(axis=1)
    return found


def _dips(mesh: Mesh, places: Places, sides: Array, curve: Array) -> tuple[Array, Array, Array]:
    """At each place: for how many spacings of the places the switching function has the wrong sign, and how far.

    And its error as a share of its size, where that leaves the sign open.
    """
    interval, firsts, lasts = places.interval, np.flatnonzero(places.local == 0), np.flatnonzero(places.local == 1)
    goes_on = np.append(False, sides[1:] == sides[:-1])
    # The function is continuous within a segment, so the mismatch at an edge shows the error of the interpolation.
    misses = np.zeros(mesh.intervals + 1)
    misses[interval[firsts]] = np.abs(curve[firsts] - curve[firsts - 1]) * (goes_on & (mesh.left > 0))[interval[firsts]]
    doubt = CLEARLY * np.maximum(misses[:-1], misses[1:])[interval] + NOISE * np.abs(curve).max()
    margins = sides[interval] * curve + doubt
    # A dip between the places shows in the parabola through three of them.
    before, after = np.roll(margins, 1), np.roll(margins, -1)
    slope, bend = (after - before) / 2, before - 2 * margins + after
    is_turn = (np.abs(slope) < bend) & (places.local > 0) & (places.local < 1)
    depths = np.maximum(np.where(is_turn, slope**2 / (2 * bend), 0.0) - margins, 0.0)
    lengths = np.where(margins < 0, 1.0, np.where(depths > 0, np.sqrt(8 * depths / bend), 0.0))
    # At a junction it is zero, and the arcs' own check applies. So a dip counts beyond a clearly right sign.
    rights, own = np.append(0, np.cumsum(margins > 2 * doubt)), np.cumsum(places.local == 0) - 1
    has_begun = ((rights[:-1] > rights[firsts][own]) | goes_on[interval] | (interval == 0)) & (sides[interval] != 0)
    lasts_on = (rights[lasts + 1][own] > rights[1:]) | np.append(goes_on[1:], False)[interval]
    is_clear = has_begun & (lasts_on | (interval == mesh.intervals - 1))
    # It is often zero by rights at the end of the horizon, and is only noise where it stays within its doubt.
    # A costate that is not followed at all may have been damped away, and then no sign is sure.
    nearby = np.pad(np.maximum.reduceat(np.abs(curve), firsts), 1, constant_values=np.inf)
    is_open = has_begun & lasts_on & (margins < 2 * doubt) & (doubt < np.minimum(nearby[:-2], nearby[2:])[own])
    errors = finite(doubt / (CLEARLY * np.abs(curve).max()))
    return lengths * is_clear, depths, errors * (is_open | (errors > ROUGH))
