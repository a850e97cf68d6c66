"""The figure of a model's sweep. Matplotlib is imported on the first call."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

import ctopt

from .._arrays import Array
from .._curves.joined import is_of_a_node, parameters
from .._curves.legs import Leg
from .._curves.transitions import Transition
from .._model.expressions import brief
from .._model.symbols import Symbols

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SMOOTH_ENOUGH, PIECES = 100, 4  # a curve of fewer points draws each step in so many pieces
MOST_LABELS = 8
LABEL_WIDTH = 0.035  # as a share of the axes

Quantity = Callable[[Leg, Array, Array, float], float]
"""Of a leg, x, all parameters, and the minimised cost."""


def values(legs: list[Leg], given: Any) -> Array:
    """Of an expression that does not vary in time, at each point."""
    assert legs[0].discretisation
    expression = _constant(legs[0].discretisation.statement.symbols, given)
    rows = [
        own.trajectory(row.x, parameters(leg, own.problem.p, row.p)).constant(expression)
        for leg in legs
        if (own := leg.discretisation)
        for row in leg.points()
    ]
    return np.reshape(rows, (len(rows), *[expression.numel()] * (expression.numel() != 1)))


def _constant(symbols: Symbols, given: Any) -> ca.SX:
    if symbols.varying(expression := symbols.adopt(given, "The expression")):
        raise ValueError(f"{brief(expression)} varies in time: take an integral of it, or its value at an instant.")
    return expression


def plot_curve(
    result: ctopt.Path, legs: list[Leg], transitions: list[Transition], sense: float, vertical: Any
) -> "Figure":
    """ctopt draws the curve, from points that have the plotted value as their cost."""
    own = legs[0].discretisation
    events = [event for event in result.events if not is_of_a_node(event, legs)]
    if own is None or not result.p.size or (isinstance(vertical, str) and vertical in result.x_names):
        if vertical is not None and not isinstance(vertical, str):
            raise ValueError("Plotting an expression needs the model: use ocp.load(path, model).")
        if vertical is not None and vertical not in result.x_names:
            raise ValueError(f"No variable is named {vertical!r}. The first names are {list(result.x_names[:6])}.")
        label = vertical or "cost"
        values = result.x[:, result.x_names.index(vertical)] if vertical else sense * result.f
        points = np.column_stack((result.p, values, np.arange(result.p.size)))
    else:
        label, quantity = _quantity(legs[0], sense, vertical)
        points = np.array(list(_points(legs, quantity, PIECES if result.p.size < SMOOTH_ENOUGH else 1)))
    figure = _drawn(result, points, events, label)
    _mark_transitions(figure.axes[0], transitions)
    return figure


def _quantity(leg: Leg, sense: float, vertical: Any) -> tuple[str, Quantity]:
    assert leg.discretisation
    if vertical is None:
        return "cost", lambda leg, x, p, f: sense * f
    expression = _constant(leg.discretisation.statement.symbols, vertical)
    if expression.numel() != 1:
        raise ValueError(f"Cannot plot {brief(expression)}: it has {expression.numel()} entries, not one.")

    def value(leg: Leg, x: Array, p: Array, f: float) -> float:
        assert leg.discretisation
        return float(leg.discretisation.trajectory(x, p).constant(expression)[0])

    return brief(expression), value


def _points(legs: list[Leg], quantity: Quantity, pieces: int) -> Iterator[tuple[float, float, int]]:
    """The parameter, the value, and the number of the stored point that it is or that it follows."""
    number = 0
    for leg in legs:
        assert leg.discretisation
        rows = leg.points()
        for row, following in zip(rows, [*rows[1:], None]):
            yield row.p, quantity(leg, row.x, parameters(leg, leg.discretisation.problem.p, row.p), row.f), number
            for share in np.arange(1, pieces) / pieces:
                if following and (found := leg.within(row, following, share)):
                    yield row.p + share * (following.p - row.p), quantity(leg, found.x, found.p, found.f), number
            number += 1


def _drawn(result: ctopt.Path, points: Array, events: list[ctopt.Event], label: str) -> "Figure":
    numbers = points[:, 2].astype(int)
    shown = ctopt.Path(
        status=result.status,
        message=result.message,
        parameter=result.parameter,
        p=points[:, 0],
        x=points[:, 1:2],
        f=result.f[numbers],
        lam_x=np.zeros((numbers.size, 1)),
        lam_g=np.zeros((numbers.size, 0)),
        is_minimum=result.is_minimum[numbers],
        events=tuple(replace(event, index=int(np.searchsorted(numbers, event.index))) for event in events),
        x_names=[label],
        tol=result.tol,
    )
    return shown.plot(label)


def _mark_transitions(axes: Any, transitions: list[Transition]) -> None:
    """Labels that would overprint are pushed apart, and a line leads from each to its value."""
    groups = [(p, list(own)) for p, own in groupby(sorted(transitions), key=lambda item: item.p)]
    left, right = axes.get_xlim()
    places = np.array([(p - left) / (right - left) for p, _ in groups])
    steps = LABEL_WIDTH * np.arange(1, places.size + 1)
    spread = np.minimum(np.maximum.accumulate(np.maximum(places - steps, 0.0)), 1 - LABEL_WIDTH * places.size) + steps
    for (p, own), place, moved in zip(groups, places, spread):
        axes.axvline(p, color="0.4", linestyle=":", linewidth=1)
        if len(groups) <= MOST_LABELS:
            words = "; ".join(f"{item.name}: {', '.join(item.after)}" for item in own)
            style = {"rotation": 90, "ha": "right", "va": "top", "fontsize": "small", "color": "0.3"}
            if abs(moved - place) > LABEL_WIDTH / 4:
                style["arrowprops"] = {"arrowstyle": "-", "color": "0.6", "relpos": (0.5, 1)}
            axes.annotate(brief(words), (place, 1.0), (moved, 0.96), "axes fraction", parse_math=False, **style)
