"""Other ways to a first solution, for when the solve from the guesses on the first mesh fails or takes long.

A simulation meets the dynamics from the start, a coarse mesh leaves the solver little room to go astray, and a
finer one follows dynamics that the first could not.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import ctopt

from .._accuracy.estimate import Estimate
from .._accuracy.refinement import steppable
from .._arrays import Array
from .._transcription.mesh import Mesh
from .adaptive import MOST_ADAPTED
from .checks import has_collapsed
from .discretisation import Discretisation
from .invariants import with_room
from .solved import Settings, Solved
from .starts import COARSE, PATIENCE, Start

RESUMED = 2
COARSER, FINER = 3, 4
LONGER = 1.0, 10.0  # the multiples of their guesses at which the free times are held
MOST_REFINEMENTS = 3


def first_solution(start: Start, discretisation: Discretisation, settings: Settings) -> Solved:
    first = settings.solve(discretisation, "auto", PATIENCE)
    is_plain_conflict = first.status is ctopt.Status.INFEASIBLE and not first.result.stages  # which no mesh mends
    if _is_good(first) or is_plain_conflict or first.status in (ctopt.Status.STOPPED, ctopt.Status.INVALID_NUMBER):
        return first
    for solved in _attempts(start, first, settings):
        if _is_good(solved) and (solved := _on_first_mesh(solved, first.mesh, settings)).success:
            return solved
    if settings.was_stopped:
        return first.failing(ctopt.Status.STOPPED, "Stopped by the callback.")
    if first.was_given_up:
        last = settings.solve(discretisation, "auto")
        is_cut_short = settings.is_halted and not last.success and _violations(last)[0] > _violations(first)[0]
        first = first.failing(last.status, last.message) if is_cut_short else last
    return _confirmed(start, first, settings) if settings.mesh_tol and not first.success else first


def _attempts(start: Start, first: Solved, settings: Settings) -> Iterator[Solved]:
    """Each remedy. Then the nearest to feasible of those that were given up go on, without their multipliers."""
    attempts = [first]
    for remedy in (_with_times_held,) if first.success else REMEDIES:
        if not settings.is_halted:
            for solved in remedy(start, first, settings):
                attempts.append(solved)
                yield solved
    unfinished = [solved for solved in attempts if solved.was_given_up]
    for solved in sorted(unfinished, key=lambda solved: _violations(solved)[0])[:RESUMED]:
        if not settings.was_stopped:
            yield settings.solve(solved.discretisation, "simultaneous", 2 * PATIENCE, x0=solved.result.x)


def _on_first_mesh(solved: Solved, mesh: Mesh, settings: Settings) -> Solved:
    """Without steps, and on at least as many intervals. An adaptive mesh can go on from the steps if that fails."""
    if solved.mesh.intervals < mesh.intervals:
        return solved.on(mesh, settings, 2 * PATIENCE)
    if not solved.mesh.steps:
        return solved
    full = solved.on(replace(solved.mesh, steps={}), settings, PATIENCE)
    return full if full.success or not settings.mesh_tol else solved


def _is_good(solved: Solved) -> bool:
    return solved.success and not has_collapsed(solved)


def _with_room(start: Start, first: Solved, settings: Settings) -> Iterator[Solved]:
    if settings.mesh_tol and (other := with_room(first, settings, PATIENCE)) is not first:
        yield other


def _from_simulation(start: Start, first: Solved, settings: Settings) -> Iterator[Solved]:
    """Of all states, whatever their guesses and however they grow, and with linear controls in steps."""
    mesh = replace(first.mesh, steps=steppable(first.discretisation.statement, first.mesh))
    for adapts in (False, True) if settings.mesh_tol else (False,):
        discretisation = start.simulated(mesh, adapts)
        if discretisation is None or (adapts and discretisation.mesh is mesh):
            return
        if not np.array_equal(discretisation.problem.x0, first.discretisation.problem.x0):
            yield settings.solve(discretisation, "simultaneous", PATIENCE)


def _from_coarser(start: Start, first: Solved, settings: Settings) -> Iterator[Solved]:
    mesh = first.mesh
    coarse = Mesh.even(mesh.timeline, mesh.degree, np.maximum(np.diff(mesh.boundaries) // COARSER, 2))
    if coarse.intervals < mesh.intervals:
        yield settings.solve(start.on(coarse), "simultaneous", PATIENCE)


def _with_times_held(start: Start, first: Solved, settings: Settings) -> Iterator[Solved]:
    """A free horizon can shrink until the controls have no effect, and then nothing leads back.

    One that is guessed too short can end where the violation has a local minimum.
    """
    discretisation, timeline = first.discretisation, first.mesh.timeline
    problem, places = discretisation.problem, discretisation.collocation.sources.of_timing[timeline.is_variable]
    for factor in LONGER if places.size else ():
        lower, upper, origin = problem.lbx.copy(), problem.ubx.copy(), timeline.times[0] * (len(timeline.phases) == 1)
        lower[places] = upper[places] = (origin + factor * (problem.x0[places] - origin)).clip(
            lower[places], upper[places]
        )
        held = settings.solve(discretisation, "simultaneous", PATIENCE, problem=problem.replace(lbx=lower, ubx=upper))
        if held.success:
            yield settings.solve(discretisation, "simultaneous", PATIENCE, warm_start=held.result)


def _from_finer(start: Start, first: Solved, settings: Settings) -> Iterator[Solved]:
    """Collocation loses a little of what the dynamics conserve, so the ends may conflict on the first mesh alone."""
    if settings.mesh_tol and first.was_given_up and FINER * first.mesh.intervals <= MOST_ADAPTED:
        yield settings.solve(_on_finer(start, first.mesh), "simultaneous", PATIENCE)


def _on_finer(start: Start, mesh: Mesh) -> Discretisation:
    return start.on(mesh.split(np.full(mesh.intervals, FINER)))


REMEDIES = _with_room, _from_simulation, _from_coarser, _with_times_held, _from_finer


def _confirmed(start: Start, failed: Solved, settings: Settings) -> Solved:
    """A conflict stands only if a finer mesh follows the dynamics there, and has much the same violation."""
    if failed.status not in (ctopt.Status.INFEASIBLE, ctopt.Status.STALLED):
        return failed
    last = failed
    for _ in range(MOST_REFINEMENTS):
        if FINER * last.mesh.intervals > MOST_ADAPTED:
            return failed
        finer = settings.solve(_on_finer(start, last.mesh), "simultaneous")
        if finer.success or finer.status == ctopt.Status.STOPPED:
            return finer
        if settings.is_spent and failed.status == ctopt.Status.INFEASIBLE:
            break
        if finer.status != ctopt.Status.INFEASIBLE or failed.status != ctopt.Status.INFEASIBLE:
            if failed.status != ctopt.Status.INFEASIBLE or _is_resolved(failed):
                return failed
        elif np.any(FINER * _violations(finer) > _violations(last)) and _is_resolved(finer):
            return failed
        last = finer
    message = f"The constraints conflict on meshes of up to {last.mesh.intervals} intervals, which may be too coarse."
    return failed.failing(ctopt.Status.LIMIT, f"{message} Try a finer one, or better guesses. {failed.message}")


def _is_resolved(solved: Solved) -> bool:
    discretisation, result = solved.discretisation, solved.result
    return bool(Estimate(discretisation.collocation, discretisation.trajectory_of(result)).coarseness().max() <= COARSE)


def _violations(solved: Solved) -> Array:
    """The sum of each state's defects, and the largest of each other constraint: neither shrinks in a true conflict."""
    problem, rows = solved.discretisation.problem, solved.discretisation.collocation.rows
    excess = np.abs(solved.result.g - solved.result.g.clip(problem.lbg, problem.ubg))
    scales = [solved.discretisation.scales[leaf.name][leaf.entry] for leaf in rows.defects]
    defects = sum(excess[run.at_nodes].sum() / scale for run, scale in zip(rows.defects.values(), scales))
    return np.array(
        [defects, excess[sum(run.at_nodes.stop - run.offset for run in rows.defects.values()) :].max(initial=0.0)]
    )
