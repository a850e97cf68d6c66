"""The options of `casadi.nlpsol`, as a `Problem`'s derivatives and a solve's settings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._problem.derivatives import QUASI_NEWTON
from . import option_names
from .options import Settings, read_options, unknown_option, with_ipopt_defaults

_HONOURED = (
    *("print_time", "error_on_fail", "calc_lam_p", "jac_g", "hess_lag", "discrete", "expand"),
    *("jit", "compiler", "jit_options", "iteration_callback", "iteration_callback_step"),
)
_ALREADY_SO = (
    *("record_time", "verbose", "show_eval_warnings", "bound_consistency", "calc_lam_x", "calc_multipliers"),
    *("detect_simple_bounds", "equality", "calc_f", "calc_g", "clip_inactive_lam", "no_nlp_grad"),
)


class SolverOptions(NamedTuple):
    own: dict[str, Any]
    """CasADi's."""
    settings: Settings
    as_ipopt: bool

    @classmethod
    def read(cls, opts: Mapping[str, Any], as_ipopt: bool = False) -> "SolverOptions":
        own, inner = _split(opts)
        inner = with_ipopt_defaults(inner) if as_ipopt else inner
        if np.any(own.get("discrete", False)):
            raise ValueError("The option 'discrete' asks for integer variables, and ctopt solves smooth problems.")
        return cls(own, read_options(inner, [key for key in own if key not in _HONOURED + _ALREADY_SO]), as_ipopt)

    @property
    def derivatives(self) -> dict[str, Any]:
        found: dict[str, Any] = {key: self.own[key] for key in ("jac_g", "hess_lag", "expand") if key in self.own}
        if self.own.get("jit"):
            found["jit"] = {"jit": True} | {
                key: self.own[key] for key in ("compiler", "jit_options") if key in self.own
            }
        return found | ({"hess_lag": QUASI_NEWTON} if self.settings.quasi_newton else {})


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
        elif group in option_names.CASADI:
            own[group] = own.get(group, {}) | {rest: value} if rest else value
        else:
            raise unknown_option(key, [*option_names.CASADI, *(f"ipopt.{name}" for name in option_names.IPOPT)])
    return own, inner
