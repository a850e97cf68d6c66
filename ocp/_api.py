"""`Model`, which joins the modelling vocabulary to the verbs, and `load`."""

import os
from concurrent.futures import Executor
from typing import Any

import numpy as np

import ctopt

from ._model.builder import Builder
from ._model.declarations import Guess, numbers, read_guess
from ._model.options import Free, whole_number
from ._model.symbols import Sealed
from ._solution.path import Path
from ._solution.solution import Solution
from ._solving import curves
from ._solving.adaptive import Settings, Solved, refine, thinned
from ._solving.collapses import without_equilibrium, without_vanished_horizon
from ._solving.discretisation import Discretisation, parameter_name
from ._transcription.collocation import Elements
from ._transcription.mesh import DEGREE, HIGHEST_DEGREE, MOST_INTERVALS, Mesh

MESH_TOL = 1e-6
FIRST_INTERVALS = 20


class Model(Builder):
    """An optimal-control problem on the horizon [0, tf], where `tf` is a number or `Free`.

    In the verbs, `intervals` fixes a uniform mesh; without it the mesh adapts until the error estimate is
    within `mesh_tol`. `degree` is that of the states' polynomials. `p` is a dict of parameter values for
    this call alone, and `guess` an earlier solution that replaces the guesses of the names it has.
    """

    def __init__(self, tf: float | Free) -> None:
        self._compiled: tuple[int, Elements] | None = None
        super().__init__(tf)

    def transcribe(
        self,
        intervals: int | None = None,
        *,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
    ) -> ctopt.Problem:
        """The NLP on a uniform mesh, with the guesses as its start."""
        return self._discretise(self._mesh(intervals, degree), p, guess).problem

    def solve(
        self,
        method: Any = "auto",
        *,
        intervals: int | None = None,
        mesh_tol: float | None = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
        warm_start: Solution | ctopt.Result | None = None,
        x0: Any = None,
        tol: float = 1e-8,
        max_time: float | None = None,
        progress: bool | None = None,
        callback: Any = None,
    ) -> Solution:
        """Solve, with `ctopt.solve`'s keywords. A `warm_start` brings its mesh and its multipliers."""
        settings = _settings(intervals, mesh_tol, max_time, tol=tol, progress=progress, callback=callback)
        return Solution(self._solve(method, self._mesh(intervals, degree), p, guess, warm_start, x0, settings))

    def sweep(
        self,
        parameter: Any,
        to: float,
        *,
        max_step: float | None = None,
        intervals: int | None = None,
        mesh_tol: float | None = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
        warm_start: Solution | None = None,
        tol: float = 1e-8,
        max_time: float | None = None,
        progress: bool | None = None,
        callback: Any = None,
    ) -> Path:
        """The curve of solutions as `parameter` goes from its present value to `to`, as `ctopt.sweep` finds it."""
        settings = _settings(intervals, mesh_tol, max_time, tol=tol, progress=progress, callback=callback)
        name, to = parameter_name(self._symbols, parameter), float(numbers(to, 1, "to")[0])
        start = self._solve("auto", self._mesh(intervals, degree), p, guess, warm_start, None, settings)
        discretisation, path, error = curves.sweep(start, name, to, max_step, settings)
        return Path(path, self._sense, error, settings.mesh_tol, discretisation)

    def explore(
        self,
        max_time: float | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        *,
        intervals: int | None = None,
        mesh_tol: float | None = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
        tol: float = 1e-8,
        progress: bool | None = None,
        callback: Any = None,
    ) -> list[Solution]:
        """Distinct solutions, best first. The search runs on the first mesh; `max_time` limits it alone."""
        discretisation = self._discretise(self._mesh(intervals, degree), p, guess)
        settings = _settings(intervals, mesh_tol, None, tol=tol, progress=progress)
        found = ctopt.explore(discretisation.problem, max_time, seed, executor, callback=callback, **settings.options)
        return [Solution(solved) for solved in curves.refined_points(discretisation, found, settings)]

    def compare(
        self,
        method: Any = "auto",
        *,
        intervals: int | None = None,
        mesh_tol: float | None = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
        **options: Any,
    ) -> Any:
        """`ctopt.compare` on one transcription, from the guesses: on `intervals`, or else the adapted mesh."""
        mesh, settings = (
            self._mesh(intervals, degree),
            _settings(intervals, mesh_tol, options.get("max_time")),
        )
        if settings.mesh_tol is not None:
            mesh = self._solve("auto", mesh, p, guess, None, None, settings).discretisation.mesh
        discretisation = self._discretise(mesh, p, guess)
        return ctopt.compare(discretisation.problem, method=discretisation.method(method), **options)

    def __getstate__(self) -> Sealed:
        return Sealed(self.__dict__ | {"_compiled": None})

    def _solve(self, method: Any, mesh: Mesh, p: Any, guess: Any, warm: Any, x0: Any, settings: Settings) -> Solved:
        if isinstance(warm, Solution):
            discretisation, warm = self._resume(warm, mesh, settings.mesh_tol, p)
        else:
            discretisation = self._discretise(mesh, p, guess)
        problem = discretisation.problem
        result = ctopt.solve(problem, discretisation.method(method), x0, self._p(p), warm, **settings.keywords())
        from_guesses = method == "auto" and warm is None and x0 is None
        if result.status in ("infeasible", "stalled") and settings.mesh_tol and from_guesses:
            # A mesh that is too coarse for the dynamics can be the cause.
            finer = self._discretise(mesh.split(np.full(mesh.intervals, 4)), p, guess)
            if (again := ctopt.solve(finer.problem, "simultaneous", **settings.keywords())).success:
                discretisation, result = finer, again
        return without_equilibrium(
            without_vanished_horizon(refine(discretisation, result, settings), self._floor), self._orbit
        )

    def _resume(self, solution: Solution, mesh: Mesh, mesh_tol: float | None, p: Any) -> tuple[Discretisation, Any]:
        """The discretisation and warm start for going on from a solution, on `mesh`, or on its own if that adapts."""
        old, own = solution._discretisation, solution._trajectory.layout
        if old is None or old.collocation.elements is not self._elements():
            old = self._discretise(own.mesh, p, solution)
            if old.collocation.layout.quantities != own.quantities or old.collocation.size != solution.result.g.size:
                return old if mesh_tol else self._discretise(mesh, p, solution), None  # the model has changed shape
        if mesh_tol:
            moved = not np.array_equal(self._p(p), solution.result.p)
            mesh = thinned(old, solution.result, mesh_tol, mesh.widths.max()) if moved else own.mesh
        if mesh.degree == own.mesh.degree and np.array_equal(mesh.edges, own.mesh.edges):
            return old, solution.result
        return old.moved_to(mesh, solution.result, self._p(p))

    def _elements(self) -> Elements:
        if self._compiled is None or self._compiled[0] != self._revision:
            self._compiled = self._revision, Elements(self._statement())
        return self._compiled[1]

    def _mesh(self, intervals: int | None, degree: int) -> Mesh:
        if intervals is None:
            intervals = max(
                FIRST_INTERVALS, *(item.basis.terms for item in self._declarations.values() if item.basis), 0
            )
        return Mesh.uniform(
            whole_number("intervals", intervals, MOST_INTERVALS),
            whole_number("degree", degree, HIGHEST_DEGREE),
        )

    def _discretise(self, mesh: Mesh, p: Any, guess: Solution | None) -> Discretisation:
        if not isinstance(guess, Solution | None):
            raise TypeError(f"guess must be an earlier solution, not {type(guess).__name__}.")
        guesses: dict[str, Guess] = {}
        for name, declaration in self._declarations.items() if guess else ():
            assert guess is not None
            if name in guess._trajectory.layout.blocks:
                read = read_guess(self._symbols, name, declaration.quantity.size, guess, self._horizon)
                guesses |= {name: read} if read else {}
        return Discretisation.from_guesses(self._elements(), mesh, self._p(p), guesses)


def _settings(intervals: int | None, mesh_tol: float | None, max_time: float | None, **options: Any) -> Settings:
    """With both `intervals` and `mesh_tol`, the mesh adapts from that many intervals."""
    if mesh_tol is None:
        return Settings(MESH_TOL if intervals is None else None, max_time, options)
    tolerance = float(numbers(mesh_tol, 1, "mesh_tol")[0])
    if tolerance <= 0:
        raise ValueError(f"mesh_tol must be positive, not {tolerance:g}.")
    return Settings(tolerance, max_time, options)


def load(path: str | os.PathLike[str], model: Model | None = None) -> Solution | Path:
    """The solution or path in a file that `save` wrote.

    A file holds numbers and names, not the model. Give the `model` for what needs it: `simulate` and `at`.
    """
    loaded = ctopt.load(path)
    if not isinstance(loaded, Solution | Path):
        loaded = read_saved(loaded)
    if not isinstance(loaded, Solution | Path):
        raise ValueError(f"{path} holds a ctopt {type(loaded).__name__}, not a model's: use ctopt.load.")
    if model is None:
        return loaded
    content = loaded.result.extra["ocp"]
    guess = loaded if isinstance(loaded, Solution) else None
    loaded._discretisation = model._discretise(Mesh(content["edges"], content["degree"]), None, guess)
    loaded.result = ctopt.load(path, loaded._discretisation.problem)
    return loaded


def read_saved(saved: ctopt.Result | ctopt.Path) -> Solution | Path | ctopt.Result | ctopt.Path:
    """The reader that `ctopt.load` finds through the package's entry point. It leaves other files as they are."""
    content = saved.extra.get("ocp")
    if not (isinstance(content, dict) and "edges" in content):
        return saved
    if isinstance(saved, ctopt.Result):
        return Solution._from_saved(saved)
    return Path(saved, content["sense"], content["error"], content["mesh_tol"], None)
