"""Five rate constants of the isomerisation of α-pinene, with their standard errors.

The measurements are Fuguitt and Hawkins's, as Box, Hunter, MacGregor and Erjavec (1973) give them.
"""

from pathlib import Path

import numpy as np

import ocp

MINUTES = [1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
PERCENT = [
    [88.35, 7.3, 2.3, 0.4, 1.75],
    [76.4, 15.6, 4.5, 0.7, 2.8],
    [65.1, 23.1, 5.3, 1.1, 5.8],
    [50.4, 32.9, 6.0, 1.5, 9.3],
    [37.5, 42.7, 6.0, 1.9, 12.0],
    [25.9, 49.1, 5.9, 2.2, 17.0],
    [14.0, 57.4, 5.1, 2.6, 21.0],
    [4.5, 63.1, 3.8, 2.9, 25.7],
]


def pinene(times=MINUTES, measured=PERCENT, guess=None):
    model = ocp.Model(tf=MINUTES[-1])
    y = model.state("y", size=5, initial=[100, 0, 0, 0, 0], guess=guess or ocp.Table(times, measured))
    k = model.variable("k", size=5, bounds=(0, None))
    backward = k[4] * y[4] - k[3] * y[2]
    model.set_der(y, [-(k[0] + k[1]) * y[0], k[0] * y[0], k[1] * y[0] - k[2] * y[2] + backward, k[2] * y[2], -backward])
    model.minimize(model.fit(y, times, measured))
    return model


if __name__ == "__main__":
    solution = pinene().solve()
    print(solution)
    for value, variance in zip(solution.value("k"), np.diag(solution.covariance("k"))):
        print(f"{value:.4e} ± {np.sqrt(variance):.2e}")
    Path("figures").mkdir(exist_ok=True)
    solution.plot().savefig("figures/kinetics_fit.png")
