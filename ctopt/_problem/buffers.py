"""Numerical evaluation through `Function.buffer`, which costs a hundredth of an ordinary call."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate

import casadi as ca
import numpy as np

from .._arrays import Array
from .._kernels.evaluation import Memory
from .._kernels.programs import OTHER, Program, parse
from .._tally import tally
from .operations import is_arithmetic

# Reading an instruction takes as long as the kernel saves in so many evaluations of it.
READING = 800
LONGEST_TAPE = 2_000_000  # nothing can interrupt the reading, which then takes some seconds


class Buffered(Memory):
    """A function tied to its input arrays and one output array. The buffer keeps no reference to them."""

    def __init__(self, function: ca.Function, inputs: list[Array], reverse: bool = False) -> None:
        """The outputs lie one after another, or with `reverse` the last first."""
        order = list(range(function.n_out()))[:: -1 if reverse else 1]
        sizes = [function.nnz_out(i) for i in order]
        self._inputs, (self._buffer, self._run) = inputs, function.buffer()
        is_plain = function.is_a("SXFunction") and not function.find_functions()
        repeats = is_plain or (function.is_a("MXFunction") and is_arithmetic(function))
        super().__init__(sum(sizes), self._run, repeats, tally.counts)
        self._function, self._starts = function, [0] * len(order)
        self.patience = READING if is_plain and function.n_instructions() <= LONGEST_TAPE else 0
        if not is_plain:
            self.compute = partial(_guarded, self._buffer, self._run, self.output)
        for i, array in enumerate(inputs):
            self._buffer.set_arg(i, array.data)
        for i, size, end in zip(order, sizes, accumulate(sizes)):
            self._buffer.set_res(i, self.output[end - size : end].data)
            self._starts[i] = end - size

    def expect_many(self) -> None:
        """Read the tape at the next evaluation, if that is still to be done."""
        self.patience = min(self.patience, 1)

    def speed_up(self) -> None:
        """Change to the kernel, if it knows the tape and gives what CasADi has just given."""
        table = parse(self._function.str(True).partition("Algorithm:\n")[2].encode())
        others = np.flatnonzero(table[:, 0] == OTHER).tolist()
        if len(table) != self._function.n_instructions() or set(map(self._function.instruction_id, others)) - {
            ca.OP_CONST
        }:
            return
        constants = np.array(list(map(self._function.instruction_constant, others)), float)
        program, expected = Program(table, constants, self._inputs, self.output, self._starts), self.output.copy()
        program()
        if np.array_equal(self.output, expected, equal_nan=True):
            self.compute = program
        self.output[:] = expected

    def __call__(self) -> Array:
        self.compute()
        return self.output


def _guarded(buffer: ca.FunctionBuffer, run: Callable[[], None], output: Array) -> None:
    """An embedded integrator or root finder may give up."""
    try:
        run()
        failed = buffer.ret() != 0
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        failed = True
    if failed:
        output.fill(np.nan)
