"""Controls that do their work in a brief part of the horizon, and those that would do it in no time at all."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._model.symbols import Leaf
from .._transcription.trajectory import Trajectory
from .local import LocalErrors

BRIEF = 0.01  # as a share of the horizon
STEEP = 0.3  # a change from one node to the next, as a share of the variation


def time_that_matters(trajectory: Trajectory, leaf: Leaf) -> float:
    """As a share of the horizon: the duration of a brief pulse, and all of it from ten times `BRIEF` on."""
    duration = float(_activity(trajectory, leaf)[1].sum())
    return min(duration * (1 + duration / BRIEF), 1.0) if duration > 0 else 1.0


def is_impulse(phases: Sequence[LocalErrors], trajectory: Trajectory, leaf: Leaf) -> bool:
    """Whether the control does much of its work in one very short interval, with no bound ahead, and a state leaps."""
    block, (deviations, areas) = trajectory.layout.blocks[leaf.name], _activity(trajectory, leaf)
    peak = int(np.abs(deviations).argmax())
    interval = np.repeat(np.arange(block.terms.size), block.terms)[peak]
    own = areas[block.first[interval] :][: block.terms[interval]].sum()
    phase = trajectory.mesh.phase[interval]
    bound = trajectory.bounds[leaf.name][phase, leaf.entry, int(deviations[peak] > 0)]
    if not (np.isinf(bound) and own < BRIEF**2 and 4 * own > areas.sum() > 0):
        return False
    if np.abs(np.diff(deviations)).max() < STEEP:  # the nodes follow it, as in a thin layer
        return False
    # A state that settles within the interval, as a quick actuator does, only follows the control.
    errors, states = phases[phase], phases[phase].dynamics.states
    rates = errors.by_interval(errors.samples.diagonal(slice(0, len(states)), 0))[k := interval - errors.intervals[0]]
    settles = errors.widths[k] * rates.max(axis=0) < -1
    return any(_leaps(trajectory, state, interval) for state, own in zip(states, settles) if not own)


def _leaps(trajectory: Trajectory, state: Leaf, interval: int) -> bool:
    block = trajectory.layout.blocks[state.name]
    inside, values = trajectory.x[block.columns(state.entry, np.array([interval]))], block.unknowns(trajectory.x)
    return bool(
        np.ptp(inside) > BRIEF * max(np.ptp(values[:, state.entry]), trajectory.scales[state.name][state.entry])
    )


def _activity(trajectory: Trajectory, leaf: Leaf) -> tuple[Array, Array]:
    """At each node: the deviation from the median, as a share of the variation, and its area over the horizon."""
    block = trajectory.layout.blocks[leaf.name]
    values, weights = block.unknowns(trajectory.x)[:, leaf.entry], block.own_weights(trajectory.edges)
    order = values.argsort()
    median = values[order[np.argmax(weights[order].cumsum() >= weights.sum() / 2)]]
    deviations = (values - median) / (np.ptp(values) or 1.0)
    return deviations, np.abs(deviations) * weights / (weights.sum() or 1.0)
