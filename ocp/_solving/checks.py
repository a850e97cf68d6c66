"""Solutions of the transcription that are no solutions of the problem that was meant."""

from collections.abc import Iterator

import numpy as np

import ctopt

from .._arrays import Array, evaluate
from .._model.expressions import brief, entries
from .._model.numbers import warn
from .._model.readings import Reading, farthest_outside
from .._model.statement import Statement
from .._transcription.timeline import Timeline
from .._transcription.trajectory import Trajectory
from .solved import Solved

NEARLY = 1e3  # a solve that fails within this factor of the shortest horizon has failed by its collapse
JUMP = 0.1  # a fitted value jumps if its two sides differ by this share of the residuals' size
AT_REST = 1e-6  # a state that varies by less than this share of its scale is constant


def checked(solved: Solved, warns: bool = True) -> Solved:
    statement = solved.discretisation.statement
    if has_collapsed(solved) and solved.success:
        message = "The final time shrinks to zero. Bound the controls, or give ocp.Free a positive lower bound."
        return solved.failing(ctopt.Status.UNBOUNDED, message)
    if has_collapsed(solved):
        message = "The horizon has collapsed: guess a longer one, or give ocp.Free a positive lower bound."
        return solved._replace(message=f"{message} {solved.message}")
    if solved.status in (ctopt.Status.CONVERGED, ctopt.Status.UNBOUNDED) and (note := next(_far_bounds(solved), None)):
        return (
            solved.failing(ctopt.Status.STALLED, note)
            if solved.success
            else solved._replace(message=f"{solved.message} {note}")
        )
    if not solved.success or not (statement.orbit or statement.series or statement.readings or statement.fits):
        return solved
    trajectory = solved.trajectory
    if statement.orbit and _is_at_rest(statement, trajectory):
        message = (
            "The orbit has collapsed to an equilibrium, whose period means nothing. "
            "Try a guess of larger amplitude, or a constraint that keeps the orbit away from rest."
        )
        return solved.failing(ctopt.Status.STALLED, message)
    for _, message in _missing_data(statement, solved.mesh.timeline, trajectory.ends):
        return solved.failing(ctopt.Status.LIMIT, f"{message} Give more data, or bound the free times.")
    for doubts in (_beyond_tables, _overshoots, _samples_on_jumps) if warns else ():
        if doubt := next(doubts(statement, trajectory), None):
            warn(doubt)
            solved = solved._replace(message=f"{solved.message} {doubt}")
    return solved


def _far_bounds(solved: Solved) -> Iterator[str]:
    blocks = solved.discretisation.collocation.layout.blocks
    for name, phases in solved.discretisation.statement.presence.declarations.items():
        least = min(declaration.least_absent for declaration in phases.values())
        if least < np.inf and np.abs(solved.result.x[blocks[name].places]).max() > least:
            yield f"A bound of {least:g} counts as none, and {name} is larger. If it is meant, choose a larger unit."


def refuse_missing_data(statement: Statement, timeline: Timeline) -> None:
    """A time that is free may yet move to where there are data."""
    for boundary, message in _missing_data(statement, timeline, timeline.times[timeline.boundaries]):
        if not timeline.slopes[timeline.boundaries[boundary], timeline.is_variable].any():
            raise ValueError(message)


def _missing_data(statement: Statement, timeline: Timeline, ends: Array) -> Iterator[tuple[int, str]]:
    for name, k in statement.data_in_use:
        first, last = statement.series[name].span
        for boundary in k, k + 1:
            if not first - timeline.resolution <= ends[boundary] <= last + timeline.resolution:
                covered = f"begin at t = {first:.10g}" if ends[boundary] < first else f"end at t = {last:.10g}"
                yield boundary, f"The data {name} {covered}, but the model needs them at t = {ends[boundary]:.10g}."


def has_collapsed(solved: Solved) -> bool:
    """Whether a final time that the user left without a lower bound has shrunk to the one that stands in for 0."""
    floor, result = solved.discretisation.statement.floor, solved.result
    if floor is None:
        return False
    start, end = solved.discretisation.collocation.knots(result.x, result.p)[[0, -1]]
    return bool(end - start <= (2 if solved.success else NEARLY) * (floor - start))


def _is_at_rest(statement: Statement, trajectory: Trajectory) -> bool:
    spreads = {name: np.ptp(trajectory.layout.blocks[name].unknowns(trajectory.x), axis=0) for name in statement.orbit}
    return all(np.all(spread <= AT_REST * trajectory.scales[name]) for name, spread in spreads.items())


def _points_read(statement: Statement, trajectory: Trajectory) -> Iterator[tuple[Reading, Array]]:
    for k, reading in statement.readings:
        yield (
            reading,
            trajectory.expression(reading.arguments, trajectory.mesh.nodes(trajectory.mesh.of_phase(k)), raw=True),
        )


def _beyond_tables(statement: Statement, trajectory: Trajectory) -> Iterator[str]:
    for reading, points in _points_read(statement, trajectory):
        for argument, values, axis in zip(entries(reading.arguments), points.T, reading.entries.axes):
            if (value := farthest_outside(values, axis[0], axis[-1])) is not None:
                yield (
                    f"The solution reads a table at {brief(argument)} = {value:g}, outside its grid "
                    f"[{axis[0]:g}, {axis[-1]:g}], where the table goes straight on. Extend the table, or add a bound."
                )


def _overshoots(statement: Statement, trajectory: Trajectory) -> Iterator[str]:
    for reading, points in _points_read(statement, trajectory):
        values = evaluate(reading.call.which_function(), points)[:, 0]
        if (excess := reading.entries.overshoots(points, values)).any():
            k = excess.argmax()
            where = ", ".join(f"{brief(own)} = {at:g}" for own, at in zip(entries(reading.arguments), points[k]))
            yield (
                f"The solution reads {values[k]:g} from a table at {where}, where its spline overshoots the entries "
                f'by {excess[k]:.2g}. Use kind="monotone", or add points to the grid.'
            )


def _samples_on_jumps(statement: Statement, trajectory: Trajectory) -> Iterator[str]:
    """Those of fits that do not say which side they mean."""
    for fit in (statement.symbols.totals[own.total] for own in statement.fits):
        assert fit.measurements
        times, values, weights, _, side = fit.measurements
        if side is None and trajectory.knots.size > 2:
            left, right = (
                np.where(weights > 0, weights * (trajectory.fitted(fit, own) - values), 0.0)
                for own in ("left", "right")
            )
            least = JUMP * np.sqrt(np.mean(right**2)) + 100 * AT_REST * np.abs(weights * values).max()
            if (jumps := (np.abs(left - right) > least).any(axis=1)).any():
                yield (
                    f"The sample at t = {times[jumps][0]:g} lies on a jump of {brief(fit.expression)}, and is compared "
                    'with the value after it. Say which is meant, with fit(..., side="left") or side="right".'
                )
