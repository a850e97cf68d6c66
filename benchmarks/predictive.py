"""A predictive controller's samples, one by one, beside warm-started IPOPT and Fatrop."""

import casadi as ca
import numpy as np

import ctopt
from examples.quadrotor_mpc import (
    HOVER,
    INTERVALS,
    MOST_THRUST,
    PERIOD,
    controller,
    fly,
    rates,
    reference,
    running_cost,
)

from .measuring import WARM, as_sx, fatrop, ipopt, timed

SAMPLES, ROUNDS = 200, 3
PARTS = "x", "lam_x", "lam_g"


def least_times(*loops):
    """Each loop yields the time of each of its samples. They take turns, and the least time of a sample counts."""
    return np.min([[list(loop()) for loop in loops] for _ in range(ROUNDS)], axis=0)


def report(names, times):
    for name, own in zip(names, times):
        median, worst = np.median(own), own.max()
        ratios = f"{np.median(times[0]) / median:.2f} and {times[0].max() / worst:.2f}"
        print(f"  {name}: median {1e3 * median:.2f} ms, worst {1e3 * worst:.2f} ms; ours over these {ratios}")


def by_collocation(flight):
    model = controller()
    keywords = [{"intervals": INTERVALS, "p": {"now": now, "clock": time}, "shift": PERIOD} for time, now, _ in flight]
    plans = [model.solve(intervals=INTERVALS)]
    for own in keywords:
        plans.append(model.solve(warm_start=plans[-1], **own))
    problem = model.transcribe(INTERVALS)
    solver, data = ipopt((pair := as_sx(problem))[0], **WARM), pair[1]

    def ours(**limits):
        for plan, own in zip(plans, keywords):
            yield timed(lambda: model.solve(warm_start=plan, **own, **limits))[1]  # noqa: B023

    def theirs():
        for plan, own in zip(plans, keywords):
            start = model.solve(warm_start=plan, max_steps=0, **own).result
            moved = problem.replace(p=start.p)
            numbers = {"p": moved.p, "lbx": moved.lbx, "ubx": moved.ubx} | {
                f"{key}0": getattr(start, key) for key in PARTS
            }
            yield timed(lambda: solver(**data | numbers))[1]  # noqa: B023

    times = least_times(ours, theirs, lambda: ours(max_steps=0), lambda: ours(max_steps=1))
    print(f"model.solve, by collocation with {problem.x0.size} variables")
    report(["ctopt", "IPOPT", "no step", "one step"], times)


def by_shooting(flight):
    """One Runge-Kutta step for each interval, in the order of stages that Fatrop needs."""
    state, thrust, clock = ca.SX.sym("state", 12), ca.SX.sym("thrust", 4), ca.SX.sym("clock")
    slopes = [rates(state, thrust)]
    for share in 0.5, 0.5, 1.0:
        slopes.append(rates(state + share * PERIOD * slopes[-1], thrust))
    step = ca.Function("step", [state, thrust], [state + PERIOD / 6 * ca.horzcat(*slopes) @ ca.DM([1, 2, 2, 1])])
    x, now = ca.SX.sym("x", 16 * INTERVALS + 12), ca.SX.sym("now", 12)
    states, thrusts = (
        [x[16 * k + a : 16 * k + b] for k in range(INTERVALS + (a == 0))] for a, b in ((0, 12), (12, 16))
    )
    rows = [states[k + 1] - step(states[k], thrusts[k]) for k in range(INTERVALS)]
    cost = PERIOD * sum(running_cost(states[k + 1], thrusts[k], clock + (k + 1) * PERIOD) for k in range(INTERVALS))
    nlp = {"x": x, "p": ca.vertcat(now, clock), "f": cost, "g": ca.vertcat(rows[0], states[0] - now, *rows[1:])}
    is_thrust = np.arange(x.numel()) % 16 >= 12
    data = {"lbx": np.where(is_thrust, 0, -np.inf), "ubx": np.where(is_thrust, MOST_THRUST, np.inf), "lbg": 0, "ubg": 0}
    first = ctopt.solve(ctopt.Problem(nlp, x0=HOVER * is_thrust, **data))
    later = np.minimum(
        np.arange(x.numel()) + 16, np.where(is_thrust, x.numel() - 28, x.numel() - 12) + np.arange(x.numel()) % 16
    )
    gaps = np.r_[24:36, 0:12, 36 : first.g.size, -12:0]

    def loop(solver):
        answer = {key: getattr(first, key) for key in PARTS}
        for time, state, _ in flight:
            start = {
                f"{key}0": ca.DM(answer[key]).full().ravel()[order] for key, order in zip(PARTS, (later, later, gaps))
            }
            answer, seconds = timed(lambda: solver(p=[*state, time], **data, **start))  # noqa: B023
            assert solver.stats()["success"]
            yield seconds

    solvers = ctopt.nlpsol("ours", nlp), ipopt(nlp, **WARM), fatrop(nlp, mu_init=WARM["mu_init"])
    print(f"nlpsol, by multiple shooting with {x.numel()} variables")
    report(["ctopt", "IPOPT", "Fatrop"], least_times(*(lambda own=own: loop(own) for own in solvers)))


def quadrotor():
    """200 samples of a quadrotor with 12 states on 20 intervals. Every solver starts from the shifted last solution."""
    flights = {"fully solved": list(fly(SAMPLES)), "three steps": list(fly(SAMPLES, max_steps=3))}
    flights["one step"] = list(fly(SAMPLES, max_steps=1))
    for name, flight in flights.items():
        misses = [np.linalg.norm(now[:3] - reference(time).full().ravel()) for time, now, _ in flight]
        print(f"{name}: the r.m.s. miss is {np.sqrt(np.mean(np.square(misses))):.4f} m")
    by_collocation(flights["fully solved"])
    by_shooting(flights["fully solved"])
