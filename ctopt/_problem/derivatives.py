"""Building a problem's derivatives: by AD, from the user's functions, or by differences."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from .assembled import Assembled
from .assembly import Graphs
from .functions import FEW_NODES, Functions, Graphed, expanded, symbolic_inputs
from .rolling import rolled
from .warning import warn

# A row or column of the Jacobian with more entries than this spoils the graph colouring that AD relies on.
DENSE_LINE = 50
WORK_PER_NODE = 100
DEEP = 14  # with more operations for each variable and row, sharing subexpressions saves in AD about what it costs
MOST_EXPANDED = 20_000  # variables
QUASI_NEWTON = "quasi-newton"

_DERIVATIVE_INPUTS = {"jac_g": "x, p", "hess_lag": "x, p, lam_f, lam_g"}


def differentiate(model: ca.Function, given: Mapping[str, Any]) -> Functions:
    """Differentiate (x, p) -> (f, g). `given` is the `derivatives` of a `Problem`."""
    given = dict(given)
    expand, jit, is_approximate = given.pop("expand", None), given.pop("jit", False), _asks_for_secants(given)
    _check_given(model, given)
    if not given and (expand or (expand is None and not _is_matrix_algebra(model))):
        model = expanded(model)
    if not (given or jit or is_approximate) and (wiring := rolled(model)):
        return Assembled(Graphs(wiring), model)
    x, p = model.mx_in() if given else symbolic_inputs(model)
    f, g = model.call([x, p], not model.is_a("SXFunction"), False)
    if isinstance(x, ca.SX) and model.n_instructions() > DEEP * (x.numel() + g.numel()):
        f, g = ca.cse([f, g])
    inputs = [x, p, weight := type(x).sym("w"), multipliers := type(x).sym("lam", g.numel())]
    gradient = ca.densify(ca.jtimes(ca.vertcat(f, g), x, ca.vertcat(weight, multipliers), True))
    jacobian = _called(given["jac_g"], [x, p]) if "jac_g" in given else _jacobian(g, x)
    hessian = (
        _called(given["hess_lag"], inputs) if "hess_lag" in given else None if is_approximate else _hessian(gradient, x)
    )
    first = _compiled("first", inputs, [f, g, gradient], jit)
    if hessian is None:
        slopes = _compiled("slopes", inputs, [jacobian], jit)
        return Graphed(model, first, _by_differences(first, slopes), is_approximate=True, slopes=slopes)
    may_expand = bool(given) and expand is not False and not jit and x.numel() <= MOST_EXPANDED
    return Graphed(model, first, _compiled("second", inputs, [ca.triu(hessian), jacobian], jit), may_expand)


def with_rows(functions: Functions, rows: ca.Function) -> Functions:
    """The functions with `rows(x, p)` appended to g, keeping the derivatives already built."""
    x, p = symbolic_inputs(rows)
    extra = differentiate(ca.Function("rows", [x, p], [0, rows(x, p)]), {})
    x, p, weight = ca.MX.sym("x", functions.variables), ca.MX.sym("p", functions.parameters), ca.MX.sym("w")
    multipliers = ca.MX.sym("lam", functions.rows + extra.rows)
    old, new = ca.vertsplit(multipliers, [0, functions.rows, multipliers.numel()])
    f, g, gradient = functions.first(x, p, weight, old)
    _, more_g, more_gradient = extra.first(x, p, 0, new)
    hessian, jacobian = functions.second(x, p, weight, old)
    more_hessian, more_jacobian = extra.second(x, p, 0, new)
    inputs = [x, p, weight, multipliers]
    cost, values = functions.model(x, p)
    return Graphed(
        ca.Function("model", [x, p], [cost, ca.vertcat(values, rows(x, p))]),
        ca.Function("first", inputs, [f, ca.vertcat(g, more_g), gradient + more_gradient]),
        ca.Function("second", inputs, [hessian + more_hessian, ca.vertcat(jacobian, more_jacobian)]),
        is_approximate=functions.is_approximate,
    )


def _called(function: ca.Function, inputs: list[Any]) -> Any:
    """Its last output. As in CasADi, it may leave an input empty that it does not use."""
    return function.call([own if function.numel_in(k) else [] for k, own in enumerate(inputs)])[-1]


def _asks_for_secants(given: dict[str, Any]) -> bool:
    """It takes that request out of `given`."""
    return isinstance(given.get("hess_lag"), str) and given["hess_lag"] == QUASI_NEWTON and bool(given.pop("hess_lag"))


def _hessian(gradient: Any, x: Any) -> Any:
    """None if something in the graph has no second derivatives."""
    try:
        return ca.jacobian(gradient, x, {"symmetric": True})
    except RuntimeError as error:
        if "Derivatives cannot be calculated" not in str(error):
            raise
    return None


def _by_differences(first: ca.Function, slopes: ca.Function) -> ca.Function:
    """The Hessian from one gradient for each colour of its pattern. Each step is relative to its variable's size."""
    x, *rest = inputs = first.mx_in()
    move, sizes = ca.MX.sym("move", x.numel()), ca.fmax(ca.fabs(x), 1.0)
    options = {"enable_fd": True, "fd_method": "forward", "never_inline": True}
    options |= dict.fromkeys(("enable_forward", "enable_reverse", "enable_jacobian"), False)
    gradient = ca.Function("gradient", [move, *inputs], [sizes * first(x + sizes * move, *rest)[2]], options)
    scaled = ca.Function("scaled", [move, *inputs], [ca.jacobian(gradient(move, *inputs), move, {"symmetric": True})])
    hessian = ca.mtimes([ca.diag(1 / sizes), ca.triu(scaled(0, *inputs)), ca.diag(1 / sizes)])
    return ca.Function("second", inputs, [hessian, slopes(*inputs)])


def _compiled(name: str, inputs: list[Any], outputs: list[Any], jit: bool | Mapping[str, Any]) -> ca.Function:
    if jit:
        options = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O1"]}}
        try:
            return ca.Function(name, inputs, outputs, options | dict(jit if isinstance(jit, Mapping) else {}))
        except RuntimeError as error:
            warn(f"The model runs uncompiled, as jit failed: {str(error).splitlines()[-1]}")
    return ca.Function(name, inputs, outputs)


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
            raise ValueError(f"derivatives may hold 'jac_g', 'hess_lag', 'expand' and 'jit', not {name!r}.")
        inputs = _DERIVATIVE_INPUTS[name]
        if not isinstance(function, ca.Function) or function.n_in() != len(inputs.split(",")):
            raise TypeError(f"{name} must be a casadi.Function of ({inputs}).")
        actual, expected = function.size_out(function.n_out() - 1), (m if name == "jac_g" else n, n)
        if actual != expected:
            raise ValueError(f"{name} returns shape {actual}, but {expected} is expected.")
