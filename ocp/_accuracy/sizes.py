"""What an error is relative to: how much a quantity varies. That depends on neither its unit nor its offset."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .._arrays import Array, finite
from .._model.symbols import Leaf
from .._transcription.smoothing import ZERO
from .._transcription.trajectory import Trajectory
from .local import LocalErrors

ROUNDING = 100 * np.finfo(float).eps
CANCELLED = 1e-3  # a quantity whose terms cancel to less than this share of them is measured against that share
CONSTANT_WITHIN = 100.0  # a state that varies by less than this multiple of its defects is constant
LOCAL = 10.0  # where a quantity moves little or is small, it is measured against this multiple of that
QUIET = 1e-6  # but against no less than this share of its variation


class Sizes:
    def __init__(self, phases: Sequence[LocalErrors], trajectory: Trajectory, defects: Sequence[Array]) -> None:
        """`defects` are what the NLP's solution leaves of them in each phase: the largest, by interval and state."""
        self._horizon, scales = np.ptp(trajectory.knots), trajectory.scales
        lows: dict[Leaf, float] = defaultdict(lambda: np.inf)
        highs: dict[Leaf, float] = defaultdict(lambda: -np.inf)
        for phase in phases:
            for leaf, low, high in zip(
                phase.dynamics.free, phase.samples.free.min(axis=0), phase.samples.free.max(axis=0)
            ):
                lows[leaf], highs[leaf] = min(lows[leaf], low), max(highs[leaf], high)
        self._variation = {leaf: highs[leaf] - lows[leaf] for leaf in lows}
        self._noise = {leaf: ROUNDING * max(highs[leaf], -lows[leaf]) for leaf in lows}
        for leaf in (leaf for leaf in lows if leaf.name in scales):
            self._noise[leaf] += ZERO * scales[leaf.name][leaf.entry]
        least: dict[Leaf, float] = defaultdict(float)
        for phase in phases:
            samples, leaves = phase.samples, [*phase.dynamics.states, *phase.dynamics.algebraics]
            terms = self._driven(phase, self.variation(phase.dynamics.free)).max(axis=0)
            noise = self._driven(phase, ROUNDING * np.abs(samples.free)).max(axis=0)
            for leaf, own_terms, own_noise in zip(leaves, terms, noise):
                least[leaf] = max(least[leaf], CANCELLED * own_terms)
                self._noise[leaf] = max(self._noise[leaf], own_noise)
        self._variation |= {leaf: max(self._variation[leaf], size) for leaf, size in least.items()}
        for phase, own in zip(phases, defects):
            stiffness = np.abs(phase.by_interval(phase.samples.diagonal(slice(0, own.shape[1]), 0))).min(axis=1)
            for leaf, moves in zip(phase.dynamics.states, (own / (1 + phase.widths[:, None] * stiffness)).T):
                is_still = self._variation[leaf] <= CONSTANT_WITHIN * moves.sum()
                self._noise[leaf] = max(self._noise[leaf], CONSTANT_WITHIN * moves.sum() if is_still else moves.max())

    def variation(self, leaves: Sequence[Leaf]) -> Array:
        """Over the horizon."""
        return np.array([self._variation[leaf] for leaf in leaves])

    def noise(self, leaves: Sequence[Leaf]) -> Array:
        """The error that no mesh removes."""
        return np.array([self._noise[leaf] for leaf in leaves])

    def local(self, phase: LocalErrors) -> Array:
        """For each interval and state: the variation if it, and all that drives it, went on as they do there."""
        dynamics, n = phase.dynamics, len(phase.dynamics.states)
        whole, widths = self.variation(dynamics.free), np.maximum(phase.widths, 1e-300)[:, None]
        own = np.minimum(np.ptp(phase.by_interval(phase.samples.free), axis=1) / widths * self._horizon, whole)
        driven = phase.by_interval(self._driven(phase, np.repeat(own, phase.points.size, axis=0))).max(axis=1)
        return (LOCAL * np.maximum(own[:, :n], driven[:, :n])).clip(QUIET * whole[:n], whole[:n])

    def of_algebraics(self, phase: LocalErrors) -> Array:
        """For each interval and algebraic variable: its variation, or less where it is decades smaller than that."""
        own = phase.by_interval(phase.samples.free)[:, :, len(phase.dynamics.states) : phase.errors.shape[2]]
        whole = self.variation(phase.dynamics.algebraics)
        return (LOCAL * np.abs(own).max(axis=1)).clip(QUIET * whole, whole)

    def _driven(self, phase: LocalErrors, sizes: Array) -> Array:
        """How far inputs of these sizes move each state and algebraic variable, at each point."""
        dynamics, samples, n = phase.dynamics, phase.samples, len(phase.dynamics.states)
        effects, equations = samples.effect(sizes, others_only=True), dynamics.part("equations")
        states = effects[:, :n] * self._horizon / (1 + self._horizon * np.abs(samples.diagonal(slice(0, n), 0)))
        slopes = np.abs(samples.diagonal(equations, n))
        own = np.broadcast_to(sizes, samples.free.shape)[:, n : n + slopes.shape[1]]
        return np.hstack((states, np.maximum(effects[:, equations] / np.where(slopes > 0, slopes, np.inf) - own, 0.0)))


def relative(errors: Array, sizes: Array, noise: Array | float = 0.0) -> Array:
    """An error within the noise is none, and one of something that has no size is 1."""
    excess = np.maximum(np.abs(errors) - noise, 0.0)
    return finite(np.where(excess == 0, 0.0, excess / sizes), 1.0)
