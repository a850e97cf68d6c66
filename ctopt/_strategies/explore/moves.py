"""Random starts of several kinds, and how the effort is shared among them."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

import numpy as np

from ..._arrays import Array
from ..._kkt.scaling import nominal_units
from ..._problem.canonical import Canonical
from ..._problem.numbers import finite_vector
from ..simultaneous.starts import scattered_start
from ..workers import Task
from .catalogue import Catalogue
from .tasks import Haul, new_start

Vary = Callable[[Array, float, np.random.Generator], Array]

FROM_START, FROM_MINIMUM = (0.5, 1.5, 4.0), (0.25, 0.5, 1.0, 2.0)
MEMORY = 0.98  # the share of a choice's record that outlasts each of its tasks
CREDIT = 0.25  # every choice is credited with this share of the usual gain, so a lucky one does not take all
USUAL_EFFORT, PARENTS = 20.0, 20
DRAWS = 8  # a draw costs far less than a solve, so a start is the most promising of several
LEAST_STEPS, MOST_STEPS = 30, 300


@dataclass(eq=False, kw_only=True)
class Choice:
    """Something that a search can spend its effort on, with what that has gained."""

    gain: float = 0.0
    effort: float = 0.0
    tasks: float = 0.0
    pending: int = 0

    def record(self, gain: float, effort: float) -> None:
        self.gain, self.effort = MEMORY * self.gain + gain, MEMORY * self.effort + effort
        self.tasks, self.pending = MEMORY * self.tasks + 1, self.pending - 1

    def claim(self, credit: float) -> float:
        each = (self.effort + USUAL_EFFORT) / (self.tasks + 1)
        return (self.gain + credit) / (self.effort + (self.pending + 1) * each)


C = TypeVar("C", bound=Choice)


def most_deserving(choices: Sequence[C]) -> C:
    """Taking the highest gain for its effort gives each choice effort in proportion to its gain."""
    credit = CREDIT * (0.1 + sum(choice.gain for choice in choices) / len(choices))
    return max(choices, key=lambda choice: choice.claim(credit))


@dataclass(eq=False)
class Move(Choice):
    """Where a start lies, and how its solve begins."""

    is_from_minimum: bool
    size: float
    stays_near: bool
    crosses_ridge: bool = False


@dataclass(eq=False)
class Variation(Choice):
    vary: Vary


class Starts:
    def __init__(self, problem: Canonical, random: np.random.Generator, vary: Vary | Sequence[Vary] | None) -> None:
        self._problem, self._random = problem, random
        if vary is None:
            vary = [self._everything] + [self._few_entries, self._spliced] * (problem.x0.size > 1)
            vary += [self._anywhere] * bool(np.isfinite(problem.ubx - problem.lbx).any())
        functions = vary if isinstance(vary, Sequence) else [vary]
        if not functions or not all(map(callable, functions)):
            raise TypeError(f"vary must be a function of (x, size, random), or a list of such, not {vary!r}.")
        self._variations = {key: [Variation(function) for function in functions] for key in (False, True)}
        """From the user's start and from a minimum, where different ones pay."""
        self.moves = [Move(False, size, stays_near) for size in FROM_START for stays_near in (True, False)]
        self.moves += [Move(True, size, True) for size in FROM_MINIMUM]
        if not problem.lbg.size:  # where there are rows, the cost of a draw that breaks them says little
            self.moves += [replace(move, crosses_ridge=True) for move in self.moves if move.stays_near]
        self._parents: deque[Array] = deque(maxlen=PARENTS)
        self._efforts: deque[int] = deque(maxlen=50)

    @property
    def choices(self) -> list[Choice]:
        return [*chain(self.moves, *self._variations.values())]

    def task(self, move: Move, found: Catalogue, p: Array) -> tuple[list[Choice], Task]:
        """With the choices that it is to be credited to."""
        problem, variation = self._problem, most_deserving(self._variations[move.is_from_minimum])
        centre = found.departure(self._random) if move.is_from_minimum else None
        self._parents += [] if centre is None else [centre]
        centre = (problem.x0 if centre is None else centre).clip(problem.lbx, problem.ubx)
        # A start that takes long is worth less than several others, so most get about what new minima have needed.
        usual = np.quantile(self._efforts, 0.75) if self._efforts else MOST_STEPS
        steps = np.clip(1.5 * usual / np.sqrt(1 - self._random.random()), LEAST_STEPS, MOST_STEPS)
        draws = (self._drawn(variation.vary, centre, move.size) for _ in range(DRAWS))
        if move.crosses_ridge:
            x0 = self._beyond_ridge(draws, centre, p)
        else:
            x0 = self._beyond_obstacle(draws, found.best_minima or [centre], p)
        move.pending, variation.pending = move.pending + 1, variation.pending + 1
        return [move, variation], Task(new_start, (x0, p, move.stays_near, int(steps)))

    def record(self, choices: list[Choice], gain: float, haul: Haul | None, is_new: bool) -> None:
        for choice in choices:
            choice.record(gain, haul.effort if haul else 0)
        if is_new and haul:
            self._efforts.append(haul.effort)

    def _drawn(self, vary: Vary, centre: Array, size: float) -> Array:
        x = finite_vector("vary's result", vary(centre.copy(), size, self._random), self._problem.x_names)
        return x.clip(self._problem.lbx, self._problem.ubx)

    def _beyond_ridge(self, draws: Iterable[Array], centre: Array, p: Array) -> Array:
        """The cheapest draw from which the cost rises towards the centre, or else the first that has a cost.

        That is the merit filter of Ugray et al. (2007). Alone it favours the centre's own valley, which the
        hill-valley test of Ursem (1999) rules out.
        """

        def rank(x: Array) -> tuple[bool, float]:
            cost, halfway = (self._problem.evaluator.first(point, p, 1.0, 0.0)[0] for point in (x, (x + centre) / 2))
            return not np.isfinite(cost), cost if halfway > cost else np.inf

        return min(draws, key=rank)

    def _beyond_obstacle(self, draws: Iterable[Array], known: list[Array], p: Array) -> Array:
        """The draw that breaks few inequalities, while many are broken between it and the nearest known point."""
        best, lowest, units = known[0], np.inf, nominal_units(self._problem, known[0])
        has_limited_rows = bool(np.any(self._problem.lbg < self._problem.ubg))
        for x in draws:
            broken = self._broken(x, p)
            if not (has_limited_rows or broken):
                return x
            nearest = known[np.linalg.norm((known - x) / units, axis=1).argmin()]
            if (score := broken - self._broken((x + nearest) / 2, p) / 2) < lowest:
                best, lowest = x, score
        return best

    def _broken(self, x: Array, p: Array) -> int:
        """How many inequalities are. Where the model is undefined, more than all."""
        problem = self._problem
        f, g, _ = problem.evaluator.first(x, p, 1.0, 0.0)
        is_broken = (problem.lbg < problem.ubg) & ((g < problem.lbg) | (g > problem.ubg))
        return int(is_broken.sum()) if np.isfinite(f + g.sum()) else g.size + 1

    def _everything(self, x: Array, size: float, random: np.random.Generator) -> Array:
        return scattered_start(self._problem, x, size * nominal_units(self._problem, x), random)

    def _anywhere(self, x: Array, size: float, random: np.random.Generator) -> Array:
        """Between the bounds, where both are finite."""
        anywhere = self._problem.lbx + random.random(x.size) * (self._problem.ubx - self._problem.lbx)
        return np.where(np.isfinite(anywhere), anywhere, self._everything(x, size, random))

    def _few_entries(self, x: Array, size: float, random: np.random.Generator) -> Array:
        """Neighbours in x tend to belong together, as a particle's coordinates do."""
        first, places = random.integers(x.size), np.arange(x.size)
        chosen = (first <= places) & (places < first + random.integers(1, min(4, x.size)))
        return np.where(chosen, self._anywhere(x, 2 * size, random), x)

    def _spliced(self, x: Array, size: float, random: np.random.Generator) -> Array:
        """With a run of entries from another minimum."""
        others = [other for other in self._parents if not np.array_equal(other, x)]
        if not others:
            return self._everything(x, size, random)
        chosen = (np.arange(x.size) - random.integers(x.size)) % x.size < random.integers(1, x.size)
        return np.where(chosen, others[random.integers(len(others))], x)
