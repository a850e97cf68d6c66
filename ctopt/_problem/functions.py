"""A problem's functions and their derivatives, built once and shared by every solve."""

import contextlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from .._arrays import Array
from .._kernels.evaluation import Memory
from .buffers import READING, Buffered
from .evaluation import Evaluator
from .operations import KINKS, has_attachments, is_arithmetic, is_opaque, operations
from .secants import Secants, pays

T = TypeVar("T")

FEW_NODES = 2000
LONG_LOOP = 12  # solves


class Functions(ABC):
    """`model` takes (x, p) to (f, g). With L = w·f + λᵀg, `first` and `second` take (x, p, w, λ).

    `first` returns f, g and ∇L. `second` returns the upper triangle of ∇²L, and the Jacobian of g. Where numbers are
    wanted, the arguments are read from one array, which has x, λ, p and w `packed` in that order.
    """

    model: ca.Function
    first: ca.Function
    second: ca.Function
    is_approximate = False
    """Whether the Hessian is from differences."""

    def __init__(self, variables: int, parameters: int, rows: int) -> None:
        self.variables, self.parameters, self.rows = variables, parameters, rows
        self._local = threading.local()

    def workspace(self, make: Callable[["Functions"], T]) -> T:
        """This thread's instance of `make(self)`: buffers and factorisations are costly and not shareable."""
        made = self._local.__dict__
        if make not in made:
            made[make] = make(self)  # type: ignore[index]
        return made[make]  # type: ignore[index]

    @property
    def evaluator(self) -> Evaluator:
        return self.workspace(Evaluator)

    def count_solves(self, count: int = 1) -> None:  # noqa: B027
        """For functions that prepare for a loop only once they are in one."""

    @property
    @abstractmethod
    def has_cost(self) -> bool:
        """Whether it depends on the variables."""

    @property
    @abstractmethod
    def has_kinks(self) -> bool:
        """Whether any operation is not smooth, be it only in the parameters."""

    @property
    @abstractmethod
    def is_opaque(self) -> bool:
        """Whether its derivatives must be checked by differences."""

    @property
    def is_known_smooth(self) -> bool:
        return not self.has_kinks

    @abstractmethod
    def places(self) -> tuple[Array, ...]:
        """The rows and the columns of the nonzeros of the Hessian, and then those of the Jacobian."""

    @abstractmethod
    def are_constant(self, entries: Array) -> Array:
        """Whether these nonzeros of the Jacobian are the same for every x."""

    @abstractmethod
    def matrix_dependence(self) -> tuple[bool, bool]:
        """Whether `second` may change with x or λ, and whether with p."""

    @abstractmethod
    def numeric(self, packed: Array) -> tuple[Memory, Memory | Secants]:
        """The one gives ∇L, g and f, and the other the nonzeros of `second`."""

    @abstractmethod
    def along_parameters(self, packed: Array, direction: Array) -> Callable[[], Array]:
        """It gives the derivatives of ∇L and of g in this direction of p."""

    @abstractmethod
    def parameter_gradient(self, packed: Array) -> Callable[[], Array]:
        """It gives ∂L/∂p."""

    @cached_property
    def without_cost(self) -> "Functions":
        """The same constraints with f = 0."""
        x, p, _, multipliers = inputs = self.first.mx_in()
        _, g, gradient = self.first(x, p, 0, multipliers)
        return Graphed(
            ca.Function("model", [x, p], [0, self.model(x, p)[1]]),
            ca.Function("first", inputs, [0, g, gradient]),
            ca.Function("second", inputs, self.second.call([x, p, 0, multipliers])),
            is_approximate=self.is_approximate,
        )

    @cached_property
    def elastic(self) -> "Functions":
        """Minimise ½‖r‖² with the rows g(x, p) − units × r. The variables are (x, r), the parameters (p, units)."""
        n, m = self.variables, self.rows
        both, data = ca.MX.sym("x", n + m), ca.MX.sym("p", self.parameters + m)
        x, excess = ca.vertsplit(both, [0, n, n + m])
        p, units = ca.vertsplit(data, [0, self.parameters, self.parameters + m])
        inputs = [both, data, weight := ca.MX.sym("w"), multipliers := ca.MX.sym("lam", m)]
        _, g, gradient = self.first(x, p, 0, multipliers)
        hessian, jacobian = self.second(x, p, 0, multipliers)
        cost = ca.sumsqr(excess) / 2
        first = [cost, g - units * excess, ca.vertcat(gradient, weight * excess - units * multipliers)]
        second = [ca.diagcat(hessian, weight * ca.DM.eye(m)), ca.horzcat(jacobian, -ca.diag(units))]
        return Graphed(
            ca.Function("model", [both, data], [cost, self.model(x, p)[1] - units * excess]),
            ca.Function("first", inputs, first),
            ca.Function("second", inputs, second),
            is_approximate=self.is_approximate,
        )


class Graphed(Functions):
    """Functions that are CasADi's graphs."""

    def __init__(
        self,
        model: ca.Function,
        first: ca.Function,
        second: ca.Function,
        may_expand: bool = False,
        is_approximate: bool = False,
        slopes: ca.Function | None = None,
    ) -> None:
        """With `may_expand`, the derivatives become SX if they are used long enough to pay for that.

        Secants need the Jacobian alone, as `slopes`.
        """
        super().__init__(model.numel_in(0), model.numel_in(1), model.numel_out(1))
        self.model, self.first, self.second = model, first, second
        self._may_expand, self._solves, self.is_approximate, self._slopes = may_expand, 0, is_approximate, slopes

    def __reduce__(self) -> tuple[Any, ...]:
        return Graphed, (self.model, self.first, self.second, self._may_expand, self.is_approximate, self._slopes)

    def count_solves(self, count: int = 1) -> None:
        """Expanding a graph and reading its tape cost as much as some tens of solves, so they wait for a loop."""
        self._solves = max(self._solves + count, LONG_LOOP * (self.evaluator.calls[0] >= READING))
        if self.is_approximate:
            self.evaluator.forget_secants()
        if self._may_expand and self._solves >= LONG_LOOP:
            self._may_expand, self.first, self.second = False, expanded(self.first), expanded(self.second)
            self._local.__dict__.pop(Evaluator, None)  # type: ignore[call-overload]
        if self._solves >= LONG_LOOP:
            self.evaluator.expect_many()

    @cached_property
    def has_cost(self) -> bool:
        x, p = self.model.mx_in()
        return bool(ca.depends_on(self.model(x, p)[0], x))

    @cached_property
    def has_kinks(self) -> bool:
        return not operations(self.model).isdisjoint(KINKS)

    @cached_property
    def is_opaque(self) -> bool:
        return is_opaque(self.model)

    @property
    def is_known_smooth(self) -> bool:
        """Reading a large graph costs more than one solve's probes for a kink, so it waits for the next."""
        return (self._solves > 1 or self.model.n_instructions() < FEW_NODES) and not self.has_kinks

    def places(self) -> tuple[Array, ...]:
        return *_places(self.second.sparsity_out(0)), *_places(self.second.sparsity_out(1))

    def are_constant(self, entries: Array) -> Array:
        inputs = self.second.mx_in()
        chosen = ca.vec(self.second.call(inputs)[1].nz[entries.tolist()])
        return ~np.array(ca.which_depends(chosen, inputs[0], 1, True))

    def matrix_dependence(self) -> tuple[bool, bool]:
        x, p, _, multipliers = inputs = self.second.mx_in()
        outputs = ca.vertcat(*(ca.vec(part.nz[:]) for part in self.second.call(inputs) if part.nnz()))
        varies = not outputs.is_empty() and ca.depends_on(outputs, ca.vertcat(x, multipliers))
        return varies or not is_arithmetic(self.second), varies or bool(p.numel() and ca.depends_on(outputs, p))

    def numeric(self, packed: Array) -> tuple[Memory, Memory | Secants]:
        first = Buffered(self.first, inputs := self._unpacked(packed), reverse=True)
        if self._slopes is not None and pays(*(places := self.places()[:2])):
            return first, Secants(self, self._slopes, inputs, *places)
        return first, Buffered(self.second, inputs)

    def along_parameters(self, packed: Array, direction: Array) -> Callable[[], Array]:
        return Buffered(self._along_parameters, [*self._unpacked(packed), direction])

    def parameter_gradient(self, packed: Array) -> Callable[[], Array]:
        return Buffered(self._parameter_gradient, self._unpacked(packed))

    def _unpacked(self, packed: Array) -> list[Array]:
        x, multipliers, p, weight = np.split(packed, np.cumsum([self.variables, self.rows, self.parameters]))
        return [x, p, weight, multipliers]

    @cached_property
    def _along_parameters(self) -> ca.Function:
        x, p, weight, multipliers = inputs = symbolic_inputs(self.first)
        direction = type(p).sym("dp", p.numel())
        _, g, gradient = self.first.call(inputs)
        change = ca.jtimes(ca.vertcat(gradient, g), p, direction)
        return ca.Function("along_parameters", [x, p, weight, multipliers, direction], [ca.densify(change)])

    @cached_property
    def _parameter_gradient(self) -> ca.Function:
        x, p, weight, multipliers = inputs = symbolic_inputs(self.first)
        f, g = self.model(x, p)
        gradient = ca.gradient(weight * f + ca.dot(multipliers, g), p)
        return ca.Function("parameter_gradient", inputs, [ca.densify(gradient)])


def _places(pattern: ca.Sparsity) -> tuple[Array, Array]:
    columns = np.repeat(np.arange(pattern.size2()), np.diff(pattern.colind()))
    return np.array(pattern.row(), dtype=np.intp), columns


def symbolic_inputs(function: ca.Function) -> list[Any]:
    return list(function.sx_in() if function.is_a("SXFunction") else function.mx_in())


def expanded(model: ca.Function) -> ca.Function:
    """As SX, which evaluates faster, unless it calls an interpolant or the like, or would lose an attachment."""
    if not model.is_a("SXFunction") and is_arithmetic(model) and not has_attachments(model):
        with contextlib.suppress(RuntimeError):  # some MX operations have no SX form
            return model.expand()
    return model
