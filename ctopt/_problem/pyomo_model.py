"""Reading a Pyomo model. This module is imported only when one is given."""

from numbers import Real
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
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from .pyomo_expressions import Walker
from .symbols import Names


class PyomoModel:
    """The active part of a model as the arguments of `Problem`, and the way back to its components.

    A maximisation becomes the minimisation of `sense` × objective, with `sense` = −1.
    """

    def __init__(self, model: Any) -> None:
        _check_supported(model)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise ValueError(f"The model has several active objectives ({names}). Deactivate all but one.")
        self.objective = objectives[0] if objectives else None
        self.sense = -1.0 if objectives and objectives[0].sense == pyo.maximize else 1.0
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))

        walker = Walker()
        cost = walker.record(objectives[0].expr if objectives else 0, self.objective)
        parts = [constraint.to_bounded_expression() for constraint in self.constraints]
        rows = [walker.record(part[1], constraint) for part, constraint in zip(parts, self.constraints)]
        declared = {id(item): k for k, item in enumerate(model.component_data_objects(pyo.Var))}
        free = (item for _, item in walker.leaves if item.is_variable_type() and not item.fixed)
        self.variables = sorted(free, key=lambda item: declared.get(id(item), len(declared)))
        _check_variables(self.variables)
        bounds = {
            "lbx": _Bound(walker, [item.lower for item in self.variables], self.variables, -np.inf),
            "ubx": _Bound(walker, [item.upper for item in self.variables], self.variables, np.inf),
            "lbg": _Bound(walker, [part[0] for part in parts], self.constraints, -np.inf),
            "ubg": _Bound(walker, [part[2] for part in parts], self.constraints, np.inf),
        }
        self.parameters = [item for _, item in walker.leaves if not item.is_variable_type() or item.fixed]
        self._x, self._p = ca.SX.sym("x", len(self.variables)), ca.SX.sym("p", len(self.parameters))
        self._places = {id(item): k for k, item in enumerate([*self.variables, *self.parameters])}
        nodes = self._build(walker)
        groups = {"x": self.variables, "g": self.constraints, "p": self.parameters}
        self.arguments = {
            "nlp": {
                "x": self._x,
                "p": self._p,
                "f": self.sense * nodes.nz[cost],
                "g": nodes.nz[rows] if rows else None,
            },
            "x0": [item.value for item in self.variables],
            "x_scale": _scales(model, self.variables),
            "p": [_present_value(item) for item in self.parameters],
            "names": {key: _names(items) for key, items in groups.items()},
            **{key: bound.values(nodes) for key, bound in bounds.items()},
        }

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


def _names(items: list[Any]) -> Names:
    return Names(len(items), lambda: [item.name for item in items])


def _scales(model: Any, variables: list[Any]) -> list[float | None] | None:
    """The sizes that `scaling_factor` suffixes imply. Rows and the cost take their units from the variables'."""
    if not any(suffix.local_name == "scaling_factor" for suffix in model.component_objects(pyo.Suffix, active=True)):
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
    if not isinstance(model, BlockData):
        raise TypeError(f"Expected a Pyomo model or block, not {type(model).__name__}.")
    if not model.is_constructed():
        raise ValueError(f"{model.name} is an abstract model: call create_instance() first.")
    for component in model.component_objects(active=True):
        kind = component.ctype
        pending = kind is ContinuousSet and not component.get_discretization_info()
        if pending or kind in (DerivativeVar, Integral):
            raise ValueError(
                f"{component.name} has not been discretised. Apply TransformationFactory('dae.collocation') first."
            )
        if issubclass(kind, ActiveComponent) and kind not in (
            pyo.Block,
            pyo.Constraint,
            pyo.Objective,
            pyo.Suffix,
        ):
            raise ValueError(
                f"{component.name} is a {kind.__name__}, which ctopt cannot solve. Transform or deactivate it."
            )


def _check_variables(variables: list[Any]) -> None:
    if not variables:
        raise ValueError("The active part of the model has no free variable.")
    for variable in variables:
        if not variable.is_continuous():
            raise ValueError(
                f"{variable.name} is an integer variable, and ctopt solves smooth problems. Fix or relax it."
            )
