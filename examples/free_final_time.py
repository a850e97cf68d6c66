"""A soft landing with the least fuel. The thrust is off, and then full."""

from pathlib import Path

import numpy as np

import ocp

model = ocp.Model(tf=ocp.Free(4.0, bounds=(1, 10)))
height = model.state("height", initial=10, final=0, bounds=(0, None))
speed = model.state("speed", initial=-2, final=0)
thrust = model.control("thrust", bounds=(0, 3), guess=1.5)
model.set_der(height, speed)
model.set_der(speed, thrust - 1.5)
model.minimize(model.integral(thrust))

solution = model.solve()
print(solution)
coast, burn = solution.arcs(thrust)
print(f"The engine fires at t = {burn.start:.9f}; the exact time is {(np.sqrt(17) - 2) / 1.5:.9f}.")
Path("figures").mkdir(exist_ok=True)
solution.plot().savefig("figures/free_final_time.png")
