"""The losses of a fit, as functions of a weighted residual's square. They are those of SciPy's least_squares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca


class Loss(NamedTuple):
    value: Callable[[ca.SX], ca.SX]
    slope: Callable[[Any], Any]


LOSSES = {
    "linear": Loss(lambda square: square, lambda square: 1.0),
    "soft_l1": Loss(lambda square: 2 * square / (ca.sqrt(1 + square) + 1), lambda square: (1 + square) ** -0.5),
    "cauchy": Loss(ca.log1p, lambda square: 1 / (1 + square)),
}


def loss_terms(loss: str, misfits: Any, is_measured: Any, noise: Any) -> Any:
    """For residuals that are not yet divided by the `noise`. If there is one, they are −2 log likelihood."""
    if noise is None:
        return LOSSES[loss].value(misfits**2)
    return LOSSES[loss].value((misfits / noise) ** 2) + 2 * is_measured * ca.log(noise)
