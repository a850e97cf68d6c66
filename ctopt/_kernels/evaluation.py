"""The way to a problem's functions and back: their inputs, the outputs that they have just given, and the scaling."""

from collections.abc import Callable
from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import (
    Doubles,
    Index,
    copied,
    data,
    empty,
    floats,
    reading,
    size_of,
    writing,
    zeros,
)
from cython.cimports.ctopt._kernels.pattern import Pattern
from cython.cimports.libc.math import NAN, isfinite
from cython.cimports.libc.string import memcmp, memcpy

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]


@cython.cclass
class Memory:
    """`compute()` fills `output`. If it `repeats` itself for the same inputs, the last two outputs are kept."""

    output = cython.declare(object, visibility="readonly")
    calls = cython.declare(Index, visibility="readonly")
    compute = cython.declare(object, visibility="public")
    patience = cython.declare(Index, visibility="public")
    """The number of `calls` after which `speed_up` is called once, or 0."""
    _repeats: cython.bint
    _tally: object
    _key: object
    _former_key: object
    _former: object

    def __init__(self, size: Index, compute: Callable[[], Any], repeats: cython.bint, tally: Array) -> None:
        """`tally` counts the evaluations."""
        self.output, self._former = zeros(size), zeros(size)
        self.compute, self._repeats, self._tally = compute, repeats, tally

    def speed_up(self) -> None:
        """A subclass may replace `compute` here, while `output` holds what the old one gives."""

    @cython.ccall
    def at(self, inputs: Array) -> Array:
        """The output for what is now in `inputs`, which holds them all."""
        count, size = size_of(inputs), size_of(self.output)
        given, output, former = data(inputs), data(self.output), reading(self._former, size)
        if _holds(self._key, given, count):
            return self.output
        if _holds(self._former_key, given, count):
            self._key, self._former_key = self._former_key, self._key
            for k in range(size):
                output[k], former[k] = former[k], output[k]
            return self.output
        if self._repeats:
            self._key, self._former_key = None, self._key
            memcpy(former, output, size * cython.sizeof(cython.double))
        self.calls += 1
        writing(self._tally, 3)[2] += 1
        self.compute()
        if 0 < self.patience <= self.calls:
            self.patience = 0
            self.speed_up()
        if self._repeats:
            self._key = copied(reading(inputs, count), count)
        return self.output


@cython.cfunc
def _holds(key: object, given: Doubles, count: Index) -> cython.bint:
    return key is not None and size_of(key) == count and not memcmp(data(key), given, count * cython.sizeof(given[0]))


@cython.cclass
class Inputs:
    """x, the rows' multipliers, p and the cost's weight, one after another in `packed`."""

    packed = cython.declare(object, visibility="readonly")
    _variables: Index
    _rows: Index
    _parameters: Index

    def __init__(self, variables: cython.uint, rows: cython.uint, parameters: cython.uint) -> None:
        self.packed = zeros(cython.cast(Index, variables) + rows + parameters + 1)
        self._variables, self._rows, self._parameters = variables, rows, parameters

    def load(self, x: Array, p: Array, weight: float, lam_g: Array | float) -> None:
        start = self._with_data(p, weight)
        _fill(start, self._variables, x)
        _fill(start + self._variables, self._rows, lam_g)

    @cython.cfunc
    def _with_data(self, p: object, weight: float) -> Doubles:
        order = self._variables + self._rows
        start = writing(self.packed, order + self._parameters + 1)
        if self._parameters:
            _fill(start + order, self._parameters, p)
        start[order + self._parameters] = weight
        return start


@cython.cfunc
def _fill(target: Doubles, size: Index, values: Any) -> cython.void:
    """One number stands for all."""
    if not isinstance(values, float):
        values = floats(values)
        if size_of(values) != 1:
            memcpy(target, reading(values, size), size * cython.sizeof(cython.double))
            return
        values = data(values)[0]
    number: float = values
    for k in range(size):
        target[k] = number


@cython.cclass
class Scaled:
    """A problem's KKT residual and matrix in scaled units, where scaled = (value − origin) / unit.

    The `leading` entries are the variables' values and the rows' multipliers, on which the matrix acts. The `trailing`
    ones are the variables' multipliers and the rows' values.
    """

    variables = cython.declare(Index, visibility="readonly")
    rows = cython.declare(Index, visibility="readonly")
    size = cython.declare(Index, visibility="readonly")
    lower = cython.declare(object, visibility="readonly")
    upper = cython.declare(object, visibility="readonly")
    multiplier_units = cython.declare(object, visibility="readonly")
    residual_scales = cython.declare(object, visibility="readonly")
    fixed = cython.declare(Index, visibility="readonly")
    """The number of equalities and fixed variables."""
    has_inequalities = cython.declare(cython.bint, visibility="readonly")
    _evaluator: Any
    _inputs: Inputs
    _first: Memory
    _p: object
    _origins: object
    _units: object
    _entry_scales: object

    def __init__(self, problem: Any, origins: Array, units: Array, cost_unit: float) -> None:
        self.variables = self.rows = self.size = self.fixed = self.has_inequalities = 0
        evaluator = self._evaluator = problem.evaluator
        pattern: Pattern = evaluator.pattern
        n, size, self._p = pattern.variables, pattern.order, problem.p
        self._inputs, self._first = evaluator.inputs, evaluator.first_function
        if self._inputs._variables != n or self._inputs._rows != size - n:
            raise ValueError("The evaluator's inputs do not match its pattern.")
        self._origins, self._units = floats(origins), floats(units)
        self.lower, self.upper, self._entry_scales = empty(size), empty(size), empty(pattern.entries)
        self.multiplier_units, self.residual_scales = empty(size), empty(size)
        origin, unit = reading(self._origins, size), reading(self._units, size)
        lower = data(self.lower)
        upper = data(self.upper)
        dual = data(self.multiplier_units)
        scales = data(self.residual_scales)
        _fill(lower, n, problem.lbx)
        _fill(upper, n, problem.ubx)
        _fill(lower + n, size - n, problem.lbg)
        _fill(upper + n, size - n, problem.ubg)
        for k in range(size):
            lower[k] = (lower[k] - origin[k]) / unit[k]
            upper[k] = (upper[k] - origin[k]) / unit[k]
            dual[k] = cost_unit / unit[k]
            scales[k] = (unit[k] if k < n else dual[k]) / cost_unit
            self.fixed += lower[k] == upper[k]
            self.has_inequalities |= lower[k] != upper[k] and (isfinite(lower[k]) or isfinite(upper[k]))
        entry_scales = data(self._entry_scales)
        for k in range(pattern.entries):
            entry_scales[k] = scales[pattern.rows[k]] * unit[pattern.columns[k]]
        self.variables, self.rows, self.size = n, size - n, size

    def x(self, values: Array) -> Array:
        """From the scaled values of the variables, which those of the rows may follow."""
        values, x = floats(values), empty(self.variables)
        if size_of(values) < self.variables:
            raise ValueError("A kernel was given a vector of the wrong size.")
        scaled, into, origin, unit = data(values), data(x), data(self._origins), data(self._units)
        for k in range(self.variables):
            into[k] = unit[k] * scaled[k] + origin[k]
        return x

    def leading(self, of_variables: Array, of_rows: Array) -> Array:
        """The variables' entries of the first, and the rows' of the second."""
        of_variables, of_rows = floats(of_variables), floats(of_rows)
        joined = copied(reading(of_rows, self.size), self.size)
        memcpy(data(joined), reading(of_variables, self.size), self.variables * cython.sizeof(cython.double))
        return joined

    def evaluate(
        self, values: Array, multipliers: Array, weight: float = 1.0, p: Array | None = None
    ) -> tuple[Any, Array]:
        """The unscaled cost and the residual, which is NaN if the cost is, as for log x at x < 0."""
        values, multipliers = floats(values), floats(multipliers)
        value, multiplier = reading(values, self.size), reading(multipliers, self.size)
        return self._evaluate(value, multiplier, multiplier, value, weight, p)

    def evaluate_at(self, leading: Array, trailing: Array) -> tuple[Any, Array]:
        first, second = reading(leading, self.size), reading(trailing, self.size)
        return self._evaluate(first, first, second, second, 1.0, None)

    @cython.cfunc
    def _evaluate(self, x: Doubles, lam_g: Doubles, lam_x: Doubles, y: Doubles, weight: float, p: object) -> tuple:
        self._load(x, lam_g, weight, p)
        n, size, residual = self.variables, self.size, empty(self.size)
        outputs, into = reading(self._first.at(self._inputs.packed), size + 1), data(residual)
        scales, origin = data(self.residual_scales), data(self._origins)
        for k in range(n):
            into[k] = outputs[k] * scales[k] + lam_x[k]
        for k in range(n, size):
            into[k] = (outputs[k] - origin[k]) * scales[k] - y[k]
        if not isfinite(outputs[size]):
            for k in range(size):
                into[k] = NAN
        return outputs[size], residual

    @cython.cfunc
    def _load(self, x: Doubles, lam_g: Doubles, weight: float, p: object) -> cython.void:
        point = self._inputs._with_data(self._p if p is None else p, weight)
        origin, unit, dual = data(self._origins), data(self._units), data(self.multiplier_units)
        for k in range(self.variables):
            point[k] = unit[k] * x[k] + origin[k]
        for k in range(self.variables, self.size):
            point[k] = dual[k] * lam_g[k]

    def nonzeros(self, values: Array, multipliers: Array, weight: float = 1.0, p: Array | None = None) -> Array:
        """Those of the matrix, unscaled. The next evaluation overwrites them."""
        values, multipliers = floats(values), floats(multipliers)
        self._load(reading(values, self.size), reading(multipliers, self.size), weight, p)
        return self._evaluator.second_here()

    def matrix(self, values: Array, multipliers: Array, weight: float = 1.0, p: Array | None = None) -> Array:
        return self.assemble(self.nonzeros(values, multipliers, weight, p))

    def assemble(self, nonzeros: Array) -> Array:
        """The scaled matrix."""
        count, nonzeros = size_of(self._entry_scales), floats(nonzeros)
        matrix = empty(count)
        into, given, scales = data(matrix), reading(nonzeros, count), data(self._entry_scales)
        for k in range(count):
            into[k] = given[k] * scales[k]
        return matrix
