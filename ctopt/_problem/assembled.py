"""An assembly's functions. Their numbers come from the kernel and two sparse products, with no graph."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .._kernels.evaluation import Memory
from .._tally import tally
from .assembly import Graphs
from .elements import Form
from .functions import Functions
from .wiring import Wiring


class Assembled(Functions):
    def __init__(self, graphs: Graphs) -> None:
        self._graphs, self._wiring = graphs, graphs.wiring
        super().__init__(graphs.wiring.variables, graphs.wiring.parameters, graphs.wiring.rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Assembled, (self._graphs,)

    @cached_property
    def model(self) -> ca.Function:
        return ca.Function("model", self._graphs.inputs[:2], self._graphs.values)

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
        matrices: dict[Form, Any] = {"first": self._wiring.first, "second": self._wiring.second}
        first, second = (_Pass(self._wiring, form, matrix, packed) for form, matrix in matrices.items())
        return _remembering(first, self._is_arithmetic), _remembering(second, self._is_arithmetic)

    def along_parameters(self, packed: Array, direction: Array) -> Callable[[], Array]:
        tangent = _Pass(self._wiring, "tangent", self._wiring.first, packed, direction)
        return lambda: tangent()[:-1]

    def parameter_gradient(self, packed: Array) -> Callable[[], Array]:
        return _Pass(self._wiring, "adjoint", self._wiring.adjoint, packed)

    @property
    def _is_arithmetic(self) -> bool:
        return all(part.element.is_arithmetic for part in self._wiring.parts)


class _Pass:
    """One form of the elements between its two matrices, at what is in `packed`. A tangent has a `direction` of p."""

    def __init__(self, wiring: Wiring, form: Form, matrix: Any, packed: Array, direction: Array | None = None) -> None:
        self._gather, self.matrix, self._packed, self._direction = wiring.gather, matrix, packed, direction
        self._results = np.zeros(matrix.shape[1])
        self._heads = [np.ones(wiring.head)] * (direction is not None) + [self._results[: wiring.head]]
        self._heads[0][-1] = 1.0
        self._inputs = np.zeros((len(self._heads), self._gather.shape[0]))
        self._runs, start, place = [], 0, wiring.head
        for part in wiring.parts:
            end, size = start + part.count * part.element.width, part.count * part.element.function(form).nnz_out(0)
            if size:
                inputs, output = [own[start:end] for own in self._inputs], self._results[place : place + size]
                self._runs.append(part.element.at_points(form, part.count, inputs, output))
            start, place = end, place + size

    def __call__(self) -> Array:
        self._heads[0][:-1] = self._packed
        if self._direction is not None:
            self._heads[1][-2 - self._direction.size : -2] = self._direction
        for inputs, head in zip(self._inputs, self._heads):
            inputs[:] = self._gather @ head
        for run in self._runs:
            run()
        return self.matrix @ self._results


def _remembering(numbers: _Pass, repeats: bool) -> Memory:
    memory = Memory(numbers.matrix.shape[0], numbers, repeats, tally.counts)
    output = memory.output  # a reference to the memory itself would keep it until the collector runs
    memory.compute = lambda: np.copyto(output, numbers())
    return memory
