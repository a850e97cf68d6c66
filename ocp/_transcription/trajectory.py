"""The unknowns of a transcription as functions of time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import casadi as ca
import numpy as np

from .._arrays import Array, evaluate
from .._kernels.pieces import combined
from .._model.losses import loss_terms
from .._model.series import Series
from .._model.statement import Statement
from .._model.symbols import TIME, Instant, Leaf, Symbols, Total
from .integrals import integrated
from .layout import Layout
from .mesh import Mesh, Places
from .smoothing import Smoothing
from .timeline import resolution

SAME_INTEGRAL = 1e-7  # within this, the mesh's value stands, so that a file gives what the solution gave


@dataclass(frozen=True, eq=False)
class Trajectory:
    """It can be saved, and works without the statement."""

    symbols: Symbols
    layout: Layout
    x: Array
    knots: Array
    """The times of the timeline's knots."""
    given: Mapping[str, Array]
    """The values of the parameters, and the tables of the data."""
    series: Mapping[str, Series]
    bounds: Mapping[str, Array]
    """For each quantity that varies, by phase and entry: the lower and the upper."""
    lifted: Mapping[int, str]
    """The names of the blocks of the totals that are unknowns."""
    scales: Mapping[str, Array]
    """A typical size of each entry of each block. Without them, as in files of version 1, nothing is smoothed."""
    statement: Statement | None = None
    """Only the rates of states need it."""
    with_model: "Trajectory | None" = None
    """For one from a file: the same in the symbols of a model that was given."""
    _smoothings: dict[str, Smoothing] = field(default_factory=dict, init=False)

    @property
    def mesh(self) -> Mesh:
        return self.layout.mesh

    @cached_property
    def edges(self) -> Array:
        return self.mesh.edges(self.knots)

    @cached_property
    def positions(self) -> Array:
        return self.mesh.positions(self.knots)

    @property
    def ends(self) -> Array:
        """The start, and the end of each phase."""
        return self.knots[self.mesh.timeline.boundaries]

    def values(self, name: str, places: Places, order: int = 0, raw: bool = False, cut: bool = True) -> Array:
        """A row for each place, with NaN where the quantity does not exist.

        A piecewise quantity is smoothed, and `cut` off at its bounds, unless it is wanted `raw`, as the NLP has it.
        """
        mesh = self.mesh
        if series := self.series.get(name):
            pieces = series.piece(mesh.probes_of(places, self.knots))
            weights = series.weights(pieces, places.among(self.edges), order)
            return np.einsum("pk,pke->pe", weights, self.given[name].reshape(series.table_shape)[pieces])
        block = self.layout.blocks.get(name)
        if block is None or block.form == "constant":
            if block is None and name not in self.given:
                raise ValueError(f"{name} was added after the solve.")
            return (self.x[block.places] if block else self.given[name])[None].repeat(places.interval.size, axis=0)
        if mesh.structure and name in mesh.structure.values:
            return mesh.structure.values[name][mesh.segment[places.interval]]
        if order and block.form == "state":
            return self._rates(name, places, order, raw)
        if order and block.form == "held":
            if (statement := (self.with_model or self).statement) is None:
                raise ValueError(f"der({name}) needs the model, which a file does not hold: use ocp.load(path, model).")
            columns, weights = self.layout.moves(block, places, statement.presence.holds(name))
            exists = np.where(block.terms, 1, np.nan)[places.interval, None]
            return combined(block.unknowns(self.x), columns, weights) / exists
        values = combined(block.unknowns(self.x), *self.layout.basis(block, places, self.knots, order))
        if order:
            values /= np.diff(self.ends)[mesh.phase[places.interval], None] ** order
        if block.form == "piecewise" and not raw:
            values += self.smoothing(name).at(places) if name in self.scales and name not in mesh.rough else 0.0
            if cut and np.isfinite(bounds := self.bounds[name]).any():
                own = bounds[mesh.phase[places.interval]] if len(bounds) > 1 else bounds
                values = np.minimum(np.maximum(values, own[:, :, 0]), own[:, :, 1])
        if block.intervals.size < mesh.intervals:
            values[block.terms[places.interval] == 0] = np.nan
        return values

    def smoothing(self, name: str) -> Smoothing:
        if name not in self._smoothings:
            block = self.layout.blocks[name]
            self._smoothings[name] = Smoothing(
                self.mesh, self.edges, block, block.unknowns(self.x), self.scales.get(name, 0.0)
            )
        return self._smoothings[name]

    def columns(self, leaves: Sequence[Leaf], places: Places, raw: bool = False, cut: bool = True) -> Array:
        """A column for each leaf, and a row for each place. Modes need places within one phase."""
        table, mesh = np.empty((places.interval.size, len(leaves))), self.mesh
        shared: dict[Leaf, Array] = {}
        for k, leaf in enumerate(leaves):
            if leaf.role == "value":
                if (key := leaf._replace(entry=0)) not in shared:
                    shared[key] = self.values(
                        leaf.name,
                        *((self._place(leaf), leaf.order, True) if leaf.instant else (places, leaf.order, raw, cut)),
                    )
                table[:, k] = shared[key][:, leaf.entry]
            elif leaf.role == "delayed":
                if (key := leaf._replace(entry=0)) not in shared:
                    lag = float(self.constant(self.symbols.lags[leaf.lag])[0])
                    earlier = mesh.earlier(self.edges, self._place(leaf) if leaf.instant else places, lag)
                    shared[key] = self.values(leaf.name, earlier, 0, raw or bool(leaf.instant), cut)
                table[:, k] = shared[key][:, leaf.entry]
            elif leaf.role == "time":
                table[:, k] = (self._place(leaf) if leaf.instant else places).among(self.edges)
            elif leaf.role == "mode":
                phase = mesh.phase[places.interval[0]]
                segments = mesh.segment[places.interval] - mesh.timeline.boundaries[phase]
                table[:, k] = mesh.timeline.modes[phase][segments, leaf.entry]
            elif leaf.entry in self.lifted:
                table[:, k] = self.x[self.layout.blocks[self.lifted[leaf.entry]].offset]
            else:
                is_stated = self.statement is not None and leaf.entry in self.statement.totals
                table[:, k] = self.total(self.symbols.totals[leaf.entry], is_stated)
        return table

    def expression(self, expression: ca.SX, places: Places, raw: bool = False) -> Array:
        """Any expression of the model's symbols, a row for each place."""
        leaves = self.symbols.leaves(expression)
        if len(leaves) == expression.numel() == 1 and expression.is_symbolic():
            return self.columns(leaves, places, raw)
        function = ca.Function("value", [self.symbols.column(leaves)], [ca.densify(ca.vec(expression))])
        return evaluate(function, self.columns(leaves, places, raw))

    def constant(self, expression: ca.SX) -> Array:
        return self.expression(expression, Places(np.zeros(1, int), np.zeros(1)))[0]

    def fitted(self, fit: Total, side: str) -> Array:
        """What a fit compares with its measurements."""
        assert fit.measurements
        places = self.existing(fit.expression, self.mesh.into(fit.phase, self.locate(fit.measurements.times, side)))
        return self.expression(fit.expression, places, raw=True)

    def noise(self, fit: Total) -> Array | float:
        """The sigma of each entry if that is an expression, and else 1."""
        return 1.0 if fit.noise is None else self.constant(fit.noise)

    def total(self, total: Total, is_stated: bool = True) -> float:
        """A fit or an integral. One that `is_stated` in the problem has the mesh's quadrature, as it has there."""
        if total.measurements:
            _, values, weights, _, side = total.measurements
            fitted = self.fitted(total, side or "right")
            misfits = np.where(weights > 0, weights * (fitted - values), 0.0)
            noise = None if total.noise is None else ca.DM(np.broadcast_to(self.noise(total), misfits.shape))
            return float(loss_terms(total.loss, ca.DM(misfits), ca.DM(1.0 * (weights > 0)), noise).full().sum())
        mesh = self.mesh
        intervals = np.arange(mesh.intervals) if total.phase is None else mesh.of_phase(self.phase_number(total.phase))
        nodes = mesh.nodes(intervals)
        self.require(total.expression, nodes)
        # The last node of an interval lies on its edge, where a jump in time already has its next value.
        nodes = nodes._replace(local=np.minimum(nodes.local, 1 - 1e-9 * (self.mesh.timeline.times.size > 2)))
        weights = mesh.weights(self.edges).reshape(-1, mesh.degree)[intervals].ravel()
        on_mesh = float(weights @ self.expression(total.expression, nodes, raw=True)[:, 0])
        if is_stated:
            return on_mesh
        widths = np.diff(self.edges)[intervals]
        exact, size = integrated(lambda places: self.expression(total.expression, places), intervals, widths)
        return exact if abs(exact - on_mesh) > SAME_INTEGRAL * size else on_mesh

    def phase_number(self, name: str) -> int:
        if name not in (phases := self.mesh.timeline.phases):
            raise ValueError(f"This solution has no phase {name!r}. It has {[phase for phase in phases if phase]}.")
        return phases.index(name)

    def locate(self, times: Array, side: str = "right", phase: int | None = None) -> Places:
        start, end = self.ends[[0, -1] if phase is None else [phase, phase + 1]]
        slack = resolution(self.knots)
        if (outside := ~((times >= start - slack) & (times <= end + slack))).any():
            where = "the horizon" if phase is None else f"the phase {self.mesh.timeline.phases[phase]},"
            raise ValueError(f"The time {times[outside][0]:.10g} is outside {where} [{start:.10g}, {end:.10g}].")
        places = self.mesh.locate(self.edges, times.clip(start, end), side, phase)
        return self.mesh.past_the_end(places) if self.series and side == "right" and phase is None else places

    def at_positions(self, positions: Array, phase: int | None = None) -> Places:
        """The places of phase numbers plus fractions."""
        return self.mesh.locate(self.positions, positions, "right", phase)

    def existing(self, expression: ca.SX, places: Places) -> Places:
        """The places, each on the side of its edge where all that the expression uses exists."""
        places = self.layout.where_all_exist(self._unknowns_in(expression), places)[0]
        self.require(expression, places)
        return places

    def require(self, expression: ca.SX, places: Places) -> None:
        for name in self._unknowns_in(expression):
            if (missing := self.layout.blocks[name].terms[places.interval] == 0).any():
                phase, time = self.mesh.phase[places.interval[missing][0]], places.among(self.edges)[missing][0]
                raise ValueError(
                    f"{name} does not exist at t = {time:.10g}, in the phase {self.mesh.timeline.phases[phase]}."
                )

    def _rates(self, name: str, places: Places, order: int, raw: bool) -> Array:
        if self.with_model:
            return self.with_model.values(name, places, order, raw)
        if self.statement is None:
            raise ValueError(f"der({name}) needs the model, which a file does not hold: use ocp.load(path, model).")
        size, phases = self.layout.blocks[name].size, self.mesh.phase[places.interval]
        values = np.full((phases.size, size), np.nan)
        rates = self.symbols.column(Leaf("value", name, k, order) for k in range(size))
        for k in set(phases.tolist()) & set(self.statement.presence.declarations[name]):
            resolved = self.statement.dynamics[k].stated.resolved(rates, "der")
            values[phases == k] = self.expression(resolved, places.part(phases == k), raw)
        return values

    def _unknowns_in(self, expression: ca.SX) -> list[str]:
        return [
            name
            for name in dict.fromkeys(leaf.name for leaf in self.symbols.varying(expression) if leaf.role == "value")
            if name in self.layout.blocks
        ]

    def _place(self, leaf: Leaf) -> Places:
        instant = leaf.instant
        assert isinstance(instant, Instant)
        value = self.symbols.symbol(TIME if leaf.role == "delayed" else leaf._replace(instant=None))
        if instant.moment is not None:
            return self.existing(value, self.locate(self.constant(self.symbols.moments[instant.moment]), instant.side))
        end = instant.side == "end"
        phase = instant.place(self.mesh.timeline.phases) if instant.phase is None else self.phase_number(instant.phase)
        self.require(value, place := Places(self.mesh.boundaries[[phase + end]] - end, np.array([1.0 * end])))
        return self.mesh.past_the_end(place) if self.series and instant.phase is None else place
