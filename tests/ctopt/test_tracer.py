"""The tracer on plane curves that have nothing to do with optimisation."""

from itertools import islice

import numpy as np
import pytest

from ctopt._tracer.branches import branches_off
from ctopt._tracer.corrector import start
from ctopt._tracer.curve import Curve, Tracking
from ctopt._tracer.events import Watch, target
from ctopt._tracer.linear import Bordered
from ctopt._tracer.tracer import trace


class Scalar:
    def __init__(self, slope):
        self.slope, self.inertia = slope, int(slope < 0)

    def solve(self, rhs):
        return rhs / (self.slope or 1e-14)

    def multiply(self, change):
        return self.slope * change

    def stabilise(self):
        return False


class Plane(Curve):
    """f(y, p) = 0, differentiated by the complex step."""

    def __init__(self, f):
        self.f = f

    def residual(self, z):
        return np.array([self.f(*z)])

    def linearize(self, z):
        by_y, by_p = (self.f(*(z + 1e-30j * axis)).imag / 1e-30 for axis in np.eye(2))
        return Bordered(Scalar(by_y), np.array([by_p]))

    def weights(self, z):
        return np.ones(2)


class Wedge(Plane):
    """p = y while y < 0, and p = slope·y after."""

    def __init__(self, slope, beyond=False):
        super().__init__(lambda y, p: (slope if beyond else 1) * y - p)
        self.slope, self.beyond = slope, beyond

    def gaps(self, z):
        return z[:1] if self.beyond else -z[:1]

    def swapped(self, corners):
        return Wedge(self.slope, not self.beyond)


def events(curve, z, watches=(), steps=60):
    origin = start(curve, np.array(z, dtype=float), np.array([0.0, 1.0]))
    return [point for point in islice(trace(origin, Tracking(0.1, 0.5), watches), steps) if point.marks]


def test_folds_targets_and_watches_on_a_circle():
    half = Watch("half", lambda point: point.z[:1] - 0.5)
    found = events(Plane(lambda y, p: y * y + p * p - 1), [1, 0], [target(-0.25), half])[:5]
    assert [point.marks[0].kind for point in found] == ["half", "fold", "target", "fold", "half"]
    expected = [[0.5, 0.75**0.5], [0, 1], [-(15**0.5) / 4, -0.25], [0, -1], [0.5, -(0.75**0.5)]]
    assert np.array([point.z for point in found]) == pytest.approx(np.array(expected), abs=1e-8)
    assert found[2].parameter == -0.25


def test_a_transcritical_branch_point_and_its_other_branch():
    (point,) = events(Plane(lambda y, p: y * (y - 0.3 * (p - 0.7))), [0, 0], steps=12)
    assert point.has("branch")
    assert point.parameter == pytest.approx(0.7, abs=1e-9)
    others = list(branches_off(point, np.ones(1)))
    assert {np.sign(other.z[0]) for other in others} == {-1, 1}
    assert [other.z[0] / (other.parameter - 0.7) for other in others] == pytest.approx([0.3] * len(others))


@pytest.mark.parametrize("slope", [5.0, 0.1, -0.1, -1.0, -50.0])
def test_a_corner_is_turned_at_any_angle(slope):
    end = Watch("end", lambda point: point.z[:1] - 0.05)
    corner, last = events(Wedge(slope), [-1, -1], [end], steps=25)
    assert corner.z == pytest.approx([0, 0], abs=1e-9)
    assert corner.has("corner")
    assert corner.has("fold") == (slope < 0)
    assert last.z == pytest.approx([0.05, 0.05 * slope])
