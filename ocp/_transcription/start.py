"""The first point on a mesh, from the guesses, and the sizes of the unknowns."""

from collections.abc import Mapping

import numpy as np

from .._arrays import Array, evaluate
from .._model.declarations import TABLE, Guess
from .._model.statement import Statement
from .layout import Block, Layout
from .simulation import simulate
from .trajectory import Trajectory

WIDE = 1e4  # a bound beyond this says nothing of a quantity's size


def first_point(statement: Statement, layout: Layout, p: Array, guesses: Mapping[str, Guess]) -> Array:
    """`guesses` take the place of those that were declared."""
    x, unguessed = np.zeros(layout.size), []
    for name, declaration in statement.declarations.items():
        block, limits = layout.blocks[name], statement.limits(name, p)
        guess = guesses.get(name, declaration.guess)
        if guess is None and declaration.coefficients is not None:
            x[block.places] = declaration.coefficients.ravel()
            continue
        if guess is None and block.form == "state":
            unguessed.append(name)
        x[block.places] = _fitted(layout, block, guess or _line(limits)).T.ravel()
    _start_lifted(statement, layout, x, p)
    starts = [statement.limits(name, p)[:, 2:4] for name in unguessed]
    if unguessed and all(np.all(start[:, 0] == start[:, 1]) for start in starts):
        simulated = simulate(statement, Trajectory.of(statement, layout, x, p), unguessed, accurate=False)
        for name, values in (simulated or {}).items():
            x[layout.blocks[name].places] = values.T.ravel()
        _start_lifted(statement, layout, x, p)
    return x


def _line(limits: Array) -> Guess:
    """Between the end values. Without one, level; without both, 0 or the nearest bound."""
    known = limits[:, 2::2] == limits[:, 3::2]
    ends = np.where(known, limits[:, 2::2], np.where(known[:, ::-1], limits[:, 4:1:-2], 0.0))
    start, end = ends.clip(limits[:, :1], limits[:, 1:2]).T
    return Guess.line(start, end)


def _fitted(layout: Layout, block: Block, guess: Guess) -> Array:
    if block.form == "constant":
        return guess.values(np.zeros(1))
    if block.form != "chebyshev":
        return guess.values(layout.own_fractions(block))
    fractions = (1 - np.cos(np.pi * (np.arange(2 * block.per_entry) + 0.5) / (2 * block.per_entry))) / 2
    basis = layout.basis(block, fractions)
    return basis.T @ guess.values(fractions) * (np.pi / fractions.size)  # the basis is orthonormal at these points


def _start_lifted(statement: Statement, layout: Layout, x: Array, p: Array) -> None:
    """The lifted integrals are the last unknowns, and each may use those before it."""
    for k in range(-len(statement.lifted), 0):
        trajectory = Trajectory.of(statement, layout, x, p)
        integrand = evaluate(statement.along, trajectory.inputs(statement, layout.mesh.nodes))[:, k]
        x[k] = np.nan_to_num(trajectory.tf * layout.mesh.weights @ integrand, posinf=0.0, neginf=0.0)


def sizes(statement: Statement, trajectory: Trajectory, p: Array, least: Mapping[str, Array]) -> dict[str, Array]:
    """The size of each entry: the user's scale, else its largest value, else its bounds, else 1.

    `least` replaces the last two, once there is a solution to go by.
    """
    found = {}
    for name, block in trajectory.layout.blocks.items():
        unknowns = trajectory.layout.unknowns(block, trajectory.x)
        size = np.abs(trajectory.values(name, TABLE) if block.form == "chebyshev" else unknowns).max(axis=0)
        declaration = statement.declarations.get(name)
        limits = np.abs(statement.limits(name, p)) if declaration else np.full((1, 6), np.inf)
        if declaration and declaration.scale is not None:
            found[name] = declaration.scale
        elif name in least:
            found[name] = np.maximum(size, least[name])
        else:
            fixed = np.where(limits[:, 2::2] == limits[:, 3::2], np.nan_to_num(limits[:, 2::2], posinf=0.0), 0.0)
            size = np.maximum(size, np.where(fixed == limits[:, :1], 0.0, fixed).max(axis=1))
            bound = np.where(limits[:, :2] <= WIDE, limits[:, :2], 0.0).max(axis=1)
            found[name] = np.where(size > 1e-14, size, np.where(bound > 0, bound, 1.0))
    return found
