"""Setting up the augmented system: the monitors, a start on the equalities, and the degrees of freedom."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy

from ..._arrays import Array, largest
from ..._kkt.scaling import choose_scaling
from ..._kkt.system import KKTSystem
from ..._problem.canonical import Canonical
from ..._problem.derivatives import with_rows
from ..._problem.numbers import bound_vector
from ..._problem.symbols import place_of
from ..._results.records import Status
from ..run import Halt, Run
from ..simultaneous import solve_simultaneously
from .augmented import COST, ON_CONSTRAINT, Augmented, Parameter
from .stage import Domain

DEPENDENT = 1e-7  # a unit row with less than this outside the span of the others depends on them


def augment(problem: Canonical, monitors: Mapping[str, Any], x: Array) -> tuple[Augmented, Array]:
    """The system with a free row for each monitor, and its scaled values at x."""
    extended = _with_monitors(problem, monitors)
    system = KKTSystem(extended, choose_scaling(extended, x, fit=False))
    values = system.values_at(x)
    if not np.isfinite(values).all():
        name = extended.name_of(int(np.argmin(np.isfinite(values))))
        raise Halt(Status.INVALID_NUMBER, f"{name} is not finite at the start.")
    first = x.size + problem.lbg.size
    entries = {name: first + k for k, name in enumerate(monitors)}
    return Augmented(system, entries, problem.lbg.size, values), values


def _with_monitors(problem: Canonical, monitors: Mapping[str, Any]) -> Canonical:
    if not monitors:
        return problem
    x, p = ca.MX.sym("x", problem.x0.size), ca.MX.sym("p", problem.p.size)
    rows = []
    for name, monitor in monitors.items():
        if not isinstance(name, str) or name in ("", "f"):
            raise ValueError(f"A monitor needs a name of its own, not {name!r}: 'f' is the cost.")
        if isinstance(monitor, str):
            if monitor not in problem.x_names:
                raise ValueError(f"{monitor!r} is neither a monitor nor the name of a variable.")
            monitor = place_of(monitor, problem.x_names, "variable")
        rows.append(x[monitor] if isinstance(monitor, int) else problem.symbols.function(monitor)(x, p, 0))
        if not rows[-1].is_scalar():
            raise ValueError(f"The monitor {name!r} has {rows[-1].numel()} entries, but it must be a scalar.")
    functions = with_rows(problem.functions, ca.Function("monitors", [x, p], [ca.vertcat(*rows)]))
    free = np.full(len(rows), np.inf)
    lbg, ubg = np.append(problem.lbg, -free), np.append(problem.ubg, free)
    return problem.variant(functions, lbg=lbg, ubg=ubg, g_names=[*problem.g_names, *monitors])


def on_equalities(problem: Canonical, held: Mapping[str, Any], run: Run) -> Array:
    """A point near the start that meets the equalities, if possible with the `held` monitors unchanged."""
    x = problem.x0.clip(problem.lbx, problem.ubx)
    equality = problem.lbg == problem.ubg
    system = KKTSystem(problem, choose_scaling(problem, x, fit=False))
    if largest((system.values_at(x) - system.lower)[x.size :][equality]) <= ON_CONSTRAINT:
        return x
    for monitors in (held, {}) if held else ({},):
        extended = _with_monitors(problem, monitors)
        kept = extended.functions.model(x, problem.p)[1].full().ravel()[equality.size :]
        if not np.isfinite(kept).all():
            continue
        lbg = np.append(np.where(equality, problem.lbg, -np.inf), kept)
        ubg = np.append(np.where(equality, problem.ubg, np.inf), kept)
        feasibility = extended.variant(extended.functions.without_cost, lbg=lbg, ubg=ubg)
        with run.on_behalf_of(problem):
            result = solve_simultaneously(feasibility, None, run, "meet the equalities")
        if result.success:
            return result.x
        if result.status in (Status.LIMIT, Status.STOPPED):
            break
    raise Halt(result.status, f"The start could not be moved onto the equalities. {result.message}")


def within_limits(problem: Canonical, x: Array, run: Run) -> Array | None:
    """A point near x that meets all constraints, if one is found."""
    feasibility = problem.variant(problem.functions.without_cost, x0=x)
    with run.on_behalf_of(problem):
        result = solve_simultaneously(feasibility, None, run, "meet the inequalities")
    if result.status in (Status.LIMIT, Status.STOPPED):
        raise Halt(result.status, result.message)
    return result.x if result.success else None


def unit_rows(system: KKTSystem, values: Array) -> scipy.sparse.csr_matrix:
    """The gradient of every entry, variables and then rows, by the scaled variables, each of length 1 or 0."""
    evaluator, n = system.evaluator, system.variables
    nonzeros = evaluator.second(system.x(values), system.problem.p, 0.0, 0.0)[evaluator.hessian_rows.size :]
    rows, columns = evaluator.jacobian_rows, evaluator.jacobian_columns
    nonzeros = np.nan_to_num(nonzeros * system.scaling.units[columns], posinf=0.0, neginf=0.0)
    lengths = np.sqrt(np.bincount(rows, nonzeros**2, system.rows))
    jacobian = scipy.sparse.csr_matrix(
        (nonzeros / np.maximum(lengths, 1e-300)[rows], (rows, columns)), (system.rows, n)
    )
    return scipy.sparse.vstack((scipy.sparse.identity(n), jacobian), format="csr")


def null_space(matrix: scipy.sparse.csr_matrix, at_most: int | None = None) -> Array:
    """An orthonormal basis of a sparse matrix's null space, from the projections of random vectors on it."""
    m, n = matrix.shape
    augmented = scipy.sparse.bmat(
        [[1e-7 * scipy.sparse.identity(n), matrix.T], [matrix, -1e-13 * scipy.sparse.identity(m)]]
    )
    factors = scipy.sparse.linalg.splu(augmented.tocsc())
    count = max(n - m, 0) + 4
    while True:
        basis = np.random.default_rng(0).standard_normal((n, min(count, at_most or n)))
        for _ in range(3):
            basis = factors.solve(np.vstack((1e-7 * basis, np.zeros((m, basis.shape[1])))))[:n]
        directions, sizes, _ = scipy.linalg.svd(basis, full_matrices=False)
        rank = int(np.count_nonzero(sizes > 1e-5))
        if rank < basis.shape[1] or count >= (at_most or n):
            return directions[:, :rank]
        count *= 2


def narrowed(basis: Array, rows: Any) -> Array:
    """The part of a space that these unit rows leave free."""
    if not rows.shape[0] or not basis.shape[1]:
        return basis
    _, sizes, directions = scipy.linalg.svd(rows @ basis)
    return basis @ directions[np.count_nonzero(sizes > DEPENDENT) :].T


def coordinates(basis: Array) -> list[int]:
    """As many variables as the space has dimensions, which determine a point of it as well as any can."""
    if not basis.shape[1]:
        return []
    return scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]].tolist()


def read_domain(augmented: Augmented, domain: Mapping[str, Sequence[Any]] | None) -> Domain:
    entries, edges = augmented.monitors | {"f": COST}, {}
    for name, pair in (domain or {}).items():
        if name not in entries:
            raise ValueError(f"The domain names {name!r}, which is not among the monitors {list(entries)}.")
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise ValueError(f"The domain of {name!r} must be a pair (lower, upper), not {pair!r}.")
        lower, upper = (bound_vector("domain", edge, [name], s * np.inf)[0][0] for edge, s in zip(pair, (-1, 1)))
        if lower >= upper:
            raise ValueError(f"The domain of {name!r} is empty: ({lower:g}, {upper:g}).")
        edges[Parameter("mu", entries[name])] = (lower, upper)
    return edges
