"""Jumps and kinks in time, found in the expression graph.

Each comparison, sign or rounding of t becomes a mode: a symbol that is constant between two breakpoints. The
expressions are then smooth on every interval of a mesh, up to and including its ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array, evaluate, finite
from .expressions import brief, column, entries, nodes, operations
from .schedule import Schedule
from .symbols import CONSTANT_KINDS, TIME, Leaf, Symbols

SCAN, FINEST_SCAN = 2048, 4_000_000  # cells in which a switching function is searched for its turning points
MOST_BREAKPOINTS = 100_000
_ROUNDINGS = ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER
_CHOICES = ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FABS, ca.OP_COPYSIGN, ca.OP_FMIN, ca.OP_FMAX
_EQUALITIES = ca.OP_EQ, ca.OP_NE
_PARTIAL = ca.OP_DIV, ca.OP_INV, ca.OP_LOG, ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_TAN


class Mode(NamedTuple):
    outcome: ca.SX
    """The mode's value, by t and the constants."""
    argument: ca.SX
    """The smooth function, of earlier modes too, whose level decides the outcome."""
    rounds: bool


class _Extraction:
    def __init__(self, schedule: Schedule) -> None:
        self._symbols = schedule.symbols
        self.modes: list[Mode] = []
        self.instants: list[ca.SX] = []
        """The equalities that hold only at single instants."""

    def smooth(self, forcing: ca.SX) -> ca.SX:
        """`forcing` depends on t and constants alone."""
        rebuilt: dict[int, tuple[ca.SX, bool]] = {}  # and whether it still depends on t
        for node, arguments in nodes(forcing, ca.SX.is_output):
            if arguments:
                new, timed = zip(*(rebuilt[argument.element_hash()] for argument in arguments))
                value = self._operation(node, arguments, list(new)) if any(timed) else None
                if value is None:
                    value = (ca.SX.unary if len(new) == 1 else ca.SX.binary)(node.op(), *new), any(timed)
            else:
                value = node, TIME in self._symbols.leaves(node)
            rebuilt[node.element_hash()] = value
        return column(rebuilt[entry.element_hash()][0] for entry in entries(forcing))

    def _operation(self, node: ca.SX, old: list[ca.SX], new: list[ca.SX]) -> tuple[ca.SX, bool] | None:
        code, a, b = node.op(), new[0], new[-1]
        if code in _EQUALITIES:
            self.instants.append(node)
        if code in (ca.OP_LT, ca.OP_LE):
            return self._mode(node, b - a), False
        if code in (ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL):
            return self._mode(node, a, rounds=code != ca.OP_SIGN), False
        if code in (ca.OP_FABS, ca.OP_COPYSIGN):
            size = a * self._mode(ca.copysign(1, old[0]), a)
            return size if code == ca.OP_FABS else size * self._mode(ca.copysign(1, old[1]), b), True
        if code in (ca.OP_FMIN, ca.OP_FMAX):
            return ca.if_else(self._mode(old[0] < old[1], b - a), *(new if code == ca.OP_FMIN else new[::-1])), True
        if code in (ca.OP_FMOD, ca.OP_REMAINDER):
            return a - b * self._mode(ca.floor((old[0] - node) / old[1] + 0.5), a / b, rounds=True), True
        return None

    def _mode(self, outcome: ca.SX, argument: ca.SX, rounds: bool = False) -> ca.SX:
        if outcome.is_constant():
            return outcome
        self.modes.append(Mode(outcome, argument, rounds))
        return self._symbols.symbol(Leaf("mode", entry=len(self.modes) - 1))


def forcing_terms(symbols: Symbols, expression: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """The expression with a symbol for each part that depends only on t and constants; those symbols; the parts."""
    given = [leaf for leaf in symbols.leaves(expression) if symbols.kind(leaf) in (*CONSTANT_KINDS, "time")]
    rest, names, parts = ca.extract_parametric(expression, symbols.column(given))
    return rest, column(names), column(parts)


def with_modes(schedule: Schedule, expression: ca.SX, constraints: slice) -> tuple[ca.SX, list[Mode]]:
    """The expression with symbols for its modes, and those. Some of its rows are `constraints`."""
    if TIME not in schedule.symbols.leaves(expression) or not operations(expression) & {
        *_ROUNDINGS,
        *_CHOICES,
        *_EQUALITIES,
    }:
        return expression, []
    rest, names, parts = forcing_terms(schedule.symbols, expression)
    extraction = _Extraction(schedule)
    smooth = extraction.smooth(parts)
    for k, row in enumerate(entries(expression)) if extraction.instants else ():
        _refuse_instants(schedule.symbols, row, extraction.instants, constraints.start <= k < constraints.stop)
    if not extraction.modes:
        return expression, []
    modes = [
        Mode(schedule.in_constants(outcome), schedule.in_constants(argument), rounds)
        for outcome, argument, rounds in extraction.modes
    ]
    return ca.substitute(rest, names, smooth), modes


def _refuse_instants(symbols: Symbols, row: ca.SX, instants: list[ca.SX], is_constraint: bool) -> None:
    """An equality in time is accepted as a guard, as of the 0/0 in sin(t)/t. What it says of its instant is not seen.

    It is a guard if the row has an operation that may be undefined then, or if it steers a choice within a rate.
    """
    graph = list(nodes(row))
    if any(
        node.op() in _PARTIAL and TIME in symbols.leaves(arguments[-1 if node.op() == ca.OP_DIV else 0])
        for node, arguments in graph
    ):
        return
    steering = column(
        arguments[0] for node, arguments in graph if node.op() == ca.OP_IF_ELSE_ZERO and not is_constraint
    )
    unguarded = {node.element_hash() for node, _ in graph} - {node.element_hash() for node, _ in nodes(steering)}
    for instant in instants:
        if any(
            ca.is_equal(instant, node, 10)
            for node, _ in graph
            if node.op() in _EQUALITIES and node.element_hash() in unguarded
        ):
            raise ValueError(
                f"{brief(instant)} is true or false only at single instants, which integrals and constraints in time "
                "do not see. For the value at a time, use model.at(time, expression)."
            )


class Switching:
    """Where one phase's modes change, given the values of the constants that `timing` lists."""

    def __init__(self, schedule: Schedule, modes: list[Mode], timing: list[Leaf]) -> None:
        symbols = schedule.symbols
        t, constants = symbols.t, symbols.column(timing)
        inputs, names = ca.vertcat(t, constants), symbols.column(Leaf("mode", entry=k) for k in range(len(modes)))
        outcomes = column(mode.outcome for mode in modes)
        self._outcomes = ca.Function("outcomes", [inputs], [outcomes])
        self._inner = [[leaf.entry for leaf in symbols.leaves(mode.argument) if leaf.role == "mode"] for mode in modes]
        self._scanned: dict[int, tuple[ca.Function, ca.Function]] = {}
        roots = []
        for k, mode in enumerate(modes):
            slope = ca.jacobian(mode.argument, t)
            if mode.rounds or self._inner[k] or ca.depends_on(slope, t):
                parts = [ca.sign(slope), mode.outcome], [-ca.jacobian(mode.argument, constants).T / slope]
                values = (ca.densify(ca.substitute(column(part), names, outcomes)) for part in parts)
                self._scanned[k] = tuple(ca.Function("scanned", [inputs], [value]) for value in values)
            else:
                roots.append(-ca.substitute(mode.argument, t, ca.SX(0)) / slope)
        self._straight = [k for k in range(len(modes)) if k not in self._scanned]
        table = ca.horzcat(column(roots), ca.jacobian(column(roots), constants))
        self._roots = ca.Function("roots", [constants], [ca.densify(table)])

    def outcomes(self, times: Array, constants: Array) -> Array:
        return evaluate(self._outcomes, _with(times, constants))

    def breakpoints(self, start: float, end: float, constants: Array) -> tuple[Array, Array]:
        """Those within a phase, and their derivatives by the constants."""
        table = self._roots(constants).full().reshape(-1, constants.size + 1)
        found = {k: table[j, :1] for j, k in enumerate(self._straight)}
        tables, resolution = [table], 1e-14 * (end - start) + np.spacing(max(abs(start), abs(end)))
        for k, (scanned, slopes) in self._scanned.items():
            inner = np.concatenate([np.zeros(0), *(found[j] for j in self._inner[k])])
            grid = np.concatenate((np.linspace(start, end, SCAN + 1), inner - 8 * resolution, inner + 8 * resolution))
            grid = np.unique(grid[(grid >= start) & (grid <= end)])
            # Between two turning points the argument is monotone, so no pair of changes can hide in a gap of the grid.
            grid = np.union1d(grid, _all_changes(_entry(scanned, 0, constants), grid, resolution))
            times = _changes(_entry(scanned, 1, constants), grid, resolution)
            beside = np.sort(np.append(inner, np.inf))
            times = times[beside[np.searchsorted(beside, times - 4 * resolution)] > times + 4 * resolution]
            found[k] = np.append(times, inner)
            rates = evaluate(slopes, _with(times - 2 * resolution, constants))
            tables.append(np.column_stack((times, finite(rates))))
        table = np.vstack(tables)
        table = table[(table[:, 0] >= start) & (table[:, 0] <= end)]
        return table[:, 0], table[:, 1:]


def _with(times: Array, constants: Array) -> Array:
    return np.column_stack((times, np.tile(constants, (times.size, 1))))


def _entry(function: ca.Function, entry: int, constants: Array) -> Callable[[Array], Array]:
    return lambda times: np.nan_to_num(evaluate(function, _with(times, constants))[:, entry])


def _all_changes(function: Callable[[Array], Array], grid: Array, resolution: float) -> Array:
    """As `_changes`, on a grid that is refined until that shows no more of them.

    The cells are cut at uneven places, as a function with a suitable period would hide from any even grid.
    """
    random, count = np.random.default_rng(0), -1
    while (
        count != (count := int(np.count_nonzero(np.diff(function(grid))))) <= MOST_BREAKPOINTS
        and grid.size < FINEST_SCAN
    ):
        grid = np.union1d(grid, grid[:-1] + np.diff(grid) * random.uniform(0.3, 0.7, grid.size - 1))
    return _changes(function, grid, resolution)


def _changes(function: Callable[[Array], Array], grid: Array, resolution: float) -> Array:
    """Where a function of few values changes. All brackets are halved at once, and each half with a change is kept."""
    values = function(grid)
    brackets = np.array([grid[:-1], grid[1:], values[:-1], values[1:]])
    while (brackets := brackets[:, brackets[2] != brackets[3]]).size and (brackets[1] - brackets[0]).max() > resolution:
        if brackets.shape[1] > MOST_BREAKPOINTS:
            raise ValueError(f"The model's functions of time have more than {MOST_BREAKPOINTS:,} jumps and kinks.")
        left, right, before, after = brackets
        within = function(middle := (left + right) / 2)
        brackets = np.hstack(([left, middle, before, within], [middle, right, within, after]))
    return np.sort(brackets[1])
