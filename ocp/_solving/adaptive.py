"""Solving on meshes that are refined until the error estimate meets the tolerance."""

import ctopt

from .._accuracy.refinement import refined
from .ordering import settled
from .solved import Settings, Solved

MOST_ADAPTED = 4000  # intervals, beyond one for each segment
ROUNDS = 25


def refine(solved: Solved, settings: Settings) -> Solved:
    """Carry a result to finer meshes."""
    tolerance = settings.mesh_tol
    for number in range(ROUNDS + 1):
        if tolerance is None or not solved.success:
            break
        estimate = solved.discretisation.estimate(solved.result, tolerance)
        if estimate.largest <= tolerance:
            return solved._replace(error=estimate.largest)
        mesh = refined(solved.mesh, estimate.errors, tolerance)
        short = f"The error estimate is {estimate.largest:.1e}, above mesh_tol = {tolerance:g}, in {estimate.worst()}"
        if mesh.intervals - mesh.segment[-1] > MOST_ADAPTED or number == ROUNDS:
            limit = f"{MOST_ADAPTED} intervals" if number < ROUNDS else f"{ROUNDS} refinements"
            message = f"{short}, but the mesh has reached its limit of {limit}. Raise mesh_tol, or fix intervals=."
            return solved.failing(ctopt.Status.LIMIT, message)
        better = settled(solved.on(mesh, settings), settings)
        if not better.success:
            message = (
                f"{short}, and the solve on the next mesh, of {mesh.intervals} intervals, failed. {better.message}"
            )
            return solved.failing(better.status, message)
        solved = better
    return solved
