"""One run of the tracer on a restriction of the augmented system."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, dot, largest
from ..._results.records import Event
from ..._tracer.corners import settle
from ..._tracer.corrector import correct, parameter_axis, start
from ..._tracer.curve import Mark, Point, Tracking
from ..._tracer.events import Watch, closes, target
from ..._tracer.tracer import trace
from ..run import Recorder, Run
from .augmented import COST, COST_WEIGHT, Augmented, Parameter, Restriction, State

TRACKING = Tracking(first_step=0.05, longest_step=0.5)
MOST_STEPS = 1000
RUNAWAY = 1e6  # without a domain, a run ends when its values have grown by this factor
LEVEL = 1e-9  # a scaled slope of the cost below this is zero
ARRIVED = 1e-8
TOO_LONG = "took too many steps"
REPEATS = 3  # so many folds with one cost show a periodic curve
FIRST_WEIGHTS = (1e-2, 1e-4, 1e-6)  # the values of ν₁ at which to look for the branch that leaves ν₁ = 0

Domain = Mapping[Parameter, tuple[float, float]]


class Leg(NamedTuple):
    """What a run is to do: vary a fixed parameter, and stop where `watched` has the value `goal`."""

    varied: Parameter
    direction: float
    """The sign of the first change in `varied`."""
    watched: Parameter | None = None
    goal: float = 0.0
    stops: bool = True
    """False to go on past each point at which the goal is met."""
    steps: int = MOST_STEPS
    first_fold: bool = False
    """True to end a run with zero multipliers at the first fold of the cost."""


class Outcome(NamedTuple):
    state: State
    reached: bool
    visits: list[tuple[Event, State]]


def run_stage(augmented: Augmented, state: State, leg: Leg, domain: Domain, run: Run) -> Outcome:
    """Trace one curve. With zero multipliers its folds are those of the cost, and a corner ends it."""
    curve = Restriction(augmented, state, leg.varied)
    name = f"vary {augmented.label(leg.varied)}"
    if leg.watched is not None and leg.stops:
        name = f"{augmented.label(leg.watched)} to {leg.goal:g}"
    with run.stage(name, augmented.label(leg.varied)) as recorder:
        return _Stage(augmented, curve, leg, domain, recorder).follow(state)


def toward(augmented: Augmented, state: State, varied: Parameter, watched: Parameter, goal: float) -> float:
    """The direction of `varied` in which `watched` first moves toward its goal."""
    gap = np.sign(goal - augmented.value(state, watched))
    if watched != varied:
        curve = Restriction(augmented, state, varied)
        z = curve.z(state)
        if point := start(curve, z, parameter_axis(z.size)):
            gap *= augmented.value(curve.state(z + 1e-6 * point.tangent), watched) - augmented.value(state, watched)
    return -1.0 if gap < 0 else 1.0


class _Stage:
    def __init__(self, augmented: Augmented, curve: Restriction, leg: Leg, domain: Domain, recorder: Recorder) -> None:
        self.augmented, self.curve, self.leg, self.recorder = augmented, curve, leg, recorder
        self.domain = list(domain.items())
        self.visits: list[tuple[Event, State]] = []

    def follow(self, state: State) -> Outcome:
        leg, recorder = self.leg, self.recorder
        self.trivial = state.weight == 0 and leg.varied != COST_WEIGHT
        self.first_state = state
        recorder.add(self.curve.origin, self.augmented.iterate(state).x, self.augmented.cost(state))
        origin = self._origin(state)
        if origin is None:
            recorder.ending = "found no curve to follow"
            return Outcome(state, False, [])
        if self.trivial and abs(self._cost_slope(origin)[0]) <= LEVEL:
            self._mark(origin, Mark("level"), state)
        ending = "ended where no step converges"
        for steps, point in enumerate(trace(origin, TRACKING, self._watches()), 1):
            state = _state(point)
            recorder.add(point.parameter, self.augmented.iterate(state).x, self.augmented.cost(state))
            for mark in point.marks:
                self._mark(point, mark, state)
            if leg.watched is not None and leg.stops and point.has("target"):
                recorder.ending = "reached its target"
                return Outcome(self.augmented.fixing(state, leg.watched), True, self.visits)
            if reason := self._dead_end(origin, point, state, steps):
                ending = reason
                break
        if leg.varied.kind == "kappa" and leg.watched == leg.varied and leg.goal == 0 and leg.stops:
            relaxations = state.relaxations.copy()
            if abs(relaxations[leg.varied.entry]) <= ARRIVED * abs(self.curve.origin):  # too sharp a bend is left
                recorder.ending, relaxations[leg.varied.entry] = "reached its target", 0.0
                return Outcome(
                    self.augmented.fixing(state._replace(relaxations=relaxations), leg.varied), True, self.visits
                )
        recorder.ending = ending
        return Outcome(state, False, self.visits)

    def _dead_end(self, origin: Point, point: Point, state: State, steps: int) -> str | None:
        if point.has("boundary"):
            return "left the computational domain"
        if point.has("corner") and self.trivial:
            return "met a constraint"
        if point.has("level") and self.leg.first_fold:
            return "found a fold"
        costs = np.array([event.f for event, _ in self.visits if event.kind == "fold"])
        if (
            point.marks
            and costs.size
            and np.count_nonzero(np.abs(costs - costs[-1]) <= LEVEL * np.ptp(self.recorder.f)) >= REPEATS
        ):
            return "repeats itself"
        if closes(origin, point):
            return "closed on itself"
        if state.weight < 0:
            return "came back to zero multipliers"
        sizes = [largest(np.append(s.values, s.multipliers / RUNAWAY)) for s in (state, self.first_state)]
        if sizes[0] > RUNAWAY * max(sizes[1], 1.0):
            return "ran away"
        return TOO_LONG if steps >= self.leg.steps else None

    def _origin(self, state: State) -> Point | None:
        z = self.curve.z(state)
        point = start(self.curve, z, self.leg.direction * parameter_axis(z.size))
        if point is not None and state.weight == 0 and not self.trivial:
            return self._leave_zero(point)
        return point if point is None or self.trivial else settle(point)

    def _leave_zero(self, point: Point) -> Point | None:
        """Switch to the branch on which ν₁ grows (Lemmas 2 to 4).

        At a fold of the cost the Jacobian is singular, and its solve gives the multipliers' direction alone.
        """
        curve, axis = self.curve, parameter_axis(point.z.size)
        jacobian = curve.linearize(point.z)
        rates = -jacobian.square.solve(curve.cost_gradient(curve.pairs(point.z).values))
        rates *= curve.pairs(point.z).multiplier_slopes > 0
        scale = max(largest(rates * self.augmented.is_inequality), 1.0)
        for weight in FIRST_WEIGHTS:
            piece, guess = curve, point.z + np.append(rates, 1.0) * (weight / scale)
            for _ in range(3):
                correction = correct(piece, guess, axis, axis)
                if correction is None:
                    break
                crossed = np.flatnonzero(piece.gaps(correction.point.z) < -LEVEL)
                if not crossed.size:
                    return correction.point
                if np.any(piece.gaps(point.z)[crossed] > 1e-8) or piece.sides[crossed % piece.sides.size].any():
                    break
                piece = piece.swapped(crossed)
        return None

    def _watches(self) -> list[Watch]:
        leg, value = self.leg, self.augmented.value
        watches = [target(self.curve.origin, "return")] if leg.varied != COST_WEIGHT else []
        if (watched := leg.watched) == leg.varied:
            watches.append(target(leg.goal))
        elif watched is not None:
            noise = 0.0 if leg.stops else LEVEL * self.augmented.system.multiplier_units[watched.entry]
            watches.append(Watch("target", lambda point: np.array([value(_state(point), watched) - leg.goal]), noise))
        if self.trivial:
            watches.append(Watch("level", self._cost_slope, LEVEL / 10))
        if self.domain:
            watches.append(Watch("boundary", self._margins))
        return watches

    def _margins(self, point: Point) -> Array:
        """The distances to the edges of the domain. A run may start on an edge."""
        state = _state(point)
        values = np.array([self.augmented.value(state, parameter) for parameter, _ in self.domain])
        lower, upper = np.array([edges for _, edges in self.domain]).T
        return np.minimum(values - lower, upper - values) + 1e-12 * np.maximum(np.abs(values), 1.0)

    def _cost_slope(self, point: Point) -> Array:
        assert isinstance(point.curve, Restriction)
        gradient = point.curve.cost_gradient(point.curve.pairs(point.z).values)
        return np.array([dot(gradient, point.curve.value_rates(point.z, point.tangent))])

    def _mark(self, point: Point, mark: Mark, state: State) -> None:
        assert isinstance(point.curve, Restriction)
        kind, label = mark.kind, self.augmented.label
        if kind == "corner":
            kind, name = point.curve.corner_event(mark.which)
        elif kind == "level":
            kind, name = "fold", label(Parameter("mu", COST))
        elif kind == "boundary":
            name = label(self.domain[mark.which][0])
        elif kind == "target":
            name = label(self.leg.watched or self.leg.varied)
        elif kind == "return" or self.trivial:
            return
        else:
            name = label(self.leg.varied)
        self.visits.append((self.recorder.mark(kind, name, self.augmented.iterate(state)), state))


def _state(point: Point) -> State:
    assert isinstance(point.curve, Restriction)
    return point.curve.state(point.z)
