"""Bryson and Denham's problem: turn a mass round with the least effort, without passing x = 1/9."""

from pathlib import Path

import ocp

model = ocp.Model(tf=1.0)
x = model.state("x", initial=0, final=0, bounds=(None, 1 / 9))
v = model.state("v", initial=1, final=-1)
u = model.control("u")
model.set_der(x, v)
model.set_der(v, u)
model.minimize(model.integral(u**2 / 2))

solution = model.solve()
print(solution)
print("The exact cost is 4.", solution.simulate())
Path("figures").mkdir(exist_ok=True)
solution.plot().savefig("figures/state_constraint.png")
