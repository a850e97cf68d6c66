"""csnlp hangs a chain from two hooks, and then a longer one in a copy of the problem."""

import copy

import casadi as ca
import csnlp
import numpy as np

nlp = csnlp.Nlp[ca.SX]("SX")
points, length = nlp.variable("points", (2, 12))[0], nlp.parameter("length")
nlp.minimize(ca.sum2(points[1, :]))
nlp.constraint("links", ca.sum1(ca.diff(points, 1, 1) ** 2), "<=", (length / 11) ** 2)
nlp.constraint("hooks", points[:, [0, 11]], "==", np.array([[0.0, 2.0], [1.0, 1.5]]))
nlp.init_solver({"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})

guess = {"points": np.array([np.linspace(0, 2, 12), np.linspace(1, 1.5, 12)])}
solution = nlp.solve(pars={"length": 3.0}, vals0=guess)
copied = copy.deepcopy(nlp).solve(pars={"length": 3.5}, vals0=guess)
print(solution.f, copied.f, float(solution.success), *np.ravel(solution.dual_vals["lam_h_links"])[:3])
