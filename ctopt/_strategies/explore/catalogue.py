"""The distinct points that a search has found."""

from bisect import bisect_left
from collections import Counter
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ..._arrays import Array
from ..._certificate.curvature import Kind
from ..._problem.canonical import Canonical
from ..._results.path import same_point
from ..._results.result import Result

DISTINCT, DISTINCT_IF_FLAT = 1e-5, 1e-2  # a degenerate point is known far less precisely than its cost
LEVEL, NEAR_LEVEL = 1e-7, 1e-4
MOST_ON_A_LINE, DEPARTURES = 24, 30
FEW_BEST = 15  # a minimum of this rank is worth half of the best
REMOTE = 1e3  # a point of a known cost that is so many times its size away is just another period of it


class Catalogue:
    def __init__(self, problem: Canonical) -> None:
        self._problem, self._costs = problem, np.zeros(0)
        self.results: list[Result] = []
        """In the order of their finding. A point's place here is its number."""
        self.news: list[int] = []
        """The points that are not just more of a line of optima."""
        self.minima = 0
        """How many of the `news` are minima."""
        self._levels: list[list[int]] = []
        """Those minima, best first, with equal costs together."""
        self._departures: Counter[int] = Counter()

    def add(self, result: Result) -> tuple[int, bool]:
        """The point's number, and whether it is among the `news` from now on."""
        gaps = np.abs(self._costs - result.f) / max(abs(result.f), 1.0)
        is_flat = result.kind is Kind.DEGENERATE
        for number in np.flatnonzero(gaps <= NEAR_LEVEL).tolist():
            other = self.results[number]
            loosely = gaps[number] <= LEVEL and (is_flat or other.kind is Kind.DEGENERATE)
            if same_point(self._problem, result.x, other.x, DISTINCT_IF_FLAT if loosely else DISTINCT):
                return number, False
        level = np.flatnonzero(gaps <= LEVEL)
        is_remote = level.size and not same_point(self._problem, self.results[level[0]].x, result.x, REMOTE)
        if is_remote or (is_flat and level.size >= MOST_ON_A_LINE):
            return int(level[0]), False
        number, self._costs = len(self.results), np.append(self._costs, result.f)
        self.results.append(replace(result, _problem=self._problem))
        if is_flat and level.size:
            return number, False
        self.news.append(number)
        if is_minimum(result):
            self.minima += 1
            place, is_tied = self._level(result.f)
            self._levels[place:place] = [] if is_tied else [[]]
            self._levels[place].append(number)
        return number, True

    def rank(self, result: Result) -> int:
        """How many costs of minima are better."""
        return self._level(result.f)[0]

    def worth(self, result: Result) -> float:
        """1 for the best. Symmetry makes many minima of one cost, and each is worth less than the last."""
        place, is_tied = self._level(result.f)
        return 1 / (1 + (place / FEW_BEST) ** 2) / (len(self._levels[place]) if is_tied else 1)

    def departure(self, random: np.random.Generator) -> Array | None:
        """A minimum to start beside: the less used of a likely good one and of any among the best."""
        if not self._levels:
            return None
        count = min(len(self._levels), DEPARTURES)
        good, other = int((count + 1) ** random.random()) - 1, random.integers(count)
        number = min(self._levels[good] + self._levels[other], key=self._departures.__getitem__)
        self._departures[number] += 1
        return self.results[number].x

    def _level(self, f: float) -> tuple[int, bool]:
        margin = LEVEL * max(abs(f), 1.0)
        place = bisect_left(self._levels, f - margin, key=lambda level: self._costs[level[0]])
        return place, place < len(self._levels) and bool(self._costs[self._levels[place][0]] <= f + margin)

    @property
    def best_minima(self) -> list[Array]:
        return [self.results[number].x for number in islice(chain(*self._levels), DEPARTURES)]

    @property
    def best(self) -> Result | None:
        return self.results[self._costs.argmin()] if self.results else None


def is_minimum(result: Result) -> bool:
    return result.kind in (Kind.MINIMUM, Kind.DEGENERATE, Kind.UNEXAMINED)
