"""Pyomo's external functions as CasADi functions."""

from typing import Any

import casadi as ca
import numpy as np

# A graph holds only the C++ half of a Callback. One is kept for each function and form of call.
_made: dict[tuple[Any, ...], tuple[Any, "_Derivative"]] = {}


def as_operation(function: Any, form: tuple[str | None, ...]) -> Any:
    """For a `Tape`. `form` has the text of each argument that is text, and None for each number."""
    if (key := (id(function), form)) not in _made:
        _made[key] = function, _Derivative("external", function, form, 0)
    return _made[key][1].on_vectors


class _Derivative(ca.Callback):
    """Of the given order, by the one vector of its numeric arguments."""

    def __init__(self, name: str, function: Any, form: tuple[str | None, ...], order: int, *options: Any) -> None:
        super().__init__()
        self._function, self._form, self._order = function, form, order
        self._numbers = [k for k, text in enumerate(form) if text is None]
        self._next: _Derivative | None = None
        self.construct(name, *options or ({},))

    def on_vectors(self, *arguments: ca.SX) -> ca.SX:
        return ca.vertcat(*map(self, ca.horzsplit(ca.horzcat(*map(ca.vec, arguments)).T)))

    def get_n_in(self) -> int:
        return self._order + 1  # each Jacobian also gets the outputs of the function before it

    def get_n_out(self) -> int:
        return 2 if self._order == 2 else 1

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        size = len(self._numbers)
        return ca.Sparsity(1, size) if index == 2 else ca.Sparsity(1, 1) if index else ca.Sparsity.dense(size)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        size = len(self._numbers)
        return ca.Sparsity(size, 1) if index else ca.Sparsity.dense(*[(1, 1), (1, size), (size, size)][self._order])

    def has_jacobian(self) -> bool:
        return self._order < 2

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> ca.Function:
        self._next = _Derivative(name, self._function, self._form, self._order + 1, options)
        return self._next

    def eval(self, arguments: list[ca.DM]) -> list[Any]:
        numbers, size = iter(arguments[0].nonzeros()), len(self._form)
        values = [next(numbers) if text is None else text for text in self._form]
        try:
            f, gradient, packed = self._function.evaluate_fgh(values, fgh=self._order)
        except (ArithmeticError, ValueError):  # outside its domain
            f, gradient, packed = np.nan, np.full(size, np.nan), np.full(size * (size + 1) // 2, np.nan)
        if self._order < 2:
            return [np.array(gradient, float)[None, self._numbers] if self._order else f]
        hessian = np.zeros((size, size))
        hessian[np.tril_indices(size)] = hessian.T[np.tril_indices(size)] = packed
        return [hessian[np.ix_(self._numbers, self._numbers)], ca.DM(len(self._numbers), 1)]
