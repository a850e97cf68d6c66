"""Paths turned round, cut and put together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from .._arrays import Array
from .._tracer.cubics import cubic
from .interpolation import subdivided
from .path import Path
from .records import Event

OPPOSITE = {"activation": "release", "release": "activation"}
ROWS = "p", "x", "f", "lam_x", "lam_g"


def points(path: Path, first: int, last: int) -> Path:
    """With those from `first` to `last` alone."""
    own = slice(first, last + 1)
    events = [replace(event, index=event.index - first) for event in path.events if first <= event.index <= last]
    return _changed(
        path,
        **{key: getattr(path, key)[own] for key in (*ROWS, "is_minimum")},
        events=tuple(events),
        _bends=path._bends[first:last],
        _kinks=np.flatnonzero(~path._smooth[own]),
        _scalings=path._scalings[own],
    )


def turned(path: Path) -> Path:
    last = path.p.size - 1
    events = [replace(own, kind=OPPOSITE.get(own.kind, own.kind), index=last - own.index) for own in path.events]
    return _changed(
        path,
        **{key: getattr(path, key)[::-1] for key in ROWS},
        is_minimum=np.append(path.is_minimum[:-1][::-1], path.is_minimum[:1]),
        events=tuple(events[::-1]),
        _bends=-path._bends[::-1, ::-1],
        _kinks=np.flatnonzero(~path._smooth[::-1]),
        _scalings=path._scalings[::-1],
    )


def chained(paths: Sequence[Path], is_continuous: bool = False) -> Path:
    """One after the other, with a gap at each joint. If it `is_continuous`, each starts at the last one's end."""
    gap = np.full((0 if is_continuous else 1, *paths[0]._bends.shape[1:]), np.nan)
    sizes = [path.p.size - (is_continuous and path is not paths[-1]) for path in paths]
    offsets = np.cumsum([0, *sizes[:-1]]).tolist()
    kinks = [
        offset + np.append(np.flatnonzero(~own._smooth), [0, own.p.size - 1]) for own, offset in zip(paths, offsets)
    ]
    return _changed(
        paths[0],
        **{
            key: np.concatenate([getattr(path, key)[:size] for path, size in zip(paths, sizes)])
            for key in (*ROWS, "is_minimum")
        },
        events=tuple(
            replace(event, index=event.index + offset) for path, offset in zip(paths, offsets) for event in path.events
        ),
        _bends=np.concatenate([part for path in paths for part in (gap, path._bends)][1:]),
        _kinks=np.unique(np.concatenate(kinks)),
        _scalings=[scaling for path, size in zip(paths, sizes) for scaling in path._scalings[:size]],
    )


def between(path: Path, start: float, end: float, slack: float) -> Path:
    """Of a path whose parameter rises. A value within `slack` of a point is that point's."""
    return turned(_up_to(turned(_up_to(path, end, 1.0, slack)), start, -1.0, slack))


def _up_to(path: Path, value: float, sign: float, slack: float) -> Path:
    k = max(int(np.count_nonzero(sign * (value - path.p) >= -slack)) - 1, 0)
    if k == path.p.size - 1 or abs(path.p[k] - value) <= slack or not (found := points(path, k, k + 1).at(value)):
        return points(path, 0, k)
    result, chord, (early, late) = found[0], path._rows[k + 1] - path._rows[k], path._bends[k]
    t = scipy.optimize.brentq(lambda t: cubic(path.p[k], chord[-1], early[-1], late[-1], t) - value, 0.0, 1.0)
    slopes = t * np.array([chord + early, chord + (1 - t) * (1 - 3 * t) * early + t * (3 * t - 2) * late])
    row = np.concatenate((*result._iterate(), [value]))
    kept, last = points(path, 0, k), {key: getattr(result, key) for key in ROWS} | {"p": value}
    return _changed(
        kept,
        **{key: np.concatenate((getattr(kept, key), [own])) for key, own in last.items()},
        is_minimum=np.append(kept.is_minimum, kept.is_minimum[-1]),
        _bends=np.concatenate((kept._bends, [slopes - (row - path._rows[k])])),
        _scalings=path._scalings[: k + 2],
    )


def event_at(path: Path, kind: str, k: int) -> Event:
    return Event(kind, "", float(path.p[k]), float(path.f[k]), k, path.x[k], path.lam_x[k], path.lam_g[k])


def subdivided_path(path: Path, pieces: int) -> tuple[Array, Array]:
    """The parameter and the cost on the cubic of each step."""
    assert path._problem
    problem, n, rows = path._problem, path.x.shape[1], subdivided(path._rows, path._bends, pieces)
    parameters = np.where(np.arange(problem.p.size) == path._parameter_index, rows[:, -1:], problem.p)
    costs = np.array([problem.evaluator.first(x, p, 1.0, 0.0)[0] for x, p in zip(rows[:, :n], parameters)])
    values, costs[::pieces] = np.maximum.accumulate(rows[:, -1]), path.f
    return values, np.where(np.isfinite(costs), costs, np.interp(values, path.p, path.f))


def _changed(path: Path, **changes: Any) -> Path:
    """Without what it has remembered of its steps."""
    return replace(path, _steps={}, _terms={}, **changes)
