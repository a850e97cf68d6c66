"""Integrating the dynamics under a given control, with SciPy and so independently of the collocation."""

import warnings
from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._model.statement import Statement
from .trajectory import Trajectory

BLOWN_UP = 1e6  # a first guess that grows by this factor is worse than none
GUESS_EVALUATIONS, CHECK_EVALUATIONS = 20_000, 2_000_000


class _BlowUp(Exception):  # noqa: N818
    pass


def simulate(
    statement: Statement, trajectory: Trajectory, names: Sequence[str], accurate: bool
) -> dict[str, Array] | None:
    """These states at t = 0 and the nodes, everything else being as in `trajectory`. None if they blow up.

    The integration restarts in each interval, as a piecewise control may jump between them.
    """
    from scipy.integrate import solve_ivp

    mesh, blocks = trajectory.layout.mesh, trajectory.layout.blocks
    offsets = dict(zip(blocks, np.cumsum([0, *(block.size for block in blocks.values())])))
    entries = np.concatenate([offsets[name] + np.arange(blocks[name].size) for name in names])
    rates = _Rates(
        statement,
        trajectory,
        entries,
        CHECK_EVALUATIONS if accurate else GUESS_EVALUATIONS + 30 * mesh.nodes.size,
    )
    states = [np.concatenate([trajectory.values(name, np.zeros(1))[0] for name in names])]
    sizes = np.concatenate([np.abs(trajectory.values(name, mesh.state_nodes)).max(axis=0) for name in names])
    rates.ceiling = np.inf if accurate else BLOWN_UP * max(sizes.max(), 1.0)
    rtol = 1e-11 if accurate else 1e-7
    atol = 0.01 * rtol * np.where(sizes > 0, sizes, 1.0)
    for interval in range(mesh.intervals):
        rates.enter(interval)
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                run = solve_ivp(rates, (0, 1), states[-1], "LSODA", mesh.points, rtol=rtol, atol=atol)
        except _BlowUp:
            return None
        if not run.success or not np.isfinite(run.y).all():
            return None
        states += list(run.y.T)
    return dict(zip(names, np.split(np.array(states), np.cumsum([blocks[name].size for name in names]), axis=1)))


class _Rates:
    """The right-hand side within one interval, by its own unit of time."""

    def __init__(self, statement: Statement, trajectory: Trajectory, entries: Array, budget: int) -> None:
        self._trajectory, self._entries, self._budget = trajectory, entries, budget
        self.ceiling = np.inf
        layout, mesh = trajectory.layout, trajectory.layout.mesh
        # In an interval, every input is a polynomial: but for the cutting off, and to rounding for a series.
        terms = max(block.per_entry if block.form == "chebyshev" else 0 for block in layout.blocks.values())
        count = max(mesh.degree + 1, min(terms, 16 + 4 * terms // mesh.intervals))
        self._points = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        uncut = {name: np.tile([-np.inf, np.inf], (len(bounds), 1)) for name, bounds in trajectory.bounds.items()}
        smooth = Trajectory(layout, trajectory.x, trajectory.tf, trajectory.parameters, uncut)
        samples = smooth.inputs(statement, mesh.within(self._points)).reshape(mesh.intervals, count, -1)
        self._series = np.linalg.inv(np.cos(np.outer(np.arccos(2 * self._points - 1), np.arange(count)))) @ samples
        self._orders = np.arange(count)
        self._inputs, self._outputs = np.zeros(samples.shape[2]), np.zeros(statement.along.nnz_out(0))
        limits = [
            uncut[name] if block.form != "piecewise" else trajectory.bounds[name]
            for name, block in layout.blocks.items()
            if block.form != "constant"
        ]
        self._lower, self._upper = np.vstack(limits).T
        self._buffer, self._run = statement.along.buffer()
        self._buffer.set_arg(0, self._inputs.data)
        self._buffer.set_res(0, self._outputs.data)

    def enter(self, interval: int) -> None:
        self._here = self._series[interval]
        self._duration = self._trajectory.tf * self._trajectory.layout.mesh.widths[interval]

    def __call__(self, local: float, states: Array) -> Array:
        self._budget -= 1
        if self._budget < 0 or not np.abs(states).max() < self.ceiling:
            raise _BlowUp
        self._inputs[:] = np.cos(self._orders * np.arccos(min(max(2 * local - 1, -1.0), 1.0))) @ self._here
        varying = self._inputs[1 : 1 + self._lower.size]
        varying.clip(self._lower, self._upper, out=varying)
        varying[self._entries] = states
        self._run()
        return self._duration * self._outputs[self._entries]
