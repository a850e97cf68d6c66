"""The inverted pendulum of Li and Dankowicz: three cases by the paper's method, each checked by IPOPT."""

from pathlib import Path

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import ocp

CASES = {
    "no bound": {},
    "input bound": {"input_bound": 2.0, "start": [3, 3, 1, 1]},
    "output bound": {"output_bound": 0.01},
}


def pendulum(input_bound=None, output_bound=None, start=(0,)):
    """The paper prints 40·ω² and g = 9.81, but its results belong to 40·x² and g = 9.8."""
    cart, bob, length, gravity = 2.0, 0.1, 0.5, 9.8
    model = ocp.Model(tf=2.0)
    theta, omega = model.state("theta", initial=0.1), model.state("omega", initial=0)
    x, v = model.state("x", initial=0), model.state("v", initial=0)
    u = model.control("u", basis=ocp.Chebyshev(10), coefficients=start)

    sin, cos = ca.sin(theta), ca.cos(theta)
    acceleration = (u + bob * sin * (length * omega**2 - gravity * cos)) / (cart + bob * sin**2)
    model.set_der(theta, omega)
    model.set_der(omega, (gravity * sin - acceleration * cos) / length)
    model.set_der(x, v)
    model.set_der(v, acceleration)
    model.minimize(model.integral(100 * theta**2 + 40 * x**2 + u**2))
    if input_bound is not None:
        model.subject_to(model.integral(u**2) <= model.parameter("E", input_bound), name="bound")
    if output_bound is not None:
        model.subject_to(model.integral(theta**2 + x**2) <= model.parameter("Y", output_bound), name="bound")
    return model


def main():
    Path("figures").mkdir(exist_ok=True)
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    times = np.linspace(0, 2, 300)
    print(f"{'case':14}{'J':>12}{'|u|^2':>11}{'|y|^2':>11}{'multiplier':>12}{'stages':>8}  check")
    for (name, options), style in zip(CASES.items(), ("-", "--", ":")):
        model = pendulum(**options)
        solution = model.solve(method="successive")
        theta, x, u = model["theta"], model["x"], model["u"]
        effort, output = solution.value([model.integral(u**2), model.integral(theta**2 + x**2)])
        multiplier = solution.multiplier("bound") if options else 0.0
        row = f"{name:14}{solution.cost:12.7f}{effort:11.6f}{output:11.7f}{multiplier:12.5f}"
        print(f"{row}{len(solution.result.stages):8}  {model.compare().verdict}")
        for axes, quantity in zip(panels, ("theta", "x", "u")):
            axes.plot(times, solution.sample(quantity, times), style, label=name)
            axes.set(xlabel="t", ylabel=quantity)
        solution.result.plot("u_0", "u_1").savefig(f"figures/pendulum_stages_{name.split()[0]}.png")
    panels[0].legend()
    figure.savefig("figures/pendulum.png")
    print("The figures are in figures/.")


if __name__ == "__main__":
    main()
