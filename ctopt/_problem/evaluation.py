"""One problem's functions as numbers, in arrays that are reused."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import TINY, Array, largest, length, scatter
from .._kernels.evaluation import Inputs
from .._kernels.pattern import Pattern
from .buffers import Buffered
from .differences import BESIDE, central, contradicts
from .secants import Secants

if TYPE_CHECKING:
    from .functions import Functions


_ZERO = np.zeros(1)


class Evaluator:
    """Evaluates one problem's functions, unscaled. A returned array is overwritten by the next call."""

    def __init__(self, functions: "Functions") -> None:
        self._functions = functions
        n, m = functions.variables, functions.rows
        self.inputs = Inputs(n, m, functions.parameters)
        self._packed, self._load = self.inputs.packed, self.inputs.load
        self._data, self._direction = self._packed[n + m :], np.zeros(functions.parameters)
        self._first, self._second = functions.numeric(self._packed)
        self.first_function = self._first
        self.is_quadratic: bool | None = None
        """None until `look_for_constant_matrix` has been called."""
        self._matrix_inputs = self._packed
        self._lacks_parameter_derivatives: bool | None = None
        self._gradient, self._g = self._first.output[:n], self._first.output[n:-1]
        self.hessian_rows, self.hessian_columns, self.jacobian_rows, self.jacobian_columns = functions.places()
        self.places = (
            np.concatenate((self.hessian_rows, self.jacobian_rows + n)),
            np.concatenate((self.hessian_columns, self.jacobian_columns)),
        )
        """The rows and columns of the nonzeros of `second` in the KKT matrix."""
        self.pattern = Pattern(*self.places, n, n + m)

    @property
    def calls(self) -> tuple[int, int]:
        """How often `first` and `second` have been computed."""
        return self._first.calls, self._second.calls

    def expect_many(self) -> None:
        for function in (self._first,) if self.is_quadratic else (self._first, self._second):
            if isinstance(function, Buffered):
                function.expect_many()

    def forget_secants(self) -> None:
        if isinstance(self._second, Secants):
            self._second.forget()

    def first(self, x: Array, p: Array, weight: float, lam_g: Array | float) -> tuple[float, Array, Array]:
        """f, g and the gradient of the Lagrangian."""
        self._load(x, p, weight, lam_g)
        return self._first.at(self._packed).item(-1), self._g, self._gradient

    def second(self, x: Array, p: Array, weight: float, lam_g: Array | float) -> Array:
        """The nonzeros of the Hessian's upper triangle, followed by those of the Jacobian."""
        self._load(x, p, weight, lam_g)
        return self._second.at(self._matrix_inputs)

    def second_here(self) -> Array:
        """The same for what is in `inputs`."""
        return self._second.at(self._matrix_inputs)

    def look_for_constant_matrix(self) -> None:
        """For a caller that has seen it repeat. If the graph agrees, only the parameters renew it from now on."""
        if self.is_quadratic is None and not self._functions.is_approximate:
            varies, has_parameters = self._functions.matrix_dependence()
            self.is_quadratic = not varies
            if self.is_quadratic:
                self._matrix_inputs = self._data if has_parameters else self._data[-1:]

    def split(self, nonzeros: Array) -> tuple[Array, Array]:
        """Those of the Hessian, and those of the Jacobian."""
        return nonzeros[: self.hessian_rows.size], nonzeros[self.hessian_rows.size :]

    def without_cusps(self, nonzeros: Array, is_held: Callable[[], Array]) -> Array:
        """With 0 for an infinite curvature, as of x^1.5 at 0, of a variable that a bound holds. It has no effect."""
        if largest(nonzeros) < np.inf:
            return nonzeros
        held, (hessian, jacobian) = is_held(), self.split(nonzeros)
        is_idle = (held[self.hessian_rows] | held[self.hessian_columns]) & ~np.isfinite(hessian)
        return np.append(np.where(is_idle, 0.0, hessian), jacobian)

    def diagonal(self, hessian: Array) -> Array:
        return np.concatenate((hessian, _ZERO))[self._diagonal_places]

    @cached_property
    def _diagonal_places(self) -> Array:
        places, on = np.full(self._functions.variables, -1), np.flatnonzero(self.hessian_rows == self.hessian_columns)
        places[self.hessian_rows[on]] = on
        return places

    def along_parameters(self, x: Array, p: Array, lam_g: Array, direction: Array) -> Array:
        """The derivatives of the Lagrangian's gradient, and then of g, in a direction of p."""
        if self._functions.is_approximate or self.lacks_parameter_derivatives(x, p):
            size = largest(direction / np.maximum(np.abs(np.nan_to_num(p)), 1.0)) or 1.0
            return size * central(lambda distance: self._outputs(x, p + distance / size * direction, lam_g))[:-1]
        self._load(x, p, 1.0, lam_g)
        self._direction[:] = direction
        if not largest(rates := self._along_parameters()) < np.inf:  # as 0 × ∞, for the root of a 0 that does not move
            self._load(x + TINY * (x == 0), p + TINY * ((p == 0) & (direction == 0)), 1.0, lam_g)
            return self._along_parameters()
        return rates

    def parameter_gradient(self, x: Array, p: Array, lam_g: Array) -> Array:
        """∂L/∂p."""
        if not self.lacks_parameter_derivatives(x, p):
            self._load(x, p, 1.0, lam_g)
            return self._parameter_gradient()

        def lagrangian(k: int, distance: float) -> Array:
            f, g, _ = self.first(x, p + distance * sizes * (np.arange(p.size) == k), 1.0, lam_g)
            return f + g @ lam_g

        sizes = np.maximum(np.abs(np.nan_to_num(p)), 1.0)
        return np.array([central(partial(lagrangian, k)) for k in range(p.size)]) / sizes

    def lacks_parameter_derivatives(self, x: Array, p: Array) -> bool:
        """Whether CasADi's are wrong, as those of an interpolant by its values are. It is checked once, beside x."""
        if self._lacks_parameter_derivatives is None:
            self._lacks_parameter_derivatives = self._functions.is_opaque and self._contradicts_parameters(x, p)
        return self._lacks_parameter_derivatives

    def _contradicts_parameters(self, x: Array, p: Array) -> bool:
        direction, lam_g = scatter(p.size) * np.maximum(np.abs(np.nan_to_num(p)), 1.0), scatter(self._g.size)
        x, p = x + BESIDE * np.abs(scatter(x.size)) * np.where(x == 0, 1.0, x), p + BESIDE * direction

        def lagrangian(distance: float) -> Array:
            f, g, _ = self.first(x, p + distance * direction, 1.0, lam_g)
            return np.array([f + g @ lam_g])

        self._load(x, p, 1.0, lam_g)
        terms = self._parameter_gradient() * direction
        with np.errstate(all="ignore"):
            return bool(contradicts(lagrangian, terms.sum(keepdims=True), np.array([length(terms)]))[0])

    def _outputs(self, x: Array, p: Array, lam_g: Array) -> Array:
        self._load(x, p, 1.0, lam_g)
        return self._first.at(self._packed).copy()

    @cached_property
    def _along_parameters(self) -> Callable[[], Array]:
        return self._functions.along_parameters(self._packed, self._direction)

    @cached_property
    def _parameter_gradient(self) -> Callable[[], Array]:
        return self._functions.parameter_gradient(self._packed)
