"""Radau collocation: a statement on a mesh, as an NLP."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np

import ctopt

from .._arrays import Array
from .._model.inequalities import Inequality
from .._model.statement import Fit
from .._model.symbols import Leaf
from .anchor import Anchor, proximal_element
from .assembly import Repeated, Terms
from .clock import Clock
from .elements import Compiled, Elements
from .junctions import Active, Junctions, places_of
from .labels import Group, Labels
from .mesh import Mesh, Places
from .polynomials import differentiation, quadrature
from .rows import RowNumbers
from .sources import Sources
from .structure import LOWER, UPPER
from .trajectory import Trajectory
from .unknowns import CLOCK, bounds, lay_out, total_name

ONCE = Places(np.zeros(1, int), np.zeros(1))  # for an element whose inputs do not vary in time


class Collocation:
    """After the numbered `rows` come the clock's links, and the rows of the splines, the dwells and the junctions."""

    def __init__(self, elements: Elements, mesh: Mesh) -> None:
        self.elements, self.statement, self.mesh = elements, elements.statement, mesh
        self.clock = Clock(mesh.timeline)
        self.junctions = Junctions(elements, mesh)
        self.layout = lay_out(self.statement, mesh, self.clock, self.junctions.degrees())
        self.sources = Sources(self.statement, self.layout, self.clock)
        self.rows = RowNumbers(self.statement, self.layout)
        self.held = [held for held in self.junctions.held(self.layout, self.rows) if held.places.size]
        self._sides, self._room = np.zeros(self.layout.size), np.zeros((2, self.layout.size))
        for (inequality, _, side), _, places, _ in self.held:
            self._sides[places if inequality.leaf else []] = side
        self._dropped = list(self.junctions.dropped(self.layout, self.rows))
        for inequality, places in self._dropped:
            self._room[:, places if inequality.leaf else []] = np.inf
        self._widened = {
            Active(Inequality(Leaf("value", name, entry), None), phase, side): room
            for name, entry, phase, side, room in mesh.widened
        }
        for (inequality, phase, side), room in self._widened.items():
            self._room[int(side > 0), places_of(self.layout, self.rows, inequality, mesh.of_phase(phase))[0]] += room
        self._splines = self.junctions.splines(self.layout)
        self._spline_rows = int(self._splines.rows.max(initial=-1)) + 1
        self._dwells = np.reshape(mesh.structure.dwells if mesh.structure else (), (-1, 3))
        self._first_dwell = self.rows.size + len(self.clock.links) + self._spline_rows
        self.size = self._first_dwell + len(self._dwells) + len(self.junctions.rows)
        self.anchor: Anchor | None = None
        """It may be set until the NLP is first used."""

    @cached_property
    def nlp(self) -> ctopt.Assembly:
        return self.assembled(list(self._parts()), self.size, self._linear_part())

    def problem(self, x0: Array, p: Array, x_scale: Array) -> ctopt.Problem:
        statement, limits = self.statement, np.zeros((2, self.size))
        for row, run in zip(statement.path, self.rows.path):
            limits[:, run.offset : run.at_nodes.stop] = [[row.lower], [row.upper]]
        limits[:, self.rows.point[1:]] = np.array([row[1:3] for row in statement.point]).T[:, 1:]
        for (inequality, _, side), _, places, _ in self.held:
            if not inequality.leaf:
                limits[:, places] = limits[int(side > 0), places]
        for inequality, places in self._dropped:
            limits[:, [] if inequality.leaf else places] = [[-np.inf], [np.inf]]
        limits[:, self._first_dwell :][:, : len(self._dwells)] = self._dwells[:, 2], np.full(len(self._dwells), np.inf)
        lbx, ubx = self.bounds(p)
        data = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": limits[0], "ubg": limits[1], "x_scale": x_scale}
        return ctopt.Problem(self.nlp, **data, names=self.names(), negated=statement.sense < 0)

    @property
    def splines(self) -> Terms:
        """The terms of the rows that keep singular controls smooth, with their places in g."""
        return self._splines.below(self.rows.size + len(self.clock.links))

    def bounds(self, p: Array) -> list[Any]:
        return bounds(self.statement, self.layout, self.clock, p, self.nlp["p"], self._sides, self._room)

    def limits_of(self, inequality: Inequality, phase: int, bounds: Mapping[str, Array]) -> Array:
        """The lower and the upper, among these `bounds` of the statement's. One that is widened counts as none."""
        if (leaf := inequality.leaf) is None:
            return np.array(self.statement.path[inequality.row or 0][1:3])
        is_widened = [(inequality, phase, side) in self._widened for side in (LOWER, UPPER)]
        return np.where(is_widened, [-np.inf, np.inf], bounds[leaf.name][phase, leaf.entry])

    def knots(self, x: Array, p: Array) -> Array:
        """Their times, which are out of order if the timeline does not suit x and p."""
        return self.clock.times @ np.concatenate((x, p, [1.0]))[self.sources.of_clock]

    def trajectory(self, x: Array, p: Array, scales: Mapping[str, Array] | None = None) -> Trajectory:
        statement = self.statement
        given = {name: p[place] for name, place in self.sources.in_p.items()}
        lifted = {number: total_name(statement, number) for number in statement.lifted}
        knots, limits = np.maximum.accumulate(self.knots(x, p)), statement.bounds(p)
        return Trajectory(
            statement.symbols, self.layout, x, knots, given, statement.series, limits, lifted, scales or {}, statement
        )

    def expression(self, constant: ca.SX) -> ca.MX:
        """An expression that does not vary in time, and holds no folded total, in terms of the unknowns."""
        nlp = self.of_constants(constant)
        return ca.Function("constant", [nlp["x"], nlp["p"]], [nlp["g"]])(self.nlp["x"], self.nlp["p"])

    def has_constants(self, constant: ca.SX) -> bool:
        """Whether each of its symbols is a linear function of the unknowns and the parameters."""
        statement, symbols = self.statement, self.statement.symbols
        return not any(
            symbols.varies(leaf)
            or (leaf.role == "delayed" and leaf.lag not in statement.timing.lags)
            or (leaf.role == "total" and leaf.entry not in statement.lifted)
            or (leaf.role == "value" and symbols.kind(leaf) == "state" and leaf.order)
            or (leaf.instant and leaf.instant.moment) not in (None, *statement.timing.moments)
            for leaf in symbols.leaves(constant)
        )

    def of_constants(self, constant: ca.SX) -> ctopt.Assembly:
        """The assembly whose g is such an expression."""
        if not self.has_constants(constant):
            raise ValueError(
                f"Only variables, parameters, at_t0, at_tf and the model's own uses of at may stand here, "
                f"but {constant} has more."
            )
        compiled = self.elements.compile(ca.vec(constant), self.mesh.timeline)
        return self.assembled([self.repeated(compiled, ONCE, np.arange(constant.numel())[None])], constant.numel())

    def assembled(self, parts: list[Repeated], rows: int, linear: Terms | None = None) -> ctopt.Assembly:
        return ctopt.Assembly((self.layout.size, self.sources.parameters, rows), parts, linear)

    def repeated(
        self,
        compiled: Compiled,
        places: Places,
        targets: Array,
        numbers: Mapping[str, Array] | None = None,
        are_samples: bool = False,
    ) -> Repeated:
        unknowns, givens = (
            self.sources.gather(own, places, numbers, are_samples) for own in (compiled.unknowns, compiled.givens)
        )
        return Repeated(compiled.element, unknowns, givens, targets)

    def measurements(self, fit: Fit) -> Iterator[tuple[int, Places, dict[str, Array]]]:
        """For each phase that has any: its number, their places, and their values and precisions."""
        total, symbols = self.statement.symbols.totals[fit.total], self.statement.symbols
        assert total.measurements
        times, values, weights, _, side = total.measurements
        places = self.mesh.into(total.phase, self.sources.located(times, side or "right"))
        places = self.sources.existing(symbols.varying(total.expression), places, "A fit")
        phases = self.mesh.phase[places.interval]
        for k in np.unique(phases).tolist():
            yield k, places.part(phases == k), {"measured": values[phases == k], "precision": weights[phases == k]}

    def _parts(self) -> Iterator[Repeated]:
        mesh, timeline, rows, elements = self.mesh, self.mesh.timeline, self.rows, self.elements
        for k, dynamics in enumerate(self.statement.dynamics):
            intervals = mesh.of_phase(k)
            runs = [
                *(rows.defects[leaf] for leaf in dynamics.states),
                *(rows.path[number] for number in dynamics.path.numbers),
            ]
            targets = [run.node_rows(intervals) for run in runs]
            targets += [np.full(intervals.size * mesh.degree, row) for row in rows.point[dynamics.running.numbers]]
            weights = {"weight": np.tile(quadrature(mesh.degree), intervals.size)[:, None]}
            if targets:
                yield self.repeated(
                    elements.node(k, timeline), mesh.nodes(intervals), np.column_stack(targets), weights
                )
            runs = list(compress(runs[len(dynamics.states) :], dynamics.at_starts))
            if runs and (starts := np.intersect1d(np.concatenate([run.starts for run in runs]), intervals)).size:
                at_starts = np.column_stack([run.start_rows(starts) for run in runs])
                yield self.repeated(elements.edge(k, timeline), Places(starts, np.zeros(starts.size)), at_starts)
        for fit in self.statement.fits:
            for k, places, numbers in self.measurements(fit):
                shares = np.tile(rows.point[fit.factors.numbers], (places.interval.size, 1))
                yield self.repeated(elements.measurement(fit, k, timeline), places, shares, numbers, are_samples=True)
        for compiled, places, own in self.junctions.grouped():
            yield self.repeated(compiled, places, (self.size - len(self.junctions.rows) + own)[:, None])
        if self.anchor:
            yield self.anchor.part(elements.once("proximal", proximal_element), self.sources.one)
        yield self.repeated(elements.terminal(timeline), ONCE, rows.point[None])

    def _linear_part(self) -> Terms:
        """The slopes of the states' polynomials, the clock's links, the splines and the dwells."""
        slopes, parts = differentiation(self.mesh.degree), [self.splines]
        for leaf, run in self.rows.defects.items():
            columns = self.layout.blocks[leaf.name].columns(leaf.entry, run.intervals).repeat(len(slopes), axis=0)
            rows = np.repeat(np.arange(run.at_nodes.start, run.at_nodes.stop), slopes.shape[1])
            parts.append(Terms(rows, columns.ravel(), np.tile(slopes.ravel(), run.intervals.size)))
        lengths = np.diff(self.clock.times[self._dwells[:, :2].astype(int)], axis=1)[:, 0]
        dwell, term = np.nonzero(lengths)
        parts.append(Terms(self._first_dwell + dwell, self.sources.of_clock[term], lengths[dwell, term]))
        link, factor = np.nonzero(self.clock.links)
        return Terms.joined(
            [*parts, Terms(self.rows.size + link, self.sources.of_clock[factor], self.clock.links[link, factor])]
        )

    def names(self) -> dict[str, Any]:
        statement, mesh = self.statement, self.mesh
        x: list[Group] = []
        for block in self.layout.blocks.values():
            at = {"constant": None, "chebyshev": block.per_entry}.get(block.form, block.own_places)
            x += [(block.entry_name(entry), at) for entry in range(block.size)]
        g: list[Group] = [
            (f"the dynamics of {statement.symbols.label(leaf)}", run.places(mesh))
            for leaf, run in self.rows.defects.items()
        ]
        g += [(row.name, run.places(mesh)) for row, run in zip(statement.path, self.rows.path)]
        g += [(row.name, None) for row in statement.point[1:]] + [(CLOCK, None)] * len(self.clock.links)
        g += [("the smoothness of a singular control", None)] * self._spline_rows
        g += [("the dwell", None)] * len(self._dwells)
        g += [("a junction", places) for *_, places in self.junctions.rows]
        p: list[Group] = [(q.entry_name(entry), None) for q in statement.parameters for entry in range(q.size)]
        p += [(name, int(np.prod(series.table_shape))) for name, series in statement.series.items()]
        return {
            "x": Labels(x, mesh),
            "g": Labels(g, mesh),
            "p": list(Labels(p, mesh)) if not statement.series else Labels(p, mesh),
        }
