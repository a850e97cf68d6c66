"""maptor steers a Van der Pol oscillator, on a mesh that it adapts."""

import maptor

problem = maptor.Problem("oscillator")
phase = problem.set_phase(1)
phase.time(initial=0.0, final=5.0)
x, v = phase.state("x", initial=1.0), phase.state("v", initial=0.0)
u = phase.control("u")
phase.dynamics({x: v, v: (1 - x**2) * v - x + u})
problem.minimize(phase.add_integral(x**2 + v**2 + u**2))
phase.mesh([4, 4], [-1.0, 0.0, 1.0])

solution = maptor.solve_adaptive(problem, error_tolerance=1e-6, show_summary=False)
print(solution.status["objective"], float(solution.status["success"]))
