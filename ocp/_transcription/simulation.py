"""Integrating the dynamics under a given control, with SciPy and so independently of the collocation."""

import time
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from math import acos, isfinite
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._model.draft import changed_values
from .._model.dynamics import Dynamics
from .._model.limits import INITIAL
from .._model.statement import Statement
from .consistency import point_of
from .mesh import Places
from .polynomials import chebyshev_points, radau
from .trajectory import Trajectory

BLOWN_UP = 1e6  # a first guess that grows by this factor is worse than none
PASSES = 30
ROUNDING = 1e-14
GUESS_EVALUATIONS, CHECK_EVALUATIONS = 20_000, 2_000_000


class _BlowUp(Exception):  # noqa: N818
    pass


class Simulated(NamedTuple):
    x: Array
    steps: Array
    """The times at which the integrator's steps end."""


def simulate(
    statement: Statement,
    trajectory: Trajectory,
    chosen: Collection[tuple[str, int]],
    accurate: bool,
    ceiling: float = BLOWN_UP,
    deadline: float = np.inf,
) -> Simulated | None:
    """With simulated values for the chosen states, each named with a phase. None if they blow up or time is up.

    An `accurate` one restarts in each interval, as a piecewise control may jump between them. Any other is a guess,
    which restarts at the knots. It sets the algebraic variables too, in each phase whose states are all chosen.
    """
    mesh, blocks, x = trajectory.mesh, trajectory.layout.blocks, trajectory.x.copy()
    steps: list[float] = []
    is_answer = accurate or not statement.has_choices
    budget = CHECK_EVALUATIONS if is_answer else GUESS_EVALUATIONS + 30 * mesh.intervals * mesh.degree
    for k, dynamics in enumerate(statement.dynamics):
        entries = [i for i, leaf in enumerate(dynamics.states) if (leaf.name, k) in chosen]
        if not entries:
            continue
        leaves, intervals = [dynamics.states[i] for i in entries], mesh.of_phase(k)
        columns = np.array([blocks[leaf.name].columns(leaf.entry, intervals) for leaf in leaves])
        before = replace(trajectory, x=x.copy())
        for leaf, first in zip(leaves, columns[:, 0, 0]):
            if (leaf, k) in statement.presence.jumps:
                x[first] = before.constant(statement.presence.jumps[leaf, k])[0]
        # A state that grows from a seed needs an absolute tolerance that follows its size.
        sizes = np.abs(trajectory.x[columns]).max(axis=2)
        largest = sizes.max(axis=1, keepdims=True)
        sizes = np.where(largest > 0, np.maximum(sizes, 1e-12 * largest) if accurate else largest, np.ones_like(sizes))
        rates = _Rates(dynamics, trajectory, intervals, np.array(entries), budget, deadline)
        rates.ceiling = np.inf if accurate else ceiling * max(largest.max(), np.abs(x[columns[:, 0, 0]]).max(), 1.0)
        has_lags = any(leaf.role == "delayed" for leaf in dynamics.inputs)
        starts = np.arange(intervals.size) if accurate or has_lags else np.flatnonzero(mesh.left[intervals] == 0)
        rows, tolerance = [], 1e-11 if accurate else 1e-10 if is_answer else 1e-7
        try:
            with np.errstate(all="ignore"):
                for first, last in pairwise([*starts.tolist(), intervals.size]):
                    nodes, count = columns[:, first:last, 1:].reshape(len(leaves), -1), len(steps)
                    # An interval that is longer than a lag reads its own past, and is integrated until that settles.
                    for attempt in range(PASSES if has_lags else 1):
                        if has_lags and rates.read_past(replace(trajectory, x=x), first, tolerance) and attempt:
                            break
                        del steps[count:]
                        rates.enter(first, last, restart=accurate or first == 0)
                        found = list(rates.at_nodes(x[columns[:, first, 0]], tolerance, sizes[:, first], steps))
                        x[nodes] = np.transpose(found)[: len(entries)]
                    rows += found
        except (_BlowUp, UserWarning):  # LSODA warns when it fails, and the user may have made warnings errors
            return None
        if not accurate and len(entries) == len(dynamics.states):
            for leaf, values in zip(dynamics.algebraics, np.transpose(rows)[len(entries) :]):
                if statement.symbols.kind(leaf) == "algebraic":
                    x[blocks[leaf.name].columns(leaf.entry, intervals).ravel()] = values
        budget = rates.budget
    return Simulated(x, np.array(steps))


def other_plant(statement: Statement, trajectory: Trajectory, changes: Any) -> Trajectory:
    """The trajectory with other parameters and data, and with the initial states that those give."""
    if not isinstance(changes, Mapping):
        raise TypeError(f"p must be a dict of parameters and their values, not {type(changes).__name__}.")
    given = changed_values(trajectory.symbols, statement.series, trajectory.given, changes.items())
    for leaf in statement.timing.constants:
        if leaf.name in given and given[leaf.name][leaf.entry] != trajectory.given[leaf.name][leaf.entry]:
            raise ValueError(f"{leaf.name} sets a time of the plan, so it cannot differ in the plant.")
    x, p = trajectory.x.copy(), np.concatenate([np.zeros(0), *(given[own.name] for own in statement.parameters)])
    table, presence = statement.presence.table(p).full().ravel(), statement.presence
    for name in (own.name for own in statement.symbols.of_kind("state") if own.name in presence.declarations):
        block = trajectory.layout.blocks[name]
        for k in presence.begins[name]:
            lower, upper = table[presence.offsets[name, k] :][: 6 * block.size].reshape(-1, 6)[:, INITIAL].T
            block.unknowns(x)[block.first[trajectory.mesh.boundaries[k]], lower == upper] = lower[lower == upper]
    return replace(trajectory, x=x, given=given)


class _Rates:
    """The right-hand side within some intervals, by the fraction of them."""

    def __init__(
        self, dynamics: Dynamics, trajectory: Trajectory, intervals: Array, entries: Array, budget: int, deadline: float
    ) -> None:
        self._entries, self.budget, self.ceiling, self._deadline = entries, budget, np.inf, deadline
        mesh, phase = trajectory.mesh, trajectory.mesh.phase[intervals[0]]
        self._times, self._shares = trajectory.edges[intervals[0] :], mesh.shares[intervals]
        self._point, self._nodes = point_of(dynamics, trajectory.bounds, phase), radau(mesh.degree)
        # In an interval, every input is a polynomial: but for the cutting off, and to rounding for a series.
        terms = max(declaration.terms for declaration in dynamics.declarations.values())
        count = max(mesh.degree + 1, 4, min(terms, 16 + 4 * terms // intervals.size))
        count *= 1 + any(leaf.role == "delayed" for leaf in dynamics.inputs)  # such an input is only piecewise one
        points, self._orders = chebyshev_points(count), np.arange(count)
        samples = trajectory.columns(dynamics.inputs, Places.within(intervals, points), cut=False)
        self._to_series = np.linalg.inv(np.cos(np.outer(np.arccos(2 * points - 1), self._orders)))
        self._series = self._to_series @ samples.reshape(intervals.size, count, -1)
        self._delayed = {k: leaf for k, leaf in enumerate(dynamics.inputs) if leaf.role == "delayed"}
        self._intervals, self._points = intervals, points
        limits = [
            trajectory.bounds[leaf.name][phase, leaf.entry] if leaf in dynamics.controls else (-np.inf, np.inf)
            for leaf in dynamics.inputs
        ]
        self._lower, self._upper = np.array(limits).T
        # Most guesses are constant, and then the series need not be summed.
        tables, self._ones = samples.reshape(intervals.size, count, -1), np.ones(entries.size)
        spreads = np.delete(np.ptp(tables, axis=1) - ROUNDING * np.abs(tables[:, 0]), entries, axis=1)
        are_level = (spreads <= 0).all(axis=1) & (not self._delayed)
        self._levels = [
            own if is_level else None for own, is_level in zip(tables[:, 0].clip(self._lower, self._upper), are_level)
        ]

    def read_past(self, simulated: Trajectory, first: int, tolerance: float) -> bool:
        """Takes the delayed inputs of an interval from the states so far. True if they have not changed."""
        places, own = Places.within(self._intervals[[first]], self._points), list(self._delayed)
        series = self._to_series @ simulated.columns(list(self._delayed.values()), places)
        before = self._series[first][:, own]
        self._series[first][:, own] = series
        return bool(np.all(np.abs(series - before) <= 100 * tolerance * np.abs(series).max(axis=0)))

    def enter(self, first: int, last: int, restart: bool) -> None:
        """On a `restart`, the algebraic variables are sought from the trajectory's own."""
        shares, self._first, self._restarts = self._shares[first:last], first, restart
        self._edges = [0.0, *(shares.cumsum()[:-1] / shares.sum()).tolist(), 1.0]
        self._start, self._duration = self._times[first], self._times[last] - self._times[first]

    def at_nodes(self, states: Array, tolerance: float, sizes: Array, steps: list[float]) -> Iterator[Array]:
        """The chosen states and the algebraic variables at each node in turn. The steps' ends are added to `steps`."""
        from scipy.integrate import LSODA

        widths = np.diff(self._edges)
        solver = LSODA(self, 0.0, states, 1.0, max_step=widths.max(), rtol=tolerance, atol=0.01 * tolerance * sizes)
        nodes, done = (np.array(self._edges[1:])[:, None] - np.outer(widths, 1 - self._nodes)).ravel().tolist(), 0
        while done < len(nodes):
            if solver.step() or time.perf_counter() > self._deadline or not abs(solver.y).max() < self.ceiling:
                raise _BlowUp
            steps.append(self._start + solver.t * self._duration)
            passed, done = nodes[done : (end := bisect_right(nodes, solver.t))], end
            for node, values in zip(passed, solver.dense_output()(passed).T if passed else ()):
                if self._point.algebraics.size:
                    self(node, values)
                yield np.concatenate((values, self._point.algebraics))

    def __call__(self, fraction: float, states: Array) -> Array:
        self.budget -= 1
        edges, point = self._edges, self._point
        k = bisect_left(edges, fraction, 1, len(edges) - 1) - 1
        if (values := self._levels[self._first + k]) is None:
            local = (fraction - edges[k]) / (edges[k + 1] - edges[k])
            values = np.cos(self._orders * acos(min(max(2 * local - 1, -1.0), 1.0))) @ self._series[self._first + k]
            values = np.minimum(np.maximum(values, self._lower), self._upper)
        values[self._entries] = states
        if self.budget < 0 or not (point.start_at if self._restarts else point.move_to)(values):
            raise _BlowUp
        self._restarts = False
        point.evaluate()
        if not isfinite((rates := self._duration * point.outputs[self._entries]).dot(self._ones)):
            raise _BlowUp
        return rates
