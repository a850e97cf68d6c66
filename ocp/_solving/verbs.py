"""`solve` from end to end."""

from math import inf
from typing import Any

from .._transcription.mesh import Mesh
from .._transcription.timeline import Timeline
from .adaptive import refine
from .checks import checked
from .ordering import settled
from .remedies import first_solution
from .solved import Settings, Solved
from .starts import PATIENCE, Start


def from_guesses(start: Start, method: Any, settings: Settings, x0: Any = None, warm: Any = None) -> Solved:
    """`x0` and `warm` are points of the first mesh, as `transcribe` has it."""
    is_plain = method == "auto" and x0 is None and warm is None
    discretisation = start.discretise(adapts=is_plain and settings.mesh_tol is not None)

    def afresh(timeline: Timeline) -> Solved:
        return settings.solve(start.discretise(timeline), method)

    if is_plain and discretisation.statement.timing.keeps_order:
        solved = first_solution(start, discretisation, settings)
    else:
        first = settings.solve(discretisation, method, PATIENCE if is_plain else inf, x0=x0, warm_start=warm)
        solved = settled(first, settings, afresh)
        if is_plain and not solved.success:
            solved = settled(first_solution(start, discretisation, settings), settings)
    return finished(solved, settings, start if method == "auto" else None)


def finished(solved: Solved, settings: Settings, start: Start | None = None) -> Solved:
    """With a `start`, a finer mesh on which the solution leads nowhere is solved from the guesses."""

    def afresh(mesh: Mesh) -> Solved:
        assert start
        return settled(first_solution(start, start.simulated(mesh, True) or start.on(mesh), settings), settings)

    return checked(refine(solved, settings, afresh if start else None))
