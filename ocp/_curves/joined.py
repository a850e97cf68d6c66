"""The legs of a sweep as one ctopt.Path."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import ctopt

from .._arrays import Array
from .._solving.solved import Solved
from .._solving.switches import released
from .._transcription.collocation import Collocation
from .._transcription.transfer import Transfer
from .._transcription.unknowns import CLOCK
from .legs import Leg, results_at
from .sweeps import Curve

CONTACTS = {"touch": 1, "active": 2, "lower": 2, "upper": 2}
OPPOSITE = {"activation": "release", "release": "activation"}


@dataclass(frozen=True, eq=False, repr=False)
class Joined(ctopt.Path):
    """Its rows are resampled on one mesh. `at` gives the Result of a leg's own transcription."""

    _legs: tuple[Leg, ...] = ()

    def at(self, value: float) -> list[ctopt.Result]:
        return [result for _, result in results_at(self._legs, value)]


def parameters(leg: Leg, start: Array, value: float) -> Array:
    assert leg.discretisation
    return np.where(np.arange(start.size) == leg.discretisation.problem.p_names.index(leg.path.parameter), value, start)


def is_whole(legs: list[Leg]) -> bool:
    """Whether they are just one ctopt.Path."""
    return len(legs) == 1 and (legs[0].kept is None or not legs[0].path.p.size)


def joined(curve: Curve, first: Solved | None) -> ctopt.Path:
    """`first` is the solution whose mesh serves for all."""
    legs = curve.legs
    path = legs[0].path if is_whole(legs) or first is None else _joined(legs, first)
    events = [event for event in path.events if not event.name.startswith(CLOCK)]
    events = [event for event in events if not (curve.has_arcs and curve.transitions and is_of_a_node(event, legs))]
    for p, name, before, after in curve.transitions:
        reached = [sum(CONTACTS.get(kind, 0) for kind in kinds) for kinds in (before, after)]
        kind = "activation" if reached[1] > reached[0] else "release"
        events.append(_event(path, kind, name, p, int(np.abs(path.p - p).argmin())))
    if curve.hopf is not None:
        events.append(_event(path, "hopf", "", curve.hopf, path.p.size - 1))
    events += [_event(path, "jump", "", float(path.p[k]), k) for k in curve.jumps]
    events.sort(key=lambda event: event.index)
    return replace(path, status=curve.status, message=curve.message, events=tuple(events))


def is_of_a_node(event: ctopt.Event, legs: list[Leg]) -> bool:
    """Whether it concerns a limit at one node of the mesh. Without the model, only the form of its name can tell."""
    if (own := legs[0].discretisation) is None:
        return " at " in event.name
    statement = own.statement
    constants = (q.entry_name(k) for q in statement.symbols.of_kind("variable") for k in range(q.size))
    return bool(event.name) and event.name not in {CLOCK, *constants, *(row.name for row in statement.point)}


def _event(path: ctopt.Path, kind: str, name: str, p: float, k: int) -> ctopt.Event:
    """With the values of point `k`, which is the nearest."""
    return ctopt.Event(kind, name, p, float(path.f[k]), k, path.x[k], path.lam_x[k], path.lam_g[k])


def _joined(legs: list[Leg], first: Solved) -> Joined:
    common = Collocation(first.discretisation.collocation.elements, released(first))
    rows = [row for leg in legs for row in _resampled(leg, common, first.result.p)]
    columns: dict[str, Any] = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    events, offset = [], 0
    for leg in legs:
        numbers = [row.number for row in leg.points()]
        for event in leg.path.events[:: -1 if leg.is_reversed else 1]:
            if event.index < leg.path.p[: leg.kept].size:
                k = offset + numbers.index(event.index)
                kind = OPPOSITE.get(event.kind, event.kind) if leg.is_reversed else event.kind
                events.append(
                    replace(event, kind=kind, index=k, **{key: rows[k][key] for key in ("x", "lam_x", "lam_g")})
                )
        offset += len(numbers)
    own = legs[0].path
    return Joined(
        status=own.status,
        message=own.message,
        parameter=own.parameter,
        events=tuple(events),
        x_names=list(common.names()["x"]),
        tol=own.tol,
        _legs=tuple(legs),
        **columns,
    )


def _resampled(leg: Leg, common: Collocation, start: Array) -> Iterator[dict[str, Any]]:
    assert leg.discretisation
    path, own = leg.path, leg.discretisation.collocation
    theirs, ours = (item.sources.of_timing[item.mesh.timeline.is_variable] for item in (own, common))
    for p, f, x, lam_x, lam_g, number in leg.points():
        knots = np.maximum.accumulate(own.knots(x, parameters(leg, start, p)))
        row = Transfer(own, common, knots).warm_start(x, lam_x, lam_g)
        row["x"][ours] = x[theirs]
        step = np.clip(number - leg.is_reversed, 0, max(path.p[: leg.kept].size - 1, 0))
        yield row | {"p": p, "f": f, "is_minimum": path.is_minimum[step]}
