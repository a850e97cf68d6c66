"""Evaluation of a CasADi SX function's tape, with all operations of one kind and depth in one loop.

The stages of a mesh do the same work on different numbers, so those loops are long, and hold no branch.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import (
    LANES,
    LONG,
    Doubles,
    Index,
    Places,
    data,
    floats,
    indices,
    places,
    reading,
    size_of,
    writing,
    zero_places,
    zeros,
)
from cython.cimports.libc import math as c
from cython.cimports.libc.string import memcpy

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]

FORMS = (
    *("(@+@)", "(@-@)", "(@*@)", "(@/@)", "(-@)", "sq(@)", "(2.*@)", "(1./@)", "sqrt(@)", "(@?@:0)"),
    *("sin(@)", "cos(@)", "tan(@)", "exp(@)", "log(@)", "pow(@,@)", "asin(@)", "acos(@)", "atan(@)", "atan2(@,@)"),
    *("sinh(@)", "cosh(@)", "tanh(@)", "asinh(@)", "acosh(@)", "atanh(@)", "erf(@)", "log1p(@)", "expm1(@)"),
    *("hypot(@,@)", "fabs(@)", "sign(@)", "fmin(@,@)", "fmax(@,@)", "floor(@)", "ceil(@)"),
    *("(@<@)", "(@<=@)", "(@==@)", "(@!=@)", "(!@)", "(@&&@)", "(@||@)"),
)
"""How CasADi prints each operation, with @ for an operand. The place here is its code."""
INPUT, OUTPUT, OTHER = len(FORMS), len(FORMS) + 1, len(FORMS) + 2
_MIXER = cython.declare(cython.ulonglong, 7046029254386353131)  # odd, and with no pattern in its bits


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _value(code: cython.int, a: float, b: float) -> float:
    """In the order of FORMS. It is short, so that the C compiler inlines it and the loops that call it."""
    if code == 0:
        return a + b
    elif code == 1:
        return a - b
    elif code == 2:
        return a * b
    elif code == 3:
        return a / b
    elif code == 4:
        return -a
    elif code == 5:
        return a * a
    elif code == 6:
        return 2 * a
    return _rarer_value(code, a, b)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _rarer_value(code: cython.int, a: float, b: float) -> float:
    if code == 7:
        return 1 / a
    elif code == 8:
        return c.sqrt(a)
    elif code == 9:
        return b if a != 0 else 0.0
    elif code == 10:
        return c.sin(a)
    elif code == 11:
        return c.cos(a)
    elif code == 12:
        return c.tan(a)
    elif code == 13:
        return c.exp(a)
    elif code == 14:
        return c.log(a)
    elif code == 15:
        return c.pow(a, b)
    elif code == 16:
        return c.asin(a)
    elif code == 17:
        return c.acos(a)
    elif code == 18:
        return c.atan(a)
    elif code == 19:
        return c.atan2(a, b)
    elif code == 20:
        return c.sinh(a)
    elif code == 21:
        return c.cosh(a)
    elif code == 22:
        return c.tanh(a)
    elif code == 23:
        return c.asinh(a)
    elif code == 24:
        return c.acosh(a)
    elif code == 25:
        return c.atanh(a)
    elif code == 26:
        return c.erf(a)
    elif code == 27:
        return c.log1p(a)
    elif code == 28:
        return c.expm1(a)
    elif code == 29:
        return c.hypot(a, b)
    elif code == 30:
        return c.fabs(a)
    elif code == 31:
        return -1.0 if a < 0 else 1.0 if a > 0 else a
    elif code == 32:
        return c.fmin(a, b)
    elif code == 33:
        return c.fmax(a, b)
    elif code == 34:
        return c.floor(a)
    elif code == 35:
        return c.ceil(a)
    elif code == 36:
        return a < b
    elif code == 37:
        return a <= b
    elif code == 38:
        return a == b
    elif code == 39:
        return a != b
    elif code == 40:
        return a == 0
    elif code == 41:
        return a != 0 and b != 0
    else:
        return a != 0 or b != 0


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _apply(code: cython.int, values: Doubles, operands: Places, start: Index, end: Index) -> cython.void:
    for k in range(start, end):
        values[k] = _value(code, values[operands[2 * k]], values[operands[2 * k + 1]])


def parse(listing: bytes) -> Array:
    """A row for each line of `Function.str(True)`: its code, and the numbers that follow an @ or a bracket in it.

    The code is OTHER for a constant, whose digits the listing cuts short, and for whatever is not known.
    """
    lines = [f"@ = {form};" for form in FORMS] + ["@ = input[][];", "output[][] = @;"]
    known = np.array([_digest(line.encode()) for line in lines], np.uint64)
    keys, kinds = cython.cast(cython.p_ulonglong, cnp.PyArray_DATA(known)), cython.cast(Index, len(lines))
    table = zero_places(4 * (listing.count(b"\n") + 1))
    text: cython.p_uchar = listing
    row, size, at, count = places(table), cython.cast(Index, len(listing)), cython.cast(Index, 0), cython.cast(Index, 0)
    while at < size:
        digest: cython.ulonglong = 0
        found = 0
        while at < size and text[at] != 10:
            letter, digest, at = text[at], digest * _MIXER + text[at], at + 1
            if letter == 64 or letter == 91:  # @ or [
                number: cython.uint = 0
                while at < size and 48 <= text[at] <= 57:
                    number, at = 10 * number + text[at] - 48, at + 1
                found += 1
                if found <= 3:
                    row[found] = number
        code = 0
        while code < kinds and keys[code] != digest:
            code += 1
        row[0], row[3] = code, row[3] if found == 3 else row[2]
        row, at, count = row + 4, at + 1, count + 1
    return table[: 4 * count].reshape(-1, 4)


@cython.cfunc
def _digest(line: bytes) -> cython.ulonglong:
    digest: cython.ulonglong = 0
    letter: cython.uchar
    for letter in line:
        digest = digest * _MIXER + letter
    return digest


@cython.final
@cython.cclass
class Program:
    """Calling it fills `output` from what is then in `inputs`. An operation that the tape repeats is done once."""

    operations = cython.declare(Index, visibility="readonly")
    _inputs: tuple
    _output: object
    _values: object
    """The inputs, the constants, a zero, and then the result of each operation."""
    _operands: object
    _runs: object
    """For each loop its code and where its results begin, and last where they all end."""
    _sources: object
    _starts: list

    def __init__(self, table: Array, constants: Array, inputs: list[Array], output: Array, starts: list[int]) -> None:
        """`table` is from `parse`, and its OTHER rows are the `constants`. `starts` are the outputs' places."""
        sizes = [size_of(part) for part in inputs]
        writing(output, size_of(output))
        distinct, numbers = np.unique(constants.view(np.int64), return_inverse=True)
        leaves = sum(sizes) + distinct.size + 1
        nodes, sources = _graph(table, sum(sizes) + numbers, leaves, sizes, starts, size_of(output))
        codes, depths = nodes[:, 0], nodes[:, 3].astype(np.int64)
        keys = depths * len(FORMS) + codes
        sequence = np.argsort(keys, kind="stable")
        ranks, count = np.arange(leaves + len(nodes)), leaves + len(nodes)
        ranks[leaves + sequence] = np.arange(leaves, count)
        cuts = np.flatnonzero(np.diff(keys[sequence], prepend=-1))
        runs = np.column_stack((np.append(codes[sequence[cuts]], 0), leaves + np.append(cuts, len(nodes))))
        self._operands = indices(np.append(np.zeros(2 * leaves, int), ranks[nodes[sequence, 1:3]]), count)
        self._runs, self._sources = indices(runs.ravel(), count + len(FORMS)), indices(ranks[sources], count)
        self._values, self._starts = zeros(count), [0, *sorted(starts)[1:], size_of(output)]
        self._values[sum(sizes) : leaves - 1] = distinct.view(float)  # type: ignore[index]
        self._inputs, self._output, self.operations = tuple(zip(inputs, sizes)), output, len(nodes)

    def __call__(self) -> None:
        values, size, loops = data(self._values), len(self._sources), len(self._runs) // 2 - 1  # type: ignore[arg-type]
        into, runs, operands = values, places(self._runs), places(self._operands)
        count: Index
        for part, count in self._inputs:
            memcpy(into, reading(part, count), count * cython.sizeof(cython.double))
            into += count
        if self.operations < LONG:
            _run(runs, loops, values, operands)
        else:
            with cython.nogil:
                _run(runs, loops, values, operands)
        output, sources = writing(self._output, size), places(self._sources)
        for k in range(size):
            output[k] = values[sources[k]]


@cython.final
@cython.cclass
class AtPoints:
    """Calling it runs a program at `count` points, which lie one after another in each input and each output."""

    _count: Index
    _given: Index
    _vectors: list
    _kept: tuple
    """The width of each vector, room for its address, the values with a lane for each point, and the program."""

    def __init__(self, program: Program, count: Index, inputs: list, outputs: list) -> None:
        sizes = [size for _, size in program._inputs] + np.diff(program._starts).tolist()
        if len(inputs) != len(program._inputs) or len(inputs) + len(outputs) != len(sizes) or not 0 <= count < 2**31:
            raise ValueError("A kernel was given the wrong number of vectors or of points.")
        own = indices(sizes, 2**31 - 2), np.zeros(len(sizes), np.uintp), np.repeat(floats(program._values), LANES)
        self._kept = (*own, program._runs, program._operands, program._sources)
        self._count, self._given, self._vectors = count, len(inputs), inputs + outputs

    def __call__(self) -> None:
        kept, count, given, every = self._kept, self._count, self._given, len(self._vectors)
        widths, parts = places(kept[0]), cython.cast(cython.pointer[Doubles], cnp.PyArray_DATA(kept[1]))
        for k in range(every):
            part, size = self._vectors[k], count * widths[k]
            parts[k] = reading(part, size) if k < given else writing(part, size)
        values, runs, operands, sources = data(kept[2]), places(kept[3]), places(kept[4]), places(kept[5])
        loops: Index = len(kept[3]) // 2 - 1
        block: Index = 0
        with cython.nogil:
            while block < count:
                lanes, into, source = min(LANES, count - block), values, sources
                for k in range(given):
                    width, start = widths[k], parts[k] + block * widths[k]
                    for lane in range(lanes):
                        for entry in range(width):
                            into[LANES * entry + lane] = start[lane * width + entry]
                    into += LANES * width
                _run_lanes(runs, loops, values, operands)
                for k in range(given, every):
                    width, start = widths[k], parts[k] + block * widths[k]
                    for entry in range(width):
                        into = values + LANES * source[entry]
                        for lane in range(lanes):
                            start[lane * width + entry] = into[lane]
                    source += width
                block += LANES


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _apply_lanes(code: cython.int, values: Doubles, operands: Places, start: Index, end: Index) -> cython.void:
    results = cython.declare(cython.double[8])  # apart from `values`, so that the C compiler may use vector registers
    for k in range(start, end):
        a, b = values + LANES * operands[2 * k], values + LANES * operands[2 * k + 1]
        for lane in range(LANES):
            results[lane] = _value(code, a[lane], b[lane])
        for lane in range(LANES):
            values[LANES * k + lane] = results[lane]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _run_lanes(runs: Places, loops: Index, values: Doubles, operands: Places) -> cython.void:
    """`_run` with a lane for each of several points."""
    for k in range(loops):
        code, start, end = runs[2 * k], runs[2 * k + 1], runs[2 * k + 3]
        if code == 0:
            _apply_lanes(0, values, operands, start, end)
        elif code == 1:
            _apply_lanes(1, values, operands, start, end)
        elif code == 2:
            _apply_lanes(2, values, operands, start, end)
        elif code == 3:
            _apply_lanes(3, values, operands, start, end)
        elif code == 4:
            _apply_lanes(4, values, operands, start, end)
        elif code == 5:
            _apply_lanes(5, values, operands, start, end)
        elif code == 6:
            _apply_lanes(6, values, operands, start, end)
        else:
            _apply_lanes(code, values, operands, start, end)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _run(runs: Places, loops: Index, values: Doubles, operands: Places) -> cython.void:
    """With a code that is a literal, the C compiler leaves only that operation in the loop."""
    for k in range(loops):
        code, start, end = runs[2 * k], runs[2 * k + 1], runs[2 * k + 3]
        if code == 0:
            _apply(0, values, operands, start, end)
        elif code == 1:
            _apply(1, values, operands, start, end)
        elif code == 2:
            _apply(2, values, operands, start, end)
        elif code == 3:
            _apply(3, values, operands, start, end)
        elif code == 4:
            _apply(4, values, operands, start, end)
        elif code == 5:
            _apply(5, values, operands, start, end)
        elif code == 6:
            _apply(6, values, operands, start, end)
        else:
            _apply(code, values, operands, start, end)


@cython.cfunc
def _graph(table: Any, constants: Any, leaves: Index, sizes: list, starts: list, outputs: Index) -> tuple:
    """The distinct operations, each as (code, operand, operand, depth), and the node of each output.

    A tape reuses its slots. Here each value is a node of its own, numbered after the `leaves`.
    """
    count: Index = len(table)
    buckets: Index = 1 << (2 * count + 1).bit_length()
    held = [indices(np.ravel(table), 2**31 - 2), indices(constants, leaves), indices(starts, outputs + 1)]
    held += [indices(np.cumsum([0, *sizes]), leaves), zero_places(4 * count), zero_places(buckets)]
    held += [indices(np.full(length, leaves - 1), leaves) for length in (outputs, count)]
    rows, given, output_starts, input_starts = places(held[0]), places(held[1]), places(held[2]), places(held[3])
    nodes, known, sources, slots = places(held[4]), places(held[5]), places(held[6]), places(held[7])
    if len(held[0]) != 4 * count or leaves + count >= 2**31 - 1:
        raise ValueError("A tape has four numbers in each row, and fewer than 2³¹ rows.")
    first_other: cython.int = INPUT
    made = used = cython.cast(Index, 0)
    for k in range(count):
        code, target, a, b = rows[4 * k], rows[4 * k + 1], rows[4 * k + 2], rows[4 * k + 3]
        if code == first_other + 1 and target < len(held[2]) and a < outputs - output_starts[target] and b < count:
            sources[output_starts[target] + a] = slots[b]
        elif code == first_other and target < count and a < len(sizes) and b < input_starts[a + 1] - input_starts[a]:
            slots[target] = input_starts[a] + b
        elif code == first_other + 2 and target < count and used < len(held[1]):
            slots[target], used = given[used], used + 1
        elif code < first_other and target < count and a < count and b < count:
            a, b = slots[a], slots[b]
            if (code == 0 or code == 2) and a > b:
                a, b = b, a
            digest: cython.ulonglong = (cython.cast(cython.ulonglong, a) * _MIXER + b) * 64 + code
            bucket: Index = (digest * _MIXER >> 24) & (buckets - 1)
            while known[bucket]:
                node = nodes + 4 * (known[bucket] - 1)
                if node[0] == code and node[1] == a and node[2] == b:
                    break
                bucket = (bucket + 1) & (buckets - 1)
            if not known[bucket]:
                node = nodes + 4 * made
                node[0], node[1], node[2] = code, a, b
                depth = nodes[4 * (a - leaves) + 3] if a >= leaves else 0
                node[3] = 1 + max(depth, nodes[4 * (b - leaves) + 3] if b >= leaves else 0)
                made += 1
                known[bucket] = made
            slots[target] = leaves + known[bucket] - 1
        else:
            raise ValueError("The tape refers to a slot, an input or an output that does not exist.")
    return held[4][: 4 * made].reshape(-1, 4), held[6]
