"""The points of a path between those that the tracer has computed."""

import numpy as np

from .._arrays import Array, dot
from .._tracer.cubics import cubic

REACH = 2  # the steps to either side whose points lend their values and slopes
ALIGNED = 0.7  # a neighbour serves only if the curve there still runs along this step


class Step:
    """One step of a path, as the polynomial through the nearby points and their slopes.

    That is usually accurate enough to pass the certificate as it is. A row is (x, lam_x, lam_g, p), and the
    polynomial's variable is the distance along the step's chord, which serves at folds too.
    """

    def __init__(self, rows: Array, bends: Array, place: int, smooth: Array, sizes: Array) -> None:
        """The curve is `smooth` at each point that is no event. `sizes` are those of a row's entries."""
        self._start = rows[place]
        chord = (rows[place + 1] - self._start) / sizes
        axis = chord / sizes / dot(chord, chord)

        def aligned(step: int) -> bool:
            slopes = (np.vstack((bends[step], 0 * chord)) + (rows[step + 1] - rows[step])) / sizes  # and its chord
            return bool(np.all(slopes @ chord > ALIGNED * np.linalg.norm(slopes, axis=1) * np.linalg.norm(chord)))

        first = last = place
        while first > max(place - REACH, 0) and smooth[first] and aligned(first - 1):
            first -= 1
        while last < min(place + REACH, len(bends) - 1) and smooth[last + 1] and aligned(last + 1):
            last += 1
        knots = rows[first : last + 2] - self._start
        chords = np.diff(knots, axis=0)
        slopes = np.vstack((bends[first : last + 1, 0] + chords, bends[last, 1] + chords[-1]))
        along = knots @ axis
        radius = max(-along[0], along[-1])
        self._end, self._orders = 1 / radius, np.arange(2 * len(knots))
        t, orders = along[:, None] / radius, self._orders
        conditions = np.vstack((t**orders, orders * t ** np.maximum(orders - 1, 0)))
        data = np.vstack((knots, slopes * (radius / (slopes @ axis))[:, None]))
        self._series = np.linalg.pinv(conditions, 1e-12) @ np.nan_to_num(data)
        # What has no slope at either end stays as it is: an inactive multiplier must not pick up rounding.
        self._series *= np.any(bends[place] + (rows[place + 1] - self._start) != 0, axis=0)
        self._parameter = self._series[::-1, -1].tolist()
        self._rise = float(rows[place + 1, -1] - self._start[-1])

    def row_at(self, value: float) -> Array:
        """For a value of the parameter between those at the two ends."""
        wanted, low, high = value - float(self._start[-1]), 0.0, float(self._end)
        t = high * wanted / self._rise
        for _ in range(60):  # Newton's method within a bracket
            reached = slope = 0.0
            for coefficient in self._parameter:
                reached, slope = reached * t + coefficient, slope * t + reached
            if abs(wanted - reached) <= 1e-14 * abs(self._rise):
                break
            low, high = (t, high) if (wanted - reached) * self._rise > 0 else (low, t)
            t = t + (wanted - reached) / slope if slope else low
            t = t if low < t < high else (low + high) / 2
        return self._start + t**self._orders @ self._series


def subdivided(rows: Array, bends: Array, pieces: int) -> Array:
    """The rows with more between them, on the cubic of each step. Across a gap they repeat the one before."""
    t = np.arange(pieces)[:, None] / pieces
    between = cubic(rows[:-1, None], np.diff(rows, axis=0)[:, None], bends[:, :1], bends[:, 1:], t)
    between = np.where(np.isnan(between), rows[:-1, None], between)
    return np.vstack((*between, rows[-1]))
