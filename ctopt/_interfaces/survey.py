"""`--compare`: IPOPT answers a script's solves, ctopt gets each of them too, and a table follows."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._problem.canonical import Canonical
from .._problem.warning import silenced
from .casadi_patch import CALLBACK, NATIVE, choice_of, note_choices
from .compare import ROUGHLY_SAME_COST
from .nlpsol import in_place_of_ipopt
from .opti_solver import inputs_of
from .options import Settings
from .replacements import Replacements
from .solver_inputs import INPUTS, with_defaults

MOST_AGREEMENTS = 20  # that are listed


class Outcome(NamedTuple):
    success: bool
    status: str
    cost: float = np.nan
    seconds: float = np.nan


class Entry(NamedTuple):
    number: int
    name: str
    theirs: Outcome
    ours: Outcome

    @property
    def verdict(self) -> str:
        """Empty if they agree."""
        theirs, ours = self.theirs, self.ours
        if theirs.success != ours.success:
            return "only IPOPT solves it" if theirs.success else "only ctopt solves it"
        if not ours.success or not abs(ours.cost - theirs.cost) > ROUGHLY_SAME_COST * max(abs(ours.cost), 1.0):
            return ""
        return "IPOPT's cost is lower" if theirs.cost < ours.cost else "ctopt's cost is lower"


class Survey:
    """Costs are as minimised. The times leave out the set-up, where IPOPT's interface tells them apart."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.unseen = 0
        """The solvers that have gone into graphs, whose calls stay within C++."""

    def watch(self, replacements: Replacements) -> None:
        replacements.wrap(NATIVE, "nlpsol")(self._watched_solver)
        note_choices(replacements)
        for name in "solve", "solve_limited":
            replacements.wrap(ca.Opti, name)(self._watched_opti)
        replacements.wrap(ca.Opti, "to_function")(self._unseen)

    def add(self, name: str, theirs: Outcome, ours: Outcome) -> None:
        self.entries.append(Entry(len(self.entries) + 1, name, theirs, ours))

    def _unseen(self, original: Any, *arguments: Any) -> Any:
        self.unseen += 1
        return original(*arguments)

    def _watched_solver(self, original: Any, *arguments: Any) -> ca.Function:
        solver = original(*arguments)
        if len(arguments) < 3 or arguments[1] != "ipopt":
            return solver
        twin = cache(lambda: in_place_of_ipopt(*arguments))

        def call(inputs: Any, *inlining: bool) -> Any:
            named = inputs if isinstance(inputs, Mapping) else dict(zip(INPUTS, inputs))
            if any(isinstance(own, ca.MX | ca.SX) for own in named.values()):
                return self._unseen(ca.Function.call, solver, inputs, *inlining)
            ours = attempt(lambda: (twin()._options.settings, *twin().posed(with_defaults(named))))
            began, answer = time.perf_counter(), None
            try:
                return (answer := ca.Function.call(solver, inputs, *inlining))
            finally:
                cost = np.nan if answer is None else float(answer["f" if isinstance(answer, dict) else 1])
                self.add(arguments[0], _outcome(solver.stats, cost, time.perf_counter() - began), ours)

        vars(solver).update(call=call, map=lambda *given: self._unseen(ca.Function.map, solver, *given))
        return solver

    def _watched_opti(self, original: Any, opti: ca.Opti) -> Any:
        if (choice := choice_of(opti)) is None:
            return original(opti)
        ours = attempt(lambda: ((solver := choice.built(opti))._options.settings, *solver.posed(inputs_of(opti))))
        if callback := vars(opti).get(CALLBACK):  # an Opti that has been read forgets it
            opti.callback_class()
            opti.callback_class(callback)
        began, cost = time.perf_counter(), np.nan
        try:
            solution = original(opti)
            cost = float(solution.value(opti.f))
            return solution
        finally:
            self.add("Opti", _outcome(opti.stats, cost, time.perf_counter() - began), ours)

    def __str__(self) -> str:
        differing = [entry for entry in self.entries if entry.verdict]
        agreeing = [entry for entry in self.entries if not entry.verdict]
        rows = [["solve", "name", "IPOPT", "cost", "time (s)", "ctopt", "cost", "time (s)", ""]]
        for entry in differing + agreeing[:MOST_AGREEMENTS]:
            cells = [
                cell
                for own in (entry.theirs, entry.ours)
                for cell in (own.status, f"{own.cost:.8g}", f"{own.seconds:.3g}")
            ]
            rows.append([str(entry.number), entry.name, *cells, entry.verdict])
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
        lines = lines if self.entries else []
        lines += [f"and {len(agreeing) - MOST_AGREEMENTS} more that agree"] * (len(agreeing) > MOST_AGREEMENTS)
        theirs = np.nansum([entry.theirs.seconds for entry in self.entries])
        ours = np.nansum([entry.ours.seconds for entry in self.entries])
        times = f"IPOPT took {theirs:.3g} s, and ctopt {ours:.3g} s."
        summary = f"The solvers agree on {len(agreeing)} of {len(self.entries)} solves. {times}"
        lines.append(summary if self.entries else "The script made no call of IPOPT that could be compared.")
        return "\n".join(lines + ["Solves within CasADi graphs were not compared."] * bool(self.unseen))


def attempt(pose: Callable[[], tuple[Settings, Canonical, Any]]) -> Outcome:
    """ctopt's solve, of which nothing may show in the script."""
    try:
        with silenced():
            settings, problem, warm_start = pose()
            began = time.perf_counter()
            result = replace(settings, verbose=False).solve(problem, warm_start)
    except Exception as error:  # whatever ctopt refuses, the script goes on with IPOPT's answer
        return Outcome(False, f"{type(error).__name__}: {' '.join(str(error).split())[:60]}")
    return Outcome(result.success, result.status.value, result.f, time.perf_counter() - began)


def _outcome(read: Callable[[], dict[str, Any]], cost: float, seconds: float) -> Outcome:
    try:
        stats = read()
    except RuntimeError:  # the call was refused before any solve
        return Outcome(False, "error")
    return Outcome(stats["success"], stats["return_status"], cost, stats.get("t_wall_total", seconds))
