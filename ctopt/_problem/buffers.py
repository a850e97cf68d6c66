"""Numerical evaluation through `Function.buffer`, which costs a hundredth of an ordinary call."""

from itertools import accumulate

import casadi as ca
import numpy as np

from .._arrays import Array
from .._tally import tally
from .operations import is_arithmetic


class Buffered:
    """A function tied to its input arrays and one output array. The buffer keeps no reference to them."""

    def __init__(self, function: ca.Function, inputs: list[Array], reverse: bool = False) -> None:
        """The outputs lie one after another, or with `reverse` the last first."""
        order = list(range(function.n_out()))[:: -1 if reverse else 1]
        sizes = [function.nnz_out(i) for i in order]
        self.output = np.zeros(sum(sizes))
        self._inputs, self.calls = inputs, 0
        self._buffer, self._run = function.buffer()
        self._plain, self._key = function.is_a("SXFunction") and not function.find_functions(), b""
        self._former = b"", self.output
        self._repeats = self._plain or (function.is_a("MXFunction") and is_arithmetic(function))
        for i, array in enumerate(inputs):
            self._buffer.set_arg(i, array.data)
        for i, size, end in zip(order, sizes, accumulate(sizes)):
            self._buffer.set_res(i, self.output[end - size : end].data)

    def at(self, inputs: Array) -> Array:
        """The output for what is now in `inputs`, which holds them all. Plain arithmetic keeps its last two."""
        if not self._repeats:
            self.calls += 1
            tally.evaluations += 1
            return self()
        if (key := inputs.tobytes()) != self._key:
            (known, output), self._former, self._key = self._former, (self._key, self.output.copy()), b""
            if key == known:
                self.output[:] = output
            else:
                self.calls += 1
                tally.evaluations += 1
                (self._run if self._plain else self)()
            self._key = key
        return self.output

    def __call__(self) -> Array:
        try:
            self._run()
            failed = not self._plain and self._buffer.ret() != 0
        except RuntimeError as error:  # an embedded integrator or root finder that gives up
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            failed = True
        if failed:
            self.output.fill(np.nan)
        return self.output
