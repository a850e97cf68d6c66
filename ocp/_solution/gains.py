"""The feedback of the neighbouring extremals.

A jump of the states at the start of an interval is a change of that interval's rows. The response to it is optimal
from then on, whatever came before, so it relates the controls to the states at any time in the interval. The past
must not help in any other way: the variables, the values at past instants and what integrals have used are held.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array, evaluate
from .._model.numbers import warn
from .._model.symbols import TIME, Leaf
from .._transcription.collocation import ONCE
from .._transcription.mesh import Places
from .._transcription.polynomials import differentiation, lagrange, quadrature, radau
from .._transcription.timeline import SWITCH
from .._transcription.trajectory import Trajectory
from .linearised import AT_KNOT, Linearised

SINGULAR = 1e-7  # a direction of the states that responds by a smaller share than this cannot be disturbed


class Gains:
    def __init__(self, linearised: Linearised, arcs: dict[str, Any]) -> None:
        """`arcs` are those of the solution, by name."""
        self._linearised, self._result, self._arcs = linearised, linearised.result, arcs
        self._collocation, self._trajectory = linearised.discretisation.collocation, linearised.trajectory
        self._statement = statement = self._collocation.statement
        self._controls, self._states = (
            [
                Leaf("value", own.name, entry)
                for own in statement.symbols.of_kind(kind)
                if not own.hidden and own.name in statement.presence.declarations
                for entry in range(own.size)
            ]
            for kind in ("control", "state")
        )
        if statement.timing.lags or statement.choices:
            raise ValueError("With a delay or a control that has values, the best control is no gain on the states.")
        if not (self._controls and self._states):
            raise ValueError("gain needs a model with a control and a state.")
        for name in (
            leaf.name for leaf in self._controls if statement.presence.form(leaf.name) in ("chebyshev", "state")
        ):
            raise ValueError(f"gain needs controls that can answer at once, but {name} is continuous or has a basis.")
        self._reasons: dict[str, float] = {}
        self._responses: dict[int, list[tuple[Array, Array]]] = {}

    def at(self, places: Places) -> Array:
        gains = np.full((places.local.size, len(self._controls), len(self._states)), np.nan)
        for k, place in enumerate(zip(places.interval.tolist(), places.local.tolist())):
            for start in set(starts := [self._decided_at(leaf, *place) for leaf in self._controls]):
                rows = [own == start for own in starts]
                gains[k, rows] = self._gain(*start)[rows]
        for reason, time in self._reasons.items():
            warn(f"The gain is NaN at t = {time:.8g}, as {reason}.")
        return gains

    def _decided_at(self, control: Leaf, interval: int, local: float) -> tuple[int, float]:
        """A held control is decided at the start of its period."""
        block = self._trajectory.layout.blocks[control.name]
        if block.form != "held" or not block.terms[interval]:
            return interval, local
        return int(block.own_places.interval[block.first[interval]]), 0.0

    def _gain(self, interval: int, local: float) -> Array:
        trajectory, place = self._trajectory, Places(np.array([interval]), np.array([local]))
        time = float(place.among(trajectory.edges)[0])
        dynamics = self._statement.dynamics[trajectory.mesh.phase[interval]]
        gain = np.full((len(self._controls), len(self._states)), np.nan)
        rows = [k for k, leaf in enumerate(self._controls) if leaf.name in dynamics.declarations]
        controls, columns = [self._controls[k] for k in rows], [self._states.index(leaf) for leaf in dynamics.states]
        if reason := next(self._obstacles(controls, time), None):
            self._reasons.setdefault(reason, time)
            return gain
        read = self._linearised.at_times(self._statement.symbols.column([*controls, *dynamics.states]), place, raw=True)
        held, responses = self._held(interval), []
        for change, offsets in self._disturbed(interval):
            jumped = change + offsets[: change.size]
            past = self._linearised.slope(lambda moved: self._past(moved, interval, held), change)
            own = self._linearised.slope(lambda moved: np.append(read(moved), self._so_far(moved, place, time)), jumped)
            integrals = own[len(controls) + len(columns) :] + past[len(held) :] + offsets[change.size :]
            responses.append(np.concatenate((own[: len(controls) + len(columns)], past[: len(held)], integrals)))
        moves, causes = np.split(np.transpose(responses), [len(controls)])
        sizes = np.concatenate((self._sizes(dynamics.states), self._sizes(held), self._integral_sizes()))
        causes, lengths = causes / sizes[:, None], np.linalg.norm(causes / sizes[:, None], axis=0)
        weights = 1 / np.where(lengths > SINGULAR * lengths.max(), lengths, np.inf)
        wanted = np.eye(len(causes), len(columns))
        mixtures = np.linalg.lstsq(causes * weights, wanted, rcond=SINGULAR)[0] * weights[:, None]
        is_on_bound = np.array([self._kind(leaf, time) in ("lower", "upper") for leaf in controls])
        own = np.where(is_on_bound[:, None], 0.0, moves @ mixtures / sizes[: len(columns)])
        if np.abs(causes @ mixtures - wanted).max() > SINGULAR**0.5 and not is_on_bound.all():
            self._reasons.setdefault("the conditions ahead cannot be met from every state nearby", time)
            own[~is_on_bound] = np.nan
        gain[np.ix_(rows, columns)] = own
        return gain

    def _obstacles(self, controls: list[Leaf], time: float) -> Iterator[str]:
        """The reasons, from the arcs alone, why there is no gain."""
        close, label = AT_KNOT * np.ptp(self._trajectory.knots), self._statement.symbols.label
        for leaf in controls:
            if self._statement.presence.form(leaf.name) == "piecewise" and self._kind(leaf, time - close) != self._kind(
                leaf, time + close
            ):
                yield f"{label(leaf)} switches there"
            if self._kind(leaf, time) == "singular":
                yield f"{label(leaf)} is singular there, and would answer with an impulse"
        if all(self._kind(leaf, time) in ("lower", "upper") for leaf in controls):
            return
        dynamics = self._statement.dynamics[
            self._trajectory.mesh.phase[self._trajectory.locate(np.array([time])).interval[0]]
        ]
        limits = [(label(leaf), self._arcs["quantities"][leaf.name][leaf.entry]) for leaf in dynamics.states]
        for number, is_of_states in zip(dynamics.path.numbers, dynamics.at_edges):
            name = self._statement.path[number].name
            entry = [own.name for own in self._statement.path[:number]].count(name)
            limits += [(name, self._arcs["constraints"][name][entry])] * is_of_states
        for name, pieces in limits:
            if any(kind != "free" and start - close <= time <= end + close for kind, start, end, _ in pieces):
                yield f"{name} is at its limit there, beyond which no state may be disturbed"
        if time >= self._trajectory.knots[-1] - close and self._has_final_conditions():
            yield "no time is left to meet the conditions at the end"

    def _has_final_conditions(self) -> bool:
        problem, blocks = self._linearised.discretisation.problem, self._trajectory.layout.blocks
        is_fixed = any(blocks[leaf.name].unknowns(problem.lbx == problem.ubx)[-1, leaf.entry] for leaf in self._states)
        return is_fixed or bool(self._result.lam_g[self._collocation.rows.point[1:]].any())

    def _kind(self, leaf: Leaf, time: float) -> str:
        pieces = [own for own in self._arcs["quantities"][leaf.name][leaf.entry] if own[0] != "touch"]
        return str(next((kind for kind, _, end, _ in pieces if time < end), pieces[-1][0]))

    def _disturbed(self, interval: int) -> list[tuple[Array, Array]]:
        """For each disturbance, the change of x; and its jump of x, followed by its offsets of the integrals."""
        if interval in self._responses:
            return self._responses[interval]
        collocation, problem, own = self._collocation, self._linearised.discretisation.problem, np.array([interval])
        states, held = self._statement.dynamics[collocation.mesh.phase[interval]].states, self._held(interval)
        n = collocation.layout.size
        integrals = self._integrals()
        count = len(states) + len(held) + len(self._integrals())
        gradients = np.zeros((n, count))
        rows = np.zeros((collocation.size, count))
        offsets = np.zeros((count, n + len(integrals)))
        degree, start = collocation.mesh.degree, Places(own, np.zeros(1))
        time = collocation.sources.gather([TIME], start).matrix(1, n).toarray()[0]
        to_rate = (
            -lagrange(degree, False, start.local, 1)[0]
            / quadrature(degree)
            / (np.diff(self._trajectory.edges)[interval] or np.inf)
        )
        for k, leaf in enumerate(states):
            column = collocation.layout.blocks[leaf.name].columns(leaf.entry, own)[0, 0]
            defects = collocation.rows.defects[leaf].node_rows(own)
            offsets[k, column] = size = problem.x_scale[column]
            rows[defects, k] = size * differentiation(degree)[:, 0]
            # The edge moves with the free times, which must not gain by moving the jump to another costate.
            gradients[:, k] = -size * (to_rate @ self._result.lam_g[defects]) * time
        forces = collocation.sources.gather(held, ONCE).matrix(len(held), n)
        gradients[:, len(states) : len(states) + len(held)] = forces.T.toarray()
        for k, row in enumerate(integrals):
            rows[collocation.rows.point[row], count - len(integrals) + k] = offsets[
                count - len(integrals) + k, n + k
            ] = 1.0
        self._responses[interval] = list(zip(self._result.response(gradients, rows)[0].reshape(n, count).T, offsets))
        return self._responses[interval]

    def _held(self, interval: int) -> list[Leaf]:
        """The variables, but for times that lie ahead, and the values at instants that have passed."""
        statement, collocation, timeline = self._statement, self._collocation, self._collocation.mesh.timeline
        is_past = (collocation.mesh.knots <= interval) & (timeline.kinds != SWITCH)
        ahead = {
            leaf for leaf, slopes in zip(statement.timing.constants, timeline.slopes[is_past].T) if not slopes.any()
        }
        variables = [
            Leaf("value", own.name, entry)
            for own in statement.symbols.of_kind("variable")
            if own.name in statement.presence.declarations
            for entry in range(own.size)
        ]
        instants = [
            leaf
            for leaf in statement.symbols.leaves(statement.terminal)
            if leaf.instant and leaf.name in statement.presence.declarations
            if sum(own[0] for own in collocation.sources.place(leaf)) <= interval
        ]
        return [leaf for leaf in variables if leaf not in ahead] + instants

    def _integrals(self) -> list[int]:
        """The numbers of the point rows that hold an integral, and are active."""
        numbers = {row for dynamics in self._statement.dynamics for row in dynamics.running.numbers} - {0}
        return sorted(row for row in numbers if self._result.lam_g[self._collocation.rows.point[row]])

    def _past(self, moved: Trajectory, interval: int, held: list[Leaf]) -> Array:
        """What is held, and what the integrals have come to by the start of the interval."""
        nodes = moved.mesh.nodes(np.arange(interval))
        integrals = self._integrated(moved, nodes, moved.mesh.weights(moved.edges)[: nodes.local.size])
        return np.append(moved.columns(held, ONCE, raw=True)[0], integrals)

    def _so_far(self, moved: Trajectory, place: Places, time: float) -> Array:
        """What they add from there to this time."""
        degree, local = moved.mesh.degree, self._linearised.moved(place, np.array([time]), moved).local
        weights = quadrature(degree) * local * np.diff(moved.edges)[place.interval]
        return self._integrated(moved, Places.within(place.interval, local * radau(degree)), weights)

    def _integrated(self, moved: Trajectory, places: Places, weights: Array) -> Array:
        totals, phases = np.zeros(len(self._statement.point)), moved.mesh.phase[places.interval]
        for k in np.unique(phases).tolist() if self._integrals() else ():
            dynamics = self._statement.dynamics[k]
            outputs = evaluate(dynamics.along, moved.columns(dynamics.inputs, places.part(phases == k), raw=True))
            totals[dynamics.running.numbers] += weights[phases == k] @ outputs[:, dynamics.part("running")]
        return totals[self._integrals()]

    def _sizes(self, leaves: list[Leaf]) -> Array:
        return np.array([self._linearised.discretisation.scales[leaf.name][leaf.entry] for leaf in leaves])

    def _integral_sizes(self) -> Array:
        rows = self._collocation.rows.point[self._integrals()]
        return abs(self._result.f or 1.0) / np.abs(self._result.lam_g[rows])
