"""Small process models, written as an equation-oriented simulator writes them: every quantity is a variable."""

import casadi as ca
import numpy as np
from scipy.optimize import brentq

import ctopt

BOILING, VOLATILITY, SMOOTHING = np.array([350.0, 385.0]), 11.0, 1e-2


class Sheet:
    def __init__(self):
        self.variables, self.numbers, self.rows = [], [], []

    def new(self, guess, lower=-np.inf, upper=np.inf):
        self.variables.append(ca.SX.sym("x"))
        self.numbers.append((guess, lower, upper))
        return self.variables[-1]

    def value(self, expression):
        return float(
            ca.Function("value", self.variables, [expression]).call([guess for guess, _, _ in self.numbers])[0]
        )

    def define(self, expression, guess=None):
        self.rows.append((variable := self.new(self.value(expression) if guess is None else guess)) - expression)
        return variable

    def problem(self, cost=0, at_least_zero=()):
        x0, lbx, ubx = np.transpose(self.numbers)
        nlp = {"x": ca.vertcat(*self.variables), "f": cost, "g": ca.vertcat(*self.rows, *at_least_zero)}
        return ctopt.Problem(
            nlp, x0=x0, lbx=lbx, ubx=ubx, lbg=0, ubg=[0] * len(self.rows) + [np.inf] * len(at_least_zero)
        )


def reactors(count, activation):
    """Adiabatic, in series, each converting 30% of its feed, and guessed cold. Every fifth variable is a volume."""
    sheet, flow, inlet = Sheet(), 1.0, 800.0
    for _ in range(count):
        volume, outflow, temperature = sheet.new(1.0), sheet.new(0.5, 0, 10), sheet.new(298.15, 298, 2000)
        rate = sheet.define(sheet.define(6e10 * ca.exp(-activation / temperature), 0.0) * outflow, 0.0)
        heat = 100 * (temperature - inlet) + 0.05 * (temperature**2 - inlet**2) - 4e4 * (flow - outflow)
        sheet.rows += [outflow - 0.7 * flow, flow - outflow - volume * rate, heat]
        flow, inlet = outflow, temperature
    return sheet.problem()


def _ratios(temperature):
    return [ca.exp(VOLATILITY * (1 - boiling / temperature)) for boiling in BOILING]


def stream(sheet, flows, temperature):
    """Its liquid and vapour, initialised. Outside the two-phase range, smoothing leaves a trace of the absent one."""
    total, feed = flows[0] + flows[1], np.array([sheet.value(flow) for flow in flows])
    ends = []
    for power in 1, -1:
        ends.append(sheet.new(brentq(lambda at, n: feed @ np.power(_ratios(at), n) - feed.sum(), 300, 500, (power,))))
        sheet.rows.append(sum(flow * sheet.define(k) ** power for flow, k in zip(flows, _ratios(ends[-1]))) - total)
    above = sheet.define((temperature + ends[0] + ca.sqrt((temperature - ends[0]) ** 2 + SMOOTHING)) / 2)
    within = sheet.define((above + ends[1] - ca.sqrt((above - ends[1]) ** 2 + SMOOTHING)) / 2)
    k = np.array(_ratios(sheet.value(within)))
    x = np.array([1 - k[1], k[0] - 1]) / (k[0] - k[1])
    amounts = np.linalg.solve(np.transpose([x, k * x]), feed)
    shares = [[sheet.new(own, 0, 1) for own in phase] for phase in (x, k * x)]
    phases = [[sheet.new(own, 0, 100) for own in amount * phase] for amount, phase in zip(amounts, (x, k * x))]
    for phase, share in zip(phases, shares):
        sheet.rows += [own - flow / (phase[0] + phase[1]) for own, flow in zip(share, phase)]
    sheet.rows += [vapour - sheet.define(k) * liquid for liquid, vapour, k in zip(*shares, _ratios(within))]
    sheet.rows += [liquid + vapour - flow for liquid, vapour, flow in zip(*phases, flows)]
    return phases


def drums(temperatures, free):
    """The vapour of each drum is superheated and then cooled into the next. The last one's must be 80% pure."""
    sheet, flows, duty = Sheet(), ca.vertsplit(ca.SX([0.5, 0.5])), 0
    for guess in temperatures:
        temperature = sheet.new(guess, *((350, 385) if free else (guess, guess)))
        flows = stream(sheet, flows, temperature)[1]
        hot = stream(sheet, flows, temperature + 200)
        flows = [liquid + vapour for liquid, vapour in zip(*hot)]
        duty += sheet.define(sum(hot[0]) * 6e4 + sum(hot[1]) * 9e4)
    return sheet.problem(duty - 1e6 * flows[0], [flows[0] - 0.8 * (flows[0] + flows[1])] if free else [])
