"""Bounds that no trajectory can reach, as a concentration that decays never reaches 0.

Where a state's rate is zero on its bound whatever else happens, that bound is itself a trajectory, and no other meets
it. Only the errors of a mesh do. The bound then holds the controls back for nothing, and leaves the NLP no interior.
"""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from .._accuracy.turns import ON_BOUND
from .._arrays import evaluate
from .._model.inequalities import Inequality
from .._transcription.junctions import Active
from .._transcription.structure import LOWER, UPPER
from .ordering import settled
from .solved import Settings, Solved
from .switches import released


def without_invariant_bounds(solved: Solved, settings: Settings, patience: float = np.inf) -> Solved:
    """Solved again without those that it has reached. The error estimate still counts their violation."""
    reached = frozenset(_reached(solved)) - solved.discretisation.collocation.left_out
    if not reached or solved.mesh.is_chosen:
        return solved
    start = solved._replace(discretisation=solved.discretisation.leaving_out(reached))
    other = settled(start.on(released(solved) if solved.mesh.structure else solved.mesh, settings, patience), settings)
    return other if other.success else solved


def _reached(solved: Solved) -> Iterator[Active]:
    discretisation, mesh = solved.discretisation, solved.mesh
    statement, trajectory = discretisation.statement, discretisation.trajectory(solved.result.x, solved.result.p)
    for phase, dynamics in enumerate(statement.dynamics):
        for k, leaf in enumerate(dynamics.states):
            values = trajectory.x[trajectory.layout.blocks[leaf.name].columns(leaf.entry, mesh.of_phase(phase))]
            for side, bound in zip((LOWER, UPPER), trajectory.bounds[leaf.name][phase, leaf.entry]):
                gaps, close = side * (bound - values), ON_BOUND * np.ptp(values)
                if not gaps.min() <= close < gaps[0, 0]:
                    continue
                limit = dynamics.declarations[leaf.name].limits[leaf.entry, int(side > 0)]
                if ca.substitute(dynamics.rates[k], statement.symbols.symbol(leaf), limit).is_zero():
                    # A bound that guards a root or a logarithm stays.
                    beyond = trajectory.columns(dynamics.inputs, mesh.nodes(mesh.of_phase(phase)), raw=True)
                    beyond[:, k] = bound + side * close
                    if np.isfinite(evaluate(dynamics.linearised[0], beyond)).all():
                        yield Active(Inequality(leaf, None), phase, side)
