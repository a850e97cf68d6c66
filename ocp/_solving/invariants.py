"""Bounds that no trajectory can reach, as a concentration that decays never reaches 0.

Where a state's rate is zero on its bound whatever else happens, that bound is itself a trajectory, and no other meets
it. Only the errors of a mesh do. The bound then holds the controls back for nothing, and leaves the NLP no interior.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import takewhile

import casadi as ca
import numpy as np

from .._accuracy.turns import ON_BOUND
from .._arrays import Array, evaluate
from .._model.dynamics import Dynamics
from .._model.inequalities import Inequality
from .._transcription.structure import LOWER, UPPER
from .ordering import settled
from .solved import Settings, Solved
from .switches import released

OVERSHOOTS = np.geomspace(ON_BOUND, 1.0, 13)  # as shares of the state's variation


def with_room(solved: Solved, settings: Settings, patience: float = np.inf) -> Solved:
    """Solved again with room beyond those that it has reached. The error estimate still counts their violation."""
    if solved.mesh.is_chosen or not (reached := list(_reached(solved))):
        return solved
    mesh = released(solved) if solved.mesh.structure else solved.mesh
    other = settled(solved.on(replace(mesh, widened=(*mesh.widened, *reached)), settings, patience), settings)
    return other if other.success else solved


def _reached(solved: Solved) -> Iterator[tuple[str, int, int, int, float]]:
    collocation, mesh = solved.discretisation.collocation, solved.mesh
    trajectory = solved.trajectory
    for phase, dynamics in enumerate(collocation.statement.dynamics):
        for k, leaf in enumerate(dynamics.states):
            values = trajectory.x[trajectory.layout.blocks[leaf.name].columns(leaf.entry, mesh.of_phase(phase))]
            bounds, variation = collocation.limits_of(Inequality(leaf, None), phase, trajectory.bounds), np.ptp(values)
            for side, bound in zip((LOWER, UPPER), bounds):
                gaps = side * (bound - values)
                if gaps.min() <= ON_BOUND * variation < gaps[0, 0] and _is_at_rest(dynamics, k, side):
                    inputs = trajectory.columns(dynamics.inputs, mesh.nodes(mesh.of_phase(phase)), raw=True)
                    leads_back = partial(_leads_back, dynamics, inputs, k, bound)
                    if safe := list(takewhile(leads_back, side * variation * OVERSHOOTS)):
                        yield leaf.name, leaf.entry, phase, side, float(abs(safe[-1])) / 2


def _is_at_rest(dynamics: Dynamics, k: int, side: int) -> bool:
    """Whether the rate of this state is zero on its bound, as a formula."""
    leaf = dynamics.states[k]
    bound = dynamics.declarations[leaf.name].limits[leaf.entry, int(side > 0)]
    return bool(ca.substitute(dynamics.rates[k], dynamics.symbols.symbol(leaf), bound).is_zero())


def _leads_back(dynamics: Dynamics, inputs: Array, k: int, bound: float, excess: float) -> bool:
    """Whether the state returns from so far beyond its bound. Past a pole it does not, and past a root it cannot."""
    inputs = inputs.copy()
    inputs[:, k] = bound + excess
    outputs = evaluate(dynamics.linearised[0], inputs)
    return bool(np.isfinite(outputs).all() and np.all(outputs[:, k] * excess <= 0))
