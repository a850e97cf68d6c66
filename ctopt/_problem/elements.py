"""A small function that an NLP repeats at many points. It is differentiated once, and read by the kernel once."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import casadi as ca
import numpy as np

from .._arrays import Array, scatter
from .._kernels.programs import AtPoints, Program
from .buffers import Buffered
from .operations import KINKS, is_arithmetic, is_opaque, operations
from .tapes import FEW_POINTS, LONGEST_TAPE, program_of

Form = Literal["values", "first", "second", "tangent", "adjoint"]


class Element:
    """`outputs` as a function of `unknowns`, which may depend on an NLP's variables, and of `givens`, which do not.

    All three are SX columns. One element may serve any number of assemblies.
    """

    def __init__(self, outputs: ca.SX, unknowns: ca.SX, givens: ca.SX | None = None) -> None:
        columns = {"outputs": outputs, "unknowns": unknowns, "givens": ca.SX(0, 1) if givens is None else givens}
        for name, column in columns.items():
            if not isinstance(column, ca.SX):
                raise TypeError(f"An element's {name} must be SX, not {type(column).__name__}.")
        outputs, unknowns, givens = map(ca.vec, columns.values())
        inputs = ca.vertcat(unknowns, givens, ca.SX.sym("weights", outputs.numel()))
        if not inputs.is_valid_input() or len(ca.symvar(inputs)) != inputs.numel():
            raise ValueError("An element's unknowns and givens must be distinct symbols.")
        values = ca.Function("values", [inputs], [ca.densify(outputs)], {"cse": True, "allow_free": True})
        if values.has_free():
            raise ValueError(f"The element uses {values.get_free()[0]}, which is neither an unknown nor a given.")
        self._compiled = Compiled(values, unknowns.numel())


class Compiled:
    """The forms of an element. Each takes one column: the unknowns, the givens, and a weight for each output.

    | form    | returns, with L = weights · outputs
    | values  | the outputs
    | first   | those, and the gradient of L by the unknowns
    | second  | the nonzeros of the upper triangle of its Hessian, and those of the outputs' Jacobian
    | tangent | the derivative of `first` along a second such column
    | adjoint | the gradient of L by the unknowns and the givens
    """

    def __init__(self, values: ca.Function, unknowns: int, constants: tuple[int, ...] = ()) -> None:
        """The tangent does not move the givens that are `constants`."""
        self.unknowns, self.outputs, self.width = unknowns, values.numel_out(0), values.numel_in(0)
        self.givens = self.width - unknowns - self.outputs
        self._inputs = values.sx_in(0)
        self._values = values(self._inputs)
        self._functions: dict[Form, ca.Function] = {"values": values}
        self._merged = dict(self._functions)
        self._programs: dict[Form, Program | None] = {}
        self._constants, self._variants = constants, {constants: self}

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.function("values"), self.unknowns)

    def with_constants(self, constants: tuple[int, ...]) -> "Compiled":
        """A slope by a given that never moves may be infinite, as that of a root at 0, and must not be multiplied."""
        if constants not in self._variants:
            self._variants[constants] = Compiled(self.function("values"), self.unknowns, constants)
        return self._variants[constants]

    def size(self, form: Form) -> int:
        """That of its result."""
        return int(self._plain(form).nnz_out(0))

    def function(self, form: Form) -> ca.Function:
        """For CasADi to evaluate. The kernel merges repeated operations itself, and far more quickly."""
        if form not in self._merged:
            inputs = (plain := self._plain(form)).sx_in()
            self._merged[form] = ca.Function(form, inputs, plain.call(inputs), {"cse": True})
        return self._merged[form]

    def _plain(self, form: Form) -> ca.Function:
        if form not in self._functions:
            inputs = [self._inputs]
            if form == "second":
                result = ca.vertcat(*(ca.vec(matrix.nz[:]) for matrix in self._matrices))
            elif form == "adjoint":
                result = self._gradient(self.unknowns + self.givens)
            else:
                result = ca.vertcat(self._values, self._gradient(self.unknowns))
            if form == "tangent":
                inputs.append(ca.SX.sym("direction", self.width))
                moving = np.delete(np.arange(self.width), self.unknowns + np.array(self._constants, int)).tolist()
                result = ca.jtimes(result, *(own[moving, 0] for own in inputs))
            self._functions[form] = ca.Function(form, inputs, [ca.densify(result)])
        return self._functions[form]

    @cached_property
    def places(self) -> tuple[Array, ...]:
        """The rows and the columns of the nonzeros of `second`: for the Hessian, and for the Jacobian."""
        return tuple(np.array(matrix.sparsity().get_triplet(), int) for matrix in self._matrices)

    @cached_property
    def varies(self) -> Array:
        """Whether each nonzero of `second` depends on the unknowns."""
        pattern = self._plain("second").jac_sparsity(0, 0)
        rows, columns = np.array(pattern.get_triplet(), int)
        return np.bincount(rows[columns < self.unknowns], minlength=pattern.size1()) > 0

    @cached_property
    def has_kinks(self) -> bool:
        return not operations(self.function("values")).isdisjoint(KINKS)

    @cached_property
    def is_opaque(self) -> bool:
        return is_opaque(self.function("values"))

    @cached_property
    def is_arithmetic(self) -> bool:
        return is_arithmetic(self.function("values"))

    def at_points(self, form: Form, count: int, inputs: list[Array], output: Array) -> Callable[[], None]:
        """What fills `output` from the `inputs`, in each of which the points lie one after another."""
        if count >= FEW_POINTS and (program := self._program(form)):
            return AtPoints(program, count, inputs, [output])
        buffered = Buffered(self._plain(form) if count == 1 else self.function(form).map(count), inputs)
        return lambda: np.copyto(output, buffered())

    def _program(self, form: Form) -> Program | None:
        """None unless the kernel knows the tape, and gives what CasADi gives."""
        if form not in self._programs:
            function, program = self._plain(form), None
            inputs, output = [np.abs(scatter(self.width))] * function.n_in(), np.zeros(function.nnz_out(0))
            if function.n_instructions() <= LONGEST_TAPE and (program := program_of(function, inputs, output, [0])):
                program()
                program = program if np.array_equal(output, Buffered(function, inputs)(), equal_nan=True) else None
            self._programs[form] = program
        return self._programs[form]

    def _gradient(self, count: int) -> ca.SX:
        weights = self._inputs[self.width - self.outputs :, 0]
        if not (count and self.outputs):
            return ca.SX(count, 1)
        return ca.jtimes(self._values, self._inputs[:count, 0], weights, True)

    @cached_property
    def _matrices(self) -> tuple[ca.SX, ca.SX]:
        if not (self.unknowns and self.outputs):
            return ca.SX(0, 0), ca.SX(0, 0)
        unknowns = self._inputs[: self.unknowns, 0]
        hessian = ca.jacobian(self._gradient(self.unknowns), unknowns, {"symmetric": True})
        return ca.triu(hessian), ca.jacobian(self._values, unknowns)
