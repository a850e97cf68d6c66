"""Controls that rest on a kink of the model. Each answer is from algebra, or from a smooth model."""

import casadi as ca
import numpy as np
import pytest

import ocp


def least_fuel(fuel=ca.fabs, unit=1.0, **keywords):
    """Burn, coast and brake over a distance d in a time of 3, which takes 3 − √(9 − 4d) of fuel."""
    model = ocp.Model(3.0)
    x, v = model.state("x", initial=0, final=model.parameter("d", 1.0)), model.state("v", initial=0, final=0)
    u = model.control("u", bounds=(-unit, unit), **keywords) / unit
    model.set_der(x, v)
    model.set_der(v, u)
    model.minimize(model.integral(fuel(u)))
    return model


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e6])
@pytest.mark.parametrize("fuel", [ca.fabs, lambda u: ca.fmax(u, -u), lambda u: ca.if_else(u > 0, u, -u)])
def test_least_fuel_coasts_on_the_kink(fuel, unit):
    solution = least_fuel(fuel, unit).solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(3 - 5**0.5, rel=1e-6))
    assert solution.sample("u", [0.2, 1.5, 2.8]) / unit == pytest.approx([1, 0, -1], abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_dead_zone_shrinks_the_best_control(seed):
    """Without dynamics to couple them, the control at each time minimises (u − wish)² / 2 + price · dead(u)."""
    middle, half, price = np.random.default_rng(seed).uniform((-2, 0.1, 0.1), (2, 0.5, 0.4))
    model, times = ocp.Model(6.0), np.linspace(0, 6, 200_001)
    model.set_der(model.state("x", initial=0), u := model.control("u"))
    model.minimize(
        model.integral((u - middle - ca.sin(model.t)) ** 2 / 2 + price * ca.fmax(ca.fabs(u - middle) - half, 0))
    )
    excess = np.maximum(np.abs(np.sin(times)) - half, 0)
    costs = np.where(excess < price, excess**2 / 2, price * excess - price**2 / 2)
    solution = model.solve()
    assert (solution.status, solution.cost) == (
        "converged",
        pytest.approx(6 * (costs[1:] + costs[:-1]).mean() / 2, rel=1e-5),
    )


def battery(seed, is_split):
    model = ocp.Model(24.0)
    charge = model.state("charge", initial=0.5, final=0.5, bounds=(0, 1))
    if is_split:
        buy, sell = (model.control(name, bounds=(0, 0.3), hold=1.0) for name in ("buy", "sell"))
    else:
        power = model.control("power", bounds=(-0.3, 0.3), hold=1.0)
        buy, sell = ca.fmax(power, 0), ca.fmax(-power, 0)
    model.set_der(charge, 0.9 * buy - sell / 0.9)
    price = model.data("price", np.arange(24), np.random.default_rng(seed).uniform(1, 2, 24), kind="step")
    model.minimize(model.integral(price * (buy - sell)))
    return model


@pytest.mark.parametrize("seed", range(6))
def test_a_battery_that_idles_while_full_or_empty(seed):
    solution = battery(seed, is_split=False).solve()
    assert (solution.status, solution.cost) == ("converged", pytest.approx(battery(seed, True).solve().cost, rel=1e-6))


def test_sensitivities_hold_the_control_on_its_kink_also_after_loading(tmp_path):
    model = least_fuel(lambda u: ca.fabs(u) + u**2, hold=0.1)
    solution, (less, more) = model.solve(), (model.solve(p={"d": d}).sample("u", 0.35) for d in (1 - 1e-5, 1 + 1e-5))
    solution.save(tmp_path / "fuel.npz")
    for own in solution, ocp.load(tmp_path / "fuel.npz", model):
        slopes = own.sensitivity("u", "d", [0.35, 1.55])
        assert slopes == pytest.approx([(more - less) / 2e-5, 0], abs=1e-4)


def test_a_warm_start_moves_the_coast():
    model = least_fuel()
    solution = model.solve(p={"d": 1.6}, warm_start=model.solve())
    assert (solution.status, solution.cost) == ("converged", pytest.approx(3 - 2.6**0.5, rel=1e-6))


def test_too_long_a_way_is_infeasible():
    assert least_fuel().solve(p={"d": 2.5}).status == "infeasible"


def test_a_charge_for_being_on_is_no_success_beside_the_jump():
    """The cost falls toward u = 0 from above, and is lower still at 0 and below."""
    model = ocp.Model(1.0)
    model.set_der(model.state("x", initial=0), u := model.control("u", bounds=(-1, 1), guess=0.5))
    model.minimize(model.integral(ca.if_else(u > 0, 1 + u, u**2)))
    solution = model.solve(max_steps=500)
    assert not solution.success or solution.cost == pytest.approx(0.0, abs=1e-6)


def test_a_sweep_names_the_kink_that_it_cannot_follow():
    path = least_fuel(hold=0.5).sweep("d", to=1.5)
    assert (path.success, "fabs" in path.message) == (False, True)


@pytest.mark.parametrize("penalty", [1e7, 1e9])
def test_a_large_penalty_does_not_keep_another_control_on_its_kink(penalty):
    model = ocp.Model(tf=1)
    x, u, slack = model.state("x", initial=0), model.control("u"), model.control("slack")
    model.set_der(x, u + slack)
    model.minimize(model.integral((u - ca.sin(7 * model.t)) ** 2 + 0.5 * ca.fabs(u) + penalty * ca.fabs(slack)))
    wanted = np.abs(np.sin(7 * (np.arange(100_000) + 0.5) / 1e5))
    best = np.maximum(wanted - 0.25, 0)
    solution = model.solve()
    assert (solution.success, solution.cost) == (True, pytest.approx(np.mean((best - wanted) ** 2 + best / 2)))
