"""The repeated parts of a tape, as the stages of a mesh or the branches of a grid leave them.

Outputs are split into terms, terms that share most of their work form a group, and groups of one form are repeats.
A node is named by its row in the table of `programs.parse`.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import (
    Doubles,
    Index,
    Places,
    data,
    empty,
    floats,
    indices,
    places,
    reading,
    zero_places,
)

from .programs import FORMS, INPUT, OTHER, OUTPUT

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]

_PLUS = cython.declare(cython.int, FORMS.index("(@+@)"))
_MINUS = cython.declare(cython.int, FORMS.index("(@-@)"))
_TIMES = cython.declare(cython.int, FORMS.index("(@*@)"))
_OVER = cython.declare(cython.int, FORMS.index("(@/@)"))
_NEGATIVE = cython.declare(cython.int, FORMS.index("(-@)"))
_TWICE = cython.declare(cython.int, FORMS.index("(2.*@)"))
_INPUT = cython.declare(cython.int, INPUT)
_OUTPUT = cython.declare(cython.int, OUTPUT)
_CONSTANT = cython.declare(cython.int, OTHER)
_FEW = cython.declare(Index, 8)  # so many shared operations, as of a free step length, do not tie two terms together


@cython.final
@cython.cclass
class Graph:
    """A tape's nodes. `values` has a number for each, which counts only for the constants."""

    _count: Index
    _kept: list
    _table: Places
    _values: Doubles
    _operands: Places
    """Two for each node. An output's are both its value."""
    _uses: Places
    _marks: Places
    """The last walk that reached each node."""
    _numbers: Places
    """Its place in that walk."""
    _walk: Places
    _walks: Index

    def __init__(self, table: Array, values: Array) -> None:
        self._count, count = 0, cython.cast(Index, len(table))
        kept = [indices(np.ravel(table), 2**31 - 2), floats(values).copy()]
        if len(kept[0]) != 4 * count:
            raise ValueError("A tape has four numbers in each row.")
        self._kept = kept + [zero_places(size * count) for size in (2, 1, 1, 1, 3, 1)]
        self._table, self._values, self._operands = places(kept[0]), reading(kept[1], count), places(self._kept[2])
        self._uses, self._marks, self._numbers = places(self._kept[3]), places(self._kept[4]), places(self._kept[5])
        self._walk = places(self._kept[6])
        table_, operands, uses, slots = self._table, self._operands, self._uses, places(self._kept[7])
        for k in range(count):  # a slot holds its node plus 1
            code, target, a, b = table_[4 * k], table_[4 * k + 1], table_[4 * k + 2], table_[4 * k + 3]
            if code < _INPUT or code == _OUTPUT:
                a = b if code == _OUTPUT else a
                if not (a < count and b < count and slots[a] and slots[b]):
                    raise ValueError("The tape reads a slot that holds nothing.")
                operands[2 * k], operands[2 * k + 1] = slots[a] - 1, slots[b] - 1
                uses[slots[a] - 1] += 1
                uses[slots[b] - 1] += a != b or code in (_PLUS, _MINUS)
            if code != _OUTPUT:
                if not (target < count and code <= _CONSTANT):
                    raise ValueError("The tape has a slot or an operation that does not exist.")
                slots[target] = k + 1
        self._count = count

    def terms(self, long_sum: Index) -> tuple[Array, Array, Array]:
        """The output, the node and the factor of each term, in the order in which the tape adds them.

        A sum of at least `long_sum` terms is split. Of a shorter one, only a linear part is split off, as that leaves
        its rounding as it was.
        """
        count, operands = self._count, self._operands
        held = [zero_places(count), zero_places(count), zero_places(4 * count + 4), empty(2 * count + 2)]
        lengths, is_linear, stack, factors = places(held[0]), places(held[1]), places(held[2]), data(held[3])
        self._measure(lengths, is_linear)
        found = [zero_places(2 * count), zero_places(2 * count), empty(2 * count)]
        outputs, nodes, weights, made = places(found[0]), places(found[1]), data(found[2]), 2 * count
        output: Index
        for output in range(count - 1, -1, -1):
            stack[0], stack[1], factors[0] = operands[2 * output], False, 1.0
            depth: Index = self._table[4 * output] == _OUTPUT
            while depth:
                depth -= 1
                node, is_begun, factor = stack[2 * depth], stack[2 * depth + 1], factors[depth]
                code, is_long, inner = self._table[4 * node], lengths[node] >= max(long_sum, 2), self._scaled(node)
                if inner >= 0 and (is_long or self._table[4 * inner] == _INPUT):
                    stack[2 * depth], stack[2 * depth + 1], factors[depth] = inner, False, factor * self._scale(node)
                    depth += 1
                    continue
                if self._is_sum(node):
                    first, second = operands[2 * node], operands[2 * node + 1]
                    side: Index = lengths[second] > lengths[first]
                    if not (is_begun or is_long or is_linear[operands[2 * node + side]]):
                        side = 1 - side
                    if is_begun or is_long or (node == operands[2 * output] and is_linear[operands[2 * node + side]]):
                        for turn in range(2):  # the side on which the sum goes on, and then its last term
                            stack[2 * depth], stack[2 * depth + 1] = operands[2 * node + (side ^ turn)], not turn
                            factors[depth] = -factor if code == _MINUS and side ^ turn else factor
                            depth += 1
                        continue
                made -= 1
                outputs[made], nodes[made], weights[made] = output, node, factor
        return found[0][made:], found[1][made:], found[2][made:]

    @cython.cfunc
    def _measure(self, lengths: Places, is_linear: Places) -> cython.void:
        """How many terms each node adds up, and whether it adds multiples of leaves one after another."""
        for k in range(self._count):
            a, b, inner = self._operands[2 * k], self._operands[2 * k + 1], self._scaled(k)
            lengths[k], is_linear[k] = 1, self._table[4 * k] >= _INPUT
            if self._is_sum(k):
                lengths[k] = lengths[a] + lengths[b]
                is_linear[k] = is_linear[a] and is_linear[b] and min(lengths[a], lengths[b]) == 1
            elif inner >= 0:
                lengths[k] = lengths[inner] if self._uses[k] == 1 else 1
                is_linear[k] = self._table[4 * inner] == _INPUT

    @cython.cfunc
    def _is_sum(self, node: Index) -> cython.bint:
        """One that is used elsewhere too stays whole."""
        return self._uses[node] == 1 and self._table[4 * node] in (_PLUS, _MINUS)

    @cython.cfunc
    def _scaled(self, node: Index) -> cython.int:
        """The node of which this is a constant multiple, or −1."""
        code, a, b = self._table[4 * node], self._operands[2 * node], self._operands[2 * node + 1]
        if code in (_NEGATIVE, _TWICE) or (code in (_TIMES, _OVER) and self._is_constant(b)):
            return -1 if code == _OVER and self._table[4 * a] == _INPUT else a  # 1/c would round differently
        return b if code == _TIMES and self._is_constant(a) else -1

    @cython.cfunc
    def _scale(self, node: Index) -> float:
        code, a, b = self._table[4 * node], self._operands[2 * node], self._operands[2 * node + 1]
        if code in (_NEGATIVE, _TWICE):
            return -1.0 if code == _NEGATIVE else 2.0
        return 1 / self._values[b] if code == _OVER else self._values[b if self._is_constant(b) else a]

    @cython.cfunc
    def _is_constant(self, node: Index) -> cython.bint:
        return self._table[4 * node] == _CONSTANT

    def groups(self, nodes: Array, most_operations: Index, most_work: Index) -> Array | None:
        """The group of each of these terms. None if one has too many operations, or all together have too many nodes.

        A term joins the group that has computed most of its operations. Otherwise it computes them again.
        """
        held = [indices(nodes, self._count), zero_places(len(nodes)), zero_places(self._count)]
        held.append(zero_places(len(nodes) + 1))
        roots, groups, owners, votes = places(held[0]), places(held[1]), places(held[2]), places(held[3])
        made: cython.int = 0  # 0 owns what no group has computed
        for k in range(len(held[0])):
            size, best, operations = self._reach(roots + k, 1, cython.NULL), 0, cython.cast(Index, 0)
            for place in range(size):
                operations += self._table[4 * self._walk[place]] < _INPUT
                if owner := owners[self._walk[place]]:
                    votes[owner] += 1
                    best = owner if votes[owner] > votes[best] else best
            if (most_work := most_work - size) < 0 or operations > most_operations:
                return None
            if 2 * votes[best] <= operations + _FEW:
                best = made = made + 1
            groups[k] = best - 1
            for place in range(size):
                node = self._walk[place]
                votes[owners[node]], owners[node] = 0, best if self._table[4 * node] < _INPUT else 0
        return held[1]

    def forms(self, nodes: Array, ends: Array) -> dict[bytes, tuple[list[int], list[bytes]]]:
        """For each form, the groups that have it and the nodes of each. Their terms are the `nodes` up to the `ends`.

        A form has the number of terms and their places among the nodes, and then for each node its code, with 0 for a
        variable or 1 for a parameter, or else with the places of its operands. A constant stands once for each use.
        """
        held = [
            indices(nodes, self._count),
            indices(ends, len(nodes) + 1),
            zero_places(9 * self._count + len(nodes) + 1),
        ]
        roots, stops, form, start = places(held[0]), places(held[1]), places(held[2]), cython.cast(Index, 0)
        found: dict[bytes, tuple[list[int], list[bytes]]] = {}
        for k in range(len(held[1])):
            if stops[k] < start:
                raise ValueError("The ends of the groups must ascend.")
            form[0] = stops[k] - start
            size = self._reach(roots + start, form[0], form + 1)
            key = cython.cast(cython.p_char, form)[: (1 + form[0] + 3 * size) * cython.sizeof(cython.int)]
            if key not in found:
                found[key] = [], []
            members, walks = found[key]
            members.append(k)
            walks.append(cython.cast(cython.p_char, self._walk)[: size * cython.sizeof(cython.int)])
            start = stops[k]
        return found

    @cython.cfunc
    def _reach(self, roots: Places, count: Index, form: Places) -> Index:
        """Lists in `_walk` all that these nodes need, breadth first, and returns how many those are."""
        self._walks += 1
        size = place = cython.cast(Index, 0)
        for k in range(count):
            if self._table[4 * roots[k]] >= _OUTPUT:
                raise ValueError("A term must be an operation or an input.")
            number = self._number(roots[k], cython.address(size))
            if form:
                form[k] = number
        while place < size:
            node = self._walk[place]
            code, a, b = self._table[4 * node], cython.cast(cython.int, 0), cython.cast(cython.int, 0)
            if code < _INPUT:
                first, second = self._operands[2 * node], self._operands[2 * node + 1]
                a = self._number(first, cython.address(size))
                b = a if first == second else self._number(second, cython.address(size))
            elif code == _INPUT:
                a = self._table[4 * node + 2]
            if form:
                form[count + 3 * place], form[count + 3 * place + 1], form[count + 3 * place + 2] = code, a, b
            place += 1
        return size

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def _number(self, node: cython.int, size: cython.pointer[Index]) -> cython.int:
        marks, numbers, walk = self._marks, self._numbers, self._walk
        if marks[node] != self._walks or self._table[4 * node] == _CONSTANT:
            marks[node], numbers[node], walk[size[0]] = self._walks, size[0], node
            size[0] += 1
        return numbers[node]
