"""A phase's algebraic variables at one point after another, on the branch of solutions where they start."""

from collections.abc import Mapping

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from .._arrays import Array
from .._model.dynamics import Dynamics

NEWTON_STEPS = 30
STRIDES = 200  # on the way from one point to the next. A turn within rounding error takes about half as many
TO_BOUND = 0.99  # the share of the way to a bound that one step of Newton's method may go


class Point:
    """A phase's outputs at one point, whose `inputs` are changed in place."""

    def __init__(self, dynamics: Dynamics, bounds: Array) -> None:
        """`bounds` has the lower and the upper one of each algebraic variable."""
        self.inputs, self.outputs = np.zeros(len(dynamics.inputs)), np.zeros(dynamics.outputs.numel())
        count = len(dynamics.algebraics)
        self.algebraics = self.inputs[len(dynamics.states) :][:count]
        self._system, (self._lower, self._upper) = np.zeros((count + 1, count)), bounds.reshape(count, 2).T
        self._is_bounded, self._unswapped = np.isfinite(bounds).any(), np.arange(count)
        self._buffers = [dynamics.along.buffer()]
        if count:
            jacobian = ca.jacobian(dynamics.equations, dynamics.symbols.column(dynamics.algebraics))
            self._buffers.append(
                dynamics.function("system", ca.densify(ca.horzcat(jacobian, dynamics.equations))).buffer()
            )
        for (buffer, _), result in zip(self._buffers, (self.outputs, self._system.reshape(-1))):
            buffer.set_arg(0, self.inputs.data)
            buffer.set_res(0, result.data)
        self.evaluate = self._buffers[0][1]
        self._orientation = 0.0
        """The sign of the equations' determinant at the present point, or 0 if that is not consistent."""

    def start_at(self, inputs: Array) -> bool:
        """Solves for the algebraic variables by Newton's method, from those in `inputs`."""
        self._orientation = 0.0
        for is_damped in False, True:
            self.inputs[:] = inputs
            if not self.algebraics.size:
                return True
            self._orientation = self._solve(is_damped)
            if self._orientation:
                return True
        return False

    def move_to(self, inputs: Array) -> bool:
        """Follows the algebraic variables to these other inputs.

        The determinant keeps its sign along a branch, so a stride that changes the sign has jumped, and is halved.
        Where no stride is short enough, the branch itself is singular, and any solution nearby serves.
        """
        if not self._orientation:
            return self.start_at(inputs)
        origin, known, left, stride = self.inputs.copy(), self.algebraics.copy(), 1.0, 1.0
        for _ in range(STRIDES):
            self.inputs[:] = inputs + (left - stride) * (origin - inputs)
            self.algebraics[:] = known
            if self._solve() != self._orientation:
                stride /= 2
            elif left := left - stride:
                known, stride = self.algebraics.copy(), min(2 * stride, left)
            else:
                return True
        self.inputs[:] = inputs
        self.algebraics[:] = known
        return self.start_at(self.inputs.copy())

    def _solve(self, is_damped: bool = False) -> float:
        """The sign of the determinant at the solution, or 0 if there is none.

        If it `is_damped`, a step is halved until the same matrix gives a shorter one from its end, after Deuflhard.
        """
        last, values = np.inf, self.algebraics
        for _ in range(NEWTON_STEPS):
            self._buffers[1][1]()
            factors, pivots, step, is_singular = lapack.dgesv(self._system[:-1].T, self._system[-1])
            if is_singular:
                break
            taken, sizes = step, np.abs(step)
            if self._is_bounded:
                room = np.where(step > 0, values - self._lower, self._upper - values)
                taken = np.where((room > 0) & (sizes > room), np.sign(step) * TO_BOUND * room, step)
            values -= taken
            size = sizes.max()
            if is_damped:
                self._retreat(taken, size)
            if (
                (sizes <= 1e-9 * np.abs(values)).all()
                or last <= size <= 1e-6 * np.abs(values).max()
                or size <= 1e-12 * last < np.inf
            ):
                return (-1.0) ** np.count_nonzero((factors.diagonal() < 0) ^ (pivots != self._unswapped))
            last = size
        return 0.0

    def _retreat(self, taken: Array, size: float) -> None:
        matrix = self._system[:-1].T.copy()
        for k in range(1, NEWTON_STEPS):
            self._buffers[1][1]()
            if np.abs(np.linalg.solve(matrix, self._system[-1])).max() <= size:
                return
            self.algebraics += taken / 2**k


def point_of(dynamics: Dynamics, bounds: Mapping[str, Array], phase: int) -> Point:
    """`bounds` are a trajectory's."""
    none = np.array([-np.inf, np.inf])
    own = [bounds[leaf.name][phase, leaf.entry] if leaf.name in bounds else none for leaf in dynamics.algebraics]
    return Point(dynamics, np.array(own))
