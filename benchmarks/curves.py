"""A sweep with `at` for 100 values, against a loop of warm-started IPOPT calls."""

import casadi as ca
import numpy as np

import ctopt
import ocp

from .measuring import as_sx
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


def state_bound():
    """Bryson and Denham's problem at 100 values of its bound, from 0.3 to 0.05: free, then a touch, then an arc."""
    model = ocp.Model(tf=1)
    bound, place = model.parameter("bound", 0.3), model.state("place", initial=0, final=0)
    speed, push = model.state("speed", initial=1, final=-1), model.control("push")
    model.set_der(place, speed)
    model.set_der(speed, push)
    model.minimize(model.integral(push**2) / 2)
    model.subject_to(place <= bound)
    values, first = np.linspace(0.3, 0.05, 100), model.solve()

    def ours():
        path = model.sweep(bound, values[-1], warm_start=first)
        return [path.at(value)[0].cost for value in values]

    for intervals in 50, 100, 200:  # the adaptive mesh is more accurate than any of these
        print(f"IPOPT on {intervals} even intervals:")
        problem = model.transcribe(intervals)
        moved = [problem.replace(p=value) for value in values]
        numbers = [{key: getattr(each, key) for key in ("p", "lbx", "ubx", "lbg", "ubg")} for each in moved]
        race(ours, *as_sx(problem), ctopt.solve(problem), numbers)
