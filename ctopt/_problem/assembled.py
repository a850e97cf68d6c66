"""An assembly's functions. Their numbers come from the kernel and two sparse products, with no graph."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .._kernels.compressed import Compressed
from .._kernels.evaluation import Memory
from .._tally import tally
from .assembly import Graphs
from .elements import Form
from .functions import Functions
from .wiring import Matrix, Wiring


class Assembled(Functions):
    def __init__(self, graphs: Graphs, flat: ca.Function | None = None) -> None:
        """`flat` is the model that was rolled up into it, if there was one."""
        self._graphs, self._wiring, self._flat = graphs, graphs.wiring, flat
        super().__init__(graphs.wiring.variables, graphs.wiring.parameters, graphs.wiring.rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Assembled, (self._graphs, self._flat)

    @cached_property
    def model(self) -> ca.Function:
        return self._flat or ca.Function("model", self._graphs.inputs[:2], self._graphs.values)

    @cached_property
    def first(self) -> ca.Function:
        return self._graphs.first

    @cached_property
    def second(self) -> ca.Function:
        return self._graphs.second

    @cached_property
    def has_cost(self) -> bool:
        return self._wiring.has_cost

    @cached_property
    def has_kinks(self) -> bool:
        return any(part.element.has_kinks for part in self._wiring.parts)

    @cached_property
    def is_opaque(self) -> bool:
        return any(part.element.is_opaque for part in self._wiring.parts)

    def places(self) -> tuple[Array, ...]:
        return self._wiring.places

    def are_constant(self, entries: Array) -> Array:
        return ~self._wiring.varies[self._wiring.places[0].size + entries]

    def matrix_dependence(self) -> tuple[bool, bool]:
        return not self._is_arithmetic or bool(self._wiring.varies.any()), self.parameters > 0

    def numeric(self, packed: Array) -> tuple[Memory, Memory]:
        return self._memory("first", self._wiring.first, packed), self._memory("second", self._wiring.second, packed)

    def along_parameters(self, packed: Array, direction: Array) -> Callable[[], Array]:
        tangent = _Pass(self._wiring, "tangent", self._wiring.first, packed, direction)
        return lambda: tangent.into(np.empty(self._wiring.first.height))[:-1]

    def parameter_gradient(self, packed: Array) -> Callable[[], Array]:
        adjoint = _Pass(self._wiring, "adjoint", self._wiring.adjoint, packed)
        return lambda: adjoint.into(np.empty(self.parameters))

    def _memory(self, form: Form, matrix: Matrix, packed: Array) -> Memory:
        memory = Memory(matrix.height, tuple, self._is_arithmetic, tally.counts)
        memory.compute = partial(_Pass(self._wiring, form, matrix, packed).into, memory.output)
        return memory

    @property
    def _is_arithmetic(self) -> bool:
        return all(part.element.is_arithmetic for part in self._wiring.parts)


class _Pass:
    """One form of the elements between its two matrices, at what is in `packed`. A tangent has a `direction` of p."""

    def __init__(
        self, wiring: Wiring, form: Form, matrix: Matrix, packed: Array, direction: Array | None = None
    ) -> None:
        self._gather, self._scatter = Compressed(*wiring.gather), Compressed(*matrix)
        self._results = np.zeros(matrix.width)
        heads = [np.ones(wiring.head)] * (direction is not None) + [self._results[: wiring.head]]
        heads[0][-1] = 1.0
        self._copies = [(heads[0][:-1], packed)]
        if direction is not None:
            self._copies.append((heads[1][-2 - direction.size : -2], direction))
        self._gathers = [(head, np.zeros(wiring.gather.height)) for head in heads]
        self._runs, start, place = [], 0, wiring.head
        for part in wiring.parts:
            constants = part.constants(wiring.variables + wiring.parameters) if form == "tangent" else ()
            element = part.element.with_constants(constants)
            end, size = start + part.count * element.width, part.count * element.size(form)
            if size:
                inputs, output = [own[start:end] for _, own in self._gathers], self._results[place : place + size]
                self._runs.append(element.at_points(form, part.count, inputs, output))
            start, place = end, place + size

    def into(self, output: Array) -> Array:
        for target, source in self._copies:
            target[:] = source
        for head, inputs in self._gathers:
            self._gather.multiply(head, inputs)
        for run in self._runs:
            run()
        return self._scatter.multiply(self._results, output)
