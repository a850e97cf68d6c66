"""Problems with phases, algebraic variables and data, in their own units, and their known costs.

The sources are Bryson and Ho, Betts, Enright and Conway, the MISER3 manual, and those that the examples name.
The costs of the ball, the battery and the waypoint follow from algebra.
"""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import ocp
from examples.battery import battery
from examples.kinetics_fit import MINUTES, PERCENT, pinene
from examples.launcher import launcher
from ocp import Free, Line

FULL_THRUST = 193.044


def ball():
    m = ocp.Model(tf=1.0)
    fall, rise = m.phase("fall", Free(0.5, bounds=(0.1, 0.9))), m.phase("rise", Free(0.5))
    y, v, u = m.state("y", initial=1, final=1), m.state("v", initial=0, final=0), m.control("u")
    m.set_der(y, v)
    m.set_der(v, u - 9.81)
    m.subject_to(fall.at_tf(y) == 0)
    rise.jump(v, -0.8 * v)
    for phase, heights, speeds in (fall, (1, 0), (0, -4)), (rise, (0, 1), (3, 0)):
        phase.set_guess(y, Line(*heights))
        phase.set_guess(v, Line(*speeds))
    m.minimize(m.integral(u**2))
    return m


def rocket(m, thrust):
    """Goddard's, in feet, slugs and seconds. Returns what vanishes on its singular arc."""
    h, v = m.state("h", initial=0, guess=Line(0, 18000)), m.state("v", initial=0, guess=500)
    mass, speed = m.state("m", initial=3, final=1, guess=Line(3, 1)), 1580.9425279876559
    drag = 5.49153484923381e-5 * v**2 * ca.exp(-h / 23800)
    m.set_der(h, v)
    m.set_der(v, (thrust - drag) / mass - 32.174)
    m.set_der(mass, -thrust / speed)
    m.maximize(m.at_tf(h))
    return mass * 32.174 - (1 + v / speed) * drag


def rocket_in_three_phases(algebraic=True):
    m = ocp.Model()
    boost, singular, coast = (m.phase(name, Free(15, bounds=(0, 100))) for name in ("boost", "singular", "coast"))
    thrust = (m.algebraic if algebraic else m.control)("thrust")
    singular.subject_to(rocket(m, thrust) == 0, name="singular arc")
    singular.subject_to(thrust, bounds=(0.01 * FULL_THRUST, 0.99 * FULL_THRUST))
    boost.subject_to(thrust == FULL_THRUST)
    coast.subject_to(thrust == 0)
    for k, phase in enumerate((boost, singular, coast)):
        phase.set_guess(thrust, FULL_THRUST * (1 - k / 2))
    return m


def pendulum(index=1, final=(0, None, 0, None)):
    """In Cartesian coordinates, where z is half the rod's tension."""
    m = ocp.Model(tf=3.0)
    start = [1, 0, 0, 0]
    state = m.state("s", size=4, initial=start, final=final, bounds=(-5, 5), guess=Line(start, [0, -1, 0, 0]))
    (x, y, p, q), z, u = ca.vertsplit(state), m.algebraic("z", bounds=(-1, 15), guess=Line(0, 5)), m.control("u")
    m.set_der(state, [p, q, -2 * z * x + u * y, -9.81 - 2 * z * y - u * x])
    m.subject_to([p**2 + q**2 - 9.81 * y - 2 * z, x * p + y * q, x**2 + y**2 - 1][index - 1] == 0, name="rod")
    m.minimize(m.integral(u**2))
    return m


def pinene_from_steps():
    return pinene(guess=lambda t: PERCENT[min(np.searchsorted(MINUTES, t), len(MINUTES) - 1)])


def two_burns():
    m, speed = ocp.Model(), 1 / np.sqrt(3)
    first = m.phase("first burn", Free(2.25, bounds=(0.5, 10)))
    coast = m.phase("coast", Free(3, bounds=(0.5, 50)))
    second = m.phase("second burn", Free(1.75, bounds=(0.5, 10)))
    s = m.state("s", size=4, initial=[1, 0, 0, 1], final=[3, None, 0, speed])
    first.set_guess(s, Line([1, 0, 0, 1], [1.5, 1.7, 0, 1]))
    coast.set_guess(s, Line([1.3, 2.1767, 0.3285, 0.97], [1.5, 1.7, 0, 1]))
    second.set_guess(s, Line([1, 0, 0, 1], [3, 4, 0, speed]))
    r, _, p, q = ca.vertsplit(s)
    gravity = ca.vertcat(p, q / r, q**2 / r - 1 / r**2, -p * q / r)
    m.set_der(s, gravity)
    for burn, initial, limit, angles in (first, 0.1, 30, (-3.5, 13)), (second, None, 90, (0, 0)):
        a = burn.state("a", initial=initial, guess=Line(0.1, 0))
        u = burn.control("u", bounds=np.radians([-limit, limit]), guess=Line(*np.radians(angles)))
        burn.set_der(s, gravity + a * ca.vertcat(0, 0, ca.sin(u), ca.cos(u)))
        burn.set_der(a, a**2 / 1.5)
    m.subject_to(second.at_t0(a) == first.at_tf(a))
    m.minimize(first.integral(a) + second.integral(a))
    return m


def waypoint():
    m = ocp.Model(tf=1.0)
    x, u = m.state("x", initial=1, final=0.75, guess=1), m.control("u")
    m.set_der(x, u)
    m.subject_to(m.at(0.75, x) == 0.9, name="waypoint")
    m.minimize(m.integral(x**2 + u**2))
    return m


def slalom(gates):
    """A phase of free duration from each gate to the next."""
    m = ocp.Model()
    p, v = m.state("p", size=2, initial=0), m.state("v", size=2, initial=0, final=0)
    u = m.control("u", size=2)
    m.set_der(p, v)
    m.set_der(v, u - 0.2 * v * ca.sqrt(1 + ca.sumsqr(v)))
    for k in range(gates):
        leg, gate = m.phase(f"leg {k}", Free(2.0, bounds=(0.1, 10))), [2 * k + 2, (k + 1) % 2]
        leg.set_guess(p, Line([2 * k, k % 2], gate))
        m.subject_to(leg.at_tf(p) == ca.DM(gate))
    m.minimize(m.tf + m.integral(ca.sumsqr(u)))
    return m


def predator_and_prey(count):
    """Four rates and the start, from noisy counts at random times."""

    def rates(x, k):
        return [x[0] * (k[0] - k[1] * x[1]), x[1] * (k[2] * x[0] - k[3])]

    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 10, count))
    true = solve_ivp(lambda t, x: rates(x, [1, 0.5, 0.3, 0.8]), (0, 10), [4, 1], t_eval=times, rtol=1e-10).y.T
    measured = true + 0.05 * random.standard_normal(true.shape)
    m = ocp.Model(tf=10.0)
    x = m.state("x", size=2, guess=ocp.Table(times, measured))
    m.set_der(x, rates(x, m.variable("k", size=4, guess=0.5)))
    m.minimize(m.fit(x, times, measured, sigma=0.05))
    return m


KNOWN = {
    ball: 5.1413031915,
    launcher: 7529.7123,
    rocket_in_three_phases: 18550.87186,
    pendulum: 12.8738889,
    pinene_from_steps: 19.8721669,
    battery: -13.4409798535,
    two_burns: 0.39948783,
    waypoint: 0.920531441473,
}
