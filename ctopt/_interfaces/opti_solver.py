"""ctopt behind a `casadi.Opti`, whose own solver must be a C++ plug-in."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .._problem.opti import read_opti
from .._results.records import Progress, Status
from .nlpsol import Solver, made
from .solver_inputs import INPUTS, as_runtime_errors
from .solver_stats import stats


class OptiSolver:
    """What `opti.solver("ipopt", ...)` has chosen. The problem is built again only when the Opti has changed."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = {key: dict(own) if isinstance(own, Mapping) else own for key, own in options.items()}
        self.solver: Solver | None = None
        self._parts: list[ca.MX] = []
        self._is_borrowed = False
        self._stats: Callable[[], dict[str, Any]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return OptiSolver, (self.options,)

    def for_copy(self) -> "OptiSolver":
        """For a copy of the Opti. It keeps the stats as they are now, and gets a solver of its own when it solves."""
        other = OptiSolver(self.options)
        other.solver, other._parts, other._is_borrowed = self.solver, self._parts, True
        if self._is_borrowed:
            other._stats = self._stats
        elif self.solver and self.solver.result:
            other._stats = partial(stats, self.solver.result, self.solver._effort)
        return other

    def stats(self) -> dict[str, Any]:
        assert self.solver
        return self._stats() if self._is_borrowed and self._stats else self.solver.stats()

    def built(self, opti: ca.Opti) -> Solver:
        if (advanced := ca.OptiAdvanced(opti)).problem_dirty():
            advanced.bake()
        parts = [opti.x, opti.p, opti.f, opti.g, opti.lbg, opti.ubg]
        if self.solver is None or list(map(hash, parts)) != list(map(hash, self._parts)):
            with as_runtime_errors():
                arguments = read_opti(opti, needs_values=False)[0]
            details = {key: arguments[key] for key in ("x_scale", "names")}
            self.solver, self._parts = made("solver", arguments["nlp"], self.options, True, **details), parts
        elif self._is_borrowed:
            self.solver = copy.copy(self.solver)
        self._is_borrowed = False
        return self.solver

    def solve(self, opti: ca.Opti, callback: ca.OptiCallback | None, accepts_limit: bool) -> "Solution":
        solver, data = self.built(opti), inputs_of(opti)

        def watch(progress: Progress) -> None:
            assert callback is not None
            _store(opti, progress.x, np.zeros(opti.ng))
            callback.call(progress.step)

        answer = solver.answer(data, None if callback is None else watch)
        _store(opti, answer["x"], answer["lam_g"])
        stats = solver.stats()
        if not (stats["success"] or (accepts_limit and stats["status"] == Status.LIMIT)):
            raise RuntimeError(
                f"Solver failed. You may use opti.debug.value to investigate the latest values of variables. "
                f"return_status is '{stats['return_status']}'. {stats['message']}"
            )
        return Solution(opti, stats)

    def to_function(self, opti: ca.Opti, name: str, inputs: Sequence[Any], outputs: Sequence[Any], *rest: Any) -> Any:
        """Symbols that are not among the `inputs` keep their present guesses and values."""
        solver, given = copy.copy(self.built(opti)), {hash(own) for own in ca.symvar(ca.veccat(ca.MX(0, 1), *inputs))}
        numbers = read_opti(opti, needs_values=False)[1].numbers

        def filled(vector: ca.MX) -> ca.MX:
            parts = [own if hash(own) in given else numbers(own) for own in ca.symvar(vector)]
            if any(not isinstance(own, ca.MX) and np.isnan(own.full()).any() for own in parts):
                raise RuntimeError("A parameter has no value. Use opti.set_value, or list it among the inputs.")
            return ca.vertcat(ca.MX(0, 1), *(ca.vec(own.nz[:]) for own in parts))

        x, p, lam_g = (ca.MX(0, 1) if own.is_empty() else own for own in (opti.x, opti.p, opti.lam_g))
        values = filled(p)
        lbg, ubg = ca.Function("bounds", [p], [opti.lbg, opti.ubg]).call([values])
        answer = solver._graph(x0=filled(x), p=values, lbg=lbg, ubg=ubg, lam_g0=filled(lam_g))
        results = ca.Function("results", [x, p, lam_g], list(outputs)).call([answer["x"], values, answer["lam_g"]])
        function = ca.Function(name, list(inputs), results, *rest)
        vars(function)["stats"] = solver.stats
        return function


def inputs_of(opti: ca.Opti) -> dict[str, Any]:
    """Those of a solver, without Opti's linear scaling."""
    advanced = ca.OptiAdvanced(opti)
    advanced.solve_prepare()
    data = {key: own.full().ravel() for key, own in advanced.arg().items()}
    scale, offset, rows, cost = _scales(opti)
    unscaled = {"x0": data["x0"] * scale + offset, "p": data["p"], "lam_g0": data["lam_g0"] / rows * cost}
    return INPUTS | unscaled | {"lbg": data["lbg"] * rows, "ubg": data["ubg"] * rows}


def show_infeasibilities(opti: ca.OptiAdvanced, tol: float = 0.0, *options: Any) -> None:
    """Opti's own asks its solver."""
    g, lower, upper = (np.atleast_1d(opti.value(own)) for own in (opti.g, opti.lbg, opti.ubg))
    violations = np.maximum(lower - g, g - upper)
    print(f"Violated constraints (tol {tol:g}), in order of declaration:")
    for row in np.flatnonzero(~(violations <= tol)).tolist():
        print(f"------- i = {row}/{g.size} ------")
        print(f"{lower[row]:g} <= {g[row]:g} <= {upper[row]:g} (viol {violations[row]:g})")
        print(opti.g_describe(row, *options))


def _scales(opti: ca.Opti) -> tuple[Array, Array, Array, float]:
    scale, offset, rows = (
        own.full().ravel() for own in (opti.x_linear_scale, opti.x_linear_scale_offset, opti.g_linear_scale)
    )
    return scale, offset, rows, opti.f_linear_scale


def _store(opti: ca.Opti, x: Array, lam_g: Array) -> None:
    scale, offset, rows, cost = _scales(opti)
    values = {"x": (x - offset) / scale, "lam_g": lam_g * rows / cost}
    ca.OptiAdvanced(opti).res({key: ca.DM(own.tolist()) for key, own in values.items()})


class Solution(ca.OptiSol):
    """An OptiSol cannot be constructed from Python. Like one, this holds a copy of the Opti."""

    def __init__(self, opti: ca.Opti, stats: dict[str, Any]) -> None:
        self._snapshot, self._stats = opti.copy(), stats

    @property
    def opti(self) -> ca.Opti:
        return self._snapshot

    def value(self, *arguments: Any) -> Any:
        return self._snapshot.value(*arguments)

    def value_variables(self) -> list[ca.MX]:
        return self._snapshot.value_variables()

    def value_parameters(self) -> list[ca.MX]:
        return self._snapshot.value_parameters()

    def stats(self) -> dict[str, Any]:
        return dict(self._stats)

    def __repr__(self) -> str:
        return f"OptiSol({self._stats['message']})"

    __str__ = __repr__
