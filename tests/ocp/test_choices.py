"""Controls with values, against algebra and the best known costs of mintOC's double tank."""

import pickle

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import ocp


def tanks(**limits):
    model = ocp.Model(10.0)
    upper, lower = model.state("upper", initial=2), model.state("lower", initial=2)
    model.set_der(upper, 1 + model.control("w", values=[0, 1], **limits) - ca.sqrt(upper))
    model.set_der(lower, ca.sqrt(upper) - ca.sqrt(lower))
    model.minimize(model.integral(2 * (lower - 3) ** 2))
    return model


@pytest.mark.parametrize(
    ("limits", "cost", "switches"),
    [
        ({"switches": 1}, 4.889031, [6.94057]),
        ({"switches": 2}, 4.738563, [5.86833, 7.10036]),
        ({"switches": 4}, 4.731814, [5.67795, 6.63336, 7.96890, 8.46285]),
        ({"dwell": 1.0}, 4.734073, [5.76351, 6.86735, 8.83947]),
    ],
)
def test_the_best_known_sequences(limits, cost, switches):
    solution = tanks(**limits).solve()
    arcs = solution.arcs("w")
    assert solution.success and solution.cost == approx(cost, abs=2e-6) and "global" not in solution.message
    assert [arc.end for arc in arcs[:-1]] == approx(switches, abs=2e-3)
    assert [(arc.kind, arc.value) for arc in arcs] == [("value", 1 - k % 2) for k in range(len(arcs))]
    assert set(solution.sample("w", np.linspace(0, 10, 500))) == {0.0, 1.0}
    assert solution.relaxed.cost == approx(4.731305, abs=2e-6)


def test_the_cost_is_that_of_an_independent_integration():
    solution, state = tanks().solve(), [2.0, 2.0, 0.0]
    for arc in solution.arcs("w"):

        def rates(_, z, w=arc.value):
            return 1 + w - z[0] ** 0.5, z[0] ** 0.5 - z[1] ** 0.5, 2 * (z[1] - 3) ** 2

        state = solve_ivp(rates, (arc.start, arc.end), state, rtol=1e-11, atol=1e-12).y[:, -1]
    assert solution.cost == approx(state[2], abs=1e-6) and 0 <= solution.cost - solution.relaxed.cost < 2e-4


def test_no_switch_means_the_best_constant():
    assert [arc.value for arc in tanks(switches=0).solve().arcs("w")] == [1]


def test_gears_that_enter_nonlinearly_are_mixed_by_their_effects():
    """Each gear pulls with g − v g² / 4, so the best one changes at v = 4 / (the sum of two gears)."""
    model = ocp.Model(ocp.Free(2.0))
    v, gear = model.state("v", initial=0, final=2), model.control("gear", values=[1, 2, 3])
    model.set_der(v, gear - v * gear**2 / 4)
    model.minimize(model.tf)
    solution, speeds = model.solve(), [0, 0.8, 4 / 3, 2]
    times = [4 / g**2 * np.log((4 - a * g) / (4 - b * g)) for g, a, b in zip((3, 2, 1), speeds, speeds[1:])]
    assert solution.success and [arc.value for arc in solution.arcs("gear")] == [3, 2, 1]
    assert [arc.end for arc in solution.arcs("gear")] == approx(np.cumsum(times), abs=1e-4)


def test_a_row_for_each_choice_beside_a_free_control():
    model = ocp.Model(3.0)
    x = model.state("x", size=3, initial=0)
    mode, u = model.control("mode", values=np.eye(3), switches=2), model.control("u")
    model.set_der(x, mode)
    model.minimize(ca.sumsqr(model.at_tf(x) - ca.DM([0.5, 1.0, 1.5])) + model.integral((u - model.t) ** 2))
    solution = model.solve()
    assert solution.success and solution.sample(x, 3.0) == approx([0.5, 1.0, 1.5], abs=1e-4)
    assert sorted(tuple(arc.value) for arc in solution.arcs("mode")) == [(0, 0, 1), (0, 1, 0), (1, 0, 0)]
    assert solution.sample(u, [1.0, 2.0]) == approx([1, 2], abs=1e-4)


def test_two_controls_switch_on_their_own():
    model = ocp.Model(4.0)
    for name, share in ("a", 1.0), ("b", 2.5):
        x = model.state(f"x{name}", initial=0, final=share)
        model.set_der(x, model.control(name, values=[0, 1], switches=1))
    model.minimize(model.integral(model["xa"] - model["xb"]))
    solution = model.solve()
    assert [solution.arcs(name)[0].end for name in "ab"] == approx([3.0, 2.5], abs=1e-6)


def test_a_thermostat_keeps_to_its_band_with_the_fewest_switches_allowed():
    model = ocp.Model(4.0)
    x = model.state("x", initial=0, bounds=(0, None))
    model.set_der(x, 2 * (on := model.control("on", values=[0, 1], switches=3)) - 1)
    model.minimize(model.integral(x + 0 * on))
    solution = model.solve()
    assert solution.success and solution.cost == approx(2.0, abs=1e-6)  # two teeth of height 1
    assert solution.relaxed.cost == approx(0, abs=1e-6)


def early_is_cheap():
    model = ocp.Model(2.0)
    x, u = model.state("x", initial=0), model.control("u", values=[0, 1])
    model.set_der(x, u)
    model.minimize(model.integral((model.t - 1.3) * u))
    return model, u


@pytest.mark.parametrize(("off", "cost"), [((0.4, 0.7), -0.62), ((0.5, 1.0), -0.57), ((1.0, None), -0.8)])
def test_a_window_in_which_a_choice_is_barred(off, cost):
    model, u = early_is_cheap()
    model.subject_to(u <= 0, during=off)
    solution = model.solve()
    assert solution.success and solution.cost == approx(cost, abs=1e-8)


def test_a_constraint_holds_from_the_very_start_of_a_stretch():
    model, u = early_is_cheap()
    model.subject_to(u <= 2 * model.t)
    assert [arc.end for arc in model.solve().arcs(u)] == approx([0.5, 1.3, 2.0], abs=1e-7)


def test_the_interval_of_a_constant_lets_the_switch_move():
    model, times = ocp.Model(4.0), np.linspace(0.25, 4, 16)
    rate, x = model.variable("rate", guess=1), model.state("x", initial=0)
    model.set_der(x, rate * model.control("u", values=[0, 1], switches=1))
    model.minimize(model.fit(x, times, 2 * np.minimum(times, 1.6), sigma=0.1))
    half = 1.959964 * 0.1 / np.linalg.norm(times[times < 1.6])  # the switch takes up all later samples
    assert model.solve().interval(rate) == approx((2 - half, 2 + half), abs=1e-5)


def test_limits_that_cannot_be_met_are_named():
    model = ocp.Model(4.0)
    x = model.state("x", initial=0, bounds=(-0.1, 0.1))
    model.set_der(x, model.control("w", values=[-1, 1], switches=2))
    model.minimize(model.integral(x**2))
    solution = model.solve()
    assert not solution.success and "w, switches=2" in solution.message


def test_a_solution_is_saved_with_its_relaxation_and_starts_another(tmp_path):
    (solution := tanks(switches=2).solve()).save(tmp_path / "tanks.ctopt")
    model = pickle.loads(pickle.dumps(tanks(switches=2)))
    for loaded in ocp.load(tmp_path / "tanks.ctopt"), ocp.load(tmp_path / "tanks.ctopt", model):
        assert loaded.arcs("w") == solution.arcs("w") and loaded.relaxed.cost == solution.relaxed.cost
        assert loaded.sample("w", [1.0, 6.5, 9.0]) == approx([1, 0, 1])
    assert loaded.simulate().error < 1e-5 and model.solve(warm_start=loaded).cost == approx(solution.cost)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"values": [1]}, "choices that all differ"),
        ({"values": [0, np.nan]}, "finite"),
        ({"values": [0, 1], "switches": -1}, "whole number"),
        ({"values": [0, 1], "dwell": 2.0}, "longer than the horizon"),
        ({"values": [0, 1], "bounds": (0, 1)}, "takes no bounds"),
        ({"dwell": 0.1}, "need its values"),
    ],
)
def test_bad_choices_name_their_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ocp.Model(1.0).control("w", **arguments)
