"""Time and memory as problems grow. Each size runs in a process of its own, so that its peak is its own."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import ctopt
from examples.inverted_pendulum import pendulum

from .control_problems import bryson_denham, cart_pole, rayleigh
from .measuring import as_sx, ipopt, timed
from .phase_problems import predator_and_prey, slalom

MODELS = {
    "Chebyshev control": partial(pendulum, input_bound=2.0, start=[3, 3, 1, 1]),
    "mixed path constraint": rayleigh,
    "state constraint": bryson_denham,
}


def _peak():
    """In MB. On Linux, ru_maxrss would start from the parent's."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _ours(make, intervals, warm_up=None):
    (warm_up or make)().solve(intervals=intervals and 2)  # for the imports
    before = _peak()
    solution, seconds = timed(lambda: make().solve(intervals=intervals))
    peak = _peak()
    if seconds < 5:
        seconds = min(seconds, *(timed(lambda: make().solve(intervals=intervals))[1] for _ in range(2)))
    return f"{solution.status}", solution.result.x.size, seconds, max(peak - before, 0.1), peak


def _theirs(make, intervals):
    nlp, data = as_sx(make().transcribe(intervals))
    solver, build = timed(lambda: ipopt(nlp, max_wall_time=120.0))
    return build, timed(lambda: solver(**data))[1], solver.stats()["return_status"]


def _isolated(work, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def mesh_growth():
    """From the model to the solution, on 100 and on 1,000 intervals. Memory is the growth of the peak."""
    for name, make in MODELS.items():
        _growth(name, *(_isolated(_ours, make, intervals) for intervals in (100, 1000)))


def model_growth():
    """From the model to the adapted mesh, with 10 and 100 phases, and with 100 and 1,000 measurements."""
    for name, make, size in ("phases", slalom, 10), ("measurements", predator_and_prey, 100):
        _growth(
            name,
            *(_isolated(_ours, partial(make, own), None, partial(make, 1 + size // 100)) for own in (size, 10 * size)),
        )


def _growth(name, small, large):
    for status, variables, seconds, memory, _ in small, large:
        print(f"{name:23}{variables:7} variables, {status}, {seconds:.2f} s, {memory:.1f} MB")
    print(f"{'':23}time x {large[2] / small[2]:.1f}, memory x {large[3] / small[3]:.1f}")


def large():
    """The cart-pole on 5,000 intervals."""
    status, variables, seconds, _, peak = _isolated(_ours, cart_pole, 5000)
    print(f"{variables} variables, {status}, {seconds:.1f} s with the set-up, peak {peak:.0f} MB")
    build, theirs, verdict = _isolated(_theirs, cart_pole, 5000)
    print(
        f"IPOPT: {verdict}, {build:.1f} s to set up and {theirs:.1f} s to solve; ratio {seconds / (build + theirs):.2f}"
    )


def pyomo_conversion():
    """A Pyomo.DAE model of 30,000 variables, converted and differentiated."""
    from examples.pyomo_dae import pendulum as pyomo_pendulum

    model = pyomo_pendulum(intervals=1112)
    problem, seconds = timed(lambda: ctopt.Problem.from_pyomo(model))
    print(f"{problem.x0.size} variables in {seconds:.1f} s")
