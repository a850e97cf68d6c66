"""The transitions of a sweep so far, from each pair of sides that have met."""

from typing import NamedTuple

import numpy as np

from .brackets import RESOLUTION, SHORT_GAP, Side
from .transitions import LOCATED, Boundary, Transition, changes
from .watch import Fault


class _Joint(NamedTuple):
    p: float
    behind: Side
    transitions: list[Transition]


class Joints:
    def __init__(self, origin: float, to: float) -> None:
        self._origin, self._to, self._length = origin, to, to - origin
        self._joints: list[_Joint] = []
        self.have_gaps = False
        """Whether a stretch between two sides has no points."""

    @property
    def transitions(self) -> list[Transition]:
        return [own for joint in self._joints for own in joint.transitions]

    def add(self, behind: Side, ahead: Side, seeded_at: float) -> float:
        """Notes the transitions between them, and returns the value from which the side `ahead` holds."""
        while self._joints and self._is_overruled(self._joints[-1], ahead):
            behind = self._joints.pop().behind
        if ahead.runs[-1].path.success and ahead.runs[-1].has_arrived and not self._joints:
            return self._origin
        is_apart = (ahead.boundary.p - behind.boundary.p) / self._length > RESOLUTION
        if is_apart and behind.beyond and behind.beyond != ahead.kinds:
            behind = self.add_beyond(behind)
        if is_apart and ahead.beyond and ahead.beyond != behind.kinds:
            far, self.have_gaps = _far_side(ahead), True
            self._between(behind, far, ahead.boundary.p)
            return self._note(far, ahead, *ahead.boundary[:2])
        return self._between(behind, ahead, seeded_at)

    def add_beyond(self, behind: Side) -> Side:
        """Notes the transition that this side alone has shown, and returns the stretch after it."""
        self._note(behind, far := _far_side(behind), *behind.boundary[:2])
        return far

    def _is_overruled(self, joint: _Joint, ahead: Side) -> bool:
        """Arcs that held only where those ahead hold too, or within the noise of their birth, were no stage."""
        born = {name for name, own in (ahead.beyond or {}).items() if own != ahead.kinds[name]}
        noise = ahead.boundary.reach if born and {own.name for own in joint.transitions} <= born else 0.0
        return (ahead.boundary.p - joint.p) / self._length <= max(RESOLUTION, noise / abs(self._length))

    def _between(self, behind: Side, ahead: Side, seeded_at: float) -> float:
        p, width = self._meeting(behind, ahead)
        covered = abs((ahead.boundary.p - seeded_at) / self._length)
        has_failed = ahead.runs[-1].fault is Fault.ARCS and covered > RESOLUTION
        is_unread = behind.runs[-1].watch.margins is None and not has_failed
        if ahead.kinds == behind.kinds or (is_unread and ahead.boundary.doubt == np.inf):
            self.have_gaps |= (ahead.boundary.p - behind.boundary.p) / self._length > SHORT_GAP
            return self._inside(p)
        return self._note(behind, ahead, p, width)

    def _meeting(self, behind: Side, ahead: Side) -> tuple[float, float]:
        """The sharper of their boundaries, and the width of the bracket.

        The length of an arc that is being born on a singular one is mostly noise, however sharp it looks.
        """
        ours, theirs = behind.boundary, ahead.boundary
        sides = sorted((behind, ahead), key=lambda own: (own.beyond is None, own.boundary.doubt))
        (sharper, other), width = (own.boundary for own in sides), abs(ours.p - theirs.p)
        if sharper.doubt == np.inf:
            return (ours.p + theirs.p) / 2, width
        reach = np.inf if sharper.is_seen else other.reach
        is_late = (ours.p - theirs.p) * self._length > 0 and other.reach > width
        return np.clip(sharper.p, other.p - reach, other.p + reach), sharper.doubt + width * (not is_late)

    def _note(self, behind: Side, ahead: Side, p: float, width: float) -> float:
        p = self._inside(p)
        if min(abs(p - self._origin), abs(p - self._to)) > LOCATED * abs(self._length):
            self._joints.append(_Joint(p, behind, changes(p, float(width), behind.kinds, ahead.kinds)))
        return p

    def _inside(self, p: float) -> float:
        return float(np.clip(p, min(self._origin, self._to), max(self._origin, self._to)))


def _far_side(side: Side) -> Side:
    """The stretch beyond its boundary, of which only the kinds and that end are known."""
    assert side.beyond
    return Side(side.runs, side.beyond, Boundary(side.boundary.p))
