"""A problem in the coordinates of its equalities' surface. It is small and dense, and has only inequalities."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy

from .._arrays import Array, clipped
from .._problem.functions import Graphed
from .surface import Surface, SurfacePoint
from .system import Iterate

REACH = 1e3  # a limit that the tangents reach only after so many units is left out
LEAST_MOVE = 1e-5  # and so is that of a trace or a constant, which moves by less and has mostly noise for slopes


class Reduced:
    """Its rows are the inequalities, and the bounds of the dependent variables."""

    def __init__(self, surface: Surface) -> None:
        self._surface, self._whole = surface, surface.problem
        whole, chosen, origin = surface.problem, surface.coordinates, surface.latest
        (lower, upper), values = whole.limits(), self._values(origin)[1]
        moves = np.abs(self._rates(origin)) @ surface.units[chosen]
        matters = (lower < upper) & (np.minimum(values - lower, upper - values) < REACH * moves)
        matters[chosen] = False
        matters &= moves > LEAST_MOVE * np.append(surface.units, np.zeros(whole.lbg.size))
        self._entries = entries = np.flatnonzero(matters)
        n, m, dense = chosen.size, entries.size, ca.Sparsity.dense
        inputs = [dense(n), dense(0), dense(1), dense(m)]
        self._errors: list[BaseException] = []
        self._functions = (
            _Numerical(self._model, inputs[:2], [dense(1), dense(m)], self._errors),
            _Numerical(self._first, inputs, [dense(1), dense(m), dense(n)], self._errors),
            _Numerical(self._second, inputs, [ca.Sparsity.upper(n), dense(m, n)], self._errors),
        )
        model, first, second = self._functions
        functions = Graphed(model.wrap(), first, second, is_approximate=whole.functions.is_approximate)
        self.problem = whole.part(functions, origin.x, surface.units, chosen, entries)

    def raise_any_error(self) -> None:
        """One that was raised within an evaluation, such as an interrupt."""
        if self._errors:
            raise self._errors[0]

    def whole_x(self, coordinates: Array) -> Array:
        return clipped((self._surface.at(coordinates) or self._surface.latest).x, self._whole.lbx, self._whole.ubx)

    def whole_iterate(self, iterate: Iterate) -> Iterate | None:
        if (point := self._surface.at(iterate.x)) is None:
            return None
        whole = self._balanced(point, 1.0, iterate.lam_g)[0]
        whole.lam_x[self._surface.coordinates] = iterate.lam_x
        return whole

    def _values(self, point: SurfacePoint) -> tuple[float, Array]:
        """The cost, and the whole problem's variables and rows."""
        f, g, _ = self._whole.evaluator.first(point.x, self._whole.p, 1.0, 0.0)
        return f, np.concatenate((point.x, g))

    def _rates(self, point: SurfacePoint) -> Array:
        return np.vstack((point.tangents, point.jacobian @ point.tangents))

    def _balanced(self, point: SurfacePoint, weight: float, given: Array) -> tuple[Iterate, Array]:
        multipliers = np.zeros(sum(point.jacobian.shape))
        multipliers[self._entries] = given
        return self._surface.balanced(point, multipliers, weight)

    def _model(self, coordinates: Array, p: Array) -> Sequence[Array | float] | None:
        outputs = self._first(coordinates, p, np.ones(1), np.zeros(self._entries.size))
        return outputs and outputs[:2]

    def _first(self, coordinates: Array, p: Array, weight: Array, given: Array) -> Sequence[Array | float] | None:
        if (point := self._surface.at(coordinates)) is None:
            return None
        f, values = self._values(point)
        return f, values[self._entries], self._balanced(point, weight[0], given)[1]

    def _second(self, coordinates: Array, p: Array, weight: Array, given: Array) -> Sequence[Array | float] | None:
        if (point := self._surface.at(coordinates)) is None:
            return None
        evaluator, tangents = self._whole.evaluator, point.tangents
        lam_g = self._balanced(point, weight[0], given)[0].lam_g
        entries = evaluator.split(evaluator.second(point.x, self._whole.p, weight[0], lam_g))[0]
        rows, columns = evaluator.hessian_rows, evaluator.hessian_columns
        upper = scipy.sparse.csr_array(
            (entries / (1 + (rows == columns)), (rows, columns)), (point.x.size, point.x.size)
        )
        half = tangents.T @ (upper @ tangents)
        return (half + half.T)[np.tril_indices(coordinates.size)], self._rates(point)[self._entries].ravel("F")


class _Numerical(ca.Callback):
    """A Python function of nonzeros as a CasADi function. Where it returns None, all is NaN.

    CasADi would swallow an exception, so that goes to `errors`, and all is NaN from then on.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Array | float] | None],
        inputs: list[ca.Sparsity],
        outputs: list[ca.Sparsity],
        errors: list[BaseException],
    ) -> None:
        super().__init__()
        self._function, self._inputs, self._outputs, self._errors = function, inputs, outputs, errors
        self.construct("reduced", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        values = None
        try:
            inputs = [
                np.zeros(pattern.nnz()) if own is None else np.frombuffer(own).copy()
                for pattern, own in zip(self._inputs, arguments)
            ]
            values = None if self._errors else self._function(*inputs)
        except BaseException as error:
            self._errors.append(error)
        for result, own in zip(results, values or [np.nan] * len(results)):
            if result is not None:
                np.frombuffer(result)[:] = own
        return 0
