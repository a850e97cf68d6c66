"""Bounds that are expressions of the parameters."""

import threading
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .buffers import Buffered
from .functions import symbolic_inputs


class MovingBound:
    """(p, dp, weights) -> the bound, its derivative along dp, and the gradient of weights · bound."""

    def __init__(self, function: ca.Function) -> None:
        self.function, self._local = function, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return MovingBound, (self.function,)

    @classmethod
    def of(cls, name: str, expression: ca.Function, size: int) -> "MovingBound":
        """`expression` is a function of (x, p, lam_g). A scalar is broadcast to `size`."""
        if expression.jac_sparsity(0, 0).nnz():
            raise ValueError(f"{name} depends on the variables. State such a bound as a row of g.")
        _, p, _ = symbolic_inputs(expression)
        bound = ca.vec(expression(0, p, 0))
        bound = ca.repmat(bound, size) if bound.is_scalar() else bound
        direction, weights = type(p).sym("dp", p.numel()), type(p).sym("weights", bound.numel())
        outputs = [bound, ca.jtimes(bound, p, direction), ca.jtimes(bound, p, weights, True)]
        return cls(ca.Function(name, [p, direction, weights], [ca.densify(output) for output in outputs]))

    def __call__(self, p: Array, direction: Array | float = 0.0, weights: Array | float = 0.0) -> list[Array]:
        if not vars(self._local):
            self._local.inputs = [np.zeros(self.function.numel_in(k)) for k in range(3)]
            self._local.buffered = Buffered(self.function, self._local.inputs)
        for array, values in zip(inputs := self._local.inputs, (p, direction, weights)):
            array[...] = values
        output, size = self._local.buffered().copy(), inputs[2].size
        return [output[:size], output[size : 2 * size], output[2 * size :]]
