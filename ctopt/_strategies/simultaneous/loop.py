"""The loop of the default method. docs/method.md has it as pseudocode."""

from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import ROUNDING, Array, clipped, has_any, largest, total
from ..._certificate.probes import Prober
from ..._kkt.newton import iterate_at, polish
from ..._kkt.pairs import pairs_at
from ..._kkt.scaling import Scaling, choose_scaling
from ..._kkt.system import Iterate, KKTSystem
from ..._results.result import Result
from ..._results.verdict import certify, measured
from ..run import Recorder
from . import diagnosis
from .anchors import cold_anchor, rescaled, warm_anchor
from .attempt import Attempt, Outcome
from .cusps import at_cusps, has_trace
from .examination import examined, lowest_seen
from .feasibility import SLIGHT, least_violation, scaled_violations
from .homotopy import Point, iterate_of, pairs_of, x_of
from .landing import affordable_barrier, landed, stayed
from .settings import SETTINGS
from .stagnation import Stagnation
from .steps import State, linearised, stepped


class Ending(Enum):
    """Why a stage has ended. The value is its `ending`."""

    KKT_POINT = "reached a KKT point"
    RESTORED = "reduced the violation enough"
    OUTGROWN = "outgrew its scaling"
    BLOCKED = "found no acceptable step"
    DIVERGED = "had multipliers that grew without end"
    SPENT = "ended short of a KKT point"
    OUT_OF_STEPS = "reached the limit on steps"


class End(NamedTuple):
    ending: Ending
    state: State
    move: Array
    """The last step's change of the scaled variables."""
    result: Result | None = None


def follow(attempt: Attempt, state: State, recorder: Recorder) -> End:
    """One stage: steps in one scaling, until the certificate holds or the steps lead nowhere."""
    layout, tolerance, former, halved = state.point.layout, attempt.run.tolerance, state.point, state.point
    system, n = layout.system, layout.system.variables
    outgrown = SETTINGS.outgrown * max(state.point.largest_variable(), 1.0)
    near, caution, stagnation, result = SETTINGS.landing_distance, 1.0, Stagnation(), None

    def move() -> Array:
        return state.point.leading[:n] - former.leading[:n]

    def end(ending: Ending) -> End:
        recorder.ending = ending.value
        return End(ending, state, move(), result)

    while True:
        point = state.point
        attempt.run.reach(partial(iterate_of, point))
        recorder.add(state.s, x := x_of(point), point.f)
        if point.violation <= SETTINGS.feasible + system.resolution:
            attempt.seen.append((point.f, x))
        if attempt.is_enough and attempt.is_enough(x):
            return end(Ending.RESTORED)
        if attempt.run.steps >= attempt.last_step:
            return end(Ending.OUT_OF_STEPS)
        if point.largest_variable() > outgrown:
            return end(Ending.OUTGROWN)
        attempt.run.begin_step()
        if (here := linearised(state, stagnation.needs_exact_factors)) is None:
            return end(Ending.BLOCKED)

        if (
            point.violation < halved.violation / 2
            or not halved.violation
            or (system.is_square and not attempt.problem.functions.has_cost)
        ):
            halved = point
        elif (
            here.multiplier_size > SETTINGS.divergence * halved.multiplier_size()
            and point.violation > system.resolution
        ):
            state = state._replace(point=min(point, halved, key=lambda known: known.violation))
            return end(Ending.DIVERGED)

        level = max(here.error - system.resolution, here.gap / here.multiplier_size)
        remaining = point.distance(here.to_end)
        if (
            remaining < near
            and (level <= SETTINGS.landing_level or not layout.sides)
            and here.state.proximal * SETTINGS.landing_level <= level
        ):
            caution *= SETTINGS.caution
            near, result = remaining / caution, landed(point, here.to_end, tolerance)
        floor, is_near = state.barrier.least, level <= SETTINGS.landing_level and not result
        if layout.sides and not floor and is_near and here.gap <= SETTINGS.settling * tolerance * here.multiplier_size:
            floor = affordable_barrier(point, SETTINGS.sharpness * tolerance)
        is_on_floor = 0 < here.gap <= 1.5 * state.barrier.least
        is_spent = is_on_floor or 0 < here.gap <= SETTINGS.interior_level * tolerance
        if not result and level <= tolerance * (
            SETTINGS.settling if is_spent else 1 if stagnation.idle else SETTINGS.interior_level
        ):
            result, is_cheap = stayed(here, tolerance, is_converging=stagnation.idle <= 1)
            if is_on_floor and (not is_cheap or here.error <= here.gap):
                floor *= SETTINGS.deepest_cut if is_cheap else 1 / SETTINGS.solved_level
        if floor != state.barrier.least:
            here = here._replace(state=here.state._replace(barrier=here.state.barrier._replace(least=floor)))
        if result:
            recorder.add(0.0, result.x, result.f, report=False)
            return end(Ending.KKT_POINT)
        is_still = point is not former and not has_any(np.abs(move()) > ROUNDING * np.abs(point.leading[:n]))
        is_late = level <= tolerance or is_spent or is_still or 0 < state.barrier.held <= tolerance
        if is_late and (stagnation := stagnation.after(level, here.gap)).is_over:
            # A trace inside a logarithm gains a decade at each step, with no sign of that in the error.
            if not (here.gap < SETTINGS.deepest_cut * stagnation.gap and has_trace(point, tolerance)):
                return end(Ending.SPENT)
            stagnation = stagnation._replace(idle=0, stale=0)

        if (following := stepped(here)) is None:
            return end(Ending.BLOCKED)
        state, former = following, point


def minimise(attempt: Attempt, state: State) -> Outcome:
    """A minimum, or else the reason why there is none."""
    problem, first, spread, share, restarts = attempt.problem, state.point, 1.0, SETTINGS.restored, 0
    while True:
        with attempt.run.stage(attempt.name, "s") as recorder:
            entered, (ending, state, move, result) = state.point, follow(attempt, state, recorder)
        point, scaling = state.point, state.point.layout.system.scaling
        outcome = examined(attempt, result) if result else Outcome(iterate_of(point), scaling)
        x = outcome.iterate.x
        if outcome.result or outcome.verdict or ending is Ending.RESTORED:
            return outcome
        if ending is Ending.OUT_OF_STEPS:
            return outcome._replace(verdict=diagnosis.out_of_steps)
        if diagnosis.runs_away(problem, first.layout.system.scaling, x):
            before = diagnosis.before_runaway(problem, first.layout.system.scaling, x_of(entered), x)
            is_falling = attempt.cost(before) - point.f > diagnosis.LEVELLED * (first.f - point.f) > 0
            failure = outcome._replace(verdict=diagnosis.Runaway(first.layout.system.scaling, is_falling))
            restored = _restored_after(attempt, failure, x_of(first), first.layout.system.scaling)
            if restored.verdict or not share:
                return restored if restored.verdict else failure
            state, share = _gentle_anchor(attempt, restored, SETTINGS.gentleness), 0.0
            continue
        if ending is Ending.OUTGROWN:
            state = rescaled(state, scaling.grown(problem, x))
            continue
        if (restarts := restarts + 1) > SETTINGS.restarts:
            verdict = diagnosis.lower_point if result else diagnosis.stall
            return _unless_in_conflict(attempt, outcome._replace(verdict=verdict), x, scaling)
        is_stuck = ending is Ending.DIVERGED or (ending is Ending.BLOCKED and point.violation > state.funnel.floor)
        if result:  # a KKT point with a lower one beside it
            spread *= SETTINGS.gentleness
            state = _gentle_anchor(attempt, outcome, spread)
        elif is_stuck and not attempt.is_enough:
            if (outcome := restore(attempt, x, scaling, share)).verdict:
                return outcome
            state, share = _gentle_anchor(attempt, outcome, SETTINGS.gentleness), share * share
        elif at_cusps(problem, outcome.iterate, scaling).any():
            return outcome._replace(verdict=diagnosis.stall)
        else:
            if (outcome := _further_along(attempt, outcome, state, move, first)).verdict:
                return outcome
            renewed = choose_scaling(problem, outcome.iterate.x, scaling, solved=True)
            if restarts > 1 and outcome.iterate.x is x and not renewed.differs_from(scaling):
                return _unless_in_conflict(attempt, outcome._replace(verdict=diagnosis.stall), x, renewed)
            state = warm_anchor(KKTSystem(problem, renewed), outcome.iterate)


def by_newton(attempt: Attempt, system: KKTSystem, x: Array, unknowns: Array, is_warm: bool) -> Outcome | None:
    """Go straight to s = 0: with multipliers, from a start that is nearly solved, or in a square system."""
    problem, tolerance = attempt.problem, attempt.run.tolerance

    def before_factors(reached: Array) -> None:
        attempt.run.reach(partial(iterate_at, system, reached))
        attempt.run.begin_step()

    former, cost = (attempt.run.latest, attempt.run.begun), attempt.cost(x)
    polished = polish(system, unknowns, tolerance, SETTINGS.newton_patience, True, before_factors)
    if (result := certify(system, polished, tolerance, is_probed=True)) is None:
        attempt.run.latest, attempt.run.begun = former  # or a loop of short solves might never take a step
        return None
    with attempt.run.stage("warm start" if is_warm else attempt.name, "s") as recorder:
        recorder.ending = Ending.KKT_POINT.value
        recorder.add(1.0, x, cost)
        for point, f in () if is_warm else polished.trail[1:]:  # with multipliers, they are the corrector's iterations
            recorder.add(0.0, point, f)
        recorder.add(0.0, result.x, result.f, report=False)
    # No step ends on a kink that has a way down, but a start may lie on one.
    unmoved = (np.abs(result.x - x) <= 100 * ROUNDING * problem.x_scale) & (problem.lbx < x) & (x < problem.ubx)
    outcome = examined(attempt, result, not is_warm or bool(unmoved.any()))
    if outcome.result or outcome.verdict:
        return outcome
    return minimise(attempt, _gentle_anchor(attempt, outcome, SETTINGS.gentleness))


def restore(attempt: Attempt, x: Array, scaling: Scaling, share: float) -> Outcome:
    """Minimise the violation alone, until a `share` of it is left. Failing that, it has the constraints in conflict."""
    problem, n = attempt.problem, x.size
    scaling = choose_scaling(problem, x := clipped(x, problem.lbx, problem.ubx), scaling, solved=True)
    goal = share * total(scaled_violations(problem, x, scaling))

    def is_enough(both: Array) -> bool:
        return total(scaled_violations(problem, both[:n], scaling)) < goal

    for _ in range(3):
        auxiliary, auxiliary_scaling = least_violation(problem, x, scaling)
        inner = Attempt(auxiliary, attempt.run, "least violation", attempt.last_step, [], is_enough)
        with attempt.run.on_behalf_of(problem):
            least = minimise(inner, cold_anchor(KKTSystem(auxiliary, auxiliary_scaling), auxiliary.x0))
        both, lam_x, lam_g = least.iterate
        iterate = Iterate(x := clipped(both[:n], problem.lbx, problem.ubx), lam_x[:n], lam_g)
        if is_enough(both) or measured(problem, iterate, scaling).residuals.feasibility <= 2 * ROUNDING:
            return Outcome(iterate, scaling)
        if largest(both[n:]) > SLIGHT**2:  # a smaller violation is looked at more closely
            break
    verdict = diagnosis.out_of_steps if least.verdict is diagnosis.out_of_steps else diagnosis.stall
    return Outcome(iterate, scaling, verdict=diagnosis.conflict if least.result else verdict)


def _unless_in_conflict(attempt: Attempt, failure: Outcome, x: Array, scaling: Scaling) -> Outcome:
    """Constraints that cannot be met explain any failure."""
    return restored if (restored := _restored_after(attempt, failure, x, scaling)).verdict else failure


def _restored_after(attempt: Attempt, failure: Outcome, x: Array, scaling: Scaling) -> Outcome:
    """The failure, unless no feasible point was seen and a restoration from x finds one, or finds a conflict."""
    if (
        attempt.is_enough
        or lowest_seen(attempt, scaling) is not None
        or measured(attempt.problem, failure.iterate, failure.scaling).is_feasible
    ):
        return failure
    restored = restore(attempt, x, scaling, 0.0)
    return restored if restored.verdict in (None, diagnosis.conflict) else failure


def _gentle_anchor(attempt: Attempt, outcome: Outcome, spread: float) -> State:
    """At a point that is better than the last. A full push off the bounds could undo that."""
    problem, x = attempt.problem, outcome.iterate.x
    return cold_anchor(KKTSystem(problem, choose_scaling(problem, x, outcome.scaling, solved=True)), x, spread)


def _further_along(attempt: Attempt, outcome: Outcome, state: State, move: Array, first: Point) -> Outcome:
    """On the side of an exponential, Newton's steps are all of one length. Probe on at growing distances."""
    system, tolerance = state.point.layout.system, attempt.run.tolerance
    pairs = pairs_at(np.add(*pairs_of(state.point)), system.lower, system.upper)
    direction = move * pairs.value_slopes[: move.size]
    if not largest(direction / np.maximum(np.abs(pairs.values[: move.size]), 1.0)) > tolerance**0.5 + system.resolution:
        return outcome
    direction /= largest(direction)
    prober = Prober(system, pairs, measured(attempt.problem, outcome.iterate, system.scaling), tolerance)
    x, f = prober.lowest_along(direction), prober.base.f
    if (0.0 if x is None else f - attempt.cost(x)) < tolerance * (first.f - f) and prober.levels_off(direction):
        return outcome._replace(verdict=diagnosis.Runaway(first.layout.system.scaling, False))
    return outcome if x is None else outcome._replace(iterate=outcome.iterate._replace(x=x))
