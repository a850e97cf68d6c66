"""`explore` against IPOPT from random starts, in equal time."""

import time
from itertools import combinations

import casadi as ca
import numpy as np

import ctopt
import ocp

from .measuring import as_sx, ipopt

SECONDS, SEEDS = 5.0, range(3)
DISCS = (1.5, 0.2), (3.25, -0.25), (5, 0.1), (6.75, -0.15), (8.5, 0.3)


def multistart(problem, draw, seed):
    """The points and costs at which IPOPT succeeds. Its set-up is not counted, and nor is a second solve from each,
    which is needed where a steep start has loosened its tolerance."""
    nlp, data = as_sx(problem)
    solver, random, found = ipopt(nlp, max_iter=300), np.random.default_rng(seed), []
    end = time.perf_counter() + SECONDS
    while time.perf_counter() < end:
        answer = solver(**data | {"x0": draw(random)})
        if solver.stats()["success"]:
            found.append(answer["x"])
    answers = [solver(**data | {"x0": x}) for x in found]
    return [(answer["x"].full().ravel(), float(answer["f"])) for answer in answers]


def minima(problem, seed):
    found = ctopt.explore(problem, SECONDS / 2, seed, progress=False)
    return [(result.x, result.f) for result in found if result.kind in ("minimum", "degenerate")]


def among_the_best(both, label):
    """How many of the 20 best labels that either has found each has."""
    ranked = dict.fromkeys(label(x, f) for x, f in sorted([*both[0], *both[1]], key=lambda point: point[1]))
    return [len({label(x, f) for x, f in found} & set(list(ranked)[:20])) for found in both]


def shubert(seed):
    """Of the 18 best minima."""
    x = ca.SX.sym("x", 2)
    waves = sum(k * ca.cos((k + 1) * x + k) for k in range(1, 6))
    problem = ctopt.Problem({"x": x, "f": waves[0] * waves[1]}, lbx=-10, ubx=10)
    both = minima(problem, seed), multistart(problem, lambda random: random.uniform(-10, 10, 2), seed)
    return [len({tuple(x.round(2)) for x, f in found if f < -186.73}) for found in both]


def lennard_jones(seed):
    """Of the 20 lowest energies of 13 atoms that either finds."""
    atoms = ca.SX.sym("atoms", 3, 13)
    inverses = [1 / ca.sumsqr(atoms[:, i] - atoms[:, j]) ** 3 for i, j in combinations(range(13), 2)]
    nlp = {"x": ca.vec(atoms), "f": 4 * sum(inverse**2 - inverse for inverse in inverses)}
    reach = np.where(np.isin(np.arange(39), [0, 1, 2, 4, 5, 8]), 0.0, np.inf)  # no shifts and no turns

    def draw(random):
        return random.uniform(-1.5, 1.5, 39).clip(-reach, reach)

    problem = ctopt.Problem(nlp, x0=draw(np.random.default_rng(100 + seed)), lbx=-reach, ubx=reach)
    return among_the_best((minima(problem, seed), multistart(problem, draw, seed)), lambda x, f: round(f, 4))


def obstacles(seed):
    """Of the 20 best ways past five discs, out of 32. IPOPT starts from random paths through five waypoints."""
    model = ocp.Model(tf=1)
    place = model.state("place", size=2, initial=[0, 0], final=[10, 0], guess=ocp.Line([0, 0], [10, 0]))
    speed = model.control("speed", size=2, guess=[10, 0])
    model.set_der(place, speed)
    model.minimize(model.integral(ca.sumsqr(speed)))
    for disc in DISCS:
        model.subject_to(ca.sumsqr(place - ca.DM(disc)) >= 0.36)
    problem = model.transcribe(20)
    along, across = ([name.startswith(f"place[{k}]") for name in problem.x_names] for k in (0, 1))

    def draw(random):
        x = problem.x0.copy()
        x[across] = np.interp(x[along], np.linspace(0, 10, 7), np.pad(random.uniform(-2, 2, 5), 1))
        return x

    def way(x):
        return tuple(np.interp(a, x[along], x[across]) > b for a, b in DISCS)

    ours = model.explore(SECONDS / 2, seed, intervals=20, progress=False)
    both = [(own.result.x, own.result.f) for own in ours if own.kind == "minimum"], multistart(problem, draw, seed)
    return among_the_best(both, lambda x, f: way(x))


def searches():
    """Distinct best minima that explore finds in 2.5 seconds, and IPOPT's multistart in five, for three seeds."""
    for case in shubert, lennard_jones, obstacles:
        ours, theirs = zip(*map(case, SEEDS))
        print(f"{case.__name__:14} ctopt {ours}, IPOPT {theirs}. {case.__doc__}")
