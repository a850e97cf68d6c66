"""The mesh loop: solve, estimate, read the arcs, refine. docs/accuracy.md has it as pseudocode."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from math import inf
from typing import NamedTuple

import ctopt

from .._accuracy.estimate import Estimate
from .._accuracy.pontryagin import Better
from .._accuracy.refinement import raised, refined, steppable, stepped, with_causes
from .._transcription.mesh import Mesh
from .._transcription.unknowns import MOST_UNKNOWNS, unknowns_on
from . import signs, switches
from .angles import unwrapped
from .branches import on_one_branch
from .caveats import caveats, far_value, left_unused
from .invariants import with_room
from .ordering import settled
from .solved import Settings, Solved
from .starts import PATIENCE

MOST_ADAPTED = 4000  # intervals, beyond one for each segment
ROUNDS = 40
REPEATS = 2  # of one sequence of arcs: as it was first read, and with its times read again
MOST_DIPS = 3
LEAST_PROGRESS = 8.0  # a refinement that lowers the error by a smaller factor has stalled
CLEARER = 100.0  # after arcs have failed, they are read again once the error has fallen by this factor

Afresh = Callable[[Mesh], Solved]
"""Solves on a mesh from the guesses."""


class State(NamedTuple):
    solved: Solved
    cost: float = inf
    error: float = inf
    """Both as they were before the last refinement."""
    surprises: tuple[float, ...] = ()
    """How far each refinement has moved the cost, as a multiple of the error before it."""
    cost_scale: float = inf
    """The least so far. It grows with the costates, which need not converge."""
    tried: tuple[Hashable, ...] = ()
    """The sequences of arcs that have been imposed."""
    legible: float = inf
    """Arcs are read only while the error is below this."""
    has_new_arcs: bool = False
    """Whether they are the last change."""
    is_verified: bool = False
    """Whether the present arcs have passed the check of their multipliers."""
    creeps: int = 0
    """The refinements in a row that have only moved a slight error on to the next interval. Later ones aim lower."""
    dips: int = 0
    """The refinements for states that have sunk."""

    def has_settled(self, tolerance: float) -> bool:
        """Whether the last refinement has left the cost within the tolerance."""
        return abs(self.solved.result.f - self.cost) <= tolerance * self.solved.cost_scale

    @property
    def understatement(self) -> float:
        """The last of the `surprises`, or a larger one that has come twice. One alone may be another local optimum.

        The estimate is linear in the defects. At the edge of what the controls can reach, the cost goes as their root.
        """
        return max([1.0, *self.surprises[-1:], *sorted(self.surprises)[-2:-1]])

    def is_flat(self, tolerance: float) -> bool:
        """Whether the cost has settled, and leaves the finer detail of the controls open."""
        return self.solved.result.kind is ctopt.Kind.DEGENERATE and self.has_settled(tolerance)


def refine(solved: Solved, settings: Settings, afresh: Afresh | None = None) -> Solved:
    """A solution within `mesh_tol`, or else the last one with the reason why it is not."""
    if not (tolerance := settings.mesh_tol):
        return solved
    if solved.success and not solved.mesh.structure:  # or the mesh would be refined for the wrong optimum first
        solved = _compared(solved, settings)[0] or solved
    # Rough controls come from a solve that had settled.
    state = State(solved, solved.result.f if solved.mesh.rough or solved.discretisation.collocation.anchor else inf)
    for _ in range(ROUNDS):
        if not (solved := state.solved).success or not (solved := on_one_branch(solved, settings)).success:
            return solved
        state = state._replace(solved=(solved := unwrapped(with_room(solved, settings))))
        has_settled = state.has_settled(tolerance)
        estimate = solved.discretisation.estimate(solved.result, tolerance, has_settled)
        error = estimate.largest * state.understatement
        is_accurate = error <= tolerance
        if names := ", ".join(estimate.undetermined):
            return solved.failing(ctopt.Status.STALLED, f"The equations do not determine {names}: they are dependent.")
        state = _with_arcs(state, estimate, settings)
        if state.solved is solved and (is_accurate or has_settled):
            state = _verified(state, estimate, settings)
        if state.solved is not solved:
            continue
        if settings.was_stopped:
            return solved.failing(ctopt.Status.STOPPED, "Stopped by the callback.")
        if (is_accurate or has_settled) and (names := ", ".join(estimate.impulses)):
            message = f"{names} grows to an impulse as the mesh gets finer, so there may be no minimum."
            return solved.failing(ctopt.Status.STALLED, f"{message} Give it a bound, or a cost.")
        if names := ", ".join(sorted(estimate.sunk)):
            if state.dips < MOST_DIPS:
                state = _refined(state._replace(dips=state.dips + 1), estimate, error, settings, None)
                if state.solved.success or settings.is_halted:
                    continue
            message = f"{names} sinks by more decades than the solver can follow, and then grows again."
            return solved.failing(ctopt.Status.STALLED, f"{message} Make its logarithm the state.")._replace(
                error=error
            )
        if not is_accurate:
            state = _refined(state, estimate, error, settings, afresh)
            continue
        other, better = _compared(solved, settings)
        if not other:
            message = solved.message + caveats(solved, estimate, better, tolerance)
            if (unused := left_unused(solved)) > max(error, tolerance):
                error, message = unused, f"{message} The solver's own tolerance leaves {unused:.0e} of the cost open."
            return solved._replace(error=error, errors=estimate.errors, message=message)
        state = State(other, tried=state.tried)
    message = f"{_shortfall(estimate, error, tolerance)}, after the limit of {ROUNDS} meshes. Raise mesh_tol."
    return state.solved.failing(ctopt.Status.LIMIT, message) if state.solved.success else state.solved


def _with_arcs(state: State, estimate: Estimate, settings: Settings) -> State:
    """With the arcs that the solution shows, if they are new, and cost no more than its error explains."""
    assert settings.mesh_tol
    solved, error, statement = state.solved, estimate.largest, state.solved.discretisation.statement
    if solved.mesh.is_chosen or statement.timing.lags:  # a lag would echo each free switch
        return state
    if not settings.finds_arcs or solved.is_saddle or solved.mesh.rough or error >= state.legible:
        return state
    is_done = error <= settings.mesh_tol or state.has_settled(settings.mesh_tol)
    if is_done and solved.result.kind is ctopt.Kind.DEGENERATE and (state.legible < inf or solved.mesh.is_singular):
        return state  # the cost leaves the controls open, and other arcs would gain nothing
    if is_done and solved.mesh.structure and solved.mesh.steps.keys() - steppable(statement, solved.mesh).keys():
        return state  # a control chatters within an arc, and new arcs would lose the steps that follow it
    if state.has_new_arcs and error > settings.mesh_tol:  # they are read again from a finer mesh
        return state
    stretches = switches.proposed(solved, estimate.errors, settings.mesh_tol, state.legible)
    if not stretches or state.tried.count(pattern := switches.signature(stretches)) >= REPEATS:
        return state
    trial = switches.solved_with(solved, stretches, estimate.errors, settings)
    if trial and switches.is_as_cheap(trial, solved, None if state.has_settled(settings.mesh_tol) else error, settings):
        return state._replace(solved=trial, tried=(*state.tried, pattern), has_new_arcs=True, is_verified=False)
    return state._replace(legible=error / CLEARER)


def _verified(state: State, estimate: Estimate, settings: Settings) -> State:
    """With a cheaper solution if the multipliers of the arcs point to one. They are accurate only once the cost is."""
    if state.is_verified or not state.solved.mesh.structure or state.solved.mesh.is_chosen:
        return state
    other = switches.corrected(state.solved, estimate.errors, settings)
    return state._replace(solved=other, has_new_arcs=False) if other else state._replace(is_verified=True)


def _compared(solved: Solved, settings: Settings) -> tuple[Solved | None, Better | None]:
    """A control that lowers the Hamiltonian, after the solution from it, if that is cheaper or was cut short."""
    assert settings.mesh_tol
    result, least = solved.result, settings.mesh_tol * solved.cost_scale
    if not (better := far_value(solved, settings.mesh_tol)):
        return None, None
    if solved.mesh.is_chosen:
        return None, better
    start = solved._replace(result=replace(result, x=better.x))
    other = settled(start.on(switches.released(solved), settings, PATIENCE), settings)
    if not other.success:
        message = f"Another value of {better.name} near t = {better.time:.6g} may be cheaper. {other.message}"
        return solved.failing(other.status, message) if settings.is_halted else None, better
    return other if other.result.f < result.f - least else None, better


def _refined(state: State, estimate: Estimate, error: float, settings: Settings, afresh: Afresh | None) -> State:
    """On a finer mesh, from this solution and its multipliers. The `error` may be above the estimate."""
    assert settings.mesh_tol
    solved, tolerance = state.solved, settings.mesh_tol
    is_creeping = state.error / 2 < estimate.largest < LEAST_PROGRESS * tolerance
    state = state._replace(creeps=state.creeps + 1 if is_creeping and not state.has_new_arcs else 0)
    mesh = _finer_mesh(state, estimate, tolerance * estimate.largest / error)
    is_verified = state.is_verified and not estimate.hides_arcs
    state = state._replace(cost=solved.result.f, error=estimate.largest, has_new_arcs=False, is_verified=is_verified)
    short = _shortfall(estimate, error, tolerance)
    if limit := _limit_passed(solved, mesh, settings):
        return state._replace(solved=solved.failing(ctopt.Status.LIMIT, f"{short}{limit}")._replace(error=error))
    # Only a solve that has an alternative is given up, and only when it makes no progress.
    patience = switches.PATIENCE if mesh.structure and not mesh.is_chosen else PATIENCE if afresh else inf
    finer = settled(solved.on(mesh, settings, patience), settings)
    if mesh.structure and not (mesh.is_chosen or finer.success or settings.is_halted):
        state = state._replace(legible=error / CLEARER)
        finer = settled(solved.on(switches.released(solved, mesh), settings), settings)
    # A solution that does not follow the dynamics can be a worse start than the guesses. And a conflict may be
    # the mesh's own, which only a fresh start examines.
    if afresh and not (finer.success or settings.is_halted):
        finer = afresh(replace(finer.mesh, steps={}, rough=()))
    elif finer.status == ctopt.Status.INFEASIBLE:
        finer = finer.failing(ctopt.Status.LIMIT, f"{finer.message} That mesh may be too coarse.")
    if finer.success:
        change = abs(finer.result.f - state.cost)  # a mesh that has missed a pulse had no idea of the scale
        scale = max(min(state.cost_scale, solved.cost_scale or inf), change)
        surprise = change / (scale * max(state.error, tolerance / CLEARER))  # the solver has errors of its own
        return state._replace(solved=finer, surprises=(*state.surprises, surprise), cost_scale=scale)
    message = f"{short}, and the solve on the next mesh, of {mesh.intervals} intervals, failed. {finer.message}"
    return state._replace(solved=solved.failing(finer.status, message)._replace(error=error))


def _finer_mesh(state: State, estimate: Estimate, tolerance: float) -> Mesh:
    """Of a higher degree if the solution is smooth, and split where that is not enough.

    If the cost has settled far above the tolerance, more freedom for the linear controls has stopped paying.
    """
    solved, errors, statement = state.solved, estimate.errors, state.solved.discretisation.statement
    is_flat, is_slow = state.is_flat(tolerance), estimate.largest > state.error / LEAST_PROGRESS
    has_stalled = (is_flat and not solved.mesh.structure) or (is_slow and (is_flat or not estimate.is_smooth))
    is_far = estimate.largest > LEAST_PROGRESS * tolerance
    is_rough = state.has_settled(tolerance) and bool(solved.mesh.rough or (has_stalled and is_far))
    is_late = state.has_settled(LEAST_PROGRESS * tolerance)
    breached = {name: (own > tolerance) & is_late for name, own in estimate.breaches.items()}
    mesh = stepped(statement, estimate.trajectory, breached, signs.riding(solved))
    mesh = replace(mesh, rough=tuple(sorted(steppable(statement, mesh))) if is_rough else ())
    has_kinks = statement.readings or mesh.steps or mesh.rough or signs.unheld_leverage(solved)
    if estimate.is_smooth and not has_kinks:
        mesh, errors = raised(mesh, errors, tolerance)
    aim = tolerance / LEAST_PROGRESS ** max(state.creeps - 1, 0)
    return with_causes(statement, refined(switches.opened_for_steps(solved, mesh), errors, aim))


def _shortfall(estimate: Estimate, error: float, tolerance: float) -> str:
    return f"The error estimate is {error:.1e}, above mesh_tol = {tolerance:g}, in {estimate.worst()}"


def _limit_passed(solved: Solved, mesh: Mesh, settings: Settings) -> str:
    """The end of a sentence that names it, if there is one."""
    if mesh.intervals - mesh.segment[-1] > MOST_ADAPTED:
        return f", but the mesh has reached its limit of {MOST_ADAPTED} intervals. Raise mesh_tol, or fix intervals=."
    if unknowns_on(solved.discretisation.statement, mesh) > MOST_UNKNOWNS:
        return f", but a finer mesh would pass {MOST_UNKNOWNS:,} unknowns."
    return f". {settings.stop}" if settings.is_spent else ""
