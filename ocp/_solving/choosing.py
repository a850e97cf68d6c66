"""From the solution with a control's choices mixed to one with single choices, after Sager.

The shares are rounded, and the switching times are optimised as knots of the mesh, with the shares held on their
bounds. The multipliers of those bounds then show where another choice would gain, and stretches are added and
dropped while that pays. All times here are those of the mixed solution, and stretch with its phases.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise, zip_longest
from typing import NamedTuple

import numpy as np

import ctopt

from .._arrays import Array
from .._model.choices import Choices
from .._model.inequalities import Inequality
from .._transcription.junctions import inequalities_of
from .._transcription.mesh import Mesh, positions_of
from .._transcription.structure import LOWER, UPPER, Structure
from .._transcription.timeline import arrange
from . import rounding
from .ordering import is_in_order
from .rounding import VANISHED, Stretches
from .solved import MESH_TOL, Settings, Solved
from .starts import PATIENCE
from .verbs import finished

CELLS = 500  # in which the shares are rounded
STARTS, TRIALS = 4, 3  # the roundings that are tried, and the changes of each kind in one round
MOST_SWITCHES = 60  # of a control that has no limit on them
PAYS = 10.0  # a change must gain this multiple of the tolerance

Sequence = tuple[Stretches, ...]
"""Those of each control that has values."""


class _Candidate(NamedTuple):
    solved: Solved
    sequence: Sequence


def chosen(mixed: Solved, settings: Settings) -> Solved:
    """The best solution with single choices that the search finds, or else the mixed one as a failure."""
    if not mixed.success:
        return mixed._replace(message=f"The problem with the choices mixed has failed. {mixed.message}")
    if (best := _Search(mixed, settings).best()) is None:
        return _failure(mixed, settings)
    solved = finished(best.solved, settings)
    if not solved.success:
        return solved
    gap = max(solved.result.f - mixed.result.f, 0.0)
    message = (
        "The times of the switches are locally optimal. "
        f"Another sequence may be better: mixing the choices gains {gap:.2g}."
    )
    return solved._replace(message=message + " The search was cut short." * settings.is_halted)


def _failure(mixed: Solved, settings: Settings) -> Solved:
    limits = [
        own.name + f", switches={own.switches:g}" * (own.switches < np.inf) + f", dwell={own.dwell:g}" * (own.dwell > 0)
        for own in mixed.discretisation.statement.choices.values()
    ]
    message = (
        f"No sequence of choices ({'; '.join(limits)}) was found that meets the constraints. "
        "They can be met with the choices mixed, as in this solution."
    )
    if not settings.is_halted:
        return mixed.failing(ctopt.Status.STALLED, message)
    status = ctopt.Status.STOPPED if settings.was_stopped else ctopt.Status.LIMIT
    return mixed.failing(status, f"{settings.stop} {message}")


class _Search:
    def __init__(self, mixed: Solved, settings: Settings) -> None:
        self._mixed, self._settings, discretisation = mixed, settings, mixed.discretisation
        self._statement = discretisation.statement
        self._choices = [
            own._replace(switches=MOST_SWITCHES) if own.switches == np.inf else own
            for own in self._statement.choices.values()
        ]
        self._trajectory = discretisation.trajectory_of(mixed.result)
        self._timeline = arrange(self._statement, discretisation.constants(mixed.result.x, mixed.result.p))
        self._least_gain = PAYS * (settings.mesh_tol or MESH_TOL) * mixed.cost_scale
        self._longest = self._statement.timing.latest - self._timeline.times[0]
        self._tried: set[bytes] = set()

    def best(self) -> _Candidate | None:
        """The best of the roundings is improved first, and then the others while time and the gap allow."""
        starts = sorted(filter(None, map(self._solved, self._roundings())), key=lambda own: own.solved.result.f)
        best = None
        for candidate in starts[: STARTS // 2]:
            while not self._is_final(candidate) and (better := self._improved(candidate)):
                candidate = better
            best = candidate if best is None or candidate.solved.result.f < best.solved.result.f else best
            if self._is_final(best) or not any(
                own.dwell or own.switches < np.inf for own in self._statement.choices.values()
            ):
                break
        return best and (self._solved(best.sequence, is_repeat=True) or best)

    def _is_final(self, candidate: _Candidate) -> bool:
        return self._settings.is_halted or candidate.solved.result.f - self._mixed.result.f <= self._least_gain

    def _roundings(self) -> Iterator[Sequence]:
        """Those with the most switches that the limits allow."""
        trajectory, found = self._trajectory, []
        for own in self._choices:
            start, end = trajectory.edges[trajectory.layout.blocks[own.name].intervals[[0, -1]] + [0, 1]]
            knots = self._timeline.times.clip(start, end)
            edges = np.union1d(np.linspace(start, end, CELLS + 1), knots)
            carried = trajectory.values(own.carrier, trajectory.locate((edges[:-1] + edges[1:]) / 2))
            found.append(rounding.roundings(edges, np.nan_to_num(own.shares(carried)), knots, own)[::-1][:STARTS])
        for sequence in zip_longest(*found):
            yield tuple(own or others[-1] for own, others in zip(sequence, found))

    def _improved(self, known: _Candidate) -> _Candidate | None:
        for k, limits in enumerate(self._choices):
            for changed in self._changes(known, k, limits):
                other = self._solved((*known.sequence[:k], changed, *known.sequence[k + 1 :]))
                if other and other.solved.result.f < known.solved.result.f - self._least_gain:
                    return other
        return None

    def _changes(self, known: _Candidate, k: int, limits: Choices) -> Iterator[Stretches]:
        """A stretch that the limits do not admit takes the place of another."""
        own = known.sequence[k]
        others = [stretches.edges[1:-1] for stretches in (*known.sequence[:k], *known.sequence[k + 1 :])]
        yield from rounding.moved_past(own, np.concatenate([self._timeline.times[1:-1], *others]))
        for more, instead in islice(rounding.with_one_more(own, *self._gains(known.solved, limits), limits), TRIALS):
            fewer = (other for other in rounding.without_one(more) if other.fits(limits, self._longest))
            yield from [more] if more.fits(limits, self._longest) else [*islice(fewer, TRIALS), instead]
        yield from islice(rounding.without_one(own), TRIALS if limits.dwell else 0)

    def _gains(self, solved: Solved, limits: Choices) -> tuple[Array, Array]:
        """The times of the nodes, and there by how much each choice lowers the Hamiltonian."""
        trajectory = solved.trajectory
        block = trajectory.layout.blocks[limits.carrier]
        pulls = block.unknowns(solved.result.lam_x) / np.maximum(block.own_weights(trajectory.edges), 1e-300)[:, None]
        shares = limits.shares(block.unknowns(solved.result.x))
        pulls = np.column_stack((0 * pulls, pulls)) if limits.is_binary else pulls
        times = self._in_mixed(block.own_places.among(trajectory.positions))
        return times, pulls - (pulls * shares).sum(axis=1, keepdims=True)

    def _in_mixed(self, positions: Array) -> Array:
        ends = self._timeline.times[self._timeline.boundaries]
        return np.interp(positions, np.arange(ends.size), ends)

    def _solved(self, sequence: Sequence, is_repeat: bool = False) -> _Candidate | None:
        """With the best times for these stretches. None if that fails, or has been tried."""
        horizon = np.ptp(self._timeline.times)
        key = b"".join(
            np.append(own.choices, np.round(own.edges / (horizon * rounding.SHORT / 4))).tobytes() for own in sequence
        )
        if not is_repeat and (key in self._tried or self._settings.is_halted):
            return None
        self._tried.add(key)
        solved = self._mixed.on(mesh := self._mesh(sequence), self._settings, PATIENCE)
        if not (solved.success and is_in_order(solved.discretisation, solved.result.x, solved.result.p)):
            return None
        knots = np.maximum.accumulate(solved.discretisation.collocation.knots(solved.result.x, solved.result.p))
        times, probes = self._in_mixed(positions_of(mesh.timeline, knots)), mesh.timeline.probes
        found = []
        for own in sequence:
            inside = np.flatnonzero((probes > own.edges[0]) & (probes < own.edges[-1]))
            found.append(Stretches(times[inside[0] : inside[-1] + 2], tuple(own.at(probes[inside]).tolist())).tidied())
        return _Candidate(solved, tuple(found))

    def _mesh(self, sequence: Sequence) -> Mesh:
        """The mixed solution's, with a knot at each switch."""
        timeline, close = self._timeline, VANISHED * np.ptp(self._timeline.times)
        times = np.unique(np.concatenate([own.edges[1:-1] for own in sequence]))
        times = times[
            (np.diff(times, prepend=-np.inf) > close) & (np.abs(times[:, None] - timeline.times).min(axis=1) > close)
        ]
        timeline = timeline.with_switches(times)
        columns = inequalities_of(self._mixed.discretisation.collocation.elements)
        mesh = Mesh.through(timeline, self._mixed.mesh.degree, self._trajectory.positions)
        sides, values, dwells = np.zeros((timeline.probes.size, len(columns)), int), {}, []
        for limits, own in zip(self._choices, sequence):
            choices = own.at(timeline.probes)
            exists = np.isin(timeline.phase_of, list(self._statement.presence.declarations[limits.name]))
            for leaf in limits.leaves():
                is_taken = choices == (1 if limits.is_binary else leaf.entry)
                sides[:, columns.index(Inequality(leaf, None))] = np.where(is_taken, UPPER, LOWER) * exists
            values[limits.name] = np.where(exists[:, None], limits.values[choices], np.nan)
            changes = np.flatnonzero(np.diff(np.where(exists, choices, -1), prepend=-2, append=-2)).tolist()
            dwells += [(a, b, limits.dwell) for a, b in pairwise(changes) if limits.dwell and exists[a]]
        owners = np.zeros((len(timeline.phases), len(columns), 2), int)
        opened = np.zeros((mesh.intervals, len(columns)), bool)
        joints = np.zeros((timeline.times.size, len(columns)), int)
        return replace(mesh, structure=Structure(sides, joints, sides != 0, owners, opened, (), True, values, dwells))
