"""A stand-in for `casadi.nlpsol`."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from .._problem.numbers import finite_vector
from .._problem.problem import Problem
from .._results.result import Result
from . import option_names
from .options import RETURN_STATUS, read_options, timed_out, unknown_option

_INPUTS = {
    "x0": 0,
    "p": 0,
    "lbx": -np.inf,
    "ubx": np.inf,
    "lbg": -np.inf,
    "ubg": np.inf,
    "lam_x0": 0,
    "lam_g0": 0,
}
_HONOURED = ("print_time", "error_on_fail", "calc_lam_p", "jac_g", "hess_lag", "discrete")
_ALREADY_SO = ("expand", "record_time", "verbose", "show_eval_warnings", "bound_consistency", "calc_lam_x")


def nlpsol(name: str, nlp: Any, opts: Any = None, *more: Any) -> "Solver":
    """A solver that is called like the one from `casadi.nlpsol(name, "ipopt", nlp, opts)`.

    The plug-in's name may be left in: `nlpsol(name, "ipopt", nlp, opts)` works too.
    """
    if isinstance(nlp, str):
        nlp, opts, more = opts, more[0] if more else None, more[1:]
    if more or not isinstance(name, str) or not isinstance(opts, Mapping | None):
        raise TypeError("The call is ctopt.nlpsol(name, nlp, opts), with a str and two dicts.")
    return Solver(name, nlp, opts or {})


class Solver:
    """Call it with x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0. Nothing is rebuilt between calls."""

    def __init__(self, name: str, nlp: Any, opts: Mapping[str, Any]) -> None:
        self._name = name
        self._options, inner = _split(opts)
        if np.any(self._options.get("discrete", False)):
            raise ValueError("The option 'discrete' asks for integer variables, and ctopt solves smooth problems.")
        self._settings = read_options(inner, [key for key in self._options if key not in _HONOURED + _ALREADY_SO])
        derivatives: dict[str, Any] = {key: self._options[key] for key in ("jac_g", "hess_lag") if key in self._options}
        if isinstance(nlp, ca.Function):
            nlp = _as_dict(nlp)
        self._problem = Problem(nlp, derivatives=derivatives)
        self._seconds = 0.0, 0.0
        self.result: Result | None = None
        """The full Result of the last call."""

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        if ordered and (named or len(ordered) != len(_INPUTS)):
            raise TypeError(f"Give the inputs by name, or all of them in this order: {', '.join(_INPUTS)}.")
        return tuple(self.call(dict(zip(_INPUTS, ordered))).values()) if ordered else self.call(named)

    def call(self, inputs: Mapping[str, Any]) -> dict[str, ca.DM]:
        began = time.perf_counter(), time.process_time()
        data: dict[str, Any] = dict(_INPUTS)
        for key, value in inputs.items():
            if key not in _INPUTS:
                raise TypeError(f"{key!r} is not an input. The inputs are {', '.join(_INPUTS)}.")
            empty = value.is_empty() if isinstance(value, ca.DM) else isinstance(value, list | tuple) and not value
            data[key] = _INPUTS[key] if value is None or empty else value
        lam_x = finite_vector("lam_x0", data.pop("lam_x0"), self._problem.x_names)
        lam_g = finite_vector("lam_g0", data.pop("lam_g0"), self._problem.g_names)
        problem = self._problem.replace(**data)
        warm: Any = None
        if lam_x.any() or lam_g.any():
            warm = {"x": problem.x0, "lam_x": lam_x, "lam_g": lam_g}
            warm = replace(self.result, **warm) if self.result else warm  # which brings its scaling
        self.result = result = self._settings.solve(problem, warm)
        lam_p = result.lam_p if self._options.get("calc_lam_p", True) else np.zeros(problem.p.size)
        self._seconds = time.perf_counter() - began[0], time.process_time() - began[1]
        if self._options.get("print_time"):
            print(f"{self._name}: {result.steps} steps, {1e3 * self._seconds[0]:.2f} ms")
        if self._options.get("error_on_fail") and not result.success:
            raise RuntimeError(f"{self._name} failed: {result.message}")
        outputs: dict[str, Any] = {
            "x": result.x,
            "f": result.f,
            "g": result.g,
            "lam_x": result.lam_x,
            "lam_g": result.lam_g,
        }
        return {key: ca.DM(np.ravel(value).tolist()) for key, value in (outputs | {"lam_p": lam_p}).items()}

    def stats(self) -> dict[str, Any]:
        """Of the last call. `return_status` is in IPOPT's words; `status` and `message` are ctopt's."""
        result = self.result
        if result is None:
            raise RuntimeError("There are no stats before the solver has been called.")
        return {
            "success": result.success,
            "return_status": "Maximum_WallTime_Exceeded" if timed_out(result) else RETURN_STATUS[result.status],
            "iter_count": result.steps,
            "t_wall_total": self._seconds[0],
            "t_proc_total": self._seconds[1],
            "status": result.status.value,
            "message": result.message,
        }

    def name(self) -> str:
        return self._name


def _as_dict(function: ca.Function) -> dict[str, ca.MX]:
    if (function.n_in(), function.n_out()) != (2, 2):
        raise ValueError(f"An NLP given as a Function must map (x, p) to (f, g), but this is {function}.")
    inputs = function.mx_in()
    return dict(zip("xpfg", [*inputs, *function.call(inputs)]))


def _split(opts: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """CasADi's own options, and those of the solver, whether nested or dotted."""
    own: dict[str, Any] = {}
    inner: dict[str, Any] = {}
    for key, value in opts.items():
        group, _, rest = key.partition(".")
        if group in ("ipopt", "ctopt"):
            if not rest and not isinstance(value, Mapping):
                raise TypeError(f"The option {key!r} must be a dict, not {value!r}.")
            inner.update({rest: value} if rest else value)
        elif key in option_names.CASADI:
            own[key] = value
        else:
            raise unknown_option(key, [*option_names.CASADI, *(f"ipopt.{name}" for name in option_names.IPOPT)])
    return own, inner
