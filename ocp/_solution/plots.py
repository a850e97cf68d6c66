"""The figure of a trajectory. Matplotlib is imported on the first call."""

from collections.abc import Callable, Iterator
from itertools import product
from math import ceil
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._model.expressions import brief, entries
from .._model.symbols import Leaf
from .._solving.faults import Violation
from .._transcription.mesh import Places
from .._transcription.trajectory import Trajectory
from .frames import shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = {
    "state": "tab:blue",
    "control": "tab:orange",
    "algebraic": "tab:green",
    "data": "tab:purple",
    "fit": "tab:blue",
}
FLAT = 0.1  # entries share axes only if each of them spans this share of the axes, or does not move at all
BESIDE = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": "small", "handlelength": 1, "frameon": False}
MOST_GROUPS, MOST_LABELS, MOST_NAMES = 12, 10, 12


class _Curve(NamedTuple):
    label: str
    values: Array
    bounds: Array
    """A row for each phase."""
    marks: list[dict[str, Any]]


class _Panel(NamedTuple):
    name: str
    kind: str
    curves: list[_Curve]


class Failure(NamedTuple):
    status: str
    violations: list[Violation]


class Options(NamedTuple):
    shown: tuple[Any, ...]
    axes: Any
    label: str | None
    failure: Failure | None
    bands: Callable[[Places], dict[str, Array]]


def overlays(trajectory: Trajectory, fits: list[int]) -> list[dict[str, Any]]:
    """Each measured entry as plain data: its label, its measurements, and its curve unless a quantity has that."""
    symbols, found = trajectory.symbols, []
    places = _places(trajectory, np.arange(trajectory.mesh.intervals))
    for total in (symbols.totals[number] for number in fits):
        measurements = total.measurements
        assert measurements
        noise = trajectory.noise(total) * np.ones(total.expression.numel())
        for k, entry in enumerate(entries(total.expression)):
            known, leaves = measurements.weights[:, k] > 0, symbols.leaves(entry)
            plain = (
                entry.is_symbolic()
                and leaves[0] == Leaf("value", leaves[0].name, leaves[0].entry)
                and symbols.varies(leaves[0])
            )
            found.append(
                {
                    "label": symbols.label(leaves[0]) if plain else brief(entry),
                    "times": measurements.times[known],
                    "values": measurements.values[known, k],
                    "sigma": noise[k] / measurements.weights[known, k] if measurements.has_sigma else None,
                    "curve": None if plain else trajectory.expression(entry, places)[:, 0],
                }
            )
    return found


def plot_trajectory(
    trajectory: Trajectory, intervals: Array, marks: list[dict[str, Any]], options: Options
) -> "Figure":
    places = _places(trajectory, intervals)
    bands = options.bands(places)
    panels = list(_panels(trajectory, places, [mark | {"band": bands.get(mark["label"])} for mark in marks]))
    if options.shown:
        panels = [_chosen(trajectory, places, panels, own) for own in options.shown]
    elif options.axes is None and options.label is None:  # figures that are to be compared must have the same panels
        panels = [part for panel in panels for part in _split(panel)]
    grid, columns = _new_axes(len(panels)) if options.axes is None else (np.ravel(options.axes).tolist(), 1)
    if len(grid) != len(panels) and panels:
        names = [panel.name for panel in panels]
        raise ValueError(f"There are {len(grid)} axes for the {len(panels)} panels {names}. Name those to draw.")
    phases = np.unique(trajectory.mesh.phase[intervals])
    for number, (axes, panel) in enumerate(zip(grid, panels)):
        is_new = not axes.lines
        _draw(axes, panel, places.among(trajectory.edges), trajectory.ends, phases, options.label)
        if is_new:
            _mark_phases(axes, trajectory, phases, named=number < columns)
    if options.failure:
        _mark_failure(grid, options.failure, options.label)
    return grid[0].figure


def _new_axes(count: int) -> tuple[list[Any], int]:
    """Those of a new figure, and its number of columns."""
    import matplotlib.pyplot as plt

    columns = min(ceil(count / 3), 3) or 1
    rows = ceil(count / columns) or 1
    size = 1.5 + 4.2 * columns, 0.6 + 1.9 * rows
    grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel().tolist()
    for axes in grid[max(count - columns, 0) :]:
        axes.set_xlabel("t")
    for axes in grid[max(count, 1) :]:
        axes.remove()
    return grid[: max(count, 1)], columns


def _chosen(trajectory: Trajectory, places: Places, panels: list[_Panel], shown: Any) -> _Panel:
    expression = trajectory.symbols.adopt(shown, "What is plotted")
    leaves = trajectory.symbols.leaves(expression)
    for panel in panels if expression.is_valid_input() and leaves else ():
        if all(leaf == Leaf("value", panel.name, leaf.entry) for leaf in leaves):
            return panel._replace(curves=[panel.curves[leaf.entry] for leaf in leaves])
    values, name = trajectory.expression(expression, places).T, brief(expression)
    unbounded = np.full((len(trajectory.ends) - 1, 2), np.nan)
    return _Panel(
        name, "fit", [_Curve(name + f"[{k}]" * (len(values) > 1), own, unbounded, []) for k, own in enumerate(values)]
    )


def _mark_failure(grid: list[Any], failure: Failure, label: str | None) -> None:
    timed = [own for own in failure.violations if np.isfinite(own.start)][:1]
    words = "".join(f", and breaks {own.name} by {own.amount:.2g}" for own in failure.violations[:1])
    title = f"{label or 'This'} is no solution: it ended as {failure.status}{words}."
    grid[0].figure.suptitle(title, color="tab:red", fontsize="medium", wrap=True, parse_math=False)
    for axes, own in product(grid, timed):
        axes.axvspan(own.start, own.end, color="tab:red", alpha=0.12)


def _places(trajectory: Trajectory, intervals: Array) -> Places:
    mesh = trajectory.mesh
    return Places.within(intervals, np.linspace(0.0, 1.0, max(400 // mesh.intervals, 2 * mesh.degree)))


def _panels(trajectory: Trajectory, places: Places, marks: list[dict[str, Any]]) -> Iterator[_Panel]:
    unbounded = np.full((len(trajectory.ends) - 1, 2), np.nan)
    for quantity in shown(trajectory):
        values, bounds = trajectory.values(quantity.name, places), trajectory.bounds.get(quantity.name)
        if np.isfinite(values).any():
            labels = map(quantity.entry_name, range(quantity.size))
            curves = [
                _Curve(
                    label,
                    values[:, k],
                    unbounded if bounds is None else bounds[:, k],
                    [m for m in marks if m["label"] == label],
                )
                for k, label in enumerate(labels)
            ]
            yield _Panel(quantity.name, quantity.kind, curves)
    for mark in marks:
        if mark["curve"] is not None:
            values = mark["curve"].reshape(trajectory.mesh.intervals, -1)[np.unique(places.interval)].ravel()
            yield _Panel(mark["label"], "fit", [_Curve(mark["label"], values, unbounded, [mark])])


def _split(panel: _Panel) -> list[_Panel]:
    """Into groups of entries that can be read on the same axes."""
    spans = [(np.nanmin(curve.values), np.nanmax(curve.values)) for curve in panel.curves]
    groups: list[list[int]] = []
    for k in range(len(spans)):
        for group in groups:
            if _can_share([spans[i] for i in (*group, k)]):
                group.append(k)
                break
        else:
            groups.append([k])
        if len(groups) > MOST_GROUPS:
            return [panel]
    return [panel._replace(curves=[panel.curves[k] for k in group]) for group in groups]


def _can_share(spans: list[tuple[float, float]]) -> bool:
    low, high = np.array(spans).T
    moving = high - low > 1e-9 * np.abs(spans).max(axis=1)
    return bool(
        np.all((high - low)[moving] >= FLAT * (high.max() - low.min()))
        and (moving.any() or np.abs(low).min() >= FLAT * np.abs(low).max())
    )


def _draw(axes: Any, panel: _Panel, times: Array, ends: Array, phases: Array, label: str | None) -> None:
    """A bound far outside the values does not set the panel's range."""
    lines, is_alone = [], len(panel.curves) == 1 and label is None and not axes.lines
    before = axes.get_ylim() if axes.lines else ()
    axes.set_autoscaley_on(True)
    axes.ignore_existing_data_limits = True
    for curve in panel.curves:
        own_label = label and f"{label} {curve.label[len(panel.name) :] * (len(panel.curves) > 1)}".strip()
        lines += axes.plot(times, curve.values, color=COLOURS[panel.kind] if is_alone else None, label=own_label)
        for band in [2 * mark["band"] for mark in curve.marks if mark["band"] is not None][:1]:
            axes.fill_between(
                times, curve.values - band, curve.values + band, color=lines[-1].get_color(), alpha=0.2, linewidth=0
            )
        for mark in curve.marks:
            own = (mark["times"] >= times[0]) & (mark["times"] <= times[-1])
            sigma = None if mark["sigma"] is None or own.sum() > 100 else mark["sigma"][own]
            size = 4 if own.sum() <= 100 else 1.5
            axes.errorbar(
                mark["times"][own],
                mark["values"][own],
                sigma,
                fmt="o",
                markersize=size,
                linewidth=1,
                color=lines[-1].get_color(),
                alpha=0.6,
            )
    low, high = axes.get_ylim()
    reach, bounds = 2 * (high - low), np.array([curve.bounds[phases] for curve in panel.curves])
    for bound in np.unique(bounds[np.isfinite(bounds)]):
        held = phases[(bounds == bound).any(axis=(0, 2))]
        pieces = np.column_stack((ends[held], ends[held + 1], np.full(held.size, np.nan))).ravel()
        axes.plot(pieces, np.full(pieces.size, bound), color="tab:red", linestyle=":", linewidth=1)
        if low - reach < bound < high + reach:
            low, high = min(low, bound - 0.025 * reach), max(high, bound + 0.025 * reach)
    axes.set_ylim(min([low, *before]), max([high, *before]))
    if label is not None:
        named = [line for line in axes.lines if line in lines or not line.get_label().startswith("_child")]
        for text in axes.legend(named, [line.get_label() for line in named], **BESIDE).get_texts():
            text.set_parse_math(False)
    elif 1 < len(lines) <= MOST_LABELS:
        labels = [curve.label[len(panel.name) :] for curve in panel.curves]
        axes.legend(lines, labels, **BESIDE, ncols=ceil(len(lines) / 5))
    axes.set_ylabel(panel.curves[0].label if len(lines) == 1 else panel.name, parse_math=False)
    axes.grid(alpha=0.3)


def _mark_phases(axes: Any, trajectory: Trajectory, phases: Array, named: bool) -> None:
    """Every second phase is shaded."""
    ends, names = trajectory.ends, trajectory.mesh.timeline.phases
    for k in phases[1::2]:
        axes.axvspan(ends[k], ends[k + 1], color="0.5", alpha=0.12, linewidth=0)
    if names[0]:
        start, end = ends[phases[0]], ends[phases[-1] + 1]
        axes.set_xlim(start - 0.03 * (end - start), end + 0.03 * (end - start) + (start == end))
    if named and names[0] and phases.size <= MOST_NAMES:
        axes.yaxis.set_major_formatter("{x:.10g}")  # a common factor would stand among the names
        crowded = any(len(names[k]) * 0.022 * (end - start) > ends[k + 1] - ends[k] for k in phases)
        style = {"rotation": 45, "ha": "left", "rotation_mode": "anchor"} if crowded else {"ha": "center"}
        for k in phases:
            axes.text(
                ends[k : k + 2].mean(),
                1.02,
                names[k],
                transform=axes.get_xaxis_transform(),
                va="bottom",
                fontsize="small",
                parse_math=False,
                **style,
            )
