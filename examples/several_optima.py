"""`explore`: the stationary points of Himmelblau's function, from one start."""

from pathlib import Path

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import ctopt


def himmelblau(x, y):
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


point = ca.SX.sym("x", 2)
found = ctopt.explore(ctopt.Problem({"x": point, "f": himmelblau(point[0], point[1])}, x0=[0, 0]))

figure, axes = plt.subplots(layout="constrained")
grid = np.meshgrid(*[np.linspace(-5, 5, 200)] * 2)
axes.contour(*grid, np.log1p(himmelblau(*grid)), 18, colors="lightgray")
print(f"{'kind':9}{'f':>12}{'x':>11}{'y':>11}")
for result in found:
    print(f"{result.kind:9}{result.f:12.6f}{result.x[0]:11.6f}{result.x[1]:11.6f}")
    axes.plot(*result.x, "ko")
    axes.annotate(result.kind, result.x, xytext=(5, 5), textcoords="offset points")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/several_optima.png")
