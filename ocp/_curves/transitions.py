"""Where the arcs change: the kinds of a solution's arcs, and the zero of the margin that has ended a run."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from math import inf, nan
from typing import NamedTuple

import numpy as np

from .._accuracy.named_arcs import KINDS, all_arcs, kinds_by_label
from .._accuracy.turns import runs
from .._arrays import Array
from .._solving.solved import Solved
from .._solving.switches import VANISHED
from .._transcription.structure import SINGULAR
from .legs import Leg
from .runs import Follower, Traced
from .watch import Fault

SLIVER = 0.02  # as a share of the horizon
SPREAD, REACH = 1.2, 6.0  # the points of an extrapolation lie this factor apart, and within this one of the last
LOCATED = 1e-7  # the tracer finds a branch point to this share of a run
CREDIBLE = 0.2  # an extrapolation counts if its last term is within this share of it
SHRUNK = 0.6  # the end of an arc is foreseen only once it has shrunk to this share of its length

Kinds = dict[str, list[str]]


class _Change(NamedTuple):
    p: float
    name: str
    before: list[str]
    after: list[str]


class Transition(_Change):
    """At `p`, the kinds of the arcs of `name` change from those `before` to those `after`."""

    width: float = nan
    """That of the bracket around `p`, between where the arcs on either side give out."""

    @classmethod
    def of(cls, p: float, name: str, before: list[str], after: list[str], width: float = nan) -> "Transition":
        transition = cls(p, name, before, after)
        transition.width = width
        return transition


class Boundary(NamedTuple):
    """The value of the parameter at which a run's arcs give out, and how uncertain that is."""

    p: float
    doubt: float = inf
    reach: float = inf
    """How far it can be off at the worst. That is known only if the run has come there."""

    @property
    def is_seen(self) -> bool:
        return self.reach < inf


def kinds(solved: Solved) -> Kinds:
    discretisation, result = solved.discretisation, solved.result
    known = all_arcs(discretisation.collocation, discretisation.trajectory_of(result), result, False)
    knots = discretisation.collocation.knots(result.x, result.p)
    is_singular = solved.mesh.is_singular

    def counts(start: float, end: float) -> bool:
        """Beside imposed arcs, a short one that is only read from the nodes is noise."""
        return not (is_singular and 0 < end - start < SLIVER * np.ptp(knots) and not np.isin([start, end], knots).all())

    return kinds_by_label(known, discretisation.statement.symbols, counts)


def implied(run: Traced, own: Kinds) -> Kinds | None:
    """The kinds just beyond a run with its `own`, if it has ended where a part of a singular arc comes onto a bound."""
    last, margins = run.last, run.watch.margins
    if not (margins and run.fault is Fault.ARCS and (contact := margins.contact(last.result)) and last.mesh.structure):
        return None
    (leaf, column, side, interval), mesh = contact, last.mesh
    label, segment = last.discretisation.statement.symbols.label(leaf), mesh.segment[interval]
    arcs = [(first, end) for kind, first, end in runs(last.mesh.structure.sides[:, column]) if kind == SINGULAR]
    places = [k for k, kind in enumerate(own[label]) if kind == KINDS[SINGULAR]]
    block = last.discretisation.collocation.layout.blocks[leaf.name]
    for (first, end), k in zip(arcs, places) if len(arcs) == len(places) else ():
        intervals = np.arange(mesh.knots[first], mesh.knots[end])
        spread = np.ptp(last.result.x[block.columns(leaf.entry, intervals)])
        if first <= segment < end and spread > SLIVER * last.discretisation.scales[leaf.name][leaf.entry]:
            parts = [SINGULAR] * int(interval > intervals[0]) + [side] + [SINGULAR] * int(interval < intervals[-1])
            found = [
                kind for kind, _ in groupby([*own[label][:k], *map(KINDS.__getitem__, parts), *own[label][k + 1 :]])
            ]
            return own | {label: found} if found != own[label] else None
    return None


def changes(p: float, width: float, before: Kinds, after: Kinds) -> list[Transition]:
    return [Transition.of(p, name, own, after[name], width) for name, own in before.items() if own != after[name]]


def read_from_nodes(legs: Sequence[Leg]) -> list[Transition]:
    """Those of legs whose meshes do not follow the arcs, by the middle of each step that moves the parameter."""
    found: list[Transition] = []
    before = None
    for leg in legs:
        assert leg.discretisation
        for first, second in pairwise(leg.points()):
            if abs(first.p - second.p) > 1e-6 * np.ptp(leg.path.p) and (middle := leg.within(first, second, 0.5)):
                after = kinds(Solved.of(leg.discretisation, middle))
                found, before = found + changes(float(first.p), nan, before or after, after), after
    return found


def boundary(run: Traced, follower: Follower) -> Boundary:
    """Where the margin that has failed is zero. A run that stalls has often come close to where an arc vanishes."""
    end, margins = follower.value(run.last), run.watch.margins
    if not margins or len(run.watch.points) < 2 or run.has_arrived or run.fault is Fault.ORDER:
        return Boundary(end)
    values, table = np.array([follower.value(point) for point in run.watch.points]), np.array(margins.history)
    if not table.size:
        return Boundary(end)
    if run.fault is Fault.BRANCH:
        return Boundary(end, *[LOCATED * np.ptp(values)] * 2)
    entry = int((table[-1] - margins.levels).argmin())
    noise = margins.accuracy[:, 0]
    has_crossed = (table.max(axis=0) > noise / 2) & (table[-1] < -noise) & ~margins.is_at_switch
    entry = int((table[-1] * has_crossed).argmin()) if has_crossed.any() else entry  # its level has let it go on
    was_clear, fall = entry >= margins.arcs.size and margins.levels[entry] > 0, table[-2, entry] - table[-1, entry]
    if run.fault is Fault.ARCS and was_clear and fall > 0:
        rate = (values[-1] - values[-2]) / fall
        return Boundary(end + rate * max(table[-1, entry], 0.0), *(abs(rate) * margins.accuracy[entry]))
    positive = np.flatnonzero(table[:, entry] > margins.accuracy[entry, 0] / 2)
    if run.fault is Fault.ARCS and entry >= margins.arcs.size and positive.size and table[-1, entry] < 0:
        last = [-1, positive[-1]]  # it has failed only beyond its noise, and passed zero on the way
        zero = float(np.interp(0.0, table[last, entry], values[last]))
        return Boundary(zero, abs(end - zero))
    shares = table[-1, : margins.arcs.size] / table[:, : margins.arcs.size].max(axis=0)
    if shares.min(initial=1.0) >= SHRUNK:
        return Boundary(end)
    entry = entry if run.fault is Fault.ARCS and entry < shares.size else int(shares.argmin())
    return _zero_ahead(run, values, table[:, entry], entry)


def _zero_ahead(run: Traced, values: Array, lengths: Array, entry: int) -> Boundary:
    """The parameter is a smooth function of an arc's length, even where that length goes as a root of it."""
    margins = run.watch.margins
    assert margins
    if lengths[-1] <= VANISHED:  # the last step has taken all of it
        return Boundary(values[-1], VANISHED * abs(np.ptp(values) / np.ptp(lengths)))
    known = [(lengths[-1], values[-1])]
    for length, value in zip(lengths[::-1], values[::-1]):
        known += [(length, value)] * bool(len(known) < 4 and SPREAD * known[-1][0] <= length <= REACH * lengths[-1])
    if len(known) < 3 + (run.fault is Fault.ARCS):
        order, wanted = np.argsort(lengths), np.linspace(lengths[-1], min(4 * lengths[-1], lengths.max()), 4)
        samples = [(value, run.at(value)) for value in np.interp(wanted, lengths[order], values[order])[1:]]
        known[1:] = [(margins.at(own.result)[entry], value) for value, own in samples if own]
    if len(known) < 3:
        return Boundary(values[-1])
    best, other = extrapolated(*np.transpose(known)), extrapolated(*np.transpose(known[:-1]))
    doubt, reach = abs(best - other), (best - values[-1]) * np.sign(values[-1] - values[0])
    if not doubt < CREDIBLE * reach:
        return Boundary(values[-1])
    # What has stalled a run has bent its last points too, and no extrapolation through them shows that.
    return Boundary(best, doubt if run.fault is Fault.ARCS else reach)


def extrapolated(sizes: Array, values: Array) -> float:
    """The value at a size of 0, on the polynomial through these points."""
    sizes, first = np.unique((sizes / sizes.max()).round(12), return_index=True)
    return float(values[0] + np.polynomial.polynomial.polyfit(sizes, values[first] - values[0], sizes.size - 1)[0])
