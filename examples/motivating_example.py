"""The paper's two-variable example from each of its four starts, with the points that the stages pass."""

from pathlib import Path

import casadi as ca
import numpy as np

import ctopt


def main():
    Path("figures").mkdir(exist_ok=True)
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    nlp = {"x": [x, y], "f": (x - 2) ** 2 + 2 * (y - 1) ** 2, "g": [x + 4 * y - 3, y - x]}
    problem = ctopt.Problem(nlp, ubg=0, names={"g": ["G1", "G2"]})
    starts = {(3, 1): "successive", (-4, 0): "successive", (1, 2): "successive", (1, -2): ctopt.Successive(fixed=["y"])}
    for number, (start, method) in enumerate(starts.items(), 1):
        result = ctopt.solve(problem, method, x0=start)
        print(
            f"\nfrom {start}: {result.status}\n{'stage':16}{'event':12}{'x':>10}{'y':>10}{'sigma1':>11}{'sigma2':>11}"
        )
        for stage in result.stages:
            for event in stage.events:
                numbers = "{:10.6f}{:10.6f}{:11.6f}{:11.6f}".format(*event.x, *event.lam_g + 0.0)
                print(f"{stage.name:16}{event.kind:12}{numbers}")
        figure = result.plot("x", "y")
        plane = figure.axes[1]
        across = np.linspace(*plane.get_xlim(), 200)
        plane.set(xlim=plane.get_xlim(), ylim=plane.get_ylim())
        plane.fill_between(across, -20, np.minimum((3 - across) / 4, across), color="tab:green", alpha=0.1)
        figure.savefig(f"figures/motivating_{number}.png")


if __name__ == "__main__":
    main()
