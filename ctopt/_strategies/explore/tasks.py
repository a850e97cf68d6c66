"""The ways to a KKT point that `explore` takes. Each runs on a worker."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._kkt.newton import unknowns_at
from ..._kkt.pairs import pairs_on, sides_of
from ..._kkt.scaling import choose_scaling
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.canonical import Canonical
from ..._results.result import Result
from ..._results.verdict import certify_near
from ..run import Halt, Run
from ..simultaneous.method import solve_simultaneously
from ..solve import find_point
from ..successive.augmented import Augmented, Parameter, State
from ..successive.monitors import coordinates, null_space, unit_rows
from ..successive.stage import TOO_LONG, Leg, run_stage

MONITORS = 4  # the variables along which curves leave each point
CURVE_STEPS = 120
# In a solve's steps, the cost of certifying a point, of a new anchor, and of a step along a curve.
OVERHEAD, STAGE, CLOSE_STEP = 4, 1, 4


class Haul(NamedTuple):
    results: list[Result]
    """Certified, and without their problem."""
    effort: int
    """In steps, which unlike seconds are the same on every machine."""
    goes_on: bool = False
    """Whether a curve was cut short."""


def _haul(run: Run, results: list[Result], goes_on: bool = False, step: int = 1) -> Haul:
    found = [replace(own, stages=tuple(run.stages), _problem=None) for own in results if own.success]
    return Haul(found, step * run.steps + STAGE * len(run.stages) + OVERHEAD * max(len(results), 1), goes_on)


def first_solve(problem: Canonical, run: Run, x0: Array, p: Array) -> Haul:
    return _haul(run, [find_point(problem.replace(x0=x0, p=p), "auto", None, run)])


def new_start(problem: Canonical, run: Run, x0: Array, p: Array, stays_near: bool, steps: int) -> Haul:
    problem = problem.replace(x0=x0, p=p)
    return _haul(run, [solve_simultaneously(problem, None, run, "new start", steps, stays_near=stays_near)])


def along_curve(problem: Canonical, run: Run, origin: Iterate, variable: int, direction: float) -> Haul:
    """Move one variable as a monitor, the others staying stationary. Each zero of its ν is a KKT point."""
    system = KKTSystem(problem, choose_scaling(problem, origin.x, solved=True))
    unknowns = unknowns_at(system, origin)
    sides = sides_of(unknowns, system.lower, system.upper)
    values, multipliers, _, _ = pairs_on(sides, unknowns, system.lower, system.upper)
    augmented = Augmented(system, {problem.x_names[variable]: variable}, system.rows, values)
    state = State(values, multipliers, 1.0, augmented.is_monitor, np.zeros(system.size), sides)
    varied = Parameter("mu", variable)
    leg = Leg(varied, direction, Parameter("nu", variable), stops=False, steps=CURVE_STEPS)
    try:
        visits = run_stage(augmented, state, leg, {varied: (problem.lbx[variable], problem.ubx[variable])}, run).visits
        ends = [augmented.iterate(state) for event, state in visits if event.kind in ("target", "boundary")]
        results = [certify_near(problem, end, run.tolerance, patience=2) for end in ends]
    except Halt:
        return _haul(run, [])
    return _haul(
        run, [result for result in results if result is not None], run.stages[-1].ending == TOO_LONG, CLOSE_STEP
    )


def monitors_at(problem: Canonical, x: Array) -> list[int]:
    """The variables that the equalities leave the most free."""
    system = KKTSystem(problem, choose_scaling(problem, x, solved=True))
    rows = unit_rows(system, system.values_at(x))[system.lower == system.upper]
    return list(coordinates(null_space(rows, MONITORS)))
