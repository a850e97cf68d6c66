"""The arcs of one quantity or constraint, as a user asks for them."""

from typing import Any, NamedTuple

from .._model.expressions import brief
from .._model.relations import Constraint
from .._model.symbols import Symbols


class Arc(NamedTuple):
    kind: str
    start: float
    end: float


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
