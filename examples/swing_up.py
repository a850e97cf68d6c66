"""A pendulum is swung up with the least effort. The more time it has, the more swings pay."""

from pathlib import Path

import casadi as ca
import numpy as np

import ocp

model = ocp.Model()
allowed = model.parameter("time allowed", 4.0)
model.phase("swing", duration=allowed)
angle = model.state("angle", initial=0, final=np.pi, guess=ocp.Line(0, np.pi))
rate = model.state("rate", initial=0, final=0)
torque = model.control("torque")
model.set_der(angle, rate)
model.set_der(rate, torque - ca.sin(angle))
model.minimize(model.integral(torque**2))

path = model.envelope(allowed, to=14)
print(path)
for value in 4, 9, 14:
    (solution,) = path.at(value)
    turns = np.count_nonzero(np.diff(np.sign(solution.sample(rate, np.linspace(0.01, 0.99, 200) * value))))
    print(f"In {value} s: effort {solution.cost:.5f}, turning back {turns} times")

Path("figures").mkdir(exist_ok=True)
path.plot().savefig("figures/swing_up.png")
