"""The fallbacks that use the structure of the equalities, as a process simulator does.

Each makes smaller problems, and has `solve` search them.
"""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ..._kkt.newton import unknowns_at
from ..._kkt.reduced import Reduced
from ..._kkt.scaling import Scaling, choose_scaling, nominal_units, scaling_in
from ..._kkt.surface import Surface, is_simulation
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.layers import layer_alone, layers
from ..._results.verdict import certify_interior, measured
from .attempt import Attempt, Outcome
from .examination import examined
from .loop import by_newton

Solve = Callable[[Attempt], Outcome | None]

MOST_LAYERS, LAYER_STEPS = 16, 60  # more are merged, and come apart again only if they resist
CHARTS, CHART_STEPS = 4, 30  # one choice of coordinates serves only up to a fold of the surface


def by_lu(attempt: Attempt, x: Array, scaling: Scaling) -> Outcome | None:
    """For a square system: Newton's method with LU factors. The KKT matrix has the square of their condition."""
    problem = attempt.problem
    if (surface := Surface.through(problem, scaling.units, x)) is None:
        return None
    iterate = surface.balanced(surface.latest, np.zeros(x.size + problem.lbg.size))[0]
    is_inside = np.all((problem.lbx <= iterate.x) & (iterate.x <= problem.ubx))
    return _certified(attempt, scaling, iterate) if is_inside else None


def in_layers(solve: Solve, attempt: Attempt, x: Array, scaling: Scaling) -> Outcome | None:
    """For a square system: each equation only once those that it depends on hold.

    A reactor's volume then waits for its temperature, and does not chase a rate that is wrong by twenty decades.
    """
    problem = attempt.problem
    if len(parts := layers(problem, MOST_LAYERS)) < (1 if problem.functions.has_cost else 2):
        return None
    for variables, rows in parts:
        with attempt.run.on_behalf_of(problem):
            found = solve(Attempt.of(layer_alone(problem, x, variables, rows), attempt.run, "one layer", LAYER_STEPS))
        if found is None:
            return None
        x = found.iterate.x
    return (problem.functions.has_cost and by_lu(attempt, x, scaling)) or _certified(
        attempt, scaling, Iterate.cold(problem, x)
    )


def on_equalities(solve: Solve, attempt: Attempt, scaling: Scaling) -> Outcome | None:
    """Start again, and meet the equalities at every step. A flowsheet means nothing where its balances fail.

    Such steps are dear. So they are only for a large simulation with a few variables set free.
    """
    problem, units, x = attempt.problem, scaling.units, attempt.problem.x0
    if not is_simulation(problem, units, x):
        return None
    for _ in range(CHARTS):
        if (surface := Surface.through(problem, units, x)) is None or not surface.coordinates.size:
            break
        reduced = Reduced(surface)
        with attempt.run.on_behalf_of(problem, reduced.whole_x):
            found = solve(Attempt.of(reduced.problem, attempt.run, "on the equalities", CHART_STEPS))
        reduced.raise_any_error()
        if found and (iterate := reduced.whole_iterate(found.iterate)):
            return _certified(attempt, scaling, iterate)
        x = attempt.run.stages[-1].x[-1]  # the last point that was accepted. The last that was tried may be on the fold
    return None


def _certified(attempt: Attempt, scaling: Scaling, iterate: Iterate) -> Outcome | None:
    """Only the whole problem's own certificate counts. For that, a trace may need its own size as its unit.

    Where the KKT matrix is too ill-conditioned for Newton's method, the point may pass as it is.
    """
    problem, x, tolerance = attempt.problem, iterate.x, attempt.run.tolerance

    def in_units(own: Scaling) -> Outcome | None:
        unknowns = unknowns_at(system := KKTSystem(problem, own), iterate)
        if outcome := by_newton(attempt, system, x, unknowns, is_warm=True):
            return outcome
        result = certify_interior(system, measured(problem, iterate, own), unknowns, tolerance, tolerance)
        return outcome if result and (outcome := examined(attempt, result)).result else None

    units = nominal_units(problem, x)
    units = np.where((problem.lbx >= 0) & (x > 0), np.minimum(units, x), units)
    return in_units(choose_scaling(problem, x, scaling, solved=True)) or in_units(scaling_in(problem, x, units))
