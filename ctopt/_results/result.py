"""What `solve` returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array
from .._certificate.curvature import Curvature, Kind
from .._certificate.residuals import Residuals, measure
from .._certificate.sensitivity import parameter_multipliers, response, sensitivity
from .._kkt.newton import unknowns_at
from .._kkt.scaling import Scaling, choose_scaling
from .._kkt.system import Iterate, KKTSystem
from .._problem.canonical import Canonical
from .._problem.numbers import finite_vector
from .._problem.symbols import as_value
from . import archive, plots
from .records import Stage, Status, Violation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A point, in CasADi's signs (∇f + Jᵀ lam_g + lam_x = 0), with the verdict on it and the way there."""

    status: Status
    message: str
    x: Array
    f: float
    g: Array
    lam_x: Array
    lam_g: Array
    p: Array
    residuals: Residuals
    x_names: Sequence[str]
    g_names: Sequence[str]
    stages: tuple[Stage, ...] = ()
    extra: Mapping[str, Any] = field(default_factory=dict)
    """What was given to `save` as `extra`, for a result that was loaded."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """The `factorisations`, `solves` and `evaluations` that a solve took. They are not saved."""
    _kind: Kind | None = None
    _problem: Canonical | None = None
    _scaling: Scaling | None = None
    _saved_lam_p: Array | None = None
    _is_out_of_time: bool = False
    _broken_rows: Array | None = None

    @property
    def success(self) -> bool:
        """True only for a KKT point that passed the certificate."""
        return self.status == Status.CONVERGED

    @cached_property
    def kind(self) -> Kind | None:
        """None unless the point is a KKT point. That of a point from `Path.at` is found when it is first read."""
        if self._kind or not self.success:
            return self._kind
        with np.errstate(all="ignore"):
            return Curvature(*self._kkt_point("kind")).kind()

    @property
    def steps(self) -> int:
        """The number of steps in all stages."""
        return sum(stage.f.size - 1 for stage in self.stages)

    @property
    def lam_p(self) -> Array:
        """−df*/dp."""
        if self._saved_lam_p is not None:
            return self._saved_lam_p
        return parameter_multipliers(attached(self._problem, "lam_p"), self._iterate())

    def violations(self) -> list[Violation]:
        """The constraints that this point breaks, worst first relative to their terms. A success breaks none."""
        return [self._violation(row) for row in self._broken.tolist()]

    def value(self, expression: Any) -> float | Array:
        """An expression of the problem's symbols at this point: a float, or an array if it has more entries."""
        function = attached(self._problem, "value").symbols.function(expression)
        return as_value(function(self.x, self.p, self.lam_g))

    def sensitivity(self, parameters: Sequence[Any] | None = None) -> Array:
        """dx/dp, with a row for each variable. Raises ValueError where the derivative does not exist.

        It has a column for each of the `parameters`, by name or symbol, and by default for all.
        """
        if not self.success:
            raise ValueError(f"dx/dp needs a KKT point, but this solve ended as {self.status.value!r}.")
        problem = attached(self._problem, "sensitivity")
        if not isinstance(parameters, list | tuple | None):
            raise TypeError(f"parameters must be a list of names or symbols, not {parameters!r}.")
        chosen = range(self.p.size) if parameters is None else list(map(problem.parameter_index, parameters))
        with np.errstate(all="ignore"):
            return sensitivity(*self._kkt_point("sensitivity"), chosen)

    def response(self, gradient: Any = None, rows: Any = None) -> tuple[Array, Array]:
        """The first-order changes of x and lam_g if gradient · x is added to the cost, and `rows` to g.

        The active set stays as it is. Where the point is degenerate, it is one of the changes that are possible.
        Two matrices with equally many columns give a column for each, from one factorisation.
        """
        if not self.success:
            raise ValueError(f"response needs a KKT point, but this solve ended as {self.status.value!r}.")
        are_matrices = (
            all(isinstance(own, np.ndarray) and own.ndim == 2 for own in (gradient, rows))
            and gradient.shape[1] == rows.shape[1] > 1
        )
        forces = [
            np.append(finite_vector("gradient", first, self.x_names), finite_vector("rows", second, self.g_names))
            for first, second in (zip(gradient.T, rows.T) if are_matrices else [(gradient, rows)])
        ]
        with np.errstate(all="ignore"):
            of_x, of_lam_g = response(*self._kkt_point("response"), np.array(forces))
        return (of_x.T, of_lam_g.T) if are_matrices else (of_x[0], of_lam_g[0])

    def plot(self, horizontal: Any = None, vertical: Any = None) -> "Figure":
        """The stages and their events: the cost step by step, and the path in the plane of two quantities.

        Each is a variable's name or index, or an expression. By default the variables that move most.
        """
        chosen = plots.liveliest(self.stages, (horizontal, vertical))
        quantities = [plots.quantity(choice, self.x_names, self._problem) for choice in chosen]
        return plots.plot_stages(self.stages, quantities, self.p, self.lam_g)

    def save(self, path: str | os.PathLike[str], extra: Mapping[str, Any] | None = None) -> None:
        """Write a file for `ctopt.load`. `extra` may hold text, numbers, arrays, and lists and dicts of them."""
        content = archive.fields_of(self, skip=("extra", "counts")) | {"kind": self.kind, "lam_p": self.lam_p}
        archive.write(path, "result", content, self.extra if extra is None else extra)

    def __repr__(self) -> str:
        kind = f", {self.kind.value}" if self.kind else ""
        return f"Result({self.status.value}{kind}, f={self.f:.10g})"

    def __str__(self) -> str:
        shown = [f"{self.x_names[i]} = {self.x[i]:.8g}" for i in range(min(self.x.size, 6))]
        more = f", and {self.x.size - 6} more" if self.x.size > 6 else ""
        return "\n".join(
            (
                f"{self.status.value}: {self.message}",
                f"  f = {self.f:.10g}",
                f"  {', '.join(shown)}{more}",
                "  " + ", ".join(f"{name} {value:.1e}" for name, value in vars(self.residuals).items()),
                f"  stages {len(self.stages)}, steps {self.steps}",
            )
        )

    @property
    def _broken(self) -> Array:
        if self.success or self._broken_rows is not None:
            return np.zeros(0, int) if self._broken_rows is None else self._broken_rows
        problem = attached(self._problem, "violations")
        with np.errstate(all="ignore"):
            return measure(problem, choose_scaling(problem, self.x, solved=True), self._iterate()).broken_rows()

    def _violation(self, row: int) -> Violation:
        problem = attached(self._problem, "violations")
        amount = abs(self.g[row] - np.clip(self.g[row], problem.lbg[row], problem.ubg[row]))
        return Violation(self.g_names[row], float(amount), int(row))

    def _iterate(self) -> Iterate:
        return Iterate(self.x, self.lam_x, self.lam_g)

    def _kkt_point(self, purpose: str) -> tuple[KKTSystem, Array]:
        problem = attached(self._problem, purpose)
        system = KKTSystem(problem, self._scaling or choose_scaling(problem, self.x, solved=True))
        return system, unknowns_at(system, self._iterate())


def attached(problem: Canonical | None, what: str) -> Canonical:
    if problem is None:
        raise ValueError(f"{what} needs the problem, which a file does not hold: use ctopt.load(path, problem).")
    return problem
