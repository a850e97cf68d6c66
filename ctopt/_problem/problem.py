"""The canonical form that every front end produces and every strategy reads."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .bounds import MovingBound
from .checks import checked_nlp, model_function, refuse_nan_constants
from .derivatives import differentiate
from .functions import Functions, symbolic_inputs
from .numbers import bound_vector, check_order, finite_vector, real_number
from .symbols import CasadiSymbols, NamedSymbols, Symbols, entry_names, numbered

_ABSENT = {"lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf}


class Problem:
    """Minimise f(x, p) subject to lbx ≤ x ≤ ubx and lbg ≤ g(x, p) ≤ ubg.

    `nlp` and the numbers mean what they mean to `casadi.nlpsol`. A bound may also be an expression of
    nlp["p"]. `x_scale` is a hint at the typical size of each variable, or None for one that has no hint.
    `names` may give lists of labels under "x", "g" and "p", for messages and plots.
    `derivatives` may give `jac_g` and `hess_lag` as for `casadi.nlpsol`; the rest comes from CasADi's AD.
    Its `hess_lag` may be "quasi-newton", and it may have `expand` and `jit`, again as for `casadi.nlpsol`.

    A problem never changes: `replace` makes one with other numbers and the same derivatives.
    """

    x0: Array
    p: Array
    lbx: Array
    ubx: Array
    lbg: Array
    ubg: Array
    _given_scale: Array | float = 0.0
    """`x_scale` where the user gave it, and 0 elsewhere."""
    _is_sized: Array | bool = False
    """Where a warm start has vouched for `x_scale`, so that no fit of the units changes it."""

    def __init__(
        self,
        nlp: Mapping[str, Any],
        *,
        x0: Any = None,
        p: Any = None,
        lbx: Any = None,
        ubx: Any = None,
        lbg: Any = None,
        ubg: Any = None,
        x_scale: Any = None,
        names: Mapping[str, Sequence[str]] | None = None,
        derivatives: Mapping[str, Any] | None = None,
    ) -> None:
        given, nlp = nlp, checked_nlp(nlp)
        model = model_function(nlp)
        labels = _labels(nlp, names or {})
        self.x_names, self.g_names, self.p_names = labels["x"], labels["g"], labels["p"]
        lam_g = type(nlp["x"]).sym("lam_g", nlp["g"].numel())
        self._symbols: Symbols = CasadiSymbols(nlp["x"], nlp["p"], lam_g)
        self.x_scale = finite_vector("x_scale", x_scale, self.x_names, 1.0)
        if not np.all(self.x_scale > 0):
            raise ValueError(f"x_scale must be positive, but is not for {self.x_names[int(np.argmin(self.x_scale))]}.")
        self._given_scale = finite_vector("x_scale", x_scale, self.x_names, 0.0)
        self._shapes = {key: getattr(given.get(key), "shape", None) for key in ("x", "p", "g")}
        self._moving_bounds: dict[str, MovingBound] = {}
        self._assign({"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg})
        self._functions = differentiate(model, derivatives or {})
        f, g, _ = self._functions.evaluator.first(self.x0, self.p, 1.0, 0.0)
        refuse_nan_constants(self._functions.model, np.append(f, g), self.g_names)

    @classmethod
    def from_opti(cls, opti: ca.Opti) -> "Problem":
        """The problem that an Opti holds now, with its guesses and parameter values."""
        from .opti import read_opti

        arguments, symbols = read_opti(opti)
        return cls(**arguments)._speaking(symbols)

    @classmethod
    def from_pyomo(cls, model: Any) -> "Problem":
        """The active part of a Pyomo model. Mutable Params and fixed variables become parameters."""
        from .pyomo_model import PyomoModel

        converted = PyomoModel(model)
        if not converted.variables:
            raise ValueError("The active part of the model has no free variable.")
        return cls(**converted.arguments)._speaking(converted)

    @property
    def nlp(self) -> dict[str, Any]:
        """The problem as a dict for `casadi.nlpsol`."""
        x, p = symbolic_inputs(self._functions.model)
        f, g = self._functions.model(x, p)
        return {"x": x, "p": p, "f": f, "g": g}

    def replace(
        self,
        *,
        x0: Any = None,
        p: Any = None,
        lbx: Any = None,
        ubx: Any = None,
        lbg: Any = None,
        ubg: Any = None,
    ) -> "Problem":
        """A problem with these numbers instead. What is left out, or None, stays. Nothing is rebuilt.

        `p` may be a dict of single parameters, by name or symbol.
        """
        if isinstance(p, Mapping):
            changes, p = p, self.p.copy()
            for parameter, value in changes.items():
                index = self._parameter_index(parameter)
                p[index] = real_number(self.p_names[index], value)
        given = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        other = copy.copy(self)
        other._assign({key: value for key, value in given.items() if value is not None})
        return other

    def __repr__(self) -> str:
        equalities = int(np.count_nonzero(self.lbg == self.ubg))
        return (
            f"Problem({self.x0.size} variables, {equalities} equalities, "
            f"{self.lbg.size - equalities} inequalities, {self.p.size} parameters)"
        )

    def __copy__(self) -> "Problem":
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_symbols": NamedSymbols(self.x_names, self.p_names, self.lbg.size)}

    def _speaking(self, symbols: Symbols) -> "Problem":
        self._symbols = symbols
        return self

    def _assign(self, data: dict[str, Any]) -> None:
        for key, value in data.items():  # a matrix of symbols takes a matrix of numbers, in CasADi's order
            if isinstance(value, np.ndarray | ca.DM) and value.shape == self._shapes[key.strip("lub0")]:
                data[key] = np.asarray(value).ravel("F") if isinstance(value, np.ndarray) else ca.vec(value)
        for key, names in ("x0", self.x_names), ("p", self.p_names):
            if key in data:
                setattr(self, key, finite_vector(key, data.pop(key), names))
        self._moving_bounds = {key: bound for key, bound in self._moving_bounds.items() if key not in data}
        for key, value in data.items():
            if isinstance(value, list | tuple) and any(isinstance(v, ca.SX | ca.MX) for v in value):
                value = ca.vertcat(*(_ABSENT[key] if v is None else v for v in value))
            if isinstance(value, ca.SX | ca.MX) and ca.symvar(value):
                self._moving_bounds[key] = MovingBound.of(key, self._symbols.function(value), len(self._names_of(key)))
            data[key] = value
        for key, function in self._moving_bounds.items():
            data[key] = function(self.p)[0]
        for key, value in data.items():
            setattr(self, key, bound_vector(key, value, self._names_of(key), _ABSENT[key]))
        if data:
            check_order("x", self.lbx, self.ubx, self.x_names)
            check_order("g", self.lbg, self.ubg, self.g_names)

    def _names_of(self, bound: str) -> Sequence[str]:
        return self.x_names if bound.endswith("x") else self.g_names

    def _sized(self, sizes: Any) -> "Problem":
        other, known = copy.copy(self), finite_vector("warm_start's x_scale", sizes, self.x_names, 0.0)
        other.x_scale, other._is_sized = np.where(known > 0, known, self.x_scale), known > 0
        return other

    def _limits(self) -> tuple[Array, Array]:
        """Lower and upper bounds on the variables and then the rows."""
        return np.concatenate((self.lbx, self.lbg)), np.concatenate((self.ubx, self.ubg))

    def _moving_limits(self, p: Array, direction: Array) -> tuple[Array, Array]:
        """The limits at `p`, and their derivatives in `direction`. Each has a row for lower and one for upper."""
        limits, n = np.array(self._limits()), self.x0.size
        rates = np.zeros_like(limits)
        for key, bound in self._moving_bounds.items():
            place = int(key.startswith("u")), slice(n) if key.endswith("x") else slice(n, None)
            value, rates[place], _ = bound(p, direction)
            limits[place] = np.where(np.isfinite(limits[place]), value, limits[place])
        return limits, rates

    def _variant(self, functions: Functions, **data: Any) -> "Problem":
        """A problem for internal use, with other functions. `data` is not checked."""
        other = copy.copy(self)
        other.__dict__.update(data, _functions=functions, _moving_bounds={})
        return other

    def _name(self, index: int) -> str:
        """The name of a variable or, past the variables, of a row."""
        n = self.x0.size
        return self.x_names[index] if index < n else self.g_names[index - n]

    def _parameter_index(self, parameter: Any) -> int:
        if not self.p.size:
            raise ValueError("The problem has no parameters.")
        if not isinstance(parameter, str):
            return self._symbols.parameter_index(parameter)
        if self.p_names.count(parameter) != 1:
            raise ValueError(f"No single parameter is named {parameter!r}. The names: {self.p_names[:10]}.")
        return self.p_names.index(parameter)


def _labels(nlp: Mapping[str, Any], given: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
    labels: dict[str, Sequence[str]] = {
        "x": entry_names(nlp["x"]),
        "p": entry_names(nlp["p"]),
        "g": numbered("g", nlp["g"].numel()),
    }
    for key, names in given.items():
        if key not in labels:
            raise ValueError(f"names may hold 'x', 'g' and 'p', not {key!r}.")
        if len(names) != len(labels[key]):
            raise ValueError(f"names[{key!r}] has {len(names)} entries, but {key} has {len(labels[key])}.")
        labels[key] = [str(name) for name in names] if isinstance(names, list | tuple | np.ndarray) else names
    return labels


def require_problem(problem: Any, verb: str) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"{verb} takes a ctopt.Problem, not {type(problem).__name__}. Build one with ctopt.Problem(nlp), "
            "Problem.from_opti(opti) or Problem.from_pyomo(model)."
        )
