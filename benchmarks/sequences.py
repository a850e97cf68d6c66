"""Many related solves, against a loop of warm-started IPOPT calls."""

import numpy as np

import ctopt
from examples.cart_pole_mpc import PERIOD, controller, plant
from examples.inverted_pendulum import pendulum

from .measuring import WARM, as_sx, best_times, ipopt, timed


def race(ours, nlp, data, first, values):
    """Both start from `first`, the solution at the first value. IPOPT gets its best warm-start options."""
    solver, iterations = ipopt(nlp, **WARM), []

    def theirs():
        answer, costs = {"x": first.x, "lam_x": first.lam_x, "lam_g": first.lam_g}, []
        iterations.clear()
        for numbers in values:
            answer = solver(**data | numbers | {f"{key}0": answer[key] for key in ("x", "lam_x", "lam_g")})
            costs.append(float(answer["f"]) if solver.stats()["success"] else np.nan)
            iterations.append(solver.stats()["iter_count"])
        return costs

    gap = np.abs(np.array(ours()) / theirs() - 1).max()
    seconds = best_times(ours, theirs, rounds=3)
    print(f"ctopt {seconds[0]:.3f} s, IPOPT {seconds[1]:.3f} s at {np.mean(iterations):.1f} iterations a solve")
    print(f"ratio {seconds[0] / seconds[1]:.2f}; the costs differ by at most {gap:.0e}")


def trade_off():
    """The pendulum at 200 values of the input bound, from 5 to 2: a sweep, and a certified point at each."""
    problem = pendulum(input_bound=5.0).transcribe(20)
    first, bounds = ctopt.solve(problem), np.linspace(5, 2, 200)

    def ours():
        path = ctopt.sweep(problem, "E", 2.0, warm_start=first)
        return [path.at(bound)[0].f for bound in bounds]

    race(ours, *as_sx(problem), first, [{"p": bound} for bound in bounds])


def receding_horizon():
    """100 re-solves of the cart-pole swing-up on 25 intervals, along the closed-loop trajectory."""
    model, advance, states, solution = controller(), plant(), [np.zeros(4)], None
    for _ in range(100):
        solution = model.solve(intervals=25, p=states[-1], warm_start=solution)
        states.append(advance(states[-1], solution.sample("force", PERIOD / 2)))
    problem = model.transcribe(25)
    first = ctopt.solve(problem)

    def ours():
        results = [first]
        for state in states[1:]:
            results.append(ctopt.solve(problem, p=state, warm_start=results[-1]))
        return [result.f if result.success else np.nan for result in results[1:]]

    moved = [problem.replace(p=state) for state in states[1:]]
    race(ours, *as_sx(problem), first, [{"p": each.p, "lbx": each.lbx, "ubx": each.ubx} for each in moved])


def pyomo_loop():
    """15 solves of a Pyomo.DAE model with one Param changed, after a first. IPOPT gets it converted, in memory."""
    import pyomo.environ as pyo

    from examples.pyomo_dae import pendulum as pyomo_pendulum

    model, solver, bounds = pyomo_pendulum(100), pyo.SolverFactory("ctopt"), np.linspace(2, 3.5, 16)
    nlp, data = as_sx(problem := ctopt.Problem.from_pyomo(model))
    other, rows = ipopt(nlp), []
    for bound in bounds:
        model.E = bound
        moved = problem.replace(p={"E": bound}, x0=solver.result.x if solver.result else problem.x0)
        answer, theirs = timed(lambda: other(**{key: getattr(moved, key) for key in data}))  # noqa: B023
        results, ours = timed(lambda: solver.solve(model))
        pyo.assert_optimal_termination(results)
        rows.append((ours, theirs, abs(pyo.value(model.cost) / float(answer["f"]) - 1)))
    (ours, theirs, _), gap = np.sum(rows[1:], axis=0), np.max(rows, axis=0)[2]
    print(f"{problem.x0.size} variables: ctopt {ours:.3f} s, with Pyomo's part; IPOPT {theirs:.3f} s")
    print(f"ratio {ours / theirs:.2f}; the costs differ by at most {gap:.0e}")
