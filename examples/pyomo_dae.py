"""The inverted pendulum in Pyomo.DAE. Only the import and the solver's name are ctopt's."""

import pyomo.environ as pyo
from pyomo import dae

import ctopt.pyomo  # noqa: F401  (registers the solver)


def pendulum(intervals=20):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.names = pyo.Set(initialize=["theta", "omega", "x", "v"])
    m.y, m.u = pyo.Var(m.names, m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.rate = dae.DerivativeVar(m.y, wrt=m.t)
    m.E = pyo.Param(initialize=2.0, mutable=True)

    @m.Constraint(m.names, m.t)
    def dynamics(m, name, t):
        theta, omega, v = m.y["theta", t], m.y["omega", t], m.y["v", t]
        sin, cos = pyo.sin(theta), pyo.cos(theta)
        acceleration = (m.u[t] + 0.1 * sin * (0.5 * omega**2 - 9.8 * cos)) / (2 + 0.1 * sin**2)
        rates = {"theta": omega, "omega": (9.8 * sin - acceleration * cos) / 0.5, "x": v, "v": acceleration}
        return m.rate[name, t] == rates[name]

    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.output = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: 100 * m.y["theta", t] ** 2 + 40 * m.y["x", t] ** 2)
    m.cost = pyo.Objective(expr=m.output + m.effort)
    m.bound = pyo.Constraint(expr=m.effort <= m.E)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=intervals, ncp=3)
    for name, value in zip(m.names, (0.1, 0, 0, 0)):
        m.y[name, 0].fix(value)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def main():
    model = pendulum()
    results = pyo.SolverFactory("ctopt").solve(model)
    pyo.assert_optimal_termination(results)
    print(f"cost {pyo.value(model.cost):.6f}, dual of the bound {model.dual[model.bound]:.4f}")
    print(ctopt.sweep(ctopt.Problem.from_pyomo(model), model.E, to=5))


if __name__ == "__main__":
    main()
