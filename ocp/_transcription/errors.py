"""The error of a trajectory in each interval, from what its polynomials do between the nodes."""

from collections.abc import Mapping

import numpy as np

from .._arrays import Array, evaluate
from .._model.statement import Statement
from .collocation import Elements
from .mesh import Mesh, lagrange
from .trajectory import Trajectory

MOST_PIECES = 4  # into which one round splits an interval: where a solution has a kink, the order misleads
SMALL = 0.01  # a state that stays below this share of its scale is measured against that share


def interval_errors(elements: Elements, trajectory: Trajectory, scales: Mapping[str, Array]) -> Array:
    """The largest relative error of the states, the integrals, the path relations and the switching times."""
    statement, mesh = elements.statement, trajectory.layout.mesh
    # Twice as many Gauss points as the polynomials have coefficients see every bulge between the nodes.
    points = (np.polynomial.legendre.leggauss(2 * mesh.degree + 2)[0] + 1) / 2
    weights = lagrange(points, np.ones(1), -1)[0]
    inputs = trajectory.inputs(statement, np.append(mesh.within(points), mesh.nodes))
    outputs = evaluate(statement.along, inputs)
    cut, count = mesh.intervals * points.size, statement.rates.numel()
    between, at_nodes = (
        outputs[:cut].reshape(mesh.intervals, points.size, -1),
        outputs[cut:].reshape(mesh.intervals, mesh.degree, -1),
    )
    rates, path, running = np.split(between, [count, count + statement.path_rows.numel()], axis=2)
    durations = trajectory.tf * mesh.widths[:, None]

    with np.errstate(all="ignore"):
        states = inputs[:cut, 1 : 1 + count].reshape(rates.shape)
        errors = _state_errors(
            statement, trajectory, scales, states, durations[:, None] * (lagrange(points, points, -1) @ rates)
        )
        exact = durations * (weights @ running)
        used = durations * (mesh.unit_weights @ at_nodes[:, :, between.shape[2] - running.shape[2] :])
        errors.append(np.abs(exact - used) / np.maximum((durations * (weights @ np.abs(running))).sum(axis=0), 1e-8))
        errors.append(_violations(elements, path, weights * mesh.widths[:, None], inputs))
        errors += [_switches(trajectory, name, scales[name]) for name in elements.affine]
    return np.nan_to_num(np.hstack(errors), nan=1.0, posinf=1.0).max(axis=1)


def _state_errors(
    statement: Statement, trajectory: Trajectory, scales: Mapping[str, Array], states: Array, gains: Array
) -> list[Array]:
    """`gains` are the integrals of the rates from the start of each interval to its points."""
    if not statement.states:
        return []
    mesh, names = trajectory.layout.mesh, [state.name for state in statement.states]
    starts = np.hstack([trajectory.values(name, mesh.edges[:-1]) for name in names])
    sizes = np.maximum(np.abs(states).max(axis=(0, 1)), SMALL * np.concatenate([scales[name] for name in names]))
    lower, upper = np.vstack([trajectory.bounds[name] for name in names]).T
    drift, excess = np.abs(starts[:, None] + gains - states), np.maximum(lower - states, states - upper)
    return [drift.max(axis=1) / sizes, excess.max(axis=1) / sizes]


def _violations(elements: Elements, path: Array, weights: Array, inputs: Array) -> Array:
    """A piecewise control may jump inside an interval, so a relation that uses one is judged on average."""
    relations = elements.statement.path
    if not relations:
        return np.zeros((len(path), 0))
    lower, upper = (np.concatenate([relation[side] for relation in relations]) for side in (2, 3))
    excess = np.maximum(np.maximum(lower - path, path - upper), 0.0)
    # A row such as x² + y² − 1 = 0 has no size of its own: take that of its terms.
    terms = np.abs(evaluate(elements.statement.path_terms, inputs)).max(axis=0)
    sizes = np.maximum(np.maximum(np.abs(path).max(axis=(0, 1)), terms), 1e-8)
    return np.where(elements.from_start, excess.max(axis=1), np.einsum("ip,ipr->ir", weights, excess)) / sizes


def _switches(trajectory: Trajectory, name: str, scale: Array) -> Array:
    """A control that enters linearly may switch anywhere within an interval and still meet the dynamics.

    The cost of misplacing a switch is of second order: the square of the jump times the interval's width.
    """
    layout = trajectory.layout
    if layout.blocks[name].form != "piecewise":
        return np.zeros((layout.mesh.intervals, 0))
    starts, ends = (trajectory.values(name, layout.mesh.within(np.array([at]))) for at in (1e-6, 1 - 1e-6))
    jumps = np.pad(np.abs(starts[1:] - ends[:-1]), ((1, 1), (0, 0)))
    sizes = np.maximum(np.maximum(np.abs(starts), np.abs(ends)).max(axis=0), SMALL * scale)
    return (np.maximum(jumps[:-1], jumps[1:]) / sizes * layout.mesh.widths[:, None]) ** 2


def coarsened(mesh: Mesh, errors: Array, tolerance: float, widest: float) -> Mesh:
    """Join pairs of neighbours that would still pass easily as one interval."""
    easy = errors * 2 ** (mesh.degree + 2) < tolerance
    joinable = easy[:-1] & easy[1:] & (mesh.widths[:-1] + mesh.widths[1:] <= widest)
    joinable[1::2] = False
    return Mesh(np.delete(mesh.edges, np.flatnonzero(joinable) + 1), mesh.degree)


def refined(mesh: Mesh, errors: Array, tolerance: float) -> Mesh:
    """Split each interval into as many pieces as its error and the order call for.

    Intervals that only just pass are split too, or the next round would find them just failing.
    """
    pieces = np.ceil((2 * errors / tolerance) ** (1 / (mesh.degree + 1)))
    return mesh.split(pieces.clip(1, MOST_PIECES).astype(int))
