"""A model as it stands at one moment, complete and in the form that a transcription needs."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array, evaluate
from .algebraic import Definition, define
from .draft import Declaration, Draft
from .dynamics import Dynamics, Rows
from .expressions import brief, column, entries
from .kinks import kinks_in
from .limits import BOUNDS
from .presence import Presence
from .rates import Rates
from .relations import Relation
from .symbols import Leaf
from .timing import Timing


class Row(NamedTuple):
    """One entry of a relation."""

    name: str
    lower: float
    upper: float
    phase: str | None = None


class Fit(NamedTuple):
    """A fit by its number among the totals, and its factors in the point rows."""

    total: int
    factors: Rows


class Statement:
    """Minimise the cost subject to the `dynamics` of each phase, the `path` rows at all times, and the `point` rows.

    Point row 0 is the cost. Each is its entry of `terminal`, plus the integrals of the phases' running terms and
    its share of the `fits`. A total that the point rows use linearly is folded into those, with its factor. Any
    other is `lifted`: it becomes an unknown with an equation of its own, which keeps the Hessian sparse.
    """

    def __init__(self, draft: Draft, first_release: bool = False) -> None:
        """Files of version 1 need the `first_release`'s transcription, which knows no modes."""
        if not draft.declarations:
            raise ValueError("The model is empty: declare a state, a control or a variable.")
        self.symbols, self.sense, self.first_release = draft.symbols, draft.sense, first_release
        self.phases, self.series, self._schedule = draft.schedule.names, dict(draft.series), draft.schedule
        self.parameters = self.symbols.of_kind("parameter")
        self.floor, self.orbit = draft.schedule.floor, set(draft.orbit)
        self.presence = presence = Presence(draft)
        self.choices = dict(draft.choices)
        self._rates = [Rates(draft, phase, presence.of_phase(k)) for k, phase in enumerate(self.phases)]
        self._simple: ca.Function | None = None
        self._bounds: tuple[bytes, dict[str, Array]] | None = None
        self.path: list[Row] = []
        self.point = [Row("the cost", -np.inf, np.inf)]
        paths: list[dict[int, ca.SX]] = [{} for _ in self.phases]
        terminal = [self._at_instants(draft.sense * draft.objective, "The objective")]
        for relation in [*draft.relations, *presence.relations(draft), *self._adding_up()]:
            rows = self._at_instants(relation.rows, role := f"The constraint {relation.name}")
            if not self.symbols.varying(rows):
                self.point += _rows_of(relation)
                terminal.append(rows)
            elif np.isfinite([relation.lower, relation.upper]).any():
                for k in self._phases_of(relation.phase):
                    paths[k] |= dict(
                        enumerate(entries(self._mixed(self._rates[k].resolved(rows, role))), len(self.path))
                    )
                self.path += _rows_of(relation)
        for own in (own for own in self.choices.values() if not own.is_binary):
            for k in presence.declarations[own.name]:
                paths[k] |= dict(enumerate(entries(ties := own.ties(self.symbols)), len(self.path)))
                self.path += _rows_of(Relation.zero(f"the choice of {own.name}", ties, self.phases[k]))
        rates = [self._mixed(self._at_instants(stated.values, "A derivative")) for stated in self._rates]
        running = self._place_totals(
            column(terminal), column([*rates, *(row for path in paths for row in path.values())])
        )
        self.dynamics = [self._dynamics(k, rates[k], paths[k], running[k]) for k in range(len(self.phases))]
        fitted = [self.symbols.totals[fit.total] for fit in self.fits]
        constant = [self.terminal, *(fit.factors.values for fit in self.fits), *(fit.expression for fit in fitted)]
        self.timing = Timing(draft, self.dynamics, column(constant), fitted)
        del self._schedule
        if self.choices and self.timing.lags:
            raise ValueError(
                f"A model cannot have both a delay and a control with values, as {next(iter(self.choices))} is."
            )
        everything = [(k, dynamics.outputs) for k, dynamics in enumerate(self.dynamics)]
        used = [(leaf.name, k) for k, outputs in everything for leaf in self.symbols.varying(outputs)]
        self.data_in_use = [(name, k) for name, k in dict.fromkeys(used) if name in self.series]
        """The name of the data and the number of the phase."""
        everything += [(0, self.terminal)] + [(0, total.expression) for total in fitted if len(self.phases) == 1]
        self.readings = [(k, reading) for k, outputs in everything for reading in self.symbols.tables.readings(outputs)]
        """The calls of tables, each with the number of its phase."""

    @property
    def has_choices(self) -> bool:
        """Whether it has a control or a variable. Without, it is a simulation."""
        return any(q.name in self.presence.declarations for q in self.symbols.of_kind("control", "variable"))

    @cached_property
    def kinks(self) -> dict[Leaf, set[float]]:
        return kinks_in(self.symbols, column(dynamics.outputs for dynamics in self.dynamics))

    def fitted(self, total: int, phase: int) -> ca.SX:
        """What a fit compares with its measurements in a phase."""
        return self._rates[phase].resolved(self.symbols.totals[total].expression, "A fit")

    def bounds(self, p: Array) -> dict[str, Array]:
        """For each quantity that varies, by phase and entry: the lower and the upper. Simple path rows count too."""
        if (last := self._bounds) is None or last[0] != p.tobytes():
            last = self._bounds = p.tobytes(), self._bounds_at(p)
        return last[1]

    def _bounds_at(self, p: Array) -> dict[str, Array]:
        found = {}
        for name, phases in self.presence.declarations.items():
            if self.presence.form(name) != "constant":
                found[name] = np.tile([-np.inf, np.inf], (len(self.phases), self.symbols.quantities[name].size, 1))
                for k in phases:
                    found[name][k] = self.presence.limits(name, k, p)[:, BOUNDS]
        for k, leaf, _, limits, _ in self._simple_limits(p):
            found[leaf.name][k, leaf.entry] = limits.clip(*found[leaf.name][k, leaf.entry])
        for own in found.values():
            own.flags.writeable = False
        return found

    def owners(self, p: Array) -> dict[tuple[Leaf, int], list[int]]:
        """For the two bounds of an entry in a phase: 1 + the number of the row that sets it, times the row's side."""
        bounds = self.bounds(p)
        found: dict[tuple[Leaf, int], list[int]] = {}
        for k, leaf, number, limits, sign in self._simple_limits(p):
            stated = self.presence.limits(leaf.name, k, p)[leaf.entry, BOUNDS]
            for side in np.flatnonzero((limits == bounds[leaf.name][k, leaf.entry]) & (limits != stated)).tolist():
                found.setdefault((leaf, k), [0, 0])[side] = (number + 1) * sign * (2 * side - 1)
        return found

    def _simple_limits(self, p: Array) -> Iterator[tuple[int, Leaf, int, Array, int]]:
        """For each simple row: its phase, its entry, its number, the bounds that it implies, and its slope's sign."""
        simple = [
            (k, number, *item) for k, phase in enumerate(self.dynamics) for number, item in phase.simple_rows.items()
        ]
        if not simple:
            return
        if self._simple is None:
            parameters = column(quantity.symbol for quantity in self.parameters)
            self._simple = ca.Function("simple", [parameters], [ca.densify(column(item[-1] for item in simple))])
        lines = evaluate(self._simple, p[None, : self._simple.numel_in(0)]).reshape(-1, 2)
        for (k, number, leaf, _), (slope, offset) in zip(simple, lines):
            if slope:
                yield k, leaf, number, np.sort((np.array(self.path[number][1:3]) - offset) / slope), int(np.sign(slope))

    def _mixed(self, expression: ca.SX) -> ca.SX:
        for own in self.choices.values():
            expression = own.mixed(self.symbols, expression)
        return expression

    def _phases_of(self, phase: str | None) -> list[int]:
        return list(range(len(self.phases))) if phase is None else [self.phases.index(phase)]

    def _adding_up(self) -> Iterator[Relation]:
        for lag in self.symbols.lags:
            if "variable" in map(self.symbols.kind, self.symbols.leaves(lag)):
                yield Relation(f"the lag {brief(lag)}", lag, np.zeros(1), np.full(1, np.inf))
        if (shortfall := self._schedule.shortfall()) is not None:
            yield Relation.zero("the sum of the durations", shortfall)
        for phase, (duration, *_) in self._schedule.durations.items():
            leaves = self.symbols.leaves(duration)
            if "variable" in map(self.symbols.kind, leaves) and leaves != [Leaf("value", f"{phase}.duration")]:
                yield Relation(f"the duration of {phase}", duration, np.zeros(1), np.full(1, np.inf))

    def _at_instants(self, expression: ca.SX, role: str) -> ca.SX:
        """Checks the values that are taken at instants, and puts the dynamics in place of der(state) there."""
        rates: dict[Leaf, ca.SX] = {}
        for leaf in self.symbols.leaves(expression):
            if leaf.role != "value" or leaf.instant is None:
                continue
            if leaf.instant.moment is None or len(self.phases) == 1:
                stated = self._rates[leaf.instant.place(self.phases) if len(self.phases) > 1 else 0]
                value = stated.resolved(self.symbols.symbol(leaf._replace(instant=None)), role)
                rates |= {leaf: self.symbols.at(value, leaf.instant)} if leaf.order else {}
            elif leaf.order and self.symbols.kind(leaf) == "state":
                raise ValueError(f"{role} uses {self.symbols.label(leaf)}, whose phase is open: write out the rate.")
        return self.symbols.replaced(expression, rates)

    def _place_totals(self, rows: ca.SX, inner: ca.SX) -> list[dict[int, ca.SX]]:
        """Sets `terminal`, `lifted` and `fits`, and returns each phase's running terms. `inner` varies in time."""
        symbols = self.symbols

        def totals_in(expression: ca.SX) -> set[int]:
            return {leaf.entry for leaf in symbols.leaves(expression) if leaf.role == "total"}

        nested = totals_in(inner)
        used = nested | totals_in(rows)
        for number in range(len(symbols.totals) - 1, -1, -1):  # an integrand holds only earlier totals
            if number in used:
                nested |= (within := totals_in(symbols.totals[number].expression))
                used |= within
        self.totals = used
        """The numbers of those that the problem uses."""
        everything = column(symbols.totals[number].symbol for number in sorted(used))
        running: list[dict[int, ca.SX]] = [{} for _ in self.phases]
        self.lifted: list[int] = []
        self.fits: list[Fit] = []
        for number, slopes in zip(sorted(used), ca.horzsplit(ca.jacobian(rows, everything))):
            total, factors = symbols.totals[number], dict(zip(slopes.row(), map(ca.SX, slopes.nonzeros())))
            if number in nested or totals_in(slopes):
                factors = {len(self.point): ca.SX(1)}
                self.point.append(Row(total.symbol.name(), 0.0, 0.0))
                self.lifted.append(number)
            if total.measurements:
                self.fits.append(Fit(number, Rows.of(factors)))
                continue
            expression = self._at_instants(total.expression, role := f"The integrand {brief(total.expression)}")
            for k in self._phases_of(total.phase):
                integrand = self._mixed(self._rates[k].resolved(expression, role))
                running[k] |= {row: running[k].get(row, 0) + factor * integrand for row, factor in factors.items()}
        folded = {Leaf("total", entry=number): 0 for number in used - set(self.lifted)}
        self.terminal = column([symbols.replaced(rows, folded), *(-symbols.totals[k].symbol for k in self.lifted)])
        return running

    def _dynamics(self, phase: int, rates: ca.SX, path: dict[int, ca.SX], running: dict[int, ca.SX]) -> Dynamics:
        stated = self._rates[phase]
        equalities = {
            k: row - self.path[k].lower for k, row in path.items() if self.path[k].lower == self.path[k].upper
        }
        definition = define(stated, equalities)
        for number, chain in list(definition.chains.items()):
            if len(chain) == 3 and not stated.piecewise(column(chain[:2])):
                rates, definition = self._stabilised(phase, number, rates, path, definition)
        return Dynamics(
            self._schedule,
            stated,
            rates,
            Rows.of(path),
            Rows.of(running),
            definition,
            list(equalities),
            not self.first_release,
            {own.carrier for own in self.choices.values()},
        )

    def _stabilised(
        self, phase: int, number: int, rates: ca.SX, path: dict[int, ca.SX], definition: Definition
    ) -> tuple[ca.SX, Definition]:
        """Gear, Gupta and Leimkuhler's form for an equation of index 3, such as a rod's length.

        Its rate is a path row too. That makes the start consistent and lowers the index to 2, and a correction
        along the gradient, which is zero for the exact solution, keeps the count of unknowns.
        """
        stated, (row, rate, _) = self._rates[phase], definition.chains[number]
        name = f"the correction for {self.path[number].name} #{number + 1}"
        quantity = self.symbols.quantities.get(name) or self.symbols.declare(name, "correction", (1, 1), hidden=True)
        self.presence.add(quantity, phase, Declaration("piecewise", ca.SX(ca.DM([[-np.inf, np.inf] * 3]))))
        path[len(self.path)] = rate
        self.path.append(Row(f"the rate of {self.path[number].name}{stated.where}", 0.0, 0.0, self.phases[phase]))
        moved: Array = np.array([self.symbols.kind(leaf) == "state" for leaf in stated.leaves], float)
        direction = ca.gradient(row, self.symbols.column(stated.leaves)) * ca.DM(moved)
        unknowns = [*definition.unknowns, Leaf("value", name)]
        equations = ca.vertcat(definition.equations, quantity.symbol)
        return rates + direction * quantity.symbol, Definition(unknowns, equations, definition.chains)


def _rows_of(relation: Relation) -> list[Row]:
    return [Row(relation.name, *limits, relation.phase) for limits in zip(relation.lower, relation.upper)]
