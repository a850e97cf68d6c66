"""The problem as users hold it. The algorithms work on its canonical form."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

import casadi as ca
import numpy as np

from .._arrays import Array
from .canonical import Canonical

T = TypeVar("T")


class _Shown(Generic[T]):
    """An attribute of the canonical form."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, problem: "Problem | None", owner: type) -> T:
        return self if problem is None else getattr(problem._canonical, self._name)  # type: ignore[return-value]

    def __set__(self, problem: "Problem", value: T) -> None:
        problem._canonical = copy.copy(problem._canonical)  # results share the old one
        setattr(problem._canonical, self._name, value)


class Problem:
    """Minimise f(x, p) subject to lbx ≤ x ≤ ubx and lbg ≤ g(x, p) ≤ ubg.

    `nlp` and the numbers mean what they mean to `casadi.nlpsol`. `nlp` may also be an `Assembly`, and a bound an
    expression of nlp["p"]. `x_scale` is a hint at the typical size of each variable, or None for one without.
    `names` may give lists of labels under "x", "g" and "p", for messages and plots.
    `derivatives` may give `jac_g` and `hess_lag` as for `casadi.nlpsol`; the rest comes from CasADi's AD.
    Its `hess_lag` may be "quasi-newton", and it may have `expand` and `jit`, again as for `casadi.nlpsol`.
    If f is the negative of something that is maximised, `negated` makes the progress bar show that.

    A problem never changes: `replace` makes one with other numbers and the same derivatives.
    """

    x0, p, x_scale = _Shown[Array](), _Shown[Array](), _Shown[Array]()
    lbx, ubx, lbg, ubg = _Shown[Array](), _Shown[Array](), _Shown[Array](), _Shown[Array]()
    x_names, g_names, p_names = _Shown[Sequence[str]](), _Shown[Sequence[str]](), _Shown[Sequence[str]]()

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
        self._canonical = Canonical(
            nlp,
            x0=x0,
            p=p,
            lbx=lbx,
            ubx=ubx,
            lbg=lbg,
            ubg=ubg,
            x_scale=x_scale,
            names=names,
            derivatives=derivatives,
            negated=negated,
        )

    @classmethod
    def from_opti(cls, opti: ca.Opti) -> "Problem":
        """The problem that an Opti holds now, with its guesses and parameter values."""
        from .opti import read_opti

        arguments, symbols = read_opti(opti)
        return cls._of(Canonical(**arguments).speaking(symbols))

    @classmethod
    def from_pyomo(cls, model: Any) -> "Problem":
        """The active part of a Pyomo model. Mutable Params and fixed variables become parameters."""
        from .pyomo_model import PyomoModel

        converted = PyomoModel(model)
        if not converted.variables:
            raise ValueError("The active part of the model has no free variable.")
        return cls._of(Canonical(**converted.arguments).speaking(converted))

    @property
    def nlp(self) -> dict[str, Any]:
        """The problem as a dict for `casadi.nlpsol`."""
        return self._canonical.nlp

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
        return self._of(self._canonical.replace(x0=x0, p=p, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg))

    def __repr__(self) -> str:
        equalities = int(np.count_nonzero(self.lbg == self.ubg))
        return (
            f"Problem({self.x0.size} variables, {equalities} equalities, "
            f"{self.lbg.size - equalities} inequalities, {self.p.size} parameters)"
        )

    @classmethod
    def _of(cls, canonical: Canonical) -> "Problem":
        problem = object.__new__(cls)
        problem._canonical = canonical
        return problem


def canonical_of(problem: Any, verb: str) -> Canonical:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"{verb} takes a ctopt.Problem, not {type(problem).__name__}. Build one with ctopt.Problem(nlp), "
            "Problem.from_opti(opti) or Problem.from_pyomo(model)."
        )
    return problem._canonical
