"""A problem's CasADi functions and their derivatives, built once and shared by every solve."""

import contextlib
import threading
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from .evaluation import Evaluator
from .operations import KINKS, is_arithmetic, operations

T = TypeVar("T")

# A row or column of the Jacobian with more entries than this spoils the graph colouring that AD relies on.
DENSE_LINE = 50
FEW_NODES, WORK_PER_NODE = 2000, 100
DEEP = 14  # with more operations for each variable and row, sharing subexpressions saves in AD about what it costs
LONG_LOOP, MOST_EXPANDED = 12, 20_000  # in solves, and in variables

_DERIVATIVE_INPUTS = {"jac_g": "x, p", "hess_lag": "x, p, lam_f, lam_g"}


class Functions:
    """With L = w·f + λᵀg, each function takes (x, p, w, λ).

    `first` returns f, g and ∇L. `second` returns the upper triangle of ∇²L, and the Jacobian of g.
    """

    def __init__(self, model: ca.Function, first: ca.Function, second: ca.Function, may_expand: bool = False) -> None:
        """With `may_expand`, the derivatives become SX if they are used long enough to pay for that."""
        self.model, self.first, self.second = model, first, second
        self._may_expand, self._solves = may_expand, 0
        self.variables, self.parameters = model.numel_in(0), model.numel_in(1)
        self.rows = model.numel_out(1)
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Functions, (self.model, self.first, self.second, self._may_expand)

    def workspace(self, make: Callable[["Functions"], T]) -> T:
        """This thread's instance of `make(self)`: buffers and factorisations are costly and not shareable."""
        made = self._local.__dict__
        if make not in made:
            made[make] = make(self)  # type: ignore[index]
        return made[make]  # type: ignore[index]

    def count_solves(self, count: int = 1) -> None:
        """Expanding costs about as much as some tens of solves, and halves the time of an evaluation."""
        self._solves += count
        if self._may_expand and self._solves >= LONG_LOOP:
            self._may_expand, self.first, self.second = False, expanded(self.first), expanded(self.second)
            self._local.__dict__.pop(Evaluator, None)  # type: ignore[call-overload]

    @property
    def evaluator(self) -> Evaluator:
        return self.workspace(Evaluator)

    @cached_property
    def has_kinks(self) -> bool:
        """Whether any operation is not smooth, be it only in the parameters."""
        return not operations(self.model).isdisjoint(KINKS)

    @property
    def is_known_smooth(self) -> bool:
        """Reading a large graph costs more than one solve's probes for a kink, so it waits for the next."""
        return (self._solves > 1 or self.model.n_instructions() < FEW_NODES) and not self.has_kinks

    @cached_property
    def along_parameters(self) -> ca.Function:
        """(x, p, w, λ, dp) -> the derivatives of ∇L and of g in the direction dp."""
        x, p, weight, multipliers = inputs = symbolic_inputs(self.first)
        direction = type(p).sym("dp", p.numel())
        _, g, gradient = self.first.call(inputs)
        change = ca.jtimes(ca.vertcat(gradient, g), p, direction)
        return ca.Function("along_parameters", [x, p, weight, multipliers, direction], [ca.densify(change)])

    @cached_property
    def parameter_gradient(self) -> ca.Function:
        """(x, p, w, λ) -> ∂L/∂p."""
        x, p, weight, multipliers = inputs = symbolic_inputs(self.first)
        f, g = self.model(x, p)
        gradient = ca.gradient(weight * f + ca.dot(multipliers, g), p)
        return ca.Function("parameter_gradient", inputs, [ca.densify(gradient)])

    @cached_property
    def without_cost(self) -> "Functions":
        """The same constraints with f = 0."""
        x, p, _, multipliers = inputs = self.first.mx_in()
        _, g, gradient = self.first(x, p, 0, multipliers)
        return Functions(
            ca.Function("model", [x, p], [0, self.model(x, p)[1]]),
            ca.Function("first", inputs, [0, g, gradient]),
            ca.Function("second", inputs, self.second.call([x, p, 0, multipliers])),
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
        return Functions(
            ca.Function("model", [both, data], [cost, self.model(x, p)[1] - units * excess]),
            ca.Function("first", inputs, first),
            ca.Function("second", inputs, second),
        )

    def with_rows(self, rows: ca.Function) -> "Functions":
        """These functions with `rows(x, p)` appended to g, keeping the derivatives already built."""
        x, p = symbolic_inputs(rows)
        extra = differentiate(ca.Function("rows", [x, p], [0, rows(x, p)]), {})
        x, p, weight = ca.MX.sym("x", self.variables), ca.MX.sym("p", self.parameters), ca.MX.sym("w")
        multipliers = ca.MX.sym("lam", self.rows + extra.rows)
        old, new = ca.vertsplit(multipliers, [0, self.rows, multipliers.numel()])
        f, g, gradient = self.first(x, p, weight, old)
        _, more_g, more_gradient = extra.first(x, p, 0, new)
        hessian, jacobian = self.second(x, p, weight, old)
        more_hessian, more_jacobian = extra.second(x, p, 0, new)
        inputs = [x, p, weight, multipliers]
        cost, values = self.model(x, p)
        return Functions(
            ca.Function("model", [x, p], [cost, ca.vertcat(values, rows(x, p))]),
            ca.Function("first", inputs, [f, ca.vertcat(g, more_g), gradient + more_gradient]),
            ca.Function("second", inputs, [hessian + more_hessian, ca.vertcat(jacobian, more_jacobian)]),
        )


def symbolic_inputs(function: ca.Function) -> list[Any]:
    return list(function.sx_in() if function.is_a("SXFunction") else function.mx_in())


def differentiate(model: ca.Function, given: Mapping[str, ca.Function]) -> Functions:
    """Differentiate (x, p) -> (f, g). `given` may hold `jac_g` and `hess_lag`, as for `casadi.nlpsol`."""
    _check_given(model, given)
    model = model if given or _is_matrix_algebra(model) else expanded(model)
    x, p = model.mx_in() if given else symbolic_inputs(model)
    f, g = model.call([x, p], not model.is_a("SXFunction"), False)
    if isinstance(x, ca.SX) and model.n_instructions() > DEEP * (x.numel() + g.numel()):
        f, g = ca.cse([f, g])
    weight, multipliers = type(x).sym("w"), type(x).sym("lam", g.numel())
    gradient = ca.jtimes(ca.vertcat(f, g), x, ca.vertcat(weight, multipliers), True)
    jacobian = given["jac_g"].call([x, p])[-1] if "jac_g" in given else _jacobian(g, x)
    if "hess_lag" in given:
        hessian = given["hess_lag"](x, p, weight, multipliers)
    else:
        hessian = ca.jacobian(gradient, x, {"symmetric": True})
    inputs = [x, p, weight, multipliers]
    first = ca.Function("first", inputs, [f, g, ca.densify(gradient)])
    return Functions(
        model,
        first,
        ca.Function("second", inputs, [ca.triu(hessian), jacobian]),
        bool(given) and x.numel() <= MOST_EXPANDED,
    )


def expanded(model: ca.Function) -> ca.Function:
    """As SX, which evaluates faster, unless the graph calls an interpolant, an integrator or the like."""
    if not model.is_a("SXFunction") and is_arithmetic(model):
        with contextlib.suppress(RuntimeError):  # some MX operations have no SX form
            return model.expand()
    return model


def _is_matrix_algebra(model: ca.Function) -> bool:
    """Whether dense products make up most of the work. As scalars they are slower, and far slower to differentiate."""
    if not model.is_a("MXFunction") or model.n_instructions() > FEW_NODES or model.numel_in(0) > FEW_NODES:
        return False
    products = (k for k in range(model.n_instructions()) if model.instruction_id(k) in (ca.OP_MTIMES, ca.OP_BILIN))
    factors = (node.dep(i) for node in map(model.instruction_MX, products) for i in range(node.n_dep()))
    return sum(item.nnz() for item in factors if 2 * item.nnz() > item.numel()) > WORK_PER_NODE * model.n_instructions()


def _jacobian(g: Any, x: Any) -> Any:
    """With both dense rows and dense columns, neither AD mode is cheap: give each mode its own rows."""
    if g.numel() <= DENSE_LINE:
        return ca.jacobian(g, x)
    pattern = ca.jacobian_sparsity(g, x)
    dense = np.diff(pattern.T.colind()) > DENSE_LINE
    if dense.all() or not dense.any() or np.diff(pattern.colind()).max() <= DENSE_LINE:
        return ca.jacobian(g, x)
    groups = [np.flatnonzero(~dense), np.flatnonzero(dense)]
    stacked = ca.vertcat(*(ca.jacobian(g[group.tolist()], x) for group in groups))
    return stacked[np.argsort(np.concatenate(groups)).tolist(), :]


def _check_given(model: ca.Function, given: Mapping[str, ca.Function]) -> None:
    n, m = model.numel_in(0), model.numel_out(1)
    for name, function in given.items():
        if name not in _DERIVATIVE_INPUTS:
            raise ValueError(f"derivatives may hold 'jac_g' and 'hess_lag', not {name!r}.")
        inputs = _DERIVATIVE_INPUTS[name]
        if not isinstance(function, ca.Function) or function.n_in() != len(inputs.split(",")):
            raise TypeError(f"{name} must be a casadi.Function of ({inputs}).")
        actual, expected = function.size_out(function.n_out() - 1), (m if name == "jac_g" else n, n)
        if actual != expected:
            raise ValueError(f"{name} returns shape {actual}, but {expected} is expected.")
