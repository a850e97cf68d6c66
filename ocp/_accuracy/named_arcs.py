"""The arcs of a solution by the names of its quantities and constraints, as plain data."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

import ctopt

from .._model.dynamics import Dynamics
from .._model.inequalities import Inequality
from .._model.symbols import Leaf, Symbols
from .._transcription.collocation import Collocation
from .._transcription.elements import Elements
from .._transcription.junctions import Active, chain, inequalities_of, places_of
from .._transcription.structure import FREE, LOWER, SINGULAR, UPPER
from .._transcription.trajectory import Trajectory
from .arcs import WEAK, Stretch, contacts, imposed, read, size_of
from .local import Linearisation
from .sizes import ROUNDING
from .turns import runs

KINDS = {LOWER: "lower", UPPER: "upper", FREE: "free", SINGULAR: "singular"}
AT_A_LIMIT = "lower", "upper"
SLIGHT = 1e-4  # as a share of the cost
RESTING = 0.02  # a control that is near a bound for less than this share of the horizon only passes by


class _Piece(NamedTuple):
    """The part of an arc that lies in one phase."""

    kind: str
    start: float
    end: float
    phase: int


def all_arcs(
    collocation: Collocation, trajectory: Trajectory, result: ctopt.Result, counts_rest: bool = True
) -> dict[str, Any]:
    """Plain data: for quantities and for constraints, by name, the pieces of each entry.

    A control that lies on a bound with a zero multiplier has an arc there only if that `counts_rest`, or lasts.
    """
    statement, ends = collocation.statement, trajectory.ends
    pieces = _by_inequality(collocation, trajectory, result, counts_rest)
    found: dict[str, Any] = {"quantities": {}, "constraints": {}}
    for inequality, own in pieces.items():
        if leaf := inequality.leaf:
            kept = _times_kept_by(collocation.elements, leaf, pieces)
            found["quantities"].setdefault(leaf.name, []).append(_in_order(_less_singular(own, kept)))
    for number, row in enumerate(statement.path):
        own = pieces.get(Inequality(None, number), [])
        own = [piece._replace(kind="active") if piece.kind in AT_A_LIMIT else piece for piece in own]
        phases = {k for k, dynamics in enumerate(statement.dynamics) if number in dynamics.path.numbers}
        for k in phases - {piece.phase for piece in own}:
            is_equality = row.lower == row.upper
            own += (
                _of_equality(statement.dynamics[k], number, trajectory, k)
                if is_equality
                else [_Piece("free", ends[k], ends[k + 1], k)]
            )
        found["constraints"].setdefault(row.name, []).append(_in_order(own))
    return found


def kinds_by_label(
    known: dict[str, Any], symbols: Symbols, counts: Callable[[float, float], bool]
) -> dict[str, list[str]]:
    """For each entry in the result of `all_arcs`, the kinds in turn of those arcs whose start and end `counts`."""
    entries = {
        symbols.quantities[name].entry_name(k): pieces
        for name, own in known["quantities"].items()
        for k, pieces in enumerate(own)
    }
    for name, own in known["constraints"].items():
        entries |= {f"{name}[{k}]" if len(own) > 1 else name: pieces for k, pieces in enumerate(own)}
    return {
        label: [kind for kind, _ in groupby(piece[0] for piece in pieces if counts(*piece[1:3]))]
        for label, pieces in entries.items()
    }


def _by_inequality(
    collocation: Collocation, trajectory: Trajectory, result: ctopt.Result, counts_rest: bool
) -> dict[Inequality, list[_Piece]]:
    """Arcs that were imposed are exact, unless the solution rests on a limit in a free one. Others are read."""
    statement, inequalities, ends = collocation.statement, inequalities_of(collocation.elements), trajectory.ends
    exact = {(item.column, item.start): item for item in imposed(collocation, trajectory.knots)}
    for contact in contacts(collocation, trajectory, result) if exact else ():
        if contact.is_imposed and contact.nodes > collocation.mesh.degree and contact.pull > SLIGHT * abs(result.f):
            time = trajectory.knots[contact.segment]
            exact = {
                key: own for key, own in exact.items() if key[0] != contact.column or not own.start <= time < own.end
            }
    pieces: dict[Inequality, list[_Piece]] = {inequality: [] for inequality in inequalities}
    for item in read(collocation, trajectory, result):
        pieces[inequalities[item.column]] += _pieces(exact.get((item.column, item.start), item))
    for inequality, own in pieces.items():
        if (leaf := inequality.leaf) and statement.symbols.kind(leaf) == "control":
            parts = [part for piece in own for part in _with_rests(piece, leaf, trajectory)]
            own[:] = parts if counts_rest or len({part.kind for part in parts}) == 1 else own
        elif leaf and statement.symbols.kind(leaf) == "state":
            own[:] = [part for piece in own for part in _with_kept_segments(piece, inequality, collocation, trajectory)]
        for k in set(range(ends.size - 1)) - {piece.phase for piece in own}:
            if inequality.is_in(statement, k):
                own.append(_Piece("free", ends[k], ends[k + 1], k))
    # A row that is a bound in disguise has the arcs of that bound.
    for (leaf, k), owners in statement.owners(result.p).items():
        for row in {abs(owner) - 1 for owner in owners if owner}:
            sides = [side for side, owner in zip(AT_A_LIMIT, owners) if abs(owner) - 1 == row]
            pieces.get(Inequality(None, row), []).extend(
                piece if piece.kind in sides else piece._replace(kind="free")
                for piece in pieces[Inequality(leaf, None)]
                if piece.phase == k
            )
    return pieces


def _of_equality(dynamics: Dynamics, number: int, trajectory: Trajectory, phase: int) -> list[_Piece]:
    """It is active but where a condition on time has switched it off, as `during` does."""
    mesh, ends = trajectory.mesh, trajectory.ends
    if not dynamics.modes:
        return [_Piece("active", ends[phase], ends[phase + 1], phase)]
    samples = Linearisation(dynamics, trajectory, nodes := mesh.nodes(mesh.of_phase(phase)))
    slopes = samples.slopes[:, samples.rows == dynamics.part("path").start + dynamics.path.numbers.index(number)]
    first = mesh.timeline.boundaries[phase]
    is_on, knots = np.bincount(mesh.segment[nodes.interval] - first, slopes.any(axis=1)) > 0, trajectory.knots[first:]
    return [_Piece("active" if own else "free", knots[start], knots[end], phase) for own, start, end in runs(is_on)]


def _with_rests(piece: _Piece, leaf: Leaf, trajectory: Trajectory) -> Iterator[_Piece]:
    """A control that rests on a bound with a zero multiplier is free to the solver, but is reported on that bound."""
    limits, mesh = trajectory.bounds[leaf.name][piece.phase, leaf.entry], trajectory.mesh
    if piece.kind != "free" or not np.isfinite(limits).any() or piece.end <= piece.start:
        yield piece
        return
    block, edges = trajectory.layout.blocks[leaf.name], trajectory.edges.clip(piece.start, piece.end)
    values, intervals = block.unknowns(trajectory.x)[:, leaf.entry], np.flatnonzero(np.diff(edges) > 0)
    own = values[block.first[intervals, None] + np.minimum(np.arange(mesh.degree), block.terms[intervals, None] - 1)]
    near = WEAK * size_of(leaf, trajectory, piece.phase)
    sides = (np.abs(own[:, :, None] - limits).max(axis=1) < near) @ np.array([LOWER, UPPER])
    for side, first, last in runs(sides):
        start, end = edges[intervals[first]], edges[intervals[last - 1] + 1]
        is_resting = last - first == sides.size or end - start > RESTING * np.ptp(trajectory.knots)
        yield _Piece(KINDS[side * is_resting], start, end, piece.phase)


def _with_kept_segments(
    piece: _Piece, inequality: Inequality, collocation: Collocation, trajectory: Trajectory
) -> Iterator[_Piece]:
    """A state that other limits keep on its bound from one knot to the next may have no multiplier to show that."""
    limits, mesh = collocation.limits_of(inequality, piece.phase, trajectory.bounds), trajectory.mesh
    if piece.kind != "free" or not np.isfinite(limits).any() or not mesh.structure or piece.end <= piece.start:
        yield piece
        return
    places, intervals = places_of(collocation.layout, collocation.rows, inequality, mesh.of_phase(piece.phase))
    values, segments = trajectory.x[places], mesh.segment[intervals]
    noise = ROUNDING * np.maximum.accumulate(np.abs(values))  # what it has been so far is all that it can have lost
    noise += WEAK**2 * np.minimum(np.abs(values), np.ptp(values))
    at_nodes = np.select([np.abs(values - limit) <= noise for limit in limits], [LOWER, UPPER], FREE)
    ends = trajectory.knots.clip(piece.start, piece.end)
    own = np.flatnonzero(np.diff(ends) > 0)
    sides = np.array([part[0] if np.all(part == part[0]) else FREE for part in (at_nodes[segments == k] for k in own)])
    for side, first, last in runs(sides):
        yield _Piece(KINDS[side], ends[own[first]], ends[own[last - 1] + 1], piece.phase)


def _pieces(stretch: Stretch) -> Iterator[_Piece]:
    times = [stretch.start, *(turn.time for turn in stretch.turns), stretch.end]
    for side, start, end in zip([stretch.side, *(turn.side for turn in stretch.turns)], times, times[1:]):
        if end > start:
            yield _Piece(KINDS[side], start, end, stretch.phase)
    for turn in stretch.turns:
        if turn.joint in (LOWER, UPPER):
            yield _Piece("touch", turn.time, turn.time, stretch.phase)


def _in_order(pieces: Iterable[_Piece]) -> list[tuple[str, float, float, int]]:
    ordered = sorted(pieces, key=lambda piece: (piece.phase, piece.start, piece.end))
    return [(kind, float(start), float(end), int(phase)) for kind, start, end, phase in ordered]


def _times_kept_by(elements: Elements, leaf: Leaf, pieces: dict[Inequality, list[_Piece]]) -> list[tuple[float, float]]:
    """Those in which a singular control keeps another quantity on its limit."""
    if not any(piece.kind == "singular" for piece in pieces[Inequality(leaf, None)]):
        return []
    statement, kept = elements.statement, []
    for inequality, own in pieces.items():
        for kind, start, end, k in own:
            if kind in AT_A_LIMIT and inequality.leaf != leaf and inequality.is_in(statement, k):
                rows = chain(elements, Active(inequality, k, UPPER if kind == "upper" else LOWER))
                if leaf in statement.symbols.leaves(rows[-1]):
                    kept.append((start, end))
    return kept


def _less_singular(pieces: list[_Piece], kept: list[tuple[float, float]]) -> Iterator[_Piece]:
    """A linear control that keeps another limit is free, and not singular."""
    for piece in pieces:
        if piece.kind != "singular":
            yield piece
            continue
        cuts = np.unique(np.clip([piece.start, piece.end, *np.ravel(kept)], piece.start, piece.end))
        for start, end in zip(cuts, cuts[1:]):
            is_kept = any(first < (start + end) / 2 < last for first, last in kept)
            yield _Piece("free" if is_kept else "singular", start, end, piece.phase)
