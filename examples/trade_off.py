"""`sweep`: what the pendulum's input bound costs, and a curve of solutions that folds."""

from pathlib import Path

import casadi as ca
from inverted_pendulum import pendulum

import ctopt

Path("figures").mkdir(exist_ok=True)

path = pendulum(input_bound=5.0).sweep("E", to=2.0)
print(path, f"\n{'E':>5}{'J':>12}{'multiplier':>12}", sep="\n")
for bound in (5, 3.5, 3, 2.5, 2):
    (solution,) = path.at(bound)
    print(f"{bound:5}{solution.cost:12.7f}{solution.multiplier('bound'):12.6f}")
path.plot().savefig("figures/trade_off.png")

x, tilt = ca.SX.sym("x"), ca.SX.sym("tilt")
wells = ctopt.sweep(ctopt.Problem({"x": x, "p": tilt, "f": x**4 / 4 - x**2 / 2 - tilt * x}, p=-1), tilt, to=1)
print("", wells, wells.at(0), sep="\n")
wells.plot(x).savefig("figures/folds.png")
