"""The paper's pendulum and Doedel's problem, against independently recomputed numbers."""

import pytest

import ctopt
import ocp
from examples.doedel import DOMAIN, MONITORS, doedel, preliminary_run
from examples.inverted_pendulum import CASES, pendulum

# J, ‖u‖², ‖y‖² and the multiplier
PENDULUM = {
    "no bound": (5.5758907, 3.9456648, 0.0371155, None),
    "input bound": (11.7744315, 2, 0.2409194, 16.70354),
    "output bound": (9.4105078, 8.895443, 0.01, 876.203),
}
TRADE_OFF = {
    5: (5.5758907, 0),
    3.5: (5.7051654, 0.628793),
    3: (6.2877784, 1.818771),
    2.5: (7.7261143, 4.303893),
    2: (11.7744315, 16.703541),
}
DOEDEL = [0.2845931, 0.377216, 0.237825, 0.467607]


def summary(solution):
    return [solution.cost, *solution.value(list(MONITORS))]


@pytest.mark.parametrize("case", CASES)
def test_the_pendulum_by_the_papers_method(case):
    model, (cost, effort, output, multiplier) = pendulum(**CASES[case]), PENDULUM[case]
    solution = model.solve("successive")
    assert (solution.status, solution.kind) == ("converged", "minimum")
    assert solution.cost == pytest.approx(cost, rel=1e-6)
    integrals = model.integral(model["u"] ** 2), model.integral(model["theta"] ** 2 + model["x"] ** 2)
    assert solution.value(integrals) == pytest.approx([effort, output], rel=2e-6)
    assert "nu_u_9 to 0" in [stage.name for stage in solution.result.stages]
    if multiplier:
        assert solution.multiplier("bound") == pytest.approx(multiplier, rel=1e-5)
    else:
        assert solution.coefficients("u")[:4] == pytest.approx([1.043238, -2.026479, 2.551015, -1.973606], abs=2e-6)
    report = model.compare("successive", intervals=20)
    assert report.agree, report
    assert report.ipopt_from_answer.f == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("intervals", [10, 15, 20, 25, 30, 40, 50, 60])
@pytest.mark.parametrize("case", CASES)
def test_the_pendulum_by_default_on_any_mesh(case, intervals):
    solution = pendulum(**CASES[case]).solve(intervals=intervals)
    assert solution.success
    assert solution.cost == pytest.approx(PENDULUM[case][0], rel=1e-4 if intervals < 20 else 1e-6)


@pytest.mark.parametrize(("start", "end", "kind"), [(5, 2, "activation"), (2, 5, "release")])
def test_the_trade_off(start, end, kind):
    model = pendulum(input_bound=start)
    path = model.sweep(model["E"], to=end)
    assert path.success
    assert path.error <= 1e-6
    assert [(event.kind, event.name, event.p) for event in path.events] == [(kind, "bound", pytest.approx(3.9456648))]
    for bound, (cost, multiplier) in TRADE_OFF.items():
        (solution,) = path.at(bound)
        assert solution.cost == pytest.approx(cost, rel=1e-6)
        assert [solution.multiplier("bound"), *solution.result.lam_p] == pytest.approx([multiplier] * 2, rel=1e-5)


def test_doedels_three_folds():
    found = [value for fold in preliminary_run(20) for value in (fold.p, fold.f)]
    assert found == pytest.approx([0.928458, 0.924249, 3.172754, 1.273460, 2.217661, 0.920918], abs=1e-6)


def test_doedel_from_the_infeasible_start_passes_two_folds_in_kappa():
    solution = doedel(0.5).solve(ctopt.Successive(MONITORS, fixed=["p3"], domain=DOMAIN))
    assert summary(solution) == pytest.approx(DOEDEL, abs=1e-6)
    (last,) = [stage for stage in solution.result.stages if stage.name == "kappa_area to 0"]
    assert [event.kind for event in last.events] == ["fold", "fold", "target"]


def test_doedel_from_the_third_fold():
    model = doedel(0.5)
    method = ctopt.Successive({name: model[name] for name in MONITORS}, fixed=["p2", "p3"], domain=DOMAIN)
    solution = model.solve(method, x0=preliminary_run(20)[2].x)
    assert summary(solution) == pytest.approx(DOEDEL, abs=1e-6)
    assert solution.multiplier("area") == 0


@pytest.mark.parametrize("method", ["successive", "auto"])
def test_doedel_with_an_active_bound(method):
    solution = doedel(1.0).solve(method)
    expected = [0.3251200, 0.317267, 0.149521, 0.267835, 0.541606]
    assert [*summary(solution), solution.multiplier("area")] == pytest.approx(expected, abs=1e-6)


def test_explore_finds_doedels_three_points():
    found = doedel().explore()
    assert all(isinstance(solution, ocp.Solution) and solution.success for solution in found)
    assert [solution.kind for solution in found[:3]] == ["minimum", "minimum", "saddle"]
    expected = [*DOEDEL, 0.9234364, 0.92476, 0.00978, 0.000131, 1.061271, 2.220917, 0.742826, 0.128335]
    assert [value for solution in found[:3] for value in summary(solution)] == pytest.approx(expected, abs=5e-6)
