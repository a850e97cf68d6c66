"""The error estimate: every kind of error in every interval, each relative to a size that has no unit or offset."""

from collections.abc import Sequence

import numpy as np

import ctopt

from .._arrays import Array, evaluate, finite
from .._model.statement import Statement
from .._transcription.collocation import Collocation
from .._transcription.mesh import Places
from .._transcription.smoothing import ROUGH
from .._transcription.trajectory import Trajectory
from . import violations
from .dips import lost_in_dips
from .growth import Growth, forward
from .hidden import hidden_arcs
from .local import LocalErrors
from .pulses import is_impulse, time_that_matters
from .refinement import MOST_PIECES
from .sizes import CANCELLED, ROUNDING, Sizes, relative
from .steps import lost_by_steps

JUMP = 0.1  # as a share of the variation
WHOLE = 0.05  # a control that breaks a constraint for this share of the time does so in full
FORCING_SAMPLES = 20_000  # over the horizon


class Estimate:
    """`errors` has the largest for each interval."""

    def __init__(
        self,
        collocation: Collocation,
        trajectory: Trajectory,
        g: Array | None = None,
        is_settled: bool = True,
        enough: float = np.inf,
    ) -> None:
        """`g` are the NLP's rows, if the trajectory solves it. If its cost `is_settled`, rough controls may jump.

        Once it has found `enough` error, it does not search for pulses and dips.
        """
        statement, mesh = collocation.statement, collocation.mesh
        self._collocation, self.trajectory = collocation, trajectory
        self._excused = mesh.rough if is_settled else {}
        self.is_open_loop = False
        """Whether the states were only checked to follow the control, and not to be those of the exact optimum."""
        self.hides_arcs = False
        self.sunk: set[str] = set()
        """The states whose return from a deep dip is lost."""
        self.errors, self._causes, self._names = np.zeros(mesh.intervals), np.zeros(mesh.intervals, int), [""]
        self.breaches: dict[str, Array] = {}
        """For some controls, by interval: the errors of the constraints in which nothing else varies."""
        defects = [] if g is None else [_defects(collocation, g, k) for k in range(len(statement.dynamics))]
        with np.errstate(all="ignore"):
            self._phases = [LocalErrors(dynamics, trajectory, k) for k, dynamics in enumerate(statement.dynamics)]
            self._sizes = Sizes(self._phases, trajectory, defects)
            totals = self._sizes_of_integrals(statement)
            for phase in self._phases:
                self._of_states(statement, phase)
                self._of_the_rest(statement, phase, totals)
            if self.largest <= enough:
                for phase, errors in zip(self._phases, lost_in_dips(self._phases, self._sizes)):
                    labels = list(map(statement.symbols.label, phase.dynamics.states))
                    self.sunk |= {label for label, own in zip(labels, errors.max(axis=0)) if own > enough}
                    self._add(phase.intervals, errors, [f"a dip from which {label} returns" for label in labels])
                    self._of_pulses(phase)

    @property
    def largest(self) -> float:
        return float(self.errors.max())

    @property
    def undetermined(self) -> list[str]:
        """The algebraic variables of the phases whose equations are singular throughout."""
        label = self._collocation.statement.symbols.label
        return [label(leaf) for phase in self._phases if phase.is_singular for leaf in phase.dynamics.algebraics]

    @property
    def unresolved(self) -> list[str]:
        """The controls that jump somewhere else than at a knot, or that are constant between their bounds."""
        found, trajectory = [], self.trajectory
        for leaf in dict.fromkeys(leaf for phase in self._phases for leaf in phase.dynamics.controls):
            jumps = trajectory.smoothing(leaf.name).jumps[:, leaf.entry]
            steps = trajectory.mesh.steps.get(leaf.name, False)
            if np.any(jumps > np.where(steps, ROUGH / 100, JUMP)) or leaf.name in trajectory.mesh.rough:
                found.append(self._collocation.statement.symbols.label(leaf))
        return found

    @property
    def is_smooth(self) -> bool:
        """Whether no control jumps between the knots."""
        names = {leaf.name for phase in self._phases for leaf in phase.dynamics.controls}
        return all(self.trajectory.smoothing(name).jumps.max() < ROUGH for name in names)

    @property
    def impulses(self) -> list[str]:
        """The controls whose peak is as high as the mesh allows."""
        statement = self._collocation.statement
        leaves = dict.fromkeys(leaf for phase in self._phases for leaf in phase.dynamics.controls)
        return [statement.symbols.label(leaf) for leaf in leaves if is_impulse(self._phases, self.trajectory, leaf)]

    def coarseness(self) -> Array:
        """For each interval, how far the states' polynomials are from following the dynamics at all.

        It means something at a point that does not solve the NLP, too.
        """
        with np.errstate(all="ignore"):
            sizes = [(self._sizes.local(phase), self._sizes.noise(phase.dynamics.states)) for phase in self._phases]
            parts = [relative(np.abs(phase.at_nodes()[1]).max(axis=1), *own) for phase, own in zip(self._phases, sizes)]
        return np.concatenate([part.max(axis=1, initial=0.0) for part in parts])

    def add_hidden_arcs(self, result: ctopt.Result) -> None:
        for leaf, shares in hidden_arcs(self._collocation, self.trajectory, result).items():
            name = f"an arc of {self._collocation.statement.symbols.label(leaf)} between the nodes"
            self._add(np.arange(self.errors.size), shares[:, None], [name])
            self.hides_arcs |= bool(shares.any())

    def add_steps(self, result: ctopt.Result) -> None:
        """Adds what the cost loses where a control is a step. The sum goes to the intervals that cause it."""
        for leaf, losses in lost_by_steps(self._collocation, self.trajectory, result).items():
            if losses.any():
                name = f"the steps of {self._collocation.statement.symbols.label(leaf)}"
                self._add(np.arange(losses.size), losses.sum() * np.sqrt(losses / losses.max())[:, None], [name])

    def add_growth(self, result: ctopt.Result, tolerance: float = np.inf) -> None:
        """Adds the accumulated error. Above the `tolerance`, it goes to the intervals that cause it.

        A solution that is not isolated answers small defects with large moves that cost nothing. It is enough then
        that the exact states under its own control are near.
        """
        label = self._collocation.statement.symbols.label
        with np.errstate(all="ignore"):
            is_flat = result.kind is ctopt.Kind.DEGENERATE or self.trajectory.mesh.rough or self._collocation.anchor
            error, leaf = forward(self._collocation.statement, self._phases, self._sizes) if is_flat else (np.inf, None)
            self.is_open_loop = bool(is_flat)
            shares = np.sqrt(self.errors / self.largest) if self.largest else np.ones(self.errors.size)
            if not is_flat or error > (tolerance if tolerance < np.inf else self.largest):
                growth = Growth(self._collocation, result, self._phases, self._sizes)
                if not error <= growth.error:
                    error, leaf = growth.error, growth.leaf
                    shares = growth.blame() if error > max(tolerance, self.largest) else shares
        if error > self.largest and leaf:
            self._add(np.arange(self.errors.size), error * shares[:, None], [f"the error that grows in {label(leaf)}"])

    def worst(self) -> str:
        """What has the largest error, and when."""
        k = self.errors.argmax()
        return f"{self._names[self._causes[k]]}, near t = {self.trajectory.edges[k : k + 2].mean():.6g}"

    def _add(self, intervals: Array, errors: Array, names: Sequence[str]) -> None:
        if names:
            larger = errors.max(axis=1) > self.errors[intervals]
            self._causes[intervals[larger]] = len(self._names) + errors.argmax(axis=1)[larger]
            self.errors[intervals[larger]] = errors.max(axis=1)[larger]
            self._names += names

    def _of_states(self, statement: Statement, phase: LocalErrors) -> None:
        """A continuous control is no more than a control: its error counts by its effect on the states."""
        symbols, states, sizes = statement.symbols, phase.dynamics.states, self._sizes
        errors = np.abs(phase.errors[:, :, : len(states)]).max(axis=1)
        judged = np.array([symbols.kind(leaf) == "state" for leaf in states])
        names = [f"the dynamics of {symbols.label(leaf)}" for leaf in states]
        errors = judged * relative(errors, sizes.local(phase), sizes.noise(states))
        self._add(
            phase.intervals, self._at_least_the_neighbours(phase, errors) if phase.dynamics.controls else errors, names
        )
        self._add(phase.intervals, 1.0 * phase.undefined[:, None], ["a value of the model that is NaN or infinite"])

    def _at_least_the_neighbours(self, phase: LocalErrors, errors: Array) -> Array:
        """The errors, each raised to about what both its neighbours would have at its width.

        A control's error shows in one term of a series, which can vanish by chance. The first two intervals of a
        segment share their term, and go by what follows alone.
        """
        mesh = self.trajectory.mesh
        shares, inner = mesh.shares[phase.intervals, None], (mesh.left > 0)[phase.intervals, None]

        def lent(k: int) -> Array:
            ratios = np.minimum(shares / np.roll(shares, k), MOST_PIECES)
            return np.roll(errors, k, axis=0) * ratios ** (mesh.degree + 1) / 2

        after = lent(-1) * np.roll(inner, -1)
        return np.maximum(errors, np.where(inner & np.roll(inner, 1), np.minimum(lent(1), after), after))

    def _of_pulses(self, phase: LocalErrors) -> None:
        """A function of time may be smooth, and yet so brief that the points of an interval all miss it.

        Within an interval such a pulse counts by its height. Its tail at the start of the next counts by its area.
        """
        count, own = FORCING_SAMPLES // self.errors.size, phase.points.size
        if not phase.dynamics.forcing or count <= 2 * own:
            return
        function, leaves = phase.dynamics.forcing
        places = Places.within(phase.intervals, np.append(phase.points, np.linspace(0, 1, count)))
        values = phase.by_interval(evaluate(function, self.trajectory.columns(leaves, places)))
        spread, noise = np.ptp(values, axis=1), ROUNDING * np.abs(values).max(axis=1)
        inside, tails = (np.where(spread > 2 * np.ptp(values[:, :end], axis=1), spread, 0.0) for end in (own + 1, own))
        areas = phase.widths @ np.abs(values[:, own:] - np.median(values[:, -1], axis=0)).mean(axis=1)
        missed = np.maximum(
            relative(inside, np.ptp(values, axis=(0, 1)), noise),
            relative(tails, areas / (phase.points[0] * phase.widths[:, None]), noise),
        )
        self._add(phase.intervals, missed.max(axis=1, keepdims=True), ["a brief pulse in a function of time"])

    def _of_the_rest(self, statement: Statement, phase: LocalErrors, totals: tuple[Array, Array]) -> None:
        dynamics, intervals, sizes, trajectory = phase.dynamics, phase.intervals, self._sizes, self.trajectory
        label, horizon = statement.symbols.label, np.ptp(trajectory.knots) or 1.0
        shares = (phase.widths / horizon)[:, None]
        jumps = np.zeros((intervals.size, len(dynamics.controls)))
        for k, leaf in enumerate(dynamics.controls):
            jumps[:, k] = trajectory.smoothing(leaf.name).jumps[intervals, leaf.entry]
        # A control's error counts by its effect: by its influence there, and by its share of the time that matters.
        noticeable = np.zeros(phase.samples.outputs.shape[1])
        noticeable[dynamics.part("rates")] = sizes.variation(dynamics.states)
        noticeable[dynamics.part("running")] = totals[0][dynamics.running.numbers]
        influence = phase.influence(sizes.variation(dynamics.controls), CANCELLED * noticeable / horizon)
        parts = shares / [time_that_matters(trajectory, leaf) for leaf in dynamics.controls]
        counts = np.array([leaf.name not in self._excused for leaf in dynamics.controls])
        names = [f"a jump of {label(leaf)}" for leaf in dynamics.controls]
        self._add(intervals, (counts * influence * jumps * np.where(jumps > ROUGH / 100, parts, shares)) ** 2, names)
        # No polynomial follows a control across a jump, so what depends on it there is judged on average.
        averaged = np.where(jumps.max(axis=1, initial=0.0)[:, None] > ROUGH, shares, 1.0)
        errors = np.abs(phase.errors[:, :, len(dynamics.states) :]).max(axis=1)
        stated = np.array([statement.symbols.kind(leaf) == "algebraic" for leaf in dynamics.algebraics])
        errors = stated * relative(errors, sizes.of_algebraics(phase), sizes.noise(dynamics.algebraics))
        # It may all but jump, and is then no further from its graph than the width of the interval.
        names = [f"the algebraic variable {label(leaf)}" for leaf in dynamics.algebraics]
        self._add(intervals, np.minimum(averaged * errors, shares), names)
        rows = dynamics.running.numbers
        names = [f"the integral in {statement.point[row].name}" for row in rows]
        self._add(intervals, relative(phase.integrals, *(total[rows] for total in totals)), names)
        names = [f"the bounds of {label(leaf)}" for leaf in dynamics.states]
        self._add(intervals, violations.of_bounds(phase, trajectory, sizes), names)
        if dynamics.rows_of_controls and trajectory.scales:  # to meet them, a control may have to vary more
            reach = [trajectory.scales[leaf.name][leaf.entry] for leaf in dynamics.controls]
            influence = np.maximum(influence, phase.influence(np.array(reach), CANCELLED * noticeable / horizon))
        weights, effects = np.where(dynamics.at_edges, 1.0, averaged), influence * np.minimum(parts / WHOLE, 1.0)
        for k, own in dynamics.rows_of_controls.items():
            weights[:, k] = np.minimum(weights[:, k], effects[:, own].max(axis=1))
        errors = weights * violations.of_rows(statement, phase, trajectory, sizes)
        for name, rows in dynamics.rows_of_controls_alone.items():
            self.breaches.setdefault(name, np.zeros(self.errors.size))[intervals] = errors[:, rows].max(axis=1)
        self._add(intervals, errors, [f"the constraint {statement.path[row].name}" for row in dynamics.path.numbers])

    def _sizes_of_integrals(self, statement: Statement) -> tuple[Array, Array]:
        """For each point row, and their noise. One that vanishes, as a perfect tracking does, goes by its slopes."""
        values, slopes, noise = np.zeros((3, len(statement.point)))
        for phase in self._phases:
            dynamics, samples = phase.dynamics, phase.samples
            effects = (samples.effect(size(dynamics.free)) for size in (self._sizes.variation, self._sizes.noise))
            for total, table in zip((values, slopes, noise), (np.abs(samples.outputs), *effects)):
                total[dynamics.running.numbers] += finite(phase.integral(table[:, dynamics.part("running")]))
        return np.maximum(values, slopes), noise + ROUNDING * values


def _defects(collocation: Collocation, g: Array, phase: int) -> Array:
    intervals, states = collocation.mesh.of_phase(phase), collocation.statement.dynamics[phase].states
    rows = np.array([collocation.rows.defects[leaf].node_rows(intervals) for leaf in states], int)
    return np.abs(g[rows]).reshape(len(states), intervals.size, collocation.mesh.degree).max(axis=2).T
