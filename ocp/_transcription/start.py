"""The first point on a mesh, from the guesses, and the sizes of the unknowns."""

import time
from collections.abc import Mapping

import numpy as np

from .._arrays import Array
from .._model.guesses import Guess
from .._model.limits import BOUNDS, FINAL, INITIAL
from .._model.statement import Statement
from .._model.symbols import Leaf
from .collocation import Collocation
from .consistency import point_of
from .layout import Block
from .polynomials import chebyshev_basis, chebyshev_points
from .simulation import BLOWN_UP, simulate
from .trajectory import Trajectory
from .unknowns import CLOCK, total_name

Guesses = Mapping[tuple[str, int], Guess]
"""By name and phase."""
OFFSET, ROUNDING = 1e-4, 1e-10  # a range between these shares of its state's size shows an offset
WIDE = 1e4  # a bound beyond this says nothing of a quantity's size


def timing_constants(statement: Statement, p: Array, guesses: Guesses) -> Array:
    """Their guesses, within their bounds. Free durations are stretched to add up to a final time that is given."""
    timing, offsets = statement.timing, np.cumsum([0, *(quantity.size for quantity in statement.parameters)])
    places = dict(zip((quantity.name for quantity in statement.parameters), offsets))
    values, lower, upper = np.zeros((3, len(timing.constants)))
    for k, (_, name, entry, *_) in enumerate(timing.constants):
        if name in places:
            values[k] = lower[k] = upper[k] = p[places[name] + entry]
        else:
            lower[k], upper[k] = statement.presence.limits(name, 0, p)[entry, BOUNDS]
            values[k] = guesses[name, 0].values(np.zeros(1))[0, entry] if (name, 0) in guesses else 0.0
    for _ in range(values.size + 1):
        values = values.clip(lower, upper)
        boundaries, durations, _ = timing.stated(values)
        excess = durations.values.sum() - np.ptp(boundaries.values[[0, -1]])
        slopes = durations.slopes.sum(axis=0) - boundaries.slopes[-1]
        room = np.where(excess * slopes > 0, values > lower, values < upper) * np.maximum(
            np.abs(values), 1e-3 * np.abs(values).max(initial=0.0)
        )
        if abs(excess) <= 1e-12 * np.ptp(boundaries.values) or not (room * slopes).any():
            break
        values = values - excess * room * slopes / (room @ slopes**2)
    return values


def first_point(
    collocation: Collocation, p: Array, guesses: Guesses, simulates: bool = False, deadline: float = np.inf
) -> tuple[Array, Array | None]:
    """x, and the times of the integrator's steps if all its states are simulated.

    A state without a guess is simulated if its start is known. If it `simulates`, all are, however they grow.
    """
    statement, layout, presence = collocation.statement, collocation.layout, collocation.statement.presence
    x, timeline = np.zeros(layout.size), collocation.mesh.timeline
    for name in presence.declarations:
        x[layout.blocks[name].places] = _from_guesses(collocation, layout.blocks[name], p, guesses).T.ravel()
    x[collocation.sources.of_timing[timeline.is_variable]] = timeline.constants[timeline.is_variable]
    if collocation.clock.size:
        x[layout.blocks[CLOCK].places] = collocation.clock.start(timeline.times)
    states = [
        (state.name, k)
        for state in statement.symbols.of_kind("state")
        for k in presence.declarations.get(state.name, ())
    ]
    unguessed, simulated = [key for key in states if simulates or key not in guesses], None
    _complete(collocation, x, p, guesses, deadline)
    if unguessed and (simulates or all(_start_is_known(statement, name, k, p) for name, k in unguessed)):
        ceiling = np.inf if simulates else BLOWN_UP
        simulated = simulate(statement, collocation.trajectory(x, p), set(unguessed), False, ceiling, deadline)
    if simulated is None:
        return x, None
    is_whole = len(unguessed) == len(states)
    is_followed = is_whole and all(dynamics.states for dynamics in statement.dynamics)
    _complete(collocation, simulated.x, p, None if is_followed else guesses, deadline)
    return simulated.x, simulated.steps if is_whole else None


def _start_is_known(statement: Statement, name: str, phase: int, p: Array) -> bool:
    presence = statement.presence
    limits = presence.limits(name, phase, p)[:, INITIAL]
    return phase not in presence.begins[name] or all(
        lower == upper or (Leaf("value", name, entry), phase) in presence.jumps
        for entry, (lower, upper) in enumerate(limits)
    )


def _from_guesses(collocation: Collocation, block: Block, p: Array, guesses: Guesses) -> Array:
    mesh, presence = collocation.mesh, collocation.statement.presence
    values, declarations = np.zeros((block.per_entry, block.size)), presence.declarations[block.name]
    first, last = min(declarations), max(declarations)
    ends = mesh.timeline.times[mesh.timeline.boundaries]
    ends = (ends - ends[first]) / (ends[last + 1] - ends[first])
    line = _line(np.hstack((presence.limits(block.name, first, p)[:, :4], presence.limits(block.name, last, p)[:, 4:])))
    phases, positions = mesh.phase[block.own_places.interval], block.own_places.among(mesh.positions())
    for k, declaration in declarations.items():
        own, guess = phases == k, guesses.get((block.name, k))
        if guess is None and declaration.coefficients is not None:
            values[own] = declaration.coefficients.T
            continue
        limits = presence.limits(block.name, k, p)
        guess = guess or (line.between(*ends[k : k + 2]) if block.form == "state" else _line(limits))
        if block.form == "constant":
            values[:] = guess.values(np.zeros(1))
        elif block.form == "chebyshev":  # the basis is orthonormal at these points
            fractions = chebyshev_points(2 * declaration.terms)
            values[own] = (
                chebyshev_basis(declaration.terms, fractions).T @ guess.values(fractions) * (np.pi / fractions.size)
            )
        elif own.any():
            values[own] = guess.values(positions[own] - k)
    return values


def _line(limits: Array) -> Guess:
    """Between the end values. Without one, level; without both, 0 or the nearest bound."""
    known = limits[:, 2::2] == limits[:, 3::2]
    ends = np.where(known, limits[:, 2::2], np.where(known[:, ::-1], limits[:, 4:1:-2], 0.0))
    start, end = np.where(known, ends, ends.clip(limits[:, :1], limits[:, 1:2])).T
    return Guess.line(start, end)


def _complete(collocation: Collocation, x: Array, p: Array, guesses: Guesses | None, deadline: float) -> None:
    """Fills in what follows from the rest: the lifted totals, and the algebraic variables that `guesses` lacks."""
    statement, blocks, mesh = collocation.statement, collocation.layout.blocks, collocation.mesh
    for number in statement.lifted:  # each may use those before it
        with np.errstate(all="ignore"):
            total = collocation.trajectory(x, p).total(statement.symbols.totals[number])
        x[blocks[total_name(statement, number)].offset] = np.nan_to_num(total, posinf=0.0, neginf=0.0)
    for k, dynamics in enumerate(statement.dynamics):
        unguessed = [i for i, leaf in enumerate(dynamics.algebraics) if (leaf.name, k) not in (guesses or {})]
        if guesses is None or not any(statement.symbols.kind(dynamics.algebraics[i]) == "algebraic" for i in unguessed):
            continue
        trajectory, nodes = collocation.trajectory(x, p), mesh.nodes(mesh.of_phase(k))
        point, table = point_of(dynamics, trajectory.bounds, k), trajectory.columns(dynamics.inputs, nodes, raw=True)
        leaves = [dynamics.algebraics[i] for i in unguessed]
        firsts = np.array(
            [
                blocks[name].offset + entry * blocks[name].per_entry + blocks[name].first[nodes.interval[0]]
                for _, name, entry, *_ in leaves
            ]
        )
        for node, inputs in enumerate(table):
            with np.errstate(all="ignore"):
                if time.perf_counter() < deadline and point.start_at(inputs):
                    x[firsts + node] = point.algebraics[unguessed]


def sizes(collocation: Collocation, trajectory: Trajectory, p: Array, least: Mapping[str, Array]) -> dict[str, Array]:
    """The size of each entry: the user's scale, else its largest value, else its bounds, else 1.

    `least` replaces the last two, once there is a solution to go by.
    """
    found, presence, mesh = {}, collocation.statement.presence, collocation.mesh
    for name, block in collocation.layout.blocks.items():
        values = (
            trajectory.values(name, mesh.nodes(block.intervals))
            if block.form == "chebyshev"
            else block.unknowns(trajectory.x)
        )
        size, declarations = np.abs(values).max(axis=0), presence.declarations.get(name, {})
        if scales := [declaration.scale for declaration in declarations.values() if declaration.scale is not None]:
            found[name] = np.max(scales, axis=0)
        elif name == CLOCK:
            found[name] = np.maximum(size, np.ptp(mesh.timeline.times) / mesh.timeline.phase_of.size)
        elif name in least:
            found[name] = np.maximum(size, least[name])
        else:
            limits = np.abs([presence.limits(name, k, p) for k in declarations] or np.full((1, 1, 6), np.inf))
            fixed = np.where(limits[..., 2::2] == limits[..., 3::2], np.nan_to_num(limits[..., 2::2], posinf=0.0), 0.0)
            size = np.maximum(size, np.where(fixed == limits[..., :1], 0.0, fixed).max(axis=(0, 2)))
            bound = np.where(limits[..., :2] <= WIDE, limits[..., :2], 0.0).max(axis=(0, 2))
            found[name] = np.where(size > 1e-14, size, np.where(bound > 0, bound, 1.0))
    return found


def without_offsets(collocation: Collocation, x: Array, p: Array, scales: Array) -> Array:
    """The unknowns' scales, less where a state must move to an end that is near beside its size, as on a map."""
    presence, scales = collocation.statement.presence, scales.copy()
    for block in (block for block in collocation.layout.blocks.values() if block.form == "state"):
        values = block.unknowns(x)
        if np.any(np.ptp(values, axis=0) < OFFSET * np.abs(values[0])):
            limits = np.array([presence.limits(block.name, k, p) for k in presence.declarations[block.name]])
            ends = np.where(
                limits[..., FINAL.start] == limits[..., FINAL.stop - 1], limits[..., FINAL.start], values[0]
            )
            spans, own = np.ptp(np.vstack((values, ends)), axis=0), block.unknowns(scales)
            own[:] = np.where(
                (np.abs(ends - values[0]).max(axis=0) > ROUNDING * own) & (spans < OFFSET * own), spans, own
            )
    return scales
