"""One solve from a cold start, by both solvers on the same SX graph."""

import ctopt
from examples.inverted_pendulum import CASES, pendulum

from . import flowsheets, medium_problems, phase_problems, shooting_problems
from .control_problems import KNOWN
from .measuring import as_sx, best_times, fatrop, ipopt, piqp, summary, timed, uno
from .small_problems import PROBLEMS


def _race(problems, *peers):
    """Print a row for each problem. The summaries leave out those on which either solver fails."""
    print(f"{'problem':18}{'variables':>10}{'steps':>7}{'IPOPT':>7}{'ms':>9}{'IPOPT':>9}{'ratio':>7}{'cold':>7}")
    ratios, cold_ratios, peer_ratios = [], [], {peer: [] for peer in peers}
    for name, (nlp, data) in problems:
        solver, their_build = timed(lambda: ipopt(nlp))  # noqa: B023
        answer, their_first = timed(lambda: solver(**data))  # noqa: B023
        problem, build = timed(lambda: ctopt.Problem(nlp, **data))  # noqa: B023
        result, first = timed(lambda: ctopt.solve(problem))  # noqa: B023
        stats, gap = solver.stats(), (result.f - float(answer["f"])) / max(abs(result.f), 1.0)
        row = f"{name:18}{problem.x0.size:10}{result.steps:7}{stats['iter_count']:7}"
        if not (result.success and stats["success"]):
            print(f"{row}{1e3 * first:9.1f}  {result.status}; IPOPT: {stats['return_status']}")
            continue
        ours, theirs = best_times(lambda: ctopt.solve(problem), lambda: solver(**data))  # noqa: B023
        ratios.append(ours / theirs)
        cold_ratios.append((build + first) / (their_build + their_first))
        note = "" if abs(gap) < 1e-4 else f"  {'IPOPT' if gap > 0 else 'ctopt'} found a lower minimum"
        for peer, own in peer_ratios.items():
            if ratio := _against(peer(nlp), problem, data):
                own.append(ratio)
                note = f"  {ratio:.2f} of {peer.__name__}'s{note}"
        print(f"{row}{1e3 * ours:9.1f}{1e3 * theirs:9.1f}{ratios[-1]:7.2f}{cold_ratios[-1]:7.2f}{note}")
    summary("time ratio", ratios)
    summary("cold ratio, with the set-up", cold_ratios)
    for peer, own in peer_ratios.items():
        summary(f"ratio to {peer.__name__}, where it converges", own)


def _against(solver, problem, data):
    try:
        ours, theirs = best_times(lambda: ctopt.solve(problem), lambda: solver(**data))
    except RuntimeError:  # Uno raises where it fails
        return None
    return ours / theirs if solver.stats()["success"] else None


def small():
    """Hock-Schittkowski problems."""
    _race(((f"HS {number}", problem[:2]) for number, problem in PROBLEMS.items()), uno)


def control():
    """Control problems on 100 intervals of degree 3, unscaled."""
    _race(((make.__name__, as_sx(make().transcribe(100, degree=3))) for make in KNOWN), uno)


def shooting():
    """Control problems by multiple shooting on 100 intervals, against Fatrop too."""
    _race(((name, problem.nlp()) for name, problem in shooting_problems.PROBLEMS.items()), fatrop)


def medium():
    """NLPs of 120 to 1,000 variables."""
    _race((make.__name__, make()) for make in medium_problems.PROBLEMS)


def quadratic():
    """The convex QPs among those, against PIQP too."""
    _race(((make.__name__, make()) for make in medium_problems.QUADRATIC), piqp)


def filling():
    """Factors that fill: 50 coupled states by shooting on 40 intervals, and a PDE constraint on 20³ points."""
    _race([("50 states", shooting_problems.masses(25).nlp(40)), ("PDE", medium_problems.heating(20, 3))])


def processes():
    """Reactors that are guessed cold, and trains of flash drums with traces, from a simulation."""
    cases = {f"{count} reactors": flowsheets.reactors(count, 4e4) for count in (3, 8)}
    cases |= {f"{count} drums": flowsheets.drums([369 - 1.5 * k for k in range(count)], True) for count in (2, 3, 4)}
    _race((name, as_sx(problem)) for name, problem in cases.items())


def pendulum_cases():
    """The paper's pendulum on 20 and on 40 intervals."""
    _race((f"{name} {n}", as_sx(pendulum(**case).transcribe(n))) for name, case in CASES.items() for n in (20, 40))


def successive():
    """The paper's method on the pendulum, from the model to the adapted mesh."""
    pendulum().solve()  # the first solve imports SciPy's integrators
    for name, case in CASES.items():
        model = pendulum(**case)
        solution, seconds = timed(lambda: model.solve("successive"))  # noqa: B023
        print(f"{name:14}{solution.status}, {solution.result.steps} steps, {seconds:.2f} s")


def missions():
    """Eight problems with phases, algebraic variables or data: from the model to the adapted mesh."""
    for make, known in phase_problems.KNOWN.items():
        solution, seconds = timed(lambda make=make: make().solve())
        accuracy = f"{solution.mesh.size - 1:4} intervals, cost off by {abs(solution.cost / known - 1):.0e}"
        print(f"{make.__name__:24}{solution.status}, {accuracy}, {seconds:.2f} s")
