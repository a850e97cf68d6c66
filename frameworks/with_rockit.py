"""rockit docks a boat against a current, and turns the problem into a function of the current."""

import casadi as ca
import rockit

problem = rockit.Ocp(T=rockit.FreeTime(5))
place, speed, push, current = problem.state(), problem.state(), problem.control(), problem.parameter()
problem.set_der(place, speed - current)
problem.set_der(speed, push - 0.2 * speed * ca.sqrt(speed**2 + 0.01))
problem.subject_to((push <= 1) >= -1)
problem.subject_to(problem.at_t0(ca.vertcat(place, speed)) == 0)
problem.subject_to(problem.at_tf(ca.vertcat(place - 4, speed - current)) == 0)
problem.add_objective(problem.T + problem.integral(push**2))
problem.set_value(current, 0.3)
problem.method(rockit.MultipleShooting(N=30))
problem.solver("ipopt", {"print_time": False, "ipopt.print_level": 0})

solution = problem.solve()
duration = problem.to_function("duration", [current], [problem.value(problem.T)])
print(solution.value(problem.T), float(duration(0.2)), *solution.sample(push, grid="control")[1][::5])
