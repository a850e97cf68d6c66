"""Saved results and paths, made into objects again."""

import os
from importlib.metadata import entry_points
from typing import Any

import numpy as np

from .._certificate.curvature import Kind
from .._certificate.residuals import Residuals
from .._problem.canonical import Canonical
from .._problem.problem import Problem, canonical_of
from .._results import archive
from .._results.path import Path
from .._results.records import Event, Stage, Status
from .._results.result import Result
from .._results.verdict import measured
from .._strategies.sweep.nearby import solve_nearby


def load(path: str | os.PathLike[str], problem: Problem | None = None) -> Any:
    """The Result or Path in a file that `save` wrote, or the `ocp` solution or path.

    A file holds numbers and names, not the model. Give the `problem` for what evaluates it: `value`,
    `sensitivity` and `at`.
    """
    document, canonical = archive.read(path), None if problem is None else canonical_of(problem, "load")
    try:
        loaded = _path(document, canonical) if document["holds"] == "path" else _result(document, canonical)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: its contents are incomplete ({error!r}).") from None
    if problem is not None:
        saved, given = (loaded.x.shape[-1], loaded.lam_g.shape[-1]), (problem.x0.size, problem.lbg.size)
        if saved != given:
            raise ValueError(f"{path} has (variables, rows) = {saved}, but the problem has {given}.")
        if isinstance(loaded, Result) and loaded.success:
            _require_solution(loaded, path)
    # A package that builds on ctopt keeps its data in `extra`, and registers a reader under the same key.
    for key in loaded.extra if problem is None else ():
        for reader in entry_points(group="ctopt.readers", name=key):
            return reader.load()(loaded)
    return loaded


def _require_solution(result: Result, path: str | os.PathLike[str]) -> None:
    """A saved success holds only for the problem that was solved.

    This tells another problem from that one. It is looser than the certificate, so that every release's files open.
    """
    assert result._problem is not None
    problem, n = result._problem, result.x.size
    with np.errstate(all="ignore"):
        measurement = measured(problem, result._iterate())
    tolerance, sizes = 10 * max(1e-8, *vars(result.residuals).values()), np.maximum(measurement.terms.total, 1.0)
    stakes = np.minimum(measurement.gaps, 1.0) * np.abs(np.concatenate(measurement.iterate[1:]))
    cheap = stakes <= tolerance * np.append(sizes[:n], np.full(result.g.size, max(abs(result.f), 1.0)))
    closed = measurement.gaps <= tolerance * np.append(np.maximum(np.abs(result.x), 1.0), sizes[n:])
    inside = np.all((problem.lbx <= result.x) & (result.x <= problem.ubx))
    if not (inside and np.all((cheap | closed) & (measurement.defects <= tolerance * sizes))):
        raise ValueError(
            f"{path} holds no solution of this problem: its functions or bounds differ from those that were solved. "
            "Load the file without the problem; it can still serve as a warm start."
        )


def _result(document: dict[str, Any], problem: Canonical | None) -> Result:
    content = document["content"]
    content |= {
        "status": Status(content["status"]),
        "_kind": Kind(kind) if (kind := content.pop("kind")) else None,
        "residuals": Residuals(**content["residuals"]),
        "stages": tuple(Stage(**stage | {"events": _events(stage)}) for stage in content["stages"]),
        "_saved_lam_p": content.pop("lam_p"),
    }
    at_saved_p = problem and problem.replace(p=content["p"])
    return Result(**content, extra=document["extra"], _problem=at_saved_p)


def _path(document: dict[str, Any], problem: Canonical | None) -> Path:
    content = document["content"]
    content |= {
        "status": Status(content["status"]),
        "events": _events(content),
        "_parameter_index": content.pop("parameter_index"),
        "_bends": content.pop("bends"),
        "_kinks": content.pop("kinks", None),
        "_to": content.pop("to", None),
        "_start": content.pop("start"),
    }
    at_saved_p = problem and problem.replace(p=content["_start"])
    return Path(**content, extra=document["extra"], _problem=at_saved_p, _solve_nearby=solve_nearby)


def _events(content: dict[str, Any]) -> tuple[Event, ...]:
    return tuple(Event(**event) for event in content["events"])
