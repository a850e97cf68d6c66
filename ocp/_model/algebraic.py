"""Which equations define the algebraic variables of a phase, and how often each must be differentiated.

This is a structural analysis, after Pantelides: equations are matched to the variables that appear in them, and
those that find no partner are replaced by their time derivatives.
"""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .expressions import column
from .rates import Rates
from .symbols import Leaf

HIGHEST_INDEX = 3


class Definition(NamedTuple):
    """`equations` can be solved for `unknowns`. Each is the last of a chain: a stated row and its derivatives."""

    unknowns: list[Leaf]
    equations: ca.SX
    chains: dict[int, list[ca.SX]]
    """By the number of the row."""


def define(rates: Rates, equalities: Mapping[int, ca.SX]) -> Definition:
    """`equalities` are the phase's path rows that must be zero."""
    symbols = rates.symbols
    quantities = [q for q in symbols.of_kind("algebraic") if q.name in rates.declarations]
    unknowns = [Leaf("value", q.name, entry) for q in quantities for entry in range(q.size)]
    if not unknowns:
        return Definition([], column([]), {})
    chains = {number: [row] for number, row in equalities.items()}
    for index in range(1, HIGHEST_INDEX + 1):
        partners = _matching(rates, unknowns, chains)
        if len(partners) == len(unknowns):
            chosen = {partners[leaf]: chains[partners[leaf]] for leaf in unknowns}
            return Definition(unknowns, column(chain[-1] for chain in chosen.values()), chosen)
        defined = {leaf: chains[number][-1] for leaf, number in partners.items()}
        for number in set(chains) - set(partners.values()) if index < HIGHEST_INDEX else ():
            row = chains[number][-1]
            if (derivative := rates.derivative(row, _implicit_rates(rates, row, defined))) is not None:
                chains[number].append(derivative)
    names = ", ".join(symbols.label(leaf) for leaf in unknowns if leaf not in partners)
    raise ValueError(
        f"The algebraic variable {names} has no equation{rates.where}. Each needs one of its own, stated with "
        f"subject_to(... == ...), in which it appears, or in whose first or second time derivative it does."
    )


def _matching(rates: Rates, unknowns: list[Leaf], chains: Mapping[int, list[ca.SX]]) -> dict[Leaf, int]:
    """As many pairs as can be, by preference with rows that are as stated and hold no control."""
    from scipy.optimize import linear_sum_assignment

    places, numbers = {leaf: k for k, leaf in enumerate(unknowns)}, list(chains)
    gains: Array = np.zeros((len(unknowns), len(numbers)))
    for j, chain in enumerate(chains.values()):
        present = rates.piecewise(chain[-1])
        own = [places[leaf] for leaf in present if leaf in places]
        gains[own, j] = 10 * len(unknowns) - 2 * len(chain) - (len(own) < len(present))
    pairs = zip(*linear_sum_assignment(gains, maximize=True))
    return {unknowns[i]: numbers[j] for i, j in pairs if gains[i, j]}


def _implicit_rates(rates: Rates, row: ca.SX, defined: Mapping[Leaf, ca.SX]) -> dict[Leaf, ca.SX]:
    """The rates of the algebraic variables in a row, from the equations that they are matched to."""
    needed = rates.piecewise(row)
    for leaf in needed:
        if leaf not in defined:
            return {}
        needed += [other for other in rates.piecewise(defined[leaf]) if other not in needed]
    if not needed:
        return {}
    equations = column(defined[leaf] for leaf in needed)
    drift = rates.derivative(equations, dict.fromkeys(needed, ca.SX(0)))
    solved = ca.solve(ca.jacobian(equations, rates.symbols.column(needed)), drift)
    return {leaf: -solved[k] for k, leaf in enumerate(needed)}
