"""ctopt beside IPOPT. This is the only module that calls another optimiser."""

import time
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from .._arrays import Array, largest
from .._kkt.scaling import nominal_units
from .._problem.canonical import Canonical
from .._problem.functions import expanded, symbolic_inputs
from .._problem.problem import Problem, canonical_of
from .._results.result import Result
from .._strategies.solve import solve
from .option_names import native_nlpsol
from .options import RETURN_STATUS

SAME_COST = 1e-6
# IPOPT relaxes bounds and stops short of them, so with its defaults it finds the same optimum less exactly.
ROUGHLY_SAME_COST, ROUGHLY_SAME_POINT = 1e-4, 1e-2

_QUIET = {"print_level": 0, "sb": "yes"}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_FROM_ANSWER = {"warm_start_init_point": "yes", "mu_init": 1e-9, "bound_relax_factor": 0.0} | {
    f"warm_start_{name}": 1e-9 for name in _PUSHES
}


@dataclass(frozen=True, eq=False)
class IpoptRun:
    success: bool
    status: str
    f: float
    iterations: int
    seconds: float
    x: Array = field(repr=False)
    lam_x: Array = field(repr=False)
    lam_g: Array = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Prints as a table. The times leave out the building of derivatives, on both sides."""

    result: Result
    seconds: float
    ipopt: IpoptRun
    """From the user's start, with IPOPT's default options."""
    ipopt_from_answer: IpoptRun | None
    """From ctopt's answer, if there is one."""
    agree: bool
    """True if IPOPT confirms ctopt's answer from either start, or reaches the same verdict of failure."""
    verdict: str
    _units: Array

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in self._columns()]
        rows = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)) for row in zip(*self._columns())]
        return "\n".join([*map(str.rstrip, rows), self.verdict])

    def _repr_html_(self) -> str:
        head, *rows = ([escape(cell) for cell in row] for row in zip(*self._columns()))
        body = "".join(f"<tr><th>{name}</th><td>{'</td><td>'.join(cells)}</td></tr>" for name, *cells in rows)
        return f"<table><tr><th>{'</th><th>'.join(head)}</th></tr>{body}</table><p>{escape(self.verdict)}</p>"

    def _columns(self) -> list[list[str]]:
        ours = self.result
        runs = {"IPOPT": self.ipopt, "IPOPT from ctopt's answer": self.ipopt_from_answer}
        columns = [
            ["", "status", "cost", "point differs by", "multipliers differ by", "steps", "time (s)"],
            ["ctopt", ours.status.value, f"{ours.f:.10g}", "", "", str(ours.steps), f"{self.seconds:.3g}"],
        ]
        for title, run in runs.items():
            if run is not None:
                multipliers = np.append(ours.lam_x, ours.lam_g)
                apart = largest(np.append(run.lam_x, run.lam_g) - multipliers) / max(largest(multipliers), 1.0)
                gaps = [f"{largest((run.x - ours.x) / self._units):.1e}", f"{apart:.1e}"]
                columns.append([title, run.status, f"{run.f:.10g}", *gaps, str(run.iterations), f"{run.seconds:.3g}"])
        return columns


def compare(problem: Problem, **options: Any) -> Comparison:
    """Solve with ctopt, which takes `options` as `solve` does, and with IPOPT.

    IPOPT runs from the same start and again from ctopt's answer. That tells another local optimum, and a
    failure of IPOPT from this start, from a true disagreement.
    """
    canonical = canonical_of(problem, "compare").replace(x0=options.pop("x0", None), p=options.pop("p", None))
    began = time.perf_counter()
    result = solve(Problem._of(canonical), **options)
    seconds = time.perf_counter() - began
    limit = {"max_wall_time": float(options["max_time"])} if 0 < (options.get("max_time") or 0) < np.inf else {}
    ipopt = run_ipopt(canonical, limit, x0=canonical.x0)
    check = None
    if result.success:
        check = run_ipopt(canonical, _FROM_ANSWER | limit, x0=result.x, lam_x0=result.lam_x, lam_g0=result.lam_g)
    units = nominal_units(canonical, result.x)
    return Comparison(result, seconds, ipopt, check, *_judge(result, ipopt, check, units), units)


def run_ipopt(problem: Canonical, options: dict[str, Any], **start: Array) -> IpoptRun:
    settings = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "ipopt": _QUIET
        | ({"hessian_approximation": "limited-memory"} if problem.functions.is_approximate else {})
        | options,
    }
    model = expanded(problem.functions.model)
    x, p = symbolic_inputs(model)
    solver = native_nlpsol("ipopt", "ipopt", dict(zip("xpfg", (x, p, *model(x, p)))), settings)
    began = time.perf_counter()
    answer = solver(p=problem.p, lbx=problem.lbx, ubx=problem.ubx, lbg=problem.lbg, ubg=problem.ubg, **start)
    seconds, stats = time.perf_counter() - began, solver.stats()
    vectors = (answer[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
    return IpoptRun(
        stats["success"], stats["return_status"], float(answer["f"]), stats["iter_count"], seconds, *vectors
    )


def _judge(result: Result, ipopt: IpoptRun, check: IpoptRun | None, units: Array) -> tuple[bool, str]:
    def same(run: IpoptRun) -> bool:
        apart = abs(run.f - result.f) / max(abs(result.f), 1.0)
        close = largest((run.x - result.x) / units) <= ROUGHLY_SAME_POINT
        return run.success and apart <= (ROUGHLY_SAME_COST if close else SAME_COST)

    if check is None:
        if ipopt.success:
            return False, "ctopt failed, and IPOPT reports success."
        if RETURN_STATUS[result.status] == ipopt.status:
            return True, f"Both solvers end as {result.status.value}."
        return False, "Both solvers failed."
    if same(ipopt):
        return True, "IPOPT agrees."
    if not same(check):
        return (
            False,
            "The solvers disagree: IPOPT does not confirm ctopt's answer, even when started from it.",
        )
    if not ipopt.success:
        return True, "IPOPT failed from this start, but it confirms ctopt's answer when started there."
    better = "IPOPT's" if ipopt.f < result.f else "ctopt's"
    return (
        True,
        f"IPOPT found another local optimum, and confirms ctopt's when started there. {better} is lower.",
    )
