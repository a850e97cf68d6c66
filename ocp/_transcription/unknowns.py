"""The unknowns that a statement has on a mesh, and their bounds."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .._model.limits import FINAL, INITIAL
from .._model.statement import Statement
from .clock import Clock
from .layout import Block, Layout
from .mesh import Mesh

MOST_UNKNOWNS = 2_000_000  # a solve takes about 8 kB for each
CLOCK = "the times of the mesh"


def total_name(statement: Statement, number: int) -> str:
    """That of a lifted total's unknown."""
    return f"{statement.symbols.totals[number].symbol.name()} #{statement.lifted.index(number) + 1}"


def unknowns_on(statement: Statement, mesh: Mesh) -> int:
    """About how many there would be. Nothing is built."""
    widths = [len(dynamics.free) for dynamics in statement.dynamics]
    return int(mesh.degree * np.diff(mesh.boundaries) @ widths)


def lay_out(statement: Statement, mesh: Mesh, clock: Clock, degrees: Mapping[str, Array]) -> Layout:
    """`degrees` says for some controls in which intervals the degree must be full (1) or lower (−1)."""
    blocks = [
        _block(statement, mesh, name, degrees.get(name, np.zeros(mesh.intervals)))
        for name in statement.presence.declarations
    ]
    blocks += [Block.constant(total_name(statement, number), (1, 1), mesh) for number in statement.lifted]
    return Layout(mesh, blocks + [Block.constant(CLOCK, (clock.size, 1), mesh)] * (clock.size > 0))


def _block(statement: Statement, mesh: Mesh, name: str, degrees: Array) -> Block:
    presence, shape = statement.presence, statement.symbols.quantities[name].shape
    form = presence.form(name)
    if form == "constant":
        return Block.constant(name, shape, mesh)
    terms, new = np.zeros((2, mesh.intervals), int)
    period = np.full(mesh.intervals + 1, np.nan)
    for k, declaration in presence.declarations[name].items():
        own, dynamics = slice(*mesh.boundaries[k : k + 2]), statement.dynamics[k]
        if form == "state":
            terms[own], new[own] = mesh.degree + 1, mesh.degree
            new[own.start] += k in presence.begins[name]
        elif form == "chebyshev":
            terms[own] = new[own.start] = declaration.terms
        elif form == "held":
            timeline, origin = mesh.timeline, statement.timing.origin(name, k)
            period[own] = (
                timeline.probes[mesh.segment[own]] - timeline.times[timeline.boundaries[origin]]
            ) // declaration.hold
            terms[own], new[own] = 1, period[own] != np.append(period[own.start - 1], period[own][:-1])
            new[own.start] |= origin == k
        else:
            lowered = name in (dynamics.affine if statement.first_release else dynamics.lowered)
            terms[own] = new[own] = np.maximum(mesh.degree - (degrees[own] < lowered), 1)
    if name in mesh.steps:
        terms = new = np.where(mesh.steps[name] & (degrees < 1), np.minimum(terms, 1), terms)
    return Block.in_turn(name, form, shape, terms, new)


def bounds(
    statement: Statement, layout: Layout, clock: Clock, p: Array, symbolic: ca.MX, held: Array, room: Array
) -> list[Any]:
    """Lower and upper: numbers, or expressions of the `symbolic` p if any limit holds a parameter.

    `held` is −1 or 1 for an unknown that is fixed on its lower or upper bound. `room` has a row for each side,
    and moves the bounds apart by so much, unless they are initial or final values.
    """
    presence, mesh = statement.presence, layout.mesh
    plain = [-np.inf, np.inf, 0.0]
    picks = np.tile([[0], [1]], layout.size)
    for name, phases in presence.declarations.items():
        if (block := layout.blocks[name]).form == "chebyshev":
            continue
        offsets = np.zeros(len(statement.phases), int)
        offsets[list(phases)] = [presence.offsets[name, k] for k in phases]
        columns = offsets[mesh.phase[block.own_places.interval]]
        if block.form == "state":
            for k in phases:  # a shared value takes the initial limits of the later phase, which hold both
                columns[block.first[mesh.boundaries[k]]] = offsets[k] + INITIAL.start
                columns[block.first[mesh.boundaries[k + 1] - 1] + mesh.degree] = offsets[k] + FINAL.start
        lower = len(plain) + (6 * np.arange(block.size)[:, None] + columns).ravel()
        picks[:, block.places] = lower, lower + 1
    if clock.size:
        picks[0, layout.blocks[CLOCK].offset + np.arange(clock.own_lengths.size)] = plain.index(0.0)
    values = presence.values(p)
    if (moved := np.flatnonzero(room.any(axis=0))).size:
        own, room = picks[:, moved] - len(plain), room.copy()
        room[:, moved[np.any(values[own] != values[own - (own[0] % 6)], axis=0)]] = 0.0
    picks = np.where(held != 0, np.where(held < 0, *picks), picks)
    shifts = np.where(held != 0, 0.0, room * [[-1], [1]])
    picks, shifts = np.where(np.isinf(shifts), [[0], [1]], picks), np.where(np.isinf(shifts), 0.0, shifts)
    if presence.are_constant:
        return list(np.append(plain, values)[picks] + shifts)
    table = ca.vertcat(ca.DM(plain), presence.table(symbolic[: presence.table.numel_in(0)]))
    return [table[side.tolist()] + own if own.any() else table[side.tolist()] for side, own in zip(picks, shifts)]
