"""What becomes of the local errors: they grow or fade along the dynamics, and the optimal control answers them.

The exact solution meets the collocation's equations but for small defects. The NLP's linear response to those
is the error at the nodes. That holds for boundary-value problems and unstable dynamics, where integrating
forward would not. By symmetry, the response to a force at the worst node says which defects are to blame.
"""

from collections.abc import Sequence

import numpy as np

import ctopt

from .._arrays import Array
from .._model.statement import Statement
from .._model.symbols import Leaf
from .._transcription.collocation import Collocation
from .._transcription.timeline import SWITCH
from .local import LocalErrors
from .sizes import Sizes, relative


class Growth:
    """`error` is the largest accumulated error, relative to the variation of its state, which is `leaf`."""

    def __init__(
        self, collocation: Collocation, result: ctopt.Result, phases: Sequence[LocalErrors], sizes: Sizes
    ) -> None:
        self._collocation, self._result, self._defects = collocation, result, np.zeros(collocation.size)
        self.error, self.leaf, self._column = 0.0, Leaf("value"), 0
        at_nodes = [phase.at_nodes() for phase in phases]
        for phase, (_, defects) in zip(phases, at_nodes):
            for k, leaf in enumerate(phase.dynamics.states):
                self._defects[collocation.rows.defects[leaf].node_rows(phase.intervals)] = defects[:, :, k].ravel()
        if not (self._defects.any() and np.isfinite(self._defects).all()):
            return
        change, degree = result.response(rows=-self._defects)[0], collocation.mesh.degree
        # A node that slides with a switch takes another value, though the trajectory stays as it is.
        mesh, fixed = collocation.mesh, collocation.mesh.timeline.kinds != SWITCH
        knots = collocation.knots(result.x, result.p)
        shifts = collocation.knots(result.x + change, result.p) - knots
        slides = mesh.edges(shifts - np.interp(knots, knots[fixed], shifts[fixed]))
        for phase, (own, _) in zip(phases, at_nodes):
            own = own + phase.rates * mesh.nodes(phase.intervals).among(slides).reshape(-1, degree, 1)
            for k, leaf in enumerate(phase.dynamics.states):
                block = collocation.layout.blocks[leaf.name]
                if collocation.statement.symbols.kind(leaf) == "state":
                    columns = block.columns(leaf.entry, phase.intervals)[:, 1:]
                    errors = relative(change[columns] - own[:, :, k], sizes.variation([leaf]), sizes.noise([leaf]))
                    if errors.max() > self.error:
                        self.error, self.leaf, self._column = float(errors.max()), leaf, columns.flat[errors.argmax()]

    def blame(self) -> Array:
        """For each interval, from 0 to 1: the root of its part in the error, as many small parts add up."""
        collocation = self._collocation
        weights = self._result.response(gradient=np.eye(1, collocation.layout.size, self._column)[0])[1]
        products, parts = np.nan_to_num(weights * self._defects), np.zeros(collocation.mesh.intervals)
        for run in collocation.rows.defects.values():
            parts[run.intervals] += products[run.at_nodes].reshape(-1, run.degree).sum(axis=1)
        return np.sqrt(np.abs(parts) / np.abs(parts).max()) if parts.any() else np.ones(parts.size)


def forward(statement: Statement, phases: Sequence[LocalErrors], sizes: Sizes) -> tuple[float, Leaf | None]:
    """The largest error of a state when the dynamics are integrated under the solution's control, and that state."""
    carried: dict[Leaf, float] = {}
    worst: tuple[float, Leaf | None] = 0.0, None
    for phase in phases:
        states = phase.dynamics.states
        errors = phase.accumulated(np.array([carried.get(leaf, 0.0) for leaf in states]))
        carried = dict(zip(states, errors[-1, -1]))
        largest = relative(np.abs(errors).max(axis=(0, 1)), sizes.variation(states), sizes.noise(states))
        for leaf, error in zip(states, largest.tolist()):
            if error > worst[0] and statement.symbols.kind(leaf) == "state":
                worst = error, leaf
    return worst
