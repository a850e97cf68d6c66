"""The canonical form that every front end produces and every algorithm reads."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .assembled import Assembled
from .assembly import Assembly
from .bounds import MovingBound
from .checks import checked_nlp, model_function, refuse_nan_constants
from .derivatives import differentiate
from .evaluation import Evaluator
from .functions import Functions, symbolic_inputs
from .numbers import as_vector, bound_vector, check_order, finite_vector, real_number
from .symbols import CasadiSymbols, NamedSymbols, Names, Symbols, entry_names, numbered, place_of

_ABSENT = {"lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf}


class Canonical:
    """The numbers, names and functions of a `Problem`, whose arguments it takes. Nothing changes it once it is made."""

    x0: Array
    p: Array
    lbx: Array
    ubx: Array
    lbg: Array
    ubg: Array
    given_scale: Array | float = 0.0
    """`x_scale` where the user gave it, and 0 elsewhere."""
    least_absent: dict[str, float]
    """For each of the four bounds, the smallest number that was given and was so large that it counts as none."""
    sense: float = 1.0
    """−1 if f is the negative of what the user maximises."""
    is_sized: Array | bool = False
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
        negated: bool = False,
    ) -> None:
        self.sense = -1.0 if negated else 1.0
        make: Callable[[], Functions]
        if isinstance(nlp, Assembly) and not derivatives:
            self.shapes, rows, make = dict.fromkeys("xpg"), nlp._graphs.wiring.rows, partial(Assembled, nlp._graphs)
        else:
            given, nlp = nlp, checked_nlp(nlp)
            self.shapes, rows = {key: getattr(given.get(key), "shape", None) for key in "xpg"}, nlp["g"].numel()
            make = partial(differentiate, model_function(nlp), derivatives or {})
        labels = _labels(nlp, rows, names or {})
        self.x_names, self.g_names, self.p_names = labels["x"], labels["g"], labels["p"]
        lam_g = type(nlp["x"]).sym("lam_g", rows)
        self.symbols: Symbols = CasadiSymbols(nlp["x"], nlp["p"], lam_g)
        self.x_scale = finite_vector("x_scale", x_scale, self.x_names, 1.0)
        if not np.all(self.x_scale > 0):
            raise ValueError(f"x_scale must be positive, but is not for {self.x_names[int(np.argmin(self.x_scale))]}.")
        self.given_scale = finite_vector("x_scale", x_scale, self.x_names, 0.0)
        self.moving_bounds: dict[str, MovingBound] = {}
        self.least_absent = {}
        self._assign({"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg})
        self.functions = make()
        f, g, _ = self.functions.evaluator.first(self.x0, self.p, 1.0, 0.0)
        if np.isnan(values := np.append(f, g)).any():
            refuse_nan_constants(self.functions.model, values, self.g_names)

    @property
    def evaluator(self) -> Evaluator:
        return self.functions.evaluator

    @property
    def nlp(self) -> dict[str, Any]:
        x, p = symbolic_inputs(self.functions.model)
        f, g = self.functions.model(x, p)
        return {"x": x, "p": p, "f": f, "g": g}

    def replace(self, p: Any = None, **numbers: Any) -> "Canonical":
        """As `Problem.replace`."""
        if isinstance(p, Mapping):
            changes, p = p, self.p.copy()
            for parameter, value in changes.items():
                index = self.parameter_index(parameter)
                p[index] = real_number(self.p_names[index], value)
        other = copy.copy(self)
        other._assign({key: value for key, value in (numbers | {"p": p}).items() if value is not None})
        return other

    def with_any_parameters(self, p: Any) -> "Canonical":
        """With values that may be NaN or infinite, as CasADi's solvers take them. For bounds that do not move."""
        other = copy.copy(self)
        other.p = as_vector("p", self._flattened("p", p), self.p.size, 0.0)
        return other

    def __copy__(self) -> "Canonical":
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"symbols": NamedSymbols(self.x_names, self.p_names, self.lbg.size)}

    def speaking(self, symbols: Symbols) -> "Canonical":
        """For a front end that has just made it, and has symbols of its own."""
        self.symbols = symbols
        return self

    def _assign(self, data: dict[str, Any]) -> None:
        data = {key: self._flattened(key, value) for key, value in data.items()}
        for key, names in ("x0", self.x_names), ("p", self.p_names):
            if key in data:
                setattr(self, key, finite_vector(key, data.pop(key), names))
        self.moving_bounds = {key: bound for key, bound in self.moving_bounds.items() if key not in data}
        for key, value in data.items():
            if isinstance(value, list | tuple) and any(isinstance(v, ca.SX | ca.MX) for v in value):
                value = ca.vertcat(*(_ABSENT[key] if v is None or v is np.ma.masked else v for v in value))
            if isinstance(value, ca.SX | ca.MX) and ca.symvar(value):
                self.moving_bounds[key] = MovingBound.of(key, self.symbols.function(value), len(self._names_of(key)))
            data[key] = value
        for key, function in self.moving_bounds.items():
            data[key] = function(self.p)[0]
        for key, value in data.items():
            vector, least = bound_vector(key, value, self._names_of(key), _ABSENT[key])
            setattr(self, key, vector)
            self.least_absent = self.least_absent | {key: least}
        if "lbx" in data or "ubx" in data:
            check_order("x", self.lbx, self.ubx, self.x_names)
        if "lbg" in data or "ubg" in data:
            check_order("g", self.lbg, self.ubg, self.g_names)

    def _flattened(self, key: str, value: Any) -> Any:
        """A matrix of symbols takes a matrix of numbers, in CasADi's order."""
        if isinstance(value, np.ndarray | ca.DM) and value.shape == self.shapes[key.strip("lub0")]:
            return ca.vec(value) if isinstance(value, ca.DM) else value.T.reshape(-1)
        return value

    def _names_of(self, bound: str) -> Sequence[str]:
        return self.x_names if bound.endswith("x") else self.g_names

    def with_sizes(self, sizes: Any) -> "Canonical":
        other, known = copy.copy(self), finite_vector("warm_start's x_scale", sizes, self.x_names, 0.0)
        other.x_scale, other.is_sized = np.where(known > 0, known, self.x_scale), known > 0
        return other

    def limits(self) -> tuple[Array, Array]:
        """Lower and upper bounds on the variables and then the rows."""
        return np.concatenate((self.lbx, self.lbg)), np.concatenate((self.ubx, self.ubg))

    def moving_limits(self, p: Array, direction: Array) -> tuple[Array, Array]:
        """The limits at `p`, and their derivatives in `direction`. Each has a row for lower and one for upper."""
        limits, n = np.array(self.limits()), self.x0.size
        rates = np.zeros_like(limits)
        for key, bound in self.moving_bounds.items():
            place = int(key.startswith("u")), slice(n) if key.endswith("x") else slice(n, None)
            value, rates[place], _ = bound(p, direction)
            limits[place] = np.where(np.isfinite(limits[place]), value, limits[place])
        return limits, rates

    def variant(self, functions: Functions, **data: Any) -> "Canonical":
        """A problem for internal use, with other functions. `data` is not checked."""
        other = copy.copy(self)
        other.__dict__.update(data, functions=functions, moving_bounds={})
        return other

    def part(self, functions: Functions, x: Array, sizes: Array, variables: Array, rows: Array) -> "Canonical":
        """A variant in some of the variables, from x. Its `rows` are among the variables and then the rows."""
        lower, upper = self.limits()

        def names(entries: Array) -> Names:
            return Names(entries.size, lambda: [self.name_of(index) for index in entries.tolist()])

        return self.variant(
            functions,
            x0=x[variables],
            x_scale=sizes[variables],
            given_scale=0.0,
            is_sized=False,
            p=np.zeros(0),
            lbx=lower[variables],
            ubx=upper[variables],
            lbg=lower[rows],
            ubg=upper[rows],
            x_names=names(variables),
            g_names=names(rows),
        )

    def name_of(self, index: int) -> str:
        """The name of a variable or, past the variables, of a row."""
        n = self.x0.size
        return self.x_names[index] if index < n else self.g_names[index - n]

    def parameter_index(self, parameter: Any) -> int:
        if not self.p.size:
            raise ValueError("The problem has no parameters.")
        if not isinstance(parameter, str):
            return self.symbols.parameter_index(parameter)
        return place_of(parameter, self.p_names, "parameter")


def _labels(nlp: Mapping[str, Any], rows: int, given: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
    labels: dict[str, Sequence[str]] = {
        "x": entry_names(nlp["x"]),
        "p": entry_names(nlp["p"]),
        "g": numbered("g", rows),
    }
    for key, names in given.items():
        if key not in labels:
            raise ValueError(f"names may hold 'x', 'g' and 'p', not {key!r}.")
        if len(names) != len(labels[key]):
            raise ValueError(f"names[{key!r}] has {len(names)} entries, but {key} has {len(labels[key])}.")
        labels[key] = [str(name) for name in names] if isinstance(names, list | tuple | np.ndarray) else names
    return labels
