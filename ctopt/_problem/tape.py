"""A list of scalar operations that is turned into SX in batches.

One SX operation costs about 30 µs from Python, and the same operation on a vector hardly more. So the
operations are recorded first, and then all those of one kind and depth are made in one call.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import scipy

Operation = Callable[..., Any]


class Tape:
    """Nodes are numbered in order of creation."""

    def __init__(self) -> None:
        self._depths: list[int] = []
        self._constants: dict[float, int] = {}
        self._calls: dict[tuple[int, Operation], list[tuple[int, ...]]] = defaultdict(list)
        self._sums: dict[int, list[tuple[int, Sequence[int], Sequence[float]]]] = defaultdict(list)

    def leaf(self) -> int:
        """A node whose value `build` will be given."""
        return self._node(())

    def constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self._node(())
        return self._constants[value]

    def call(self, operation: Operation, *arguments: int) -> int:
        """`operation` must work on vectors, entry by entry."""
        node = self._node(arguments)
        self._calls[self._depths[node], operation].append((node, *arguments))
        return node

    def weighted_sum(self, terms: Sequence[int], weights: Sequence[float]) -> int:
        node = self._node(terms)
        self._sums[self._depths[node]].append((node, terms, weights))
        return node

    def build(self, leaves: Sequence[int], values: ca.SX) -> ca.SX:
        """The value of every node."""
        nodes = ca.SX.zeros(len(self._depths) + 2)  # two to spare, as CasADi indexes a scalar differently
        if leaves:
            nodes.nz[list(leaves)] = values
        if self._constants:
            nodes.nz[list(self._constants.values())] = ca.DM(list(self._constants))
        batches: list[tuple[int, Operation | None, list[Any]]] = [
            (depth, None, sums) for depth, sums in self._sums.items()
        ]
        batches += [(depth, operation, calls) for (depth, operation), calls in self._calls.items()]
        for _, operation, batch in sorted(batches, key=lambda item: item[0]):
            targets, *arguments = (list(column) for column in zip(*batch))
            if operation is not None:
                nodes.nz[targets] = ca.densify(operation(*(nodes.nz[column] for column in arguments)))
                continue
            rows = [row for row, terms in enumerate(arguments[0]) for _ in terms]
            terms, weights = ([item for items in column for item in items] for column in arguments)
            matrix = scipy.sparse.csc_matrix((weights, rows, range(len(rows) + 1)), (len(targets), len(rows)))
            nodes.nz[targets] = ca.densify(ca.mtimes(ca.DM(matrix), nodes.nz[terms]))
        return nodes

    def _node(self, arguments: Sequence[int]) -> int:
        depths = self._depths
        depths.append(1 + max([depths[argument] for argument in arguments]) if arguments else 0)
        return len(depths) - 1
