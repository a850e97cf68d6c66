"""The whole successive method: its choices, and what it tries after a dead end."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._kkt.system import Iterate
from ..._problem.canonical import Canonical
from ..._results.records import Event, Status
from ..._results.result import Result
from ..._results.verdict import certify_near, failure
from ..run import Halt, Run
from .augmented import COST, COST_WEIGHT, Parameter, State
from .monitors import augment, coordinates, narrowed, null_space, on_equalities, read_domain, unit_rows, within_limits
from .stage import LEVEL, Domain, Leg, Outcome, run_stage, toward

MOST_FREEDOM = 500
DEAD_ENDS = 12  # for each choice of monitors
STARTS = 4


@dataclass(frozen=True)
class Successive:
    """Settings for the paper's method. Whatever is left out is chosen automatically."""

    monitors: Mapping[str, Any] | None = None
    """The paper's Ψ₂…Ψₗ by name: each a scalar expression, or the name of a variable."""
    fixed: Sequence[str] | None = None
    """The paper's set 𝕀, in order of release: names of monitors or of variables."""
    kappa_order: Sequence[str | int] | None = None
    """Rows of g, by name or index, in the order in which their κ go to 0. Rows not listed come last."""
    fold: int | None = None
    """Which fold of the first run to branch from, counted from the lowest cost."""
    domain: Mapping[str, tuple[float | None, float | None]] | None = None
    """The computational domain: (lower, upper) by the name of a monitor, or "f" for the cost."""

    def __post_init__(self) -> None:
        for name in ("monitors", "domain"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise TypeError(f"{name} must be a dict with names as its keys.")
        for name in ("fixed", "kappa_order"):
            if isinstance(items := getattr(self, name), str):
                raise TypeError(f"{name} must be a list, such as [{items!r}].")
            if items is not None and len(set(items)) < len(items):
                raise ValueError(f"{name} lists something twice: {list(items)}.")
        if not isinstance(self.fold, int | np.integer | None):
            raise TypeError(f"fold must be an integer, not {self.fold!r}.")


@dataclass(frozen=True)
class _Plan:
    monitors: Mapping[str, Any]
    fixed: Sequence[str]
    gauge: str | None
    """The monitor that moves along the first curve, where |𝕀| + |ℙ| = d − 1."""


def solve_successively(problem: Canonical, settings: Successive, run: Run) -> Result:
    monitors = dict(settings.monitors or {})
    monitors |= {name: name for name in settings.fixed or () if name not in monitors}
    x = problem.x0
    try:
        x = on_equalities(problem, {name: monitors[name] for name in settings.fixed or monitors}, run)
        for start in _starts(problem, settings, x, run):
            for plan in _plans(problem, monitors, settings, start):
                search = _Search(problem, plan, settings, start, run)
                for state in search.ends():
                    if result := certify_near(problem, search.augmented.iterate(state), run.tolerance):
                        return result
        ends = "; ".join(f"'{stage.name}' {stage.ending}" for stage in run.stages[-2:])
        status = Status.STALLED
        message = (
            f"Every route of the successive method came to a dead end ({ends}). "
            "Try other monitors, a wider domain, another start, or method='simultaneous'."
        )
    except Halt as halt:
        status, message = halt.status, halt.message
    last = run.stages[-1].x[-1] if run.stages else x
    return failure(problem, Iterate.cold(problem, last), status, message)


def _starts(problem: Canonical, settings: Successive, x: Array, run: Run) -> Iterator[Array]:
    """The user's, and then points within the inequalities beside the lowest cost that the last attempt reached.

    From those no κ must be driven, which changes the counts, so settings that depend on the counts rule them out.
    """
    for _ in range(STARTS):
        earlier = len(run.stages)
        yield x
        if settings.fixed is not None or settings.fold is not None:
            return
        lowest = min(run.stages[earlier:], key=lambda stage: stage.f.min(), default=None)
        inside = within_limits(problem, x if lowest is None else lowest.x[lowest.f.argmin()], run)
        if inside is None or np.allclose(inside, x):
            return
        x = inside


def _plans(problem: Canonical, monitors: Mapping[str, Any], settings: Successive, x: Array) -> Iterator[_Plan]:
    """The user's choice, or else the user's monitors and then the best coordinates, each in both cases."""
    augmented, values = augment(problem, monitors, x)
    system, rows = augmented.system, unit_rows(augmented.system, values)
    if (freedom := x.size - np.count_nonzero(system.lower == system.upper)) > MOST_FREEDOM:
        raise ValueError(
            f"The successive method takes a run for each degree of freedom. This problem has {freedom}, and the "
            f"limit is {MOST_FREEDOM}: use the default method."
        )
    manifold = null_space(rows[system.lower == system.upper])
    violated = np.flatnonzero(augmented.start(values, np.zeros(system.size, dtype=bool)).relaxations)
    space = narrowed(manifold, rows[violated])
    free = space.shape[1]
    # Dependent violated rows cannot all keep their values along a curve, so the first run is skipped.
    independent = manifold.shape[1] - free == violated.size

    def completed(space: Array, chosen: list[str]) -> tuple[dict[str, Any], list[str]]:
        extra = {
            f"{problem.x_names[i]}" + "'" * (problem.x_names[i] in (*monitors, "f", "")): i for i in coordinates(space)
        }
        if len(extra) < space.shape[1]:  # the variables' names are not distinct
            extra = {f"x[{i}]'": i for i in coordinates(space)}
        return {**monitors, **extra}, [*chosen, *extra]

    def select(names: Sequence[str]) -> tuple[Array, list[str]]:
        left = space
        chosen: list[str] = []
        for name in names:
            if (smaller := narrowed(left, rows[[augmented.monitors[name]]])).shape[1] < left.shape[1]:
                left, chosen = smaller, [*chosen, name]
        return left, chosen

    if settings.fixed is not None:
        _check_fixed(settings.fixed, select(settings.fixed)[1], manifold.shape[1], free)
        everything, basis = completed(*select([*settings.fixed, *monitors]))
        yield _Plan(everything, settings.fixed, basis[-1] if len(settings.fixed) < free else None)
        return
    for names in [list(monitors)[::-1], []] if monitors else [list(monitors)]:
        left, chosen = select(names)
        everything, basis = completed(left, chosen[::-1])
        if basis and independent:
            yield _Plan(everything, basis[1:], basis[0])
        if settings.fold is None or not (basis and independent):
            yield _Plan(everything, basis, None)


def _check_fixed(fixed: Sequence[str], independent: Sequence[str], dimension: int, free: int) -> None:
    if len(fixed) not in (free - 1, free):
        allowed = f"{free - 1} or {free}" if free else "0"
        raise ValueError(
            f"fixed lists {len(fixed)} monitors, but the method needs {allowed}: the equalities leave "
            f"d = {dimension} degrees of freedom, and the constraints violated at the start hold {dimension - free}."
        )
    for name in fixed:
        if name not in independent:
            raise ValueError(f"The monitor {name!r} cannot be fixed: at the start, the others determine it.")


class _Search:
    """Depth-first search over folds, directions and orders. Each route's last state is a candidate."""

    def __init__(self, problem: Canonical, plan: _Plan, settings: Successive, x: Array, run: Run) -> None:
        self.plan, self.settings, self.run = plan, settings, run
        self.augmented, values = augment(problem, plan.monitors, x)
        self.augmented.balance()
        self.domain = read_domain(self.augmented, settings.domain)
        self.entries = [self.augmented.monitors[name] for name in plan.fixed]
        held = np.zeros(values.size, dtype=bool)
        held[self.entries] = True
        self.first = self.augmented.start(values, held)
        self.relaxed = _ordered_rows(problem, np.flatnonzero(self.first.relaxations).tolist(), settings.kappa_order)
        self.dead_ends = 0

    def ends(self) -> Iterator[State]:
        todo = [Parameter("mu", entry) for entry in self.entries]
        todo += [Parameter("kappa", entry) for entry in self.relaxed]
        for state in [self.first] if self.plan.gauge is None else self._branch_points():
            outcome = self._run(state, Leg(COST_WEIGHT, 1.0, COST_WEIGHT, 1.0))
            if outcome is not None and outcome.reached:
                yield from self._drive(outcome.state, todo)

    def _branch_points(self) -> Iterator[State]:
        """The first fold downhill on the curve of zero multipliers. If that leads nowhere, the others."""
        augmented, gauge = self.augmented, Parameter("mu", self.augmented.monitors[self.plan.gauge or ""])
        state, cost = augmented.fixing(self.first, gauge), augmented.cost(self.first)
        # No fold far above the start would be chosen, so by default the run does not climb there.
        ceiling = cost + max(abs(cost), augmented.system.scaling.cost_unit)
        domain, tried = {Parameter("mu", COST): (-np.inf, ceiling), **self.domain}, None
        if self.settings.fold is None:
            leg = Leg(gauge, toward(augmented, state, gauge, Parameter("mu", COST), -np.inf), first_fold=True)
            for event, fold in run_stage(augmented, state, leg, domain, self.run).visits[-1:]:
                if event.kind == "fold":
                    tried = event
                    yield augmented.fixing(fold, Parameter("nu", gauge.entry))
        for event, fold in self._all_branch_points(state, gauge, domain):
            if tried is None or not np.allclose(event.x, tried.x):
                yield augmented.fixing(fold, Parameter("nu", gauge.entry))

    def _all_branch_points(self, state: State, gauge: Parameter, domain: Domain) -> list[tuple[Event, State]]:
        """From tracing that curve both ways. Its folds come first, lowest cost first, and then its corners."""
        visits = []
        for direction in (1.0, -1.0):
            visits += run_stage(self.augmented, state, Leg(gauge, direction), domain, self.run).visits
            if self.run.stages[-1].ending == "closed on itself":
                break
        visits.sort(key=lambda visit: visit[0].f)
        folds = [(event, state) for event, state in visits if event.kind == "fold"]
        folds = [fold for k, fold in enumerate(folds) if not k or not np.allclose(fold[0].x, folds[k - 1][0].x)]
        chosen = [*folds, *(visit for visit in visits if visit[0].kind == "activation")]
        if (fold := self.settings.fold) is not None:
            if not -len(folds) <= fold < len(folds):
                raise Halt(Status.STALLED, f"fold={fold} was asked for, but the first run met {len(folds)} folds.")
            chosen = [folds[fold]]
        return chosen

    def _drive(self, state: State, todo: list[Parameter]) -> Iterator[State]:
        """Drive each ν and κ in `todo` to 0. The order changes only where the user has not set it."""
        if not todo:
            yield state
            return
        ordered = self.settings.fixed if todo[0].kind == "mu" else self.settings.kappa_order
        for varied in todo[:1] if ordered is not None else todo:
            rest = [other for other in todo if other != varied]
            watched = varied if varied.kind == "kappa" else Parameter("nu", varied.entry)
            if varied.kind == "mu" and abs(state.multipliers[varied.entry]) <= LEVEL:
                yield from self._drive(self.augmented.fixing(state, watched), rest)
                return
            # The cost falls at the rate ν as μ rises, and downhill leads to minima.
            downhill = np.sign(self.augmented.value(state, watched)) * (1 if varied.kind == "mu" else -1)
            for direction in (downhill, -downhill):
                outcome = self._run(state, Leg(varied, direction, watched))
                if outcome is not None and outcome.reached:
                    yield from self._drive(outcome.state, rest)

    def _run(self, state: State, leg: Leg) -> Outcome | None:
        if self.dead_ends >= DEAD_ENDS:
            return None
        outcome = run_stage(self.augmented, state, leg, self.domain, self.run)
        self.dead_ends += not outcome.reached
        return outcome


def _ordered_rows(problem: Canonical, violated: list[int], order: Sequence[str | int] | None) -> list[int]:
    listed = []
    for row in order or ():
        if row not in (problem.g_names if isinstance(row, str) else range(problem.lbg.size)):
            raise ValueError(f"kappa_order lists {row!r}, which is not a row of g.")
        listed.append(problem.x0.size + (problem.g_names.index(row) if isinstance(row, str) else row))
    return [entry for entry in listed if entry in violated] + [entry for entry in violated if entry not in listed]
