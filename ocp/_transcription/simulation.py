"""Integrating the dynamics under a given control, with SciPy and so independently of the collocation."""

import time
from collections.abc import Collection
from dataclasses import replace

import casadi as ca
import numpy as np

from .._arrays import Array
from .._model.dynamics import Dynamics
from .._model.statement import Statement
from .mesh import Places
from .polynomials import chebyshev_points, radau
from .trajectory import Trajectory

BLOWN_UP = 1e6  # a first guess that grows by this factor is worse than none
GUESS_EVALUATIONS, CHECK_EVALUATIONS = 20_000, 2_000_000
NEWTON_STEPS = 30


class _BlowUp(Exception):  # noqa: N818
    pass


def simulate(
    statement: Statement,
    trajectory: Trajectory,
    chosen: Collection[tuple[str, int]],
    accurate: bool,
    ceiling: float = BLOWN_UP,
    deadline: float = np.inf,
) -> Array | None:
    """x with simulated values for the chosen states, each named with a phase. None if they blow up or time is up.

    The integration restarts in each interval, as a piecewise control may jump between them.
    """
    from scipy.integrate import solve_ivp

    mesh, blocks, x = trajectory.mesh, trajectory.layout.blocks, trajectory.x.copy()
    budget = CHECK_EVALUATIONS if accurate else GUESS_EVALUATIONS + 30 * mesh.intervals * mesh.degree
    rtol = 1e-11 if accurate else 1e-7
    for k, dynamics in enumerate(statement.dynamics):
        entries = [i for i, leaf in enumerate(dynamics.states) if (leaf.name, k) in chosen]
        if not entries:
            continue
        leaves, intervals = [dynamics.states[i] for i in entries], mesh.of_phase(k)
        firsts = np.array(
            [
                blocks[name].offset + entry * blocks[name].per_entry + blocks[name].first[intervals]
                for _, name, entry, *_ in leaves
            ]
        )
        before = replace(trajectory, x=x.copy())
        for leaf, first in zip(leaves, firsts[:, 0]):
            if (leaf, k) in statement.lives.jumps:
                x[first] = before.constant(statement.lives.jumps[leaf, k])[0]
        # A state that grows from a seed needs an absolute tolerance that follows its size.
        sizes = np.abs(trajectory.x[firsts[:, :, None] + np.arange(mesh.degree + 1)]).max(axis=2)
        largest = sizes.max(axis=1, keepdims=True)
        sizes = np.where(largest > 0, np.maximum(sizes, 1e-12 * largest) if accurate else largest, np.ones_like(sizes))
        rates = _Rates(dynamics, trajectory, intervals, np.array(entries), budget)
        rates.ceiling = np.inf if accurate else ceiling * max(largest.max(), np.abs(x[firsts[:, 0]]).max(), 1.0)
        for j, first in enumerate(firsts.T):
            rates.enter(j, restart=accurate or j == 0)
            try:
                with np.errstate(all="ignore"):
                    run = solve_ivp(
                        rates, (0, 1), x[first], "LSODA", radau(mesh.degree), rtol=rtol, atol=0.01 * rtol * sizes[:, j]
                    )
            except (_BlowUp, UserWarning):  # LSODA warns when it fails, and the user may have made warnings errors
                return None
            if not run.success or not np.isfinite(run.y).all() or time.perf_counter() > deadline:
                return None
            x[first[:, None] + np.arange(1, mesh.degree + 1)] = run.y
        budget = rates.budget
    return x


class Point:
    """A phase's outputs at one point, whose `inputs` are changed in place."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.inputs, self.outputs = np.zeros(len(dynamics.inputs)), np.zeros(dynamics.outputs.numel())
        count = len(dynamics.algebraics)
        self.algebraics = self.inputs[len(dynamics.states) :][:count]
        self._system = np.zeros((count + 1, count))
        self._buffers = [dynamics.along.buffer()]
        if count:
            jacobian = ca.jacobian(dynamics.equations, dynamics.symbols.column(dynamics.algebraics))
            self._buffers.append(
                dynamics.function("system", ca.densify(ca.horzcat(jacobian, dynamics.equations))).buffer()
            )
        for (buffer, _), result in zip(self._buffers, (self.outputs, self._system.reshape(-1))):
            buffer.set_arg(0, self.inputs.data)
            buffer.set_res(0, result.data)
        self.evaluate = self._buffers[0][1]

    def make_consistent(self) -> bool:
        """Solves for the algebraic variables by Newton's method, from their present values."""
        last = np.inf
        for _ in range(NEWTON_STEPS if self.algebraics.size else 0):
            self._buffers[1][1]()
            try:
                step = np.linalg.solve(self._system[:-1].T, self._system[-1])
            except np.linalg.LinAlgError:
                return False
            self.algebraics -= step
            size, scale = np.abs(step).max(), np.abs(self.algebraics).max()
            if (
                np.all(np.abs(step) <= 1e-9 * np.abs(self.algebraics))
                or last <= size <= 1e-6 * scale
                or size <= 1e-12 * last < np.inf
            ):
                return True
            last = size
        return not self.algebraics.size


class _Rates:
    """The right-hand side within one interval, by its own unit of time."""

    def __init__(
        self, dynamics: Dynamics, trajectory: Trajectory, intervals: Array, entries: Array, budget: int
    ) -> None:
        self._entries, self.budget, self.ceiling = entries, budget, np.inf
        self._durations, self._point = np.diff(trajectory.edges)[intervals], Point(dynamics)
        # In an interval, every input is a polynomial: but for the cutting off, and to rounding for a series.
        terms = max(declaration.terms for declaration in dynamics.declarations.values())
        count = max(trajectory.mesh.degree + 1, 4, min(terms, 16 + 4 * terms // intervals.size))
        points, self._orders = chebyshev_points(count), np.arange(count)
        samples = trajectory.columns(dynamics.inputs, Places.within(intervals, points), cut=False)
        self._series = np.linalg.inv(np.cos(np.outer(np.arccos(2 * points - 1), self._orders))) @ samples.reshape(
            intervals.size, count, -1
        )
        phase = trajectory.mesh.phase[intervals[0]]
        limits = [
            trajectory.bounds[leaf.name][phase, leaf.entry] if leaf in dynamics.controls else (-np.inf, np.inf)
            for leaf in dynamics.inputs
        ]
        self._lower, self._upper = np.array(limits).T

    def enter(self, interval: int, restart: bool) -> None:
        """On a `restart`, the algebraic variables are sought from the trajectory's own."""
        self._here, self._duration = self._series[interval], self._durations[interval]
        if restart:
            self._point.inputs[:] = np.cos(self._orders * np.pi) @ self._here

    def __call__(self, local: float, states: Array) -> Array:
        self.budget -= 1
        if self.budget < 0 or not np.abs(states).max() < self.ceiling:
            raise _BlowUp
        point, algebraics = self._point, self._point.algebraics.copy()
        values = np.cos(self._orders * np.arccos(min(max(2 * local - 1, -1.0), 1.0))) @ self._here
        values.clip(self._lower, self._upper, out=point.inputs)
        point.inputs[self._entries], point.algebraics[:] = states, algebraics
        if not point.make_consistent():
            raise _BlowUp
        point.evaluate()
        if not np.isfinite(rates := self._duration * point.outputs[self._entries]).all():
            raise _BlowUp
        return rates
