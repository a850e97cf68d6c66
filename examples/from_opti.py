"""An existing Opti model, a hanging chain above a floor. `opti.solve()` becomes two calls."""

import casadi as ca
import numpy as np

import ctopt

opti = ca.Opti()
points, floor = opti.variable(2, 21), opti.parameter()
opti.minimize(ca.sum2(points[1, :]))
opti.subject_to([points[:, 0] == [-1, 1], points[:, -1] == [1, 1]])
opti.subject_to(ca.sum1(ca.diff(points, 1, 1) ** 2) <= 0.15**2)
opti.subject_to(above := points[1, :] >= floor)
opti.set_initial(points, np.linspace([-1, 1], [1, 1], 21).T)
opti.set_value(floor, 0.2)

problem = ctopt.Problem.from_opti(opti)
result = ctopt.solve(problem)

print(result.message, f"The lowest point is at {result.value(ca.mmin(points[1, :])):.4f}.")
print(f"The floor carries the weight of {result.value(ca.sum2(opti.dual(above))):.3f} points.")
print(ctopt.sweep(problem, floor, to=-0.2))
