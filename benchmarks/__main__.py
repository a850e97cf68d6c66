import platform
import sys

import casadi

from .curves import frontier, state_bound
from .intervals import coverage
from .predictive import quadrotor
from .searches import searches
from .sequences import pyomo_loop, receding_horizon, trade_off
from .single_solves import (
    control,
    filling,
    medium,
    missions,
    pendulum_cases,
    processes,
    quadratic,
    shooting,
    small,
    successive,
)
from .sizes import large, mesh_growth, model_growth, pyomo_conversion

ALL = (
    small,
    medium,
    quadratic,
    control,
    shooting,
    filling,
    processes,
    pendulum_cases,
    successive,
    missions,
    trade_off,
    frontier,
    state_bound,
    searches,
    receding_horizon,
    quadrotor,
    pyomo_loop,
    coverage,
    mesh_growth,
    model_growth,
    large,
    pyomo_conversion,
)


def main(names):
    known = {benchmark.__name__: benchmark for benchmark in ALL}
    if set(names) - set(known):
        sys.exit(f"The benchmarks are: {' '.join(known)}")
    print(f"Python {platform.python_version()}, CasADi {casadi.__version__}, {platform.machine()}")
    for name in names or known:
        print(f"\n{name}: {known[name].__doc__}", flush=True)
        known[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
