"""Solutions of the transcription that are no solutions of the problem that was meant."""

import numpy as np

import ctopt

from .adaptive import Solved

AT_REST = 1e-6  # a state that varies by less than this share of its scale is constant


def without_vanished_horizon(solved: Solved, floor: float) -> Solved:
    """`floor` is the lower bound of a free final time that the user left without one, or else 0."""
    if solved.status != "converged" or not floor:
        return solved
    if solved.discretisation.trajectory(solved.result.x, solved.result.p).tf > 2 * floor:
        return solved
    message = "The final time shrinks to zero. Bound the controls, or give ocp.Free a positive lower bound."
    return solved._replace(status=ctopt.Status.UNBOUNDED, message=message)


def without_equilibrium(solved: Solved, names: set[str]) -> Solved:
    """`names` are the periodic states of an orbit whose period is free."""
    discretisation = solved.discretisation
    if solved.status != "converged" or not names:
        return solved
    trajectory = discretisation.trajectory(solved.result.x, solved.result.p)
    for name in names:
        spread = np.ptp(trajectory.values(name, discretisation.mesh.state_nodes), axis=0)
        if np.any(spread > AT_REST * discretisation.scales[name]):
            return solved
    message = (
        "The orbit has collapsed to an equilibrium, whose period means nothing. "
        "Try a guess of larger amplitude, or a constraint that keeps the orbit away from rest."
    )
    return solved._replace(status=ctopt.Status.STALLED, message=message)
