"""A Delta III climbs to a transfer orbit in four phases, and drops mass between them. SI units.

The problem is from Benson's thesis (2005). The most mass that can be left is 7529.712 kg.
"""

from pathlib import Path

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

import ocp

MU, RADIUS, SPIN = 3.986012e14, 6378145.0, np.array([0, 0, 7.29211585e-5])
BOOSTER, CORE = (628500, 17010 / 75.2), (1083100, 95550 / 261)  # thrust and mass flow
AXIS, ECCENTRICITY = 24361140.0, 0.7308
PERIGEE, AHEAD, NORMAL = Rotation.from_euler("ZXZ", [269.8, 28.5, 130.5], degrees=True).as_matrix().T


def launcher():
    model = ocp.Model()
    payload = model.parameter("payload", 4164.0)
    pad = RADIUS * np.array([np.cos(np.radians(28.5)), 0, np.sin(np.radians(28.5))])
    r = model.state("r", size=3, initial=pad, guess=pad)
    v = model.state("v", size=3, initial=np.cross(SPIN, pad), guess=np.cross(SPIN, pad))
    m = model.state("m", initial=297290 + payload)
    u = model.control("u", size=3, guess=[0, 1, 0])
    model.subject_to(ca.sumsqr(u) == 1, name="unit direction")
    model.subject_to(ca.norm_2(r) >= RADIUS, name="above ground")
    model.set_der(r, v)
    wind = v - ca.cross(SPIN, r)
    density = 1.225 * ca.exp((RADIUS - ca.norm_2(r)) / 7200)
    drag = density * np.pi * ca.sqrt(ca.sumsqr(wind) + 1e-12) * wind

    stages = {  # the duration, the thrust and mass flow, and the mass that is dropped at the start
        "six boosters": (75.2, 6 * np.array(BOOSTER) + CORE, 0),
        "three boosters": (75.2, 3 * np.array(BOOSTER) + CORE, 13680),
        "core": (110.6, CORE, 6840),
        "upper stage": (ocp.Free(700, bounds=(0, 700)), (110094, 16820 / 700), 8830),
    }
    for name, (duration, (thrust, flow), dropped) in stages.items():
        phase = model.phase(name, duration)
        phase.set_der(v, -MU * r / ca.norm_2(r) ** 3 + (thrust * u - drag) / m)
        phase.set_der(m, -flow)
        if dropped:
            phase.jump(m, m - dropped)
        if name in ("core", "upper stage"):
            lowest = AXIS * (1 - ECCENTRICITY)
            phase.set_guess(r, lowest * PERIGEE)
            phase.set_guess(v, np.sqrt(MU * (1 + ECCENTRICITY) / lowest) * AHEAD)

    momentum = ca.cross(r, v)
    eccentricity = ca.cross(v, momentum) / MU - r / ca.norm_2(r)
    model.subject_to(model.at_tf(momentum) == np.sqrt(MU * AXIS * (1 - ECCENTRICITY**2)) * NORMAL)
    model.subject_to(model.at_tf(ca.dot(eccentricity, PERIGEE)) == ECCENTRICITY)
    model.subject_to(model.at_tf(ca.dot(eccentricity, AHEAD)) == 0)
    model.maximize(model.at_tf(m))
    return model


if __name__ == "__main__":
    model = launcher()
    solution = model.solve()
    print(solution)
    path = model.sweep("payload", to=4800, warm_start=solution)
    for payload in (4164, 4500, 4800):
        (heavier,) = path.at(payload)
        print(f"With {payload} kg of payload, the upper stage burns for {heavier.phase('upper stage').duration:.1f} s.")
    Path("figures").mkdir(exist_ok=True)
    solution.plot().savefig("figures/launcher.png")
