"""From a start to a verdict: descents, with new scalings between them and steps off saddles after them."""

from math import sqrt

import numpy as np

from ..._arrays import Array, largest
from ..._certificate.curvature import Kind
from ..._certificate.residuals import measure
from ..._kkt.newton import polish, unknowns_at
from ..._kkt.scaling import Scaling, choose_scaling, variable_units
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.evaluation import Evaluator
from ..._problem.problem import Problem
from ..._results.path import same_point
from ..._results.records import Status
from ..._results.result import Result
from ..._results.verdict import certify, certify_as, failure
from ..run import Halt, Run
from . import diagnosis
from .anchors import Anchor, cold_anchor, not_finite, warm_anchor
from .descent import Descent, Ending
from .feasibility import least_violation, magnified
from .saddles import clear_gain, reclassified, way_down

STEPS = 2000
DESCENTS, SETBACKS = 25, 5
BOOST = 1e3  # the growth of the smoothing after a curve that crawled
WARM_FACTORISATIONS = 8
ESCAPES = 10
ESCAPE_CLEARANCE = 0.01  # a larger push off the bounds could undo the step off a saddle
CONFLICTING = 1e-6  # a least violation below this, in scaled rows, may be owed to a degenerate feasible set
PINNED, STEEP = 1e-16, 1e3  # how near a bound, and with what slope, a variable counts as on a cusp


class WarmStart(Iterate):
    """A point with multipliers. One that comes from a solve of the same problem brings its scaling."""

    scaling: Scaling | None = None


def solve_simultaneously(
    problem: Problem, warm: WarmStart | None, run: Run, name: str = "simultaneous", steps: int = STEPS
) -> Result:
    """A local minimum from `warm`, or else from the problem's start, in at most about `steps` steps."""
    method = _Method(problem, run, name, run.steps + steps)
    try:
        return method.solve(warm)
    except Halt as halt:
        return failure(problem, method.latest(), halt.status, halt.message)


class _Method:
    def __init__(self, problem: Problem, run: Run, name: str, last_step: int, feasible: bool = False) -> None:
        self.feasible = feasible
        self.problem, self.run, self.name, self.last_step = problem, run, name, last_step
        self.descent: Descent | None = None

    def solve(self, warm: WarmStart | None) -> Result:
        return self.leave_saddles(self.warm(warm) if warm else self.descend(cold_anchor(self.problem, self.problem.x0)))

    def latest(self) -> Iterate:
        if self.descent is None:
            return Iterate.cold(self.problem, self.problem.x0)
        return self.descent.iterate()

    def warm(self, warm: WarmStart) -> Result:
        """One step straight to s = 0 if the corrector converges, else a curve from there, else a cold start."""
        problem, tolerance = self.problem, self.run.tolerance
        x = np.minimum(np.maximum(warm.x, problem.lbx), problem.ubx)
        iterate = Iterate(x, warm.lam_x, warm.lam_g)
        system = KKTSystem(problem, warm.scaling or choose_scaling(problem, x))
        polished = polish(system, unknowns_at(system, iterate), tolerance, WARM_FACTORISATIONS, True)
        if polished.converged and (result := certify(system, polished, tolerance)):
            with self.run.stage("warm start", "s") as recorder:
                recorder.ending = "reached a KKT point"
                recorder.add(1.0, x, system.evaluator.first(x, problem.p, 1.0, 0.0)[0])
                recorder.add(0.0, result.x, result.f, report=False)
            return result
        self.run.check_time()
        return self.descend(self._anchor_at(iterate))

    def descend(self, anchor: Anchor) -> Result:
        problem, setbacks, boost = self.problem, 0, 1.0
        for number in range(DESCENTS):
            self.descent = Descent(anchor, self.run, self.name, self.last_step, self.feasible)
            ending, iterate, result = self.descent.follow()
            if result := result or self._certify_on_bounds(iterate):
                return diagnosis.uphill_flight(problem, result, self.run.tolerance) or result
            f, _, residuals, *_ = measure(problem, iterate)
            runaway = diagnosis.runs_away(problem, iterate.x, f)
            setbacks += ending is not Ending.RESCALE
            violated = not residuals.feasibility <= self.run.tolerance
            doubtful = ending is Ending.CONFLICT or (violated and (runaway or setbacks > 1))
            x = iterate.x
            if doubtful and not self.feasible:
                iterate, conflicting = self._least_violation(problem.x0 if runaway else x)
                if conflicting:
                    return failure(problem, iterate, Status.INFEASIBLE, diagnosis.conflict(problem, iterate))
                ending = Ending.RESTART
            if runaway:
                return failure(problem, self.latest(), *diagnosis.runaway(problem, x, f))
            if self.run.steps >= self.last_step:
                return failure(problem, iterate, Status.LIMIT, diagnosis.out_of_steps(problem, iterate))
            if setbacks > SETBACKS:
                break
            boost *= BOOST if ending is Ending.SMOOTHER else 1.0
            anchor = (
                self._anchor_at(iterate, number % 2 == 1)
                if ending is Ending.RESCALE
                else cold_anchor(problem, iterate.x, boost=boost)
            )
        return failure(problem, iterate, *diagnosis.stall(problem, iterate))

    def _anchor_at(self, iterate: Iterate, balance: bool = False) -> Anchor:
        problem = self.problem
        system = KKTSystem(problem, choose_scaling(problem, iterate.x, balance))
        anchor = warm_anchor(system, iterate)
        if np.isfinite(anchor.z).all() and not not_finite(problem, system.x(anchor.layout.split(anchor.z)[0])):
            return anchor
        return cold_anchor(problem, iterate.x)

    def _least_violation(self, x: Array) -> tuple[Iterate, bool]:
        """Minimise the violation alone. Returns the point, and whether it shows a local conflict."""
        auxiliary = least_violation(self.problem, x.clip(self.problem.lbx, self.problem.ubx))
        n, last_step, magnification = x.size, self.run.steps + STEPS // 4, 1.0
        warm = None
        with self.run.on_behalf_of(self.problem):
            # The certificate says little of a cost near 0, so a small violation is magnified and tried again.
            while True:
                method = _Method(auxiliary, self.run, "least violation", last_step, feasible=True)
                result = method.solve(warm)
                violation = largest(result.x[n:])
                self.feasible = violation <= CONFLICTING * magnification
                if self.feasible or not result.success or violation > 0.1:
                    break
                auxiliary, iterate = magnified(auxiliary, result, 1 / violation)
                warm, magnification = WarmStart(*iterate), magnification / violation
        return Iterate(result.x[:n], result.lam_x[:n], result.lam_g), result.success and not self.feasible

    def _certify_on_bounds(self, iterate: Iterate) -> Result | None:
        """Where a slope is infinite on a bound, as that of √x, the curve never ends. A point within rounding
        of that bound is a KKT point all the same: pin those variables there, and solve for the others."""
        problem = self.problem
        room = PINNED * variable_units(problem, iterate.x)
        x = iterate.x.clip(problem.lbx + room, problem.ubx - room)
        pinned = (x != iterate.x) & (problem.lbx < problem.ubx)
        if not pinned.any() or not_finite(problem, x):
            return None
        if largest(problem._functions.workspace(Evaluator).first(x, problem.p, 1.0, iterate.lam_g)[2] * pinned) < STEEP:
            return None
        lbx, ubx = np.where(pinned, x, problem.lbx), np.where(pinned, x, problem.ubx)
        rest = problem._variant(problem._functions, x0=x, lbx=lbx, ubx=ubx)
        found = _Method(rest, self.run, self.name, self.last_step, True).descend(cold_anchor(rest, x))
        if not found.success:
            return None
        return certify_as(problem, found._iterate(), Kind.DEGENERATE, self.run.tolerance, found._scaling)

    def leave_saddles(self, result: Result) -> Result:
        """Step off a KKT point that is no minimum, for as long as that leads to a lower one."""
        problem, tolerance = self.problem, self.run.tolerance
        for _ in range(ESCAPES):
            if not result.success or result.kind is Kind.MINIMUM:
                break
            result = reclassified(problem, result, tolerance)
            x = way_down(problem, result)
            if x is None:
                break
            lower = self.descend(cold_anchor(problem, x, ESCAPE_CLEARANCE))
            gain = result.f - lower.f if lower.success else np.inf if lower.status is Status.UNBOUNDED else 0.0
            if lower.success and gain <= tolerance and same_point(problem, result.x, lower.x, sqrt(tolerance)):
                # The way down was open to first order only, as it can be where the active rows are dependent.
                return certify_as(problem, result._iterate(), Kind.DEGENERATE, tolerance, result._scaling) or result
            if gain <= clear_gain(result, 100 * tolerance):
                break
            result = lower
        return result
