"""The sizes of a state that grows from a seed, as an epidemic does from one case.

In the units of its peak, the seed would be lost in the solver's regularisation, and with it all that follows.
"""

from collections.abc import Mapping

import numpy as np

from .._arrays import Array
from .._transcription.collocation import Collocation
from .._transcription.trajectory import Trajectory
from .local import Linearisation

SEED = 1e-5  # a state is a seed where it is below this share of what it grows to
HEADROOM = 100.0  # its size there, as a multiple of its value
LEAST = 1e-40  # as a share of the scale
SPAN, LINKS = 0.05, 3  # what other quantities can do to it in this share of the horizon, through so many others


def local_scales(collocation: Collocation, trajectory: Trajectory, scales: Mapping[str, Array]) -> Array:
    """For each unknown: the scale of its entry, or less where that is a seed which nothing else can move much."""
    blocks, mesh = collocation.layout.blocks, collocation.mesh
    found = np.concatenate([np.repeat(scales[name], block.per_entry) for name, block in blocks.items()])
    for quantity in collocation.statement.symbols.of_kind("algebraic"):
        if block := blocks.get(quantity.name):  # one that is positive through many decades may stand in a logarithm
            own = block.unknowns(trajectory.x)
            spans = (own.min(axis=0) > 0) & (own.min(axis=0) < SEED * own.max(axis=0))
            least = SEED * own.max(axis=0)
            for dynamics in collocation.statement.dynamics if spans.any() else ():
                least[[leaf.entry for leaf in dynamics.bent_algebraics if leaf.name == block.name]] = 0.0
            found[block.places] = np.where(spans, np.maximum(own, least), block.unknowns(found)).T.ravel()
    ahead = np.zeros(found.size)
    for block in (block for block in blocks.values() if block.form == "state"):
        ahead[block.places] = np.maximum.accumulate(np.abs(block.unknowns(trajectory.x))[::-1])[::-1].T.ravel()
    for k, dynamics in enumerate(collocation.statement.dynamics):
        intervals, n = mesh.of_phase(k), len(dynamics.states)
        if not n:
            continue
        columns = np.stack([blocks[leaf.name].columns(leaf.entry, intervals) for leaf in dynamics.states], 2)
        own, later = np.abs(trajectory.x[columns]).max(axis=1), ahead[columns[:, -1]]
        is_seed = (own > 0) & (own < SEED * later) & (later > SEED * own.max(axis=0))  # what has decayed is noise
        if not is_seed.any():
            continue
        small = is_seed.any(axis=0) & (own > 0) & (own < later)
        whole = [scales[leaf.name][leaf.entry] if leaf.name in scales else 0.0 for leaf in dynamics.free]
        sizes = np.tile(whole, (intervals.size * mesh.degree, 1))
        sizes[:, :n] = np.where(small, own, sizes[0, :n]).repeat(mesh.degree, axis=0)
        samples, span = Linearisation(dynamics, trajectory, mesh.nodes(intervals)), SPAN * np.ptp(trajectory.knots)
        spans = span / (1 + span * np.abs(samples.diagonal(slice(0, n), 0)))
        for _ in range(LINKS):
            sizes[:, :n] = np.maximum(sizes[:, :n], spans * samples.effect(sizes, others_only=True)[:, :n])
        # A rate that the unknowns do not explain is forced by time, and then nothing grows from the value.
        forced = np.abs(samples.outputs[:, :n]) > 2 * samples.effect(sizes)[:, :n]
        limits = np.where(forced, np.inf, HEADROOM * sizes[:, :n]).reshape(intervals.size, mesh.degree, n)
        np.minimum.at(found, columns, np.fmax(limits.max(axis=1, keepdims=True), LEAST * found[columns]))
    return found
