"""Why a solve failed, in the user's names, and what to try."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from ..._arrays import ROUNDING, Array, clipped, largest, scatter
from ..._certificate.noise import unresolved
from ..._kkt.sampling import nudged
from ..._kkt.scaling import Scaling, choose_scaling, nominal_units
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.canonical import Canonical
from ..._problem.domain import not_finite, wrong_slope
from ..._problem.graph import kinks
from ..._results.records import Status
from ..._results.verdict import measured
from .attempt import Outcome

LISTED = 8
SLIGHT = 1e-3  # a smaller share of a conflict is not named, and a smaller one of its terms leaves a row all but met
INFINITE = 1e20
LEVELLED = 1e-3  # a cost whose last stage brought less than this share of its fall is levelling off
FAR = 1e4  # a move of so many units of a variable


def lower_point(problem: Canonical, iterate: Iterate) -> tuple[Status, str]:
    return Status.STALLED, (
        "Each KKT point that was found has a higher cost than this feasible point. From here the cost may fall "
        f"without limit, toward a bound or a pole. {_shortfall(problem, iterate)}{_kinks(problem)}"
    )


def not_linear(problem: Canonical, row: int) -> str:
    return f"{problem.g_names[row]} has a constant slope, but it is not linear.{_kinks(problem)}"


def conflict(problem: Canonical, iterate: Iterate) -> tuple[Status, str]:
    """The constraints in conflict are those with a multiplier in the problem of least violation."""
    system = KKTSystem(problem, choose_scaling(problem, iterate.x, solved=True))
    pull = np.abs(system.multipliers_of(iterate))
    # A bound on a control takes its part in the conflict in many small pulls, so each family of names counts as one.
    entries = np.flatnonzero(pull > SLIGHT**2 * pull.max())
    families = np.unique([_family(problem.name_of(entry)) for entry in entries.tolist()], return_inverse=True)[1]
    shares = np.bincount(families, pull[entries])[families]
    counts = (shares > SLIGHT * shares.max(initial=0.0)) & (
        pull[entries] * np.bincount(families)[families] > SLIGHT * shares
    )
    entries = entries[counts][np.lexsort((-pull[entries][counts], -shares[counts]))]
    # In a discretised model the equalities only carry the conflict from one bound to another.
    entries = entries[np.argsort((system.lower == system.upper)[entries] & (entries >= iterate.x.size), kind="stable")]
    violation = largest(measured(problem, iterate, system.scaling).defects[iterate.x.size :])
    return Status.INFEASIBLE, (
        f"These constraints cannot be met together: {_constraints(problem, entries.tolist())}. The verdict is local: "
        f"no small move reduces the violation of {violation:.1e} here, but a feasible point may exist elsewhere. "
        "Check them, or try another start."
    )


def excluded_limits(problem: Canonical, entries: Sequence[int]) -> str:
    if len(entries) == 1:
        return (
            f"{_constraints(problem, entries)} cannot be met: it holds only numbers that are given, and they break it."
        )
    return (
        f"These constraints cannot be met together: {_constraints(problem, entries)}. "
        "They limit one variable, and no value of it meets both."
    )


def runs_away(problem: Canonical, first: Scaling, x: Array) -> bool:
    """Whether the variables are infinite, or the cost is and a variable that led there has no bound ahead."""
    f = problem.evaluator.first(clipped(x, problem.lbx, problem.ubx), problem.p, 1.0, 0.0)[0]
    growth = _growth(problem, first, x)
    if not f < -(INFINITE**2) * first.cost_unit:
        return bool(np.any((np.abs(x) > INFINITE) & (growth > FAR**3)))
    return bool(np.isinf(np.where(x > problem.x0, problem.ubx, problem.lbx)[_furthest(growth)]).any())


def before_runaway(problem: Canonical, first: Scaling, entered: Array, x: Array) -> Array:
    """The point with whose cost to compare that of x, to see what running away has gained.

    That is where the last stage began, if the runaway was under way there. Otherwise the stage has brought the
    ordinary fall of the cost too, and only the variables that ran away are set back.
    """
    return (
        entered
        if _growth(problem, first, entered).max() >= FAR
        else np.where(_growth(problem, first, x) >= FAR, entered, x)
    )


@dataclass(frozen=True)
class Runaway:
    """The verdict on variables that go to infinity."""

    first: Scaling
    falling: bool
    """Whether the cost shows no sign of levelling off."""

    def __call__(self, problem: Canonical, iterate: Iterate) -> tuple[Status, str]:
        x = iterate.x
        names = _listing([f"{problem.x_names[i]} ({x[i]:.1e})" for i in _furthest(_growth(problem, self.first, x))])
        if self.falling:
            return Status.UNBOUNDED, (
                f"The cost keeps falling as these variables run away: {names}. Add a bound or check the signs."
            )
        return Status.STALLED, (
            f"These variables run away while the cost levels off: {names}. On this side of the start, the cost "
            "may be least, or the constraints met, only at infinity. Add a bound, or try another start."
        )


@dataclass(frozen=True)
class Plateau:
    """The verdict on a KKT point at which these variables have no effect."""

    idle: Array

    def __call__(self, problem: Canonical, iterate: Iterate) -> tuple[Status, str]:
        names = _variables(problem, np.flatnonzero(self.idle))
        return Status.STALLED, (
            f"Cannot tell whether this is a minimum: the cost is flat to rounding error in {names}, as in the tail "
            "of an exponential. Start where these variables have an effect, or bound them."
        )


def may_be_local(problem: Canonical, failed: Outcome) -> bool:
    """Whether another start is worth trying. It is not if the cost has fallen without end along the constraints."""
    is_falling = isinstance(failed.verdict, Runaway) and failed.verdict.falling
    return not (is_falling and measured(problem, failed.iterate, failed.scaling).residuals.feasibility < SLIGHT)


def _growth(problem: Canonical, first: Scaling, x: Array) -> Array:
    return np.abs(x - problem.x0) / first.units[: x.size]


def _furthest(growth: Array) -> Array:
    return np.argsort(-growth, kind="stable")[: np.count_nonzero(growth >= min(FAR, growth.max() / 10))]


def out_of_steps(problem: Canonical, iterate: Iterate) -> tuple[Status, str]:
    advice = _kinks(problem) or " Pass this result as warm_start to go on."
    return Status.LIMIT, f"Stopped at the limit on steps. {_shortfall(problem, iterate)}{advice}"


def stall(problem: Canonical, iterate: Iterate) -> tuple[Status, str]:
    """No progress is possible. Either the model is undefined close by, or it is not smooth or not regular."""
    x = clipped(iterate.x, problem.lbx, problem.ubx)
    move = 1e-3 * nominal_units(problem, x) * scatter(x.size)
    for at in iterate.x, nudged(problem, x, move), nudged(problem, x, -move):
        if fault := not_finite(problem, at):
            return Status.INVALID_NUMBER, (
                f"{fault} is NaN or infinite right beside the last point, and the way down leads there. "
                "Add bounds that keep the arguments of logs, roots and divisions in range."
            )
    if (coarse := unresolved(problem, measured(problem, iterate))).any():
        names = _listing([f"{problem.x_names[j]} ({x[j]:.3g})" for j in np.flatnonzero(coarse).tolist()])
        return Status.STALLED, (
            f"Cannot tell whether this is a solution: the model bends within the rounding error of {names}. "
            "Measure these variables from an origin near their values."
        )
    if problem.functions.is_opaque and (fault := wrong_slope(problem, x, iterate.lam_g, nominal_units(problem, x))):
        return Status.STALLED, fault
    advice = _kinks(problem) or (
        " The active constraints may be degenerate here, or the model may be noisier than tol. "
        "An integrator within it needs tolerances far below tol."
    )
    return Status.STALLED, f"No further progress is possible. {_shortfall(problem, iterate)}{advice}"


def _kinks(problem: Canonical) -> str:
    found = problem.functions.workspace(kinks)
    places = {-1: "the model", 0: "the cost"}
    uses = [f"{name} in {places.get(k) or problem.g_names[k - 1]}" for k, name in sorted(found.items())]
    advice = "Replace each such function by constraints on an extra variable."
    return f" The model is not smooth: it has {_listing(uses)}. {advice}" if uses else ""


def _shortfall(problem: Canonical, iterate: Iterate) -> str:
    measurement, n = measured(problem, iterate), iterate.x.size
    relative = np.nan_to_num(measurement.defects / measurement.terms.total)
    residuals = measurement.residuals
    if not measurement.is_feasible and residuals.feasibility > 1e-6 * residuals.stationarity:
        row = int(np.argmax(relative[n:]))
        return f"{problem.g_names[row]} is still violated, by {measurement.defects[n + row]:.1e}."
    if residuals.complementarity > ROUNDING >= residuals.stationarity:
        stakes = np.abs(np.concatenate(measurement.iterate[1:])) * measurement.gaps
        return f"A multiplier is left on {_constraints(problem, [int(np.argmax(stakes))])}, away from the limit."
    worst = np.argsort(-relative[:n], kind="stable")[: np.count_nonzero(relative[:n] >= 0.1 * largest(relative[:n]))]
    return f"The stationarity residual is still {residuals.stationarity:.1e}, for {_variables(problem, worst)}."


def _variables(problem: Canonical, indices: Array) -> str:
    return _listing([problem.x_names[j] for j in indices.tolist()])


def _constraints(problem: Canonical, entries: Sequence[int]) -> str:
    return _listing(
        [f"the bounds on {problem.name_of(i)}" if i < problem.x0.size else problem.name_of(i) for i in entries]
    )


def _family(name: str) -> str:
    return re.sub(r"(?<![A-Za-z])[-+.\d]+(e[-+]\d+)?", "", name)


def _listing(names: Sequence[str]) -> str:
    """Of many, names that differ only in their numbers take turns with the others, so that each family shows."""
    if len(names) <= LISTED:
        return ", ".join(names)
    counts: defaultdict[str, Iterator[int]] = defaultdict(count)
    turns = [next(counts[_family(name)]) for name in names]
    chosen = sorted(range(len(names)), key=turns.__getitem__)[:LISTED]
    return f"{', '.join(names[k] for k in sorted(chosen))}, and {len(names) - LISTED} more"
