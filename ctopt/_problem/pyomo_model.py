"""Reading a Pyomo model. This module is imported only when one is given."""

from collections.abc import Sequence
from numbers import Real
from operator import is_
from typing import Any

import casadi as ca
import numpy as np

try:
    import pyomo.environ as pyo
except ImportError as error:
    raise ImportError(
        "This needs Pyomo. Install it with `pip install pyomo`, or in ctopt's checkout `pip install '.[pyomo]'`."
    ) from error
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.objective import IObjective
from pyomo.core.kernel.sos import ISOS
from pyomo.core.kernel.variable import IVariable
from pyomo.dae import DerivativeVar, Integral

from .pyomo_expressions import Walker
from .symbols import Names


class PyomoModel:
    """The active part of a model as the arguments of `Problem`, and the way back to its components.

    A maximisation becomes the minimisation of `sense` × objective, with `sense` = −1.
    """

    def __init__(self, model: Any, has_moving_bounds: bool = True) -> None:
        """Unless it `has_moving_bounds`, those of the variables are numbers, which `numbers` reads anew."""
        _check_supported(model)
        objectives = active(model, pyo.Objective)
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise ValueError(f"The model has several active objectives ({names}). Deactivate all but one.")
        self.objective = objectives[0] if objectives else None
        self.sense = -1.0 if objectives and objectives[0].sense == pyo.maximize else 1.0
        self.constraints = active(model, pyo.Constraint)

        walker = Walker()
        cost = walker.record(objectives[0].expr if objectives else 0, self.objective)
        parts = [_bounded(constraint) for constraint in self.constraints]
        rows = [walker.record(part[1], constraint) for part, constraint in zip(parts, self.constraints)]
        declared = {id(item): k for k, item in enumerate(_components(model, pyo.Var))}
        free = (item for _, item in walker.leaves if item.is_variable_type() and not item.fixed)
        self.variables = sorted(free, key=lambda item: declared.get(id(item), len(declared)))
        _check_variables(self.variables)
        bounds = {
            "lbg": _Bound(walker, [part[0] for part in parts], self.constraints, -np.inf),
            "ubg": _Bound(walker, [part[2] for part in parts], self.constraints, np.inf),
        }
        if has_moving_bounds:
            bounds["lbx"] = _Bound(walker, [item.lower for item in self.variables], self.variables, -np.inf)
            bounds["ubx"] = _Bound(walker, [item.upper for item in self.variables], self.variables, np.inf)
        self.parameters = [item for _, item in walker.leaves if not item.is_variable_type() or item.fixed]
        self._statements = [*objectives, *self.constraints]
        self._stated, self._named, self._frozen = list(map(_statement, self._statements)), walker.named, walker.frozen
        self._x, self._p = ca.SX.sym("x", len(self.variables)), ca.SX.sym("p", len(self.parameters))
        self._places = {id(item): k for k, item in enumerate([*self.variables, *self.parameters])}
        nodes = self._build(walker)
        groups = {"x": self.variables, "g": self.constraints, "p": self.parameters}
        self.arguments: dict[str, Any] = {
            "nlp": {
                "x": self._x,
                "p": self._p,
                "f": self.sense * nodes.nz[cost],
                "g": nodes.nz[rows] if rows else None,
            },
            **self.numbers(),
            "negated": self.sense < 0,
            "x_scale": _scales(model, self.variables),
            "names": {key: _names(items) for key, items in groups.items()},
            **{key: bound.values(nodes) for key, bound in bounds.items()},
        }

    def numbers(self) -> dict[str, Any]:
        """As the model has them now."""
        bounds = np.array([item.bounds for item in self.variables], float).reshape(-1, 2)
        return {
            "x0": np.array([0.0 if item.value is None else item.value for item in self.variables], float),
            "p": np.array([_present_value(item) for item in self.parameters]),
            "lbx": np.nan_to_num(bounds[:, 0], nan=-np.inf, posinf=np.inf, neginf=-np.inf),
            "ubx": np.nan_to_num(bounds[:, 1], nan=np.inf, posinf=np.inf, neginf=-np.inf),
        }

    def is_current(self, model: Any) -> bool:
        """Whether no more than its `numbers` has changed. Pyomo's expressions never change, except the named ones."""
        _check_supported(model)
        statements = active(model, pyo.Objective) + active(model, pyo.Constraint)
        return (
            _are_same(statements, self._statements)
            and all(map(_are_same, map(_statement, statements), self._stated))
            and all(item.args[0] is held for item, held in self._named)
            and all(item.is_fixed() and pyo.value(item, exception=False) == number for item, number in self._frozen)
            and all(not item.fixed and item.is_continuous() for item in self.variables)
            and all(
                item.is_fixed() and pyo.value(item, exception=False) not in (np.inf, -np.inf)
                for item in self.parameters
            )
            and _scales(model, self.variables) == self.arguments["x_scale"]
        )

    def function(self, expression: Any) -> ca.Function:
        """A Pyomo expression, or an indexed component or list of them, as a function of (x, p, lam_g)."""
        indexed = getattr(expression, "is_indexed", lambda: False)()
        items = (
            list(expression.values())
            if indexed
            else expression
            if isinstance(expression, list | tuple)
            else [expression]
        )
        if not all(type(item) in native_types or hasattr(item, "is_expression_type") for item in items):
            raise TypeError(f"Expected a Pyomo expression, not {type(expression).__name__}.")
        walker = Walker()
        roots = [walker.record(item, "The expression") for item in items]
        inputs = [self._x, self._p, ca.SX.sym("lam_g", len(self.constraints))]
        return ca.Function("value", inputs, [self._build(walker).nz[roots]])

    def parameter_index(self, parameter: Any) -> int:
        index = self._places.get(id(parameter), -1) - len(self.variables)
        if index < 0:
            raise ValueError(
                f"{parameter} is not one of the problem's parameters. Those are the fixed variables and the "
                "Params with mutable=True that its active parts use, one index at a time."
            )
        return index

    def _build(self, walker: Walker) -> ca.SX:
        """A variable or Param that the problem does not use stands for its present value."""
        known = [(node, self._places[id(item)]) for node, item in walker.leaves if id(item) in self._places]
        others = [(node, _present_value(item)) for node, item in walker.leaves if id(item) not in self._places]
        symbols = ca.vertcat(self._x, self._p)[[place for _, place in known], 0]
        values = ca.vertcat(symbols, ca.DM([number for _, number in others]))
        return walker.tape.build([node for node, _ in known + others], values)


class _Bound:
    """Numbers, and expressions where a bound holds a mutable Param."""

    def __init__(self, walker: Walker, bounds: list[Any], owners: list[Any], absent: float) -> None:
        self._numbers = [bound if type(bound) in native_types and bound is not None else absent for bound in bounds]
        self._nodes = {
            k: walker.record(bound, owners[k]) for k, bound in enumerate(bounds) if type(bound) not in native_types
        }

    def values(self, nodes: ca.SX) -> Any:
        if not self._nodes:
            return self._numbers
        values = ca.SX(ca.DM([float(number) for number in self._numbers]))
        values.nz[list(self._nodes)] = nodes.nz[list(self._nodes.values())]
        return values


def active(model: Any, kind: type) -> list[Any]:
    return list(_components(model, kind, active=True))


def _components(model: Any, kind: type, **which: bool) -> Any:
    kinds = {pyo.Objective: IObjective, pyo.Constraint: IConstraint, pyo.Var: IVariable}
    return model.component_data_objects(kinds[kind] if isinstance(model, IBlock) else kind, **which)


def _bounded(constraint: Any) -> tuple[Any, Any, Any]:
    if isinstance(constraint, IConstraint):
        return constraint.lower, constraint.body, constraint.upper
    return constraint.to_bounded_expression()


def _statement(item: Any) -> tuple[Any, ...]:
    """The objects that say what an objective or a constraint is."""
    if isinstance(item, IConstraint):
        return _bounded(item)
    return item.expr, getattr(item, "sense", None)


def _are_same(items: Sequence[Any], others: Sequence[Any]) -> bool:
    return len(items) == len(others) and all(map(is_, items, others))


def _names(items: list[Any]) -> Names:
    return Names(len(items), lambda: [item.name for item in items])


def _scales(model: Any, variables: list[Any]) -> list[float | None] | None:
    """The sizes that `scaling_factor` suffixes imply. Rows and the cost take their units from the variables'."""
    suffixes = () if isinstance(model, IBlock) else model.component_objects(pyo.Suffix, active=True)
    if not any(suffix.local_name == "scaling_factor" for suffix in suffixes):
        return None
    finder = SuffixFinder("scaling_factor", context=model)
    factors = [finder.find(variable) for variable in variables]
    for variable, factor in zip(variables, factors):
        if factor is not None and not (isinstance(factor, Real) and 0 < abs(float(factor)) < np.inf):
            raise ValueError(
                f"The scaling_factor of {variable.name} must be a finite number other than 0, not {factor!r}."
            )
    return [None if factor is None else 1 / abs(factor) for factor in factors]


def _present_value(item: Any) -> float:
    number = item.value if item.is_variable_type() else pyo.value(item, exception=False)
    if number is None:
        raise ValueError(f"{item.name} has no value.")
    return float(number)


def _check_supported(model: Any) -> None:
    if isinstance(model, IBlock):
        for component in model.component_data_objects(ISOS, active=True):
            raise ValueError(f"{component.name} is an SOS constraint, which ctopt cannot solve. Deactivate it.")
        return
    if not isinstance(model, BlockData):
        raise TypeError(f"Expected a Pyomo model or block, not {type(model).__name__}.")
    if not model.is_constructed():
        raise ValueError(f"{model.name} is an abstract model: call create_instance() first.")
    for component in model.component_objects(active=True):
        kind = component.ctype
        if kind in (DerivativeVar, Integral):
            raise ValueError(
                f"{component.name} has not been discretised. Apply TransformationFactory('dae.collocation') first."
            )
        is_known = kind in (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
        if issubclass(kind, ActiveComponent) and not is_known and any(item.active for item in component.values()):
            raise ValueError(
                f"{component.name} is a {kind.__name__}, which ctopt cannot solve. Transform or deactivate it."
            )


def _check_variables(variables: list[Any]) -> None:
    for variable in variables:
        if not variable.is_continuous():
            raise ValueError(
                f"{variable.name} is an integer variable, and ctopt solves smooth problems. Fix or relax it."
            )
