"""Solving a model that has kinks in its controls, as the cost of fuel has at zero thrust.

With each unknown confined between two kinks, the NLP is smooth. An unknown that ends on a kink has a slope on either
side. The point is a minimum if both lead uphill, and otherwise the unknown changes sides, as in an active-set method.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

import ctopt

from .._accuracy.sizes import ROUNDING
from .._accuracy.turns import ON_BOUND
from .._arrays import Array
from .discretisation import Discretisation

MOST_CROSSINGS = 60
REACH = 1e-3  # of the linear program, as a share of each unknown's scale

Solve = Callable[..., ctopt.Result]
"""Takes a problem, and the keywords of a start."""


class Pieces:
    """The unknowns that have a kink between their bounds. A piece is numbered by the kinks below it."""

    def __init__(self, discretisation: Discretisation, p: Array | None = None) -> None:
        self._collocation, self._problem = discretisation.collocation, discretisation.problem.replace(p=p)
        kinks, blocks = discretisation.statement.kinks, discretisation.collocation.layout.blocks
        levels = np.full((self._problem.x0.size, max(map(len, kinks.values()))), np.nan)
        for leaf, own in kinks.items():
            if (block := blocks[leaf.name]).form != "chebyshev":
                first = block.offset + leaf.entry * block.per_entry
                levels[first : first + block.per_entry, : len(own)] = sorted(own)
        near = ON_BOUND * self._problem.x_scale[:, None]
        levels[(levels <= self._problem.lbx[:, None] + near) | (levels >= self._problem.ubx[:, None] - near)] = np.nan
        self.places = np.flatnonzero(np.isfinite(levels).any(axis=1))
        self._near, levels = near[self.places], np.sort(np.where(np.isnan(levels), np.inf, levels)[self.places], axis=1)
        self._levels = np.pad(levels, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))

    def are_met_by(self, x: Array) -> bool:
        return x.size == self._problem.x0.size and bool(np.any(abs(x[self.places, None] - self._levels) <= self._near))

    def around(self, x: Array) -> ctopt.Problem:
        """The smooth problem that a result of `solve` solves."""
        return self._within(self._of(x))

    def solve(self, solve: Solve, warm: dict[str, Any], deadline: Callable[[], Any]) -> ctopt.Result:
        """From a point, which may have multipliers. `deadline` gives the seconds that are left."""
        x, multipliers = np.array(warm["x"], float).ravel(), {key: warm[key] for key in warm.keys() - {"x"}}
        # Unknowns on a kink take its sides in turn, so that the control can go either way at any time.
        pieces, cost = self._of(x, self._near * (-1) ** np.arange(self.places.size)[:, None]), np.inf
        seen: set[bytes] = set()
        while len(seen) < MOST_CROSSINGS and pieces.tobytes() not in seen:
            seen.add(pieces.tobytes())
            x[self.places] = x[self.places].clip(*(ends := self._ends(pieces)))
            result = solve(
                self._within(pieces), **({"warm_start": multipliers | {"x": x}} if multipliers else {"x0": x})
            )
            x, values, multipliers = result.x.copy(), result.x[self.places], {}
            ways = 1 * (ends[1] - values <= self._near[:, 0]) - (values - ends[0] <= self._near[:, 0])
            if not (ways.any() and (result.success or result.status is ctopt.Status.INFEASIBLE)):
                return result
            if result.success:
                beyond = x.copy()
                beyond[self.places] = np.where(ways, np.where(ways > 0, *self._ends(pieces + ways)), values)
                if (crosses := self._are_downhill(result, beyond, ways)) is not None and crosses.any():
                    has_gained = result.f < cost and (pieces + ways * crosses).tobytes() not in seen
                    crosses = crosses if has_gained else self._steepest(result, beyond, pieces, ways, deadline())
                if crosses is None:
                    break
                if not crosses.any():
                    return result
                ways, cost = ways * crosses, result.f - ON_BOUND**2 * abs(result.f)
                multipliers = {"lam_x": result.lam_x.copy(), "lam_g": result.lam_g}
                multipliers["lam_x"][self.places[crosses]] = 0.0
            pieces = pieces + ways
        message = "A control rests on a kink or a jump of the model, and nothing shows that both sides lead uphill."
        return replace(result, status=ctopt.Status.STALLED, message=message)

    def _are_downhill(self, result: ctopt.Result, beyond: Array, ways: Array) -> Array | None:
        """For each unknown, whether the Lagrangian falls beyond its kink. None if the model jumps there."""
        sizes = self._problem.x_scale
        values, slopes = (own.full().ravel() for own in self._lagrangian(beyond, result.p, result.lam_g))
        gains, leverage = -ways * (slopes * sizes)[self.places], np.abs(result.lam_x * sizes)[self.places]
        moved = np.abs(values - np.append(result.f, result.g)) @ np.append(1.0, np.abs(result.lam_g))
        explained = (np.abs(gains) + leverage) @ (np.abs(beyond - result.x) / sizes)[self.places]
        if not moved <= 10 * (explained + _slight(np.abs(gains).sum() + leverage.sum(), result.f)):
            return None
        return gains > ON_BOUND * leverage + _slight(leverage.max() * gains.size, result.f) / gains.size

    def _steepest(self, result: ctopt.Result, beyond: Array, pieces: Array, ways: Array, seconds: Any) -> Array | None:
        """The same by a linear program in which each unknown on a kink has both sides. None if that fails.

        It decides where the multipliers are not unique, as while a store is full and nothing flows.
        """
        problem, on, sizes = self._within(pieces), self.places[ways != 0], self._problem.x_scale
        here, there = (self._slopes(own, result.p) @ ca.diag(sizes) for own in (result.x, beyond))
        slopes = ca.horzcat(here, there[:, on.tolist()] @ ca.diag(1.0 * ways[ways != 0]))
        lower, upper = (((own - result.x) / (REACH * sizes)).clip(-1, 1) for own in (problem.lbx, problem.ubx))
        lbg, ubg = ((own - result.g.clip(problem.lbg, problem.ubg)) / REACH for own in (problem.lbg, problem.ubg))
        changes = slopes @ (moves := ca.MX.sym("moves", slopes.size2()))
        limits = {"lbx": np.append(lower, 0 * on), "ubx": np.append(upper, 1 + 0 * on), "lbg": lbg, "ubg": ubg}
        program = ctopt.Problem({"x": moves, "f": changes[0], "g": changes[1:]}, **limits)
        if not (found := ctopt.solve(program, max_time=seconds, progress=False)).success:
            return None
        crosses = np.zeros(ways.size, bool)
        if -found.f <= _slight(float(ca.norm_1(slopes[0, :])), result.f):
            return crosses
        crosses[ways != 0] = found.x[sizes.size :] > np.abs(found.x[on]) + ON_BOUND
        return crosses if crosses.any() else None

    @cached_property
    def _lagrangian(self) -> ca.Function:
        nlp = self._collocation.nlp
        values, weights = ca.vertcat(nlp["f"], nlp["g"]), ca.MX.sym("weights", self._problem.lbg.size)
        slopes = ca.jtimes(values, nlp["x"], ca.vertcat(1, weights), True)
        return ca.Function("lagrangian", [nlp["x"], nlp["p"], weights], [values, slopes])

    @cached_property
    def _slopes(self) -> ca.Function:
        nlp = self._collocation.nlp
        return ca.Function("slopes", [nlp["x"], nlp["p"]], [ca.jacobian(ca.vertcat(nlp["f"], nlp["g"]), nlp["x"])])

    def _of(self, x: Array, nudges: Array | float = 0.0) -> Array:
        return np.count_nonzero(self._levels[:, 1:] < x[self.places, None] + nudges, axis=1)

    def _ends(self, pieces: Array) -> Array:
        """Just inside, so that the derivatives are those of the piece."""
        ends = np.take_along_axis(self._levels, pieces[:, None] + [0, 1], axis=1).T
        return ends + [[1], [-1]] * np.nan_to_num(ROUNDING / 10 * np.abs(ends) + 1e-100, posinf=0.0)

    def _within(self, pieces: Array) -> ctopt.Problem:
        fences = np.tile([[-np.inf], [np.inf]], self._problem.x0.size)
        fences[:, self.places] = self._ends(pieces)
        lbx, ubx = self._collocation.bounds(self._problem.p)
        library: Any = np if isinstance(lbx, np.ndarray) else ca
        return self._problem.replace(lbx=library.fmax(lbx, fences[0]), ubx=library.fmin(ubx, fences[1]))


def _slight(slopes: float, cost: float) -> float:
    """A gain that does not count. The slope of a large penalty that is not paid says nothing of the other terms."""
    return ON_BOUND * min(slopes, abs(cost)) + ROUNDING * (slopes + abs(cost))
