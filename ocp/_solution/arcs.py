"""The arcs of a solution in the user's terms."""

from typing import Any, NamedTuple

import numpy as np

import ctopt

from .._accuracy.arcs import Stretch, imposed, read
from .._model.expressions import brief
from .._model.relations import Constraint
from .._model.symbols import Symbols
from .._solving.discretisation import Discretisation
from .._transcription.junctions import Active, chain, inequalities_of
from .._transcription.structure import FREE, LOWER, SINGULAR, UPPER
from .._transcription.trajectory import Trajectory

KINDS = {LOWER: "lower", UPPER: "upper", FREE: "free", SINGULAR: "singular"}
Piece = tuple[str, float, float, int]
"""An arc's kind, start and end, and the number of its phase."""


class Arc(NamedTuple):
    kind: str
    start: float
    end: float


def all_arcs(discretisation: Discretisation, trajectory: Trajectory, result: ctopt.Result) -> dict[str, Any]:
    """Plain data: for quantities and for constraints, by name, the pieces of each entry."""
    collocation, statement = discretisation.collocation, discretisation.statement
    inequalities, ends = inequalities_of(collocation.elements), trajectory.ends
    exact = {(item.column, item.start): item for item in imposed(collocation, trajectory.knots)}
    stretches = [exact.get((item.column, item.start), item) for item in read(collocation, trajectory, result)]
    pieces: list[list[Piece]] = [[] for _ in inequalities]
    for stretch in stretches:
        pieces[stretch.column] += _pieces(stretch)
    for own, inequality in zip(pieces, inequalities):
        read_in = {piece[3] for piece in own}
        own += [
            ("free", ends[k], ends[k + 1], k)
            for k in range(ends.size - 1)
            if k not in read_in and inequality.is_in(statement, k)
        ]
    columns = {inequality.leaf or inequality.row: own for inequality, own in zip(inequalities, pieces)}
    for (leaf, k), owners in statement.owners(result.p).items():
        for row in {abs(owner) - 1 for owner in owners if owner} & set(columns):
            sides = [side for side, owner in zip(("lower", "upper"), owners) if abs(owner) - 1 == row]
            columns[row] += [
                (kind if kind in sides else "free", *rest) for kind, *rest in columns[leaf] if rest[2] == k
            ]  # type: ignore[misc]
    found: dict[str, Any] = {"quantities": {}, "constraints": {}}
    for (leaf, row), own in zip(inequalities, pieces):
        if leaf:
            found["quantities"].setdefault(leaf.name, []).append(
                _sorted(_less_constrained(discretisation, columns, leaf, own))
            )
    for number, row in enumerate(statement.path):
        phases = [k for k, dynamics in enumerate(statement.dynamics) if number in dynamics.path.numbers]
        own = [("active" if kind in ("lower", "upper") else kind, *rest) for kind, *rest in columns.get(number, [])]  # type: ignore[misc]
        own += [
            ("active" if row.lower == row.upper else "free", ends[k], ends[k + 1], k)
            for k in set(phases) - {piece[3] for piece in own}
        ]
        found["constraints"].setdefault(row.name, []).append(_sorted(own))
    return found


def _pieces(stretch: Stretch) -> list[Piece]:
    times = [stretch.start, *(turn.time for turn in stretch.turns), stretch.end]
    sides = [stretch.side, *(turn.side for turn in stretch.turns)]
    touches = [("touch", turn.time, turn.time, stretch.phase) for turn in stretch.turns if turn.joint in (LOWER, UPPER)]
    return [
        *((KINDS[side], start, end, stretch.phase) for side, start, end in zip(sides, times, times[1:]) if end > start),
        *touches,
    ]


def _sorted(pieces: list[Piece]) -> list[Piece]:
    return sorted(
        ((kind, float(start), float(end), int(k)) for kind, start, end, k in pieces),
        key=lambda piece: (piece[3], piece[1:3]),
    )


def _less_constrained(
    discretisation: Discretisation, columns: dict[Any, list[Piece]], leaf: Any, own: list[Piece]
) -> list[Piece]:
    """A linear control that keeps another limit is free, and not singular."""
    elements, kept = discretisation.collocation.elements, []  # type: ignore[var-annotated]
    for inequality in inequalities_of(elements) if any(piece[0] == "singular" for piece in own) else ():
        for kind, start, end, k in columns[inequality.leaf or inequality.row]:
            if kind in ("lower", "upper") and inequality.leaf != leaf and inequality.is_in(elements.statement, k):
                rows = chain(elements, Active(inequality, k, UPPER if kind == "upper" else LOWER))
                kept += [(start, end)] * (leaf in elements.statement.symbols.leaves(rows[-1]))
    found = []
    for kind, start, end, k in own:
        cuts = np.unique(np.clip([start, end, *np.ravel(kept)], start, end)) if kind == "singular" else [start, end]
        for first, last in zip(cuts, cuts[1:]):
            is_kept = kind == "singular" and any(a < (first + last) / 2 < b for a, b in kept)
            found.append(("free" if is_kept else kind, first, last, k))
    return found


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
