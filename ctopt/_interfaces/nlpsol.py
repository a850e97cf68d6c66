"""A stand-in for `casadi.nlpsol`."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .._kkt.system import Iterate
from .._problem.canonical import Canonical
from .._problem.domain import is_hessian_wrong
from .._problem.numbers import finite_vector
from .._problem.warning import warn
from .._results.records import Progress, Status
from .._results.result import Result
from .._results.verdict import failure
from . import solver_graphs
from .solver_inputs import INPUTS, OUTPUTS, SolverTypeError, as_dict, as_runtime_errors, cases, has_nan, with_defaults
from .solver_options import SolverOptions
from .solver_stats import Effort, History, stats

# A graph holds only the C++ half of a solver, and nothing tells when it lets go. So those in graphs are kept for good.
_in_graphs: list["Solver"] = []


def nlpsol(name: str, nlp: Any, opts: Any = None, *more: Any) -> "Solver":
    """A `casadi.Function` like the one from `casadi.nlpsol(name, "ipopt", nlp, opts)`.

    The plug-in's name may be left in: `nlpsol(name, "ipopt", nlp, opts)` works too.
    """
    if isinstance(nlp, str):
        nlp, opts, more = opts, more[0] if more else None, more[1:]
    if more or not isinstance(name, str) or not isinstance(opts, Mapping | None):
        raise TypeError("The call is ctopt.nlpsol(name, nlp, opts), with a str and two dicts.")
    return made(name, nlp, opts or {}, as_ipopt=False)


def in_place_of_ipopt(name: str, plugin: str, nlp: Any, opts: Any = None) -> "Solver":
    return made(name, nlp, opts or {}, as_ipopt=True)


def made(name: str, nlp: Any, opts: Mapping[str, Any], as_ipopt: bool, **details: Any) -> "Solver":
    """`details` are further arguments of the problem. One without variables gets a hidden one, which is fixed."""
    with as_runtime_errors():
        nlp, options = as_dict(nlp), SolverOptions.read(opts, as_ipopt)
        kinds = (
            [type(own) for own in nlp.values() if isinstance(own, ca.SX | ca.MX)] if isinstance(nlp, Mapping) else []
        )
        if kinds and 0 in getattr(nlp.get("x", np.zeros(0)), "shape", ()):
            return Solver(name, Canonical({**nlp, "x": kinds[0].sym("none")}, lbx=0, ubx=0), options, 0)
        problem = Canonical(nlp, **details, derivatives=options.derivatives)
        return Solver(name, problem, options, problem.x0.size)


def _on_the_graph(name: str) -> Callable[..., Any]:
    """CasADi ignores a Callback's default inputs, so new functions are made from a wrapper that has them."""

    @wraps(getattr(ca.Function, name))
    def method(self: "Solver", *arguments: Any) -> Any:
        serial = ["serial" if isinstance(own, str) and own in ("thread", "openmp") else own for own in arguments]
        return getattr(self._graph, name)(*serial)

    return method


class Solver(ca.Callback):
    """Call it with x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0. Nothing is rebuilt between calls."""

    def __init__(self, name: str, problem: Canonical, options: SolverOptions, variables: int) -> None:
        super().__init__()
        self._name, self._problem, self._options, self._variables = name, problem, options, variables
        self._history: History | None = None
        """Of the solve in progress, if a callback may ask for it."""
        self._effort = Effort(0.0, 0.0, 0, 0)
        self.result: Result | None = None
        """The full Result of the last call."""
        self.construct(name if ca.Function.check_name(name) else "solver", {})

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        if ordered and (named or len(ordered) != len(INPUTS)):
            raise SolverTypeError(f"Give the inputs by name, or all of them in this order: {', '.join(INPUTS)}.")
        return tuple(self.call(ordered)) if ordered else self.call(named)

    def call(self, inputs: Mapping[str, Any] | Sequence[Any], *inlining: bool) -> Any:
        if not isinstance(inputs, Mapping):
            return list(self._outputs(dict(zip(INPUTS, inputs))).values())
        outputs = self._outputs(inputs)
        return dict(sorted(outputs.items())) if self._options.as_ipopt else outputs  # in the order of CasADi's dict

    def _outputs(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        data = with_defaults(inputs)
        if any(isinstance(own, ca.MX | ca.SX) and not own.is_constant() for own in data.values()):
            return dict(zip(OUTPUTS, self._graph.call(list(data.values()))))
        answers = [self.answer(case) for case in cases(data, self._shapes)]
        if len(answers) == 1:
            return {key: ca.DM(own.tolist()) for key, own in answers[0].items()}
        return {key: ca.DM(np.column_stack([answer[key] for answer in answers])) for key in OUTPUTS}

    def answer(self, data: dict[str, Any], callback: Callable[[Progress], Any] | None = None) -> dict[str, Array]:
        """For numbers under all the inputs' names."""
        began, own = (time.perf_counter(), time.process_time()), self._options.own
        is_undefined = self._options.as_ipopt and has_nan(data["x0"])
        with as_runtime_errors():
            problem, warm = self.posed(data | {"x0": 0, "lam_x0": 0, "lam_g0": 0} if is_undefined else data)
        calls, callback = problem.evaluator.calls, callback or self._watcher(problem)
        self._history = history = History(problem, callback) if callback else None
        try:
            settings = self._options.settings
            result = _undefined_start(problem) if is_undefined else settings.solve(problem, warm, history, began[0])
        finally:
            self._history = None
        self.result = result
        lam_p = result.lam_p if own.get("calc_lam_p", True) and problem.p.size else np.zeros(problem.p.size)
        firsts, seconds = np.maximum(np.subtract(problem.evaluator.calls, calls), 0).tolist()
        self._effort = Effort(time.perf_counter() - began[0], time.process_time() - began[1], firsts, seconds)
        if own.get("print_time"):
            print(f"{self._name}: {result.steps} steps, {1e3 * self._effort.wall:.2f} ms")
        if own.get("error_on_fail") and not result.success:
            raise RuntimeError(f"{self._name} failed: {result.message}")
        x, lam_x = result.x[: self._variables], result.lam_x[: self._variables]
        return dict(zip(OUTPUTS, (x, np.array([result.f]), result.g, lam_x, result.lam_g, lam_p)))

    def posed(self, data: dict[str, Any]) -> tuple[Canonical, Any]:
        """The problem that these inputs state, and their warm start if they have multipliers."""
        lam_x = finite_vector("lam_x0", data["lam_x0"], self._problem.x_names)
        lam_g = finite_vector("lam_g0", data["lam_g0"], self._problem.g_names)
        numbers = {key: data[key] for key in ("lbg", "ubg", *("x0", "lbx", "ubx") * bool(self._variables))}
        problem = self._problem.replace(**numbers).with_any_parameters(data["p"])
        derivatives = self._options.derivatives
        if self.result is None and isinstance(derivatives.get("hess_lag"), ca.Function) and is_hessian_wrong(problem):
            warn("hess_lag is not the exact Hessian of the Lagrangian, which ctopt needs. It uses CasADi's instead.")
            del derivatives["hess_lag"]
            self._problem = Canonical(problem.nlp, derivatives=derivatives)
            problem = self._problem.replace(**numbers).with_any_parameters(data["p"])
        if not (lam_x.any() or lam_g.any()):
            return problem, None
        warm: Any = {"x": problem.x0, "lam_x": lam_x, "lam_g": lam_g}
        return problem, replace(self.result, **warm) if self.result else warm  # which brings its scaling

    def stats(self, memory: int = 0) -> dict[str, Any]:
        """Of the last call, or in a callback of this one so far.

        `return_status` is in IPOPT's words; `status` and `message` are ctopt's.
        """
        if self._history is not None:
            return self._history.stats()
        if self.result is None:
            raise RuntimeError("There are no stats before the solver has been called.")
        return stats(self.result, self._effort)

    def name(self) -> str:
        return self._name

    def oracle(self) -> ca.Function:
        return solver_graphs.oracle(self._problem.nlp)

    def get_function(self, name: str | None = None) -> Any:
        return list(solver_graphs.NLP_FUNCTIONS) if name is None else solver_graphs.nlp_function(self.oracle(), name)

    def has_function(self, name: str) -> bool:
        return name in solver_graphs.NLP_FUNCTIONS

    def default_in(self, index: int) -> float:
        return float(list(INPUTS.values())[index])

    def generate_dependencies(self, *arguments: Any) -> None:
        raise NotImplementedError("ctopt generates no C code. To compile the model, use the option jit.")

    map, mapaccum, mapsum, fold = (_on_the_graph(name) for name in ("map", "mapaccum", "mapsum", "fold"))
    factory, wrap, slice = (_on_the_graph(name) for name in ("factory", "wrap", "slice"))
    jacobian, forward, reverse = (_on_the_graph(name) for name in ("jacobian", "forward", "reverse"))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _restored, (self._name, self._problem, self._options, self._variables, self.result, self._effort)

    def __copy__(self) -> "Solver":
        return _restored(self._name, self._problem, self._options, self._variables, self.result, self._effort)

    def __deepcopy__(self, memo: Any = None) -> "Solver":
        return self.__copy__()

    @cached_property
    def _graph(self) -> ca.Function:
        _in_graphs.append(self)
        inputs = self.mx_in()
        outputs, defaults = ca.Function.call(self, inputs), [float(own) for own in INPUTS.values()]
        return ca.Function(
            ca.Function.name(self), inputs, outputs, list(INPUTS), list(OUTPUTS), {"default_in": defaults}
        )

    def _watcher(self, problem: Canonical) -> Callable[[Progress], bool] | None:
        """The steps between two points of a curve have no multipliers to show."""
        function: Any = self._options.own.get("iteration_callback")
        every = self._options.own.get("iteration_callback_step")

        def watch(progress: Progress) -> bool:
            if progress.step % (every or 1):
                return False
            g = problem.evaluator.first(progress.x, problem.p, 1.0, 0.0)[1]
            values = [progress.x, progress.f, g.copy(), 0, 0, 0]
            return bool(function.call([own if function.nnz_in(k) else [] for k, own in enumerate(values)])[0])

        return None if function is None else watch

    # What CasADi asks of a Callback.

    def get_n_in(self) -> int:
        return len(INPUTS)

    def get_n_out(self) -> int:
        return len(OUTPUTS)

    def get_name_in(self, index: int) -> str:
        return list(INPUTS)[index]

    def get_name_out(self, index: int) -> str:
        return OUTPUTS[index]

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._sparsity(self.get_name_in(index))

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._sparsity(OUTPUTS[index])

    def _sparsity(self, name: str) -> ca.Sparsity:
        sizes = {"x": self._variables, "g": self._problem.lbg.size, "p": self._problem.p.size, "f": 1}
        return ca.Sparsity.dense(sizes[name.rstrip("0")[-1]])

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, int]]:
        """Those of the inputs, which are matrices where the user's symbols are."""
        stated = self._problem.shapes
        return {key: stated[key.rstrip("0")[-1]] or self._sparsity(key).shape for key in INPUTS}

    def eval(self, arguments: list[ca.DM]) -> list[ca.DM]:
        return list(self.call(arguments))

    def has_forward(self, count: int) -> bool:
        return True

    def has_reverse(self, count: int) -> bool:
        return True

    def get_forward(self, count: int, *naming: Any) -> ca.Function:
        return self._derivative(False, count, *naming)

    def get_reverse(self, count: int, *naming: Any) -> ca.Function:
        return self._derivative(True, count, *naming)

    def _derivative(self, is_reverse: bool, *arguments: Any) -> ca.Function:
        if self._problem.evaluator.lacks_parameter_derivatives(self._problem.x0, self._problem.p):
            warn(
                f"CasADi lacks some of the model's derivatives by p, so those of {self._name} by the same parameters "
                "are wrong. Make the interpolant with the option inline, or use solver.result.sensitivity()."
            )
        return solver_graphs.derivative(self, self.oracle(), is_reverse, *arguments)


def _undefined_start(problem: Canonical) -> Result:
    """IPOPT fails without raising, so that a loop goes on after a sample that gave NaN."""
    with np.errstate(all="ignore"):
        return failure(problem, Iterate.cold(problem, problem.x0), Status.INVALID_NUMBER, "x0 is NaN or infinite.")


def solver_within(function: ca.Function) -> Solver | None:
    """The one solver of ours that a graph calls, if it calls just one."""
    called = {hash(inner) for inner in function.find_functions()} if function.is_a("MXFunction") else ()
    found = [solver for solver in _in_graphs if ca.Function.__hash__(solver) in called]
    return found[0] if len(found) == 1 else None


def _restored(name: str, problem: Canonical, options: SolverOptions, variables: int, *last: Any) -> Solver:
    solver = Solver(name, problem, options, variables)
    solver.result, solver._effort = last
    return solver
