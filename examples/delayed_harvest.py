"""Harvest a stock whose crowding acts after a delay (Göllmann, Kern and Maurer, 2009)."""

from pathlib import Path

import casadi as ca

import ocp


def main():
    model = ocp.Model(tf=20.0)
    stock = model.state("stock", initial=2, bounds=(2, None), guess=3)
    harvest = model.control("harvest", bounds=(0, None), guess=2)
    crowding = model.delay(stock, 0.5, history=2) / 5
    model.set_der(stock, 3 * stock * (1 - crowding) - harvest)
    model.maximize(model.integral(ca.exp(-0.05 * model.t) * (2 * harvest - 0.2 * harvest**3 / stock)))

    solution = model.solve()
    print(f"profit {solution.cost:.5f}, final stock {solution.sample(stock, 20.0):.4f}")
    Path("figures").mkdir(exist_ok=True)
    solution.plot().savefig("figures/delayed_harvest.png")


if __name__ == "__main__":
    main()
