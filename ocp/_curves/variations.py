"""Random changes of a whole trajectory, as starts of a search."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._arrays import Array
from .._solving.discretisation import Discretisation
from .._transcription.layout import Block

MOST_WAVES, MOST_GROUPS = 10, 6

Entry = tuple[Block, int]
Vary = Callable[[Array, float, np.random.Generator], Array]


def variations(discretisation: Discretisation) -> list[Vary]:
    """For ctopt.explore, which learns which of them pay: one for each of a few groups of entries, and one for all.

    Each entry gains a smooth function of time. Noise in single unknowns would be gone after the first step, where
    waves take a path round the other side of an obstacle, or give a swing one more turn.
    """
    layout = discretisation.collocation.layout
    blocks = [layout.blocks[name] for name in discretisation.statement.presence.declarations]
    entries = [(block, entry) for block in blocks for entry in range(block.size)]
    # A change of free controls alone is undone by the states.
    leading = [entry for entry in entries if entry[0].form != "piecewise"]
    groups = [leading[k::MOST_GROUPS] for k in range(min(len(leading), MOST_GROUPS))]
    return [partial(_varied, discretisation, group) for group in (*groups, entries)]


def _varied(
    discretisation: Discretisation, entries: list[Entry], x: Array, size: float, random: np.random.Generator
) -> Array:
    positions, guess = discretisation.mesh.positions(), discretisation.problem.x0
    # Mirrored in the guess for a while, a minimum is often close to another.
    is_mirrored = random.random() < 0.5 and not np.allclose(x, guess)
    middle, width = None, 0.05 * 8 ** random.random()
    for block, entry in entries:
        own = slice(block.offset + entry * block.per_entry, block.offset + (entry + 1) * block.per_entry)
        scale = size * discretisation.scales[block.name][entry]
        if block.form in ("constant", "chebyshev"):
            x[own] += scale * random.standard_normal(block.per_entry) / np.sqrt(block.per_entry)
            continue
        fractions = block.own_places.among(positions) / positions[-1]
        if is_mirrored and (departures := (x - guess)[own]).any():
            middle = middle or random.choice(fractions, p=np.abs(departures) / np.abs(departures).sum())
            x[own] -= (2 + size) * np.exp(-(((fractions - middle) / width) ** 4)) * departures
        else:
            x[own] += scale * _waves(fractions, block.form == "state", random)
    return x


def _waves(fractions: Array, has_still_ends: bool, random: np.random.Generator) -> Array:
    """A random sum of them, of size 1."""
    orders = np.arange(random.integers(1, MOST_WAVES + 1))
    angles = np.pi * fractions[:, None]
    shapes = np.sin(angles * (orders + 1)) if has_still_ends else np.cos(angles * orders)
    return shapes @ random.standard_normal(orders.size) / np.sqrt(orders.size)
