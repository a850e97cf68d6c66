"""Solutions of the transcription that are no solutions of the problem that was meant."""

from collections.abc import Iterator

import numpy as np

import ctopt

from .._arrays import Array
from .._model.expressions import brief
from .._model.numbers import warn
from .._model.statement import Statement
from .._model.tables import farthest_outside
from .._transcription.timeline import Timeline
from .._transcription.trajectory import Trajectory
from .solved import Solved

NEARLY = 1e3  # a solve that fails within this factor of the shortest horizon has failed by its collapse
AT_REST = 1e-6  # a state that varies by less than this share of its scale is constant


def checked(solved: Solved, warns: bool = True) -> Solved:
    statement = solved.discretisation.statement
    if has_collapsed(solved) and solved.success:
        message = "The final time shrinks to zero. Bound the controls, or give ocp.Free a positive lower bound."
        return solved.failing(ctopt.Status.UNBOUNDED, message)
    if has_collapsed(solved):
        message = "The horizon has collapsed: guess a longer one, or give ocp.Free a positive lower bound."
        return solved._replace(message=f"{message} {solved.message}")
    if not solved.success or not (statement.orbit or statement.series or statement.readings):
        return solved
    trajectory = solved.discretisation.trajectory(solved.result.x, solved.result.p)
    if statement.orbit and _is_at_rest(statement, trajectory):
        message = (
            "The orbit has collapsed to an equilibrium, whose period means nothing. "
            "Try a guess of larger amplitude, or a constraint that keeps the orbit away from rest."
        )
        return solved.failing(ctopt.Status.STALLED, message)
    for _, message in _missing_data(statement, solved.mesh.timeline, trajectory.ends):
        return solved.failing(ctopt.Status.LIMIT, f"{message} Give more data, or bound the free times.")
    for message in _beyond_tables(statement, trajectory) if warns else ():
        warn(message)
        return solved._replace(message=f"{solved.message} {message}")
    return solved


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


def _beyond_tables(statement: Statement, trajectory: Trajectory) -> Iterator[str]:
    for k, (argument, lower, upper) in statement.readings:
        values = trajectory.expression(argument, trajectory.mesh.nodes(trajectory.mesh.of_phase(k)), raw=True)[:, 0]
        if (value := farthest_outside(values, lower, upper)) is not None:
            yield (
                f"The solution reads a table at {brief(argument)} = {value:g}, outside its grid "
                f"[{lower:g}, {upper:g}], where the table goes straight on. Extend the table, or add a bound."
            )
