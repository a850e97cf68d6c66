"""The small functions of a statement that a transcription repeats, each compiled when it is first needed."""

from collections.abc import Callable, Hashable
from math import factorial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import ctopt

from .._model.expressions import column, entries
from .._model.losses import loss_terms
from .._model.statement import Fit, Statement
from .._model.symbols import TIME, Leaf
from .mesh import HIGHEST_DEGREE
from .polynomials import chebyshev_series
from .timeline import Timeline

# The roles that the transcription adds to those of a Leaf. Each is a number at every point.
WIDTH = Leaf("width")  # of the interval
WEIGHT = Leaf("weight")  # of the node, in a quadrature on the unit interval
REFERENCE = Leaf("reference")  # the time at which the data are read, from where they follow their polynomial
BEGIN, DURATION = Leaf("begin"), Leaf("duration")  # of the phase
# A delayed value is read in the window that held t − lag when the mesh was made. "source" is the time of that place,
# "span" the width of its window, and "delayed" with an order is a term of the Taylor series there.
TIMES = ("time", "width", "begin", "duration", "source", "span")
REACH = 0.5  # that series is read no further from its place than this share of the window, which may shrink to nothing
NO_SPAN = 1e-100


class Compiled(NamedTuple):
    """An element, and what its two kinds of input stand for."""

    element: ctopt.Element
    unknowns: list[Leaf]
    givens: list[Leaf]


class Elements:
    """What a statement's transcriptions share, whatever the mesh."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self._symbols = statement, statement.symbols
        self._compiled: dict[Hashable, Any] = {}

    def node(self, phase: int, timeline: Timeline) -> Compiled:
        """The phase's part of the defects, its path rows, and its running terms."""
        dynamics, width, weight = self.statement.dynamics[phase], *entries(self._symbols.column([WIDTH, WEIGHT]))
        return self.compiled(
            ("node", phase),
            timeline,
            lambda: column([-width * dynamics.rates, dynamics.path.values, width * weight * dynamics.running.values]),
        )

    def edge(self, phase: int, timeline: Timeline) -> Compiled:
        """The path rows that have a value at the start of an interval."""
        dynamics = self.statement.dynamics[phase]
        return self.compiled(
            ("edge", phase), timeline, lambda: dynamics.path.values[np.flatnonzero(dynamics.at_starts).tolist(), 0]
        )

    def measurement(self, fit: Fit, phase: int, timeline: Timeline) -> Compiled:
        """A fit's part of the point rows, at one of its times."""
        return self.compiled(("fit", fit.total, phase), timeline, lambda: fit.factors.values * self._loss(fit, phase))

    def misfit(self, fit: Fit, phase: int, timeline: Timeline) -> Compiled:
        """A fit's weighted residuals, at one of its times."""
        return self.compiled(("misfit", fit.total, phase), timeline, lambda: self._misfit(fit, phase))

    def terminal(self, timeline: Timeline) -> Compiled:
        return self.compiled("terminal", timeline, lambda: self.statement.terminal)

    def compiled(self, key: Hashable, timeline: Timeline, outputs: Callable[[], ca.SX]) -> Compiled:
        """Times are differentiated only if the timeline moves."""
        series = timeline.warps and "chebyshev" in map(
            self.statement.presence.form, self.statement.presence.declarations
        )
        return self.once((key, timeline.moves, series), lambda: self.compile(outputs(), timeline))

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._compiled:
            self._compiled[key] = make()
        return self._compiled[key]

    def compile(self, outputs: ca.SX, timeline: Timeline) -> Compiled:
        symbols = self._symbols
        expansions = {leaf: self._expanded(leaf, timeline.warps) for leaf in symbols.leaves(outputs)}
        outputs = symbols.replaced(outputs, {leaf: value for leaf, value in expansions.items() if value is not None})
        leaves = symbols.leaves(outputs)
        unknown = (
            "state",
            "control",
            "algebraic",
            "correction",
            "variable",
            "total",
            "coefficient",
            "delayed",
            *TIMES * timeline.moves,
        )
        unknowns = [leaf for leaf in leaves if symbols.kind(leaf) in unknown]
        givens = [leaf for leaf in leaves if symbols.kind(leaf) not in unknown]
        return Compiled(ctopt.Element(outputs, symbols.column(unknowns), symbols.column(givens)), unknowns, givens)

    def _loss(self, fit: Fit, phase: int) -> ca.SX:
        total, misfit = self._symbols.totals[fit.total], self._misfit(fit, phase)
        precision = self._symbols.column(Leaf("precision", entry=k) for k in range(misfit.numel()))
        return ca.sum1(loss_terms(total.loss, misfit, precision > 0, total.noise))

    def _misfit(self, fit: Fit, phase: int) -> ca.SX:
        fitted = self.statement.fitted(fit.total, phase)
        measured, precision = (
            self._symbols.column(Leaf(role, entry=k) for k in range(fitted.numel()))
            for role in ("measured", "precision")
        )
        return ca.if_else(precision > 0, precision * (fitted - measured), 0)

    def _expanded(self, leaf: Leaf, warps: bool) -> ca.SX | None:
        """What takes the place of a value that is not linear in the unknowns when the times move."""
        symbols, presence = self._symbols, self.statement.presence

        def here(other: Leaf) -> ca.SX:
            return symbols.symbol(other._replace(instant=leaf.instant))

        if leaf.role == "delayed" and self.statement.timing.constants:
            now = symbols.time_at(leaf.instant) if leaf.instant else symbols.t
            source, span = (here(Leaf(role, lag=leaf.lag)) for role in ("source", "span"))
            away = now - symbols.lags[leaf.lag] - source
            shift = away / (span**8 + (away / REACH) ** 8 + NO_SPAN) ** (1 / 8)
            return ca.polyval(column(here(leaf._replace(order=k)) for k in range(HIGHEST_DEGREE, -1, -1)), shift)
        if symbols.kind(leaf) == "data":
            count, shift = self.statement.series[leaf.name].table_shape[1] - leaf.order, here(TIME) - here(REFERENCE)
            return ca.SX(sum(here(leaf._replace(order=leaf.order + k)) * shift**k / factorial(k) for k in range(count)))
        if symbols.kind(leaf) != "control" or presence.form(leaf.name) != "chebyshev" or not (warps or leaf.order):
            return None
        terms = max(declaration.terms for declaration in presence.declarations[leaf.name].values())
        coefficients = column(here(Leaf("coefficient", leaf.name, leaf.entry, k)) for k in range(terms))
        series = ca.sparsify(ca.DM(chebyshev_series(terms, leaf.order))) @ coefficients
        x = 2 * (here(TIME) - here(BEGIN)) / here(DURATION) - 1
        basis = [ca.SX(1), x]
        while len(basis) < series.numel():
            basis.append(2 * x * basis[-1] - basis[-2])
        return ca.dot(series, column(basis[: series.numel()])) / here(DURATION) ** leaf.order
