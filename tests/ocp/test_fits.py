"""Fits to measurements, and the covariance of what they estimate."""

import datetime

import numpy as np
import pandas as pd
import pytest

import ocp
from benchmarks.phase_problems import pinene

TIMES = np.linspace(0.1, 2, 12)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(12)


def line(times=TIMES, values=1 + 2 * TIMES + NOISE, sigma=None, unit=1.0, **slope):
    model = ocp.Model(2.0)
    x = model.state("x")
    model.set_der(x, model.variable("slope", **slope) * unit)
    model.minimize(model.fit(x, times, values, sigma))
    return model


def test_pinenes_constants_and_standard_errors():
    solution = pinene().solve()
    assert solution.value("k") * 1e5 == pytest.approx([5.925849, 2.963402, 2.047284, 27.44679, 3.997950], rel=1e-5)
    errors = np.sqrt(np.diag(solution.covariance("k"))) * 1e5
    assert errors == pytest.approx([0.05071, 0.04911, 0.3095, 2.321, 0.8384], rel=1e-3)
    assert solution.covariance() == pytest.approx(solution.covariance("k"))


@pytest.mark.parametrize("sigma", [None, 0.1, np.linspace(0.05, 0.2, 12)])
@pytest.mark.parametrize("unit", [1, 1e-7, 1e7])
def test_the_covariance_is_that_of_linear_regression(sigma, unit):
    model = line(sigma=sigma, unit=unit)
    weights = None if sigma is None else np.ones(12) / sigma
    best, covariance = np.polyfit(TIMES, 1 + 2 * TIMES + NOISE, 1, w=weights, cov=sigma is None or "unscaled")
    solution, constants = model.solve(), [model["slope"] * unit, model.at_t0(model["x"])]
    assert solution.value(constants) == pytest.approx(best)
    assert solution.covariance(*constants) == pytest.approx(covariance)


def test_measurements_in_any_form_and_order():
    values, order = 1 + 2 * TIMES + NOISE, np.random.default_rng(1).permutation(24) % 12
    expected = line().solve()
    frame = pd.DataFrame({"x": pd.array([*values[order], None], dtype="Float64")}, index=[*TIMES[order], 0.33])
    masked = np.ma.masked_greater([*values[order], 99], 50)
    for measured in frame, frame["x"], masked, [*values[order], None]:
        solution = line(frame.index, measured).solve()
        assert (solution.cost, solution.value("slope")) == pytest.approx((2 * expected.cost, expected.value("slope")))


@pytest.mark.parametrize("count", [300, 5000])
def test_many_measurements(count):
    from scipy.optimize import curve_fit

    random = np.random.default_rng(0)
    times = random.uniform(0, 5, count)
    values = np.exp(-0.7 * times) + 0.01 * random.standard_normal(count)
    model = ocp.Model(5.0)
    x, k = model.state("x", initial=1), model.variable("k", guess=2)
    model.set_der(x, -k * x)
    model.minimize(model.fit(x, times, values))
    solution, (best, covariance) = model.solve(), curve_fit(lambda t, k: np.exp(-k * t), times, values, xtol=1e-14)
    assert solution.value(k) == pytest.approx(best[0], rel=2e-6)
    assert solution.covariance(k) == pytest.approx(covariance, rel=1e-4)
    assert solution.mesh.size < 400


def test_a_free_switching_time_is_estimated():
    model, times = ocp.Model(2.0), np.linspace(0, 2, 21)
    rise, fall = model.phase("rise", ocp.Free(0.4)), model.phase("fall", ocp.Free(1.6))
    x = model.state("x", initial=0)
    rise.set_der(x, 1)
    fall.set_der(x, -1)
    model.minimize(model.fit(x, times, np.minimum(times, 2.46 - times), sigma=0.1))
    solution = model.solve()
    assert solution.value(rise.duration) == pytest.approx(1.23)
    assert solution.covariance(rise.duration) == pytest.approx(np.array([[0.01 / 4 / 8]]))


def test_what_the_data_cannot_identify_is_named():
    model = ocp.Model(2.0)
    x, (a, b, c, idle) = (
        model.state("x", initial=1),
        (model.variable(name, guess=1) for name in ("a", "b", "c", "idle")),
    )
    model.set_der(x, c - a * b * x)
    model.set_der(model.state("unseen", initial=0), idle)
    model.minimize(model.fit(x, TIMES, 2 - np.exp(-TIMES) + NOISE / 10))
    solution = model.solve()
    with pytest.raises(ValueError, match="cannot identify a, b, idle:"):
        solution.covariance()
    assert np.all(np.linalg.eigvalsh(solution.covariance(a * b, c)) > 0)


def test_a_constant_on_its_bound_has_a_warning():
    with pytest.warns(UserWarning, match="variance of slope is 0 only because"):
        assert line(bounds=(None, 1)).solve().covariance("slope") == 0


def test_the_figure_shows_the_measurements_also_from_a_file(tmp_path):
    model = line()
    model.minimize(model.fit([model["x"], model["x"] ** 2], TIMES, np.c_[TIMES, TIMES**2], sigma=[0.1, 0.2]))
    model.solve().save(tmp_path / "fit")
    figure = ocp.load(tmp_path / "fit").plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["x", "sq(x)"]
    assert [axes.containers[0].lines[0].get_ydata()[-1] for axes in figure.axes] == pytest.approx([2, 4])
    assert ocp.load(tmp_path / "fit", model).covariance("slope")[0, 0] > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((pd.date_range("2026-01-01", periods=2), [1, 2]), "times of the fit are dates"),
        ((pd.Series(pd.date_range("2026-01-01", periods=2, tz="UTC")), [1, 2]), "dates"),
        ((pd.to_timedelta([1, 2], "s"), [1, 2]), "time spans"),
        (([datetime.date(2026, 1, 1)], [1]), "dates"),
        ((["0.5", "1"], [1, 2]), "hold the text '0.5'"),
        (([0.5, 1], pd.Series([1, "n/a"])), "measured values hold the text 'n/a'"),
        (([0.5, 1], [1, 2, 3]), "length 3, but there are 2 times"),
        (([0.5, 1], [[1, 2], [3, 4]]), "2 entries at each time, but 1"),
        (([0.5, 1], [[1, 2], [3]]), "rows of different lengths"),
        (([0.5, 3], [1, 2]), r"measurement, 3, is outside the horizon \[0, 2\]"),
        (([0.5, np.nan], [1, 2]), "entry 1 is nan"),
        (([0.5, 1], [np.nan, None]), "all gaps"),
        (([0.5, 1], [1, np.inf]), "hold inf"),
        (([], []), "one or more"),
        (([0.5, 1], [1, 2], [1, 0]), "sigma must be positive"),
        (([0.5, 1], [1, 2], [1, 1, 1]), "sigma have length 3"),
    ],
)
def test_bad_measurements_are_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        line(*arguments)


def test_a_covariance_needs_a_fit_and_some_freedom():
    model = line([0, 1], [1, 2])
    with pytest.raises(ValueError, match="give sigma"):
        model.solve().covariance("slope")
    model.minimize(model["slope"] ** 2)
    with pytest.raises(ValueError, match="needs a fit"):
        model.solve().covariance("slope")


@pytest.mark.parametrize("weight", [0.0, 0.25, 1.0])
def test_each_fit_counts_with_its_weight(weight):
    """The estimate is the weighted mean (a + w b) / (1 + w)."""
    model = ocp.Model(1.0)
    level = model.variable("level")
    model.set_der(x := model.state("x"), 0)
    model.subject_to(model.at_t0(x) == level)
    model.subject_to(model.fit(x, [0.5], [1], sigma=1e-3) <= 1e9)
    model.minimize(3 * model.fit(x, [0.2], [1], sigma=0.1) + 3 * weight * model.fit(x, [0.8], [2], sigma=0.1))
    assert model.solve().covariance(level) == pytest.approx(0.01 * (1 + weight**2) / (1 + weight) ** 2)
