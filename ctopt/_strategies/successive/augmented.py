"""The paper's augmented system, and its restrictions to curves.

Each monitor Ψ has the parameters μ (its value) and ν (its multiplier), and each inequality has ξ = G and
κ = χ(σ, −G). One of each pair is fixed, which leaves a square KKT system. Freeing one more gives a curve.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._kkt.curves import KKTCurve
from ..._kkt.pairs import Pairs, pairs_on
from ..._kkt.singular import SingularBordered, SingularJacobian
from ..._kkt.system import Iterate, Jacobian, KKTSystem
from ..._tracer.linear import Bordered

UNBALANCED = 1e4
COST = -1  # the entry that stands for the cost, the paper's Ψ₁


class Parameter(NamedTuple):
    """`kind` is mu, nu, xi or kappa. `entry` is a place among the variables and rows, or COST."""

    kind: str
    entry: int


COST_WEIGHT = Parameter("nu", COST)


class State(NamedTuple):
    """A root of the augmented system, in scaled units, and which parameters are fixed there."""

    values: Array
    multipliers: Array
    weight: float
    """ν₁."""
    held: Array
    """True where μ or ξ is fixed; elsewhere ν or κ is."""
    relaxations: Array
    """κ, in the user's units."""
    sides: Array
    """The active set, for the inequalities with κ = 0."""


class Augmented:
    """A KKT system in which some entries are monitors. Rows past `rows` were added for the purpose."""

    def __init__(self, system: KKTSystem, monitors: Mapping[str, int], rows: int, values: Array) -> None:
        self.system, self.monitors, self.rows = system, dict(monitors), rows
        self.is_monitor = np.zeros(system.size, dtype=bool)
        self.is_monitor[list(monitors.values())] = True
        bounded = np.isfinite(system.lower) | np.isfinite(system.upper)
        self.is_inequality = bounded & (system.lower < system.upper) & ~self.is_monitor
        # For a range, G is the side that `values` violate or are nearer to.
        self.outward = np.where(system.upper - values < values - system.lower, 1, -1)
        self.limit = np.where(self.outward > 0, system.upper, system.lower)
        self.sigma_units = system.multiplier_units
        """What a scaled multiplier counts for in χ. As in the paper, that is the user's unit."""

    def balance(self) -> None:
        """χ adds a multiplier to a value. Where their units are far apart, it takes both in scaled terms instead."""
        units, ratios = self.system.scaling.units, self.sigma_units / self.system.scaling.units
        self.sigma_units = np.where(np.maximum(ratios, 1 / ratios) > UNBALANCED, units, self.sigma_units)

    def start(self, values: Array, held: Array) -> State:
        """Zero multipliers, and κ = 2G for each violated inequality."""
        system = self.system
        excess = np.where(self.is_inequality, self.outward * (values - self.limit), 0.0)
        relaxations = np.where(excess > ON_CONSTRAINT, 2 * excess * system.scaling.units, 0.0)
        equality = system.lower == system.upper
        values = np.where(relaxations > 0, values, values.clip(system.lower, system.upper))
        return State(values, np.zeros(system.size), 0.0, held, relaxations, -equality.astype(int))

    def label(self, parameter: Parameter) -> str:
        names = {entry: name for name, entry in self.monitors.items()} | {COST: "f"}
        return f"{parameter.kind}_{names.get(parameter.entry) or self.system.problem.name_of(parameter.entry)}"

    def cost(self, state: State) -> float:
        return self.system.evaluator.first(self.system.x(state.values), self.system.problem.p, 1.0, 0.0)[0]

    def value(self, state: State, parameter: Parameter) -> float:
        """In the user's units."""
        (kind, entry), scaling = parameter, self.system.scaling
        if entry == COST:
            return state.weight if kind == "nu" else self.cost(state)
        multiplier = state.multipliers[entry] * self.system.multiplier_units[entry]
        if kind in ("mu", "nu"):
            return multiplier if kind == "nu" else scaling.origins[entry] + scaling.units[entry] * state.values[entry]
        excess = self.outward[entry] * (state.values[entry] - self.limit[entry]) * scaling.units[entry]
        sigma = self.outward[entry] * state.multipliers[entry] * self.sigma_units[entry]
        if kind == "xi":
            return excess
        return np.hypot(sigma, excess) - sigma + excess if state.held[entry] else state.relaxations[entry]

    def fixing(self, state: State, parameter: Parameter) -> State:
        """The same point with this parameter fixed and its partner free."""
        if parameter.entry == COST:
            return state
        held, relaxations, sides = state.held.copy(), state.relaxations.copy(), state.sides.copy()
        held[parameter.entry] = parameter.kind in ("mu", "xi")
        if parameter.kind == "kappa":
            entry, kappa = parameter.entry, self.value(state, parameter)
            relaxations[entry] = kappa if abs(kappa) > ON_CONSTRAINT * self.system.scaling.units[entry] else 0.0
            beyond = self.outward[entry] * (state.values[entry] + state.multipliers[entry] - self.limit[entry])
            sides[entry] = self.outward[entry] if beyond > 0 and not relaxations[entry] else 0
        return state._replace(held=held, relaxations=relaxations, sides=sides)

    def iterate(self, state: State) -> Iterate:
        """The point in terms of the user's problem."""
        x, lam_x, lam_g = self.system.iterate(state.values, state.multipliers)
        return Iterate(x, lam_x, lam_g[: self.rows])


ON_CONSTRAINT = 1e-10  # a scaled violation this small is rounding error


class _Uncurved(Jacobian):
    """With zero multipliers there is no curvature, and a count of its signs would be rounding error."""

    @property
    def inertia(self) -> int:
        return 0


class Restriction(KKTCurve):
    """The curve through a state on which one of its fixed parameters varies, in the user's units."""

    def __init__(self, augmented: Augmented, state: State, varied: Parameter) -> None:
        self.augmented, self.varied, self._state = augmented, varied, state
        system = augmented.system
        relaxed = (state.relaxations != 0) & ~state.held
        relaxed[varied.entry] |= varied.kind == "kappa"
        self._relaxed = np.flatnonzero(relaxed)
        loose = (augmented.is_monitor & ~state.held) | relaxed
        self._lower = np.where(state.held, state.values, np.where(loose, -np.inf, system.lower))
        self._upper = np.where(state.held, state.values, np.where(loose, np.inf, system.upper))
        self._fixed_multipliers = np.where(augmented.is_monitor & ~state.held, state.multipliers, 0.0)
        self.origin = augmented.value(state, varied)
        units = system.multiplier_units if varied.kind == "nu" else system.scaling.units
        self._unit = 1.0 if varied.entry == COST else units[varied.entry]
        sides = np.where(state.held, -1, np.where(loose, 0, state.sides))
        super().__init__(system, sides, augmented.is_inequality & ~state.held & ~relaxed, self._unit)

    def z(self, state: State) -> Array:
        unknowns = state.values + state.multipliers - self._fixed_multipliers
        value_shift, multiplier_shift = self._shifts(state.relaxations[self._relaxed])
        unknowns[self._relaxed] += self.augmented.outward[self._relaxed] * (multiplier_shift - value_shift)
        return np.append(unknowns, self.augmented.value(state, self.varied))

    def state(self, z: Array) -> State:
        values, multipliers, _, _ = self.pairs(z)
        sides = np.where(self._smooth[: self.sides.size], self._state.sides, self.sides)
        return State(values, multipliers, self._weight(z), self._state.held, self._relaxations(z), sides)

    def limits(self, parameter: float) -> tuple[Array, Array]:
        if self.varied.kind not in ("mu", "xi"):
            return self._lower, self._upper
        lower, upper, entry = self._lower.copy(), self._upper.copy(), self.varied.entry
        lower[entry] = upper[entry] = lower[entry] + (parameter - self.origin) * self._value_rate()
        return lower, upper

    def parameter_size(self, parameter: float) -> float:
        return max(self._unit, abs(parameter))

    def pairs(self, z: Array) -> Pairs:
        pairs = pairs_on(self.sides, z[:-1], *self.limits(z[-1]))
        pairs.multipliers[:] += self._fixed_multipliers
        if self.varied.kind == "nu" and self.varied.entry != COST:
            pairs.multipliers[self.varied.entry] += (z[-1] - self.origin) / self._unit
        if self._relaxed.size:
            # χ(σ, −G) = κ is the hyperbola (σ + κ)(κ − G) = κ²/2, and the unknown is σ + G.
            rows, outward = self._relaxed, self.augmented.outward[self._relaxed]
            sigma, slack, root = self._hyperbola(z)
            value_shift, multiplier_shift = self._shifts(self._relaxations(z)[rows])
            pairs.values[rows] = self.augmented.limit[rows] - outward * (slack - value_shift)
            pairs.multipliers[rows] = outward * (sigma - multiplier_shift)
            pairs.value_slopes[rows], pairs.multiplier_slopes[rows] = slack / root, sigma / root
        return pairs

    def residual(self, z: Array) -> Array:
        return self.system.residual(*self.pairs(z)[:2], self._weight(z))

    def linearize(self, z: Array) -> Bordered:
        pairs, weight = self.pairs(z), self._weight(z)
        kind = _Uncurved if not weight else Jacobian if self.varied == COST_WEIGHT else SingularJacobian
        jacobian = kind(self.system, self.system.matrix(*pairs[:2], weight), pairs)
        if self.varied == COST_WEIGHT:
            return Bordered(jacobian, self.cost_gradient(pairs.values))
        column = jacobian.response(*self._pair_rates(z))
        if isinstance(jacobian, SingularJacobian):
            return SingularBordered(jacobian, column, self.parameter_size(z[-1]))
        return Bordered(jacobian, column)

    def cost_gradient(self, values: Array) -> Array:
        gradient = self.system.residual(values, np.zeros(values.size))
        gradient[self.system.variables :] = 0.0
        return gradient

    def value_rates(self, z: Array, tangent: Array) -> Array:
        return self.pairs(z).value_slopes * tangent[:-1] + self._pair_rates(z)[0] * tangent[-1]

    def _pair_rates(self, z: Array) -> tuple[Array, Array]:
        """The derivatives of the values and multipliers by the parameter, at fixed unknowns."""
        (kind, entry), (values, multipliers) = self.varied, np.zeros((2, self.system.size))
        if kind in ("mu", "xi"):
            values[entry], multipliers[entry] = self._value_rate(), -self._value_rate()
        elif kind == "nu" and entry != COST:
            multipliers[entry] = 1 / self._unit
        elif kind == "kappa":
            place = int(np.searchsorted(self._relaxed, entry))
            value_shift, multiplier_shift = (shift[place] for shift in self._shifts(np.ones(self._relaxed.size)))
            widening = z[-1] * value_shift * multiplier_shift / self._hyperbola(z)[2][place]
            values[entry] = self.augmented.outward[entry] * (value_shift - widening)
            multipliers[entry] = self.augmented.outward[entry] * (widening - multiplier_shift)
        return values, multipliers

    def _hyperbola(self, z: Array) -> tuple[Array, Array, Array]:
        """σ + κ, κ − G and their sum, scaled, for the relaxed rows."""
        rows = self._relaxed
        along = self.augmented.outward[rows] * (z[rows] - self.augmented.limit[rows])
        product = np.multiply(*self._shifts(self._relaxations(z)[rows])) / 2
        root = np.sqrt(along**2 + 4 * product)
        larger = (root + np.abs(along)) / 2
        smaller = product / larger
        return np.where(along > 0, larger, smaller), np.where(along > 0, smaller, larger), root

    def _shifts(self, relaxations: Array) -> tuple[Array, Array]:
        """κ in the units of a value, and in those of a multiplier."""
        rows = self._relaxed
        return relaxations / self.system.scaling.units[rows], relaxations / self.augmented.sigma_units[rows]

    def _relaxations(self, z: Array) -> Array:
        if self.varied.kind != "kappa":
            return self._state.relaxations
        relaxations = self._state.relaxations.copy()
        relaxations[self.varied.entry] = z[-1]
        return relaxations

    def _weight(self, z: Array) -> float:
        return z[-1] if self.varied == COST_WEIGHT else self._state.weight

    def _value_rate(self) -> float:
        return (self.augmented.outward[self.varied.entry] if self.varied.kind == "xi" else 1) / self._unit
