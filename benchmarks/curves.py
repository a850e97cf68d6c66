"""A sweep with `at` for 100 values, against a loop of warm-started IPOPT calls."""

import casadi as ca
import numpy as np

import ctopt

from .sequences import race


def frontier():
    """The efficient frontier of 200 assets without short sales, at 100 tolerances of risk."""
    random = np.random.default_rng(0)
    loadings = 0.1 * random.standard_normal((200, 10))
    covariance = loadings @ loadings.T + np.diag(random.uniform(0.01, 0.1, 200))
    shares, tolerance = ca.MX.sym("shares", 200), ca.MX.sym("tolerance")
    cost = ca.bilin(covariance, shares, shares) / 2 - tolerance * ca.dot(random.uniform(0.02, 0.2, 200), shares)
    nlp = {"x": shares, "p": tolerance, "f": cost, "g": ca.sum1(shares)}
    data, values = {"x0": 1 / 200, "p": 0, "lbx": 0, "lbg": 1, "ubg": 1}, np.linspace(0, 2, 100)
    problem = ctopt.Problem(nlp, **data)
    first = ctopt.solve(problem)

    def ours():
        path = ctopt.sweep(problem, tolerance, values[-1], warm_start=first)
        return [path.at(value)[0].f for value in values]

    race(ours, nlp, data, first, [{"p": value} for value in values])
