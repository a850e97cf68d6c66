"""Finer and coarser meshes, from the errors of the intervals."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._model.statement import Statement
from .._transcription.mesh import CROWDED, HIGHEST_DEGREE, Mesh, Places
from .._transcription.smoothing import ROUGH
from .._transcription.structure import SINGULAR
from .._transcription.trajectory import Trajectory

MOST_PIECES = 6  # into which one round splits an interval: where a solution has a kink, the order misleads
NARROWEST = 1e-13  # as a share of its segment: the pieces of a narrower interval would have the same edges
SAFETY = 4.0  # the error is aimed at this factor below the tolerance, or the next round would find it just failing
LAYER = 10.0  # an interval beside a knot holds a layer if its error is this multiple of what its neighbour's predicts
DENSITY = 1.5  # the work for an interval grows with this power of its degree
LONG_RUN = 2000  # steps
STEPS_PER_INTERVAL, MOST_FOLLOWING = 24, 2000  # for a mesh that follows an integrator, and its most intervals


def refined(mesh: Mesh, errors: Array, tolerance: float) -> Mesh:
    """Split each interval into as many pieces as its error and the order call for.

    In a layer at a knot the pieces halve toward the knot, which gains a factor for each, whatever the smoothness.
    """
    errors = errors * (mesh.shares > NARROWEST)
    pieces, toward = _pieces(errors, tolerance, mesh.degree).clip(1, MOST_PIECES), np.zeros(mesh.intervals, int)
    is_first, is_last, failing = mesh.left == 0, np.roll(mesh.left == 0, -1), errors > tolerance
    for side, is_beside in (-1, is_first & ~is_last), (1, is_last & ~is_first):
        predicted = np.roll(errors, side) * (mesh.shares / np.roll(mesh.shares, side)) ** (mesh.degree + 1)
        toward[is_beside & failing & (errors > LAYER * predicted)] = side
    if mesh.structure:  # the shorter an interval, the less the cost says of a singular control in it
        toward *= ~(mesh.structure.sides[mesh.segment] == SINGULAR).any(axis=1)
    if 2 * MOST_PIECES * np.count_nonzero(failing) <= mesh.intervals:  # that costs less than another round
        pieces[failing] = np.maximum(pieces[failing], 4)
    halvings = np.ceil(np.log2(_pieces(errors, tolerance, 1))).clip(1, MOST_PIECES + 2)
    return mesh.split(np.where(toward, np.maximum(pieces, halvings), pieces).astype(int), toward)


def with_causes(statement: Statement, mesh: Mesh) -> Mesh:
    """With an edge one lag before each edge, where a control is delayed, so that it can answer to each node."""
    timing, timeline = statement.timing, mesh.timeline
    if not timing.delays_control.any():
        return mesh
    edges, found = mesh.edges(timeline.times), mesh
    for lag in timing.lengths_of_lags(timeline.constants).values[timing.delays_control]:
        now = found.edges(timeline.times)
        places = found.locate(now, (times := edges - lag)[times > edges[0]], "right")
        widths = np.minimum(np.diff(edges, prepend=-np.inf), np.diff(edges, append=np.inf))[times > edges[0]]
        room = np.minimum(places.local, 1 - places.local) * np.diff(now)[places.interval]
        own = places.part(room > CROWDED * widths)
        source = np.append(np.arange(found.intervals), own.interval)
        left = np.append(found.left, found.left[own.interval] + own.local * found.shares[own.interval])
        order = np.lexsort((left, source))
        found = found.resampled(source[order], left[order])
    return found


def raised(mesh: Mesh, errors: Array, tolerance: float) -> tuple[Mesh, Array]:
    """With the degree that needs the least work for a smooth solution, and the errors that are expected then.

    Such an error is a power of its interval's width, and each degree adds one to the exponent and halves the factor.
    """

    def expected(degree: int) -> Array:
        return np.where(
            errors < 1,
            np.minimum(errors, 1.0) ** ((degree + 1) / (mesh.degree + 1)) / 2 ** (degree - mesh.degree),
            errors,
        )

    def work(degree: int) -> float:
        return _pieces(expected(degree), tolerance, degree).sum() * degree**DENSITY

    degree = min([mesh.degree, *range(mesh.degree + 2, HIGHEST_DEGREE + 1)], key=work)  # one more hardly ever pays
    return replace(mesh, degree=degree), expected(degree)


def _pieces(errors: Array, tolerance: float, degree: int) -> Array:
    return np.ceil((SAFETY * np.minimum(errors, 1e100) / tolerance) ** (1 / (degree + 1))).clip(1)


def following(mesh: Mesh, steps: Array, is_guess: bool) -> Mesh:
    """The mesh, split where an integrator has taken many steps. Those end at these rising times.

    It follows them loosely if the trajectory `is_guess`, as the solution will be another.
    """
    edges = mesh.edges(mesh.timeline.times)
    each = max(STEPS_PER_INTERVAL * (1 + is_guess), steps.size // MOST_FOLLOWING)
    if steps.size > LONG_RUN and not is_guess:  # Newton's method bears little drift in phase
        mesh = replace(mesh, degree=HIGHEST_DEGREE)
    taken = np.interp(edges, steps, np.arange(steps.size))
    if (pieces := np.maximum(np.diff(taken) // each, 1).astype(int)).max() == 1:
        return mesh
    even, source = mesh.split(pieces), np.repeat(np.arange(mesh.intervals), pieces)
    fractions = (even.left - mesh.left[source]) / mesh.shares[source]
    times = np.interp(taken[source] + fractions * np.diff(taken)[source], np.arange(steps.size), steps)
    with np.errstate(invalid="ignore", divide="ignore"):
        fractions = np.where(fractions > 0, (times - edges[source]) / np.diff(edges)[source], 0.0)
    kept = (even.left == mesh.left[source]) | ((fractions > 0) & (fractions < 1))
    return mesh.resampled(source[kept], (mesh.left[source] + fractions * mesh.shares[source])[kept])


def steppable(statement: Statement, mesh: Mesh) -> dict[str, Array]:
    """The controls that enter linearly, each with the intervals in which it does."""
    found: dict[str, Array] = {}
    for k, dynamics in enumerate(statement.dynamics):
        for name in (
            {leaf.name for leaf in dynamics.unbent}
            - {leaf.name for leaf in set(dynamics.controls) - dynamics.unbent}
            - (dynamics.prescribed - {leaf.name for leaf in dynamics.unbent - dynamics.linear})
        ):
            found.setdefault(name, np.zeros(mesh.intervals, bool))[mesh.of_phase(k)] = True
    return found


def stepped(
    statement: Statement, trajectory: Trajectory, breached: Mapping[str, Array], riding: Mapping[str, Array]
) -> Mesh:
    """The mesh with a control constant around each jump at which its polynomials leave its bounds.

    A linear control stays so. Any other control is constant while it goes from one bound to the other within three
    intervals, and from when it has jumped in an interval in which its polynomials have `breached` a constraint.
    None is constant while `riding` one that moves.
    """
    mesh, linear, steps = trajectory.mesh, steppable(statement, trajectory.mesh), {}
    places = Places.within(np.arange(mesh.intervals), np.linspace(0, 1, 2 * mesh.degree + 1))
    for name in {leaf.name for dynamics in statement.dynamics for leaf in dynamics.controls}:
        smoothing, (lower, upper) = trajectory.smoothing(name), np.moveaxis(trajectory.bounds[name][mesh.phase], 2, 0)
        values = trajectory.values(name, places, raw=True).reshape(mesh.intervals, -1, lower.shape[1])
        below, above, jumps = lower - values.min(axis=1), values.max(axis=1) - upper, smoothing.jumps > ROUGH
        both = _widened(below >= -ROUGH * smoothing.variation) & _widened(above >= -ROUGH * smoothing.variation)
        steps[name] = (both & jumps).any(axis=1) & (lower.shape[1] == 1)
        if name in breached and name not in linear:
            steps[name] |= mesh.steps.get(name, False) | _widened(jumps & breached[name][:, None]).any(axis=1)
        if name in linear:
            own = _widened(jumps & (np.maximum(below, above) > ROUGH / 10 * smoothing.variation)).any(axis=1)
            steps[name] |= linear[name] & (own | mesh.steps.get(name, False))
        steps[name] &= ~riding.get(name, np.False_)
    return replace(mesh, steps={name: own for name, own in steps.items() if own.any()})


def _widened(chosen: Array) -> Array:
    padded = np.pad(chosen, ((1, 1), (0, 0)))
    return padded[:-2] | padded[1:-1] | padded[2:]


def coarsened(mesh: Mesh, errors: Array, tolerance: float, widest: float) -> Mesh:
    """Join pairs of neighbours that would still pass easily as one interval, of at most `widest` of the horizon."""
    easy, widths = errors * 2 ** (mesh.degree + 2) < tolerance, np.diff(mesh.edges(mesh.timeline.times))
    joinable = easy[:-1] & easy[1:] & (widths[:-1] + widths[1:] <= widest * widths.sum()) & (mesh.left[1:] > 0)
    joinable[1::2] = False
    kept = np.flatnonzero(np.append(True, ~joinable))
    return mesh.resampled(kept, mesh.left[kept])
