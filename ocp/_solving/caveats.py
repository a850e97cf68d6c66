"""What the message of a success adds, where `mesh_tol` bounds the cost and not the controls."""

import numpy as np

import ctopt

from .._accuracy.estimate import Estimate
from .._accuracy.pontryagin import Better, better_control
from .solved import Solved

FADED = 1e-9  # a costate below this share of its largest value is lost in the solver's tolerance


def caveats(solved: Solved, estimate: Estimate, better: Better | None, tolerance: float) -> str:
    """`better` is a control that lowers the Hamiltonian, though it has led to no lower cost."""
    found = ""
    if names := ", ".join(estimate.unresolved):
        found = (
            f" Some jumps of {names} are placed only as exactly as the cost needs, so the states may be less accurate."
        )
    elif estimate.is_open_loop and any(dynamics.controls for dynamics in solved.discretisation.statement.dynamics):
        found = (
            " The controls are found only as exactly as the cost needs. Where the cost hardly depends on them, they "
            "and the states may be far from the exact optimum's."
        )
    elif solved.mesh.is_singular:
        found = " The cost hardly feels singular controls, so they, the states and any brief arc nearby are less sure."
    # The arcs of a linear control are checked only as far as they matter to the cost.
    is_linear = any(dynamics.linear for dynamics in solved.discretisation.statement.dynamics)
    if (found or is_linear) and (time := _faded_from(solved, estimate, tolerance if is_linear else FADED)) is not None:
        found += f" From t = {time:.3g} on, the cost is all but blind to {'them' if found else 'the controls'}."
    if better:
        found += (
            f" Near t = {better.time:.6g} another {better.name} lowers the Hamiltonian, so chattering may be cheaper."
        )
    return found


def left_unused(solved: Solved) -> float:
    """What a point that stays just short of its bounds could gain, as a share of the cost. A kink is no bound."""
    problem, result = solved.discretisation.problem, solved.result
    if result.kind is not ctopt.Kind.DEGENERATE or solved.discretisation.statement.kinks or not solved.cost_scale:
        return 0.0
    problem = problem.replace(p=result.p)
    gaps = np.abs(np.where(result.lam_x > 0, problem.ubx, problem.lbx) - result.x)
    return float(np.abs(result.lam_x) @ np.nan_to_num(gaps, posinf=0.0)) / solved.cost_scale


def far_value(solved: Solved, tolerance: float) -> Better | None:
    """A value of a control that lowers the Hamiltonian by more than the tolerance."""
    better = better_control(solved.discretisation.collocation, solved.trajectory, solved.result)
    return better if better and better.gain > tolerance * solved.cost_scale else None


def of_a_branch(solved: Solved, tolerance: float | None, where: str) -> str:
    """A sweep stays on its branch, where a solve would go on from a far value."""
    if not (tolerance and solved.success and not solved.is_saddle and (better := far_value(solved, tolerance))):
        return ""
    change = f"another {better.name} near t = {better.time:.6g} lowers the Hamiltonian"
    return f" {where} {change}, so solve() may find a cheaper solution."


def _faded_from(solved: Solved, estimate: Estimate, share: float) -> float | None:
    """The time from which no costate has this share of its weight left, as under a discount."""
    mesh, weights = solved.mesh, np.zeros(solved.mesh.intervals)
    for run in solved.discretisation.collocation.rows.defects.values():
        costates = np.abs(solved.result.lam_g[run.at_nodes]).reshape(-1, run.degree).sum(axis=1)
        weights[run.intervals] = np.maximum(weights[run.intervals], costates / (costates.max() or 1.0))
    felt = np.flatnonzero(weights > share)
    return float(estimate.trajectory.edges[felt[-1] + 1]) if felt.size and felt[-1] + 1 < mesh.intervals else None
