"""How often the confidence intervals of a nonlinear fit hold the truth."""

import warnings

import numpy as np

import ocp

TIMES, TOP, RATE, NOISE, SETS = np.array([1, 2, 3, 4, 5, 7.0]), 20.0, 0.5, 2.0, 200


def coverage():
    """200 seeded data sets of a rise to a plateau. The noise is not given, and the intervals are those at 95%."""
    random, hits = np.random.default_rng(0), np.zeros((2, 2))
    for _ in range(SETS):
        model = ocp.Model(tf=TIMES[-1])
        level = model.state("y", initial=0)
        top = model.variable("top", guess=TOP)
        rate = model.variable("rate", guess=0.3)
        model.set_der(level, rate * (top - level))
        model.minimize(model.fit(level, TIMES, TOP * (1 - np.exp(-RATE * TIMES)) + NOISE * random.standard_normal(6)))
        solution = model.solve()
        for k, (constant, truth) in enumerate(((top, TOP), (rate, RATE)) if solution.success else ()):
            with warnings.catch_warnings(action="ignore"):
                low, high = solution.interval(constant)
            hits[k] += (
                low <= truth <= high,
                abs(solution.value(constant) - truth) <= 1.96 * solution.standard_error(constant),
            )
    for name, (profile, linear) in zip(("top", "rate"), hits / SETS):
        print(f"{name}: the profile covers {profile:.1%}, and 1.96 standard errors cover {linear:.1%}")
