"""Figures of stages and paths. Matplotlib is imported on the first call."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._problem.canonical import Canonical
from .._problem.symbols import place_of
from .records import Event, Stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Quantity = tuple[str, Callable[[Array, Array, Array], Array]]
"""A label, and a function of x, p and lam_g that takes a row for each point."""

_MARKERS = {
    "fold": ("o", "tab:red"),
    "branch": ("*", "tab:green"),
    "activation": ("s", "tab:purple"),
    "release": ("D", "tab:orange"),
    "hopf": ("^", "tab:red"),
    "jump": ("v", "black"),
    "zero": ("P", "tab:brown"),
    "target": ("o", "black"),
    "boundary": ("X", "tab:gray"),
}
LISTED_STAGES = 14  # a legend with more does not fit


def quantity(choice: Any, names: Sequence[str], problem: Canonical | None) -> Quantity:
    """What to plot: a variable's name or index, an expression, or a (label, expression) pair."""
    if isinstance(choice, str):
        choice = place_of(choice, names, "variable")
    if isinstance(choice, int | np.integer):
        return names[int(choice)], lambda x, p, lam_g: x[:, choice]
    label, expression = choice if isinstance(choice, tuple) else (str(choice)[:40], choice)
    if problem is None:
        raise ValueError("Plotting an expression needs the problem: use ctopt.load(path, problem).")
    function = problem.symbols.function(expression)
    if function.numel_out(0) != 1:
        raise ValueError(f"Cannot plot {label}: it has {function.numel_out(0)} entries, not one.")
    return label, lambda x, p, lam_g: np.array([float(function(*point)) for point in zip(x, p, lam_g)])


def liveliest(stages: Sequence[Stage], given: Sequence[Any]) -> list[Any]:
    """The given choices, with the variables that move most in place of each None."""
    if not stages:
        raise ValueError("There are no stages to plot: this result was not reached by a run of its own.")
    spread = np.ptp(np.vstack([stage.x for stage in stages]), axis=0)
    defaults = sorted(np.argsort(-spread, kind="stable")[:2].tolist())
    chosen = [defaults[i] if choice is None and i < len(defaults) else choice for i, choice in enumerate(given)]
    return [choice for choice in chosen if choice is not None]


def plot_stages(stages: Sequence[Stage], quantities: Sequence[Quantity], p: Array, lam_g: Array) -> "Figure":
    import matplotlib.pyplot as plt

    figure, (history, plane) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    colours = plt.get_cmap("tab10" if len(stages) <= 10 else "tab20")
    legend: dict[str, Any] = {}
    marks: dict[str, Any] = {}
    first = 0
    for number, stage in enumerate(stages):
        count = stage.f.size
        steps = first + np.arange(count)
        columns = [value(stage.x, np.tile(p, (count, 1)), np.tile(lam_g, (count, 1))) for _, value in quantities]
        for axes, (across, up) in (history, (steps, stage.f)), (plane, [*columns, stage.f][:2]):
            (line,) = axes.plot(across, up, ".-", color=colours(number % colours.N), markersize=3)
            marks |= _mark(axes, stage.events, across, up)
            if number == 0:
                (marks["start"],) = axes.plot(across[0], up[0], "o", color="black", fillstyle="none")
        if number < LISTED_STAGES:
            legend[f"{number + 1}. {stage.name}"] = line
        first += count - 1
    costs = np.concatenate([stage.f for stage in stages])
    if costs.min() > 0 and costs.max() > 100 * costs.min():
        history.set_yscale("log")
    _label(history, "step", "cost")
    _label(plane, *[*(label for label, _ in quantities), "cost"][:2])
    _legend(figure, legend | marks, "outside right upper")
    return figure


class Shown(NamedTuple):
    parameter: str
    label: str
    has_cost: bool
    limits: tuple[float, float] | None


def plot_path(
    p: Array, values: Array, is_minimum: Array, events: Sequence[Event], shown: Shown, breaks: Array
) -> "Figure":
    """No line leads to the points that are `breaks`."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    legend, is_minimum = {}, is_minimum | (not shown.has_cost)
    starts = [0, *(np.flatnonzero(np.diff(is_minimum[:-1])) + 1)] if p.size else []
    for start, end in zip(starts, [*starts[1:], p.size]):
        name, style = ("minima", "-") if is_minimum[start] else ("saddles and maxima", "--")
        inner = breaks[(start < breaks) & (breaks <= end)] - start
        (legend[name],) = axes.plot(
            *(np.insert(own[start : end + 1], inner, np.nan) for own in (p, values)), style, color="tab:blue"
        )
    if shown.limits:
        inside = (p >= shown.limits[0]) & (p <= shown.limits[1]) & np.isfinite(values)
        axes.set_xlim(shown.limits)
        if (margin := 0.05 * np.ptp(values[inside])) > 0:
            axes.set_ylim(values[inside].min() - margin, values[inside].max() + margin)
    _label(axes, shown.parameter, shown.label)
    _legend(axes, (legend if shown.has_cost else {}) | _mark(axes, events, p, values), "best")
    return figure


def _mark(axes: Any, events: Sequence[Event], across: Array, up: Array) -> dict[str, Any]:
    handles = {}
    for kind, (marker, colour) in _MARKERS.items():
        places = [event.index for event in events if event.kind == kind]
        if places:
            size = 11 if marker == "*" else 5.5 if len(places) < 20 else 1.5
            (handles[kind],) = axes.plot(across[places], up[places], marker, color=colour, markersize=size, zorder=3)
    return handles


def _label(axes: Any, across: str, up: str) -> None:
    axes.set_xlabel(across, parse_math=False)
    axes.set_ylabel(up, parse_math=False)
    axes.grid(alpha=0.3)


def _legend(owner: Any, handles: dict[str, Any], place: str) -> None:
    if handles:
        for text in owner.legend(handles.values(), handles.keys(), loc=place, fontsize="small").get_texts():
            text.set_parse_math(False)
