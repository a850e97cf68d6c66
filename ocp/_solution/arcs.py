"""The arcs of one quantity or constraint, as a user asks for them."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._model.expressions import brief
from .._model.relations import Constraint
from .._model.symbols import Symbols
from .._transcription.trajectory import Trajectory


class Arc(NamedTuple):
    kind: str
    start: float
    end: float


class Choice(Arc):
    """An arc of the kind "value", on which a control keeps one of its values."""

    value: float | Array

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, value={self.value!r})"


def choice_arcs(trajectory: Trajectory, name: str, phase: int | None) -> list[Arc]:
    mesh, arcs = trajectory.mesh, []
    assert mesh.structure
    table, knots = mesh.structure.values[name], trajectory.knots.tolist()
    is_shown = np.isfinite(table[:, 0]) & (np.diff(knots) > 0) & ((mesh.timeline.phase_of == phase) | (phase is None))
    for value, group in groupby(np.flatnonzero(is_shown).tolist(), key=lambda k: table[k].tolist()):
        own = list(group)
        arcs.append(arc := Choice("value", knots[own[0]], knots[own[-1] + 1]))
        arc.value = value[0] if len(value) == 1 else np.array(value)
    return [*arcs]


def chosen_arcs(
    known: dict[str, Any], symbols: Symbols, limited: Any, entry: int | None, phase: int | None
) -> list[Arc]:
    """Arcs of one kind that follow each other are one."""
    name = limited.name if isinstance(limited, Constraint) else limited
    if isinstance(limited, Constraint) or (isinstance(name, str) and name not in symbols.quantities):
        if name not in known["constraints"]:
            raise ValueError(
                f"{brief(name)} is not among the constraints that hold in time, {list(known['constraints'])}."
            )
        entries = known["constraints"][name]
    else:
        quantity, places = symbols.quantity(limited, ("control", "state", "algebraic"), "The argument of arcs")
        if (name := quantity.name) not in known["quantities"]:
            raise ValueError(f"{name} is a series, whose bounds are a constraint: ask for 'the bounds of {name}'.")
        entries = [known["quantities"][name][place] for place in places]
    if entry not in range(len(entries)) and (entry is not None or len(entries) > 1):
        raise ValueError(f"{name} has {len(entries)} entries: choose one of them with entry=, from 0.")
    arcs: list[Arc] = []
    for kind, start, end, k in entries[entry or 0]:
        if phase in (None, k):
            joins = arcs and arcs[-1].kind == kind and arcs[-1].end >= start
            arcs.append(Arc(kind, arcs.pop().start if joins else start, end))
    return arcs
