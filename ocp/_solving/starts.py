"""The discretisation at the guesses, and that of a solution from a file or from another revision of the model."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

import ctopt

from .._accuracy.refinement import following
from .._arrays import Array
from .._model.guesses import Guess
from .._model.symbols import Leaf
from .._transcription.anchor import Anchor
from .._transcription.collocation import Collocation
from .._transcription.elements import Elements
from .._transcription.junctions import inequalities_of
from .._transcription.layout import Layout
from .._transcription.mesh import Mesh
from .._transcription.start import Guesses, first_point, timing_constants
from .._transcription.timeline import SWITCH, Timeline, arrange
from .._transcription.unknowns import MOST_UNKNOWNS, unknowns_on
from .checks import refuse_missing_data
from .discretisation import Discretisation
from .plan import Plan

COARSE = 0.1  # a mesh with a larger coarseness does not follow the dynamics
PATIENCE = 100  # steps without progress, after which another start is tried
CLEARANCE = 0.1  # as a share of the room between the bounds


@dataclass
class Start:
    """All that a solve from the guesses needs."""

    elements: Elements
    plan: Plan
    p: Array
    guesses: Guesses
    deadline: float = inf
    """The moment at which a simulation is given up."""

    def timeline(self) -> Timeline:
        statement = self.elements.statement
        return arrange(statement, timing_constants(statement, self.p, self.guesses))

    def discretise(self, timeline: Timeline | None = None, adapts: bool = False) -> Discretisation:
        """If the mesh `adapts` and the states are simulated, it is refined until it follows them."""
        mesh = self.plan.mesh(self.elements.statement, timeline or self.timeline())
        discretisation = self._discretised(mesh, self.guesses, False, adapts)[0]
        discretisation.plan = self.plan if discretisation.mesh is mesh else None
        return discretisation

    def as_saved(self, mesh: Mesh, anchor: Anchor | None) -> Discretisation:
        collocation = Collocation(self.elements, mesh)
        fits = anchor and anchor.places.max() < collocation.layout.size
        collocation.anchor = anchor if fits else None
        return Discretisation(collocation, first_point(collocation, self.p, self.guesses)[0], self.p)

    def on(self, mesh: Mesh) -> Discretisation:
        return self._discretised(mesh, self.guesses, False, False)[0]

    def simulated(self, mesh: Mesh, adapts: bool) -> Discretisation | None:
        """With a simulation in place of the states' guesses, if it stays finite.

        The controls keep clear of their bounds, as the solver's will. That also shows the sizes of what they drive.
        """
        statement = self.elements.statement
        bounds = statement.bounds(self.p)
        guesses = dict(self.guesses)
        for name, phases in statement.presence.declarations.items():
            if statement.symbols.quantities[name].kind == "control" and statement.presence.form(name) != "chebyshev":
                guesses |= {(name, k): _inside(guesses.get((name, k)), bounds[name][k]) for k in phases}
        discretisation, is_simulated = self._discretised(mesh, guesses, True, adapts)
        return discretisation if is_simulated else None

    def _discretised(self, mesh: Mesh, guesses: Guesses, simulates: bool, adapts: bool) -> tuple[Discretisation, bool]:
        refuse_missing_data(self.elements.statement, mesh.timeline)
        if (size := unknowns_on(self.elements.statement, mesh)) > MOST_UNKNOWNS:
            raise ValueError(
                f"On {mesh.intervals:,} intervals the model has about {size:,} unknowns, and the limit is "
                f"{MOST_UNKNOWNS:,}. Each time of the data is an edge of the mesh: thin them, or use fewer intervals."
            )
        collocation = Collocation(self.elements, mesh)
        x, steps = first_point(collocation, self.p, guesses, simulates, self.deadline)
        if (
            adapts
            and steps is not None
            and (finer := following(mesh, steps, self.elements.statement.has_choices)) is not mesh
        ):
            return self._discretised(finer, guesses, simulates, False)
        return Discretisation(collocation, x, self.p), steps is not None

    def mesh_like(self, saved: Mesh) -> Mesh | None:
        """A mesh from a file or from another revision of the model, if this model has the same knots."""
        statement, old = self.elements.statement, saved.timeline
        if list(old.phases) != statement.phases:
            return None
        known = old.constants.size == len(statement.timing.constants)
        timeline, switches = arrange(statement, old.constants) if known else self.timeline(), old.kinds == SWITCH
        times = old.times[~switches]
        if timeline.times.size != times.size or (
            times.size > 2 and np.abs(timeline.times - times).max() > old.resolution
        ):
            return None
        if saved.structure and not self._has_inequalities(saved):
            return None
        for name, entry, phase, _, _ in saved.widened:
            if Leaf("value", name, entry) not in statement.dynamics[phase].states:
                return None
        return saved.on(timeline.with_switches(old.times[switches]))

    def _has_inequalities(self, saved: Mesh) -> bool:
        """Whether those that a saved structure speaks of are this model's."""
        assert saved.structure
        statement, own = self.elements.statement, inequalities_of(self.elements)
        if saved.structure.sides.shape[1] != len(own) or np.abs(saved.structure.owners).max() > len(statement.path):
            return False
        return all(
            own[column].is_in(statement, saved.timeline.phase_of[k])
            for k, column in np.argwhere(saved.structure.imposed)
        )

    def adopt(self, layout: Layout, anchor: Anchor | None, result: ctopt.Result) -> Discretisation | None:
        """The discretisation that such a result belongs to, if the model still has its shape."""
        if (mesh := self.mesh_like(layout.mesh)) is None:
            return None
        collocation = Collocation(self.elements, replace(mesh, widened=()))  # they may no longer hold by themselves
        shapes = [
            [(b.name, b.form, b.size, b.per_entry) for b in own.blocks.values()] for own in (layout, collocation.layout)
        ]
        if shapes[0] != shapes[1] or (collocation.size, self.p.size) != (result.g.size, result.p.size):
            return None
        collocation.anchor = anchor
        return Discretisation(collocation, result.x, self.p)


def _inside(guess: Guess | None, bounds: Array) -> Guess:
    lower, upper = bounds.T
    room = CLEARANCE * np.nan_to_num(upper - lower, posinf=0.0)
    known = guess or Guess.line(np.zeros(lower.size), np.zeros(lower.size))
    return Guess(lambda fractions: known.values(fractions).clip(lower + room, upper - room))
