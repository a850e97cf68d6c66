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
        if not is_plain:
            self.compute = partial(_guarded, self._buffer, self._run, self.output)
        for i, array in enumerate(inputs):
            self._buffer.set_arg(i, array.data)
        for i, size, end in zip(order, sizes, accumulate(sizes)):
            self._buffer.set_res(i, self.output[end - size : end].data)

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
