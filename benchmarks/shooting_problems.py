"""Control problems as most CasADi users write them: multiple shooting, with one Runge-Kutta step an interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from examples.cart_pole_mpc import cart_pole_rates

FREE = -np.inf, np.inf


class Shooting(NamedTuple):
    """`rates` and `running` take the states and the controls, and `terminal` the states. NaN in `final` is free."""

    horizon: float
    rates: Callable
    running: Callable
    initial: Any
    final: Any = np.nan
    terminal: Callable = lambda x: 0
    states: tuple = FREE
    controls: tuple = FREE
    guess: Any = (0.0,)

    def nlp(self, intervals=100):
        """The nlp and its numbers, in the order of stages that Fatrop needs."""
        initial, final = np.broadcast_arrays(np.array(self.initial, float), self.final)
        step, fixed = self._step(initial.size, self.horizon / intervals), np.flatnonzero(~np.isnan(final)).tolist()
        line = np.linspace(initial, np.where(np.isnan(final), initial, final), intervals + 1)
        nodes = [ca.SX.sym(f"x{k}", initial.size) for k in range(intervals + 1)]
        unknowns, table, rows, cost = [], [], [], self.terminal(nodes[-1])
        for k, node in enumerate(nodes):
            unknowns.append(node)
            table.append(np.broadcast_arrays(line[k], *self.states))
            if k < intervals:
                unknowns.append(control := ca.SX.sym(f"u{k}", len(self.guess)))
                table.append(np.broadcast_arrays(self.guess, *self.controls))
                ahead, spent = step(node, control)
                rows, cost = [*rows, nodes[k + 1] - ahead, *[node - initial] * (k == 0)], cost + spent
        rows += [nodes[-1][i] - final[i] for i in fixed]
        x0, lbx, ubx = np.concatenate(table, axis=1)
        nlp = {"x": ca.vertcat(*unknowns), "f": cost, "g": ca.vertcat(*rows)}
        return nlp, {"x0": x0, "lbx": lbx, "ubx": ubx, "lbg": 0, "ubg": 0}

    def _step(self, size, h):
        x, u, slopes = ca.SX.sym("x", size), ca.SX.sym("u", len(self.guess)), []
        for lead in 0, h / 2, h / 2, h:
            point = x + lead * slopes[-1][:-1] if lead else x
            slopes.append(ca.vertcat(self.rates(point, u), self.running(point, u)))
        change = h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        return ca.Function("step", [x, u], [x + change[:-1], change[-1]])


def _tank(x, u):
    rate = (x[1] + 0.5) * ca.exp(25 * x[0] / (x[0] + 2))
    return ca.vertcat(rate - (2 + u) * (x[0] + 0.25), 0.5 - x[1] - rate)


def _car(x, u):
    return ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[1]) / 2.5, u[0])


def _drone(x, u):
    lift = u[0] + u[1]
    return ca.vertcat(x[3:], -lift * ca.sin(x[2]), lift * ca.cos(x[2]) - 9.81, 5 * (u[0] - u[1]))


def masses(count):
    """A row of masses on hardening springs, each with drag from all the others, and a force on every fifth."""
    coupling = 0.02 * np.cos(np.add.outer(np.arange(count), 2.0 * np.arange(count)))

    def rates(x, u):
        stretch = ca.diff(ca.vertcat(0, x[:count], 0))
        pushes = ca.mtimes(ca.sparsify(ca.DM(np.eye(count)[:, ::5])), u)
        return ca.vertcat(x[count:], ca.diff(stretch + stretch**3) + ca.mtimes(coupling, x[count:]) + pushes)

    start, guess = np.append(0.5 * np.sin(np.arange(count)), np.zeros(count)), np.zeros(-(-count // 5))
    return Shooting(10, rates, lambda x, u: ca.sumsqr(x) + ca.sumsqr(u), start, controls=(-0.5, 0.5), guess=guess)


def _effort(x, u):
    return ca.sumsqr(u)


PROBLEMS = {
    "van_der_pol": Shooting(
        5,
        lambda x, u: ca.vertcat(x[1], (1 - x[0] ** 2) * x[1] - x[0] + u),
        lambda x, u: ca.sumsqr(x) + u**2,
        [1, 0],
        controls=(-0.3, 1),
    ),
    "cart_pole": Shooting(2, cart_pole_rates, _effort, [0] * 4, [1, np.pi, 0, 0], controls=(-20, 20)),
    "batch_reactor": Shooting(
        1,
        lambda x, u: ca.vertcat(-(u + u**2 / 2) * x[0], u * x[0]),
        lambda x, u: 0,
        [1, 0],
        terminal=lambda x: -x[1],
        controls=(0, 5),
        guess=[1],
    ),
    "bryson_denham": Shooting(
        1, lambda x, u: ca.vertcat(x[1], u), _effort, [0, 1], [0, -1], states=(-np.inf, [1 / 9, np.inf])
    ),
    "stirred_tank": Shooting(0.78, _tank, lambda x, u: ca.sumsqr(x) + 0.1 * u**2, [0.09, 0.09], guess=[1]),
    "pendulum": Shooting(
        8, lambda x, u: ca.vertcat(x[1], u - ca.sin(x[0])), _effort, [0, 0], [np.pi, 0], controls=(-0.8, 0.8)
    ),
    "lane_change": Shooting(4, _car, _effort, [0, 0, 0, 5], [22, 3.5, 0, 6], controls=(-0.6, 0.6), guess=[0, 0]),
    "drone": Shooting(2, _drone, _effort, [0] * 6, [4, 2, 0, 0, 0, 0], controls=(0, 9), guess=[5, 5]),
}
