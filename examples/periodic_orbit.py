"""The limit cycle of the Van der Pol oscillator, and its period as the damping grows."""

from pathlib import Path

import casadi as ca

import ocp

model = ocp.Model(tf=ocp.Free(6.3))
angle = 2 * ca.pi * model.t / model.tf
x, v = model.state("x", guess=2 * ca.cos(angle)), model.state("v", guess=-2 * ca.sin(angle))
mu = model.parameter("mu", 1.0)
model.set_der(x, v)
model.set_der(v, mu * (1 - x**2) * v - x)
model.periodic()  # with a free period, this adds a phase condition

solution = model.solve()
print(solution)
Path("figures").mkdir(exist_ok=True)
solution.plot().savefig("figures/periodic_orbit.png")

path = model.sweep(mu, to=3)
for value in (1, 2, 3):
    print(f"mu = {value}: period {path.at(value)[0].tf:.6f}")
