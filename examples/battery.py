"""A battery under a tariff with one short spike, and then under tomorrow's prices."""

from pathlib import Path

import ocp

HOURS, PRICES = [0, 6.5, 9.25, 17, 17.1, 21], [1, 4, 2, 12, 5, 1.5]


def battery():
    model = ocp.Model(tf=24)
    price = model.data("price", HOURS, PRICES, kind="step")
    charge = model.state("charge", initial=2, final=2, bounds=(0, 5), guess=2)
    power = model.control("power", bounds=(-2, 2))
    model.set_der(charge, power)
    model.minimize(model.integral(price * power + power**2))
    return model


if __name__ == "__main__":
    model = battery()
    today = model.solve()
    print(today)
    print(f"In the spike, the power is {today.sample('power', 17.05):.3f}.")
    model.set_value("price", [1, 3, 3, 3, 6, 2])
    print(f"Tomorrow's cost is {model.solve(warm_start=today).cost:.6f}.")
    Path("figures").mkdir(exist_ok=True)
    today.plot().savefig("figures/battery.png")
