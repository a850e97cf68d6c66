"""Numerical evaluation through `Function.buffer`, which costs a hundredth of an ordinary call."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate

import casadi as ca
import numpy as np

from .._arrays import Array
from .._kernels.evaluation import Memory
from .._tally import tally
from .operations import is_arithmetic
from .tapes import LONGEST_TAPE, WithKernels, mapped_work, program_of

# Reading an instruction takes as long as the kernel saves in so many evaluations of it.
READING = 800
# Building a graph again takes as long as CasADi needs for so many instructions, for each number that it returns.
REBUILDING, SMALL_GRAPH = 150, 4000  # and it never takes less than for so many numbers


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
        if is_plain:
            self.patience = READING if function.n_instructions() <= LONGEST_TAPE else 0
        elif repeats and (work := mapped_work(function)):
            self.patience = 1 + REBUILDING * (sum(sizes) + SMALL_GRAPH) // work
        if not is_plain:
            self.compute = partial(_guarded, self._buffer, self._run, self.output)
        for i, size, end in zip(order, sizes, accumulate(sizes)):
            self._starts[i] = end - size
        self._tie(self._buffer, function)

    def _tie(self, buffer: ca.FunctionBuffer, function: ca.Function) -> None:
        for i, array in enumerate(self._inputs):
            buffer.set_arg(i, array.data)
        for i, start in enumerate(self._starts):
            buffer.set_res(i, self.output[start : start + function.nnz_out(i)].data)

    def expect_many(self) -> None:
        """Read the tape at the next evaluation, if that is still to be done."""
        self.patience = min(self.patience, 1)

    def speed_up(self) -> None:
        """Change to the kernel, if it knows the tape and gives what CasADi has just given."""
        faster: Callable[[], None] | None
        if self._function.is_a("SXFunction"):
            faster = program_of(self._function, self._inputs, self.output, self._starts)
        else:
            self._rebuilt = rebuilt = WithKernels(self._function)
            buffer, run = rebuilt.function.buffer()
            self._tie(buffer, rebuilt.function)
            faster = partial(_guarded, buffer, run, self.output)
        if faster:
            expected = self.output.copy()
            faster()
            if np.array_equal(self.output, expected, equal_nan=True):
                self.compute = faster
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
