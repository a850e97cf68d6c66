"""Standard optimal-control problems with plain guesses, and their known costs. The tests solve them too.

The sources are Bryson and Ho, Betts, the COPS collection, Luus, Rao and Mease, and Kelly's tutorial.
"""

import casadi as ca
import numpy as np

import ocp
from examples.cart_pole_mpc import cart_pole_rates
from ocp import Free, Line


def _finish(model, rates, running=0, terminal=0):
    for state, rate in rates:
        model.set_der(state, rate)
    model.minimize(model.integral(running) + model.at_tf(terminal))
    return model


def linear_quadratic():
    m = ocp.Model(1.0)
    x, u = m.state("x", initial=1, guess=1), m.control("u")
    return _finish(m, [(x, x / 2 + u)], 0.625 * x**2 + x * u / 2 + u**2 / 2)


def van_der_pol():
    m = ocp.Model(5.0)
    x = m.state("x", initial=1, guess=1)
    v = m.state("v", initial=0, guess=0)
    u = m.control("u", bounds=(-0.3, 1))
    return _finish(m, [(x, v), (v, (1 - x**2) * v - x + u)], x**2 + v**2 + u**2)


def hypersensitive():
    m = ocp.Model(50.0)
    x, u = m.state("x", initial=1.5, final=1, guess=Line(1.5, 1)), m.control("u")
    return _finish(m, [(x, u - x**3)], (x**2 + u**2) / 2)


def orbit_raising():
    m = ocp.Model(3.32)
    r = m.state("r", initial=1, bounds=(0.5, None), guess=Line(1, 1.5))
    radial, along = m.state("radial", initial=0, final=0, guess=0), m.state("along", initial=1, guess=1)
    u, thrust = m.control("u", size=2, guess=[0, 1]), 0.1405 / (1 - 0.0749 * m.t)
    m.subject_to(ca.sumsqr(u) == 1)
    m.subject_to(m.at_tf(along - 1 / ca.sqrt(r)) == 0)
    rates = [
        (r, radial),
        (radial, along**2 / r - 1 / r**2 + thrust * u[0]),
        (along, thrust * u[1] - radial * along / r),
    ]
    return _finish(m, rates, terminal=-r)


def cart_pole():
    m, goal = ocp.Model(2.0), [1, np.pi, 0, 0]
    bounds = [-2, None, None, None], [2, None, None, None]
    state = m.state("state", size=4, initial=0, final=goal, bounds=bounds, guess=Line(0, goal))
    force = m.control("force", bounds=(-20, 20))
    return _finish(m, [(state, cart_pole_rates(state, force))], force**2)


def brachistochrone():
    m = ocp.Model(Free(1.0, (0.01, 10)))
    x, y = m.state("x", initial=0, final=1, guess=Line(0, 1)), m.state("y", initial=0, guess=Line(0, 1))
    v = m.state("v", initial=0, guess=Line(0, 5))
    u = m.control("u", bounds=(-np.pi / 2, np.pi / 2), guess=0.5)
    return _finish(m, [(x, v * ca.cos(u)), (y, v * ca.sin(u)), (v, 32.174 * ca.sin(u))], terminal=m.tf)


def moon_lander():
    m = ocp.Model(Free(4.0, (1, 10)))
    h = m.state("h", initial=10, final=0, bounds=(0, None), guess=Line(10, 0))
    v, u = m.state("v", initial=-2, final=0, guess=Line(-2, 0)), m.control("u", bounds=(0, 3), guess=1.5)
    return _finish(m, [(h, v), (v, u - 1.5)], u)


def goddard():
    m = ocp.Model(Free(1.0, (0.01, 10)))
    h = m.state("h", initial=1, bounds=(1, None), guess=1)
    v = m.state("v", initial=0, bounds=(0, None), guess=0)
    mass = m.state("mass", initial=1, final=0.6, bounds=(0.6, 1), guess=Line(1, 0.6))
    thrust, drag = m.control("thrust", bounds=(0, 3.5), guess=1.75), 310 * v**2 * ca.exp(500 * (1 - h))
    return _finish(m, [(h, v), (v, (thrust - drag) / mass - 1 / h**2), (mass, -2 * thrust)], terminal=-h)


def batch_reactor():
    m = ocp.Model(1.0)
    a = m.state("a", initial=1, guess=1)
    b = m.state("b", initial=0, guess=0)
    u = m.control("u", bounds=(0, 5), guess=1)
    return _finish(m, [(a, -(u + u**2 / 2) * a), (b, u * a)], terminal=-b)


def bryson_denham():
    m = ocp.Model(1.0)
    x = m.state("x", initial=0, final=0, bounds=(None, 1 / 9), guess=0)
    v, u = m.state("v", initial=1, final=-1, guess=Line(1, -1)), m.control("u")
    return _finish(m, [(x, v), (v, u)], u**2 / 2)


def rayleigh():
    m = ocp.Model(4.5)
    x, v, u = m.state("x", initial=-5, guess=-5), m.state("v", initial=-5, guess=-5), m.control("u")
    m.subject_to(u + x / 6 <= 0)
    return _finish(m, [(x, v), (v, v * (1.4 - 0.14 * v**2) - x + 4 * u)], x**2 + u**2)


def hanging_chain():
    m = ocp.Model(1.0)
    y = m.state("y", initial=1, final=3, bounds=(-10, 10), guess=Line(1, 3))
    slope = m.control("slope", bounds=(-20, 20))
    m.subject_to(m.integral(ca.sqrt(1 + slope**2)) == 4)
    return _finish(m, [(y, slope)], y * ca.sqrt(1 + slope**2))


def stirred_tank():
    m = ocp.Model(0.78)
    heat, amount = m.state("heat", initial=0.09, guess=0.09), m.state("amount", initial=0.09, guess=0.09)
    u, rate = m.control("u", guess=1), (amount + 0.5) * ca.exp(25 * heat / (heat + 2))
    rates = [(heat, rate - (2 + u) * (heat + 0.25)), (amount, 0.5 - amount - rate)]
    return _finish(m, rates, heat**2 + amount**2 + 0.1 * u**2)


def shuttle():
    """In feet and seconds, with no scaling."""
    m, degree = ocp.Model(Free(2000.0, (100, 4000))), np.pi / 180
    upright = (-89 * degree, 89 * degree)
    h = m.state("h", initial=260_000, final=80_000, bounds=(0, None), guess=Line(260_000, 80_000))
    east, north = m.state("east", initial=0, guess=0), m.state("north", initial=0, bounds=upright, guess=0)
    v = m.state("v", initial=25_600, final=2500, bounds=(1, None), guess=Line(25_600, 2500))
    climb = m.state("climb", initial=-degree, final=-5 * degree, bounds=upright, guess=Line(-degree, -5 * degree))
    course = m.state("course", initial=90 * degree, guess=90 * degree)
    attack = m.control("attack", bounds=(-90 * degree, 90 * degree), guess=15 * degree) / degree
    bank = m.control("bank", bounds=(-89 * degree, degree), guess=-45 * degree)
    r, mass = 20_902_900 + h, 203_000 / 32.174
    gravity, pressure = 1.4076539e16 / r**2, 0.5 * 0.002378 * ca.exp(-h / 23_800) * v**2 * 2690 / mass
    lift = pressure * (0.029244 * attack - 0.20704)
    drag = pressure * (0.07854 - 0.0061592 * attack + 0.000621408 * attack**2)
    ground = v / r * ca.cos(climb)
    rates = [
        (h, v * ca.sin(climb)),
        (east, ground * ca.sin(course) / ca.cos(north)),
        (north, ground * ca.cos(course)),
        (v, -drag - gravity * ca.sin(climb)),
        (climb, lift * ca.cos(bank) / v + ground - gravity * ca.cos(climb) / v),
        (course, lift * ca.sin(bank) / (v * ca.cos(climb)) + ground * ca.sin(course) * ca.tan(north)),
    ]
    return _finish(m, rates, terminal=-north / degree)


# The cost, and the relative precision to which it is known or asked for.
KNOWN = {
    linear_quadratic: (np.tanh(1) / 2, 1e-6),
    van_der_pol: (2.86726, 1e-5),
    hypersensitive: (1.3308069049, 1e-5),
    orbit_raising: (-1.5252777, 1e-6),
    cart_pole: (58.8076675, 1e-6),
    brachistochrone: (np.sqrt(np.pi / 32.174), 1e-6),
    moon_lander: (2 * np.sqrt(17), 1e-4),
    goddard: (-1.01283, 2e-5),
    batch_reactor: (-0.573545057, 1e-5),
    bryson_denham: (4.0, 1e-4),
    rayleigh: (44.8044433, 1e-4),
    hanging_chain: (5.068480111, 1e-6),
    stirred_tank: (0.133094, 5e-5),
    shuttle: (-34.1412, 1e-5),
}
