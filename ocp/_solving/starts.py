"""The first solve: from the guesses, or from an earlier solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import ctopt

from .._accuracy.refinement import coarsened
from .._arrays import Array
from .._transcription.collocation import Collocation
from .._transcription.elements import Elements
from .._transcription.layout import Layout
from .._transcription.mesh import Mesh
from .._transcription.start import Guesses, first_point, timing_constants
from .._transcription.timeline import SWITCH, Timeline, arrange
from .checks import refuse_missing_data
from .discretisation import Discretisation
from .ordering import is_in_order, mesh_on, settled
from .plan import FIRST_INTERVALS, Plan
from .solved import Settings, Solved

WORTH_REBUILDING = 0.75  # a coarser mesh is taken only if it has at most this share of the intervals


@dataclass
class Start:
    """All that a solve from the guesses needs."""

    elements: Elements
    plan: Plan
    p: Array
    guesses: Guesses

    def timeline(self) -> Timeline:
        statement = self.elements.statement
        return arrange(statement, timing_constants(statement, self.p, self.guesses))

    def discretise(self, timeline: Timeline | None = None) -> Discretisation:
        discretisation = self.on(self.plan.mesh(self.elements.statement, timeline or self.timeline()))
        discretisation.plan = self.plan
        return discretisation

    def on(self, mesh: Mesh) -> Discretisation:
        refuse_missing_data(self.elements.statement, mesh.timeline)
        collocation = Collocation(self.elements, mesh)
        return Discretisation(collocation, first_point(collocation, self.p, self.guesses)[0], self.p)

    def solve(self, method: Any, settings: Settings, x0: Any = None, warm: Any = None) -> Solved:
        def afresh(timeline: Timeline | None, *start: Any) -> Solved:
            discretisation = self.discretise(timeline)
            problem = discretisation.problem
            return Solved.of(
                discretisation, ctopt.solve(problem, discretisation.method(method), *start, **settings.keywords())
            )

        solved = afresh(None, x0, None, warm)
        from_guesses = method == "auto" and warm is None and x0 is None
        solved = settled(solved, settings, afresh)
        if solved.status in ("infeasible", "stalled") and settings.mesh_tol and from_guesses:
            finer = self.on(solved.mesh.split(np.full(solved.mesh.intervals, 4)))
            if (again := ctopt.solve(finer.problem, "simultaneous", **settings.keywords())).success:
                return settled(Solved.of(finer, again), settings)
        return solved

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
        return saved.on(timeline.with_switches(old.times[switches]))

    def adopt(self, layout: Layout, result: ctopt.Result) -> Discretisation | None:
        """The discretisation that such a result belongs to, if the model still has its shape."""
        if (mesh := self.mesh_like(layout.mesh)) is None:
            return None
        collocation = Collocation(self.elements, mesh)
        shapes = [
            [(b.name, b.form, b.size, b.per_entry) for b in own.blocks.values()] for own in (layout, collocation.layout)
        ]
        if shapes[0] != shapes[1] or (collocation.size, self.p.size) != (result.g.size, result.p.size):
            return None
        return Discretisation(collocation, result.x, self.p)


def resume(
    old: Discretisation, result: ctopt.Result, plan: Plan, p: Array, method: Any, settings: Settings, x0: Any
) -> Solved:
    """Go on from a solution: on its own mesh if that adapts, and else on the plan's."""
    mesh, statement = old.mesh, old.statement
    if not is_in_order(old, result.x, p):
        timeline = arrange(statement, old.constants(result.x, p))
        mesh = mesh_on(timeline, old, result.x, result.p) if settings.mesh_tol else plan.mesh(statement, timeline)
    elif not settings.mesh_tol and old.plan != plan:
        planned = plan.mesh(statement, arrange(statement, old.constants(result.x, p)))
        mesh = mesh if planned.same_as(mesh) else planned
    elif settings.mesh_tol and not np.array_equal(p, result.p):
        mesh = _thinned(old, result, settings.mesh_tol)
    discretisation, warm = (old, result) if mesh is old.mesh else old.moved_to(mesh, result, p)
    if not settings.mesh_tol:
        discretisation.plan = plan
    found = ctopt.solve(discretisation.problem, discretisation.method(method), x0, p, warm, **settings.keywords())
    return settled(Solved.of(discretisation, found), settings)


def _thinned(discretisation: Discretisation, result: ctopt.Result, tolerance: float) -> Mesh:
    """The mesh less what earlier solutions needed and this one does not."""
    mesh = discretisation.mesh
    coarser = coarsened(mesh, discretisation.estimate(result, 0.0).errors, tolerance, 1 / FIRST_INTERVALS)
    return coarser if coarser.intervals <= WORTH_REBUILDING * mesh.intervals else mesh
