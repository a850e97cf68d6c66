"""`load`, and the reader that `ctopt.load` uses for the files of a model."""

import os
from dataclasses import fields, replace
from itertools import repeat
from math import nan
from typing import Any, cast

import ctopt

from ._api import Model
from ._curves import sweeps
from ._curves.joined import Joined, is_whole
from ._curves.legs import Leg
from ._curves.transitions import Transition
from ._model.statement import Statement
from ._solution import records
from ._solution.path import Path
from ._solution.solution import Solution
from ._solving.discretisation import Discretisation
from ._solving.pieces import Pieces
from ._transcription.elements import Elements
from ._transcription.mesh import DEGREE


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
    content, guess = loaded.result.extra["ocp"], loaded if isinstance(loaded, Solution) else None
    elements = Elements(Statement(model._draft, first_release=True)) if records.is_first_version(content) else None
    start = model._start(model._plan(None, None, DEGREE), None, guess, elements=elements)

    def discretised(record: dict[str, Any]) -> Discretisation:
        if (mesh := start.mesh_like(records.read_mesh(record))) is None:
            raise ValueError(f"{path} belongs to another model: its phases or its breakpoints differ from this one's.")
        return replace(start, p=content.get("p", start.p)).as_saved(mesh, guess._anchor if guess else None)

    if content.get("legs"):
        return _path(loaded.result, [records.read_leg(record, discretised(record)) for record in content["legs"]])
    discretisation = discretised(content)
    problem = discretisation.problem
    if guess and discretisation.statement.kinks and (pieces := Pieces(discretisation)).are_met_by(guess.result.x):
        problem = pieces.around(guess.result.x)
    result = ctopt.load(path, problem)
    if isinstance(loaded, Path):
        return _path(result, [Leg(discretisation, result, content["error"])])
    loaded.result = result
    loaded._attach(discretisation)
    if "relaxed" in content:
        with records.as_file(content["relaxed"]) as file:
            loaded._relaxed = cast(Solution, load(file, model))
    return loaded


def read_saved(saved: ctopt.Result | ctopt.Path) -> Solution | Path | ctopt.Result | ctopt.Path:
    """The reader that `ctopt.load` finds through the package's entry point. It leaves other files as they are."""
    content = saved.extra.get("ocp")
    if not (isinstance(content, dict) and {"edges", "mesh"} & set(content)):
        return saved
    if isinstance(saved, ctopt.Result):
        return Solution._from_saved(saved)
    return _path(saved, [Leg(None, saved, content["error"])])


def _path(saved: Any, legs: list[Leg]) -> Path:
    content = saved.extra["ocp"]
    if not is_whole(legs):
        saved = Joined(**{field.name: getattr(saved, field.name) for field in fields(ctopt.Path)}, _legs=tuple(legs))
    transitions = content.get("transitions")
    widths = content.get("widths", repeat(nan))
    transitions = transitions and [Transition.of(*(*item, own)) for item, own in zip(transitions, widths)]
    curve = sweeps.Curve(legs, transitions or [], saved.status, saved.message, has_arcs=transitions is not None)
    return Path(curve, saved, content["sense"], content["mesh_tol"])
