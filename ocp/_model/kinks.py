"""The values of a control at which a model has a kink, as `fabs(u)` has at 0."""

from collections.abc import Iterator
from itertools import pairwise
from math import inf, isclose

import casadi as ca

from .expressions import nodes, operations
from .symbols import Leaf, Symbols

_OF_ONE, _OF_TWO = {ca.OP_FABS, ca.OP_SIGN}, {ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE}


def kinks_in(symbols: Symbols, expression: ca.SX) -> dict[Leaf, set[float]]:
    """Those at a fixed value of one entry of a control."""
    found: dict[Leaf, set[float]] = {}
    for node, arguments in nodes(expression) if operations(expression) & (_OF_ONE | _OF_TWO) else ():
        if node.op() in _OF_ONE | _OF_TWO:
            argument = arguments[0] - arguments[1] if node.op() in _OF_TWO else arguments[0]
            leaves = symbols.leaves(argument)
            if len(leaves) == 1 and leaves[0].role == "value" and symbols.kind(leaves[0]) == "control":
                known = found.setdefault(leaves[0], set())
                zeros = list(_zeros(argument, symbols.symbol(leaves[0]), sorted(known)))
                known |= {zero for zero in zeros if not any(isclose(zero, other) for other in known)}
    return {leaf: own for leaf, own in found.items() if own}


def _zeros(argument: ca.SX, symbol: ca.SX, kinks: list[float]) -> Iterator[float]:
    """There are none unless it is linear between the kinks."""
    slope = ca.jacobian(argument, symbol)
    if ca.jacobian(slope, symbol).is_zero():
        line = ca.Function("line", [symbol], [argument, ca.densify(slope)])
        for low, high in pairwise([-inf, *kinks, inf]):
            ends = high - abs(high) - 1 if low == -inf else low, low + abs(low) + 1 if high == inf else high
            inside = sum(ends) / 2 if kinks else 0.0
            value, rate = map(float, line(inside))
            if rate and low < (zero := inside - value / rate) < high:
                value, rate = map(float, line(zero))  # once more, without the rounding error of the way
                yield zero - value / rate if rate else zero
