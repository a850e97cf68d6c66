"""An equivalent problem that is easier to solve, and the way back to the user's multipliers.

A linear row in one variable becomes a bound, which the solver never crosses, so it can guard a root or a
logarithm. The row stays in the functions with its limits removed, and nothing has to be differentiated again.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Array, clipped, scatter
from .canonical import Canonical
from .domain import not_finite
from .functions import Functions
from .graph import folded, kinks

CLEARLY = 100.0  # a row of given numbers is broken if it misses by this multiple of its rounding error
SHAKE = 1e-6  # a relative change of the parameters that shows the size of their terms


class _SimpleRows(NamedTuple):
    """The rows that are linear in one variable, that variable, and their places among the Jacobian's nonzeros."""

    rows: Array
    columns: Array
    entries: Array

    @classmethod
    def of(cls, functions: Functions) -> "_SimpleRows":
        rows, columns = functions.evaluator.jacobian_rows, functions.evaluator.jacobian_columns
        entries = np.flatnonzero(np.bincount(rows, minlength=functions.rows)[rows] == 1)
        entries = entries[functions.are_constant(entries)] if entries.size else entries
        return cls(rows[entries], columns[entries], entries)


def _unused_variables(functions: Functions) -> Array:
    evaluator = functions.evaluator
    used = np.concatenate((evaluator.jacobian_columns, evaluator.hessian_rows, evaluator.hessian_columns))
    unused = np.flatnonzero(np.bincount(used, minlength=functions.variables) == 0)
    if not unused.size or functions.is_opaque:
        return unused[:0]
    return np.setdiff1d(unused, functions.model.jac_sparsity(0, 0).get_col())


class _GivenRows:
    """Which rows hold no free variable. A loop of solves asks about the same variables each time."""

    def __init__(self, functions: Functions) -> None:
        self._rows, self._columns = functions.evaluator.jacobian_rows, functions.evaluator.jacobian_columns
        self._count, self._key, self._found = functions.rows, b"none", np.zeros(0, bool)

    def __call__(self, is_free: Array) -> Array:
        if (key := is_free.tobytes()) != self._key:
            self._key, self._found = key, np.bincount(self._rows, is_free[self._columns], self._count) == 0
        return self._found


class _LastFolding:
    """Folding differentiates the model again, which a loop of solves with the same numbers should not pay for."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions
        self._key: tuple[bytes, ...] = ()
        self._folded: Functions | None = None

    def __call__(self, places: Array, values: Array) -> Functions | None:
        if (key := (places.tobytes(), values.tobytes())) != self._key:
            self._key, self._folded = key, folded(self._functions, places, values)
        return self._folded


class _ZeroWeights:
    """For each pattern of zero parameters, the functions without the terms that those switch off, if they harm."""

    def __init__(self, functions: Functions) -> None:
        self._known: dict[bytes, Functions | None] = {}

    def __call__(self, problem: Canonical, inside: Array) -> Functions | None:
        """A term harms if it is undefined on a bound, as 0 × log x is."""
        zeros = np.flatnonzero(problem.p == 0)
        if (key := zeros.tobytes()) not in self._known:
            corners = (np.where(np.isfinite(bound), bound, inside) for bound in (problem.lbx, problem.ubx))
            evaluator = problem.evaluator
            is_harmed = any(np.isnan(evaluator.first(x, problem.p, 1.0, 1.0)[2]).any() for x in corners)
            found = folded(problem.functions, inside.size + zeros, 0.0 * zeros) if is_harmed else None
            self._known = {key: found}
        return self._known[key]


class Presolved:
    """`problem` has the variables and rows of the original. If `conflict` is not empty it has no feasible point."""

    def __init__(self, original: Canonical, start: Array | None = None) -> None:
        """`start` is the solve's, if that is not the problem's own."""
        self.original = self.problem = original
        self.conflict: list[int] = []
        """The variables and rows whose limits exclude each other. One alone is a row of given numbers."""
        self._rows, self._columns, entries = original.functions.workspace(_SimpleRows.of)
        if entries.size:
            self._make_bounds(entries)
        if not self.conflict:
            self._settle_given_rows()
        if not self.conflict:
            self._fold(start := original.x0 if start is None else start)
            self._fix_unused(original.functions.workspace(_unused_variables), start)

    @property
    def stated(self) -> Canonical:
        """The user's limits, with the functions that are solved."""
        return self.original.variant(self.problem.functions)

    def _make_bounds(self, entries: Array) -> None:
        problem, evaluator = self.original, self.original.evaluator
        x = clipped(problem.x0, problem.lbx, problem.ubx)
        slopes = evaluator.second(x, problem.p, 1.0, 0.0)[evaluator.hessian_rows.size + entries]
        # At 0 a row shows its constant term without cancellation, unless the evaluation fails there as a whole.
        offsets = evaluator.first(0 * x, problem.p, 1.0, 0.0)[1][self._rows]
        if not np.isfinite(offsets).all():
            offsets = evaluator.first(x, problem.p, 1.0, 0.0)[1][self._rows] - slopes * x[self._columns]
        usable = (slopes != 0) & np.isfinite(slopes + offsets)
        rows, columns = self._rows, self._columns = self._rows[usable], self._columns[usable]
        self._slopes, offsets = slopes[usable], offsets[usable]
        self._implied = np.sort((np.array([problem.lbg[rows], problem.ubg[rows]]) - offsets) / self._slopes, axis=0)
        lbx, ubx, lbg, ubg = (limit.copy() for limit in (problem.lbx, problem.ubx, problem.lbg, problem.ubg))
        np.maximum.at(lbx, columns, self._implied[0])
        np.minimum.at(ubx, columns, self._implied[1])
        lbg[rows], ubg[rows] = -np.inf, np.inf
        self._bounds = lbx.copy(), ubx.copy()
        noise = np.minimum(np.abs(lbx), np.abs(ubx))
        np.maximum.at(noise, columns, np.abs(offsets / self._slopes))
        noise = np.where(np.isfinite(lbx - ubx), ROUNDING / 4 * noise, 0.0)
        if (crossed := lbx - ubx > noise).any():
            j = int(np.argmax(crossed))
            owners = (self._owners(side)[j] for side in (0, 1))
            self.conflict = [j if owner < 0 else lbx.size + int(rows[owner]) for owner in owners]
            return
        met = lbx > ubx  # by rounding alone
        lbx[met] = ubx[met] = clipped(lbx, problem.lbx, problem.ubx)[met]
        self.problem = problem.variant(problem.functions, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)

    def _owners(self, side: int) -> Array:
        """For each variable, which simple row sets its lower (0) or upper (1) bound, or −1 if its own does."""
        own, bound = (self.original.lbx, self.original.ubx)[side], self._bounds[side]
        setting = np.flatnonzero((self._implied[side] == bound[self._columns]) & (bound != own)[self._columns])[::-1]
        owners = np.full(own.size, -1)
        owners[self._columns[setting]] = setting
        return owners

    def _settle_given_rows(self) -> None:
        """A row that holds no free variable is met or is not, and only the rounding of its numbers excuses it."""
        problem, evaluator = self.problem, self.problem.evaluator
        is_free = problem.lbx < problem.ubx
        is_given = problem.functions.workspace(_GivenRows)(is_free)
        rows = np.flatnonzero(is_given & (np.isfinite(problem.lbg) | np.isfinite(problem.ubg)))
        if not rows.size or problem.functions.workspace(kinks):
            return
        x = clipped(problem.x0, problem.lbx, problem.ubx)
        g = evaluator.first(x, problem.p, 1.0, 0.0)[1][rows]
        excess, noise = np.abs(g - clipped(g, problem.lbg[rows], problem.ubg[rows])), 0 * g
        if excess.any():
            shakes = SHAKE * scatter(x.size + problem.p.size) * np.append(~is_free, np.ones(problem.p.size))
            for factors in 1 + shakes, 1 + np.abs(shakes):
                shaken = evaluator.first(x * factors[: x.size], problem.p * factors[x.size :], 1.0, 0.0)[1][rows]
                noise = np.maximum(noise, 10 * ROUNDING / SHAKE * np.abs(shaken - g))
        if (is_broken := excess > CLEARLY * (noise + ROUNDING * np.abs(g))).any():
            self.conflict = [x.size + int(rows[is_broken][0])]
        lbg, ubg = problem.lbg.copy(), problem.ubg.copy()
        lbg[rows[excess <= noise]], ubg[rows[excess <= noise]] = -np.inf, np.inf
        self.problem = problem.variant(problem.functions, lbg=lbg, ubg=ubg)

    def _fix_unused(self, unused: Array, start: Array) -> None:
        """A barrier would push a variable that nothing depends on away from its bound without end."""
        problem = self.problem
        if (unused := unused[np.isfinite(problem.lbx[unused]) != np.isfinite(problem.ubx[unused])]).size:
            lbx, ubx = problem.lbx.copy(), problem.ubx.copy()
            lbx[unused] = ubx[unused] = clipped(start, lbx, ubx)[unused]
            self.problem = problem.variant(problem.functions, lbx=lbx, ubx=ubx)

    def _fold(self, start: Array) -> None:
        """Put numbers in place of symbols, where the derivatives are not finite as they stand."""
        problem = self.problem
        fixed = np.flatnonzero(problem.lbx == problem.ubx)
        x = clipped(start, problem.lbx, problem.ubx)
        functions = None

        def beside() -> Array:
            room = 1e-2 * np.abs(scatter(x.size)) * np.minimum(problem.x_scale, problem.ubx - problem.lbx)
            return np.where(x + room < problem.ubx, x + room, np.maximum(x - room, problem.lbx))

        if (fixed.size or problem.p.size) and not_finite(problem, x) and not_finite(problem, beside()):
            places = np.append(fixed, x.size + np.arange(problem.p.size))
            functions = problem.functions.workspace(_LastFolding)(places, np.append(problem.lbx[fixed], problem.p))
        elif not problem.p.all():
            functions = problem.functions.workspace(_ZeroWeights)(problem, beside())
        self.problem = problem if functions is None else problem.variant(functions)

    def broken_row(self, x: Array, g: Array) -> int | None:
        """A row that was taken for a bound and does not hold. One with a jump has a constant slope too."""
        if not self._rows.size:
            return None
        values, problem = g[self._rows], self.original
        violations = np.abs(values - clipped(values, problem.lbg[self._rows], problem.ubg[self._rows]))
        broken = self._rows[violations > ROUNDING * (np.abs(values) + np.abs(self._slopes * x[self._columns]))]
        return int(broken[0]) if broken.size else None

    def forward(self, lam_x: Array, lam_g: Array) -> tuple[Array, Array]:
        """The user's multipliers as those of the presolved problem."""
        if not self._rows.size:
            return lam_x, lam_g
        moved, lam_g = np.bincount(self._columns, self._slopes * lam_g[self._rows], lam_x.size), lam_g.copy()
        lam_g[self._rows] = 0.0
        return lam_x + moved, lam_g

    def back(self, x: Array, lam_x: Array, lam_g: Array) -> tuple[Array, Array]:
        """The presolved problem's multipliers as the user's. One that is infinite, as that of √x at 0, is left at 0."""
        problem, lam_x, lam_g = self.problem, lam_x.copy(), lam_g.copy()
        if problem.functions is not self.original.functions:
            gradient = self.original.evaluator.first(x, problem.p, 1.0, lam_g)[2]
            lam_x = np.where((problem.lbx == problem.ubx) & np.isfinite(gradient), -gradient, lam_x)
        if self._rows.size:
            owners = np.where(lam_x > 0, self._owners(1), self._owners(0))
            variables = np.flatnonzero(owners >= 0)
            lam_g[self._rows[owners[variables]]] = lam_x[variables] / self._slopes[owners[variables]]
            lam_x[variables] = 0.0
        return lam_x, lam_g
