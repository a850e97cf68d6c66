"""Predictive control of a quadrotor: a moving reference, a deadline for each sample, and a fallback."""

import casadi as ca
import numpy as np

import ocp

PERIOD, INTERVALS = 0.05, 20
GRAVITY, MOST_THRUST = 9.81, 4.0  # the thrust of one rotor is in m/s²
HOVER = GRAVITY / 4


def rates(state, thrust):
    """The state is the place, the velocity, the Euler angles and the rates of turn."""
    _, velocity, angles, spin = ca.vertsplit(state, 3)
    (sr, sp, sy), (cr, cp, cy) = ca.vertsplit(ca.sin(angles)), ca.vertsplit(ca.cos(angles))
    up = ca.vertcat(cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr)
    turning = ca.blockcat([[1, sr * sp / cp, cr * sp / cp], [0, cr, -sr], [0, sr / cp, cr / cp]])
    arms, inertia = ca.DM([[0, 0.2, 0, -0.2], [-0.2, 0, 0.2, 0], [0.02, -0.02, 0.02, -0.02]]), ca.DM([0.01, 0.01, 0.02])
    acceleration = up * ca.sum1(thrust) - ca.DM([0, 0, GRAVITY])
    return ca.vertcat(
        velocity, acceleration, turning @ spin, (arms @ thrust - ca.cross(spin, inertia * spin)) / inertia
    )


def reference(time):
    """A figure of eight."""
    return ca.vertcat(2 * ca.sin(1.2 * time), ca.sin(2.4 * time), 1 + 0.3 * ca.sin(0.6 * time))


def running_cost(state, thrust, time):
    weights = ca.DM([0, 0, 0, 0.1, 0.1, 0.1, 0.1, 0.1, 1, 0.01, 0.01, 0.01])
    return 20 * ca.sumsqr(state[:3] - reference(time)) + ca.dot(weights, state**2) + 0.2 * ca.sumsqr(thrust - HOVER)


def controller():
    model = ocp.Model(tf=INTERVALS * PERIOD)
    now, clock = model.parameter("now", np.zeros(12)), model.parameter("clock", 0.0)
    state = model.state("state", size=12, initial=now, guess=0)
    thrust = model.control("thrust", size=4, hold=PERIOD, bounds=(0, MOST_THRUST), guess=HOVER)
    model.set_der(state, rates(state, thrust))
    model.minimize(model.integral(running_cost(state, thrust, clock + model.t)))
    return model


def plant():
    """(state, thrust) -> the state one period later, in a wind that the controller does not know of."""
    state, thrust = ca.SX.sym("state", 12), ca.SX.sym("thrust", 4)
    wind = ca.vertcat(0, 0, 0, 0.4, -0.2, ca.DM.zeros(7))
    step = ca.integrator("plant", "rk", {"x": state, "p": thrust, "ode": rates(state, thrust) + wind}, 0, PERIOD)
    return lambda now, push: step(x0=now, p=push)["xf"].full().ravel()


def fly(samples, **limits):
    """Yields the time, the state and the solve of each sample."""
    model, advance, now = controller(), plant(), np.zeros(12)
    plan, age = model.solve(intervals=INTERVALS), 0.0  # before the flight there is time for a full solve
    for time in PERIOD * np.arange(1, samples + 1):
        now, age = advance(now, plan.sample("thrust", min(age, plan.tf))), age + PERIOD
        solution = model.solve(intervals=INTERVALS, p={"now": now, "clock": time}, warm_start=plan, shift=age, **limits)
        # An answer that was cut short is still the best there is. After any other failure, the last plan goes on.
        if solution.status in ("converged", "limit"):
            plan, age = solution, 0.0
        yield time, now, solution


def main():
    print(f"{'t':>5}{'miss':>8}  status")
    for time, now, solution in fly(120, max_steps=3, max_time=10 * PERIOD):
        if round(time / PERIOD) % 20 == 0:
            print(f"{time:5.1f}{np.linalg.norm(now[:3] - reference(time).full().ravel()):8.2f}  {solution.status}")


if __name__ == "__main__":
    main()
