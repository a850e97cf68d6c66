"""The remedies that use the structure of the equalities, as a process simulator does.

Each makes smaller problems, and has `solve` search them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._arrays import Array
from ..._kkt.reduced import Reduced
from ..._kkt.scaling import nominal_units, scaling_in
from ..._kkt.surface import Surface, is_simulation
from ..._kkt.system import Iterate
from ..._problem.layers import layer_alone, layers
from . import restarts
from .search import Search
from .symptoms import Finding, Symptom

Solve = Callable[[Search], Finding | None]

MOST_LAYERS, LAYER_STEPS = 16, 60  # more are merged, and come apart again only if they resist
CHARTS, CHART_STEPS = 4, 30  # one choice of coordinates serves only up to a fold of the surface


def in_layers(solve: Solve, search: Search, finding: Finding) -> Finding | None:
    """For a square system: each equation only once those that it depends on hold.

    A reactor's volume then waits for its temperature, and does not chase a rate that is wrong by twenty decades.
    """
    assert search.first_scaling
    problem, x = search.problem, search.start
    if len(parts := layers(problem, MOST_LAYERS)) < (1 if problem.functions.has_cost else 2):
        return None
    for variables, rows in parts:
        layer, whole_x = layer_alone(problem, x, variables, rows), partial(_with, x, variables)
        with search.run.on_behalf_of(problem, whole_x):
            found = solve(Search(layer, layer.x0, search.run, "one layer", LAYER_STEPS))
        if found is None:
            return None
        x = whole_x(found.iterate.x)
    if problem.functions.has_cost and (surface := Surface.through(problem, search.first_scaling.units, x)):
        return _certified(search, surface.balanced(surface.latest, np.zeros(x.size + problem.lbg.size))[0])
    return _certified(search, Iterate.cold(problem, x))


def on_equalities(solve: Solve, search: Search, finding: Finding) -> Finding | None:
    """Start again, and meet the equalities at every step. A flowsheet means nothing where its balances fail.

    Such steps are dear. So they are only for a large simulation with a few variables set free.
    """
    assert search.first_scaling
    problem, units, x = search.problem, search.first_scaling.units, search.given_start
    if search.tried_surface or not is_simulation(problem, units, x):
        return None
    search.tried_surface = True
    for _ in range(CHARTS):
        if (surface := Surface.through(problem, units, x)) is None or not surface.coordinates.size:
            break
        reduced = Reduced(surface)
        with search.run.on_behalf_of(problem, reduced.whole_x):
            found = solve(Search(reduced.problem, reduced.problem.x0, search.run, "on the equalities", CHART_STEPS))
        reduced.raise_any_error()
        if found and (iterate := reduced.whole_iterate(found.iterate)):
            return _certified(search, iterate)
        x = surface.latest.x
    return None


def _with(x: Array, places: Array, values: Array) -> Array:
    x = x.copy()
    x[places] = values
    return x


def _certified(search: Search, iterate: Iterate) -> Finding | None:
    """Only the whole problem's own certificate counts. For that, a trace may need its own size as its unit."""
    problem, x, finding = search.problem, iterate.x, Finding(Symptom.UNCERTIFIED, iterate)
    search.rescaled(x, solved=True)
    if found := restarts.newton_step(search, finding):
        return found
    units = nominal_units(problem, x)
    search.system(scaling_in(problem, x, np.where((problem.lbx >= 0) & (x > 0), np.minimum(units, x), units)))
    return restarts.newton_step(search, finding)
