"""AeroSandbox sizes a wing for the least drag, in a sweep over its load."""

import aerosandbox as asb
import aerosandbox.numpy as np

opti = asb.Opti()
span, area, speed = (opti.variable(init_guess=guess, lower_bound=0.1) for guess in (10, 15, 30))
load = opti.parameter(4000)
pressure = asb.Atmosphere(altitude=1000).density() * speed**2 / 2
weight = load + 40 * area + 0.4 * span**3 / np.sqrt(area)
lift = weight / (pressure * area)
opti.subject_to(lift <= 1.2)
opti.subject_to(speed >= 25)
opti.minimize(drag := pressure * (0.03 + area * (0.012 + lift**2 * area / (0.9 * np.pi * span**2))))

solutions = [opti.solve(parameter_mapping={load: value}, verbose=False) for value in (3000, 4000, 5000)]
print(*(solution(item) for solution in solutions for item in (span, drag)))
