"""Tasks that run on the user's executor, or else here."""

import pickle
import textwrap
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, TimeoutError
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._problem.canonical import Canonical
from .._problem.warning import warn
from .run import Run

GRACE = 0.5  # seconds after max_time in which a worker may still deliver


class Parcel:
    """A problem on its way to workers. It is pickled once, and unpacked once in each process.

    That happens within a task, so a problem that cannot be unpacked fails the task and not the user's pool.
    """

    _unpacked: ClassVar[dict[str, Canonical]] = {}
    """The last one."""

    def __init__(self, problem: Canonical) -> None:
        self._problem: Canonical | None = problem
        self._key = uuid.uuid4().hex

    @cached_property
    def _packed(self) -> bytes:
        return pickle.dumps(self._problem)

    def __getstate__(self) -> dict[str, Any]:
        return {"_problem": None, "_key": self._key, "_packed": self._packed}

    def open(self) -> Canonical:
        if (problem := self._problem or Parcel._unpacked.get(self._key)) is None:
            Parcel._unpacked = {self._key: (problem := pickle.loads(self._packed))}
        return problem


class Task(NamedTuple):
    """A function of (problem, run, *arguments). It pickles, and so must what it returns."""

    work: Callable[..., Any]
    arguments: tuple[Any, ...]

    def perform(self, parcel: Parcel, tolerance: float, seconds: float) -> Any:
        with Run(tolerance, max(seconds, 0.0)) as run:
            return self.work(parcel.open(), run, *self.arguments)


def random_source(seed: Any) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer, not {seed!r}.")
    return np.random.default_rng(seed)


class Workers:
    def __init__(self, problem: Canonical, run: Run, executor: Executor | None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.")
        self._parcel, self._run, self._executor = Parcel(problem), run, executor

    def outcomes(self, tasks: Sequence[Task]) -> Iterator[Any]:
        """That of each task in turn, or None if it is late. What a broken executor cannot deliver is computed here."""
        futures: list[Future[Any]] = []
        try:
            try:
                for task in tasks if self._executor is not None else ():
                    assert self._executor is not None
                    futures.append(self._executor.submit(task.perform, *self._arguments()))
            except Exception as error:  # each kind of executor has its own exceptions
                self._give_up(error)
            for number, task in enumerate(tasks):
                yield (
                    self._collect(futures[number], task) if number < len(futures) else task.perform(*self._arguments())
                )
        finally:
            for future in futures:
                future.cancel()

    def _arguments(self) -> tuple[Parcel, float, float]:
        return self._parcel, self._run.tolerance, self._run.seconds_left

    def _collect(self, future: Future[Any], task: Task) -> Any:
        left = self._run.seconds_left
        if self._executor is None and not future.done():
            return task.perform(*self._arguments())
        try:
            return future.result(None if left == np.inf else max(left, 0.0) + GRACE)
        except TimeoutError:
            return None
        except Exception as error:
            self._give_up(error)
        return task.perform(*self._arguments())

    def _give_up(self, error: Exception) -> None:
        if self._executor is not None:
            self._executor = None
            cause = textwrap.shorten(repr(error), 300)
            warn(
                f"The executor failed ({cause}). The search keeps its points and goes on in this process.",
                RuntimeWarning,
            )
