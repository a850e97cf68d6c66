"""Receding-horizon control of a cart-pole: one transcription, solved again from each new state."""

import casadi as ca
import numpy as np

import ocp

HORIZON, PERIOD = 2.0, 0.02


def cart_pole_rates(state, force):
    _, angle, speed, spin = ca.vertsplit(state)
    cart, pole, length, gravity = 1.0, 0.3, 0.5, 9.81
    sin, cos = ca.sin(angle), ca.cos(angle)
    acceleration = (force + pole * sin * (length * spin**2 + gravity * cos)) / (cart + pole * sin**2)
    return ca.vertcat(speed, spin, acceleration, -(acceleration * cos + gravity * sin) / length)


def controller():
    """Swing up and balance at x = 1. The angle is 0 when the pole hangs down."""
    model = ocp.Model(tf=HORIZON)
    now, goal = model.parameter("now", np.zeros(4)), np.array([1, np.pi, 0, 0])
    state = model.state("state", size=4, initial=now, guess=ocp.Line(np.zeros(4), goal))
    force = model.control("force", bounds=(-10, 10))
    model.set_der(state, cart_pole_rates(state, force))
    miss = ca.sumsqr(ca.DM([3, 3, 0.5, 0.5]) * (state - goal))
    model.minimize(model.integral(miss + 0.1 * force**2) + 10 * model.at_tf(miss))
    return model


def plant():
    """(state, force) -> the state one period later."""
    state, force = ca.SX.sym("state", 4), ca.SX.sym("force")
    step = ca.integrator("plant", "rk", {"x": state, "p": force, "ode": cart_pole_rates(state, force)}, 0, PERIOD)
    return lambda now, push: step(x0=now, p=push)["xf"].full().ravel()


def main():
    model, advance, now, solution = controller(), plant(), np.zeros(4), None
    print(f"{'t':>5}{'x':>9}{'angle':>9}{'force':>9}{'steps':>7}")
    for k in range(151):
        solution = model.solve(intervals=25, p={"now": now}, warm_start=solution)
        force = solution.sample("force", PERIOD / 2)
        if k % 15 == 0:
            print(f"{k * PERIOD:5.1f}{now[0]:9.3f}{now[1]:9.3f}{force:9.3f}{solution.result.steps:7}")
        now = advance(now, force)


if __name__ == "__main__":
    main()
