"""Tasks that run on the user's executor, or else here."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, TimeoutError
from typing import Any, NamedTuple

import numpy as np

from .._problem.canonical import Canonical
from .run import Run

GRACE = 0.5  # seconds after max_time in which a worker may still deliver


class Task(NamedTuple):
    """A function of (problem, run, *arguments). It pickles, and so must what it returns."""

    work: Callable[..., Any]
    arguments: tuple[Any, ...]

    def perform(self, problem: Canonical, tolerance: float, seconds: float) -> Any:
        with Run(tolerance, max(seconds, 0.0)) as run:
            return self.work(problem, run, *self.arguments)


def random_source(seed: Any) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer, not {seed!r}.")
    return np.random.default_rng(seed)


class Workers:
    def __init__(self, problem: Canonical, run: Run, executor: Executor | None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.")
        self._problem, self._run, self._executor = problem, run, executor
        self._warned = False

    def outcomes(self, tasks: Sequence[Task]) -> Iterator[Any]:
        """That of each task in turn, or None if it is late. What a broken executor cannot deliver is computed here."""
        futures: list[Future[Any]] = []
        try:
            try:
                for task in tasks if self._executor is not None else ():
                    assert self._executor is not None
                    futures.append(self._executor.submit(task.perform, *self._arguments()))
            except RuntimeError as error:
                self._warn(error)
            for number, task in enumerate(tasks):
                yield (
                    self._collect(futures[number], task) if number < len(futures) else task.perform(*self._arguments())
                )
        finally:
            for future in futures:
                future.cancel()

    def _arguments(self) -> tuple[Canonical, float, float]:
        return self._problem, self._run.tolerance, self._run.seconds_left

    def _collect(self, future: Future[Any], task: Task) -> Any:
        left = self._run.seconds_left
        try:
            return future.result(None if left == np.inf else max(left, 0.0) + GRACE)
        except TimeoutError:
            return None
        except Exception as error:  # each kind of executor has its own exceptions for a lost worker
            self._warn(error)
        return task.perform(*self._arguments())

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            self._warned = True
            message = f"The executor failed ({error!r}). The search keeps its points and goes on in this process."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
