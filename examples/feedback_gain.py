"""The paper's inverted pendulum from a start that is 5% off: with the plan alone, and with its feedback gain."""

from pathlib import Path

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import ocp

CART, BOB, LENGTH, GRAVITY = 2.0, 0.1, 0.5, 9.8
START = np.array([0.1, 0.0, 0.0, 0.0])  # the angle, its rate, the place and the speed


def rates(state, force):
    angle, spin, _, speed = (state[k] for k in range(4))
    sin, cos = ca.sin(angle), ca.cos(angle)
    acceleration = (force + BOB * sin * (LENGTH * spin**2 - GRAVITY * cos)) / (CART + BOB * sin**2)
    return [spin, (GRAVITY * sin - acceleration * cos) / LENGTH, speed, acceleration]


def pendulum():
    model = ocp.Model(tf=2.0)
    state = model.state("state", size=4, initial=model.parameter("start", START), guess=0)
    force = model.control("force")
    model.set_der(state, rates(state, force))
    model.minimize(model.integral(100 * state[0] ** 2 + 40 * state[2] ** 2 + force**2))
    return model


def main():
    model, times = pendulum(), np.linspace(0, 2, 41)
    plan, best = model.solve(), model.solve(p={"start": 1.05 * START})
    gain = CubicSpline(times, plan.gain(times)[:, 0])
    _, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    axes.plot(times, best.sample("state", times)[:, 0], color="0.6", linewidth=4, label="solved again")
    for label, share in ("the plan alone", 0.0), ("with the gain", 1.0):

        def motion(t, state, share=share):
            return rates(state, plan.sample("force", t) + share * gain(t) @ (state - plan.sample("state", t)))

        run = solve_ivp(motion, (0, 2), 1.05 * START, t_eval=times, rtol=1e-8, atol=1e-10)
        print(f"{label}: ends {np.linalg.norm(run.y[:, -1] - best.sample('state', 2.0)):.1e} from the optimal end")
        axes.plot(times, run.y[0], label=label)
    axes.set(xlabel="t", ylabel="angle", ylim=(-0.1, 0.3))
    axes.legend()
    Path("figures").mkdir(exist_ok=True)
    axes.figure.savefig("figures/feedback_gain.png")


if __name__ == "__main__":
    main()
