"""The constant sparse matrices around an assembly's elements, so that an assembly costs no AD of its own.

They act on the *head* (x, λ, p, w, 1), where the Lagrangian is w·f + λᵀg. `gather` takes it to the elements' inputs.
Each of the others takes the head, followed by the results of one form of the elements, to what is wanted.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._kernels.compressed import distinct
from .elements import Compiled

COST, NOWHERE = -1, -2
Triplets = tuple[Array, Array, Array]
"""The rows, columns and values of a sparse matrix. Those in one place add up."""


class Matrix(NamedTuple):
    rows: Array
    columns: Array
    factors: Array
    height: int
    width: int


class Part(NamedTuple):
    """An element at several points. The columns of its inputs are places in z = (x, p, 1)."""

    element: Compiled
    unknowns: Triplets
    givens: Triplets
    targets: Array
    """The row that each output is added to, with a line for each point."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.targets)

    def constants(self, one: int) -> tuple[int, ...]:
        """The givens that are numbers at every point, where z has its 1 at this place."""
        rows, columns, _ = self.givens
        moving = set((rows[columns != one] % max(self.element.givens, 1)).tolist())
        return tuple(k for k in range(self.element.givens) if k not in moving)


class Wiring:
    def __init__(
        self, sizes: tuple[int, int, int], linear: Triplets, parts: Sequence[Part], turns: Array | None = None
    ) -> None:
        """`turns` has a number for each linear term and then for each target. They are added up in that order."""
        self.variables, self.parameters, self.rows = sizes
        self.head, self._linear, self.parts, self._turns = sum(sizes) + 2, linear, parts, turns

    def __reduce__(self) -> tuple[object, ...]:
        return Wiring, ((self.variables, self.parameters, self.rows), self._linear, self.parts, self._turns)

    @cached_property
    def gather(self) -> Matrix:
        terms, start = [], 0
        for part in self.parts:
            element = part.element
            for (rows, columns, factors), size, offset in (
                (part.unknowns, element.unknowns, 0),
                (part.givens, element.givens, element.unknowns),
            ):
                points, entries = np.divmod(rows, max(size, 1))
                terms.append((start + points * element.width + offset + entries, self._in_head(columns), factors))
            points, entries = np.nonzero(part.targets != NOWHERE)
            rows = start + (points + 1) * element.width - element.outputs + entries
            terms.append((rows, self._weights(part.targets[points, entries]), np.ones(rows.size)))
            start += part.count * element.width
        return _matrix(terms, start, self.head)

    @cached_property
    def values(self) -> Matrix:
        """To (g, f)."""
        sizes = [part.element.outputs for part in self.parts]
        return _matrix(self._sums(sizes, 0), self.rows + 1, self._starts(sizes)[-1])

    @cached_property
    def first(self) -> Matrix:
        """To (∇L, g, f), from `first` or from `tangent`."""
        n, sizes = self.variables, [part.element.outputs + part.element.unknowns for part in self.parts]
        terms = [self._linear_slopes(0, n), *self._sums(sizes, n)]
        for part, start, size in zip(self.parts, self._starts(sizes), sizes):
            terms.append(_transposed(part.unknowns, part.element.unknowns, start + part.element.outputs, size, 0, n))
        return _matrix(terms, n + self.rows + 1, self._starts(sizes)[-1])

    @cached_property
    def adjoint(self) -> Matrix:
        """To ∂L/∂p."""
        span = self.variables, self.variables + self.parameters
        terms = [self._linear_slopes(*span)]
        sizes = [part.element.unknowns + part.element.givens for part in self.parts]
        for (element, unknowns, givens, _), start, size in zip(self.parts, self._starts(sizes), sizes):
            terms.append(_transposed(unknowns, element.unknowns, start, size, *span))
            terms.append(_transposed(givens, element.givens, start + element.unknowns, size, *span))
        return _matrix(terms, self.parameters, self._starts(sizes)[-1])

    @property
    def second(self) -> Matrix:
        """To the nonzeros of the upper triangle of ∇²L and then those of the Jacobian, each column by column."""
        return self._second[0]

    @property
    def places(self) -> tuple[Array, Array, Array, Array]:
        """Their rows and columns, for the one and for the other."""
        return self._second[1]

    @property
    def has_cost(self) -> bool:
        return self._second[2]

    @cached_property
    def varies(self) -> Array:
        """Whether each of those nonzeros depends on the variables."""
        flags = [np.zeros(self.head), *(np.tile(part.element.varies, part.count) for part in self.parts)]
        rows, columns, factors, height, _ = self.second
        return np.bincount(rows, np.concatenate(flags)[columns] * (factors != 0), height) > 0

    @cached_property
    def _second(self) -> tuple[Matrix, tuple[Array, Array, Array, Array], bool]:
        n, (rows, columns, factors) = self.variables, self._linear
        kept = columns < n
        ones = np.full(np.count_nonzero(kept), self.head - 1)
        slopes: list[tuple[Array, ...]] = [(rows[kept], columns[kept], factors[kept], ones)]
        curvatures = [tuple(own[:0] for own in slopes[0])]
        sizes = [sum(places.shape[1] for places in part.element.places) for part in self.parts]
        for part, start, size in zip(self.parts, self._starts(sizes), sizes):
            own_curvatures, own_slopes = _chained(part, n, start + size * np.arange(part.count)[:, None])
            curvatures.append(own_curvatures)
            slopes.append(own_slopes)
        rows, columns, factors, sources = map(np.concatenate, zip(*slopes))
        i, j, weights, origins = map(np.concatenate, zip(*curvatures))
        kept = rows >= 0
        numbers, down, across = distinct(
            np.append(i, rows[kept]), np.append(j, columns[kept] + n), max(n, self.rows), 2 * n
        )
        terms = np.append(origins, sources[kept]), np.append(weights, factors[kept])
        matrix = Matrix(numbers, *terms, down.size, self._starts(sizes)[-1])
        cut = np.searchsorted(across, n)
        return matrix, (down[:cut], across[:cut], down[cut:], across[cut:] - n), bool(np.any(rows == COST))

    def _starts(self, sizes: list[int]) -> list[int]:
        """Where each part's results begin, if it has so many at each point, and where they all end."""
        return list(accumulate((part.count * size for part, size in zip(self.parts, sizes)), initial=self.head))

    def _sums(self, sizes: list[int], offset: int) -> list[Triplets]:
        """(g, f) from the row `offset` on, of results that begin with the outputs."""
        rows, columns, factors = self._linear
        terms = [(offset + rows % (self.rows + 1), self._in_head(columns), factors)]
        for part, start, size in zip(self.parts, self._starts(sizes), sizes):
            points, entries = np.nonzero(part.targets != NOWHERE)
            rows = offset + part.targets[points, entries] % (self.rows + 1)
            terms.append((rows, start + points * size + entries, np.ones(rows.size)))
        if self._turns is None:
            return terms
        sequence, (rows, columns, factors, *_) = np.argsort(self._turns, kind="stable"), _matrix(terms, 0, 0)
        return [(rows[sequence], columns[sequence], factors[sequence])]

    def _linear_slopes(self, low: int, high: int) -> Triplets:
        """The linear terms' part of the gradient of L, by these places of z."""
        rows, columns, factors = self._linear
        kept = (low <= columns) & (columns < high)
        return columns[kept] - low, self._weights(rows[kept]), factors[kept]

    def _in_head(self, places: Array) -> Array:
        return places + self.rows * (places >= self.variables) + (places == self.variables + self.parameters)

    def _weights(self, targets: Array) -> Array:
        """The places of their multipliers in the head."""
        return np.where(targets == COST, self.head - 2, self.variables + targets)


def _matrix(terms: list[Triplets], height: int, width: int) -> Matrix:
    rows, columns, factors = map(np.concatenate, zip((np.zeros(0, int), np.zeros(0, int), np.zeros(0)), *terms))
    return Matrix(rows, columns, factors, height, width)


def _transposed(inputs: Triplets, count: int, start: int, stride: int, low: int, high: int) -> Triplets:
    """From the gradients by `count` inputs at each point, `stride` apart, to that by these places of z."""
    rows, columns, factors = inputs
    kept = (low <= columns) & (columns < high)
    points, entries = np.divmod(rows[kept], max(count, 1))
    return columns[kept] - low, start + points * stride + entries, factors[kept]


def _chained(part: Part, variables: int, starts: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The chain rule for the Hessian and for the Jacobian: each term's row, column and factor, and its source."""
    element, (rows, columns, factors), points = part.element, part.unknowns, np.arange(part.count)[:, None]
    kept = np.flatnonzero(columns < variables)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    columns, factors = columns[kept], factors[kept]
    lengths = np.bincount(rows[kept], minlength=part.count * element.unknowns)
    firsts = np.cumsum(lengths) - lengths

    def terms_of(inputs: Array) -> tuple[Array, Array]:
        """The terms of each of these unknowns in turn, and for each term the number of its turn."""
        counts = lengths[inputs]
        turns = np.repeat(np.arange(inputs.size), counts)
        return np.arange(turns.size) + (firsts[inputs] - np.cumsum(counts) + counts)[turns], turns

    (down, across), (outputs, arguments) = element.places
    terms, turns = terms_of((points * element.unknowns + arguments).ravel())
    sources = (starts + down.size + np.arange(outputs.size)).ravel()[turns]
    slopes = part.targets[:, outputs].ravel()[turns], columns[terms], factors[terms], sources

    left, turns = terms_of((points * element.unknowns + down).ravel())
    right, pairs = terms_of((points * element.unknowns + across).ravel()[turns])
    i, j, turns = columns[left[pairs]], columns[right], turns[pairs]
    is_mirrored = np.tile(down != across, part.count)[turns]  # such an entry stands for its mirror image too
    weights = factors[left[pairs]] * factors[right] * (1 + (is_mirrored & (i == j)))
    curvatures = np.minimum(i, j), np.maximum(i, j), weights, (starts + np.arange(down.size)).ravel()[turns]
    kept = is_mirrored | (i <= j)
    return tuple(own[kept] for own in curvatures), slopes
