"""Units and origins for the variables, the rows and the cost, in which the derivatives are of order one.

A variable's nominal unit is its size. That serves while the derivatives bear it out. Where they do not, the
units are fitted to the derivatives, and where the steps outgrow them, they grow too.
"""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np

from .._arrays import ROUNDING, Array, has_all, has_any, largest, length
from .._kernels.units import nominal_units, origins_for
from .._problem.canonical import Canonical
from .sampling import OUT_OF_LINE, Sample
from .unit_fit import SETTLED, fitted


@dataclass(frozen=True)
class Scaling:
    """scaled = (value − origin) / unit for the variables and then the rows; the cost has a unit alone."""

    origins: Array
    units: Array
    cost_unit: float
    gains: Array
    """The variables' units as multiples of their nominal ones: what has been learnt."""

    @cached_property
    def resolution(self) -> float:
        """The rounding error of the scaled values, which a far origin makes coarse."""
        return ROUNDING * max(largest(self.origins / self.units), 1.0)

    def units_at(self, problem: Canonical, x: Array) -> Array:
        """The variables' units at a later point. One that has shrunk takes its unit down with it.

        A unit that a far start has made huge would excuse errors as large as the variable itself.
        """
        return np.minimum(self.units[: x.size], np.minimum(self.gains, OUT_OF_LINE) * nominal_units(problem, x))

    def carried_to(self, nominal: Array) -> Array:
        """The variables' units at a point with these nominal ones. One that was enlarged stays until it is outgrown."""
        return np.where(self.gains > 1, np.maximum(self.units[: nominal.size], nominal), self.gains * nominal)

    def differs_from(self, other: "Scaling") -> bool:
        ratios = np.append(self.units / other.units, self.cost_unit / other.cost_unit)
        moved = np.abs(self.origins - other.origins) > self.units
        return bool(moved.any() or max(ratios.max(), 1 / ratios.min()) > 2)

    def grown(self, problem: Canonical, x: Array) -> "Scaling":
        """The scaling at a far point. No unit is less than its variable's move, and all that had shrunk grow alike."""
        nominal, moves = nominal_units(problem, x), np.abs(x - self.origins[: x.size])
        units, common = self.carried_to(nominal), length(moves / self.units[: x.size]) / sqrt(x.size)
        units = np.maximum(np.maximum(units, np.minimum(common * units, nominal)), moves)
        return scaling_in(problem, x, units)


def choose_scaling(
    problem: Canonical, x: Array, former: Scaling | None = None, fit: bool | None = None, solved: bool = False
) -> Scaling:
    """The scaling for x, which keeps what `former` has learnt. `fit` forces or forbids a fit of the units.

    At a point that is `solved`, or nearly, the residuals say nothing of the distances that matter.
    """
    nominal = nominal_units(problem, x)
    sample = Sample(problem, x, nominal if former is None else former.carried_to(nominal))
    is_due = fit or (fit is None and sample.is_out_of_line(solved))
    if is_due and has_any((sample.moving > 0) & ~np.asarray(problem.is_sized)):
        sample = fitted(sample, solved)
    return _scaling(sample, nominal)


def scaling_in(problem: Canonical, x: Array, units: Array) -> Scaling:
    """The scaling for x with these units of the variables."""
    return _scaling(Sample(problem, x, units), nominal_units(problem, x))


def _scaling(sample: Sample, nominal: Array) -> Scaling:
    units = sample.units
    if not has_all(sample.moving):  # the columns of fixed variables must not outweigh the others
        units = units / np.where((sample.moving == 0) & (sample.influence > OUT_OF_LINE), sample.influence, 1.0)
    every_unit = np.concatenate((units, sample.row_units))
    origins = origins_for(sample.limits, sample.values, every_unit, SETTLED)
    return Scaling(origins, every_unit, sample.cost_unit, units / nominal)
