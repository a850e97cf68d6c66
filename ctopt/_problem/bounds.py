"""Bounds that are expressions of the parameters."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .evaluation import Buffered
from .functions import symbolic_inputs


class MovingBound(NamedTuple):
    """(p, dp, weights) -> the bound, its derivative along dp, and the gradient of weights · bound."""

    function: ca.Function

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
        size = self.function.numel_out(0)
        inputs = [np.array(p), direction + np.zeros(p.size), weights + np.zeros(size)]
        output = Buffered(self.function, inputs)()
        return [output[:size], output[size : 2 * size], output[2 * size :]]
