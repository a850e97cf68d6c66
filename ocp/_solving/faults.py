"""What a point breaks and what is in conflict, by the model's own names and with ranges of time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import ctopt

from .._accuracy.local import Linearisation
from .._arrays import Array
from .._model.limits import MEASURED
from .._transcription.mesh import Places
from .._transcription.unknowns import CLOCK
from .discretisation import Discretisation

LISTED = 5  # limits, and as many values at the ends
SLIGHT = 1e-3  # a smaller share of a conflict is not named


class Violation(NamedTuple):
    """A constraint is broken by up to `amount`, between `start` and `end`. Without a time, those are NaN."""

    name: str
    amount: float
    start: float
    end: float


class _Group(NamedTuple):
    """The rows of one constraint."""

    name: str
    rows: Array
    times: Array


def violations(discretisation: Discretisation, result: ctopt.Result) -> list[Violation]:
    """Worst first."""
    amounts, ranks = np.zeros(result.g.size), np.full(result.g.size, np.inf)
    for rank, broken in enumerate(result.violations()):
        amounts[broken.index], ranks[broken.index] = broken.amount, rank
    groups = sorted(_groups(discretisation, result), key=lambda group: ranks[group.rows].min(initial=np.inf))
    return [
        Violation(name, float(amounts[rows].max()), float(times[is_broken].min()), float(times[is_broken].max()))
        for name, rows, times in groups
        if (is_broken := ranks[rows] < np.inf).any()
    ]


def conflict(discretisation: Discretisation, result: ctopt.Result) -> str | None:
    """The message for an `infeasible` result, from the multipliers of its least violation, if it has any.

    A limit's share is how much of the violation would go if it moved by the size of its terms. The dynamics only
    carry a conflict from one limit to another, and have none.
    """
    problem, edges = discretisation.problem, _edges(discretisation, result)
    limits: list[tuple[str, Array, Array]] = []
    ends: list[tuple[str, Array, Array]] = []
    for block in discretisation.collocation.layout.blocks.values():
        times = block.own_places.among(edges) * (1.0 if block.form in ("state", "piecewise", "held") else np.nan)
        pulls = block.unknowns(np.abs(result.lam_x) * np.maximum(problem.x_scale, np.abs(result.x)))
        is_end = block.unknowns(problem.lbx == problem.ubx) & np.isin(times, edges[[0, -1]])[:, None]
        name = block.name if block.name == CLOCK else f"the bounds on {block.name}"
        limits.append((name, (pulls * ~is_end).sum(axis=1), times))
        for end, time in ("initial", edges[0]), ("final", edges[-1]):
            own = (pulls * is_end)[times == time].sum()
            ends.append((f"the {end} value of {block.name}", np.array([own]), np.array([np.nan])))
    slopes = abs(discretisation.collocation.nlp.derivatives["jac_g"](result.x, result.p)[1].tocsc())
    sizes = np.nan_to_num(slopes @ np.maximum(problem.x_scale, np.abs(result.x)))
    for name, rows, times in _groups(discretisation, result, with_dynamics=False):
        limits.append((name, np.abs(result.lam_g[rows]) * sizes[rows], times))
    if not (total := sum(pulls.sum() for _, pulls, _ in limits + ends)) > 0:
        return None
    # A limit that is far too tight has a small size, and so a small share. So limits have places of their own.
    chosen = [
        sorted((own for own in found if own[1].sum() > least * total), key=lambda own: -own[1].sum())
        for found, least in ((limits, SLIGHT**2), (ends, SLIGHT))
    ]
    listing = ", ".join(
        f"{name}{_when(times[pulls > SLIGHT * pulls.max()])} ({float(f'{100 * pulls.sum() / total:.2g}'):g}%)"
        for name, pulls, times in sorted(chosen[0][:LISTED] + chosen[1][:LISTED], key=lambda own: -own[1].sum())
    )
    listing += f", and {more} more" if (more := sum(len(own[LISTED:]) for own in chosen)) else ""
    worst = "".join(f" of {own.amount:.1e} in {own.name}" for own in violations(discretisation, result)[:1])
    return (
        f"These constraints cannot be met together: {listing}. The verdict is local: no small move reduces the "
        f"violation{worst} here, but a feasible point may exist elsewhere. Check them, or try another start."
    )


def with_measured_start(discretisation: Discretisation, result: ctopt.Result) -> ctopt.Problem | None:
    """The problem without those constraints at the start that the given states miss by no more than a solve's error.

    None if there is no such constraint, or if the result breaks another of them.
    """
    collocation, problem = discretisation.collocation, discretisation.problem
    dynamics, runs = collocation.statement.dynamics[0], collocation.rows.path
    places = [(k, runs[row].offset) for k, row in enumerate(dynamics.path.numbers) if 0 in runs[row].starts[:1]]
    if not places:
        return None
    (entries, rows), start = np.transpose(places), Places(np.zeros(1, int), np.zeros(1))
    samples = Linearisation(dynamics, collocation.trajectory(result.x, result.p), start)
    terms = samples.effect(np.abs(samples.free))[0, dynamics.part("path")][entries]
    excess = np.abs(result.g - result.g.clip(problem.lbg, problem.ubg))[rows]
    if not excess.any() or np.any(excess > MEASURED * terms):
        return None
    lbg, ubg = problem.lbg.copy(), problem.ubg.copy()
    lbg[rows[excess > 0]], ubg[rows[excess > 0]] = -np.inf, np.inf
    return problem.replace(lbg=lbg, ubg=ubg)


def _edges(discretisation: Discretisation, result: ctopt.Result) -> Array:
    return discretisation.mesh.edges(np.maximum.accumulate(discretisation.collocation.knots(result.x, result.p)))


def _groups(discretisation: Discretisation, result: ctopt.Result, with_dynamics: bool = True) -> list[_Group]:
    found: dict[str, list[tuple[Array, Array]]] = {}
    for name, rows, times in _rows(discretisation, _edges(discretisation, result), with_dynamics):
        found.setdefault(name, []).append((rows, times))
    return [_Group(name, *map(np.concatenate, zip(*parts))) for name, parts in found.items()]


def _rows(discretisation: Discretisation, edges: Array, with_dynamics: bool) -> Iterator[_Group]:
    collocation, statement, rows = discretisation.collocation, discretisation.statement, discretisation.collocation.rows
    runs = [(f"the dynamics of {leaf.name}", run) for leaf, run in rows.defects.items() if with_dynamics]
    for name, run in runs + [(row.name, run) for row, run in zip(statement.path, rows.path)]:
        yield _Group(name, np.arange(run.offset, run.at_nodes.stop), run.places(collocation.mesh).among(edges))
    for row, place in zip(statement.point[1:], rows.point[1:]):
        yield _Group(row.name, np.array([place]), np.array([np.nan]))
    yield _Group(CLOCK, np.arange(rows.size, collocation.size), np.full(collocation.size - rows.size, np.nan))


def _when(times: Array) -> str:
    if not np.isfinite(times).all():
        return ""
    return f" at t = {times.min():.4g}" + f" to {times.max():.4g}" * bool(times.max() > times.min())
