"""Doedel's boundary-value problem, by both of the paper's routes to its optimum."""

from pathlib import Path

import casadi as ca

import ctopt
import ocp

DOMAIN = {"p1": (-0.2, 3.5), "p2": (-0.2, 1.5), "p3": (-0.2, 1.0), "f": (0, 1.5)}
MONITORS = {name: name for name in ("p1", "p2", "p3")}


def doedel(least_area=None):
    model = ocp.Model(tf=1.0)
    x1, x2 = model.state("x1", initial=0, final=0), model.state("x2")
    p1, p2, p3 = model.variable("p1"), model.variable("p2", guess=0.1), model.variable("p3")
    model.set_der(x1, x2)
    model.set_der(x2, -p1 * ca.exp(x1 + p2 * x1**2 + p3 * x1**4))
    model.minimize((p1**2 + p2**2 + p3**2) / 10 + model.integral((x1 - 1) ** 2))
    if least_area is not None:
        model.subject_to(model.integral(x1) >= least_area, name="area")
    return model


def preliminary_run(intervals):
    """The curve of solutions as p1 varies. Its folds in the cost are where the multipliers can leave zero."""
    continuation = ctopt.Continuation(doedel().transcribe(intervals), fixed=["p1", "p2", "p3"], domain=DOMAIN)
    return [event for event in continuation.run("mu_p1").events if event.kind == "fold"]


def main():
    Path("figures").mkdir(exist_ok=True)
    model, folds = doedel(least_area=0.5), preliminary_run(intervals=20)
    for fold in folds:
        print(f"fold of the preliminary run at p1 = {fold.p:.6f}, J = {fold.f:.6f}")

    solutions = {
        "infeasible start": model.solve(ctopt.Successive(MONITORS, fixed=["p3"], domain=DOMAIN)),
        "third fold": model.solve(ctopt.Successive(MONITORS, fixed=["p2", "p3"], domain=DOMAIN), x0=folds[2].x),
    }
    for name, solution in solutions.items():
        solution.result.plot("p1", "p2").savefig(f"figures/doedel_{name.split()[0]}.png")
    solutions["third fold"].plot().savefig("figures/doedel.png")
    solutions["area at least 1"] = doedel(least_area=1.0).solve("successive")
    print(f"\n{'route':18}{'J':>11}{'p1':>10}{'p2':>10}{'p3':>10}{'multiplier':>12}")
    for name, solution in solutions.items():
        p = "".join(f"{solution.value(variable):10.6f}" for variable in MONITORS)
        print(f"{name:18}{solution.cost:11.7f}{p}{solution.multiplier('area'):12.6f}")


if __name__ == "__main__":
    main()
