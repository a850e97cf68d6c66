"""Walking Pyomo expressions onto a Tape, without recursion."""

import operator
from math import inf
from typing import Any

import casadi as ca
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.numvalue import value
from pyomo.core.kernel.parameter import IParameter

from .pyomo_external import as_operation
from .tape import Operation, Tape

_INTRINSICS: dict[str, Operation] = {
    name: getattr(ca, name)
    for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
    + ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "floor", "ceil")
} | {"abs": ca.fabs}

_OPERATIONS: tuple[tuple[type, Operation], ...] = (
    (numeric_expr.ProductExpression, operator.mul),
    (numeric_expr.DivisionExpression, operator.truediv),
    (numeric_expr.PowExpression, operator.pow),
    (numeric_expr.NegationExpression, operator.neg),
    (numeric_expr.Expr_ifExpression, ca.if_else),
    (relational_expr.EqualityExpression, ca.eq),
    (relational_expr.NotEqualExpression, ca.ne),
)


class Walker:
    """Records expressions on one tape. A subexpression that several share is recorded once."""

    def __init__(self) -> None:
        self.tape = Tape()
        self.leaves: list[tuple[int, Any]] = []
        """The node of each variable and mutable Param met so far."""
        self.named: list[tuple[Any, Any]] = []
        """Each named expression with what it holds now, which can change."""
        self.frozen: list[tuple[Any, float]] = []
        """What has been taken as a number though it can change: infinite Params, units, and calls of constants."""
        self._seen: dict[int, tuple[int, Any]] = {}  # holding the object keeps its id from being reused

    def record(self, root: Any, owner: Any) -> int:
        """The node of an expression. `owner` is the component to name if it cannot be converted."""
        stack, seen = [root], self._seen
        while stack:
            item = stack[-1]
            if type(item) in native_types or id(item) in seen:
                stack.pop()
            elif not item.is_expression_type():
                seen[id(stack.pop())] = self._leaf(item, owner), item
            elif isinstance(item, numeric_expr.ExternalFunctionExpression):
                seen[id(stack.pop())] = self._external(item, owner), item
            elif waiting := [arg for arg in item.args if type(arg) not in native_types and id(arg) not in seen]:
                stack += waiting[::-1]
            else:
                arguments = [self._node(argument, owner) for argument in item.args]
                seen[id(stack.pop())] = self._operation(item, arguments, owner), item
        return self._node(root, owner)

    def _node(self, item: Any, owner: Any) -> int:
        if type(item) not in native_types:
            return self._seen[id(item)][0]
        if item is None or isinstance(item, str) or item != item:
            raise ValueError(f"{owner} holds {item!r} where a number or an expression belongs.")
        return self.tape.constant(float(item))

    def _leaf(self, item: Any, owner: Any) -> int:
        is_mutable = (item.is_parameter_type() or isinstance(item, IParameter)) and not item.is_constant()
        if is_mutable and value(item, exception=False) in (inf, -inf):
            return self._frozen(item)
        if item.is_variable_type() or is_mutable:
            self.leaves.append((self.tape.leaf(), item))
            return self.leaves[-1][0]
        constant = self._node(value(item), owner)
        return constant if item.is_constant() else self._frozen(item)

    def _frozen(self, item: Any) -> int:
        self.frozen.append((item, value(item)))
        return self.tape.constant(float(self.frozen[-1][1]))

    def _external(self, item: Any, owner: Any) -> int:
        values = [value(argument, exception=False) for argument in item.args]
        try:
            item._fcn.evaluate_fgh([1.0 if own is None else own for own in values], fgh=2)
        except (RuntimeError, NotImplementedError, OSError, TypeError) as error:
            if item.is_fixed():
                return self._frozen(item)
            raise ValueError(
                f"{owner} calls the external function {item.getname()}, which gives no first and second derivatives "
                f"({error}). Write it as a Pyomo expression."
            ) from None
        except (ArithmeticError, ValueError):  # the start is outside its domain
            pass
        form = tuple(own if isinstance(own, str) else None for own in values)
        numbers = [self.record(argument, owner) for argument, text in zip(item.args, form) if text is None]
        return self.tape.call(as_operation(item._fcn, form), *numbers)

    def _operation(self, item: Any, arguments: list[int], owner: Any) -> int:
        tape = self.tape
        if isinstance(item, numeric_expr.SumExpression):
            return tape.weighted_sum(arguments, [1.0] * len(arguments)) if arguments else tape.constant(0.0)
        for kind, operation in _OPERATIONS:
            if isinstance(item, kind):
                return tape.call(operation, *arguments)
        if item.is_named_expression_type():
            self.named.append((item, item.args[0]))
            return arguments[0]
        if isinstance(item, numeric_expr.UnaryFunctionExpression) and item.getname() in _INTRINSICS:
            return tape.call(_INTRINSICS[item.getname()], *arguments)
        if isinstance(item, relational_expr.InequalityExpression):
            return tape.call(ca.lt if item.strict else ca.le, *arguments)
        if isinstance(item, relational_expr.RangedExpression):
            halves = [tape.call(ca.lt if item.strict[k] else ca.le, *arguments[k : k + 2]) for k in (0, 1)]
            return tape.call(ca.logic_and, *halves)
        if isinstance(item, numeric_expr.MaxExpression | numeric_expr.MinExpression):
            node, extreme = arguments[0], ca.fmax if isinstance(item, numeric_expr.MaxExpression) else ca.fmin
            for argument in arguments[1:]:
                node = tape.call(extreme, node, argument)
            return node
        raise ValueError(f"{owner} holds a {type(item).__name__}, which ctopt cannot convert.")
