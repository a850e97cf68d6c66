"""Solving on meshes that are refined, and given the arcs of the solution, until the error is within the tolerance."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import ctopt

from .._accuracy.estimate import Estimate
from .._accuracy.refinement import refined, steppable, stepped
from .._transcription.mesh import Mesh
from .._transcription.timeline import Timeline
from .._transcription.unknowns import MOST_UNKNOWNS, unknowns_on
from . import signs
from .ordering import settled
from .solved import Settings, Solved
from .starts import COARSE
from .switches import PATIENCE, Detection, opened_for_steps, released

MOST_ADAPTED = 4000  # intervals, beyond one for each segment
ROUNDS = 25
ANCHORING = 100.0  # the first strength of an anchor, as a multiple of the tolerance
STRONGER, STRENGTHENINGS = 30.0, 2
NO_GAIN, OPENINGS = 1e-3, 3  # a gain below this share of the tolerance is none, if so many openings bring no more
MOST_STALLS = 3
SAME_COST, LEAST_PROGRESS = 0.1, 8.0  # as a share of the tolerance, and as a factor of the error


def refine(solved: Solved, settings: Settings, afresh: Callable[[Mesh], Solved] | None = None) -> Solved:
    """`afresh` solves on a mesh from the guesses."""
    return _Refinement(settings, settings.mesh_tol, afresh).run(solved) if settings.mesh_tol else solved


class _Refinement:
    """Each round changes the arcs, or else the mesh. Arcs that fail, or fail their check, are given up."""

    def __init__(self, settings: Settings, tolerance: float, afresh: Callable[[Mesh], Solved] | None) -> None:
        self._settings, self._tolerance, self._detection = settings, tolerance, Detection(settings)
        self._afresh = afresh
        self._rounds, self._cost, self._error = 0, inf, inf
        """The number of refinements, and the cost and the error before the last of them."""
        self._confirmed: Timeline | None = None
        self._centred: Solved | None = None
        self._has_opened, self._has_let_go, self._stalls = False, False, 0
        settings.anchoring = 0.0

    def run(self, solved: Solved) -> Solved:
        settings = self._settings
        if solved.mesh.rough or solved.discretisation.collocation.anchor:  # a warm start from a finished solution
            settings.anchoring, self._cost, self._has_opened = ANCHORING * self._tolerance, solved.result.f, True
            self._has_let_go = True
        while solved.success:
            estimate = solved.discretisation.estimate(solved.result, self._tolerance, self._is_settled(solved))
            if self._rounds and settings.finds_arcs and solved.result.kind is ctopt.Kind.DEGENERATE:
                settings.anchoring = settings.anchoring or ANCHORING * self._tolerance
            if names := ", ".join(estimate.undetermined):
                return solved.failing(
                    ctopt.Status.STALLED, f"The equations do not determine {names}: they are dependent."
                )
            if other := self._with_other_arcs(solved, estimate):
                solved = other
            elif settings.was_stopped:
                return solved.failing(ctopt.Status.STOPPED, "Stopped by the callback.")
            elif (estimate.largest <= self._tolerance or self._is_settled(solved)) and estimate.impulses:
                names = ", ".join(estimate.impulses)
                message = f"{names} grows to an impulse as the mesh gets finer, so there may be no minimum."
                return solved.failing(ctopt.Status.STALLED, f"{message} Give it a bound, or a cost.")
            elif estimate.largest <= self._tolerance and (other := self._without_anchor(solved)):
                solved = other
            elif estimate.largest <= self._tolerance and self._is_held_back(solved):
                self._rounds, self._centred = self._rounds + 1, solved
                solved = self._on(solved, solved.mesh, "The solution is held near the one before")
            elif estimate.largest <= self._tolerance:
                return solved._replace(error=estimate.largest, message=solved.message + _caveat(solved, estimate))
            else:
                solved = self._finer(solved, estimate)
        return solved

    def _is_settled(self, solved: Solved, share: float = 1.0) -> bool:
        return abs(solved.result.f - self._cost) <= share * self._tolerance * solved.cost_scale

    def _with_other_arcs(self, solved: Solved, estimate: Estimate) -> Solved | None:
        """The signs are checked once the cost is accurate, as the multipliers are so only then."""
        structure, is_settled = solved.mesh.structure, self._is_settled(solved)
        error = None if is_settled or self._has_opened else max(estimate.largest, self._tolerance)
        # In a flat problem, other arcs would not change a cost that has settled, or that opening has lowered.
        is_flat = self._settings.anchoring or self._detection.has_failed
        is_done = solved.mesh.rough or (is_flat and (is_settled or self._has_opened))
        if not is_done and (other := self._detection.structured(solved, estimate.errors, error)):
            return other
        if (
            structure is None
            or solved.mesh.timeline is self._confirmed
            or not (estimate.largest <= self._tolerance or is_settled)
        ):
            return None
        if other := self._detection.separated(solved, estimate.errors):
            return other
        # Where constraints are redundant the multipliers are not unique, so only a gain in cost proves a sign wrong.
        least_gain = (
            self._tolerance * solved.cost_scale * (1.0 if self._has_opened or self._settings.anchoring else NO_GAIN)
        )
        other, anchoring = solved, self._settings.anchoring or ANCHORING * self._tolerance
        for _ in range(OPENINGS):
            if (mesh := signs.opened(other, self._tolerance)) is None:
                break
            other = other.on(mesh, self._settings, PATIENCE, anchoring)
            if not other.success:
                self._has_opened, self._settings.anchoring = True, anchoring
                return _without_arcs(solved, self._settings)
            if other.result.f < solved.result.f - least_gain:
                self._has_opened = True
                return other
        self._confirmed = solved.mesh.timeline
        return None

    def _without_anchor(self, solved: Solved) -> Solved | None:
        """Once, at the end: the problem may have become regular."""
        if self._has_let_go or solved.mesh.rough or solved.mesh.steps or not solved.discretisation.collocation.anchor:
            return None
        self._has_let_go, other = True, solved.on(solved.mesh, self._settings, PATIENCE / 6, anchoring=0.0)
        if other.result.kind is not ctopt.Kind.MINIMUM:
            return None
        self._settings.anchoring = 0.0
        return other

    def _is_held_back(self, solved: Solved) -> bool:
        """Whether the anchor may cost more than the tolerance. If moving it has paid, it is weakened too.

        Controls are rough only once a solve with a weak anchor has gained nothing.
        """
        anchor, least = solved.discretisation.collocation.anchor, self._tolerance * solved.cost_scale
        if not anchor or solved.mesh.rough or anchor.gap(solved.result.x) <= least:
            return False
        if self._centred is None:
            return True
        self._settings.anchoring /= 10
        return abs(self._centred.result.f - solved.result.f) > least / 3

    def _is_rough(self, solved: Solved, error: float) -> bool:
        """Whether more freedom for the linear controls has stopped paying, and only makes the problem singular."""
        if solved.mesh.rough:
            return self._is_settled(solved)
        is_flat = self._settings.anchoring or error > self._error / LEAST_PROGRESS
        self._stalls = self._stalls + 1 if is_flat and self._is_settled(solved, SAME_COST) else 0
        return self._stalls >= (1 if solved.mesh.steps or error > LEAST_PROGRESS * self._tolerance else MOST_STALLS)

    def _finer(self, solved: Solved, estimate: Estimate) -> Solved:
        """If that fails, this solution with the reason."""
        tolerance, error = self._tolerance, estimate.largest
        if self._settings.finds_arcs and (
            solved.result.kind is ctopt.Kind.DEGENERATE or solved.discretisation.collocation.anchor
        ):
            self._settings.anchoring = self._settings.anchoring or ANCHORING * tolerance
        mesh = stepped(solved.discretisation.statement, estimate.trajectory, self._is_rough(solved, error))
        mesh = refined(opened_for_steps(solved, mesh), estimate.errors, tolerance)
        self._rounds, self._cost, self._error = self._rounds + 1, solved.result.f, error
        short = f"The error estimate is {error:.1e}, above mesh_tol = {tolerance:g}, in {estimate.worst()}"
        return self._on(solved, mesh, short)

    def _anchored_as_needed(self, solved: Solved, mesh: Mesh) -> Solved:
        """A solve that takes long is tried again with a stronger anchor. Rough controls have one from the start."""
        settings, statement = self._settings, solved.discretisation.statement
        if not (settings.finds_arcs and (mesh.structure or steppable(statement, mesh))):
            return settled(solved.on(mesh, settings), settings)
        first = ANCHORING * self._tolerance
        strengths = [max(settings.anchoring, first * STRONGER * bool(mesh.rough and settings.anchoring))]
        for _ in range(STRENGTHENINGS):
            strengths.append(max(STRONGER * strengths[-1], first))
        for strength, patience in zip(
            strengths,
            [PATIENCE / (1 + bool(settings.anchoring))] * STRENGTHENINGS + [PATIENCE if mesh.structure else inf],
        ):
            other = solved.on(mesh, settings, patience, strength)
            if other.success or settings.is_halted:
                break
            settings.anchoring = settings.anchoring or first
        return settled(other, settings)

    def _on(self, solved: Solved, mesh: Mesh, short: str) -> Solved:
        """`short` says what the present solution falls short of."""
        settings = self._settings
        if mesh.intervals - mesh.segment[-1] > MOST_ADAPTED or self._rounds > ROUNDS:
            limit = f"{MOST_ADAPTED} intervals" if self._rounds <= ROUNDS else f"{ROUNDS} refinements"
            message = f"{short}, but the mesh has reached its limit of {limit}. Raise mesh_tol, or fix intervals=."
            return solved.failing(ctopt.Status.LIMIT, message)
        if unknowns_on(solved.discretisation.statement, mesh) > MOST_UNKNOWNS:
            return solved.failing(
                ctopt.Status.LIMIT, f"{short}, but a finer mesh would pass {MOST_UNKNOWNS:,} unknowns."
            )
        if settings.is_spent:
            return solved.failing(ctopt.Status.LIMIT, f"{short}. Stopped at max_time = {settings.max_time:g} s.")
        finer = self._anchored_as_needed(solved, mesh)
        if finer.success:
            return finer
        if mesh.structure and not settings.is_halted:
            return _without_arcs(solved, settings)
        # A solution that does not follow the dynamics can be a worse start than the guesses. And a conflict may be
        # the mesh's own, which only a fresh start examines.
        is_conflict = finer.status == ctopt.Status.INFEASIBLE
        if self._afresh and (is_conflict or self._error > COARSE) and not settings.is_halted:
            afresh, self._afresh = self._afresh, self._afresh if is_conflict else None
            if (finer := afresh(replace(mesh, steps={}, rough=()))).success:
                return finer
        elif is_conflict:
            finer = finer.failing(ctopt.Status.LIMIT, f"{finer.message} That mesh may be too coarse.")
        message = f"{short}, and the solve on the next mesh, of {mesh.intervals} intervals, failed. {finer.message}"
        return solved.failing(finer.status, message)


def _without_arcs(solved: Solved, settings: Settings) -> Solved:
    plain = settled(solved.on(released(solved), settings), settings)
    if plain.success:
        return plain
    return solved.failing(
        plain.status, f"The arcs that were found do not hold, and a solve without them failed. {plain.message}"
    )


def _caveat(solved: Solved, estimate: Estimate) -> str:
    if names := ", ".join(estimate.unresolved):
        return (
            f" Some jumps of {names} are placed only as exactly as the cost needs, so the states may be less accurate."
        )
    if estimate.is_open_loop and any(dynamics.controls for dynamics in solved.discretisation.statement.dynamics):
        return " Where the cost hardly depends on them, the controls and states may be far from the exact optimum's."
    return ""
